"""Landscapes against misfits that were written out point by point."""

import _thread
import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from dense_reference import INDEFINITE, phased, random_terms, sample, square
from hypothesis import given
from hypothesis import strategies as st
from landscapes import check_landscape, landscape, misfits_of
from scan_routes import WAYS, force

import fastpix as fp
from fastpix.evaluation.scans import summary
from fastpix.sweeps import grid_job

VALUES = np.geomspace(0.2, 5, 4)
AXES = {4: VALUES, (0, 8): VALUES[:3], 2: [1.5], 7: VALUES[::-1], 3: VALUES[1:3]}
SIGMA = np.linspace(1, 2, 9)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(grid_job, "_BLOCK_DOUBLES", 20)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("plain", [True, False])
def test_every_route_agrees_with_dense_solves(way, plain, monkeypatch):
    force(way, monkeypatch)
    truth = square(symmetric=plain, constant=not plain)
    rng = np.random.default_rng(0)
    data = truth.value(SIGMA) * rng.normal(1, 0.05, truth.value(SIGMA).shape)
    weights = rng.integers(-1, 3, data.shape) / abs(data)
    axes = {4: VALUES, (0, 8): VALUES[:3], 2: [1.5], 7: VALUES[:2]}
    found = landscape(truth.model(), SIGMA, axes, data, weights)
    check_landscape(found, axes, misfits_of(truth.value, SIGMA, axes, data, weights))


@given(st.integers(0, 2**32 - 1))
def test_random_models_blocks_and_threads(seed):
    truth = random_terms(seed)
    rng = np.random.default_rng(seed)
    draw_sigma, draw_data = (phased if rng.random() < 0.3 else sample for _ in range(2))
    axes = {int(i): draw_sigma(rng, rng.integers(1, 4), 1) for i in rng.permutation(truth.n)[:4]}
    sigma = sample(rng, truth.n, 1)
    model = truth.model(threads=int(rng.integers(1, 4)))
    data = truth.value(sigma) * draw_data(rng, model.shape, 0.1)
    weights = draw_data(rng, model.shape, 0.5) / (1 + np.linalg.norm(data))
    with pytest.MonkeyPatch.context() as patch:
        force(rng.choice(list(WAYS)), patch)
        patch.setattr(grid_job, "_BLOCK_DOUBLES", int(rng.integers(2, 30)) ** 2)
        found = landscape(model, sigma, axes, data, weights)
    check_landscape(found, axes, misfits_of(model.forward, sigma, axes, data, weights))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("threads", [1, 3])
def test_misfits_whose_exponentials_all_underflow(threads, monkeypatch):
    force("chain", monkeypatch)
    model = square().model(threads=threads)
    data = model.forward(SIGMA)
    weights = 100 / data
    misfits = misfits_of(model.forward, SIGMA, AXES, data, weights)
    assert not np.exp(-misfits).any()
    with np.errstate(all="raise"):
        found = landscape(model, SIGMA, AXES, data, weights)
    check_landscape(found, AXES, misfits)


def test_patterns_of_electrodes(monkeypatch):
    force("chain", monkeypatch)
    model = fp.eit(fp.rectangle(8, 8, pixels=(2, 2)).with_electrodes(8, width=0.25), z=0.1)
    data = model.forward([1, 2, 0.5, 1])
    axes = dict.fromkeys(range(3), VALUES)
    found = landscape(model, np.ones(4), axes, data, 3.0)
    check_landscape(found, axes, misfits_of(model.forward, np.ones(4), axes, data, 3.0))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("way", ["batch", "plane", "chain"])
def test_ties_go_to_the_first_point(way, monkeypatch):
    force(way, monkeypatch)
    model = square().model(threads=3)
    found = landscape(model, SIGMA, AXES, np.ones(model.shape), 0.0)
    assert found.least == 0
    assert found.best.tolist() == [values[0] for values in AXES.values()]
    assert found.marginal(7, 4) == pytest.approx(np.full((4, 4), 1 / 16))


def test_summaries_merge_in_any_order():
    misfits = np.array([[5.0, 2, 2], [2, 9, 2000]])
    blocks = [(slice(i, i + 1), span) for i in (0, 1) for span in (slice(0, 1), slice(1, 3))]
    summaries = [summary.summarise(misfits[block].flatten(), block, (2, 3)) for block in blocks]
    for order in itertools.permutations(summaries):
        totals = summary.Totals((2, 3))
        for each in order:
            totals.add(each)
        assert (totals.least, totals.best) == (2, 1)
        assert totals.sums[0, 1] == pytest.approx(np.exp(2 - misfits), rel=1e-14)


