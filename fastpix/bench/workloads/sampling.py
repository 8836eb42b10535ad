"""Many evaluations of a small model, as samplers and Monte Carlo studies make them, on one thread."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

import fastpix as fp
from fastpix._base.types import Floats
from fastpix.bench.baselines import systems
from fastpix.bench.baselines.dense_batch import DenseBatch
from fastpix.bench.baselines.solvers import Banded, has_expert
from fastpix.bench.timing import Side, agree, draws
from fastpix.bench.workloads.base import Effort, Sample, Workload

WITHIN = (0.2, 5)  # the σ for which the certified model is made


class Rows(Workload):
    """One call of `forward` with `evaluations` rows."""

    threads: ClassVar[int | None] = 1
    within = (0.1, 10.0)

    def sigmas(self) -> Callable[[], Floats]:
        return draws(self.model.n, within=self.within)

    def inputs(self) -> Callable[[], Floats]:
        return draws(self.evaluations, self.model.n, within=self.within)

    def call(self, given: Floats) -> Floats:
        return self.model.forward(given)

    def samples(self, given: Floats, result: Floats) -> list[Sample]:
        return [Sample(given[k], result[k]) for k in (0, len(given) // 2 + 1, -1)]

    def work(self) -> Effort:
        return self.cost("forward", self.evaluations)

    def batched(self, name: str, forward: Callable[[Floats], Floats], rows: int) -> Side:
        """A baseline that takes batches of its own length."""
        new = draws(rows, self.model.n, within=self.within)
        batch = new()
        agree(self.call(batch), forward(batch), self.tolerance, f"in {self.name}, fastpix and {name}")
        return Side(name, forward, new, evaluations=rows)


class BatchSystem(Workload):
    """A workload on the Aristoff–Bangerth system."""

    def __init__(self) -> None:
        self.matrices = aristoff_bangerth()

    def build(self, **options: Any) -> fp.Model:
        return fp.Model(*self.matrices, **options)

    def system(self) -> systems.System:
        return systems.from_matrices(*self.matrices)

    def baselines(self) -> Iterator[Side]:
        yield from super().baselines()
        yield self.pointwise("banded", Banded(self._system).forward)


class BatchOfRows(BatchSystem, Rows):
    name = "batch"
    summary = "One σ of 2,048, on one thread: the Aristoff–Bangerth system, 961 unknowns in 64 pixels"
    evaluations = 2048

    def baselines(self) -> Iterator[Side]:
        yield from super().baselines()
        yield self.batched("dense", DenseBatch(self._system).forward, rows=16)


class Single(BatchOfRows):
    name = "single"
    summary = "The same, with one σ in each call"
    evaluations = 1

    def inputs(self) -> Callable[[], Floats]:
        return self.sigmas()

    def samples(self, given: Floats, result: Floats) -> list[Sample]:
        return [Sample(given, result)]


class Certified(Rows):
    name = "certified"
    summary = "One σ of 20,000, on one thread: `unit_square(3, h=1/12)`, certified to 1e-5"
    quick = False
    evaluations = 20_000
    within = WITHIN
    model_error = 1e-5

    def __init__(self) -> None:
        self.mesh = fp.unit_square(3, h=1 / 12)

    def set_up(self) -> None:
        self.model = certified_square(self.model_error)[0]

    def warm_up(self) -> None:
        certified_square(0.1)[0].forward(np.ones((64, 9)))

    def system(self) -> systems.System:
        return systems.from_model(self.model)

    def baselines(self) -> Iterator[Side]:
        """The expert gets elements of about our accuracy. The dense batch is given our reduced model."""
        if has_expert():
            yield self.expert(high_order(self.mesh, order=4, layers=7), tolerance=1e-4)
        yield self.batched("dense", DenseBatch(self._system).forward, rows=1024)


def certified_square(tol: float, threads: int | None = 1) -> tuple[fp.Model, fp.Model]:
    """The lower and upper model of the 3 × 3 square."""
    mesh = fp.unit_square(3, h=1 / 12)
    return fp.certify(fp.diffusion, mesh, tol=tol, within=WITHIN, progress=False, threads=threads)


def aristoff_bangerth() -> tuple[list[sparse.csr_array], Floats, Floats]:
    """The 64 terms, the load and the 169 sensors of that benchmark: bilinear elements on 32 × 32 squares.

    examples/bayesian_benchmark.py explains the same system.
    """
    squares = 32
    h = 1 / squares
    left = sparse.eye_array(squares, squares - 1, k=-1, format="csr")
    right = sparse.eye_array(squares, squares - 1, format="csr")
    rise = right - left  # of each hat function (column) on each interval (row)
    mean = (right + left) / 2
    strips = np.arange(squares).reshape(8, -1)
    stiffness = [rise[strip].T @ rise[strip] / h for strip in strips]
    mass = [
        h * mean[strip].T @ mean[strip] + h**2 / 12 * K for strip, K in zip(strips, stiffness, strict=True)
    ]
    terms = [
        sparse.kron(mass[iy], stiffness[ix], "csr") + sparse.kron(stiffness[iy], mass[ix], "csr")
        for iy in range(8)
        for ix in range(8)
    ]
    hats = np.maximum(0, 1 - np.abs(np.arange(1, squares)[:, None] - np.arange(1, 14) / 14 * squares))
    sensors = np.einsum("xi,yj->yxij", hats, hats).reshape(-1, 13 * 13)
    return terms, np.full((len(sensors), 1), 10 * h**2), sensors


def high_order(square: fp.Mesh, order: int, layers: int) -> systems.System:
    """The paper's problem as an expert would discretise it, with graded cells at the pixels' corners."""
    return systems.from_model(fp.diffusion(layered(square, layers), order=order, condense=False))


def layered(square: fp.Mesh, layers: int, ratio: float = 0.25) -> fp.Mesh:
    """The 3 × 3 square with geometric layers of cells around its four inner pixel corners."""
    points = list(square.points)
    cells = square.cells.tolist()
    parent = list(range(len(cells)))
    corners = np.flatnonzero((np.abs(np.abs(square.points - 0.5) - 1 / 6) < 1e-9).all(axis=1))
    for corner in corners.repeat(layers).tolist():
        tips = [c for c, cell in enumerate(cells) if corner in cell]
        ends = sorted({p for c in tips for p in cells[c]} - {corner})
        near = {p: len(points) + k for k, p in enumerate(ends)}
        points += [points[corner] + ratio * (points[p] - points[corner]) for p in ends]
        for c in tips:
            a, b = (p for p in cells[c] if p != corner)
            cells[c] = [corner, near[a], near[b]]
            cells += [[near[a], a, b], [near[a], b, near[b]]]
            parent += [parent[c]] * 2
    regions = {name: np.flatnonzero(np.isin(parent, own)) for name, own in square.regions.items()}
    return fp.Mesh(points, cells, square.pixels[parent], regions)
