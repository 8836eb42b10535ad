import numpy as np
import pytest
from dense_reference import INDEFINITE, SOLVERS, Dense, phased, random_terms, sample, square
from hypothesis import given
from hypothesis import strategies as st
from reference import error
from scan_routes import WAYS, batch_of, force, route_taken

import fastpix as fp
from fastpix._base import costs
from fastpix.evaluation.scans import line, scanner
from fastpix.evaluation.scans.route import ScanRoute


@pytest.fixture(params=WAYS)
def every_way(request, monkeypatch):
    force(request.param, monkeypatch)


def check(model, truth, sigma, axes, tolerance=1e-10):
    grid, at = model.scan(sigma, axes), truth.scan(sigma, axes)
    lengths = [len(values) for values in axes.values()]
    assert grid.shape == (*lengths, *model.shape)
    corners = np.array(list(np.ndindex(*[2] * len(axes)))) * (np.array(lengths) - 1)
    for index in [
        *corners[:: 1 + len(corners) // 10],
        *np.random.default_rng(0).integers(0, lengths, (6, len(axes))),
    ]:
        assert error(grid[*index], at(index)) < tolerance


@pytest.mark.usefixtures("every_way")
@pytest.mark.parametrize(
    "keys", [[4], [(0, 8)], [3, 4], [3, 5], [(0, 1), (4, 8)], [2, 6, 4], [0, 1, (2, 5), 7]]
)
@pytest.mark.parametrize("plain", [True, False])
def test_any_pixels_and_groups(keys, plain):
    truth = square(symmetric=plain, constant=not plain)
    model = truth.model(condense=plain)
    for decades, tolerance in (2, 1e-10), (4, 1e-6):
        lengths = zip(keys, (11, 18, 3, 2), strict=False)
        axes = {key: np.logspace(-decades, decades, length) for key, length in lengths}
        check(model, truth, sample(np.random.default_rng(1), 9, decades), axes, tolerance)


@given(st.integers(0, 2**32 - 1))
def test_random_terms(seed):
    truth, rng = random_terms(seed), np.random.default_rng(seed)
    axes = {
        int(i): sample(rng, rng.integers(1, 20), 1) for i in rng.permutation(truth.n)[: rng.integers(1, 4)]
    }
    with pytest.MonkeyPatch.context() as patch:
        force(rng.choice(list(WAYS)), patch)
        check(truth.model(), truth, sample(rng, truth.n, 1), axes)


@pytest.mark.usefixtures("every_way")
def test_odd_grids():
    truth, sigma = square(), np.linspace(1, 2, 9)
    model = truth.model()
    check(model, truth, sigma, {3: [2.5]})
    check(model, truth, sigma, {3: [2, 2, 1, 2], 5: [7]})
    check(model, truth, sigma, {tuple(range(9)): np.logspace(-40, 40, 30)})
    check(model, truth, sigma, {(0, 1, 2, 3): [1, 3, 2], (4, 5, 6, 7, 8): [5, 1]})
    check(model, truth, sigma, {1: np.linspace(0.1, 5, 40_000)})
    assert model.scan(sigma, {3: [], 4: [1, 2]}).shape == (0, 2, 8, 8)
    assert error(model.scan(sigma, {3: 2.5}), model.scan(sigma, {3: [2.5]})) == 0
    assert error(model.scan(sigma, {}), truth.value(sigma)) < 1e-10


@pytest.mark.parametrize("way", WAYS)
def test_the_switch_forces_each_route(way, monkeypatch):
    force(way, monkeypatch)
    assert route_taken(square().model(), {3: [1, 2, 3], 5: [1, 2]}) is WAYS[way][0]


@pytest.mark.parametrize(
    ("lengths", "expected"),
    [
        ((4,), ScanRoute.BATCH),
        ((2, 2), ScanRoute.BATCH),
        ((20_000,), ScanRoute.LINE),
        ((300, 300), ScanRoute.PLANE),
        ((3, 300, 300), ScanRoute.PLANE),
        ((6,) * 7, ScanRoute.CHAIN),
        ((3,) * 9, ScanRoute.CHAIN),
    ],
)
def test_the_route_suits_the_grid(lengths, expected):
    model = square(h=1 / 30).model(threads=1).select([(0, 6), (0, 7)])
    axes = {pixel: np.linspace(1, 2, length) for pixel, length in enumerate(lengths)}
    assert route_taken(model, axes) is expected


def test_a_long_scan_of_a_small_model_needs_no_analysis(monkeypatch):
    model = square().model().select([(0, 7)])
    monkeypatch.setattr("fastpix.solvers.choice.choose", None)
    assert model.scan(np.ones(9), {3: np.linspace(1, 2, 20_000)}).shape == (20_000, 1)


@pytest.mark.parametrize("way", ["line", "plane"])
def test_a_value_at_the_centre_of_its_range(way, monkeypatch):
    force(way, monkeypatch)
    axes = {3: [0.5, 1, 2], 5: [0.25, 1, 1 + 1e-15, 4]}
    F = square().model().scan(np.ones(9), axes)
    assert error(F.reshape(12, 8, 8), [square().value(row) for row in batch_of(np.ones(9), axes)]) < 1e-13


def test_a_plane_takes_one_expansion(monkeypatch):
    calls = []
    fill = line.Expansion._fill_bands
    monkeypatch.setattr(line.Expansion, "_fill_bands", lambda *arguments: calls.append(fill(*arguments)))
    values = np.linspace(0.002, 0.6, 300)
    square().model().select([(0, 6), (0, 7)]).scan(np.ones(9), {3: values, 5: values})
    assert len(calls) == 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("way", ["chain", "chain without lanes"])
def test_every_pixel_at_once(solver, way, monkeypatch):
    force(way, monkeypatch)
    truth = square()
    rng = np.random.default_rng(2)
    axes = {pixel: sample(rng, length) for pixel, length in enumerate((3, 2, 1, 3, 2, 2, 5, 1, 2))}
    check(truth.model(solver=solver), truth, np.ones(9), axes)


@given(st.integers(0, 2**32 - 1))
def test_the_chain_visits_every_point_however_it_is_cut(seed):
    truth = random_terms(seed)
    rng = np.random.default_rng(seed)
    draw = phased if seed % 3 == 0 else sample
    axes = {int(i): draw(rng, rng.integers(1, 5), 1) for i in rng.permutation(truth.n)[:4]}
    sigma = sample(rng, truth.n, 1)
    with pytest.MonkeyPatch.context() as patch:
        force("chain", patch)
        patch.setattr(costs, "LONGEST_TASK", 1e-9)
        F = truth.model(threads=2).scan(sigma, axes)
    terms = np.array([term.toarray() for term in truth.terms])
    B = truth.constant + np.tensordot(batch_of(sigma, axes), terms, 1)
    expected = truth.Y.T @ np.linalg.solve(B, (truth.Y if truth.R is None else truth.R)[None])
    assert error(F.reshape(expected.shape), expected) < 1e-10


def other_models():
    mesh = fp.rectangle(8, 8, pixels=(2, 2))
    tank = mesh.with_electrodes(8, width=0.25)
    sides = mesh.with_boundaries({"in": lambda x, y: x < 1e-9, "out": lambda x, y: x > 1 - 1e-9})
    loads = [fp.Integral(), fp.Point((0.3, 0.4))]
    return {
        "electrodes": lambda: fp.eit(tank, z=0.1),
        "selected electrodes": lambda: fp.eit(tank, z=0.1).select([(0, 3), (5, 1), (0, 3), (2, 2)]),
        "complex contacts": lambda: fp.eit(tank, z=0.1 - 0.05j),
        "held values": lambda: fp.diffusion(sides, fp.Held("in"), fp.Flux("out"), dirichlet=["in", "out"]),
        "upper": lambda: fp.diffusion(mesh, fp.Integral(), bound="upper"),
        "reduced": lambda: fp.diffusion(fp.rectangle(16, 16, pixels=(2, 2)), loads).reduce(1e-3, (0.1, 10)),
    }


@pytest.mark.parametrize("name", other_models())
def test_every_kind_of_model_on_every_route(name):
    model = other_models()[name]()
    rng = np.random.default_rng(3)
    for draw in (sample,) if name == "upper" else (sample, phased):
        sigma = draw(rng, 4, 0.5)
        axes = {0: draw(rng, 5, 0.5), (1, 2): draw(rng, 3, 0.5)}
        expected = [model.at(row).value for row in batch_of(sigma, axes)]
        for way in WAYS:
            with pytest.MonkeyPatch.context() as patch:
                force(way, patch)
                assert error(model.scan(sigma, axes).reshape(15, *model.shape), expected) < 1e-10, way


def test_an_upper_model_refuses_complex_values():
    with pytest.raises(ValueError, match="complex"):
        other_models()["upper"]().scan(np.ones(4), {0: [1, 1 + 1j]})


@pytest.mark.usefixtures("every_way")
def test_an_indefinite_term_is_right_while_the_sum_is_definite():
    truth = Dense([INDEFINITE, np.diag([1.0, 0, 0])], np.eye(3), constant=4 * np.eye(3))
    model = truth.model()
    check(model, truth, np.ones(2), {0: np.linspace(0.1, 3, 20), 1: [1, 2]})
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        model.scan(np.ones(2), {0: np.linspace(0.1, 30, 20)})


@pytest.mark.usefixtures("every_way")
@pytest.mark.parametrize("more", [{}, {1: [1.0, 1.1]}, {1: np.linspace(1, 1.1, 30)}])
def test_a_grid_that_leaves_the_definite_matrices_is_refused(more):
    model = fp.Model([np.eye(3), np.eye(3) / 100], np.eye(3), constant=INDEFINITE)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        model.scan(np.ones(2), {0: np.linspace(0.3, 9, 20)} | more)


@pytest.mark.usefixtures("every_way")
def test_threads_and_progress(capsys):
    axes = {3: np.linspace(1, 2, 70), 5: np.linspace(1, 3, 90)}
    one = square().model(threads=1).scan(np.ones(9), axes)
    assert not capsys.readouterr().err
    assert np.array_equal(square().model(threads=3).scan(np.ones(9), axes, progress=True), one)
    assert "6300/6300" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("axes", "kind", "message"),
    [
        ([3], TypeError, "must be a dict"),
        ({3: np.ones((2, 2))}, ValueError, "list of numbers"),
        ({(): [1]}, ValueError, "not empty"),
        ({3: [1], (3, 4): [1]}, ValueError, "more than once"),
        (dict.fromkeys(range(9), np.ones(300)), MemoryError, "GiB.*select fewer"),
    ],
)
def test_bad_axes(axes, kind, message):
    with pytest.raises(kind, match=message):
        square().model().scan(np.ones(9), axes)


