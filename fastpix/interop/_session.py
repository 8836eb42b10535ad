"""All calls on one model, for callers that have no Python: `Evaluator` and exported libraries.

A session holds the programs that the plan would choose on one thread. `serve` hands raw addresses to the
entry points.
"""

from dataclasses import dataclass

import numpy as np

from fastpix._base.jit import helper, inlined
from fastpix._base.reference import array_at
from fastpix._base.simd.aliases import LANES, SCALAR, Kind
from fastpix._base.types import Floats
from fastpix.evaluation import plan
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.kernels.entry_points import run_forward, run_jacobian, run_misfit, run_update, run_vjp
from fastpix.evaluation.kernels.program import F_ALONE, Call, Program

FORWARD, JACOBIAN, VJP, MISFIT, UPDATE = range(5)


@dataclass(frozen=True)
class Programs:
    """The two routes of a call."""

    single: Program
    lanes: Program
    lanes_from: int  # rows


@dataclass(frozen=True)
class Session:
    """A model's programs, with the work space of one caller at a time."""

    n: int
    size: int  # of F
    values: Programs
    gradients: Programs
    jacobians: Programs
    updates: Program


def session(engine: Engine) -> Session:
    """The session of a real model. It uses the tree, whichever solver the model has."""
    derivatives: list[Call] = ["vjp", "misfit", "jacobian"]
    single_value = engine.program(F_ALONE, SCALAR)
    single_derivatives = engine.program(derivatives, SCALAR)

    def programs(single: Program, calls: list[Call]) -> Programs:
        lanes_from = plan.lanes_from(calls[0], engine.data, engine.tree)
        lanes = single if lanes_from == plan.NEVER else engine.program(calls, LANES)
        return Programs(single, lanes, lanes_from)

    return Session(
        n=engine.n,
        size=engine.size,
        values=programs(single_value, F_ALONE),
        gradients=programs(single_derivatives, ["vjp", "misfit"]),
        jacobians=programs(single_derivatives, ["jacobian"]),
        updates=engine.program(["update"], SCALAR),
    )


@inlined
def _rows_at(address: int, rows: int, length: int) -> Floats:
    """The array (rows, length) at an address. A null pointer gives one without rows."""
    return array_at(address, (rows if address else 0, length), np.float64)


@helper
def _run(session: Session, program: Program, call: int, rows: int, at: tuple[int, ...], kind: Kind) -> int:
    """`serve`, on the program that it has chosen."""
    sigma, a, b, c, d = at
    n = session.n
    size = session.size
    sigmas = _rows_at(sigma, rows, n)
    if call == FORWARD:
        return run_forward(program, sigmas, _rows_at(a, rows, size), kind)
    if call == JACOBIAN:
        J = array_at(b, (rows, size, n), np.float64)
        return run_jacobian(program, sigmas, J, _rows_at(a, rows, size), kind)
    if call == VJP:
        return run_vjp(program, sigmas, _rows_at(a, rows, size), _rows_at(b, rows, n), kind)
    data = _rows_at(a, 1, size)
    weights = _rows_at(b, 1, size)
    value = _rows_at(c, rows, 1)
    return run_misfit(program, sigmas, data, weights, value, _rows_at(d, rows, n), kind)


@helper
def serve(session: Session, call: int, rows: int, sigma: int, a: int, b: int, c: int, d: int) -> int:
    """Make a call on `rows` ≥ 0 rows of σ, and return its status. The arrays are given by their addresses.

    | call     | a       | b        | c     | d              |
    |----------|---------|----------|-------|----------------|
    | FORWARD  | F       |          |       |                |
    | UPDATE   | F       |          |       |                |
    | JACOBIAN | F, or 0 | J        |       |                |
    | VJP      | W       | gradient |       |                |
    | MISFIT   | data    | weights  | value | gradient, or 0 |
    """
    if call == UPDATE:
        F = _rows_at(a, 1, session.size)
        return run_update(session.updates, _rows_at(sigma, 1, session.n), F, SCALAR)
    if call == JACOBIAN:
        programs = session.jacobians
    elif call == VJP or (call == MISFIT and d != 0):
        programs = session.gradients
    else:
        programs = session.values
    if rows >= programs.lanes_from:
        return _run(session, programs.lanes, call, rows, (sigma, a, b, c, d), LANES)
    return _run(session, programs.single, call, rows, (sigma, a, b, c, d), SCALAR)
