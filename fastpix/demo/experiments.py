"""The numbers behind the figures. Pixels count from 0, so the paper's σ₄ and σ₆ are pixels 3 and 5.

The models have quadratic elements. Linear ones on the default mesh show the same features, but put the false
minimum of figure 5 about a tenth too low.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

import fastpix as fp
from fastpix._base.types import Floats

SOURCES = (("D2", "D4", "D5", "D7"), ("D1", "D3", "D6", "D8"))
UNKNOWN = (3, 5)  # the pixels that figure 5 seeks
TRUTH = 0.5  # the true value of both
PAIRS = ((0, 6), (0, 7))  # the readings of figure 5
NOISE = 1e-4  # the relative error that the enclosure allows in them


class Curves(NamedTuple):
    """The reading in D8 of a source in D1, as one pixel after the other departs from 1."""

    s: Floats  # (k,)
    readings: Floats  # (9, k)
    peaks: dict[int, float]  # pixel → σ of the greatest reading, where that is inside the range


class MisfitPlane(NamedTuple):
    """The squared misfit of two readings over two pixels."""

    s: Floats  # (k,)
    misfit: Floats  # (k, k)
    solutions: Floats  # (·, 2): the points that fit the data exactly, the truth among them
    false_minima: Floats  # the local minima on the diagonal that are no solutions


class Enclosure(NamedTuple):
    """All that fits figure 5's data, and beside it how far each reading is off, relative to its datum."""

    boxes: Floats  # (·, 2, 2)
    views: list[tuple[Floats, Floats]]  # axes (2, k) and errors (k, k, 2): the plane, then round each box


class Conditioning(NamedTuple):
    """The condition number of F′(1) on nx × nx pixels."""

    nx: Floats
    numbers: Floats
    finest: fp.Mesh


def setting() -> tuple[fp.Mesh, fp.Model]:
    """The 3 × 3 pixels, and the model of figures 2, 4 and 5."""
    mesh = fp.unit_square(3, h=1 / 180)
    return mesh, fp.diffusion(mesh, order=2)


def second_opinion(mesh: fp.Mesh, model: fp.Model) -> tuple[str, float]:
    """A library solver, and the relative difference of its F from the model's."""
    try:
        other = fp.diffusion(mesh, order=2, solver="pardiso")
    except ImportError:
        other = fp.diffusion(mesh, order=2, solver="scipy")
    ours = model.forward(np.ones(model.n))
    theirs = other.forward(np.ones(model.n))
    return other.solver, float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def solutions(mesh: fp.Mesh, model: fp.Model) -> list[Floats]:
    """u at σ = 1 for each group of `SOURCES`."""
    u = dict(zip(mesh.regions, model.at(np.ones(model.n)).fields(), strict=True))
    return [np.sum([u[name] for name in names], axis=0) for names in SOURCES]


def meshes() -> list[fp.Mesh]:
    """A coarse and a fine mesh of the same pixels and discs."""
    return [fp.unit_square(3, h) for h in (1 / 15, 1 / 45)]


def curves(model: fp.Model) -> Curves:
    s = np.linspace(0.01, 3, 300)
    reading = model.select([(0, 7)])
    readings = np.array([reading.scan(np.ones(model.n), {i: s})[:, 0] for i in range(model.n)])
    peaks = {}
    for pixel, curve in enumerate(readings):
        top = int(curve.argmax())
        if 0 < top < len(s) - 1:
            peaks[pixel] = _vertex(s, curve, top)
    return Curves(s, readings, peaks)


def misfit_plane(model: fp.Model) -> MisfitPlane:
    s = np.linspace(0.002, 0.6, 300)
    pair = model.select(PAIRS).restrict(np.ones(model.n), UNKNOWN)
    data = pair.forward([TRUTH, TRUTH])
    residual = pair.scan(np.ones(2), {0: s, 1: s}) - data
    misfit = np.sum(residual**2, axis=-1)

    # Near a solution both residuals change sign, and the misfit has a local minimum.
    signs = ndimage.minimum_filter(residual, (3, 3, 1)) * ndimage.maximum_filter(residual, (3, 3, 1))
    candidates = (signs <= 0).all(axis=-1) & (misfit == ndimage.minimum_filter(misfit, 3))
    exact = _exact_solutions(pair, data, s[np.argwhere(candidates)], bounds=(s[0], s[-1]))
    return MisfitPlane(s, misfit, exact, _false_minima(s, misfit.diagonal(), exact))


def _exact_solutions(pair: fp.Model, data: Floats, starts: Floats, bounds: tuple[float, float]) -> Floats:
    """The distinct solutions that a local search reaches from the starting points."""
    found: list[Floats] = []
    for start in starts:
        fit = optimize.least_squares(
            lambda x: pair.forward(x) / data - 1,
            start,
            lambda x: pair.jacobian(x) / data[:, None],
            bounds=bounds,
            gtol=1e-14,
        )
        is_new = not any(np.allclose(fit.x, x, atol=1e-5) for x in found)
        if is_new and np.abs(fit.fun).max() < 1e-9:
            found.append(fit.x)
    return np.array(found)


def _false_minima(s: Floats, diagonal: Floats, exact: Floats) -> Floats:
    """The local minima along the diagonal that are more than a grid step from every solution."""
    dips = [k for k in range(1, len(s) - 1) if diagonal[k - 1] > diagonal[k] < diagonal[k + 1]]
    false = [k for k in dips if all(np.abs(x - s[k]).max() > s[1] - s[0] for x in exact)]
    return np.array([_vertex(s, diagonal, k) for k in false])


def enclosure(model: fp.Model, plane: Floats) -> Enclosure:
    """`plane` (k,) are the values that each of the two pixels takes."""
    is_unknown = np.isin(range(model.n), UNKNOWN)
    within = (np.where(is_unknown, plane[0], 1.0), np.where(is_unknown, plane[-1], 1.0))
    reduced = model.reduce(1e-7, within, progress=False)  # it is evaluated 800 times
    two = reduced.restrict(np.ones(model.n), UNKNOWN)
    readings = two.select(PAIRS)
    data = readings.forward([TRUTH, TRUTH])
    boxes = fp.enclose(two, data, NOISE, (plane[0], plane[-1]), pairs=PAIRS, progress=False)

    grids = [np.array([plane, plane])]
    for low, high in boxes:
        margin = 0.2 * (high - low)
        grids.append(np.linspace(low - margin, high + margin, 60).T)
    views = [(s, readings.scan(np.ones(2), {0: s[0], 1: s[1]}) / data - 1) for s in grids]
    return Enclosure(boxes, views)


def conditioning() -> Conditioning:
    sides = range(2, 16)
    numbers = []
    for nx in sides:
        mesh = fp.unit_square(nx, h=1 / (10 * nx))
        J = fp.diffusion(mesh, order=2).jacobian(np.ones(nx * nx))
        numbers.append(np.linalg.cond(J.reshape(-1, nx * nx)))
    return Conditioning(np.array(sides), np.array(numbers), mesh)


def _vertex(s: Floats, f: Floats, k: int) -> float:
    """Where the parabola through the samples k − 1, k and k + 1 turns. `s` is evenly spaced."""
    before, at, after = f[k - 1 : k + 2]
    return float(s[k] + (s[1] - s[0]) * (before - after) / (2 * (before - 2 * at + after)))
