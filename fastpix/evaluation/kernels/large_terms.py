"""The products −ΛᵀBᵢM of terms of any size, one term at a time, written into J's (F.size, n) layout.

The product of a term is a row of *cells*. A buffer collects those of several terms, and is then transposed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fastpix._base.jit import helper, inlined, kernel
from fastpix._base.packing import space
from fastpix._base.simd.aliases import SCALAR, Kind, Ptr, Rows
from fastpix._base.simd.pointer import address, prefetch, ptr
from fastpix._base.simd.target import WIDTH, padded
from fastpix._base.simd.vector import get, load, span, store, transpose, zero, zero_entry
from fastpix._base.types import Floats, Ints
from fastpix.assembly.algebra import bucket
from fastpix.assembly.buffers import Buffers
from fastpix.evaluation.kernels.gradient import is_full
from fastpix.solvers.dense import OVERWRITE, WHOLE, block_space, gather, multiply
from fastpix.solvers.system import SparseColumns

_ROWS = 96  # rows of a sparse term that are multiplied at a time
_AHEAD = 16  # rows of J that are prefetched: they lie too far apart for the processor to predict
_BUFFER = 2**17  # doubles of finished products that wait to be transposed
_NO_SUMS = SparseColumns(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0))


@dataclass(frozen=True)
class TermWork:
    """The work space of `fill_terms`, for one caller at a time."""

    left: Floats  # the term's rows of Λ
    right: Floats  # −BᵢM
    own_M: Floats  # the term's rows of M, unless they are `left`
    buffer: Floats  # a row of cells for each of several terms, with the sign of ΛᵀBᵢM
    turned: Floats  # one vector of the buffer's columns, transposed; then a row of −J in `_write_sums`
    summands: Floats  # all of the buffer, transposed; without rows unless there are sums

    @staticmethod
    def none() -> "TermWork":
        """Spaces without rows."""
        empty = space(0, 0)
        return TermWork(left=empty, right=empty, own_M=empty, buffer=empty, turned=empty, summands=empty)


@dataclass(frozen=True)
class Cells:
    """Where the cells go: the rows[start[c]:start[c + 1]] of the result take cell c."""

    terms: Buffers
    full: np.ndarray  # (n,): whether the term is a dense matrix in natural order
    start: Ints
    rows: Ints
    load: Ints  # of each cell; empty if the cells are a whole block (p, q padded)
    sensor: Ints
    p: int
    upper: bool  # whether no cell below the diagonal is used
    sums: SparseColumns  # each row of J as a sum of rows of the result; without columns if that is J itself

    @staticmethod
    def of(
        terms: Buffers, n: int, load: Ints, sensor: Ints, shape: tuple[int, int], w: int, *, by_pairs: bool
    ) -> "Cells":
        """The table for a result with one row for each (load, sensor). An entry has `w` doubles."""
        p, q = shape
        upper = bool((load <= sensor).all())
        full = np.empty(n, bool)
        _find_full(terms, full)
        if by_pairs:
            start, rows = bucket(np.arange(len(load)), padded(len(load) * w) // w)
            return Cells(terms, full, start, rows, load, sensor, p, upper, _NO_SUMS)
        row_length = padded(q * w) // w
        start, rows = bucket(load * row_length + sensor, p * row_length)
        return Cells(terms, full, start, rows, load[:0], sensor[:0], p, upper, _NO_SUMS)

    @staticmethod
    def none(terms: Buffers) -> "Cells":
        """A table without cells."""
        nothing = np.zeros(0, np.int32)
        start, rows = bucket(nothing, 0)
        full = np.zeros(0, bool)
        return Cells(terms, full, start, rows, load=nothing, sensor=nothing, p=0, upper=False, sums=_NO_SUMS)

    def summed_by(self, sums: sparse.csr_array) -> "Cells":
        """The table for J = `sums` times this table's result."""
        return replace(self, sums=SparseColumns.of(sums.T))

    def work_space(self, shape: tuple[int, int], w: int) -> TermWork:
        """The spaces that `fill_terms` needs."""
        p, q = shape
        n = len(self.full)
        sizes = np.diff(self.terms.start)
        height = max(min(_ROWS, int(sizes.max())), int(sizes[:n][self.full].max(initial=1)))
        cell_doubles = (len(self.start) - 1) * w
        buffered = min(padded(n), max(2 * WIDTH, _BUFFER // cell_doubles // WIDTH * WIDTH))
        vectors = cell_doubles // WIDTH | 1  # an odd number spreads the buffer's rows over the cache sets
        return TermWork(
            left=block_space(height, p * w),
            right=block_space(height, q * w),
            own_M=block_space(height, q * w),
            buffer=space(buffered, vectors * WIDTH),
            turned=block_space(WIDTH, buffered * w),
            summands=block_space(len(self.rows) if len(self.sums.rows) else 0, buffered * w),
        )


@kernel
def _find_full(terms: Buffers, full: np.ndarray) -> None:
    for i in range(len(full)):
        full[i] = is_full(terms, i)


@inlined
def _times_full(terms: Buffers, i: int, L: Floats, M: Floats, work: TermWork) -> None:
    """work.right = −BᵢM for a dense term, whose rows of Λ are in `work.left`."""
    first = terms.start[i]
    size = terms.start[i + 1] - first
    ld = M.shape[1]
    own_M = ptr(work.left)
    if address(ptr(L)) != address(ptr(M)):
        own_M = ptr(work.own_M)
        gather(own_M, (ptr(M), ld), ptr(terms.dofs) + first, size)
    B = (ptr(terms.values) + terms.indptr[first], size, 1)
    multiply((ptr(work.right), ld), B, (own_M, ld), (size, ld // WIDTH, size), OVERWRITE, WHOLE, SCALAR)


@inlined
def _times_sparse(terms: Buffers, i: int, top: int, count: int, M: Floats, work: TermWork) -> None:
    """work.right = `count` rows of −BᵢM, from row `top` of the buffers on."""
    indptr = ptr(terms.indptr)
    cols = ptr(terms.cols)
    values = ptr(terms.values)
    dofs = ptr(terms.dofs) + terms.start[i]
    ld = M.shape[1]
    for a in range(count):
        for j in range(ld // WIDTH):
            total = zero()
            for e in range(indptr[top + a], indptr[top + a + 1]):
                total -= values[e] * load(ptr(M), dofs[cols[e]] * ld + j * WIDTH)
            store(ptr(work.right), a * ld + j * WIDTH, total)


@inlined
def _product(cells: Cells, i: int, L: Floats, M: Floats, work: TermWork, out: Ptr, kind: Kind) -> None:
    """Write the cells of term i, which are entries of +ΛᵀBᵢM. They are negated on their way into J."""
    terms = cells.terms
    w = span(kind)
    left, left_ld = ptr(work.left), L.shape[1]
    right, right_ld = ptr(work.right), M.shape[1]
    top = terms.start[i]
    stop = terms.start[i + 1]
    while True:
        fresh = top == terms.start[i]
        count = stop - top if cells.full[i] else min(_ROWS, stop - top)
        gather(left, (ptr(L), left_ld), ptr(terms.dofs) + top, count)
        if cells.full[i]:
            _times_full(terms, i, L, M, work)
        else:
            _times_sparse(terms, i, top, count, M, work)

        if len(cells.load) == 0:
            shape = (cells.p, right_ld // WIDTH, count)
            multiply((out, right_ld), (left, w, left_ld), (right, right_ld), shape, fresh, cells.upper, kind)
        for c in range(len(cells.load)):
            x = left + cells.load[c] * w
            y = right + cells.sensor[c] * w
            cell = zero_entry(kind) if fresh else get(out, c * w, kind)
            for a in range(count):
                cell -= get(x, a * left_ld, kind) * get(y, a * right_ld, kind)
            store(out, c * w, cell)
        top += count
        if top >= stop:
            return


@inlined
def _copy_negated(to: Ptr, source: Ptr, count: int) -> None:
    """to = −source. The last vector may overlap the one before it."""
    if count < WIDTH:
        for k in range(count):
            to[k] = 0.0 - source[k]
        return
    for k in range((count - 1) // WIDTH):
        store(to, k * WIDTH, 0.0 - load(source, k * WIDTH))
    store(to, count - WIDTH, 0.0 - load(source, count - WIDTH))


@inlined
def _write_transposed(cells: Cells, work: TermWork, count: int, result: Rows, kind: Kind) -> None:
    """Write the first `count` rows of the buffer, negated, as columns of the result."""
    to, stride = result
    buffer, buffer_ld = ptr(work.buffer), work.buffer.shape[1]
    turned, turned_ld = ptr(work.turned), work.turned.shape[1]
    start = ptr(cells.start)
    rows = ptr(cells.rows)
    w = span(kind)
    side = WIDTH // w  # entries in a vector
    for vector in range((len(cells.start) - 1) // side):
        c = vector * side
        if start[c] == start[c + side]:
            continue
        for k in range((count + side - 1) // side):
            square = buffer + (k * side * buffer_ld + c * w)
            transpose((turned + k * WIDTH, turned_ld), (square, buffer_ld), kind)
        for lane in range(side):
            for e in range(start[c + lane], start[c + lane + 1]):
                later = to + rows[min(e + _AHEAD, len(cells.rows) - 1)] * stride
                for line in range((count * w + 14) // 8):  # the most cache lines that it can touch
                    prefetch(later, 8 * line)
                _copy_negated(to + rows[e] * stride, turned + lane * turned_ld, count * w)


@inlined
def _write_sums(sums: SparseColumns, work: TermWork, length: int, J: Rows) -> None:
    """Write `length` doubles of each row of J, as a sum of rows of `work.summands`."""
    to, stride = J
    summands, ld = ptr(work.summands), work.summands.shape[1]
    minus_row = ptr(work.turned)
    for row in range(len(sums.indptr) - 1):
        for k in range((length + WIDTH - 1) // WIDTH):
            total = zero()
            for e in range(sums.indptr[row], sums.indptr[row + 1]):
                total -= sums.values[e] * load(summands, sums.rows[e] * ld + k * WIDTH)
            store(minus_row, k * WIDTH, total)
        _copy_negated(to + row * stride, minus_row, length)


@helper
def fill_terms(
    cells: Cells, which: tuple[int, int], L: Floats, M: Floats, work: TermWork, out: Floats, kind: Kind
) -> None:
    """Write −LᵀBᵢM to the columns i of `out` in a range."""
    buffered, buffer_ld = work.buffer.shape
    first, stop = which
    while first < stop:
        count = min(buffered, stop - first)
        for k in range(count):
            _product(cells, first + k, L, M, work, ptr(work.buffer) + k * buffer_ld, kind)
        columns = (ptr(out) + first * span(kind), out.shape[1])
        result = (ptr(work.summands), work.summands.shape[1]) if len(work.summands) else columns
        _write_transposed(cells, work, count, result, kind)
        _write_sums(cells.sums, work, count * span(kind), columns)
        first += count