@pytest.mark.usefixtures("every_way")
@pytest.mark.parametrize("penalty", [1e10, 1e24, 1e30])
def test_terms_with_a_dirichlet_penalty(penalty):
    mesh = fp.rectangle(12, 12, pixels=(3, 3))
    rim = (np.abs(mesh.points - 0.5) > 0.499).any(axis=1)
    terms = [B + np.diag(penalty * rim * (B.diagonal() > 0)) for B in fp.assemble(mesh)]
    truth, s = Dense(terms, np.eye(len(rim))[:, [81, 87]]), np.geomspace(0.1, 10, 40)
    for axes in {3: s}, {3: s, 1: s}:
        check(truth.model(), truth, np.ones(9), axes)


@pytest.mark.usefixtures("every_way")
def test_complex_values_and_the_warning_of_contrast():
    truth, sigma = square(), np.linspace(1, 2, 9)
    model, moved = truth.model(), sigma.astype(complex)
    moved[[3, 4, 5]] = 2 + 1j, 2 + 1j, 3
    assert error(model.scan(sigma, {(3, 4): [1, 2 + 1j], 5: [3, 4]})[1, 0], truth.value(moved)) < 1e-10
    with pytest.warns(fp.AccuracyWarning):
        model.scan(sigma, {3: [1, 1e-11]})


