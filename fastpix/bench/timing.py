"""Timing of several sides that take turns, with a new input for every call."""

import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastpix._base.types import Floats

TURNS = 5
_SPIN = 0.2  # the seconds for which OpenMP's idle threads keep a core busy

# repeat(call, prepare, count) gives the times of `count` calls of call(prepare()), without those of prepare.
Repeat = Callable[[Callable[[Any], Any], Callable[[], Any], int], list[float]]


class WrongResult(ValueError):
    """Two sides do not give the same numbers, so their times must not be compared."""


class Timing(NamedTuple):
    """The time of one evaluation."""

    seconds: float  # the median of the turns
    spread: float  # half their range, over that median

    @staticmethod
    def of(turns: list[float]) -> "Timing":
        seconds = statistics.median(turns)
        return Timing(seconds, (max(turns) - min(turns)) / (2 * seconds))


def repeat(call: Callable[[Any], Any], prepare: Callable[[], Any], count: int) -> list[float]:
    """The plain `Repeat`."""
    times = []
    for _ in range(count):
        given = prepare()
        start = time.perf_counter()
        call(given)
        times.append(time.perf_counter() - start)
    return times


@dataclass
class Side:
    """One way to do a workload's job."""

    name: str
    call: Callable[[Any], Any]
    draw: Callable[[], Any]  # gives a new input for `call`
    evaluations: float = 1  # in one call
    spins: bool = False  # whether its threads stay busy after a call, which would slow the next side

    def turn(self, seconds: float) -> float:
        """The median time of an evaluation, from about `seconds` of calls and at least one."""
        end = time.perf_counter() + seconds
        times = repeat(self.call, self.draw, 1)
        while time.perf_counter() < end:
            times += repeat(self.call, self.draw, 1)
        if self.spins:
            time.sleep(_SPIN)
        return statistics.median(times) / self.evaluations


def race(
    ours: Side, others: Sequence[Side], seconds: float, timer: Repeat = repeat, turns: int = TURNS
) -> dict[str, Timing]:
    """Give each side some turns of `seconds`, so that a slow spell of the machine hits them all.

    `timer` times our calls. The other sides take their turns while it prepares an input.
    """
    one_call = ours.turn(seconds / 4) * ours.evaluations
    calls = int(np.clip(seconds / one_call, 1, 2000))  # in one of our turns
    theirs: dict[str, list[float]] = {side.name: [] for side in others}
    prepared = itertools.count()

    def prepare() -> Any:
        if next(prepared) % calls == 0:
            for side in others:
                theirs[side.name].append(side.turn(seconds))
        return ours.draw()

    times = np.reshape(timer(ours.call, prepare, turns * calls), (turns, calls))
    own = np.median(times, axis=1) / ours.evaluations
    return {ours.name: Timing.of(own.tolist())} | {name: Timing.of(times) for name, times in theirs.items()}


def draws(*shape: int, within: tuple[float, float] = (0.1, 10)) -> Callable[[], Floats]:
    """A function that gives a new σ on every call, uniform in log σ."""
    rng = np.random.default_rng(0)
    low, high = np.log(within)
    return lambda: np.exp(rng.uniform(low, high, shape))


def agree(got: Any, expected: Any, tolerance: float = 1e-10, what: str = "the two sides") -> float:
    """The relative difference of two arrays, or the greatest of two tuples of them. Raises `WrongResult`."""
    if isinstance(got, tuple):
        return max(agree(a, b, tolerance, what) for a, b in zip(got, expected, strict=True))
    if np.shape(got) != np.shape(expected):
        raise WrongResult(f"{what} give results of the shapes {np.shape(got)} and {np.shape(expected)}")
    difference = float(np.linalg.norm(got - expected) / np.linalg.norm(expected))
    if not difference <= tolerance:
        raise WrongResult(f"{what} differ by {difference:.1e}, where {tolerance:.0e} is allowed")
    return difference
