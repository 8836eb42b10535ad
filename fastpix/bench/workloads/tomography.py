"""EIT with a pixel for each cell, where nothing can be condensed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import fastpix as fp
from fastpix._base import limits
from fastpix._base.types import Floats, lazy
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.products import CellProducts
from fastpix.bench.baselines.solvers import Direct, by_conjugate_gradients, has_expert
from fastpix.bench.timing import Side, agree
from fastpix.bench.workloads.base import Effort, Workload, complex_draws, value_and_jacobian, value_and_vjp

Z = 0.01  # the contact impedance


class _Tomography(Workload):
    mesh: fp.Mesh

    def system(self) -> systems.System:
        return systems.eit(self.mesh, Z)

    @lazy
    def _products(self) -> CellProducts:
        return CellProducts(self.mesh)


class Tank(_Tomography):
    name = "eit"
    summary = "F and J: 4,358 triangles, each a pixel, 16 electrodes, 208 readings"

    def __init__(self) -> None:
        self.mesh = fp.disk(1, 0.0411, electrodes=16, grading=1)
        self.patterns = fp.adjacent_patterns(16)
        self.pairs = fp.undriven_pairs(self.patterns)

    def build(self, **options: Any) -> fp.Model:
        return fp.eit(self.mesh, z=Z, currents=self.patterns, **options).select(self.pairs)

    def call(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return value_and_jacobian(self.model, given)

    def work(self) -> Effort:
        """Writing J takes longer than the arithmetic."""
        written = np.dtype(self.dtype).itemsize * len(self.pairs) * self.model.n
        return Effort(bytes=written, threads=limits.cores())

    def by_solver(self, solver: Direct, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._products.jacobian(solver, self.patterns, self.pairs, sigma)


class ComplexTank(Tank):
    name = "complex-eit"
    summary = "The workload eit at a complex σ"
    quick = False
    dtype = complex

    def sigmas(self) -> Callable[[], np.ndarray]:
        return complex_draws(self.model.n)


class Cube(_Tomography):
    name = "eit-3d"
    summary = "F and `vjp`: 511,104 tetrahedra, each a pixel, 32 electrodes"
    quick = False
    tolerance = 1e-8  # what multigrid promises for a derivative, where "auto" chooses it

    def __init__(self, cubes: int = 44) -> None:
        self.mesh = _cube(cubes)
        self.w = np.random.default_rng(0).normal(size=31)
        self.W = np.outer(self.w, self.w)  # so that one solve can check the gradient; no side makes use of it

    def build(self, **options: Any) -> fp.Model:
        return fp.eit(self.mesh, z=Z, **options)

    def warm_up(self) -> None:
        for solver in ("tree", "multigrid"):
            small = fp.eit(_cube(16), z=Z, solver=solver)
            value_and_vjp(small, np.ones(small.n))

    def call(self, given: Floats) -> tuple[Floats, Floats]:
        return value_and_vjp(self.model, given, self.W)

    def work(self) -> Effort:
        return self.cost("vjp")

    def by_solver(self, solver: Direct, sigma: Floats) -> tuple[Floats, Floats]:
        return self._products.vjp(solver, self.W, sigma)

    def check(self) -> float:
        sigma, (F, gradient) = self.checked_samples[0]
        loads = self._system.loads
        x = by_conjugate_gradients(self._system.matrix(sigma), loads @ self.w)
        expected = loads.T @ x, self._products.contract(x[:, None], x[:, None])
        return agree((F @ self.w, gradient), expected, self.tolerance, f"in {self.name}, fastpix and scipy")

    def baselines(self) -> Iterator[Side]:
        """SuperLU would take minutes."""
        if has_expert():
            yield self.expert(self._system)


def _cube(cubes: int) -> fp.Mesh:
    """The unit cube with two rings of 16 electrodes."""
    patches = [
        _patch(side, along, height)
        for height in (0.33, 0.67)
        for side in range(4)
        for along in (0.14, 0.38, 0.62, 0.86)
    ]
    return fp.box(cubes, cubes, cubes).with_boundaries({f"E{k + 1}": own for k, own in enumerate(patches)})


def _patch(side: int, along: float, height: float) -> Callable[..., np.ndarray]:
    def inside(x: Floats, y: Floats, z: Floats) -> np.ndarray:
        across, beside = (x, y) if side < 2 else (y, x)
        return (abs(across - side % 2) < 1e-9) & (abs(beside - along) < 0.05) & (abs(z - height) < 0.05)

    return inside
