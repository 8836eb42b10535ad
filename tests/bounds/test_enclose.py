"""enclose against the definition of a fit: the truth, dense scans, closed forms and linearised widths."""

import _thread
import itertools
import re
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearised import linearised_widths

import fastpix as fp
from fastpix.bounds import enclose as module
from fastpix.bounds import narrowing, rounding_margin

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MESH = fp.unit_square(3, h=1 / 12)
COARSE = fp.unit_square(2, h=1 / 8)
WITHIN = (0.1, 10)
FIGURE5 = [(0, 6), (0, 7)]


@pytest.fixture(scope="module")
def nine():
    return fp.diffusion(MESH)


@pytest.fixture(scope="module")
def two(nine):
    return nine.restrict(np.ones(9), [3, 5])


def held(boxes, sigma):
    """Whether each σ (..., n) lies in some box."""
    sigma = np.asarray(sigma)[..., None, :]
    return ((boxes[:, 0] <= sigma) & (sigma <= boxes[:, 1])).all(axis=-1).any(axis=-1)


def spread(boxes):
    return np.log(boxes[:, 1].max(axis=0) / boxes[:, 0].min(axis=0))


def noisy(F, noise, rng, signs=None):
    """Data relative to which F has the eigenvalues 1 + noise·signs: by default, some at each edge."""
    values, vectors = np.linalg.eigh(F)
    kept = values > 1e-10 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept]) @ np.linalg.qr(rng.normal(size=(kept.sum(),) * 2))[0]
    signs = rng.uniform(-1.5, 1.5, kept.sum()).clip(-1, 1) if signs is None else signs
    return root / (1 + noise * np.asarray(signs)) @ root.T


def misfit(F, data):
    """The least noise with which each F fits."""
    W = np.linalg.inv(np.linalg.cholesky(data))
    return np.abs(np.linalg.eigvalsh(W @ F @ W.T) - 1).max(axis=-1)


@pytest.mark.parametrize("seed", range(4))
def test_nine_pixels_with_truth_and_noise_at_the_edges(nine, seed):
    rng = np.random.default_rng(seed)
    truth = (10 ** rng.uniform(-1.5, 1.5, 9)).clip(*WITHIN) if seed else rng.choice(WITHIN, 9)
    data = noisy(nine.forward(truth), 1e-4, rng, [None, 1, -1][seed % 3])
    boxes = fp.enclose(nine, data, 1e-4, WITHIN)
    assert held(boxes, truth) and spread(boxes).max() < 0.1
    assert boxes.shape[1:] == (2, 9) and boxes.min() >= 0.1 and boxes.max() <= 10


def test_widths_are_the_linearised_ones(nine):
    truth = 10 ** np.random.default_rng(0).uniform(-0.9, 0.9, 9)
    data = nine.forward(truth)
    ((low, high),) = fp.enclose(nine, data, 1e-4, WITHIN)
    ratios = (high - low) / linearised_widths(nine, truth, data, 1e-4)
    assert ratios.min() > 0.95 and ratios.max() < 1.3


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sampled_from([0, 1e-12, 1e-6, 1e-3, 0.3]), st.sampled_from([1e-30, 1, 1e30]))
def test_own_matrices_in_any_units_against_a_dense_solve(seed, noise, unit):
    rng = np.random.default_rng(seed)
    *terms, constant = (a @ a.T for a in rng.normal(size=(4, 6, 3)))
    loads, truth = rng.normal(size=(6, 4)), (10 ** rng.uniform(-1.5, 1.5, 3)).clip(*WITHIN)
    F = loads.T @ np.linalg.solve(constant + np.tensordot(truth, terms, 1), loads)
    model = fp.Model([term / unit for term in terms], loads * unit, constant=constant)
    boxes = fp.enclose(model, unit**2 * noisy(F, noise, rng), noise, (0.1 * unit, 10 * unit))
    assert held(boxes, truth * unit) and (noise > 1e-6 or spread(boxes).max() < 1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "pairs", [None, [*FIGURE5, (3, 3)], [(3, 3), (4, 1)]], ids=["matrix", "three", "two"]
)
def test_against_a_dense_scan(two, seed, pairs):
    rng, noise = np.random.default_rng(seed), [0.01, 0.05, 0.2][seed % 3]
    truth = (10 ** rng.uniform(-1.3, 1.3, 2)).clip(*WITHIN)
    F = two.forward(truth)
    entries = pairs and tuple(np.transpose(pairs))
    if pairs:
        factors = 1 + noise * rng.choice([-1, 0.3, 1], len(pairs))
        data = F[entries] * factors ** (-1) ** seed  # relative to the truth, or to the data
    else:
        data = noisy(F, noise, rng)
    boxes = fp.enclose(two, data, noise, WITHIN, pairs=pairs)
    assert held(boxes, truth)

    def misfits(F):
        return np.abs(F[..., *entries] / data - 1).max(axis=-1) if pairs else misfit(F, data)

    wide = np.geomspace(*WITHIN, 61)
    axes = [np.append(wide, (t * np.exp(np.linspace(-3, 3, 31) * noise)).clip(*WITHIN)) for t in truth]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    errors = misfits(two.scan(np.ones(2), dict(enumerate(axes))))
    assert held(boxes, points[errors <= noise]).all()
    for box in boxes:  # and no box is idle
        inside = two.scan(np.ones(2), dict(enumerate(np.geomspace(*box, 15).T)))
        assert misfits(inside).min() < 2.5 * noise


