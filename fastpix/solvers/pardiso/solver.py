"""MKL's PARDISO as a solver: analysed once, factored once per σ, and corrected when a few terms change."""

import weakref
from collections.abc import Collection, Sequence

import numpy as np

from fastpix._base import costs, limits
from fastpix._base.blas import serial_blas
from fastpix._base.types import Floats, Ints, Numbers, lazy
from fastpix.solvers import dense
from fastpix.solvers.pardiso import low_rank, mkl
from fastpix.solvers.pardiso.handle import Handle
from fastpix.solvers.pardiso.low_rank import Correction, Piece, Span
from fastpix.solvers.system import LinearSystem

_LEAST_FOR_PIECES = 2**23  # bytes that a factorisation may always keep for the columns of its updates


def seconds(flops: float, entries: float, loads: int) -> float:
    """A rough time, on one thread, to compute a factor with this many entries and solve for the loads."""
    return costs.LIBRARY_CALL + costs.PARDISO_FLOP * flops + costs.PARDISO_ENTRY * entries * (5 + loads / 4)


class Pardiso:
    """A pool of analysed handles. Each live factorisation holds one, and returns it when it is dropped."""

    name = "pardiso"

    def __init__(self, system: LinearSystem, threads: int) -> None:
        self.system = system
        indptr, indices, _ = system.matrix.pattern
        rows = np.repeat(np.arange(system.matrix.size, dtype=np.int32), np.diff(indptr))
        self._upper = np.flatnonzero(indices >= rows)
        self._indptr = np.searchsorted(self._upper, indptr)
        self._indices = indices[self._upper].astype(np.int64)
        self._most_idle = threads + 1

        handle = Handle(self._indptr, self._indices, mkl.usable_threads(threads))
        self._order = handle.order
        self._idle = {(handle.threads, handle.values.dtype): [handle]}
        self.memory = handle.memory
        self.flops = handle.flops
        self.factor_entries = handle.factor_entries
        self.seconds = seconds(handle.flops, handle.factor_entries, system.shape[0])
        self._half_solve_seconds = costs.PARDISO_ENTRY * handle.factor_entries / 4

    def factor(self, sigma: Numbers, threads: int) -> "_Factor":
        return _Factor(self.cholesky(sigma, threads))

    def cholesky(self, sigma: Numbers, threads: int) -> "_Cholesky":
        """One factorisation."""
        threads = mkl.usable_threads(threads)
        try:
            handle = self._idle.setdefault((threads, sigma.dtype), []).pop()
        except IndexError:
            handle = Handle(self._indptr, self._indices, threads, self._order, sigma.dtype)
        base = _Cholesky(self, handle, sigma)
        weakref.finalize(base, self._release, handle).atexit = False
        np.take(self.system.matrix.at(sigma).data, self._upper, out=handle.values, mode="clip")
        handle.factor()
        return base

    def _release(self, handle: Handle) -> None:
        idle = self._idle[handle.threads, handle.values.dtype]
        if len(idle) < self._most_idle:
            idle.append(handle)

    @lazy
    def shared(self) -> np.ndarray:
        """Which unknowns lie in several terms."""
        return np.bincount(self.system.matrix.terms.dofs, minlength=self.system.matrix.size) > 1

    @lazy
    def _edge_sizes(self) -> Ints:
        terms = self.system.matrix.terms
        shared_so_far = np.concatenate([[0], np.cumsum(self.shared[terms.dofs])])
        return np.diff(shared_so_far[terms.start])

    def rank(self, terms: Collection[int]) -> int:
        """A bound on the rank of a change in these terms: the number of shared unknowns in each, summed."""
        return int(self._edge_sizes[list(terms)].sum())

    def rank_pays(self, rank: int, step: int) -> bool:
        """Whether to correct at this rank, in an update that changes terms of the rank `step`.

        A correction costs about rank³. A run of updates that reached this rank in such steps has spent
        rank/(4·step) times as much. Neither may exceed one factorisation.
        """
        p, q = self.system.shape
        once = costs.LAPACK_FLOP * rank * (rank * rank + 2 * p * (rank + q))
        return once * max(1, rank / (4 * max(step, 1))) < self.seconds

    def solves_pay(self, rank: int) -> bool:
        """Whether the solves that bring terms of this rank into a correction beat a factorisation."""
        half_solves = rank if self.system.symmetric else 2 * rank
        return half_solves * self._half_solve_seconds < self.seconds


