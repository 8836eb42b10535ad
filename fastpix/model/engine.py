"""Runs a definition on a solver: single evaluations, updates, and batches over lanes and threads."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastpix import _checks, _threads
from fastpix._progress import progress_bar
from fastpix._simd.target import WIDTH, padded
from fastpix._types import Floats, Ints, lazy
from fastpix.model import definition, program
from fastpix.model import sigma as screening
from fastpix.model.definition import Definition
from fastpix.model.derivative_programs import jacobian_program, run_jacobian, run_vjp, vjp_program
from fastpix.model.derivatives import Evaluation
from fastpix.model.jacobian import Jacobian
from fastpix.solvers import choice
from fastpix.solvers.system import Solver, indefinite
from fastpix.solvers.tree import Tree, TreeFactor

_TASK_SECONDS = 0.02  # short enough for Ctrl-C and for an even load, long enough to hide Python
_LONG = 4 * WIDTH  # rows: a shorter batch does not repay compiling kernels of its own
_LANE_BYTES = 6e6  # past this the lanes leave the cache, and one σ at a time is faster


class RowError(np.linalg.LinAlgError):
    """The factorisation of one row of a batch failed."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row

    def __str__(self) -> str:
        return f"row {self.row} of sigma: {indefinite()}"


class Options(NamedTuple):
    """The options that every model takes."""

    solver: str
    condense: bool | None
    threads: int | None

    @staticmethod
    def checked(solver: Any, condense: Any, threads: Any) -> "Options":
        """The options that a caller gave, or an error."""
        choice.check(solver)
        if condense is not None and not isinstance(condense, bool | np.bool_):
            raise TypeError(f"condense must be None, True or False, got {condense!r}")
        count = None if threads is None else _threads.resolve(threads)
        return Options(solver, None if condense is None else bool(condense), count)