def test_figure5_has_two_solutions_and_more_readings_leave_one(two):
    F = two.forward([0.5, 0.5])
    boxes = fp.enclose(two, F[0, 6:], 1e-6, (0.002, 0.6), pairs=FIGURE5)
    assert len(boxes) == 2 and held(boxes[1:], [0.5, 0.5]) and boxes[0].max() < 0.3
    assert (boxes[:, 1] / boxes[:, 0]).max() < 1.001
    np.testing.assert_allclose(two.forward(boxes[0].mean(axis=0))[0, 6:], F[0, 6:], 1e-5)
    boxes = fp.enclose(two, F[0], 1e-6, (0.002, 0.6), pairs=[(0, k) for k in range(8)])
    assert len(boxes) == 1 and held(boxes, [0.5, 0.5])


@pytest.mark.parametrize("noise", [0, 1e-3, 0.5])
def test_one_parameter_in_closed_form(noise):
    """F = 1/(σ + 1)."""
    boxes = fp.enclose(fp.Model([np.eye(1)], np.eye(1), constant=np.eye(1)), [[0.25]], noise, (0.01, 100))
    ends = 4 / (1 + np.array([noise, -noise])) - 1
    assert held(boxes, ends[:, None]).all()
    np.testing.assert_allclose([boxes.min(), boxes.max()], ends, 1e-9 + noise / 10)


def test_no_boxes_if_nothing_fits(nine, two):
    F = two.forward([0.5, 2])
    other = nine.forward(np.where(np.arange(9) == 1, 1.1, 1.0))
    for data, within in [(F, (1, 10)), (F, (1, 1)), (other, WITHIN), (-F, WITHIN), (0 * F, WITHIN)]:
        assert fp.enclose(two, data, 1e-4, within).shape == (0, 2, 2)
    assert not len(fp.enclose(two, -F[0, 6:], 1e-2, WITHIN, pairs=FIGURE5))


def test_known_parameters_stay(two):
    F = two.forward([0.5, 2])
    np.testing.assert_array_equal(fp.enclose(two, F, 0, ([0.5, 2], [0.5, 2])), [[[0.5, 2], [0.5, 2]]])
    boxes = fp.enclose(two, F, 1e-4, ([0.5, 0.1], [0.5, 10]))
    assert held(boxes, [0.5, 2]) and spread(boxes)[0] == 0 and spread(boxes)[1] < 1e-3


def test_high_contrast_without_noise(nine):
    truth = 10.0 ** np.array([-3, 0, 3, 0, 3, -3, 1, -1, 2])
    boxes = fp.enclose(nine, fp.diffusion(MESH, condense=False).forward(truth), 0, (1e-4, 1e4))
    assert held(boxes, truth) and np.median(spread(boxes)) < 0.01


