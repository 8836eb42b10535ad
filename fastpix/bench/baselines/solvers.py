"""Baselines that factor the whole matrix for each σ."""

import ctypes
import weakref
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg, splu

from fastpix._base.types import Floats, Ints
from fastpix.bench.baselines.systems import Pattern, System

# PARDISO's numbers for its phases, its kinds of matrix and the entries of iparm
_ANALYSE = 11
_FACTOR = 22
_SOLVE = 33
_SOLVE_FORWARD = 331
_RELEASE = -1
_REAL_DEFINITE = 2
_COMPLEX_SYMMETRIC = 6
_OWN_SETTINGS = 0
_ORDERING = 1
_TWO_LEVEL = 23
_FROM_ZERO = 34
_METIS = 2


class Direct:
    """F from the solutions of a direct solver."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._sensors = sparse.csr_array((system.loads if system.sensors is None else system.sensors).T)

    def fields(self, sigma: np.ndarray) -> np.ndarray:
        """B(σ)⁻¹Y, (N, p)."""
        raise NotImplementedError

    def read(self, fields: np.ndarray) -> np.ndarray:
        return (self._sensors @ fields).T

    def forward(self, sigma: np.ndarray) -> np.ndarray:
        return self.read(self.fields(sigma))


class PlainLU(Direct):
    """The baseline *scipy*: `splu` in its symmetric mode, without pivoting."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._pattern = Pattern(system.entries, system.size, system.n)

    def fields(self, sigma: np.ndarray) -> np.ndarray:
        B = self._pattern.matrix(sigma).T  # the same matrix, in CSC form
        factor = splu(B, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return factor.solve(self.system.loads)


class Banded(Direct):
    """The baseline *banded*: LAPACK's banded Cholesky, with the band's entries from one sparse product."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        lower = system.entries.where(system.entries.row >= system.entries.column)
        below = lower.row - lower.column
        self._shape = system.size, int(below.max()) + 1
        self._slots, slot = np.unique(lower.column * self._shape[1] + below, return_inverse=True)
        self._to_values = sparse.csr_array((lower.value, (slot, lower.term)), (len(self._slots), system.n))

    def fields(self, sigma: np.ndarray) -> np.ndarray:
        band = np.zeros(self._shape)
        band.reshape(-1)[self._slots] = self._to_values @ sigma
        _, solution, failed = linalg.lapack.dpbsv(band.T, self.system.loads, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the banded matrix is not positive definite")
        return solution


class Expert(Direct):
    """The baseline *expert*: PARDISO's Cholesky, analysed once, without refinement.

    For a complex `dtype` it is the complex symmetric LDLᵀ, with pivots of size one.
    """

    def __init__(
        self, system: System, threads: int = 1, two_level: bool = False, dtype: type = float
    ) -> None:
        super().__init__(system)
        upper = system.entries.where(system.entries.row <= system.entries.column)
        self._pattern = Pattern(upper, system.size, system.n)
        self._loads: np.ndarray = np.ascontiguousarray(system.loads.T, dtype)
        self._pardiso = _Pardiso(self._pattern, threads, two_level, dtype)
        self._pardiso.values = self._pattern.values(np.ones(system.n, dtype))
        self._pardiso.run(_ANALYSE)
        weakref.finalize(self, self._pardiso.run, _RELEASE)

    def fields(self, sigma: np.ndarray) -> np.ndarray:
        self._factor(sigma)
        return self._pardiso.run(_SOLVE, self._loads).T

    def forward(self, sigma: np.ndarray) -> np.ndarray:
        if self.system.sensors is not None or np.iscomplexobj(self._loads):
            return super().forward(sigma)
        self._factor(sigma)
        half = self._pardiso.run(_SOLVE_FORWARD, self._loads)  # a symmetric F needs no backward solve
        return half @ half.T

    def _factor(self, sigma: np.ndarray) -> None:
        self._pardiso.values = self._pattern.values(sigma.astype(self._loads.dtype, copy=False))
        self._pardiso.run(_FACTOR)


def has_expert() -> bool:
    """Whether MKL can be used."""
    from fastpix.solvers.pardiso import mkl

    return mkl.missing() is None


class _Pardiso:
    """One handle of PARDISO, through the entry point whose integers always have 64 bits."""

    def __init__(self, pattern: Pattern, threads: int, two_level: bool, dtype: type) -> None:
        from fastpix.solvers.pardiso import mkl

        self.values = np.empty(0)
        self._runtime = mkl._load()
        self._threads = mkl.usable_threads(threads)
        self._kind = _COMPLEX_SYMMETRIC if dtype is complex else _REAL_DEFINITE
        self._indptr: Ints = pattern.indptr.astype(np.int64)
        self._indices: Ints = pattern.indices.astype(np.int64)
        self._handle = np.zeros(64, np.int64)
        self._iparm = np.zeros(64, np.int64)
        self._iparm[[_OWN_SETTINGS, _FROM_ZERO]] = 1
        self._iparm[_ORDERING] = _METIS
        self._iparm[_TWO_LEVEL] = two_level

    def run(self, phase: int, rows: np.ndarray | None = None) -> np.ndarray:
        """Run a phase, and return the solutions for the right-hand sides in `rows`."""
        rows = np.zeros((1, 2)) if rows is None else rows
        solutions = np.empty_like(rows)
        error = ctypes.c_int64()
        before = self._runtime.MKL_Set_Num_Threads_Local(self._threads)
        try:
            self._runtime.pardiso_64(
                self._handle.ctypes.data,
                _integer(1),  # one factor
                _integer(1),  # its number
                _integer(self._kind),
                _integer(phase),
                _integer(len(self._indptr) - 1),
                self.values.ctypes.data,
                self._indptr.ctypes.data,
                self._indices.ctypes.data,
                None,  # no ordering of ours
                _integer(len(rows)),
                self._iparm.ctypes.data,
                _integer(0),  # no messages
                rows.ctypes.data,
                solutions.ctypes.data,
                ctypes.byref(error),
            )
        finally:
            self._runtime.MKL_Set_Num_Threads_Local(before)
        if error.value:
            raise np.linalg.LinAlgError(f"the baseline's PARDISO gave error {error.value} in phase {phase}")
        return solutions


def _integer(value: int) -> Any:
    return ctypes.byref(ctypes.c_int64(value))


def by_conjugate_gradients(B: sparse.csr_array, load: Floats) -> Floats:
    """B⁻¹·load. It checks results where SuperLU would take minutes, and is not timed."""
    solution, _ = cg(B, load, rtol=1e-12, maxiter=20_000, M=sparse.diags_array(1 / B.diagonal()))
    return solution
