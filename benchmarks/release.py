"""A workload under an earlier release, in turns with today's.

FASTPIX_RELEASE names a checkout of that release. It runs in a process of its own, with today's definition of
the workload, and is idle during our turns.
"""

import contextlib
import importlib.util
import os
import pickle
import statistics
import subprocess
import sys
import time
from pathlib import Path

TODAY = Path(__file__).parent.parent
TURN = 0.08  # seconds
PAIRS = 31  # of turns. A slow workload stops after `LONGEST` seconds, but has at least `FEWEST_PAIRS`
FEWEST_PAIRS = 7
LONGEST = 6


def speed_over(workload):
    """The release's time over ours: the median over pairs of turns, which share any slow spell."""
    ours = workload.side()
    with started(workload) as (theirs, samples):
        workload.check_release(samples)
        ratios = []
        end = time.perf_counter() + LONGEST
        while len(ratios) < FEWEST_PAIRS or (len(ratios) < PAIRS and time.perf_counter() < end):
            ratios.append(theirs.ask(TURN) / ours.turn(TURN))
    return statistics.median(ratios)


class Release:
    """The process of the release."""

    def __init__(self, process):
        self._process = process

    def ask(self, request):
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


@contextlib.contextmanager
def started(workload):
    """Yield the release's side and the samples on which it is to be checked, once it is set up."""
    checkout = Path(os.environ["FASTPIX_RELEASE"]).resolve()
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    environment.pop("NUMBA_CACHE_DIR", None)  # its kernels go to its own folder
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, env=environment) as process:
        try:
            side = Release(process)
            location, samples = side.ask(workload.name)
            assert Path(location).is_relative_to(checkout)
            yield side, samples
        finally:
            process.kill()


def serve():
    """Set up the workload that is named, and then take a turn for each number of seconds."""
    import fastpix

    _graft_todays_bench()
    from fastpix.bench.measure import serial_openblas
    from fastpix.bench.workloads import WORKLOADS

    def answer(value):
        pickle.dump(value, sys.stdout.buffer)
        sys.stdout.buffer.flush()

    with serial_openblas():
        workload = WORKLOADS[pickle.load(sys.stdin.buffer)]()
        workload.set_up()
        workload = workload.for_release()
        answer((fastpix.__file__, workload.checked_samples))
        side = workload.side()
        while True:
            answer(side.turn(pickle.load(sys.stdin.buffer)))


def _graft_todays_bench():
    spec = importlib.util.spec_from_file_location(
        "fastpix.bench", TODAY / "fastpix" / "bench" / "__init__.py"
    )
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])


if __name__ == "__main__":
    serve()
