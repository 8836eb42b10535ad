"""The finest level: B(σ), with its unknowns in an order that keeps neighbours close in memory."""

import numpy as np

from fastpix._base.jit import kernel
from fastpix._base.simd.pointer import ptr
from fastpix._base.types import Floats, Ints
from fastpix.assembly.buffers import Buffers
from fastpix.solvers.multigrid import csr, offsets
from fastpix.solvers.multigrid.aggregation import HELD, OFFSET, VALUE, Graph
from fastpix.solvers.multigrid.csr import Csr, RowRange
from fastpix.solvers.ordering import bands
from fastpix.solvers.system import AffineMatrix, indefinite

_LOOSE = 1e-2  # an unknown is held if the rest of its row has a smaller norm, at unit diagonal
_ROUNDING = 1e-14  # of the sum of a row, over its diagonal
_ENTRIES_A_CALL = 2**23  # of the terms, so that Ctrl-C is heard


class FineLevel:
    """What all σ share. `order[i]` is the system's unknown that comes i-th here."""

    def __init__(self, matrix: AffineMatrix, references: Ints | None) -> None:
        indptr, columns, self._slots = matrix.pattern
        self._terms = matrix.terms
        self._given = Csr(indptr, columns, np.empty(0))
        self.order = bands.banded_order(indptr, columns)
        self._position = np.empty(matrix.size, np.int32)
        self._position[self.order] = np.arange(matrix.size, dtype=np.int32)
        self.references = np.full(matrix.size, offsets.NONE, np.int32)
        if references is not None:
            given = offsets.completed(references, indptr, columns)[self.order]
            self.references[given >= 0] = self._position[given[given >= 0]]

    def at(self, sigma: Floats, threads: int) -> Graph:
        """B(σ), scaled to a unit diagonal. Raises LinAlgError if it is plainly not definite."""
        given = self._given._replace(values=self._summed(sigma))
        A = Csr.empty(np.diff(given.indptr)[self.order], np.float64)
        blocks = csr.blocks_of(A.indptr)
        csr.on_blocks(_permute, blocks, threads, given, self.order, self._position, A)
        constant = csr.to_unit_diagonal(A, threads)
        if constant is None:
            raise indefinite()
        role = np.where(self.references >= 0, np.int8(OFFSET), np.int8(VALUE))
        leaks = np.empty(A.rows, np.bool_)
        csr.on_blocks(_inspect_rows, blocks, threads, A, constant, role, leaks)
        if not leaks.any():
            raise indefinite()
        return Graph(A, constant, role)

    def _summed(self, sigma: Floats) -> Floats:
        values = np.zeros(len(self._given.columns))
        step = max(1, len(sigma) * _ENTRIES_A_CALL // max(1, len(self._slots)))
        for first in range(0, len(sigma), step):
            _add_terms(self._terms, first, sigma[first : first + step], self._slots, values)
        return values


@kernel
def _add_terms(terms: Buffers, first: int, sigma: Floats, slots: Ints, out: Floats) -> None:
    """Add the terms from `first` on, one for each entry of σ."""
    values = ptr(terms.values)
    slot = ptr(slots)
    total = ptr(out)
    for k in range(len(sigma)):
        weight = sigma[k]
        for e in range(terms.indptr[terms.start[first + k]], terms.indptr[terms.start[first + k + 1]]):
            total[slot[e]] += weight * values[e]


@kernel
def _permute(block: RowRange, given: Csr, order: Ints, position: Ints, out: Csr) -> None:
    for i in range(block.first, block.stop):
        shift = given.indptr[order[i]] - out.indptr[i]
        for e in range(out.indptr[i], out.indptr[i + 1]):
            out.columns[e] = position[given.columns[e + shift]]
            out.values[e] = given.values[e + shift]


@kernel
def _inspect_rows(block: RowRange, A: Csr, constant: Floats, role: Ints, leaks: np.ndarray) -> None:
    """Mark the held unknowns, and the rows that resist a constant solution."""
    for i in range(block.first, block.stop):
        squares = 0.0
        total = 0.0
        for e in range(A.indptr[i], A.indptr[i + 1]):
            squares += A.values[e] ** 2
            total += A.values[e] * constant[A.columns[e]]
        leaks[i] = abs(total) > _ROUNDING * constant[i]
        if squares < 1 + _LOOSE**2:
            role[i] = HELD
