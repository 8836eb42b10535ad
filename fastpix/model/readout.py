"""From the solver's readings to F and back.

The solver gives H = RᵀB⁻¹Y (q₀, p₀). Condensed interiors add Σ Cᵢ/σᵢ to it. Then
F.flat[t] = (A Hᵀ Cᵀ)[load[t], sensor[t]], where the mixes A and C are either both given or both empty.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastpix._jit import helper, kernel
from fastpix._simd.pointer import ptr
from fastpix._simd.target import WIDTH
from fastpix._simd.vector import get, load, span, store, zero_entry
from fastpix._types import Floats, Ints
from fastpix.solvers.dense import clear


class Inner(NamedTuple):
    """The matrices Cᵢ in coordinates: H[sensor, load] gains value / σ[term]."""

    term: Ints  # int32, like the next two
    load: Ints
    sensor: Ints
    value: Floats

    @staticmethod
    def of(term: Any = (), load: Any = (), sensor: Any = (), value: Any = ()) -> "Inner":
        """The same, in the dtypes that kernels are compiled for."""
        term, load, sensor = (np.array(a, np.int32) for a in (term, load, sensor))
        return Inner(term, load, sensor, np.array(value, np.float64))

    def matrix(self, terms: int, shape: tuple[int, int]) -> sparse.csr_array:
        """One flattened (p₀, q₀) matrix a row, repeated entries summed."""
        cell = self.load * np.int64(shape[1]) + self.sensor
        return sparse.csr_array((self.value, (self.term, cell)), shape=(terms, shape[0] * shape[1]))


class Readout(NamedTuple):
    """Which mixed readings make up F. Where F is symmetric, load ≤ sensor, so mirror entries are equal."""

    load: Ints  # (F.size,) int32
    sensor: Ints  # (F.size,) int32
    A: Floats  # (p, p₀), or (0, 0)
    C: Floats  # (q, q₀), or (0, 0)

    @property
    def mixed(self) -> bool:
        return len(self.A) > 0

    def of_rows(self, rows: sparse.csr_array, shape: tuple[int, int]) -> sparse.coo_array:
        """The F.flat of each row of `Inner.matrix`."""
        if not self.mixed:
            return rows[:, self.load * np.int64(shape[1]) + self.sensor].tocoo()
        used = np.flatnonzero(np.diff(rows.indptr))
        values = [
            (self.A @ rows[[i]].toarray().reshape(shape) @ self.C.T)[self.load, self.sensor] for i in used
        ]
        size = len(self.load)
        where = np.repeat(used, size), np.tile(np.arange(size), len(used))
        return sparse.coo_array((np.ravel(values), where), shape=(rows.shape[0], size))


@helper
def _mix(out: Floats, C: Floats, X: Floats, transposed: bool) -> None:
    """out = CX or CᵀX, for blocks. Patterns are mostly zeros, which are skipped."""
    o, x, ld = ptr(out), ptr(X), X.shape[1]
    clear(o, out.size // WIDTH)
    for i in range(len(out)):
        for k in range(len(X)):
            c = C[k, i] if transposed else C[i, k]
            if c != 0:
                for v in range(ld // WIDTH):
                    at = i * ld + v * WIDTH
                    store(o, at, load(o, at) + c * load(x, k * ld + v * WIDTH))


@kernel
def read(
    H: Floats, inner: Inner, sigma: Floats, readout: Readout, work: Floats, out: Floats, wide: Any
) -> None:
    """out = F.flat. H is overwritten; `work` is a block with a row of H for each row of the mix C."""
    h, o, t, weight, w, ld = ptr(H), ptr(out), ptr(work), ptr(sigma), span(wide), H.shape[1]
    loads, sensors, A, C = ptr(readout.load), ptr(readout.sensor), readout.A, readout.C
    for e in range(len(inner.value)):
        at = inner.sensor[e] * ld + inner.load[e] * w
        store(h, at, get(h, at, wide) + inner.value[e] / get(weight, inner.term[e] * w, wide))
    if len(A) == 0:
        for i in range(len(readout.load)):
            store(o, i * w, get(h, sensors[i] * ld + loads[i] * w, wide))
        return
    _mix(work, C, H, False)
    for i in range(len(readout.load)):
        total = zero_entry(wide)
        a, row = ptr(A) + loads[i] * A.shape[1], t + sensors[i] * ld
        for j in range(A.shape[1]):
            total += a[j] * get(row, j * w, wide)
        store(o, i * w, total)


@kernel
def read_adjoint(W: Floats, readout: Readout, work: Floats, H: Floats, wide: Any) -> None:
    """H = the weights on the readings that the weights W on F.flat amount to."""
    w, ld, A = span(wide), H.shape[1], readout.A
    target = work if len(A) else H
    t = ptr(target)
    clear(t, target.size // WIDTH)
    for i in range(len(readout.load)):
        weight, row = get(ptr(W), i * w, wide), t + readout.sensor[i] * ld
        if len(A) == 0:
            at = readout.load[i] * w
            store(row, at, get(row, at, wide) + weight)
        for j in range(A.shape[1]):
            store(row, j * w, get(row, j * w, wide) + A[readout.load[i], j] * weight)
    if len(A):
        _mix(H, readout.C, work, True)
