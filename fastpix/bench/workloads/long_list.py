"""Products with the Jacobian of a long list of readings, as an iterative solver for one step makes them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

import fastpix as fp
from fastpix._base import limits
from fastpix._base.types import Floats, lazy
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.products import CellProducts
from fastpix.bench.timing import Side, draws
from fastpix.bench.workloads.base import Effort, Workload
from fastpix.bench.workloads.tomography import Z


class _LongList(Workload):
    """Both sides keep their solutions at one σ, and each call gets a new vector."""

    quick = False
    tolerance = 1e-9

    def __init__(self, h: float = 0.0127, electrodes: int = 96, readings: int = 20_000) -> None:
        self.mesh = fp.disk(1, h, electrodes=electrodes, grading=1)
        shuffled = np.random.default_rng(0).permuted(np.tile(np.arange(electrodes), (readings, 1)), axis=1)
        self.readings = shuffled[:, :4].copy()
        self.sigma = draws(self.mesh.n_pixels)()

    def build(self, **options: Any) -> fp.Model:
        return fp.eit(self.mesh, z=Z, readings=self.readings, **options)

    def set_up(self) -> None:
        super().set_up()
        self.state = self.model.at(self.sigma)

    def system(self) -> systems.System:
        return systems.eit(self.mesh, Z)

    def work(self) -> Effort:
        """One triangle of the dense product with the solutions."""
        loads = len(self.mesh.electrodes) - 1
        return Effort(flops=self.model.unknowns * loads * (loads + 1), threads=limits.cores())

    def check(self) -> float:
        return self._compare("scipy", self._by_scipy)

    def baselines(self) -> Iterator[Side]:
        yield self.whole("scipy", self._by_scipy)

    def _by_scipy(self, given: Floats) -> Floats:
        raise NotImplementedError

    @lazy
    def _solutions(self) -> Floats:
        return np.ascontiguousarray(self._plain_lu.fields(self.sigma))

    @lazy
    def _sums(self) -> sparse.csr_array:
        """The readings from the flattened matrix of the electrodes' potentials, without the grounded one."""
        K = len(self.mesh.electrodes)
        a, b, m, n = self.readings.T
        columns = np.column_stack([a * K + m, a * K + n, b * K + m, b * K + n])
        signs = np.tile([1.0, -1.0, -1.0, 1.0], len(columns))
        sums = sparse.csr_array(
            (signs, columns.ravel(), 4 * np.arange(len(columns) + 1)), (len(columns), K * K)
        )
        return sums[:, np.arange(K * K).reshape(K, K)[:-1, :-1].ravel()]


class Jvp(_LongList):
    name = "long-list-jvp"
    summary = "`state.jvp` for 20,000 readings of 96 electrodes, with about 46,000 triangles, each a pixel"

    def call(self, given: Floats) -> Floats:
        return self.state.jvp(given)

    def _by_scipy(self, given: Floats) -> Floats:
        L = self._solutions
        return -(self._sums @ (L.T @ (self._pattern.matrix(given) @ L)).ravel())

    @lazy
    def _pattern(self) -> systems.Pattern:
        entries = self._system.entries
        return systems.Pattern(entries.where(entries.term < self.model.n), self._system.size, self.model.n)


class Vjp(_LongList):
    name = "long-list-vjp"
    summary = "`state.vjp` for the same"

    def inputs(self) -> Callable[[], Floats]:
        return draws(len(self.readings))

    def call(self, given: Floats) -> Floats:
        return self.state.vjp(given)

    def _by_scipy(self, given: Floats) -> Floats:
        L = self._solutions
        H = (given @ self._sums).reshape(L.shape[1], -1)
        return self._products.contract(L, L @ H)

    @lazy
    def _products(self) -> CellProducts:
        return CellProducts(self.mesh)
