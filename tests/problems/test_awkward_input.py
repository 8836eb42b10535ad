"""Unusual but valid input gives the same numbers through `diffusion` and `eit`."""

import numpy as np
import pytest
from dense_reference import SOLVERS
from fem_reference import (
    ELEMENTS,
    Reference,
    assert_matches,
    changed,
    contrasts,
    irregular,
    random_patterns,
    with_electrodes,
)
from reference import error

import fastpix as fp

elements = pytest.mark.parametrize(("dim", "order"), ELEMENTS)
CURRENTS, MEASUREMENTS = random_patterns(0, 4)
X = np.array([19, 39, 27]) / 64


def models(mesh, order, unit=1.0, origin=0.0, **options):
    """Both problems, with every coefficient converted to the unit of length."""
    loads = [fp.Integral("a", unit**-mesh.dim), fp.Point(X[: mesh.dim] * unit + origin)]
    terms = {"dirichlet": "left", "absorption": 2 / unit**2, "robin": {"top": 3 / unit}}
    return (
        fp.diffusion(mesh, loads, order=order, **terms, **options),
        fp.eit(mesh, z=0.1 * unit, currents=CURRENTS, measurements=MEASUREMENTS, order=order, **options),
    )


def answers(mesh, order, sigma):
    reference = Reference(mesh, order)
    loads = [reference.integral("a"), reference.point(X[: mesh.dim])]
    constant = 2 * reference.mass() + 3 * reference.mass("top")
    return (
        reference.diffusion(sigma, loads, None, ["left"], constant=constant),
        reference.eit(sigma, 0.1, mesh.electrodes, CURRENTS, MEASUREMENTS),
    )


def assert_same(mesh, plain, order=1, **options):
    sigma = contrasts(0, mesh.n_pixels)
    for model, expected in zip(models(mesh, order, **options), answers(plain, order, sigma), strict=True):
        assert_matches(model, sigma, expected)


@elements
@pytest.mark.parametrize("sign", [1, -1])
def test_either_orientation_equals_a_mixture(dim, order, sign):
    mixed = with_electrodes(irregular(0, dim))
    cells = mixed.cells.copy()
    flip = sign * np.linalg.det(np.diff(mixed.points[cells], axis=1)) < 0
    assert 0 < flip.sum() < len(cells)
    cells[flip, :2] = cells[flip, 1::-1]
    assert_same(changed(mixed, cells=cells), mixed, order)


@elements
@pytest.mark.parametrize("condense", [False, True])
def test_points_that_no_cell_uses_have_zero_fields(dim, order, condense):
    plain, sigma = with_electrodes(irregular(1, dim)), contrasts(1, 4)
    points = np.full((2 * len(plain.points) + 1, dim), X[:dim])
    points[1::2], points[0] = plain.points, 1e30
    boundaries = {name: 2 * facets + 1 for name, facets in plain.boundaries.items()}
    mesh = changed(plain, points=points, cells=2 * plain.cells + 1, boundaries=boundaries)
    both = zip(models(mesh, order, condense=condense), answers(plain, order, sigma), strict=True)
    for model, (F, J, used) in both:
        fields = np.zeros((len(used), len(points)))
        fields[:, 1::2] = used
        assert_matches(model, sigma, (F, J, fields))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i8", "u8", "f4", "f8", ">i4"])
def test_any_index_dtype(order, dtype):
    plain = with_electrodes(fp.rectangle(15, 8, pixels=(3, 2)).with_regions({"a": [0, 239]}))
    parts = {name: getattr(plain, name).astype(dtype) for name in ("cells", "pixels")}
    for kind in "regions", "boundaries":
        parts[kind] = {name: rows.astype(dtype) for name, rows in getattr(plain, kind).items()}
    assert_same(changed(plain, **parts), plain, order)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


