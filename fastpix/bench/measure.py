"""One workload, from its set-up to its figures."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from fastpix.bench.timing import TURNS, Repeat, Side, Timing, race, repeat
from fastpix.bench.workloads.base import Effort, Workload


class Result(NamedTuple):
    """The figures of one workload. Times and work are those of one evaluation."""

    name: str
    timing: Timing
    baselines: dict[str, Timing]
    set_up: float  # the seconds from a mesh or matrices to the first result, less those of a later result
    difference: float  # from an independent answer
    work: Effort


@contextlib.contextmanager
def serial_openblas() -> Iterator[None]:
    """Limit NumPy's BLAS to one thread: its idle threads would spin against those of MKL and fastpix."""
    with ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        yield


def set_up(workload: Workload) -> float:
    """Make the workload ready. Return the seconds up to its first result, with the kernels loaded."""
    workload.warm_up()
    start = time.perf_counter()
    workload.set_up()
    built = time.perf_counter() - start
    return built + repeat(workload.call, workload.inputs(), 1)[0]


def measure(
    workload: Workload,
    first: float,
    seconds: float,
    peers: Sequence[Side] = (),
    timer: Repeat = repeat,
    turns: int = TURNS,
) -> Result:
    """Check a workload that `set_up` took `first` seconds for, and race it in turns of `seconds`."""
    difference = workload.check()
    ours = workload.side()
    timings = race(ours, [*workload.baselines(), *peers], seconds, timer, turns)
    timing = timings.pop(ours.name)
    return Result(
        name=workload.name,
        timing=timing,
        baselines=timings,
        set_up=max(0.0, first - timing.seconds * ours.evaluations),
        difference=difference,
        work=workload.work(),
    )
