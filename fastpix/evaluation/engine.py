"""Runs a model's data on a solver, by the plan that `plan.choose` makes."""

import functools
import weakref
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastpix._base import parallel
from fastpix._base.bound_kernel import BoundKernel
from fastpix._base.progress import progress_bar
from fastpix._base.simd.aliases import LANES, SCALAR, Kind
from fastpix._base.simd.target import kind_of
from fastpix._base.types import Ints, Numbers, lazy
from fastpix.affine.data import ModelData
from fastpix.affine.solver_choice import solver_for
from fastpix.evaluation import plan as planning
from fastpix.evaluation import tasks
from fastpix.evaluation.derivatives import Evaluation
from fastpix.evaluation.kernels import status
from fastpix.evaluation.kernels.jacobian import Jacobian
from fastpix.evaluation.kernels.program import Call, Program, program
from fastpix.evaluation.kernels.runner import runner as new_runner
from fastpix.evaluation.plan import Forced, Plan, Request
from fastpix.evaluation.refinement import Refined
from fastpix.evaluation.rounding import Rounding
from fastpix.evaluation.screening import in_range
from fastpix.evaluation.sigma import shaped
from fastpix.solvers import choice
from fastpix.solvers.system import PostponedFactor, Solver, indefinite
from fastpix.solvers.tree.solver import Tree

UNWANTED = np.empty((0, 0))  # in place of an optional result
SHORT = 64  # rows: the plans of calls up to this length are kept, since planning would slow such a call
_NOTHING_FORCED = Forced()


