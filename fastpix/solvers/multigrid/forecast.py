"""What multigrid and a direct solver should cost, from the pattern of the matrix alone.

Nothing here orders or condenses. Times are those of F and a gradient on one thread, good to a factor of
about two. They were fitted on an AMD EPYC with AVX2, to balls, boxes and slabs of orders 1 to 3.
"""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastpix.solvers.multigrid.panels import WIDTHS
from fastpix.solvers.ordering import bands
from fastpix.solvers.system import AffineMatrix, LinearSystem

# Multigrid. Its unit of work is an entry of the matrix, and a row counts as several.
_ROW = 8.0
_SET_UP = 9e-8  # s a unit, for the hierarchy
_TERM_ENTRY = 2e-9  # s to add an entry of a term to B(σ)
_PASS = 3e-9  # s a unit in one step, for a panel of any width
_LANE = 3e-10  # s more for each of its lanes
_STEPS = 17.0  # for a symmetric system on a good mesh
_MORE_FOR_SENSORS = 1.3
_COMPLEXITY = 2.1  # entries of the hierarchy over those of the matrix

_DIRECT_FLOP = 2.7e-11  # s an operation of the tree
_SAMPLE = 20_000  # rows that show the signs of a matrix


class Forecast(NamedTuple):
    """The cost of one σ."""

    seconds: float
    memory: float  # bytes
    flops: float
    entries: int  # of the hierarchy or the factor


def of_multigrid(system: LinearSystem) -> Forecast:
    """The cost of multigrid on a matrix that suits it. `positive_share` tells how well one does."""
    N = system.matrix.size
    entries = len(system.matrix.pattern[1])
    loads = system.shape[0]
    panel_count = -(-loads // WIDTHS[-1])
    width = min(loads, WIDTHS[-1])
    steps = _STEPS if system.symmetric else _STEPS * _MORE_FOR_SENSORS

    work = entries + _ROW * N
    set_up = _SET_UP * work + _TERM_ENTRY * len(system.matrix.terms.values)
    seconds = set_up + steps * work * (_PASS * panel_count + _LANE * loads)

    stored = _COMPLEXITY * entries
    matrices = 12.0 * entries + 8.0 * stored
    vectors = N * (42.0 * width + 16.0 * loads)
    step_flops = 2 * (entries + 1.7 * stored) + 10.0 * N
    return Forecast(seconds, matrices + vectors, 30.0 * entries + steps * loads * step_flops, int(stored))


def of_direct(system: LinearSystem) -> Forecast:
    """The cost of nested dissection, whose separators grow as the levels of a breadth-first search do."""
    N = system.matrix.size
    loads = system.shape[0]
    breadth = _breadth(system.matrix)
    neighbours = len(system.matrix.pattern[1]) / N  # with more of them, a level is thicker than a separator

    # The first of each pair holds in 3D, and the second in 2D.
    flops = min(70.0 * N * breadth**1.5 / neighbours**0.75, 200.0 * breadth**3)
    entries = min(15.0 * N * breadth**0.5, 250.0 * breadth**2)
    flops += 4.0 * entries * loads
    return Forecast(_DIRECT_FLOP * flops, 8.0 * entries, flops, int(entries))


def condenses_away(matrix: AffineMatrix) -> bool:
    """Whether the terms share so few unknowns that condensation leaves next to nothing for each σ."""
    if len(matrix.terms.start) > matrix.size:
        return False
    shared = np.count_nonzero(np.bincount(matrix.terms.dofs) > 1)
    return bool(float(shared) ** 2 <= 5.0 * len(matrix.terms.values))


def _once_a_matrix(measure: Callable[[AffineMatrix], float]) -> Callable[[AffineMatrix], float]:
    known: weakref.WeakKeyDictionary[AffineMatrix, float] = weakref.WeakKeyDictionary()

    @functools.wraps(measure)
    def remembered(matrix: AffineMatrix) -> float:
        if matrix not in known:
            known[matrix] = measure(matrix)
        return known[matrix]

    return remembered


@_once_a_matrix
def _breadth(matrix: AffineMatrix) -> float:
    indptr, columns, _ = matrix.pattern
    return bands.breadth(indptr, columns)


@_once_a_matrix
def positive_share(matrix: AffineMatrix) -> float:
    """The positive entries beside the diagonal over the diagonal, in a mean row at σ = 1.

    Multigrid takes more steps the larger this is. It is below 0.1 for linear elements on a good mesh, 0.4 for
    order 2, and more for order 3, flat cells, strong tensors and elasticity.
    """
    B = matrix.at(np.ones(len(matrix.terms.start) - 1))
    rows = np.arange(0, matrix.size, max(1, matrix.size // _SAMPLE))
    diagonal = B.diagonal()[rows]
    positive = B[rows].maximum(0).sum(axis=1)
    return float(np.divide(positive - diagonal, diagonal, out=np.zeros(len(rows)), where=diagonal > 0).mean())
