"""The factors of a model's last forward pass, which its backward pass would otherwise make again."""

import contextlib
import weakref

import numpy as np

from fastpix._base import limits
from fastpix._base.types import Floats
from fastpix.evaluation.derivatives import Evaluation
from fastpix.evaluation.plan import keeps_factors
from fastpix.model.model import Model
from fastpix.model.state import State

_SHARE = 1 / 32  # of the memory, which the factors may take
_SMALL = 2**24  # bytes that they may always take
_last: "weakref.WeakKeyDictionary[Model, tuple[Floats, list[Evaluation]]]" = weakref.WeakKeyDictionary()


def keep(model: Model, rows: Floats) -> None:
    """Factor at the rows (k, n) in place of the last ones, unless a batch is faster or there is no room.

    With lanes, factoring a row again is faster than using a kept factor.
    """
    _last.pop(model, None)
    if not len(rows):
        return
    engine = model._engine
    plan = engine.plan("vjp", len(rows), engine.threads)
    if not (keeps_factors(plan, engine.solver) and _has_room(model, len(rows))):
        return
    rows = np.array(rows, order="C")
    if engine.rounding.is_plain(rows):  # errors and warnings are left to the model's own calls
        with contextlib.suppress(np.linalg.LinAlgError):
            _last[model] = rows, [engine.at(engine.data.extended(row), engine.threads) for row in rows]


def _has_room(model: Model, count: int) -> bool:
    """Whether this many factors, each with its solutions, are small enough to keep."""
    p, q = model._engine.data.system.shape
    solutions = 8.0 * model.unknowns * (p + min(p, q))
    size = count * (model._engine.solver.memory + solutions)
    return size <= _SMALL or size <= _SHARE * limits.memory_limit()


def states(model: Model, rows: Floats) -> list[State]:
    """The states at these rows if they are the ones kept, or else none."""
    kept, points = _last.get(model, (rows[:0], []))
    return [State(model, point) for point in points] if np.array_equal(kept, rows) else []