def test_memory_does_not_grow_with_the_points(monkeypatch):
    monkeypatch.setattr(grid_job, "_BLOCK_DOUBLES", 2**13)
    model = fp.Model([np.diag(row) for row in np.eye(6)], np.ones((6, 1)), threads=1)
    landscape(model, np.ones(6), dict.fromkeys(range(6), VALUES), [[6.0]])
    tracemalloc.start()
    try:
        found = landscape(model, np.ones(6), dict.fromkeys(range(6), np.arange(1.0, 11)), [[0.6]])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10**6  # an eighth of the misfits
    assert found.best.tolist() == [10] * 6  # F = Σ 1/σᵢ


def test_a_pair_of_axes_that_is_too_large_to_keep(monkeypatch):
    monkeypatch.setattr(summary, "MOST_CELLS", 20)
    model = square().model()
    found = landscape(model, SIGMA, {0: VALUES, 1: VALUES, 2: VALUES[:2]}, model.forward(SIGMA))
    assert found.profile(0, 2).min(axis=1).tolist() == found.profile(0).tolist()
    with pytest.raises(ValueError, match="too large to keep"):
        found.marginal(0, 1)


@pytest.mark.usefixtures("small_blocks")
def test_progress_and_ctrl_c(capsys, monkeypatch):
    model = square().model(threads=2)
    data = model.forward(SIGMA)
    landscape(model, SIGMA, AXES, data)
    assert not capsys.readouterr().err
    fp.landscape(model, SIGMA, AXES, data)
    assert "96/96" in capsys.readouterr().err

    def interrupting(totals, block_summary):
        if next(calls) == 5:
            _thread.interrupt_main()

    calls = itertools.count()
    monkeypatch.setattr(summary.Totals, "add", interrupting)
    with pytest.raises(KeyboardInterrupt):
        landscape(model, SIGMA, dict.fromkeys(range(9), np.linspace(1, 2, 100)), data)


def test_a_point_that_cannot_be_factored_is_named(monkeypatch):
    force("chain", monkeypatch)
    model = fp.Model([np.eye(3)], np.eye(3), constant=INDEFINITE)
    with pytest.raises(np.linalg.LinAlgError, match=r"values \[0.25\]"):
        landscape(model, [1.0], {0: [3, 1, 4, 2, 5, 0.25, 2]}, np.eye(3))


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"axes": {3: [1], 4: []}}, ValueError, "axis of pixel 4 is empty"),
        ({"axes": {}}, ValueError, "axes is empty"),
        ({"axes": [3]}, TypeError, "must be a dict"),
        ({"axes": {9: [1]}}, ValueError, "there are 9 parameters"),
        ({"axes": {3: [1, -1]}}, ValueError, "positive"),
        ({"axes": dict.fromkeys(range(9), np.ones(119))}, ValueError, r"2\*\*62"),
        ({"data": np.ones(64)}, ValueError, r"data must have shape \(8, 8\)"),
        ({"data": np.full((8, 8), np.nan)}, ValueError, r"data\[0, 0\] is nan"),
        ({"weights": np.ones(8)}, ValueError, r"weights must have shape \(8, 8\)"),
        ({"weights": np.inf}, ValueError, "weights is inf"),
        ({"weights": 1e200}, ValueError, "overflows"),
        ({"model": None}, TypeError, "fastpix.Model"),
    ],
)
def test_bad_arguments(change, kind, message):
    given = {"model": square().model(), "sigma": SIGMA, "axes": AXES, "data": np.ones((8, 8))}
    with pytest.raises(kind, match=message):
        landscape(**given | change)


def test_the_result_checks_its_keys_and_can_be_pickled():
    found = landscape(square().model(), SIGMA, AXES, np.zeros((8, 8)))
    for key in (5, 0, (8, 0), [0, 8], "4"):
        with pytest.raises(ValueError, match=r"unknown axis.*4, \(0, 8\), 2"):
            found.profile(key)
    with pytest.raises(ValueError, match="twice"):
        found.marginal(4, 4)
    with pytest.raises(TypeError, match="one key of axes or two, got 3"):
        found.marginal(4, 7, 3)
    found.profile(4).fill(-1)
    assert pickle.loads(pickle.dumps(found)).profile(4).min() == found.least
    assert "96 points on 5 axes" in repr(found)
