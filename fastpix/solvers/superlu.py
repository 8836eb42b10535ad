"""SciPy's SuperLU as a solver: the plain way, available everywhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fastpix._base import costs
from fastpix._base.types import Floats, Numbers, lazy
from fastpix.solvers import dense
from fastpix.solvers.system import LinearSystem, indefinite


class SuperLU:
    """SuperLU in its symmetric mode. It cannot keep an analysis, so each σ repeats it."""

    name = "scipy"

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        entries = len(system.matrix.pattern[1])
        self.seconds = costs.LIBRARY_CALL + costs.SUPERLU_ENTRY * entries
        self.memory = 300.0 * entries

    def factor(self, sigma: Numbers, threads: int = 1) -> "_SuperLUFactor":
        return _SuperLUFactor(self.system, sigma)


def decomposed(B: sparse.csr_array) -> Any:
    """SuperLU's factors of a symmetric matrix whose real part is positive definite."""
    from scipy.sparse.linalg import splu

    try:
        # In its symmetric mode SuperLU may merge unrelated columns into one dense block, unless `relax` is 1.
        # For elements of order 3 that made the factors 25 times as large.
        lu = splu(B.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
    except RuntimeError as error:  # SciPy tells the two causes apart only in its message
        if "singular" not in str(error):
            raise MemoryError(f"SuperLU failed: {error}") from None
        raise indefinite() from None
    # With the diagonal as pivots, LU is a scaled Cholesky factorisation, and they show definiteness.
    pivots = lu.U.diagonal()
    on_diagonal = np.array_equal(lu.perm_r, lu.perm_c)
    positive = (pivots.real > 0) & np.isfinite(pivots)
    if not (on_diagonal and positive.all()):
        raise indefinite()
    return lu


class _SuperLUFactor:
    def __init__(self, system: LinearSystem, sigma: Numbers) -> None:
        self._system = system
        self._dtype = sigma.dtype
        self._lu = decomposed(system.matrix.at(sigma))

    def updated(self, sigma: Numbers, changed: Sequence[int]) -> "_SuperLUFactor":
        return _SuperLUFactor(self._system, sigma)

    def readings(self) -> Floats:
        return self._system.sense(self._fields)

    def fields(self) -> Floats:
        return self._fields

    @lazy
    def _fields(self) -> Floats:
        return dense.as_block(self._lu.solve(self._system.dense_loads()))

    def solve(self, X: Floats) -> Floats:
        return dense.as_block(self._lu.solve(X.view(self._dtype)))
