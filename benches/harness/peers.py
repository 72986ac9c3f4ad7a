"""The suite `peers`: CPU per request, with every contender doing the same job."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from . import checks, issuing, tls
from .contenders import ACTGATE
from .lab import Server
from .load import Traffic, Wrk, gets, http2_round
from .model import Figures, Load, Runner, Side, Stage, Target
from .sides import FEW_TOKENS, MANY_TOKENS, cached, checked, own_tokens, warmed
from .tokens import ACTOR, minted
from .turns import Turns, alone

LARGE_BYTES = 100 * 1024
UNCACHED = "haproxy-uncached"
# The fields of actgate's line, to the same kind of sink: standard output, which is a file.
HAPROXY_LOG = r"""log stdout format raw local0
  unique-id-format %[uuid]
  http-request set-var(txn.host) req.hdr(host)
  http-request set-var(txn.sub) req.hdr(x-actgate-subject)
  log-format '{"timestamp":"%tr","request_id":"%ID","client":"%ci","method":"%HM",""" + (
    '"host":"%[var(txn.host),json]","path":"%{+E}HP","status":%ST,"duration_ms":%Ta,"route":"%b",'
    '"issuer":"bench","subject":"%[var(txn.sub),json]","actor":"%[var(txn.act),json]"}\''
)


def _new_tokens(stage: Stage) -> Runner:
    """Each round has a new process, whose cache has seen none of the tokens."""
    requests = gets(minted(MANY_TOKENS))
    if stage.holding:
        # The tokens must repeat, so the cache is made too small to matter.
        server = checked(stage, SERVER="token_cache = 100")
        return Wrk(server, stage.upstream, Traffic(requests)).warmed(through_all=False)

    def round_(seconds: int) -> Turns[Figures]:
        server = checked(stage)
        wrk = Wrk(server, stage.upstream, Traffic(requests, once=True))
        figures = yield from wrk.round(seconds)
        server.stop()
        return figures

    return Runner(checked(stage), round_)


def _bad_signatures(stage: Stage) -> Runner:
    traffic = Traffic(gets(minted(FEW_TOKENS, bad_signature=True)), own_status=401)
    return Wrk(checked(stage), stage.upstream, traffic).warmed()


def _over_tls(stage: Stage, *, http2: bool) -> Server:
    certificate = tls.certificate(stage.lab.folder)
    server = replace(stage.start(**tls.settings(http2=http2)), certificate=certificate)
    checks.verify(stage.contender, server, stage.lab.issuer)
    tls.check_cipher(server)
    return server


def _tls_http1(stage: Stage) -> Runner:
    return warmed(stage, _over_tls(stage, http2=False), gets(minted(FEW_TOKENS)))


def _tls_http2(stage: Stage) -> Runner:
    server = _over_tls(stage, http2=True)
    round_ = partial(http2_round, server, stage.upstream, minted(FEW_TOKENS)[0])
    alone(round_(1))
    return Runner(server, round_)


def _large(stage: Stage, **values: object) -> Runner:
    (stage.lab.folder / "large").write_bytes(b"x" * LARGE_BYTES)
    traffic = Traffic(gets(minted(FEW_TOKENS), "/large"), answer_bytes=LARGE_BYTES)
    return Wrk(checked(stage, **values), stage.upstream, traffic).warmed()


def _new_connections(stage: Stage) -> Runner:
    return warmed(stage, checked(stage), gets(minted(FEW_TOKENS), Connection="close"))


def _logged(stage: Stage) -> Runner:
    runner = cached(stage, ACCESS_LOG="json", FRONTEND=HAPROXY_LOG)

    def round_(seconds: int) -> Turns[Figures]:
        before = runner.server.log.stat().st_size
        figures = yield from runner.round(seconds)
        time.sleep(0.05)
        with runner.server.log.open("rb") as log:
            log.seek(before)
            lines = sum(b'"user-' in line and ACTOR.encode() in line for line in log)
        if lines < figures["requests"]:
            raise runner.server.failure(f"logged {lines} of {figures['requests']} requests")
        return figures

    return Runner(runner.server, round_)


def _each(start: Callable[[Stage], Runner], *peers: str) -> list[Side]:
    return [Side(name, start, name) for name in (ACTGATE, *peers)]


def _with_both_haproxies(start: Callable[[Stage], Runner]) -> list[Side]:
    def uncached(stage: Stage) -> Runner:
        contender = replace(stage.contender, label=UNCACHED, config=f"{UNCACHED}.cfg")
        return start(replace(stage, contender=contender))

    return [*_each(start, "haproxy"), Side(UNCACHED, uncached, "haproxy")]


_BOTH = ("haproxy", "envoy")
_BETTER_OF_BOTH = [Target(ACTGATE, _BOTH, 1.0, 0.8)]
_CACHED = [
    Target(ACTGATE, ("haproxy",), 0.85, 0.67),
    Target(ACTGATE, ("envoy",), 0.30, 0.22),
    Target(ACTGATE, ("nginx",), 1.2, 1.0),
    Target(ACTGATE, limit=40, figure="peak_mb"),
]
LOADS = [
    Load("cached", "Cached tokens", _each(cached, *_BOTH, "nginx"), _CACHED),
    Load("own-tokens", "actgate's own tokens", _each(own_tokens, *_BOTH, "nginx"), _CACHED),
    Load(
        "new-tokens",
        "Every token new",
        _with_both_haproxies(_new_tokens),
        [Target(ACTGATE, ("haproxy", UNCACHED), 0.75, 0.6)],
    ),
    Load(
        "bad-signatures",
        "Bad signatures",
        _with_both_haproxies(_bad_signatures),
        [Target(ACTGATE, ("haproxy", UNCACHED), 0.85, 0.7)],
    ),
    Load("tls-http1", "TLS, HTTP/1.1", _each(_tls_http1, *_BOTH), _BETTER_OF_BOTH),
    Load("tls-http2", "TLS, HTTP/2", _each(_tls_http2, *_BOTH), _BETTER_OF_BOTH),
    Load(
        "large-bodies",
        "100 KiB bodies",
        [
            *_each(_large, "envoy"),
            # Two ways to tune it: a buffer that takes a whole body, or no copy at all.
            Side("haproxy", partial(_large, GLOBAL="tune.bufsize 131072"), "haproxy"),
            Side("haproxy-splice", partial(_large, FRONTEND="option splice-response"), "haproxy"),
        ],
        [Target(ACTGATE, (*_BOTH, "haproxy-splice"), 1.0, 0.8)],
    ),
    Load("new-connections", "A connection each", _each(_new_connections, *_BOTH), _BETTER_OF_BOTH),
    Load(
        "access-log",
        "Access log on",
        _each(_logged, "haproxy"),
        [Target(ACTGATE, ("haproxy",), 0.85, 0.7)],
    ),
    Load(
        "issuing",
        "Issuing ES256 tokens",
        _each(issuing.start, "oidc-provider"),
        [Target(ACTGATE, ("oidc-provider",), 0.33, 0.15)],
    ),
]
