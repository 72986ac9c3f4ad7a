"""What a load is: sides that take turns, and targets that compare them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from .contenders import ACTGATE, Contender
from .lab import Lab, Server
from .turns import Turns

Figures = dict[str, float]


@dataclass(frozen=True)
class Stage:
    """What a side is started on."""

    lab: Lab
    upstream: Server
    contender: Contender
    # Shared by a load's sides, which add to it as they start.
    capacities: list[float]
    # One long round for a profiler, so the process must stay the same.
    holding: bool = False

    def start(self, contender: Contender | None = None, /, **values: object) -> Server:
        values["UPSTREAM_PORT"] = self.upstream.port
        return self.lab.start(contender or self.contender, self.lab.proxy_core, **values)


@dataclass(frozen=True)
class Runner:
    """A side that is started, checked and warm."""

    server: Server
    round: Callable[[int], Turns[Figures]]  # given its length in seconds, all turns included


@dataclass(frozen=True)
class Side:
    name: str
    start: Callable[[Stage], Runner]
    contender: str = ACTGATE
    size: int = 0  # how many there are of the thing that grows


@dataclass(frozen=True)
class Target:
    """A figure of `side`, divided by that of the best side in `against` if there are any."""

    side: str
    against: tuple[str, ...] = ()
    limit: float | None = None
    goal: float | None = None
    figure: str = "cpu_us"
    at_least: bool = False


@dataclass(frozen=True)
class Load:
    name: str
    title: str
    sides: Sequence[Side]
    targets: Sequence[Target]
    most_rounds: int | None = None
    unbroken: bool = False  # each side has its whole round in one turn, as rates and latency need


Suites = Mapping[str, Sequence[Load]]
