"""What fixes the level of u in each connected part of a mesh.

A part is *anchored* by a Dirichlet boundary, or by a Robin or absorption term. In a *free* part u is unique
only up to a constant, and exists only if the load sums to zero there. A sensor that also sums to zero does
not see that constant. So one unknown of each free part is set to zero, and fields are shifted to mean zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastpix._base.types import Floats, Ints
from fastpix.affine.fields import FreeParts
from fastpix.assembly import elements, lagrange
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.space import Space
from fastpix.assembly.vectors import Vectors
from fastpix.geometry import measures, topology
from fastpix.problems import domain

# How far from zero the sum of a load may be, relative to the sum of its absolute values.
_EXACT = 1e-9
_SAMPLED = 1e-3  # for a density function, whose sum has the errors of quadrature and of a polygonal outline
_NOISE = 1e-14  # of the whole load: what a part that is meant to have none of it may get by rounding

_ANCHORS = "a dirichlet boundary, a robin term or absorption whose real part is positive"


class Anchoring(NamedTuple):
    """How the parts of a mesh are anchored."""

    strengths: Floats  # for each unknown term and B₀: the least with which it anchors a part, or inf
    free_part: Ints  # for each unknown of the space: its free part, counted from 1, or 0


def anchoring(
    space: Space, fixed: Ints, unknown: list[Buffers], real: Buffers, imaginary: Buffers | None
) -> Anchoring:
    """The anchors, given the Dirichlet elements, the mass terms with parameters, and the two parts of B₀.

    A term anchors a part with the strength 1ᵀB1, which is to be compared with σ.
    """
    part = topology.components(space.size, space.cells)
    is_free = np.zeros(part.max() + 1, bool)
    is_free[part[space.cells[:, 0]]] = True
    is_free[part[fixed[:, 0]]] = False

    unit = domain.conductance(space.mesh) if is_free.any() else 1.0
    strengths: list[Floats] = []
    for terms in [real, *reversed(unknown)]:
        strength = np.bincount(np.repeat(part[terms.dofs], np.diff(terms.indptr)), terms.values, len(is_free))
        anchored = is_free & (strength > 0)
        weakest = np.min(strength[anchored] / unit, initial=np.inf)
        strengths.insert(0, np.full(len(terms.start) - 1, weakest))
        is_free &= ~anchored

    # A part that only an imaginary term anchors is not free, but its matrix has a singular real part.
    with_imaginary = part[:0] if imaginary is None else part[imaginary.dofs]
    if is_free[with_imaginary].any():
        which = with_imaginary[is_free[with_imaginary].argmax()]
        where = domain.describe_part(space.mesh, part[space.cells[:, 0]] == which)
        raise ValueError(
            f"{where} has nothing to hold its potential but an imaginary term: give it {_ANCHORS}"
        )
    numbers = np.where(is_free, np.cumsum(is_free), 0).astype(np.int32)
    return Anchoring(np.concatenate(strengths), numbers[part])


def pins(space: Space, free_part: Ints) -> Ints:
    """The unknown of each free part that is set to zero.

    It lies in the part's largest pixel. In a small inclusion of low σ, it would anchor the rest only weakly.
    """
    pixels = space.mesh.pixels
    part = free_part[space.cells[:, 0]]
    cells = np.flatnonzero(part)
    cells = cells[np.argsort(-np.bincount(pixels)[pixels[cells]], kind="stable")]
    first = np.unique(part[cells], return_index=True)[1]
    return space.cells[cells[first], 0]


def balanced(space: Space, free_part: Ints, given: Vectors) -> Vectors:
    """Loads or sensors that sum to zero on each free part, with what little is left of their sums removed."""
    matrix = given.matrix
    count = matrix.shape[1]
    column = np.repeat(np.arange(count, dtype=np.int64), np.diff(matrix.indptr))
    part = free_part[matrix.indices]

    # A piece is the entries of one column in one part.
    _, first, piece = np.unique(column << 32 | part, return_index=True, return_inverse=True)
    sums = np.bincount(piece, matrix.data * (part > 0))
    sizes = np.bincount(piece, np.abs(matrix.data))
    whole = np.bincount(column, np.abs(matrix.data), count)

    tolerance = np.full(count, _EXACT + np.median(measures.blur(space.mesh.points, space.mesh.cells[:1000])))
    if space.bound == "lower":  # an upper bound integrates exactly, and must be for the load as it is
        tolerance[given.sampled] += _SAMPLED
    wrong = np.abs(sums) > tolerance[column[first]] * sizes + _NOISE * whole[column[first]]
    if wrong.any():
        k = wrong.argmax()
        where = domain.describe_part(space.mesh, free_part[space.cells[:, 0]] == part[first[k]])
        raise ValueError(
            f"{where} has nothing to hold its potential, so every load and sensor must sum to zero on it, "
            f"but {given.labels[column[first[k]]]} sums to {sums[k]:.6g}: subtract another from it, as in "
            f"Point(a) - Point(b), or give that part {_ANCHORS}"
        )
    values = matrix.data - np.abs(matrix.data) * (sums / sizes)[piece]
    return given._replace(matrix=sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape))


def means(space: Space, free_part: Ints) -> FreeParts:
    """What `fields` needs to give u the mean zero in each free part."""
    cells = space.cells[free_part[space.cells[:, 0]] > 0]
    corners = space.mesh.dim + 1
    volumes = elements.measures(space, cells, corners)
    integrals = np.zeros(space.size)
    for nodes, share in zip(cells.T, lagrange.means(corners, space.order), strict=True):
        integrals += share * np.bincount(nodes, volumes, space.size)
    totals = np.bincount(free_part, integrals)
    totals[0] = 1.0
    return FreeParts(free_part, integrals / totals[free_part])
