"""Latency at a fixed rate. It runs from when a request was due, so a stall counts for every request
that it held up: there is no coordinated omission."""

import gc
import select
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from . import BenchError, flood
from .lab import HOST, PATIENCE_SECONDS, Server
from .load import BODY, CONNECTIONS, footprint, gets
from .model import Figures, Runner, Stage
from .sides import FEW_TOKENS, warmed, with_own_tokens
from .tokens import minted
from .turns import alone, unbroken
from .usage import CpuMeter


def steady(stage: Stage) -> Runner:
    server, requests = with_own_tokens(stage)
    stage.capacities.append(alone(warmed(stage, server, requests).round(2))["rate"])
    return Runner(server, unbroken(partial(_round, stage, server, requests)))


def flooded(stage: Stage) -> Runner:
    runner = steady(stage)

    def round_(seconds: int) -> Figures:
        with flood.wrong_passwords(runner.server, seconds) as counted:
            figures = alone(runner.round(seconds))
        return figures | counted

    return Runner(runner.server, unbroken(round_))


def direct(stage: Stage) -> Runner:
    """Straight to the upstream, which shows how much of the latency is the harness's own."""
    requests = gets(minted(FEW_TOKENS))
    return Runner(stage.upstream, unbroken(partial(_round, stage, stage.upstream, requests)))


def _round(stage: Stage, server: Server, requests: Sequence[str], seconds: int) -> Figures:
    if not stage.capacities:
        raise BenchError("the rate is half of a proxy's capacity, so choose a proxy too")
    # One rate for all sides.
    rate = min(stage.capacities) / 2
    cpu = CpuMeter(server.process.pid)
    with ExitStack() as stack:
        gc.disable()
        stack.callback(gc.enable)
        address = (HOST, server.port)
        sockets = [
            stack.enter_context(socket.create_connection(address)) for _ in range(CONNECTIONS)
        ]
        # Time to accept them.
        time.sleep(0.05)
        encoded = [text.encode() for text in requests]
        waits = sorted(_pace(server, sockets, encoded, rate, int(rate * seconds)))
    ranks = {f"p{rank}_ms": waits[len(waits) * rank // 100] * 1e3 for rank in (50, 99)}
    counts = {"requests": len(waits), "rate": rate}
    return cpu.per_request(len(waits)) | footprint(server) | ranks | counts


def _pace(
    server: Server, free: list[socket.socket], requests: Sequence[bytes], rate: float, total: int
) -> list[float]:
    waits: list[float] = []
    busy: dict[int, tuple[socket.socket, float, bytes]] = {}
    body, sent, start = BODY.encode(), 0, time.perf_counter()
    with select.epoll() as poll:
        for connection in free:
            poll.register(connection, select.EPOLLIN)
        while len(waits) < total:
            pause: float = PATIENCE_SECONDS
            if free and sent < total:
                due = start + sent / rate
                pause = due - time.perf_counter()
                if pause <= 0:
                    connection = free.pop(0)
                    connection.sendall(requests[sent % len(requests)])
                    busy[connection.fileno()] = (connection, due, b"")
                    sent += 1
            # epoll's own timeout counts in whole milliseconds.
            ready = pause <= 0 or select.select([poll], [], [], pause)[0]
            if not ready and pause == PATIENCE_SECONDS:
                raise server.failure("stopped answering")
            for number, _ in poll.poll(0, CONNECTIONS) if ready else ():
                if number not in busy:
                    raise server.failure("closed a connection")
                connection, due, answer = busy.pop(number)
                answer += (received := connection.recv(4096))
                if not received or not b"HTTP/1.1 200".startswith(answer[:12]):
                    raise server.failure(f"answered {answer[:300]!r}")
                # Every good answer ends in the same body, so nothing needs parsing.
                if answer.endswith(body):
                    waits.append(time.perf_counter() - due)
                    free.append(connection)
                else:
                    busy[number] = (connection, due, answer)
    return waits
