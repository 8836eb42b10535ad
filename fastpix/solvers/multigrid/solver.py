"""Multigrid as a solver: how far each call iterates, and what happens when it cannot."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastpix._base import limits
from fastpix._base.simd.target import padded
from fastpix._base.types import Floats, Ints, Numbers, lazy
from fastpix.solvers import dense
from fastpix.solvers.multigrid import forecast
from fastpix.solvers.multigrid.fine import FineLevel
from fastpix.solvers.multigrid.hierarchy import Stalled
from fastpix.solvers.multigrid.inverse import Inverse, Solution
from fastpix.solvers.system import Factor, LinearSystem, Solver

# Errors relative to the solution, in the energy norm
_FOR_SQUARES = 1e-6  # a symmetric F has the square of this error
_FOR_DERIVATIVES = 3e-10
_FOR_SENSORS = 1e-11  # other sensors see the error itself
_FOR_HELD = 1e-14  # a held value or a flux has far more energy in the cells beside it than F shows

_NEAR = 100.0  # an update starts from the last solution if no σ has moved by more than this factor

_T = TypeVar("_T")


class ConvergenceError(np.linalg.LinAlgError):
    """Multigrid has failed, and no direct solver fits."""


class _Rough(NamedTuple):
    solution: Solution
    readings: Floats


class Multigrid:
    """Conjugate gradients with a hierarchy for each σ.

    `direct` analyses the system for a direct solver. It is called only for a σ that multigrid cannot do.
    `references` (N,) are those of `offsets.py`, if any unknown counts from another.
    """

    name = "multigrid"

    def __init__(
        self, system: LinearSystem, direct: Callable[[], Solver], references: Ints | None = None
    ) -> None:
        self.system = system
        self._analyse_direct = direct
        self._references = references
        expected = forecast.of_multigrid(system)
        self.seconds = expected.seconds
        self.memory = expected.memory
        self.flops = expected.flops
        self.factor_entries = expected.entries

    @lazy
    def fine(self) -> FineLevel:
        return FineLevel(self.system.matrix, self._references)

    @lazy
    def _direct(self) -> Solver | None:
        """The direct solver, or None if its factor cannot fit. One that is far too large is not analysed."""
        if not limits.fits(forecast.of_direct(self.system).memory / 2):
            return None
        solver = self._analyse_direct()
        return solver if limits.fits(solver.memory) else None

    def factor(self, sigma: Numbers, threads: int = 1) -> Factor:
        """Make the hierarchy for one extended σ. Nothing is solved until it is asked for."""
        if sigma.dtype.kind != "c":
            return self.started_at(None, sigma, threads)
        if self._direct is None:
            raise ValueError(
                "solver='multigrid' takes no complex sigma, and a direct solver does not fit in memory: "
                "use a real sigma or a coarser mesh"
            )
        return self._direct.factor(sigma, threads)

    def started_at(self, start: Solution | None, sigma: Floats, threads: int) -> Factor:
        """`factor` for a real σ, with a first guess of the loads' solutions or with none."""
        limits.require_memory(self.memory, "multigrid", "use a coarser mesh or fewer loads")
        try:
            return MultigridFactor(self, sigma, threads, start)
        except Stalled as stalled:
            reason = str(stalled)
        return self.fall_back(sigma, threads, reason)

    def fall_back(self, sigma: Floats, threads: int, reason: str) -> Factor:
        """The direct factor for a σ at which multigrid has failed."""
        if self._direct is None:
            raise ConvergenceError(
                f"multigrid failed, since {reason}, and a direct solver does not fit in memory. Multigrid "
                "needs a definite B(sigma) of a scalar problem, and suffers from flat cells, strong tensors "
                "and extreme contrast"
            )
        return self._direct.factor(sigma, threads)


class MultigridFactor:
    """A hierarchy in place of a factor. What it returns does not depend on the order of the calls."""

    def __init__(self, solver: Multigrid, sigma: Floats, threads: int, start: Solution | None) -> None:
        self._solver = solver
        self._system = solver.system
        self._sigma = sigma
        self._threads = threads
        self._start = start
        self._reason = ""  # why multigrid has failed, if it has
        self.inverse = Inverse(solver.fine, sigma, threads)
        self._has_held_probes = bool(np.isin(self._system.probes.indices, self.inverse.held).any())
        self._tolerance = _FOR_HELD if self._has_held_probes else _FOR_SENSORS

    def readings(self) -> Floats:
        return self._readings.copy()

    def fields(self) -> Floats:
        return self._fields

    def solve(self, X: Floats) -> Floats:
        return self._or_direct(
            lambda: self.inverse.solve(X, self._tolerance).X, lambda direct: direct.solve(X)
        )

    def updated(self, sigma: Numbers, changed: Sequence[int]) -> Factor:
        """A new hierarchy, whose iteration starts from this one's solution if σ is near."""
        before = self._sigma[list(changed)]
        after = sigma[list(changed)]
        start = None
        if not self._has_held_probes and ((after <= _NEAR * before) & (before <= _NEAR * after)).all():
            start = self._or_direct(self._first_solution, lambda _: None)
        return self._solver.started_at(start, sigma, self._threads)

    @property
    def _by_squares(self) -> bool:
        """Whether F can be had from solutions with half of its digits."""
        return self._system.symmetric and not self._has_held_probes

    def _first_solution(self) -> Solution:
        return self._rough.solution if self._by_squares else self._accurate

    @lazy
    def _readings(self) -> Floats:
        return self._or_direct(self._iterated_readings, lambda direct: direct.readings())

    @lazy
    def _fields(self) -> Floats:
        return self._or_direct(lambda: self._accurate.X, lambda direct: direct.fields())

    def _iterated_readings(self) -> Floats:
        H = self._rough.readings.copy() if self._by_squares else self._system.sense(self._accurate.X)
        if self._system.symmetric:
            square = H[:, : len(H)]
            square[:] = (square + square.T) / 2
        return H

    @lazy
    def _rough(self) -> _Rough:
        """A rough X, and YᵀX + Xᵀ(Y − BX). That is YᵀB⁻¹Y less EᵀBE, for the error E of X."""
        residual = self._loads()
        solution = self.inverse.solve(residual, _FOR_SQUARES, self._start, leave_residual=True)
        H = self._system.sense(solution.X)
        H -= dense.minus_gram(solution.X, residual)[: len(H)]
        return _Rough(solution, H)

    @lazy
    def _accurate(self) -> Solution:
        if self._by_squares:
            return self.inverse.solve(self._loads(), _FOR_DERIVATIVES, self._rough.solution)
        return self.inverse.solve(self._loads(), self._tolerance, self._start)

    def _loads(self) -> Floats:
        Y = self._system.loads
        block = np.zeros((Y.shape[0], padded(Y.shape[1])))  # untouched zeros cost no memory
        entries = Y.tocoo()
        np.add.at(block, (entries.row, entries.col), entries.data)
        return block

    def _or_direct(self, iterate: Callable[[], _T], ask: Callable[[Factor], _T]) -> _T:
        """The result of the iteration, or else that of a direct factor."""
        if not self._reason:
            try:
                return iterate()
            except Stalled as stalled:
                self._reason = str(stalled)
        return ask(self._direct)

    @lazy
    def _direct(self) -> Factor:
        return self._solver.fall_back(self._sigma, self._threads, self._reason)
