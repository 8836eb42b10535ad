"""Calls that take microseconds, on one thread. Python's own share of the time matters here."""

from collections.abc import Callable

import numpy as np

import fastpix as fp
from fastpix._base.types import Floats, lazy
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.products import PixelProducts
from fastpix.bench.baselines.solvers import Direct
from fastpix.bench.timing import draws
from fastpix.bench.workloads.base import Effort, Workload
from fastpix.bench.workloads.many_pixels import Update
from fastpix.bench.workloads.sampling import WITHIN, BatchSystem


def reduced_square(pixels: int) -> fp.Model:
    """The paper's square in pixels × pixels, reduced to 1e-4, on one thread."""
    return fp.diffusion(fp.unit_square(pixels, h=1 / 24), threads=1).reduce(1e-4, WITHIN)


class SmallJacobian(Workload):
    """The baselines are given the reduced model."""

    name = "small-jacobian"
    summary = "One J of `unit_square(4, h=1/24)` after `reduce(1e-4, (0.2, 5))`, on one thread"
    quick = False
    threads = 1
    model_error = 1e-4

    def set_up(self) -> None:
        self.model = reduced_square(4)

    def sigmas(self) -> Callable[[], Floats]:
        return draws(self.model.n, within=WITHIN)

    def call(self, given: Floats) -> Floats:
        return self.model.jacobian(given)

    def work(self) -> Effort:
        return self.cost("jacobian")

    def system(self) -> systems.System:
        return systems.from_model(self.model)

    def by_solver(self, solver: Direct, sigma: Floats) -> Floats:
        return self._products.jacobian(solver, sigma)[1]

    @lazy
    def _products(self) -> PixelProducts:
        return PixelProducts(self._system)


class SmallVjp(SmallJacobian):
    name = "small-vjp"
    summary = "One `vjp` of the same"

    def set_up(self) -> None:
        super().set_up()
        self.W = np.ones(self.model.shape)

    def call(self, given: Floats) -> Floats:
        return self.model.vjp(given, self.W)

    def work(self) -> Effort:
        return self.cost("vjp")

    def by_solver(self, solver: Direct, sigma: Floats) -> Floats:
        return self._products.vjp(solver, self.W, sigma)


class SmallUpdate(BatchSystem, Update):
    name = "small-update"
    summary = "An update of one pixel of the batch system, and F, on one thread"
    quick = False
    threads = 1
