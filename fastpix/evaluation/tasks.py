"""The rows of a batch that one thread takes at a time, and how each route computes them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fastpix._base import parallel
from fastpix._base.types import Numbers
from fastpix.affine.data import ModelData
from fastpix.evaluation.derivatives import Evaluation
from fastpix.evaluation.kernels.program import Call
from fastpix.evaluation.kernels.status import worse
from fastpix.evaluation.plan import Plan
from fastpix.evaluation.refinement import Refined
from fastpix.evaluation.rounding import Rounding
from fastpix.solvers.multigrid.solver import ConvergenceError


class TaskEngine(Protocol):
    """What a task needs of its `Engine`."""

    data: ModelData

    @property
    def rounding(self) -> Rounding: ...

    def at(self, sigma: Numbers, threads: int) -> Evaluation: ...

    def jacobian_at(self, point: Evaluation, out: Numbers, threads: int) -> None: ...

    def runner(self, call: Call, plan: Plan) -> Callable[..., int]: ...


class Task(NamedTuple):
    """Some rows of the arrays of `Engine.run`, flat and in C order."""

    call: Call
    plan: Plan
    sigmas: Numbers
    inputs: tuple[Numbers, ...]  # each has a row for every σ, or one for all
    out: Numbers
    also: Numbers  # without rows if it is not wanted


def compute(engine: TaskEngine, task: Task) -> int | None:
    """Write the task's results. Returns the first row that could not be factored, if any."""
    return _by_entry_point(engine, task) if task.plan.compiled else _by_factors(engine, task)


def side_by_side(runner: Callable[..., int], plan: Plan, *arrays: np.ndarray) -> int:
    """Call an entry point once on each thread, for its share of the rows. Returns the worst status.

    An input that all rows share, and a result that is not wanted, go whole to every thread.
    """
    count = len(arrays[0])
    statuses = []

    def call(first: int) -> None:
        rows = slice(first, first + plan.rows)
        statuses.append(runner(*[array[rows] if len(array) == count else array for array in arrays]))

    parallel.each(call, range(0, count, plan.rows), plan.workers)
    return functools.reduce(worse.py_func, statuses)


def _by_factors(engine: TaskEngine, task: Task) -> int | None:
    for row in range(len(task.out)):
        point = _evaluation(engine, task, row)
        if point is None:
            return row
        _write_row(engine, task, row, point)
        del point  # before the next factorisation needs its room
    return None


def _by_entry_point(engine: TaskEngine, task: Task) -> int | None:
    """The rows that need refinement go through a factor, and all others through one call."""
    refined = []
    pending = engine.rounding.to_refine(task.sigmas)
    while len(pending):
        row = int(pending[0])
        pending = pending[1:]
        point = _evaluation(engine, task, row)
        if point is None:
            return row
        if isinstance(point, Refined):
            _write_row(engine, task, row, point)
            refined.append(row)
        else:  # its measurement may clear others too
            pending = pending[engine.rounding.to_refine(task.sigmas[pending])]
        del point  # before the next factorisation needs its room
    return _call_around(engine, task, refined) if refined else _call(engine, task)


def _call_around(engine: TaskEngine, task: Task, done: list[int]) -> int | None:
    """`_call` for the rows that are not done yet."""
    rest = np.setdiff1d(np.arange(len(task.out)), done)
    if not len(rest):
        return None
    others = task._replace(
        sigmas=task.sigmas[rest],
        inputs=tuple(array[rest] if len(array) > 1 else array for array in task.inputs),
        out=task.out[rest],
        also=task.also[rest] if len(task.also) else task.also,
    )
    failed = _call(engine, others)
    task.out[rest] = others.out
    if len(task.also):
        task.also[rest] = others.also
    return None if failed is None else int(rest[failed])


def _call(engine: TaskEngine, task: Task) -> int | None:
    """Run a task in one call of its entry point."""
    results = (task.out,) if task.call in ("forward", "vjp") else (task.out, task.also)
    arrays = (array.view(float) for array in (task.sigmas, *task.inputs, *results))
    if engine.runner(task.call, task.plan)(*arrays) >= 0:
        return None
    failed = np.isnan(task.out).reshape(len(task.out), -1).all(axis=1)
    return int(failed.argmax())


def _evaluation(engine: TaskEngine, task: Task, row: int) -> Evaluation | None:
    """None if the row cannot be factored. An iteration that fails gives a reason of its own."""
    try:
        return engine.at(engine.data.extended(task.sigmas[row]), task.plan.threads)
    except ConvergenceError:
        raise
    except np.linalg.LinAlgError:
        return None


def _write_row(engine: TaskEngine, task: Task, row: int, point: Evaluation) -> None:
    inputs = [array[row % len(array)] for array in task.inputs]
    also = task.also[row] if len(task.also) else None
    if task.call == "forward":
        task.out[row] = point.value()
    elif task.call == "vjp":
        task.out[row] = point.vjp(inputs[0])
    elif task.call in ("misfit", "misfit_value"):
        task.out[row] = point.misfit(inputs[0], inputs[1], also)
    else:
        engine.jacobian_at(point, task.out[row], task.plan.threads)
        if also is not None:
            also[:] = point.value()
