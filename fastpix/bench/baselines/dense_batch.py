"""The baseline *dense*: a batch of a small model in NumPy, with the pixels' interiors condensed once."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastpix._base.types import Floats
from fastpix.bench.baselines.systems import System

_BLOCK = 2**17  # entries of the matrices that are summed together, so that they stay in cache


class Condensed(NamedTuple):
    """F(σ) = Σ inner[i]/σᵢ + loadsᵀ (Σ σᵢ terms[i])⁻¹ sensors, where σ ends with a 1 for the constant."""

    terms: Floats  # (n + 1, N, N)
    inner: Floats  # (n + 1, p, q)
    loads: Floats  # (N, p)
    sensors: Floats  # (N, q)
    symmetric: bool


def condense(system: System) -> Condensed:
    """Eliminate the unknowns that only one term touches."""
    entries = system.entries
    Y = system.loads
    R = Y if system.sensors is None else system.sensors
    touches = np.zeros((system.n + 1, system.size), bool)
    touches[entries.term, entries.row] = True
    shared = touches.sum(axis=0) > 1
    kept = np.flatnonzero(shared)
    terms = np.zeros((system.n + 1, len(kept), len(kept)))
    inner = np.zeros((system.n + 1, Y.shape[1], R.shape[1]))
    loads = Y[kept]
    sensors = R[kept]
    for i in range(system.n + 1):
        own = entries.where(entries.term == i)
        B = sparse.csr_array((own.value, (own.row, own.column)), (system.size, system.size))
        interior = np.flatnonzero(touches[i] & ~shared)
        coupling = B[interior][:, kept].toarray()
        inverse = np.linalg.inv(B[interior][:, interior].toarray())
        extension = inverse @ coupling
        terms[i] = B[kept][:, kept].toarray() - coupling.T @ extension
        inner[i] = Y[interior].T @ inverse @ R[interior]
        loads -= extension.T @ Y[interior]
        sensors -= extension.T @ R[interior]
    return Condensed(terms, inner, loads, sensors, symmetric=system.sensors is None)


class DenseBatch:
    """The matrices of many σ come from one product. LAPACK's Cholesky then factors each in place.

    That is faster than NumPy's stacked `solve`, which copies each matrix and uses LU.
    """

    def __init__(self, system: System) -> None:
        self._model = condense(system)
        terms = self._model.terms.reshape(system.n + 1, -1)
        is_sparse = np.count_nonzero(terms) < terms.size / 20
        self._terms = sparse.csr_array(terms) if is_sparse else terms
        self._loads = np.asfortranarray(self._model.loads)

    def forward(self, batch: Floats) -> Floats:
        model = self._model
        size = len(model.loads)
        weights = np.column_stack([batch, np.ones(len(batch))])
        F = np.tensordot(1 / weights, model.inner, 1)
        step = max(1, _BLOCK // size**2)
        for first in range(0, len(batch), step):
            matrices = (weights[first : first + step] @ self._terms).reshape(-1, size, size)
            X = np.array([self._solve(B.T).T for B in matrices])
            F[first : first + step] += X @ (X.swapaxes(1, 2) if model.symmetric else model.sensors)
        return F

    def _solve(self, B: Floats) -> Floats:
        """B⁻¹Y, or L⁻¹Y if that is enough."""
        L, failed = linalg.lapack.dpotrf(B, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the dense matrix is not positive definite")
        if self._model.symmetric:
            return linalg.blas.dtrsm(1.0, L, self._loads, lower=True)
        return linalg.lapack.dpotrs(L, self._loads, lower=True)[0]
