"""A grid's route, made ready: the set-up that all its points share is done once, here."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fastpix._base.types import Floats, Ints, Numbers
from fastpix.affine.complex_constant import condensed_constant
from fastpix.affine.condense import condensed
from fastpix.affine.data import ModelData
from fastpix.affine.restrict import restricted
from fastpix.affine.solver_choice import uses_multigrid
from fastpix.evaluation.engine import Engine, RowError
from fastpix.evaluation.scans import route
from fastpix.evaluation.scans.chain import Chain
from fastpix.evaluation.scans.dense_form import DenseForm, dense_form
from fastpix.evaluation.scans.line import Expansion, NotSemidefinite
from fastpix.evaluation.scans.measured import Target
from fastpix.evaluation.scans.points import Grid, PointRows
from fastpix.evaluation.scans.route import Choice, ScanRoute
from fastpix.solvers.multigrid.solver import ConvergenceError


class Method(Protocol):
    """What every route offers, for any grid with the axes and the σ that it was made for."""

    def fill(self, grid: Grid, out: Numbers, threads: int, progress: bool) -> None:
        """Write F to `out` (points, F.size)."""

    def misfits(self, grid: Grid, target: Target, threads: int) -> Floats:
        """The misfit at each point."""


class Scanner:
    """F or a misfit, on a screened grid or on any block of it. Any thread may use it.

    A pickle holds the dense form or the restricted model, so no other process factors the large system.
    """

    def __init__(self, grid: Grid, choice: Choice, source: Engine | DenseForm) -> None:
        self.grid = grid
        self.choice = choice
        self._source = source
        self.method = _method(source, choice)

    def __reduce__(self) -> tuple[type, tuple]:
        return Scanner, (self.grid, self.choice, self._source)

    @staticmethod
    def prepare(engine: Engine, grid: Grid, choice: Choice) -> "Scanner":
        """Do the set-up of a route."""
        if choice.route is ScanRoute.BATCH:
            return Scanner(grid, choice, engine)

        data = engine.data
        if choice.sparse:
            every_interior = None if choice.route is ScanRoute.RESTRICTED else True
            data = restricted_data(engine, grid.sigma, grid.groups, every_interior)
            groups = list(np.arange(data.n, dtype=np.int32)[:, None])
            grid = Grid(data.extended(np.ones(data.n)), groups, grid.values)
        small = data.system.matrix.size <= route.LARGEST
        if choice.route is not ScanRoute.RESTRICTED and small:
            return Scanner(grid, choice, dense_form(data, grid.sigma, grid.groups))

        options = engine.options
        if options.solver == "pardiso" and small:
            options = options._replace(solver="auto")  # PARDISO has done the large system
        return Scanner(grid, choice._replace(route=ScanRoute.RESTRICTED), Engine(data, options))

    @property
    def point_seconds(self) -> float:
        """A rough time for one point on one thread."""
        return self.choice.seconds / self.grid.points

    @property
    def memory(self) -> float:
        """The bytes of a sparse factorisation, if each thread needs one. Dense forms are small."""
        return self._source.solver.memory if isinstance(self._source, Engine) else 0.0


def restricted_data(
    engine: Engine, sigma: Numbers, groups: Sequence[Ints], condense: bool | None
) -> ModelData:
    """The model in one parameter a group, with the other terms at the extended σ.

    PARDISO condenses it if that is the engine's solver. `condense` is the option of `Model`.
    """
    data = restricted(engine.data, sigma, groups)
    if condense is None and uses_multigrid(engine.data, engine.options.solver, solves=math.inf):
        return data  # condensing would be a factorisation, which is unwanted or cannot fit
    pardiso = route.uses_pardiso(engine)
    if data.imaginary:
        data = condensed_constant(data, engine.threads, pardiso)
    return condensed(data, condense, engine.threads, pardiso)


def _method(source: Engine | DenseForm, choice: Choice) -> Method:
    if isinstance(source, Engine):
        return _BatchMethod(source)
    if choice.route is ScanRoute.CHAIN:
        return Chain(source, choice.order, choice.kind)
    try:
        return Expansion(source, choice.order[-1:] if choice.route is ScanRoute.LINE else choice.order[-2:])
    except NotSemidefinite:
        return Chain(source, choice.order, choice.kind)


def failed_row(error: np.linalg.LinAlgError) -> int:
    """The row at which `Engine.run` has failed. A batch of one row does not name it."""
    return error.row if isinstance(error, RowError) else 0


class _BatchMethod:
    """A factorisation for each point."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._by_threads = {engine.threads: engine}

    def fill(self, grid: Grid, out: Numbers, threads: int, progress: bool) -> None:
        if threads not in self._by_threads:
            self._by_threads.setdefault(threads, self._engine.on_threads(threads))
        engine = self._by_threads[threads]
        try:
            engine.run("forward", PointRows(grid, engine.n), out, progress=progress)
        except ConvergenceError:
            raise
        except np.linalg.LinAlgError as error:
            raise grid.failure(failed_row(error)) from None

    def misfits(self, grid: Grid, target: Target, threads: int) -> Floats:
        F: Numbers = np.empty((grid.points, len(target.data)), grid.dtype)
        self.fill(grid, F, threads, progress=False)
        return target.misfits(F)
