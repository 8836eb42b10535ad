"""Every workload of the package against its baselines, the outside peers and an earlier release."""

import os

import peers
import pytest
import release
from report import TURN, TURNS

from fastpix.bench.baselines.solvers import has_expert
from fastpix.bench.measure import measure, set_up
from fastpix.bench.workloads import WORKLOADS

ELSEWHERE = ["head", "tissues"]  # they take minutes, and have files of their own
OVER_THE_RELEASE = {"many-axes": 12, "many-axes-reduced": 4, "landscape": 10, "batch": 1.3, "certified": 1.3}


@pytest.mark.parametrize("name", [name for name in WORKLOADS if name not in ELSEWHERE])
def test_workload(results, timer, name):
    if WORKLOADS[name].needs_mkl and not has_expert():
        pytest.skip("PARDISO needs MKL")
    workload = WORKLOADS[name]()
    first = set_up(workload)
    sides = [peer(workload) for peer in peers.OF_WORKLOAD.get(name, [])]
    results.add(measure(workload, first, TURN, sides, timer, TURNS), workload.summary)
    if os.environ.get("FASTPIX_RELEASE"):
        speed = release.speed_over(workload)
        results.figure(f"{name}: speed over the release", speed, "×", least=OVER_THE_RELEASE.get(name, 1))
