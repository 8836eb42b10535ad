"""How much each term leaks by rounding, from the terms alone.

The rows of a stiffness matrix should sum to zero, but each misses by up to ε times its diagonal entry. The
term then acts as if it were grounded a little. The relative error of F is about that leak times the
resistance of what really anchors the term. See "Rounding" in docs/validation.md.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fastpix._base.jit import kernel
from fastpix._base.types import Floats, Ints, Numbers
from fastpix.affine.fields import Basis, FieldMap, Stage
from fastpix.assembly import elements
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.entries import coordinates
from fastpix.assembly.space import Space
from fastpix.geometry import measures
from fastpix.geometry.mesh import Mesh
from fastpix.solvers.system import AffineMatrix

EPS = float(np.finfo(float).eps)
_WITHOUT_MESH = 4.0  # the resistance of a square of linear elements, times their diagonal entry
_OF_POINT = 0.1  # the resistance around one point in 3D, times the size of a cell
_MOST_WINDING = 30  # the resistance of a body, over that of a straight one of its extent and volume


def cancelling_sums(terms: Buffers, stages: Sequence[Stage | Basis] = ()) -> Floats:
    """For each term, the part of its diagonal that its other entries can cancel, with the condensed rows."""
    sums = np.empty(len(terms.start) - 1)
    _cancelling_sums(terms, sums)
    for stage in stages:
        if isinstance(stage, Stage):
            diagonal = np.abs(stage_diagonal(stage))
            cancelling = np.minimum(diagonal, abs(stage.rows).sum(axis=1) - diagonal)
            sums += np.bincount(stage.owner, np.abs(stage.scale) * np.maximum(cancelling, 0), len(sums))
    return sums


@kernel
def _cancelling_sums(terms: Buffers, sums: Floats) -> None:
    for i in range(len(sums)):
        first = terms.start[i]
        total = 0.0
        for row in range(first, terms.start[i + 1]):
            diagonal = 0.0
            rest = 0.0
            for e in range(np.uint64(terms.indptr[row]), np.uint64(terms.indptr[row + 1])):
                size = abs(terms.values[e])
                on_diagonal = terms.cols[e] == row - first
                diagonal += size if on_diagonal else 0.0
                rest += 0.0 if on_diagonal else size
            total += diagonal if diagonal < rest else rest
        sums[i] = total


def stage_diagonal(stage: Stage) -> Numbers:
    """The diagonal entry of each of a stage's rows."""
    return stage.rows[:, stage.interior].diagonal()


def term_diagonals(matrix: AffineMatrix) -> sparse.csr_array:
    """(unknowns, terms): the diagonal of each term, as a column."""
    terms = matrix.terms
    entries = coordinates(terms)
    own = np.flatnonzero(entries.row == entries.column)
    where = (terms.dofs[entries.row[own]], entries.term[own])
    return sparse.csr_array((entries.value[own], where), shape=(matrix.size, len(terms.start) - 1))


def without_mesh(sums: Floats, stiff: Floats) -> Floats:
    """`ModelData.leak` (n + 1,) from the `cancelling_sums` of all terms, the imaginary one included."""
    return _weights(sums, stiff, _WITHOUT_MESH)


def on_mesh(sums: Floats, stiff: Floats, mesh: Mesh, fields: FieldMap, bound: str) -> Floats:
    """The same for a model on a mesh."""
    volumes = elements.measures(Space(mesh, 1), mesh.cells, mesh.dim + 1)
    leak = _weights(sums, stiff, _resistance(mesh, volumes, fields))
    if bound == "upper" and len(leak) > mesh.n_pixels:
        # A thin upper element has modes whose only stiffness is along its weak direction, in any mesh.
        aspects = measures.edge_lengths(mesh.points, mesh.cells).max(axis=0) ** mesh.dim / volumes
        np.maximum.at(leak, mesh.pixels, EPS * aspects**2 * stiff[mesh.pixels])
    return leak


def _weights(sums: Floats, stiff: Floats, resistance: float) -> Floats:
    n = len(stiff) - 1
    own = np.append(sums[:n], sums[n:].sum())
    return np.where(stiff > 0, EPS * resistance * own, 0.0)


def _resistance(mesh: Mesh, volumes: Floats, fields: FieldMap) -> float:
    """About the resistance from a part of the body to the ground at σ = 1."""
    outline = mesh._outer_facets
    volume = volumes.sum()
    extent = np.ptp(mesh.points[outline.ravel()], axis=0)
    straight = float(extent @ extent / (2 * volume))  # a rod has length²/volume
    if _is_grounded(outline.ravel(), fields):
        return straight / 4

    # A winding or porous body is taken for a rod of the same surface, which can be far too long.
    surface = measures.facet_measures(mesh.points, outline).sum()
    rod = surface**2 / (16 * volume) if mesh.dim == 2 else (surface / volume) ** 3 * surface / 1024
    resistance = min(max(straight, float(rod)), _MOST_WINDING * straight)
    grounded_at_a_point = fields.gauge is not None or fields.free_parts is not None
    if mesh.dim == 3 and grounded_at_a_point:
        return max(resistance, _OF_POINT / float(np.cbrt(volumes.mean())))
    return resistance


def _is_grounded(points: Ints, fields: FieldMap) -> bool:
    """Whether the solution is known to be zero at all these points."""
    to_points = fields.to_points
    if to_points is None or not to_points.nnz or not fields.order:
        return False
    return not np.diff(to_points.indptr)[points].any()
