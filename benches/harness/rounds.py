"""Runs a load: starts its sides, then lets them take turns."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from . import CACHE, BenchError
from .contenders import ACTGATE, UPSTREAM, Contender
from .lab import Lab
from .load import BODY
from .model import Figures, Load, Runner, Side, Stage, Target
from .report import progress
from .turns import alone, in_turns

BEFORE = "before"


@contextmanager
def new_lab() -> Iterator[Lab]:
    # Not in /tmp, which may be memory, where a store's commits would cost nothing.
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE, prefix="lab-") as folder, Lab(Path(folder)) as lab:
        yield lab


def narrowed(load: Load, only: list[str] | None, *, before: bool) -> Load:
    """Keeps the chosen sides, and gives each that is judged a twin that runs the other binary."""
    sides = [s for s in load.sides if only is None or {s.name, s.contender} & set(only)]
    targets = list(load.targets)
    for side in [s for s in sides if before and s.contender == ACTGATE]:
        if figures := [target.figure for target in load.targets if target.side == side.name]:
            twin = Side(f"{side.name}-{BEFORE}", side.start, BEFORE)
            sides.append(twin)
            targets.append(Target(side.name, (twin.name,), figure=figures[0]))
    return replace(load, sides=sides, targets=targets)


def measure(
    load: Load, contenders: Mapping[str, Contender], rounds: int, seconds: int
) -> dict[str, list[Figures]]:
    results: dict[str, list[Figures]] = {side.name: [] for side in load.sides}
    with _started(load, contenders) as runners:
        names = list(runners)
        for number in range(min(rounds, load.most_rounds or rounds)):
            # No side always goes first.
            first = number % len(names)
            order = {name: runners[name] for name in names[first:] + names[:first]}
            for name, figures in _round(load, order, seconds).items():
                results[name].append(figures)
            figure = load.targets[0].figure
            latest = (f"{name} {done[-1][figure]:.1f}" for name, done in results.items())
            progress(f"{load.name}, round {number + 1}, {figure}: {'; '.join(latest)}")
    return results


def _round(load: Load, runners: Mapping[str, Runner], seconds: int) -> dict[str, Figures]:
    if load.unbroken:
        return {name: alone(runner.round(seconds)) for name, runner in runners.items()}
    done = in_turns({name: it.round(seconds * len(runners)) for name, it in runners.items()})
    # A server goes on with what it was sent after its turn has ended, so a rate would mean little.
    for figures in done.values():
        del figures["rate"]
    return done


def hold(load: Load, contenders: Mapping[str, Contender], seconds: int) -> None:
    """One long round of one side: the first that is judged, unless only others were chosen."""
    if not load.sides:
        raise BenchError(f"{load.name} has none of the chosen sides")
    judged = [s for target in load.targets for s in load.sides if s.name == target.side]
    side = (judged or load.sides)[0]
    with _started(replace(load, sides=[side]), contenders, holding=True) as runners:
        runner = runners[side.name]
        progress(f"Holding {load.name} against {side.name} for {seconds} s. Its pid:")
        print(runner.server.process.pid, flush=True)
        progress(", ".join(f"{name} {n:.1f}" for name, n in alone(runner.round(seconds)).items()))


@contextmanager
def _started(
    load: Load, contenders: Mapping[str, Contender], *, holding: bool = False
) -> Iterator[dict[str, Runner]]:
    with new_lab() as lab:
        capacities: list[float] = []

        def stage(side: Side) -> Stage:
            # One for each side, so that its count of requests is that side's alone.
            upstream = lab.start(UPSTREAM, lab.load_core, BODY=BODY)
            return Stage(lab, upstream, contenders[side.contender], capacities, holding)

        yield {side.name: side.start(stage(side)) for side in load.sides}
