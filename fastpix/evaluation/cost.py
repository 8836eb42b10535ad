"""What a call would do, counted from the plan that would run it."""

from typing import NamedTuple

import numpy as np

from fastpix._base.packing import Image
from fastpix._base.simd.aliases import COMPLEX, LANES, SCALAR, Kind
from fastpix._base.simd.target import WIDTH, doubles
from fastpix.evaluation import plan as planning
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.kernels.program import Call
from fastpix.evaluation.plan import Plan
from fastpix.solvers.multigrid.solver import Multigrid
from fastpix.solvers.pardiso.solver import Pardiso
from fastpix.solvers.superlu import decomposed
from fastpix.solvers.tree.solver import Tree

CALLS = ("forward", "jacobian", "vjp", "misfit", "update")
_UPDATES = 64  # parameters over which the cost of an update is averaged, at most


class Cost(NamedTuple):
    """What `Model.cost` returns. It prints as a small table."""

    route: str  # "kernel" and "lanes" are one compiled call; "single" goes through the solver for each row
    solver: str
    ordering: str
    unknowns: int
    factor_entries: int  # of the triangular factor, with its padding; for multigrid, of the hierarchy
    flops: float  # of one row. A multiply-add is two
    bytes: int  # of work space, for all threads together, without the result
    threads: int
    lanes: int  # the σ that are computed side by side

    def __repr__(self) -> str:
        values = (value if isinstance(value, str) else f"{value:,.0f}" for value in self)
        return "\n".join(f"{name:<16}{value:>14}" for name, value in zip(self._fields, values, strict=True))


class _SolverCounts(NamedTuple):
    """A solver's work on one real σ."""

    ordering: str
    entries: float
    readings: float  # the flops of the factorisation and of H
    fields: float  # the further flops of B⁻¹Y
    column: float  # the flops of one more solve


def cost(engine: Engine, call: Call, rows: int) -> Cost:
    """The cost of a call with `rows` real σ."""
    data = engine.data
    kind = COMPLEX if data.imaginary else SCALAR
    plan = engine.plan(call, rows, engine.threads, kind)
    counts = _counts(engine, plan)
    flops = counts.readings + _further_flops(engine, call, counts, plan)
    if call == "update" and isinstance(engine.solver, Tree):
        flops -= _spared_by_an_update(engine.solver, data.n)

    threads_of_a_row = _threads_of_a_row(engine, call, plan, kind)
    if plan.compiled:
        work_space = float(Image(engine.program([call], plan.kind)).work_bytes)
    else:
        work_space = doubles(kind) * (engine.solver.memory + planning.solution_bytes(call, data))
        if call == "jacobian":
            work_space += threads_of_a_row * Image(engine.jacobian(kind).tables).work_bytes
    return Cost(
        route=plan.route.name.lower(),
        solver=engine.solver.name,
        ordering=counts.ordering,
        unknowns=data.system.matrix.size,
        factor_entries=int(counts.entries),
        flops=doubles(kind) ** 2 * flops,
        bytes=int(plan.workers * work_space),
        threads=plan.workers * threads_of_a_row,
        lanes=WIDTH if plan.kind is LANES else 1,
    )


def _counts(engine: Engine, plan: Plan) -> _SolverCounts:
    solver = engine.solver
    system = engine.data.system
    loads = system.shape[0]
    if isinstance(solver, Multigrid):  # a forecast: the number of iterations depends on σ
        return _SolverCounts(
            "none", solver.factor_entries, readings=solver.flops, fields=0.0, column=solver.flops / loads
        )
    if isinstance(solver, Tree):
        schedule = solver.lane_schedule if plan.kind is LANES else solver.schedule
        entries = schedule.factor_entries()
        backward = 2.0 * entries * loads  # the factorisation includes the forward half
        factor = float(schedule.flops().sum())
        ordering = system.matrix.ordering
        if system.symmetric:
            return _SolverCounts(ordering, entries, readings=factor, fields=backward, column=4.0 * entries)
        return _SolverCounts(ordering, entries, readings=factor + backward, fields=0.0, column=4.0 * entries)
    if isinstance(solver, Pardiso):
        return _library_counts("mkl", solver.factor_entries, solver.flops, loads)

    # SuperLU has no analysis without a factorisation, and computes both triangles.
    B = system.matrix.at(engine.data.extended(np.ones(engine.n)))
    lengths = np.diff(decomposed(B).L.indptr)
    entries = float(lengths.sum())
    factor = 2.0 * float(np.square(lengths - 1.0).sum())
    return _library_counts("minimum degree", entries, factor, loads)


def _library_counts(ordering: str, entries: float, factor_flops: float, loads: int) -> _SolverCounts:
    """The counts of a factorisation that is followed by a whole solve for each load."""
    column = 4.0 * entries
    return _SolverCounts(ordering, entries, readings=factor_flops + column * loads, fields=0.0, column=column)


def _further_flops(engine: Engine, call: Call, counts: _SolverCounts, plan: Plan) -> float:
    """What a derivative adds to the work of F."""
    if call in ("forward", "update"):
        return 0.0
    system = engine.data.system
    terms = system.matrix.terms
    p, q = system.shape
    if call != "jacobian" and not plan.compiled and planning.has_many_loads(system, plan.kind):
        triangle = float(system.matrix.size) * p * p
        _, pattern, _ = system.matrix.pattern
        return counts.fields + triangle + 2.0 * (p * len(pattern) + len(terms.values))
    if call != "jacobian":
        adjoint = 2.0 * system.matrix.size * p * q if system.symmetric else counts.column * p
        return counts.fields + adjoint + 2.0 * p * (len(terms.values) + len(terms.dofs))
    jacobian = engine.jacobian(plan.kind)
    if jacobian.products.by_columns:
        return counts.fields + engine.n * p * counts.column + 2.0 * p * len(terms.values)
    sensors = 0.0 if system.symmetric else counts.column * q
    return counts.fields + sensors + jacobian.flops


def _spared_by_an_update(tree: Tree, n: int) -> float:
    """The flops of the fronts that a change of one parameter does not reach, on average."""
    flops = tree.schedule.flops()
    parameters = np.unique(np.linspace(0, n - 1, _UPDATES).round().astype(int))
    return float(flops.sum() - np.mean([flops[tree.path([i])].sum() for i in parameters]))


def _threads_of_a_row(engine: Engine, call: Call, plan: Plan, kind: Kind) -> int:
    solver = engine.solver
    if plan.compiled or solver.name == "scipy" or (call == "update" and isinstance(solver, Tree)):
        return 1
    if isinstance(solver, Tree) and call == "forward":
        return plan.threads if len(solver.split(plan.threads, kind).phases) > 1 else 1
    return plan.threads