def test_a_short_scan_of_a_small_model_restricts_nothing(monkeypatch):
    monkeypatch.delattr(scanner, "restricted")
    check(square().model(), square(), np.ones(9), {3: np.linspace(0.1, 3, 100)})


@pytest.mark.parametrize("way", ["batch", "restricted", "chain", "chain without lanes"])
def test_a_failed_scan_names_its_values(way, monkeypatch):
    force(way, monkeypatch)
    model = fp.Model([np.eye(3)], np.eye(3), constant=INDEFINITE)
    with pytest.raises(np.linalg.LinAlgError, match=r"values \[0.25\].*not positive definite"):
        model.scan([1.0], {0: [1, 0.25, 2]})


def test_a_kept_route_serves_only_its_own_pixels_and_lengths():
    truth = square()
    model = truth.model()
    sigma = np.linspace(1, 2, 9)
    s, t = np.geomspace(0.2, 5, 40), np.geomspace(0.3, 3, 25)
    for axes in [
        {5: s, 2: t},
        {5: 2 * s, 2: t},
        {2: s, 5: t},
        {5: t, 2: s},
        {(5, 1): s, 2: t},
        {5: s, 2: 1j + t},
    ]:
        F = model.scan(sigma, axes)
        for index in [(0, 0), (24, 7)]:
            assert error(F[index], truth.scan(sigma, axes)(index)) < 1e-11
    assert len(model._engine.scan_routes) == 5


def test_a_tiny_scan_of_plain_arrays_is_right_and_still_refuses_bad_numbers():
    truth = square()
    model = truth.model()
    sigma, s, t = np.linspace(1, 2, 9), np.array([0.5, 3.0]), np.array([0.2, 1.0, 7.0])
    F = model.scan(sigma, {5: s, 2: t})
    for index in np.ndindex(2, 3):
        assert error(F[index], truth.scan(sigma, {5: s, 2: t})(index)) < 1e-12
    with pytest.raises(ValueError, match="entry 0 of the values of pixel 2"):
        model.scan(sigma, {5: s, 2: -t})
    with pytest.raises(ValueError, match=r"sigma\[5\] is 0"):
        model.scan(np.where(np.arange(9) == 5, 0, sigma), {5: s})
