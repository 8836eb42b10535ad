"""The paper's unit square in 15 × 15 pixels: its Jacobian, and updates of one pixel."""

from collections.abc import Callable
from typing import Any

import numpy as np

import fastpix as fp
from fastpix._base import limits
from fastpix._base.types import Floats, lazy
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.products import PixelProducts
from fastpix.bench.baselines.solvers import Direct
from fastpix.bench.workloads.base import Effort, Sample, Workload, complex_draws, value_and_jacobian

Steps = list[tuple[int, float]]  # a pixel and its new value


class _Square(Workload):
    def __init__(self) -> None:
        self.mesh = fp.unit_square(15, h=1 / 150)

    def build(self, **options: Any) -> fp.Model:
        return fp.diffusion(self.mesh, **options)

    def system(self) -> systems.System:
        return systems.diffusion(self.mesh)


class FullJacobian(_Square):
    name = "jacobian"
    summary = "F and J on `unit_square(15, h=1/150)`"

    def call(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return value_and_jacobian(self.model, given)

    def work(self) -> Effort:
        """A state shares its work among all threads, also where `model.jacobian` would not."""
        return self.cost("jacobian")._replace(threads=limits.cores())

    def by_solver(self, solver: Direct, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._products.jacobian(solver, sigma)

    @lazy
    def _products(self) -> PixelProducts:
        return PixelProducts(self._system)


class ComplexJacobian(FullJacobian):
    name = "complex-jacobian"
    summary = "The workload jacobian at a complex σ"
    quick = False
    dtype = complex

    def sigmas(self) -> Callable[[], np.ndarray]:
        return complex_draws(self.model.n)


class Reduced(FullJacobian):
    name = "reduced"
    summary = "F and J of the jacobian model after `reduce(1e-4, (0.1, 10))`"
    quick = False
    tolerance = 1e-4
    model_error = 1e-4

    def set_up(self) -> None:
        self.model = self.build().reduce(self.model_error, (0.1, 10))

    def warm_up(self) -> None:
        small = fp.diffusion(fp.unit_square(3, h=1 / 30)).reduce(1e-2, (0.1, 10))
        value_and_jacobian(small, np.ones(small.n))


class Update(_Square):
    name = "update"
    summary = "An update of one pixel of the jacobian model, and F"
    evaluations = 100

    def set_up(self) -> None:
        super().set_up()
        self.start = self.model.at(np.ones(self.model.n))

    def inputs(self) -> Callable[[], Steps]:
        rng = np.random.default_rng(0)

        def draw() -> Steps:
            pixels = self.pixels(rng).tolist()
            return list(zip(pixels, 10 ** rng.uniform(-1, 1, len(pixels)), strict=True))

        return draw

    def pixels(self, rng: np.random.Generator) -> np.ndarray:
        """Those that one chain of updates changes."""
        return rng.integers(0, self.model.n, self.evaluations)

    def call(self, given: Steps) -> tuple[Floats, Floats]:
        return chain(self.start, given)

    def samples(self, given: Steps, result: tuple[Floats, Floats]) -> list[Sample]:
        return [Sample(*result)]

    def work(self) -> Effort:
        return self.cost("update")


class PardisoUpdate(Update):
    name = "pardiso-update"
    summary = 'An update with `solver="pardiso", condense=False`: one of 200, all of the same pixel'
    quick = False
    default = False
    needs_mkl = True
    evaluations = 200

    def build(self, **options: Any) -> fp.Model:
        return super().build(**options | {"solver": "pardiso", "condense": False})

    def pixels(self, rng: np.random.Generator) -> np.ndarray:
        return np.full(self.evaluations, rng.integers(0, self.model.n))

    def call(self, given: Steps) -> tuple[Floats, Floats]:
        """Each chain pays for its first factorisation."""
        return chain(self.model.at(np.full(self.model.n, given[-1][1])), given)

    def work(self) -> Effort:
        """The work depends on the updates before it, so no rate is given."""
        return Effort()


class PardisoAnyUpdate(PardisoUpdate):
    name = "pardiso-update-any"
    summary = "The same, for one of 50 updates of random pixels"
    evaluations = 50

    def pixels(self, rng: np.random.Generator) -> np.ndarray:
        return Update.pixels(self, rng)


def chain(state: fp.State, steps: Steps) -> tuple[Floats, Floats]:
    """Read F after each step. Return the last σ and F."""
    for pixel, value in steps:
        state = state.update({pixel: value})
        F = state.value
    return state.sigma, F