class Batch(Protocol):
    """Rows of σ, which may be made only when they are asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> np.ndarray: ...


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
        count = None if threads is None else parallel.resolve(threads)
        return Options(solver, None if condense is None else bool(condense), count)


class Engine:
    """Everything about a model that is rebuilt rather than stored.

    A call's arrays are those of its entry point in `kernels/entry_points.py`: σ, the inputs, the results.
    """

    def __init__(self, data: ModelData, options: Options, forced: Forced = _NOTHING_FORCED) -> None:
        self.data = data
        self.options = options
        self.threads = parallel.resolve(options.threads)
        self.n = data.n
        self.size = data.size
        self.scan_routes: dict[tuple, Any] = {}  # what `scans.route.choose` has chosen, by the grid's shape
        self._forced = forced
        self._jacobians: dict[Kind, Jacobian] = {}
        self._runners: dict[tuple[Call, Kind], BoundKernel] = {}
        self._short_calls: dict[tuple[Call, int], Callable[..., int] | None] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Engine, (self.data, self.options)

    @lazy
    def solver(self) -> Solver:
        return solver_for(self.data, self.options.solver, self.threads)

    @lazy
    def tree(self) -> Tree:
        """The pixel tree, whichever solver was chosen."""
        return self.solver if isinstance(self.solver, Tree) else Tree(self.data.system)

    @lazy
    def rounding(self) -> Rounding:
        """What checks σ, and refines or warns where rounding matters."""
        engine = weakref.proxy(self)  # a cycle would delay the freeing of a large model
        return Rounding(self.data, lambda sigma, threads: engine.solver.factor(sigma, threads), self.threads)

    def on_threads(self, threads: int) -> "Engine":
        """The same engine with another number of threads. It shares the solver's analysis."""
        other = Engine(self.data, self.options._replace(threads=threads))
        vars(other)["solver"] = self.solver
        return other

    def checked(self, value: Any, unused: Sequence[Ints] = ()) -> Numbers:
        """A caller's one σ, followed by the weights of the constant terms. It raises and warns as F would.

        The groups of entries `unused` get other values later. They are moved into the range of a reduced
        model, so that they cause no warning.
        """
        extended = self.data.extended(shaped(value, self.n, batch=False, real=False))
        sigma = extended[: self.n]
        if self._is_plain(sigma):
            return extended
        within = self.data.within
        if within is not None and len(unused) and in_range(sigma).all():
            moved = np.concatenate(unused)
            sigma[moved] = np.clip(sigma[moved].real, within.low[moved], within.high[moved])
        self.rounding.check(sigma)
        return extended

    def _is_plain(self, sigma: Numbers) -> bool:
        """Whether one σ (n,) is real and in range, with nothing to refine or to warn of."""
        return sigma.dtype.kind != "c" and self.rounding.is_plain(sigma[None])

    def jacobian(self, kind: Kind) -> Jacobian:
        """The set-up of the Jacobian. Lanes share that of one real σ."""
        kind = SCALAR if kind is LANES else kind
        if kind not in self._jacobians:
            products = planning.products(self.data, kind, self._forced)
            self._jacobians.setdefault(kind, Jacobian(self.data, kind, products))
        return self._jacobians[kind]

    def plan(self, call: Call, count: int, threads: int, kind: Kind = SCALAR) -> Plan:
        """How `count` real or complex rows are run."""
        products_seconds = self.jacobian(kind).seconds if call == "jacobian" else 0.0
        request = Request(call, count, threads, kind, products_seconds)
        return planning.choose(request, self.data, self.solver, self._forced.route)

    def at(self, sigma: Numbers, threads: int, *, plain: bool = False) -> Evaluation:
        """Factor at a checked, extended σ. The evaluation is refined where rounding calls for that.

        `plain` says that σ is known to need no refinement, so it is not screened again.
        """
        if plain:
            return Evaluation(self.data, sigma, self.solver.factor(sigma, threads), threads)
        return self.rounding.evaluation(sigma, threads)

    def checked_at(self, value: Any) -> Evaluation:
        """`at` for a caller's σ."""
        sigma = self.data.extended(shaped(value, self.n, batch=False, real=False))
        plain = self._is_plain(sigma[: self.n])
        if not plain:
            self.rounding.check(sigma[: self.n])
        return self.at(sigma, self.threads, plain=plain)

    def updated(self, point: Evaluation, sigma: Numbers, changed: list[int]) -> Evaluation:
        """The evaluation at an extended σ that differs from the point's in some terms only. It may warn."""
        rows = sigma[None, : self.n]
        anew = sigma.dtype != point.sigma.dtype or isinstance(point, Refined)
        if anew or not self.rounding.is_plain(rows):
            self.rounding.check(rows[0])
            anew = anew or len(self.rounding.to_refine(rows)) > 0
        if anew:
            return self.at(sigma, self.threads)
        runner = self._short_call("update", 1) if point.kind is SCALAR else None
        if runner is None:
            return Evaluation(self.data, sigma, point.factor.updated(sigma, changed), point.threads)
        F = np.empty((1, self.size))
        if runner(rows, F) < 0:
            raise indefinite()
        factor = PostponedFactor(self.solver, sigma, point.threads)
        return Evaluation(self.data, sigma, factor, point.threads, F[0])

    def jacobian_at(self, point: Evaluation, out: Numbers, threads: int) -> None:
        """Write J to `out` (F.size, n), which has the dtype of the point's σ."""
        if isinstance(point, Refined):
            point.jacobian(out)
            return
        jacobian = self.jacobian(point.kind)
        if jacobian.products.by_columns:
            for i in range(self.n):
                out[:, i] = point.jvp((np.arange(self.data.count) == i).astype(out.dtype))
        else:
            jacobian.fill(out.view(float), point.factor.fields(), point.M, point.sigma.view(float), threads)

    @staticmethod
    def is_short(out: Numbers) -> bool:
        """Whether `run_short` may be tried for this result."""
        return 0 < len(out) <= SHORT and out.dtype.kind == "f"

    def run_short(self, call: Call, sigmas: np.ndarray, *arrays: np.ndarray) -> bool:
        """Try to compute rows that are not yet screened, with one call of an entry point on each thread.

        All arrays are C-ordered float64. If this returns False, `evaluate` must do the call: it is too long,
        or there may be something to raise, refine or warn of.
        """
        runner = self._short_call(call, len(sigmas))
        if runner is None:
            return False
        result = runner(sigmas, *arrays)
        return result == status.OK or (result == status.INACCURATE and self.rounding.is_harmless(sigmas))

    def _short_call(self, call: Call, count: int) -> Callable[..., int] | None:
        """What computes `count` real rows, if their plan is one call of an entry point for each thread."""
        if (call, count) not in self._short_calls:
            plan = self.plan(call, count, self.threads)
            runner: Callable[..., int] | None = None
            if plan.compiled and plan.rows >= count:
                runner = self.runner(call, plan)
            elif plan.compiled and plan.rows * plan.workers >= count:
                runner = functools.partial(tasks.side_by_side, self.runner(call, plan), plan)
            self._short_calls[call, count] = runner
        return self._short_calls[call, count]

    def evaluate(
        self,
        call: Call,
        sigma: np.ndarray,
        out: Numbers,
        *inputs: np.ndarray,
        also: Numbers = UNWANTED,
        progress: bool = False,
    ) -> None:
        """`run` for a caller's σ, (n,) or (k, n), which is screened here."""
        self.rounding.check(sigma)
        self.run(call, np.atleast_2d(sigma), out, *inputs, also=also, progress=progress)

    def run(
        self,
        call: Call,
        sigmas: Batch,
        out: Numbers,
        *inputs: np.ndarray,
        also: Numbers = UNWANTED,
        progress: bool = False,
    ) -> None:
        """Write a row of `out` for each screened σ, computed in the dtype of `out`.

        | call         | inputs        | a row of `out` | a row of `also`     |
        |--------------|---------------|----------------|---------------------|
        | forward      |               | F (F.size,)    |                     |
        | jacobian     |               | J (F.size, n)  | F (F.size,), if any |
        | vjp          | W             | gradient (n,)  |                     |
        | misfit       | data, weights | value (1,)     | gradient (n,)       |
        | misfit_value | data, weights | value (1,)     |                     |

        An input has F's shape, or one more axis for the rows.
        """
        count = len(sigmas)
        if not count:
            return
        plan = self.plan(call, count, self.threads, kind_of(out))
        with progress_bar(count, progress) as advance:

            def run_task(first: int) -> None:
                rows = slice(first, first + plan.rows)
                own_sigmas = np.array(sigmas[rows], out.dtype, order="C")
                own_inputs = tuple(self._flat_rows(array, rows, out.dtype) for array in inputs)
                failed = tasks.compute(
                    self, tasks.Task(call, plan, own_sigmas, own_inputs, out[rows], also[rows])
                )
                if failed is not None:
                    raise RowError(first + failed) if count > 1 else indefinite()
                advance(len(own_sigmas))

            parallel.each(run_task, range(0, count, plan.rows), plan.workers)

    def _flat_rows(self, array: np.ndarray, rows: slice, dtype: np.dtype) -> Numbers:
        """A task's part of an input, as (rows, F.size), or (1, F.size) if all rows share it."""
        part = array if array.shape == self.data.shape else array[rows]
        return np.array(part, dtype, order="C").reshape(-1, self.size)

    def runner(self, call: Call, plan: Plan) -> BoundKernel:
        """The entry point of a compiled plan."""
        if (call, plan.kind) not in self._runners:
            runner = new_runner(call, self.program([call], plan.kind), plan.kind)
            self._runners.setdefault((call, plan.kind), runner)
        return self._runners[call, plan.kind]

    def program(self, calls: Collection[Call], kind: Kind) -> Program:
        """A new program for some calls of the entry points."""
        jacobian = self.jacobian(kind) if "jacobian" in calls else None
        one_load = planning.solves_one_load(self.data, kind, self._forced)
        return program(self.data, self.tree, kind, calls, one_load=one_load, jacobian=jacobian)
