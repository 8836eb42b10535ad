"""Integrals of a density that is given as a function, and the test that it is a polynomial on each element.

An upper bound sees only the polynomial part of a density. Any other part would make the bound false.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastpix._base.types import Floats, Ints
from fastpix.assembly import lagrange, quadrature
from fastpix.assembly.functionals import sample
from fastpix.assembly.space import Space
from fastpix.geometry.measures import edge_lengths
from fastpix.geometry.mesh import Mesh

_BLOCK = 2**17  # positions that go to the density at a time
_ROUNDING = 1e-9  # of the density's greatest value: a smaller deviation from a polynomial is ignored
_POSITION = 64 * np.finfo(float).eps  # of the greatest coordinate: how far rounding may move a position
_INSET = 1e-4  # of an element: how far the test stays inside it, where a jump at its edge cannot interfere
_SPACING = 0.01  # of the domain's width: the side of the segments, squares or cubes that each get some probes
_PROBES = {1: 4, 2: 4, 3: 2}  # in each of those, by the dimension of the element
# Steps by the powers of these numbers fill a segment, a square or a cube evenly. Each solves x^(d+1) = x + 1.
_IRRATIONAL = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}

Density = Callable[[Floats], Any]


class NotPolynomial(ValueError):
    """A density is no polynomial of the degree that an upper bound can see."""


def moments(space: Space, corners: Ints, density: Density, what: str) -> Floats:
    """The mean of density·φ over each simplex, for each basis function φ. Errors call the density `what`."""
    nodes, weights = quadrature.rule(corners.shape[1], 2 * space.order + 1)
    weighted_basis = weights[:, None] * space.basis(nodes)
    means = np.empty((len(corners), weighted_basis.shape[1]))
    for block in _blocks(len(corners), len(nodes)):
        values = _values(density, space.mesh.points[corners[block]], nodes, what)
        means[block] = np.einsum("mq,qk->mk", values, weighted_basis)
    if space.bound == "upper":
        _require_polynomial(space, corners, density, means, what)
    return means


def _require_polynomial(space: Space, corners: Ints, density: Density, means: Floats, what: str) -> None:
    """Compare the density with the polynomials that have its moments."""
    points = space.mesh.points
    fit = np.linalg.solve(lagrange.mass(corners.shape[1], space.degree), means.T).T
    deviation = np.zeros(len(corners))
    for chosen, nodes in _test_nodes(space, corners):
        basis = space.basis(nodes)
        for block in _blocks(len(chosen), len(nodes)):
            own = chosen[block]
            values = _values(density, points[corners[own]], nodes, what)
            deviation[own] = np.maximum(deviation[own], np.abs(values - fit[own] @ basis.T).max(axis=1))

    deviation -= _ROUNDING * np.abs(fit).max(initial=0.0)
    suspects = np.flatnonzero(deviation > 0)
    # Far from the origin, as in map coordinates, the positions themselves are rounded.
    positions = points[corners[suspects]]
    slope = np.ptp(fit[suspects], axis=1) / _extents(positions)[:, -1]
    if (deviation[suspects] > _POSITION * np.abs(positions).max(axis=(1, 2)) * slope).any():
        raise NotPolynomial(
            f"{what} is no polynomial of degree {space.degree} on each cell or facet, and an upper bound "
            f"of order {space.order} sees no more of a load: raise the order, or give such a density. "
            "For a density that jumps, make the jump the edge of a region of the mesh"
        )


def _test_nodes(space: Space, corners: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Groups of elements, each with barycentric coordinates at which to test them.

    An order tests all nodes that the lower orders test. So a higher order misses nothing they find.
    """
    count = corners.shape[1]
    rules = [quadrature.rule(count, 2 * order + 1)[0] for order in range(1, space.order + 1)]
    tips = _inset(np.eye(count))  # a straight jump may pass by all other nodes, but it cuts off a corner
    yield np.arange(len(corners)), np.unique(np.vstack([*rules, tips]), axis=0)

    wanted = _probe_counts(space.mesh, corners)
    done = 0
    while done < wanted.max(initial=0):
        stop = done + min(max(done // 2, 8), _BLOCK)
        yield np.flatnonzero(wanted > done), _probes(count, done, stop)
        done = stop


def _probe_counts(mesh: Mesh, corners: Ints) -> Floats:
    """How many probes each element needs for the spacing to be the same on a coarse mesh as on a fine one."""
    length = np.ptp(mesh.points[mesh.cells.ravel()], axis=0).max()
    width = max(mesh.volumes.sum() ** (1 / mesh.dim), length / 10)
    spacing = _SPACING * width
    dim = corners.shape[1] - 1
    large = np.flatnonzero(edge_lengths(mesh.points, corners).max(axis=0) > 2 * spacing)
    steps = np.maximum(_extents(mesh.points[corners[large]]) / spacing, 1)
    counts = np.zeros(len(corners))
    counts[large] = _PROBES[dim] * steps.prod(axis=1) / math.factorial(dim)
    return counts


def _probes(corners: int, first: int, stop: int) -> Floats:
    """A part of an endless sequence of barycentric coordinates that fills a simplex evenly."""
    step = _IRRATIONAL[corners - 1] ** -np.arange(1.0, corners)
    in_cube = (0.5 + np.arange(first, stop)[:, None] * step) % 1
    # Sorting folds the cube into one of its simplices.
    return _inset(np.diff(np.sort(in_cube, axis=1), axis=1, prepend=0, append=1))


def _inset(nodes: Floats) -> Floats:
    return (1 - nodes.shape[1] * _INSET) * nodes + _INSET


def _extents(positions: Floats) -> Floats:
    """The size of each simplex (m, corners, d) along its principal axes, the greatest first."""
    edges = positions[:, 1:] - positions[:, :1]
    return np.asarray(np.linalg.svd(edges, compute_uv=False), float)


def _blocks(elements: int, nodes: int) -> Iterator[slice]:
    step = max(1, _BLOCK // nodes)
    return (slice(first, first + step) for first in range(0, elements, step))


def _values(density: Density, positions: Floats, nodes: Floats, what: str) -> Floats:
    """(m, nodes): the density in the simplices (m, corners, d), at some barycentric coordinates."""
    x = np.einsum("mad,qa->dmq", positions, nodes, order="C")
    return sample(density, x.reshape(len(x), -1), what).reshape(x.shape[1:])