@pytest.mark.parametrize("condense", [False, True])
def test_an_ill_conditioned_model_widens_the_margin(condense):
    """A beam: B has the condition number 3e9 at σ = 1. Its statics give F exactly."""
    N, truth = 160, np.array([0.5, 2.0])
    D = np.eye(N) - 2 * np.eye(N, k=-1) + np.eye(N, k=-2)
    loads = np.eye(N)[:, [N // 2, N - 1]]
    moments = np.maximum(np.array([N // 2, N - 1]) - np.arange(N)[:, None] + 1.0, 0)
    F = moments.T @ (moments / truth.repeat(N // 2)[:, None])
    model = fp.Model([half.T @ half for half in np.split(D, 2)], loads, condense=condense)
    with pytest.warns(fp.AccuracyWarning, match="rounding"):
        assert np.abs(model.forward(truth) / F - 1).max() > 1e-11
    boxes = fp.enclose(model, F, 0, WITHIN)
    assert held(boxes, truth) and spread(boxes).max() < 0.1


@pytest.mark.parametrize("kind", ["dependent", "unknown z", "entries"])
def test_eit(kind):
    mesh = fp.rectangle(8, 8, pixels=(2, 2)).with_electrodes(8, width=0.25)
    rng = np.random.default_rng(1)
    z = "unknown" if kind == "unknown z" else 0.1
    model = fp.eit(mesh, z=z, currents=np.vstack([fp.adjacent_patterns(8), np.zeros(8)]))
    if kind == "unknown z":
        model = model.restrict(np.ones(12), [0, 1, 2, 3, range(4, 12)])
    truth = 10 ** rng.uniform(-1, 1, model.n)
    F = model.forward(truth)
    assert np.linalg.matrix_rank(F) == 7
    if kind == "entries":
        pairs = [(j, k) for j in range(9) for k in range(j + 1) if (j - k) % 8 != 1]
        boxes = fp.enclose(model, F[*np.transpose(pairs)] * (1 - 1e-4), 1e-4, WITHIN, pairs=pairs)
    else:
        boxes = fp.enclose(model, noisy(F, 1e-4, rng), 1e-4, WITHIN)
    assert held(boxes, truth) and spread(boxes).max() < 0.05


def test_unknown_robin_and_absorption():
    model = fp.diffusion(COARSE, robin="unknown", absorption={"D1": "unknown"})
    rng = np.random.default_rng(2)
    truth = 10 ** rng.uniform(-1, 1, model.n)
    boxes = fp.enclose(model, noisy(model.forward(truth), 1e-6, rng), 1e-6, WITHIN)
    assert held(boxes, truth) and spread(boxes).max() < 0.05 and model.n == 6


@pytest.fixture(scope="module")
def fine():
    """A truth, and its readings from a far finer model of the same domain."""
    truth = np.array([0.6, 2.5, 0.9, 1.7])
    return truth, fp.diffusion(COARSE.refine(2), order=6).forward(truth)


def test_a_pair_keeps_the_truth_that_one_coarse_model_excludes(fine):
    truth, data = fine
    lower, upper = (fp.diffusion(COARSE, order=2, bound=side) for side in ("lower", "upper"))
    for model in lower, upper:
        assert not held(fp.enclose(model, data, 1e-4, WITHIN), truth)
    boxes = fp.enclose((lower, upper), data, 1e-4, WITHIN)
    assert held(boxes, truth) and spread(boxes).max() < 0.2
    pairs = np.transpose(np.triu_indices(4))
    boxes = fp.enclose((lower, upper), data[*pairs.T], 1e-4, WITHIN, pairs=pairs)
    assert held(boxes, truth) and spread(boxes).max() < 0.2


def test_a_certified_pair_speaks_of_the_true_equation(fine):
    truth, data = fine
    pair = fp.certify(fp.diffusion, COARSE, tol=1e-3, within=(0.2, 5), progress=False)
    assert not held(fp.enclose(fp.diffusion(COARSE), data, 1e-5, WITHIN), truth)
    boxes = fp.enclose(pair, data, 1e-5, WITHIN)
    assert held(boxes, truth) and spread(boxes).max() < 0.01
    boxes = fp.enclose([model.restrict(truth, [1, 2]) for model in pair], data, 1e-5, WITHIN)
    assert held(boxes, truth[1:3]) and spread(boxes).max() < 0.01


def test_wrong_answers_of_the_solver_lose_nothing(two, monkeypatch):
    rng, solve = np.random.default_rng(0), narrowing.Narrower._solve

    def sloppy(self, rows):
        t, y = solve(self, rows)
        return (t + rng.normal(0, 0.1, len(t))).clip(0, 1), y * rng.uniform(0.5, 2, rows)

    monkeypatch.setattr(narrowing.Narrower, "_solve", sloppy)
    for truth in [0.1, 10], [0.3, 2]:
        boxes = fp.enclose(two, noisy(two.forward(truth), 1e-3, rng), 1e-3, WITHIN)
        assert held(boxes, truth) and spread(boxes).max() < 0.1


@pytest.mark.parametrize("ticks", [1, 8, 30, 150])
def test_time_runs_out(two, monkeypatch, ticks):
    clock = types.SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(narrowing, "time", clock)
    data = two.forward([0.5, 0.5])[0, 7:]
    with pytest.warns(
        RuntimeWarning, match=rf"ran out of its {ticks} seconds with \d+ of \d+ boxes unfinished"
    ):
        boxes = fp.enclose(two, data, 1e-2, WITHIN, pairs=[(0, 7)], seconds=ticks, progress=False)
    s = np.geomspace(*WITHIN, 100)
    fits = np.abs(two.scan(np.ones(2), {0: s, 1: s})[..., 0, 7] / data - 1) <= 1e-2
    assert fits.sum() > 50 and held(boxes, s[np.argwhere(fits)]).all()


def test_the_checks_of_a_model_take_no_factorisation_a_pixel(monkeypatch):
    factored = []
    monkeypatch.setattr(rounding_margin, "decomposed", factored.append)
    model = fp.diffusion(fp.rectangle(10, 10), [fp.Point((0.3, 0.4)), fp.Point((0.7, 0.6))])
    with pytest.warns(RuntimeWarning, match="1 of 1 boxes unfinished"):
        boxes = fp.enclose(model, model.forward(np.ones(200)), 0.01, (0.5, 2), seconds=1e-9)
    assert len(factored) == 1 and held(boxes, np.ones(200))


def test_progress(two, monkeypatch, capsys):
    monkeypatch.setattr(module, "_QUIET", 0.0)
    fp.enclose(two, two.forward([1, 2]), 1e-4, WITHIN, progress=False)
    assert capsys.readouterr() == ("", "")
    with pytest.warns(RuntimeWarning, match="ran out"):
        fp.enclose(two, two.forward([1, 2])[0, 7:], 0, WITHIN, pairs=[(0, 7)], seconds=0.3)
    out, err = capsys.readouterr()
    assert not out and re.search(r"enclose: \d+ s, \d+ boxes final, \d+ open", err)


def test_ctrl_c_stops_it(two):
    """Without noise, the curve that fits one reading would take for ever."""
    data = two.forward([1, 2])[0, 7:]
    timer = threading.Timer(0.3, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        fp.enclose(two, data, 0, WITHIN, pairs=[(0, 7)])
    timer.join()
    assert held(fp.enclose(two, two.forward([1, 2]), 1e-4, WITHIN), [1, 2])


def test_the_hosts_own_highs_is_left_alone_in_every_thread(two):
    def own_run(threads):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        highs.addVar(0, 1)
        return highs.run() == highspy.HighsStatus.kOk

    def host(threads):
        together.wait()
        before = fp.enclose(two, two.forward([1, 2]), 1e-4, WITHIN)
        assert own_run(threads)
        np.testing.assert_array_equal(fp.enclose(two, two.forward([1, 2]), 1e-4, WITHIN), before)
        return own_run(threads) and not own_run(threads + 1)

    together = threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(host, [2, 3]))


def test_models_without_the_inequalities_are_refused(nine):
    one, saddle = np.eye(3), 1.7 * np.eye(3) - 0.7
    upper = fp.diffusion(MESH, bound="upper")
    for model, message in [
        (fp.diffusion(MESH, absorption=1j), "the model is complex"),
        (nine.restrict(np.full(9, 1 + 1j), [0]), "the model is complex"),
        (fp.diffusion(MESH, ["D1"], ["D2"]), "the model is not symmetric"),
        (nine.select(FIGURE5), "not symmetric.* in pairs"),
        (fp.Model([one, saddle], one, constant=one), "term 1 of the model is not positive semidefinite"),
        (fp.Model([one], one, constant=saddle), "the constant term of the model is not positive semi"),
        (nine.restrict(np.where(np.arange(9) == 4, 9e9, 1), [0]), "rounding leaves too few digits"),
        ((upper, nine), r"must be \(lower, upper\)"),
        ((nine, nine), r"must be \(lower, upper\)"),
        ((nine, upper.restrict(np.ones(9), [0])), "not of one problem"),
        ((nine, fp.diffusion(MESH, bound="upper", absorption=99)), "the upper one lies .* below"),
    ]:
        with pytest.raises(ValueError, match=message):
            fp.enclose(model, np.eye(8), 1e-3, WITHIN)
    for model in [None, (nine,), (nine, 1), MESH]:
        with pytest.raises(TypeError, match=r"must be a fastpix\.Model"):
            fp.enclose(model, np.eye(8), 1e-3, WITHIN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.eye(7)}, r"data must have shape \(8, 8\)"),
        ({"data": np.tri(8)}, "data is not symmetric"),
        ({"data": np.full((8, 8), np.nan)}, r"data\[0, 0\] is nan"),
        ({"data": 1j * np.eye(8)}, "data is complex"),
        ({"noise": -0.1}, "noise is a relative error"),
        ({"noise": 1}, "noise is a relative error"),
        ({"noise": [0.1, 0.1]}, "noise is a relative error"),
        ({"within": (0, 1)}, "low end of within"),
        ({"within": (2, 1)}, "within is empty"),
        ({"seconds": 0}, "seconds must be one positive number"),
        ({"pairs": []}, "at least one"),
        ({"pairs": FIGURE5}, "one value a pair"),
        ({"pairs": [(0, 8)], "data": [1]}, "there are 8 loads"),
    ],
)
def test_bad_input(two, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.enclose(two, **{"data": np.eye(8), "noise": 1e-3, "within": WITHIN} | change)