class _Cholesky:
    """B(σ) = LLᵀ in a handle, and the solves with it that its corrections share. Vectors are rows."""

    def __init__(self, solver: Pardiso, handle: Handle, sigma: Numbers) -> None:
        self.solver = solver
        self.system = solver.system
        self.handle = handle
        self.sigma = sigma
        self._pieces: dict[tuple[int, ...], Piece | None] = {}
        self._bytes_of_pieces = 0

    def forward(self, X: Numbers) -> Numbers:
        return self.handle.forward(X)

    def backward(self, X: Numbers) -> Numbers:
        return self.handle.backward(X)

    @lazy
    def half(self) -> Numbers:
        """L⁻¹Y: YᵀB⁻¹Y needs no backward solve."""
        return self.forward(self.system.dense_loads().T)

    @lazy
    def fields(self) -> Floats:
        return dense.as_block(self.backward(self.half).T)

    @lazy
    def readings(self) -> Numbers:
        """RᵀB⁻¹Y (q, p)."""
        if not self.system.symmetric:
            return self.system.sense(self.fields).view(self.sigma.dtype)[:, : self.system.shape[0]]
        with serial_blas():
            return self.half @ self.half.T

    def piece(self, terms: tuple[int, ...]) -> Piece | None:
        """The columns for some terms. They are kept for sibling updates, up to the factor's own size."""
        try:
            return self._pieces[terms]
        except KeyError:
            piece = low_rank.solved(self, terms, self.solver.shared)
        if self._bytes_of_pieces > max(self.solver.memory, _LEAST_FOR_PIECES):
            self._pieces = {}
            self._bytes_of_pieces = 0
        self._pieces[terms] = piece
        self._bytes_of_pieces += 100 if piece is None else piece.memory
        return piece


class _Factor:
    """A factorisation, and the correction for the terms that have changed since, if any.

    `recent` holds the terms that updates have changed since their rank last passed the limit.
    """

    def __init__(
        self, base: _Cholesky, correction: Correction | None = None, recent: frozenset[int] = frozenset()
    ) -> None:
        self._base = base
        self._correction = correction
        self._recent = recent

    def updated(self, sigma: Numbers, changed: Sequence[int]) -> "_Factor":
        if not len(changed):
            return self
        solver = self._base.solver
        recent = self._recent.union(changed)
        if solver.rank_pays(solver.rank(recent), step=solver.rank(changed)):
            with serial_blas():
                correction = self._corrected(sigma, sorted(changed))
            if correction is not None:
                return _Factor(self._base, correction, recent)
        else:
            recent = frozenset(changed)
        return _Factor(solver.cholesky(sigma, self._base.handle.threads), recent=recent)

    def _corrected(self, sigma: Numbers, changed: list[int]) -> Correction | None:
        """The correction of the same factorisation to σ, unless that would cost time or digits."""
        base = self._base
        ratios = abs(sigma[changed] / base.sigma[changed])
        ratio = max(ratios.max(), 1 / ratios.min())
        if ratio > low_rank.RATIO:
            return None
        span = self._span_with(changed)
        if span is None or ratio * span.noise > low_rank.NOISE:
            return None
        return Correction(span, base.sigma, sigma)

    def _span_with(self, changed: list[int]) -> Span | None:
        """The columns of the present correction, and those of any changed terms that it lacks."""
        span = Span() if self._correction is None else self._correction.span
        new = tuple(i for i in changed if i not in span.terms)
        if not new:
            return span

        # Terms whose solves cost more than a factorisation must change a second time to be worth them.
        solver = self._base.solver
        rank = solver.rank(new)
        if not (solver.solves_pay(rank) or self._recent.issuperset(new)):
            return None
        size = solver.system.matrix.size
        if not limits.fits(96.0 * size * rank):  # the solves hold several blocks (rank, size)
            return None
        piece = self._base.piece(new)
        return None if piece is None else span.extended(piece, size)

    def readings(self) -> Floats:
        if self._correction is None:
            return dense.as_block(self._base.readings)
        with serial_blas():
            return dense.as_block(self._correction.readings(self._base.readings))

    def fields(self) -> Floats:
        return self._base.fields if self._correction is None else self._fields

    @lazy
    def _fields(self) -> Floats:
        return dense.as_block(self._solve(self._base.system.dense_loads().T, self._base.half.copy()).T)

    def solve(self, X: Floats) -> Floats:
        numbers = X.view(self._base.sigma.dtype)
        used = np.flatnonzero(numbers.any(axis=0))  # not the padding
        if len(used):
            rows = np.ascontiguousarray(numbers[:, : used[-1] + 1].T)
            numbers[:, : len(rows)] = self._solve(rows, self._base.forward(rows)).T
        return X

    def _solve(self, X: Numbers, half: Numbers) -> Numbers:
        if self._correction is None:
            return self._base.backward(half)
        with serial_blas():
            return self._correction.solve(self._base, X, half)
