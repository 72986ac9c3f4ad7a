"""Sides take turns many times a second, so that a machine whose speed drifts favours none."""

import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TypeVar

from .lab import DIES_WITH_US, PATIENCE_SECONDS, Server

TURN_SECONDS = 0.05

T = TypeVar("T")
# Work that yields whenever another side may have the cores.
Turns = Generator[None, None, T]


def in_turns(work: Mapping[str, Turns[T]]) -> dict[str, T]:
    done: dict[str, T] = {}
    try:
        while waiting := [name for name in work if name not in done]:
            for name in waiting:
                try:
                    next(work[name])
                except StopIteration as end:
                    done[name] = end.value
    finally:
        for turns in work.values():
            turns.close()
    return done


def alone(turns: Turns[T]) -> T:
    return in_turns({"": turns})[""]


def unbroken(measure: Callable[[int], T]) -> Callable[[int], Turns[T]]:
    """For what a pause would falsify, such as latency."""

    def turns(seconds: int) -> Turns[T]:
        yield
        return measure(seconds)

    return turns


def tool(server: Server, command: Sequence[object], seconds: int) -> Turns[str]:
    """Runs a load generator that ends by itself, and keeps it stopped between its turns."""
    # So that no side's tool starts while another side is still preparing.
    yield
    words = [*DIES_WITH_US, *map(str, command)]
    deadline = time.monotonic() + seconds + PATIENCE_SECONDS
    # The tool inherits our own pinning, to the load's core.
    with (
        tempfile.TemporaryFile("w+") as output,
        subprocess.Popen(words, stdout=output, stderr=output) as process,
    ):
        try:
            while process.poll() is None:
                if time.monotonic() > deadline:
                    raise server.failure(f"{command[0]} did not end")
                process.send_signal(signal.SIGCONT)
                time.sleep(TURN_SECONDS)
                process.send_signal(signal.SIGSTOP)
                yield
        finally:
            process.kill()
        output.seek(0)
        text = output.read()
    if process.returncode != 0:
        raise server.failure(f"{command[0]} failed: {text.strip()}")
    return text
