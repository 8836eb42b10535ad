"""The real Jacobian of small terms, such as single cells, with one term in each lane of four vectors.

Such a *group* of products is a piece of a row of J. Only a few rows of the solutions are transposed.
"""

from dataclasses import dataclass

import numpy as np

from fastpix._base.jit import helper, inlined
from fastpix._base.packing import space
from fastpix._base.simd.aliases import SCALAR, Ptr, Vector
from fastpix._base.simd.pointer import address, prefetch, ptr, scratch
from fastpix._base.simd.target import WIDTH
from fastpix._base.simd.vector import load, store, transpose, zero
from fastpix._base.types import Floats, Ints
from fastpix.assembly.algebra import bucket
from fastpix.assembly.buffers import Buffers
from fastpix.solvers.dense import clear

GROUP = 4 * WIDTH
LARGEST = 6  # unknowns of a term: past this, register tiles are faster


@dataclass(frozen=True)
class SmallWork:
    """The work space of `fill_small`, for one caller at a time. All but `dofs` are made of groups."""

    dofs: Ints  # (LARGEST, GROUP): the unknowns of the term in each lane
    minus_B: Floats  # (r, r): −Bᵢ, where r is the size of the largest term in the lanes
    left: Floats  # (columns, r): Λᵀ
    turned_M: Floats  # (columns, r): Mᵀ
    right: Floats  # (columns, r): (−BᵢM)ᵀ


@dataclass(frozen=True)
class SmallTerms:
    """The distinct pairs of a load and a sensor. Pair c gives the rows[start[c]:start[c + 1]] of J."""

    terms: Buffers
    load: Ints
    sensor: Ints
    start: Ints
    rows: Ints
    columns: int  # of the wider block of solutions

    @staticmethod
    def of(terms: Buffers, load: Ints, sensor: Ints, columns: int) -> "SmallTerms":
        """The table for the pair of each row."""
        _, first, pair = np.unique(load * np.int64(columns) + sensor, return_index=True, return_inverse=True)
        start, rows = bucket(pair, len(first))
        return SmallTerms(terms, load[first], sensor[first], start, rows, columns)

    @staticmethod
    def none(terms: Buffers) -> "SmallTerms":
        """A table without columns."""
        nothing = np.zeros(0, np.int32)
        start, rows = bucket(nothing, 0)
        return SmallTerms(terms, nothing, nothing, start, rows, columns=0)

    def work_space(self) -> SmallWork:
        """The spaces that `fill_small` needs."""
        r = LARGEST if self.columns else 0
        return SmallWork(
            dofs=space(r * GROUP, dtype=np.int32),
            minus_B=space(r * r * GROUP),
            left=space(self.columns * r * GROUP),
            turned_M=space(self.columns * r * GROUP),
            right=space(self.columns * r * GROUP),
        )


@helper
def _turn(to: Ptr, X: Floats, dofs: Ptr, r: int) -> None:
    """Group j·r + a gets column j of X, at unknown a of each term."""
    x, ld = ptr(X), X.shape[1]
    square = scratch()
    for k in range(4 * r):
        for j in range(ld // WIDTH):
            for lane in range(WIDTH):
                store(square, lane * WIDTH, load(x, dofs[k * WIDTH + lane] * ld + j * WIDTH))
            transpose((to + (j * r * GROUP + k) * WIDTH, r * GROUP), (square, WIDTH), SCALAR)


@inlined
def _dot(x: Ptr, y: Ptr, r: int) -> tuple[Vector, ...]:
    """The sum of the products of r groups."""
    s0 = s1 = s2 = s3 = zero()
    for a in range(r):
        at = a * GROUP
        s0 += load(x, at) * load(y, at)
        s1 += load(x, at + WIDTH) * load(y, at + WIDTH)
        s2 += load(x, at + 2 * WIDTH) * load(y, at + 2 * WIDTH)
        s3 += load(x, at + 3 * WIDTH) * load(y, at + 3 * WIDTH)
    return s0, s1, s2, s3


@inlined
def _write(to: Ptr, group: tuple[Vector, ...]) -> None:
    store(to, 0, group[0])
    store(to, WIDTH, group[1])
    store(to, 2 * WIDTH, group[2])
    store(to, 3 * WIDTH, group[3])


@inlined
def _load_terms(terms: Buffers, first: int, count: int, work: SmallWork) -> int:
    """Put `count` terms into the lanes, and return the size r of the largest."""
    start = ptr(terms.start)
    indptr = ptr(terms.indptr)
    cols = ptr(terms.cols)
    values = ptr(terms.values)
    r = 0
    for i in range(first, first + count):
        r = max(r, start[i + 1] - start[i])
    # A smaller term leaves earlier unknowns in its lane of `dofs`. They are multiplied by these zeros.
    clear(ptr(work.minus_B), 4 * r * r)
    for lane in range(count):
        top = start[first + lane]
        for a in range(start[first + lane + 1] - top):
            ptr(work.dofs)[a * GROUP + lane] = ptr(terms.dofs)[top + a]
            row = ptr(work.minus_B) + (a * r * GROUP + lane)
            for e in range(indptr[top + a], indptr[top + a + 1]):
                row[cols[e] * GROUP] = -values[e]
    return r


@helper
def fill_small(
    table: SmallTerms, which: tuple[int, int], L: Floats, M: Floats, work: SmallWork, out: Floats
) -> None:
    """Write −LᵀBᵢM to the columns i of `out` in a range."""
    symmetric = address(ptr(L)) == address(ptr(M))
    left = ptr(work.left)
    right = ptr(work.right)
    turned_M = left if symmetric else ptr(work.turned_M)
    loads = ptr(table.load)
    sensors = ptr(table.sensor)
    last_group = scratch()  # it may be short, and must not be written past the end of J's rows
    first, stop = which
    while first < stop:
        count = min(GROUP, stop - first)
        r = _load_terms(table.terms, first, count, work)
        ld = r * GROUP
        _turn(left, L, ptr(work.dofs), r)
        if not symmetric:
            _turn(turned_M, M, ptr(work.dofs), r)
        for k in range(M.shape[1]):
            for a in range(r):
                _write(right + (k * ld + a * GROUP), _dot(ptr(work.minus_B) + a * ld, turned_M + k * ld, r))

        for c in range(len(table.load)):
            group = _dot(left + loads[c] * ld, right + sensors[c] * ld, r)
            for e in range(table.start[c], table.start[c + 1]):
                to = ptr(out) + (table.rows[e] * out.shape[1] + first)
                for line in range(GROUP // 8):  # the processor cannot prefetch so many rows by itself
                    prefetch(to, 2 * GROUP + 8 * line)
                _write(to if count == GROUP else last_group, group)
                for lane in range(count % GROUP):
                    to[lane] = last_group[lane]
        first += GROUP
