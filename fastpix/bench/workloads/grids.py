"""Grids of many axes. One evaluation is one point, so that it can be set beside one row of a batch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import fastpix as fp
from fastpix._base import limits
from fastpix._base.types import Floats
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.dense_batch import DenseBatch
from fastpix.bench.baselines.solvers import Direct
from fastpix.bench.timing import Side, draws
from fastpix.bench.workloads.base import Effort, Sample, Workload
from fastpix.bench.workloads.sampling import WITHIN, Rows, certified_square
from fastpix.bench.workloads.scans import moved


class _SamePoints(Rows):
    """A grid's model, called with batches."""

    evaluations = 4096
    within = WITHIN

    def __init__(self, grid: Workload) -> None:
        self.name = grid.name  # type: ignore[misc]
        self.model = grid.model


class _GridWorkload(Workload):
    def sigmas(self) -> Callable[[], Floats]:
        return draws(self.model.n, within=WITHIN)

    def for_release(self) -> Rows:
        return _SamePoints(self)

    def batch(self) -> Side:
        """The baseline *batch*."""
        return replace(_SamePoints(self).side(), name="batch")

    def small_baselines(self) -> Iterator[Side]:
        """Those for a reduced model."""
        yield self.batch()
        yield _SamePoints(self).batched("dense", DenseBatch(self._system).forward, rows=1024)


class ManyAxes(_GridWorkload):
    name = "many-axes"
    summary = "One point of a `scan` over 7 axes of 6 values, on `unit_square(3, h=1/60)`"
    quick = False
    evaluations = 6**7
    values = np.geomspace(*WITHIN, 6)

    def __init__(self) -> None:
        self.mesh = fp.unit_square(3, h=1 / 60)

    def build(self, **options: Any) -> fp.Model:
        return fp.diffusion(self.mesh, **options)

    def call(self, given: Floats) -> Floats:
        return self.model.scan(given, dict.fromkeys(range(7), self.values))

    def samples(self, given: Floats, result: Floats) -> list[Sample]:
        indices = [(5, 0, 3, 1, 4, 2, 5), (0, 5, 5, 2, 0, 1, 3)]
        return [
            Sample(moved(given, dict(enumerate(self.values[[*at]]))), result[at].copy()) for at in indices
        ]

    def work(self) -> Effort:
        return Effort(flops=_chain_flops(self.model, 7, self.values), threads=limits.cores())

    def system(self) -> systems.System:
        return systems.diffusion(self.mesh)

    def baselines(self) -> Iterator[Side]:
        yield self.batch()
        yield from super().baselines()


class ManyAxesReduced(ManyAxes):
    name = "many-axes-reduced"
    summary = "The same after `reduce(1e-5, (0.2, 5))`"
    model_error = 1e-5

    def set_up(self) -> None:
        self.model = self.build().reduce(self.model_error, WITHIN)

    def system(self) -> systems.System:
        return systems.from_model(self.model)

    def baselines(self) -> Iterator[Side]:
        return self.small_baselines()


class CertifiedLandscape(_GridWorkload):
    """A call covers 10⁷ of the 10⁹ points: it takes one value of the two axes that move least often."""

    name = "landscape"
    summary = "One point of a `landscape` over 9 axes of 10 values, on the certified model"
    quick = False
    evaluations = 10**7
    model_error = 1e-5
    values = np.geomspace(*WITHIN, 10)

    def set_up(self) -> None:
        self.use(certified_square(self.model_error, threads=None)[0])

    def warm_up(self) -> None:
        self.use(certified_square(0.1, threads=None)[0])
        self.call(np.ones(9))

    def use(self, model: fp.Model) -> None:
        self.model = model
        self.data = model.forward(np.linspace(0.5, 2, 9))
        self.weights = 10 / self.data

    def call(self, given: Floats, client: Any = None) -> Any:
        axes = {i: [given[i]] if i in (1, 4) else self.values for i in range(9)}
        return fp.landscape(self.model, given, axes, self.data, self.weights, client=client, progress=False)

    def samples(self, given: Floats, result: Any) -> list[Sample]:
        return [Sample(np.array(result.best), np.array(result.least))]

    def by_solver(self, solver: Direct, sigma: Floats) -> Floats:
        return np.sum((self.weights * (solver.forward(sigma) - self.data)) ** 2) / 2

    def work(self) -> Effort:
        """The misfit takes three operations for each of the 36 distinct readings."""
        return Effort(flops=_chain_flops(self.model, 9, self.values) + 3 * 36, threads=limits.cores())

    def system(self) -> systems.System:
        return systems.from_model(self.model)

    def baselines(self) -> Iterator[Side]:
        return self.small_baselines()


def _chain_flops(model: fp.Model, axes: int, values: Floats) -> float:
    """The operations of one point. Each front of the chain is shared by all points of the later axes."""
    from fastpix.evaluation.scans import route
    from fastpix.evaluation.scans.scan import checked_grid
    from fastpix.evaluation.scans.scanner import Scanner

    engine = model._engine
    grid = checked_grid(engine, np.ones(model.n), dict.fromkeys(range(axes), values))
    chain: Any = Scanner.prepare(engine, grid, route.choose(engine, grid, threads=1)).method
    return sum(shape.flops / len(values) ** later for later, shape in enumerate(chain._shapes[::-1]))