class Engine:
    """Everything about a model that is rebuilt rather than stored. Its inputs are checked already."""

    def __init__(self, d: Definition, options: Options) -> None:
        self.d, self.options, self.threads = d, options, _threads.resolve(options.threads)
        self.n, self.size = d.n, len(d.readout.load)
        self._programs: dict[tuple[Any, bool | None], list[Any]] = defaultdict(list)

    def __reduce__(self) -> tuple[type, tuple]:
        return Engine, (self.d, self.options)

    @lazy
    def solver(self) -> Solver:
        return choice.choose(self.d.system, self.options.solver, self.threads)

    @lazy
    def tree(self) -> Tree:
        """The pixel tree, whichever solver was chosen."""
        return self.solver if isinstance(self.solver, Tree) else Tree(self.d.system)

    @lazy
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.d)

    def restricted(self, sigma: Floats, groups: Sequence[Ints]) -> "Engine":
        """The engine in one parameter a group, with the other terms held at an extended σ."""
        d = definition.restricted(self.d, sigma, groups)
        return Engine(definition.condensed(d, None, self.threads), self.options)

    def at(self, sigma: Floats, threads: int) -> Evaluation:
        """Factor at an extended σ."""
        return Evaluation(self.d, sigma, self.solver.factor(sigma, threads))

    def updater(self, old: Evaluation) -> TreeFactor | None:
        """The factor that updates of `old` start from, or None if they must factor anew."""
        if isinstance(old.factor, TreeFactor):
            return old.factor
        wanted = choice.updates_by_tree(self.options.solver, self.solver) and self.tree.indexable
        return self.tree.factor(old.sigma, self.threads) if wanted else None

    def jacobian_at(self, point: Evaluation, out: Floats, threads: int) -> None:
        """Write J to `out` (F.size, n)."""
        if not self._by_columns:
            return self._jacobian.fill(out, point.factor.fields(), point.M, point.sigma, threads)
        for i in range(self.n):
            out[:, i] = point.jvp(1.0 * (np.arange(self.n + 1) == i))

    @lazy
    def _by_columns(self) -> bool:
        """Whether a solve for each parameter and load is far less than one for each sensor."""
        system = self.d.system
        return not system.symmetric and 2 * self.n * padded(system.shape[0]) + 200 < system.shape[1]

    def forward_one(self, sigma: np.ndarray) -> Floats:
        """F.flat for one σ (n,), which is screened here."""
        if not self._by_program(self.threads):
            return self.at(screening.extended(self.d, sigma), self.threads).value()
        row, out = np.array(sigma, np.float64, order="C", ndmin=2), np.empty((1, self.size))
        bad, contrast = screening.screen(row, self.d.stiff, self.d.soft)
        if bad >= 0 or contrast > screening.CONTRAST:
            screening.check(self.d, row[0])
        self._run(row, out, None)
        return out[0]

    def forward(self, sigmas: Any, out: Floats, progress: bool = False) -> None:
        """Write F to `out` (k, F.size). Of `sigmas` only the length and rows are asked for."""
        wide = self._use_lanes(len(sigmas), 0)

        def task(rows: slice, threads: int) -> None:
            if wide or self._by_program(threads):
                return self._run(_copy(sigmas[rows]), out[rows], wide)
            for row in range(rows.start, rows.stop):
                out[row] = self.at(_extend(sigmas[row]), threads).value()

        step = None if isinstance(self.solver, Tree) else 1
        self._each(task, len(sigmas), (self.solver.seconds, self.d.system.shape[0]), step, progress, wide)

    def _by_program(self, threads: int) -> bool:
        """Whether F is best computed by one kernel, which cannot use other threads."""
        solver = self.solver
        return isinstance(solver, Tree) and len(solver.split(threads)[0].phases) == 1

    def _run(self, sigmas: Floats, out: Floats, wide: bool | None) -> None:
        """Write F to `out` (k, F.size) by the tree's program, on this thread."""
        self._execute(program.program, program.run, wide, sigmas, out)

    def _execute(self, build: Callable[..., Any], kernel: Any, wide: bool | None, *arrays: Floats) -> None:
        """Run a kernel on a program that no other thread is using."""
        spare = self._programs[kernel, wide]
        try:
            P = spare.pop()
        except IndexError:
            P = build(self.d, self.tree.lanes if wide else self.tree.single)
        failed = kernel(P, *arrays, wide)
        spare.append(P)
        if failed >= 0:
            raise indefinite()

    def jacobian(self, sigmas: np.ndarray, out: Floats, progress: bool = False) -> None:
        """Write J to `out` (k, F.size, n)."""
        (p, q), seconds = self.d.system.shape, self.solver.seconds + self._jacobian.seconds
        columns = p if self.d.system.symmetric else 3 * p if self._by_columns else p + q
        wide = None if self._by_columns else self._use_lanes(len(sigmas), columns)
        fused = wide or (self._fuse(len(sigmas), seconds) and not self._by_columns)

        def task(rows: slice, threads: int) -> None:
            if not fused:
                point = self.at(_extend(sigmas[rows.start]), threads)
                return self.jacobian_at(point, out[rows.start], threads)
            build = functools.partial(jacobian_program, jacobian=self._jacobian)
            self._execute(build, run_jacobian, wide, _copy(sigmas[rows]), out[rows])

        self._each(task, len(sigmas), (seconds, columns), None if fused else 1, progress, wide)

    def vjp(self, sigmas: np.ndarray, W: np.ndarray, out: Floats, progress: bool = False) -> None:
        """Write the products with the weights W (k, *F.shape) to `out` (k, n)."""
        seconds, columns = 2 * self.solver.seconds, 2 * self.d.system.shape[0]
        wide = self._use_lanes(len(sigmas), columns)
        fused = wide or self._fuse(len(sigmas), seconds)

        def task(rows: slice, threads: int) -> None:
            weights = _copy(W[rows]).reshape(-1, self.size)
            if fused:
                return self._execute(vjp_program, run_vjp, wide, _copy(sigmas[rows]), weights, out[rows])
            out[rows] = self.at(_extend(sigmas[rows.start]), threads).vjp(weights[0])[:-1]

        self._each(task, len(sigmas), (seconds, columns), None if fused else 1, progress, wide)

    def _fuse(self, count: int, seconds: float) -> bool:
        """Whether the interpreter's share of a batch of derivatives repays compiling them as one kernel."""
        return count >= _LONG and seconds < 1e-3 and isinstance(self.solver, Tree)

    def _use_lanes(self, count: int, columns: int) -> bool | None:
        """True if a batch that holds this many solutions a σ is faster a vector at a time; else None."""
        if count < _LONG or not isinstance(self.solver, Tree):
            return None
        return (
            self.solver.lane_memory + 32.0 * WIDTH * self.d.system.matrix.size * columns < _LANE_BYTES or None
        )

    def _each(
        self,
        task: Callable[[slice, int], None],
        count: int,
        cost: tuple[float, int],
        step: int | None,
        progress: bool,
        wide: bool | None = None,
    ) -> None:
        """Call task(rows, threads) over a batch, `step` rows a call (None: as many as is convenient).

        `cost` is the seconds of one row, and the solutions that it holds.
        """
        if not count:
            return
        seconds, memory = cost[0], self.solver.memory + 8.0 * self.d.system.matrix.size * cost[1]
        fit = int(_checks.memory_limit() / (4 * memory)) if memory > 2**26 else count
        workers = max(1, min(self.threads, count, fit)) if count * seconds > 3e-4 else 1
        room, pieces = (
            2**18 // max(self.d.n, self.size),
            max(workers, min(16 * workers, int(count * seconds / 5e-4))) if workers > 1 else 1,
        )
        size = max(1, min(int(_TASK_SECONDS / seconds), room, -(-count // pieces)))
        if wide or (step is None and size > 2):
            size = -(-size // WIDTH) * WIDTH
        threads = self.threads if workers == 1 else 1

        def work(k: int) -> None:
            first, stop = k * size, min(count, (k + 1) * size)
            for row in range(first, stop, step or size):
                self._locate_failure(task, slice(row, min(stop, row + (step or size))), threads, count)
            advance(stop - first)

        with progress_bar(count, progress) as advance:
            _threads.run(work, -(-count // size), workers)

    def _locate_failure(
        self, task: Callable[[slice, int], None], rows: slice, threads: int, count: int
    ) -> None:
        """Run a task; if a factorisation fails in a batch, say in which row."""
        try:
            task(rows, threads)
        except np.linalg.LinAlgError:
            if count == 1:
                raise
            if rows.stop - rows.start > 1:
                for row in range(rows.start, rows.stop):
                    self._locate_failure(task, slice(row, row + 1), threads, count)
            raise RowError(rows.start) from None


def _extend(row: np.ndarray) -> Floats:
    return np.append(row, 1.0).astype(np.float64, copy=False)


def _copy(rows: np.ndarray) -> Floats:
    return np.array(rows, np.float64, order="C")