FORMS = {
    "strided": lambda a: np.repeat(np.flip(a), 2, axis=-1)[(slice(None, None, -1),) * a.ndim][..., ::2],
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "float32": lambda a: a.astype(np.float32),
    "list": np.ndarray.tolist,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_array(form):
    plain = with_electrodes(irregular(2))
    plain = changed(plain, points=plain.points.astype(np.float32).astype(float))
    mesh = changed(plain, **{name: form(getattr(plain, name)) for name in ("points", "cells", "pixels")})
    reference, sigma, each = Reference(plain), np.array([0.5, 2, 1, 8]), np.array([0.25, 1, 2, 4])
    Y = np.random.default_rng(2).integers(-3, 4, (len(plain.points), 3)) / 4
    constant = np.transpose([*map(reference.mass, reference.pixels())]) @ each
    expected = reference.diffusion(sigma, Y.T, constant=constant)
    assert_matches(fp.diffusion(mesh, form(Y), absorption=form(each)), form(sigma), expected)
    rows = fp.adjacent_patterns(4)
    expected = reference.eit(sigma, each, plain.electrodes, rows, Y[:4].T)
    model = fp.eit(mesh, z=form(each), currents=form(rows), measurements=form(Y[:4].T))
    assert_matches(model, form(sigma), expected)


def test_arrays_are_neither_changed_nor_kept():
    mesh, sigma = with_electrodes(irregular(3)), contrasts(3, 4)
    Y, each, currents, measurements = arrays = [contrasts(0, 30, 2), np.ones(4), *random_patterns(3, 4)]
    before = [array.copy() for array in arrays]

    def build():
        eit = fp.eit(mesh, z=each, currents=currents, measurements=measurements)
        return fp.diffusion(mesh, Y, absorption=each), eit

    states, later = [model.at(sigma) for model in build()], build()
    expected = [(state.value, state.jacobian(), state.fields()) for state in states]
    for array, copy in zip(arrays, before, strict=True):
        assert np.array_equal(array, copy)
        array[:] = np.nan
    for model, each_expected in zip(later, expected, strict=True):
        assert_matches(model, sigma, each_expected)


@elements
@pytest.mark.parametrize(("unit", "origin"), [(2.0**-40, 0), (2.0**40, 0), (1, 2.0**30), (2.0**-20, -1)])
def test_any_length_unit_and_origin(dim, order, unit, origin):
    # Coordinates have few enough bits to be moved without rounding.
    plain, sigma = with_electrodes(irregular(4, dim)), contrasts(4, 4)
    plain = changed(plain, points=np.round(plain.points * 1024) / 1024)
    mesh = changed(plain, points=plain.points * unit + origin)
    both = zip(models(mesh, order, unit, origin), answers(plain, order, sigma), strict=True)
    for model, expected in both:
        assert_matches(model, sigma, [array * unit ** (2 - dim) for array in expected])


PIXELS = {
    "a ring around another": lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.2,
    "a U": lambda x, y: (abs(x - 0.5) < 0.2) & (y > 0.3),
    "pieces that meet at corners": lambda x, y: (np.floor(3 * x) + np.floor(3 * y)) % 2,
    "pieces far apart": lambda x, y: abs(x - 0.5) > 0.3,
    "a single one": lambda x, y: 0 * x,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("condense", [False, True])
@pytest.mark.parametrize("label", PIXELS.values(), ids=PIXELS)
def test_any_shape_of_pixel(solver, condense, label):
    mesh = with_electrodes(fp.rectangle(9, 9).with_regions({"a": lambda x, y: x + y < 0.8}))
    mesh = mesh.with_pixels(label(*mesh.centroids.T).astype(int))
    assert_same(mesh, mesh, solver=solver, condense=condense)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("condense", [False, True])
def test_a_pixel_without_a_free_unknown_has_no_effect(solver, condense):
    mesh = fp.rectangle(3, 3)
    reference, sigma = Reference(mesh), contrasts(5, 18)
    model = fp.diffusion(mesh, fp.Integral(), solver=solver, condense=condense)
    F, J, fields = reference.diffusion(sigma, [reference.integral()])
    assert_matches(model, sigma, (F, J, fields))
    idle = int(np.flatnonzero(~np.isin(mesh.cells, reference.free()).any(axis=1))[0])
    assert not model.jacobian(sigma)[..., idle].any()
    assert error(model.scan(sigma, {idle: [0.1, 10]}), [F, F]) < 1e-10
    assert error(model.at(sigma).update({idle: 9.0}).value, F) < 1e-10
    assert_matches(model.restrict(sigma, [idle]), [9.0], (F, J[..., [idle]], fields))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("condense", [False, True])
@pytest.mark.parametrize("grid", [(1, 1), (2, 2)])
def test_loads_that_are_zero_repeated_or_inside_one_pixel(solver, condense, grid):
    mesh = fp.rectangle(10, 10, pixels=grid).with_regions(
        {"a": lambda x, y: np.hypot(x - 0.25, y - 0.25) < 0.05}
    )
    reference, sigma, x = Reference(mesh), contrasts(6, mesh.n_pixels), (0.72, 0.77)
    loads = ["a", fp.Integral(density=0), "a", fp.Point(x), fp.Point((0, 0.5)), "top"]
    a, zero = reference.integral("a"), np.zeros(reference.size)
    vectors = [a, zero, a, reference.point(x), zero, zero]
    model = fp.diffusion(mesh, loads, solver=solver, condense=condense)
    F, J, fields = reference.diffusion(sigma, vectors)
    assert_matches(model, sigma, (F, J, fields))
    assert error(model.scan(np.append(1, sigma[1:]), {0: sigma[:1]}), [F]) < 1e-10
    assert_matches(model.select([(1, 4)]), sigma, (np.zeros(1), np.zeros((1, len(sigma))), fields))
    only_zero = fp.diffusion(mesh, "top", solver=solver, condense=condense)
    assert_matches(only_zero, sigma, reference.diffusion(sigma, [zero]))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("condense", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_one_triangle_covered_by_electrodes(solver, condense, order):
    sides = {"E1": [(0, 1)], "E2": [(1, 2)], "E3": [(2, 0)]}
    mesh, rows = fp.Mesh([(0, 0), (1, 0), (0, 2)], [(0, 1, 2)], boundaries=sides), fp.adjacent_patterns(3)
    model = fp.eit(mesh, z=0.5, currents=rows, order=order, solver=solver, condense=condense)
    assert_matches(model, [2.0], Reference(mesh, order).eit([2.0], 0.5, list(sides), rows, rows))
