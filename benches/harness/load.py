"""Rounds of load from wrk and h2load. An error or an unexpected answer fails the load."""

import json
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from .lab import CONFIGS, HOST, Server, bearer, get
from .model import Figures, Runner
from .turns import Turns, alone, tool
from .usage import CpuMeter, peak_mb, resident_mb

CONNECTIONS = 64
BODY = "x" * 1024
PATH = "/bookings"


def request(headers: Mapping[str, str], path: str = PATH, body: str | None = None) -> str:
    lines = [f"{'GET' if body is None else 'POST'} {path} HTTP/1.1", f"Host: {HOST}"]
    lines += [f"{name}: {value}" for name, value in headers.items()]
    if body is not None:
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", body or ""])


def gets(tokens: Iterable[str], path: str = PATH, **headers: str) -> list[str]:
    return [request(bearer(token) | headers, path) for token in tokens]


@dataclass(frozen=True)
class Traffic:
    requests: Sequence[str]  # sent in turn; a round goes on where the last one stopped
    own_status: int | None = None  # the server answers by itself, and the upstream sees nothing
    answer_bytes: int = len(BODY)  # at least, if the upstream answers
    once: bool = False  # a round ends early rather than repeat a request
    drained: bool = False  # a round waits for its last answers, so its counts are exact


class Wrk:
    def __init__(self, server: Server, upstream: Server, traffic: Traffic) -> None:
        self.server, self.upstream, self.traffic = server, upstream, traffic
        self.answered = 0
        self._file = server.config.with_suffix(".requests")
        self._file.write_bytes("".join(f"{text}\0" for text in traffic.requests).encode())
        self._cpu = CpuMeter(server.process.pid)

    def warmed(self, seconds: int = 1, *, through_all: bool = True) -> Runner:
        alone(self.round(seconds))
        while through_all and self.answered < len(self.traffic.requests):
            alone(self.round(2))
        return Runner(self.server, self.round)

    def round(self, seconds: int) -> Turns[Figures]:
        before = served(self.upstream)
        output = yield from tool(self.server, self._command(seconds), seconds)
        counts: dict[str, int] = json.loads(output.splitlines()[-1])
        # Closing the connections is this server's work, and must not run into the next one's round.
        time.sleep(0.1)
        requests = counts["requests"]
        self._check(counts, served(self.upstream) - before - 1)
        self.answered += requests
        figures = self._cpu.per_request(requests) | footprint(self.server)
        # The meter runs on between rounds, so work that a server puts off is counted too.
        self._cpu = CpuMeter(self.server.process.pid)
        rate = requests / counts["duration_us"] * 1e6
        return figures | {"requests": requests, "rate": rate}

    def _check(self, counts: dict[str, int], forwarded: int) -> None:
        requests, traffic = counts["requests"], self.traffic
        if traffic.own_status:
            right = not counts["unexpected"] and not forwarded
        else:
            # wrk takes a 3xx for a success, but the upstream gives only 200s, so its count tells.
            unanswered = 0 if traffic.drained else CONNECTIONS
            right = not counts["error_statuses"] and 0 <= forwarded - requests <= unanswered
            right &= counts["bytes"] >= requests * traffic.answer_bytes
        if counts["socket_errors"] or not requests or not right:
            raise self.server.failure(f"the round failed: {counts}; the upstream saw {forwarded}")

    def _command(self, seconds: int) -> list[object]:
        traffic = self.traffic
        options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds + traffic.drained}s", "--timeout=10s"]
        script = [
            self._file,
            self.answered,
            len(traffic.requests) if traffic.once else 0,
            seconds if traffic.drained else 0,
            traffic.own_status or 0,
        ]
        return ["wrk", *options, "-s", CONFIGS / "wrk.lua", self.server.url, "--", *script]


def http2_round(server: Server, upstream: Server, token: str, seconds: int) -> Turns[Figures]:
    """8 connections of 8 streams. h2load takes one token, and sends it whole with each request."""
    before, cpu = served(upstream), CpuMeter(server.process.pid)
    options = ["-c8", "-m8", f"-D{seconds}", "-H", f"authorization: Bearer {token}"]
    output = yield from tool(server, ["h2load", *options, server.url + PATH], seconds)
    time.sleep(0.1)
    passed = re.search(r"status codes: (\d+) 2xx, 0 3xx, 0 4xx, 0 5xx", output)
    requests = int(passed[1]) if passed else 0
    clean = "Application protocol: h2" in output and " 0 failed, 0 errored, 0 timeout" in output
    if not clean or not 0 < requests < served(upstream) - before:
        raise server.failure(f"the round failed: {output}")
    rate = requests / seconds
    return cpu.per_request(requests) | footprint(server) | {"requests": requests, "rate": rate}


def footprint(server: Server) -> Figures:
    pid = server.process.pid
    return {"peak_mb": peak_mb(pid), "resident_mb": resident_mb(pid), "start_ms": server.start_ms}


def served(upstream: Server) -> int:
    """The request that asks is counted too."""
    _accepted, _handled, requests = get(upstream.port, "/status")[1].splitlines()[2].split()
    return int(requests)
