"""The Aristoff–Bangerth system: 2,048 σ at once, and one at a time."""

import baselines
import discretised
import numpy as np
import pytest
import workloads
from report import Target, agree, draws
from threadpoolctl import threadpool_limits

import fastpix as fp

MATRICES = workloads.batch_matrices()


def test_batch(race):
    race("batch", "fastpix", fp.Model(*MATRICES, threads=1).forward, draws(2048, 64), evaluations=2048)


def test_one_at_a_time(race):
    race("batch, one at a time", "fastpix", fp.Model(*MATRICES, threads=1).forward, draws(64))


@pytest.mark.parametrize(("side", "two_level"), [("expert", 0), ("expert", 1), ("banded", None)])
def test_baselines(race, results, side, two_level):
    system, model, batch = discretised.from_matrices(*MATRICES), fp.Model(*MATRICES), draws(64, 64)()
    theirs = baselines.Banded(system, 64) if side == "banded" else baselines.Expert(system, 64, 1, two_level)
    expected = np.array([theirs.forward(sigma) for sigma in batch])
    agree((model.forward(batch), model.forward(batch[0])), (expected, expected[0]))
    with threadpool_limits(1):
        race("batch", side, theirs.forward, draws(64))
    results.add("batch, one at a time", side, results.seconds["batch", side])


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("call", "rows"), [("forward", 2048), ("vjp", 2048), ("jacobian", 512)])
def test_two_threads(race, results, call, rows, threads):
    model, workload = fp.Model(*MATRICES, threads=threads), f"two threads, {call}"
    weights = [np.ones(model.shape)] if call == "vjp" else []
    results.targets[workload] = [Target(("one thread",), 1.7)]
    side = "fastpix" if threads == 2 else "one thread"
    race(
        workload, side, lambda batch: getattr(model, call)(batch, *weights), draws(rows, 64), evaluations=rows
    )
