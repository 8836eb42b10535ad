"""Timing with a new σ for every call, and the table of ratios."""

import os
import statistics
import time

import numpy as np
import pytest
from report import Results
from threadpoolctl import threadpool_limits

RESULTS = Results()


@pytest.fixture(scope="session")
def results():
    return RESULTS


@pytest.fixture
def race(benchmark):
    """race(workload, side, call, new) times call(new()), and files the median over `evaluations`."""

    def run(workload, side, call, new, evaluations=1, seconds=1.5):
        benchmark.group = workload
        first = []
        for _ in range(2):
            given, start = new(), time.perf_counter()
            call(given)
            first.append(time.perf_counter() - start)
        rounds = int(np.clip(seconds / min(first), 5, 5000))
        benchmark.pedantic(call, setup=lambda: ((new(),), {}), rounds=rounds)
        RESULTS.add(workload, side, statistics.median(benchmark.stats.stats.data) / evaluations)

    return run


@pytest.fixture(params=[(1, 0), (1, 1), (0, 0), (0, 1)], ids=["serial", "serial-2level", "all", "all-2level"])
def tuning(request):
    """The settings that the expert tries: threads, and PARDISO's two-level factorisation. The best counts."""
    threads, two_level = request.param
    with threadpool_limits({"openblas": 1}):  # OpenBLAS and MKL would spin against each other
        yield threads or os.cpu_count(), two_level


def pytest_terminal_summary(terminalreporter):
    for line in RESULTS.lines():
        terminalreporter.write_line(line)
