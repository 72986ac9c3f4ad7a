"""Who takes part, and how each is run with one worker."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Program:
    label: str
    config: str  # a template in benches/configs
    command: tuple[str, ...]  # run in the lab's folder, with the config's path appended
    version_flag: str
    has_readyz: bool = False
    # What fills the template's blanks, unless a load says otherwise.
    defaults: Mapping[str, object] = field(default_factory=dict)
    environment: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Contender(Program):
    authenticates: bool = True
    # The checks that it refuses with another status than actgate does.
    statuses: Mapping[str, int] = field(default_factory=dict)


def actgate(binary: Path) -> Contender:
    command = (str(binary), "serve", "-c")
    defaults = {"WORKERS": 1, "ACCESS_LOG": "off", "SERVER": "", "ROUTES": ""}
    return Contender(ACTGATE, "actgate.toml", command, "--version", True, defaults)


_NGINX = ("nginx", "-p", ".", "-e", "stderr", "-c")
# Hot restart would claim a machine-wide socket, and clash with any other Envoy.
_ENVOY = ("envoy", "--concurrency", "1", "--disable-hot-restart", "--log-level", "warn", "-c")

ACTGATE = "actgate"
HAPROXY = "HAProxy with its cache"
PEERS = {
    "haproxy": Contender(
        HAPROXY,
        "haproxy.cfg",
        ("haproxy", "-db", "-f"),
        "-v",
        defaults={"GLOBAL": "", "BIND": "", "FRONTEND": ""},
        statuses={"no act": 403},
    ),
    "envoy": Contender(
        "Envoy",
        "envoy.yaml",
        _ENVOY,
        "--version",
        defaults={"TLS": "", "CODEC": "HTTP1"},
        statuses={"no act": 403, "wrong aud": 403},
    ),
    "nginx": Contender(
        "nginx, no auth",
        "nginx.conf",
        _NGINX,
        "-v",
        # Or glibc shrinks and regrows its heap under load, which can cost it a fifth more.
        environment={"MALLOC_TRIM_THRESHOLD_": str(2**28)},
        authenticates=False,
    ),
    "oidc-provider": Contender("oidc-provider", "oidc-provider.mjs", ("node",), "--version"),
}
UPSTREAM = Program("the upstream", "upstream.conf", _NGINX, "-v")
