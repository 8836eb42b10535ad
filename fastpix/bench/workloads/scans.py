"""Scans of the paper's square in 3 × 3 pixels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import fastpix as fp
from fastpix._base import limits
from fastpix._base.types import Floats
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.solvers import Direct
from fastpix.bench.baselines.specialist import Specialist
from fastpix.bench.timing import Side
from fastpix.bench.workloads.base import Effort, Sample, Workload

FIGURE_4 = np.linspace(0.01, 3, 300)
FIGURE_5 = np.linspace(0.002, 0.6, 300)


class _Scan(Workload):
    """The fixed pixels get new values for each call, so a call pays for the scan's own set-up."""

    def __init__(self) -> None:
        self.mesh = fp.unit_square(3, h=1 / 60)

    def build(self, **options: Any) -> fp.Model:
        return fp.diffusion(self.mesh, **options)

    def system(self) -> systems.System:
        return systems.diffusion(self.mesh)

    def edge(self, pixel: int) -> int:
        """The rank of a change of the pixel: the unknowns on its edge."""
        return self.model.restrict(np.ones(self.model.n), [pixel]).unknowns


class Figure5(_Scan):
    name = "scan"
    summary = "Figure 5 of the paper on `unit_square(3, h=1/60)`: 90,000 points"
    points = len(FIGURE_5) ** 2

    def call(self, given: Floats) -> Floats:
        return self.model.select([(0, 6), (0, 7)]).scan(given, {3: FIGURE_5, 5: FIGURE_5})

    def samples(self, given: Floats, result: Floats) -> list[Sample]:
        return [
            Sample(moved(given, {3: FIGURE_5[j], 5: FIGURE_5[k]}), result[j, k])
            for j, k in [(0, 299), (7, 200), (299, 31)]
        ]

    def work(self) -> Effort:
        """A line forms its matrix and makes it tridiagonal. A point is one pass down the diagonal."""
        r = self.edge(5)
        lines = len(FIGURE_5) * (self.edge(3) * r**2 + 4 / 3 * r**3)
        return Effort(flops=lines + self.points * 21 * r, threads=limits.cores())

    def system(self) -> systems.System:
        whole = super().system()
        return whole._replace(loads=whole.loads[:, :1], sensors=whole.loads[:, 6:])

    def baselines(self) -> Iterator[Side]:
        specialist = Specialist(self._system, pixels=(3, 5))
        yield self.whole("specialist", lambda sigma: specialist.scan(sigma, FIGURE_5, FIGURE_5)[:, :, 0])
        yield from super().baselines()

    def by_solver(self, solver: Direct, sigma: Floats) -> Floats:
        return solver.forward(sigma)[0]

    def exported(self) -> fp.Model:
        return self.build(condense=False).select([(0, 6), (0, 7)])


class PardisoFigure5(Figure5):
    name = "pardiso-scan"
    summary = 'The workload scan with `solver="pardiso"`'
    quick = False
    default = False
    needs_mkl = True

    def build(self, **options: Any) -> fp.Model:
        return super().build(**options | {"solver": "pardiso"})


class Figure4(_Scan):
    name = "lines"
    summary = "Figure 4 of the paper: nine one-pixel scans of 300 points"
    points = 9 * len(FIGURE_4)

    def call(self, given: Floats) -> Floats:
        reading = self.model.select([(0, 7)])
        return np.array([reading.scan(given, {i: FIGURE_4}) for i in range(9)])

    def samples(self, given: Floats, result: Floats) -> list[Sample]:
        return [Sample(moved(given, {i: FIGURE_4[k]}), result[i, k]) for i, k in [(0, 0), (4, 20), (7, 299)]]

    def work(self) -> Effort:
        """Each scan is one factorisation, one symmetric eigenproblem, and a sum over its rank for a point."""
        ranks = np.array([self.edge(i) for i in range(9)])
        return Effort(flops=float(np.sum(self.cost().flops + 4 * ranks**3 + len(FIGURE_4) * 5 * ranks)))

    def system(self) -> systems.System:
        whole = super().system()
        return whole._replace(loads=whole.loads[:, :1], sensors=whole.loads[:, 7:])

    def baselines(self) -> Iterator[Side]:
        specialist = Specialist(self._system, pixels=range(9))
        yield self.whole("specialist", lambda sigma: specialist.lines(sigma, FIGURE_4)[:, :, 0])
        yield from super().baselines()

    def by_solver(self, solver: Direct, sigma: Floats) -> Floats:
        return solver.forward(sigma)[0]

    def exported(self) -> fp.Model:
        return self.build(condense=False).select([(0, 7)])


def moved(sigma: Floats, values: dict[int, float]) -> Floats:
    """A copy of σ with some pixels at other values."""
    point = sigma.copy()
    point[list(values)] = list(values.values())
    return point
