"""The one place that decides how a call is run. Every route gives the same numbers, to rounding.

`choose` takes the first route that applies:

| Route    | When                                                                            |
|----------|---------------------------------------------------------------------------------|
| SINGLE   | The solver is not the tree; or the call is a complex misfit or update           |
| LANES    | A vector of real rows whose factors stay in the cache; fewer if those are small |
| SINGLE   | F alone, if it is long and threads would share its factorisation                |
| SINGLE   | A derivative or an update that is so long that the interpreter's share is small |
| KERNEL   | Otherwise                                                                       |

On the last route and in lanes, a real system with one load has solves of its own (`solves_one_load`).
A Jacobian that solves for many sensors takes no lanes.
On SINGLE, a large symmetric system with many loads has products of its own (`has_many_loads`).
Threads take separate rows if there is enough work and memory. Otherwise they share each row.

`products` decides how J is made of the solutions:

| Choice                  | When                                                                  |
|-------------------------|-----------------------------------------------------------------------|
| One `jvp` a parameter   | There are far more sensors than parameters times loads                |
| Mix the products        | The mixes are sparse, and make far more readings than there are pairs |
| Mix the solutions       | Any other mixes                                                       |
| One product a pair      | Few of all pairs of load and sensor are readings                      |
| A term in each lane     | Real σ, and many terms that are all small; not with mixed products    |

The times behind these decisions are in `_base/costs.py`. Scans choose their routes in `scans/`.
"""

import enum
from typing import NamedTuple

import numpy as np

from fastpix._base import costs, limits
from fastpix._base.simd.aliases import COMPLEX, LANES, SCALAR, Kind
from fastpix._base.simd.target import WIDTH, doubles, padded
from fastpix.affine.data import ModelData
from fastpix.evaluation.kernels import small_terms
from fastpix.evaluation.kernels.jacobian import Products
from fastpix.evaluation.kernels.program import F_ALONE, Call
from fastpix.solvers.system import LinearSystem, Solver
from fastpix.solvers.tree.solver import Tree

NEVER = 2**63 - 1  # rows
_MANY_LOADS = 32  # columns of Λ. The kernels for many loads need four vectors
_MANY_LOADS_WORK = 2**21  # multiply-adds of their dense product that repay the calls from Python
_MANY_SENSORS = 32  # from here on, a Jacobian that solves for them takes no lanes
_TASK_DOUBLES = 2**18  # of σ or of F that a task copies
_TASKS_A_THREAD = 16  # so that a slow thread holds up little


class Route(enum.Enum):
    """How the rows of a batch are computed."""

    SINGLE = "one σ at a time, through the solver's factor"
    KERNEL = "one kernel on the tree"
    LANES = "one kernel on the tree, with one σ in each lane of a vector"


class Forced(NamedTuple):
    """Decisions that tests and benchmarks take in place of the plan. They must be possible for the model."""

    route: Route | None = None
    one_load: bool | None = None
    by_columns: bool | None = None
    mixes_products: bool | None = None
    by_pairs: bool | None = None
    small_terms: bool | None = None


class Plan(NamedTuple):
    """A route, and how the rows are shared out."""

    route: Route
    compiled: bool  # whether the route is an entry point
    kind: Kind  # of the entries that the route computes with
    workers: int  # threads that take tasks
    threads: int  # threads that one row may use
    rows: int  # of a task


class Request(NamedTuple):
    """A call that is to be planned."""

    call: Call
    rows: int  # at least one
    threads: int
    kind: Kind = SCALAR  # or COMPLEX
    products_seconds: float = 0.0  # of one row's Jacobian, beyond its solves


def choose(request: Request, data: ModelData, solver: Solver, forced: Route | None = None) -> Plan:
    """The plan for a call."""
    in_lanes = _takes_lanes(request, data, solver) if forced is None else forced is Route.LANES
    seconds = row_seconds(request, solver, in_lanes=in_lanes)
    workers = _workers(request, data, solver, seconds)
    if in_lanes and request.call != "jacobian":  # except in J, a part of a vector costs as much as all
        workers = min(workers, -(-request.rows // WIDTH))
    threads = request.threads if workers == 1 else 1
    rows = _task_rows(request, data, seconds, workers)
    if in_lanes:
        rows = min(padded(rows), _share_of_lanes(request, workers))
        return Plan(Route.LANES, compiled=True, kind=LANES, workers=workers, threads=threads, rows=rows)
    route = forced or _route(request._replace(threads=threads), solver)
    return Plan(route, route is Route.KERNEL, request.kind, workers, threads, rows)


def _takes_lanes(request: Request, data: ModelData, solver: Solver) -> bool:
    if not isinstance(solver, Tree) or request.kind is not SCALAR:
        return False
    return request.rows >= lanes_from(request.call, data, solver)


def _share_of_lanes(request: Request, workers: int) -> int:
    """The most rows of a task: whole vectors, unless a thread would then have no Jacobian to make."""
    even_share = -(-request.rows // workers)
    return even_share if request.call == "jacobian" else padded(even_share)


def _route(request: Request, solver: Solver) -> Route:
    """The route for one σ at a time."""
    if not isinstance(solver, Tree):
        return Route.SINGLE
    if request.kind is not SCALAR and request.call in ("misfit", "misfit_value", "update"):
        return Route.SINGLE
    return Route.SINGLE if _is_long(request, solver) else Route.KERNEL


def solves_one_load(data: ModelData, kind: Kind, forced: Forced) -> bool:
    """Whether an entry point uses the solves for one load. Register tiles would be mostly idle there."""
    return kind is not COMPLEX and data.system.shape[0] == 1 and forced.one_load is not False


def lanes_from(call: Call, data: ModelData, tree: Tree) -> int:
    """The least number of rows that are faster in lanes. It depends on the work space of one vector."""
    if call == "jacobian" and _solves_many_sensors(data):
        return NEVER
    size = tree.lane_memory + 8.0 * WIDTH * data.system.shape[0] * len(data.read_table.C)
    if call not in F_ALONE:
        size += 4 * WIDTH * solution_bytes(call, data)
    if size > costs.LANE_CACHE:
        return NEVER
    least = 3 if WIDTH == 8 else 2
    return min(WIDTH, least + int(size / costs.LANE_BYTES_A_ROW))


def _solves_many_sensors(data: ModelData) -> bool:
    """Whether J is mostly solves for sensors. They fill whole vectors, so lanes only take more cache."""
    return not data.system.symmetric and data.system.shape[1] >= _MANY_SENSORS and not _by_columns(data)


def _by_columns(data: ModelData) -> bool:
    """Whether a solve for each parameter and load is far less than a solve for each sensor."""
    p, q = data.system.shape
    return not data.system.symmetric and 2 * data.n * padded(p) + 200 < q


def _is_long(request: Request, tree: Tree) -> bool:
    """Whether a row takes long enough to run from Python, which can use threads and frees the factor."""
    seconds = tree.seconds * (1 if request.kind is SCALAR else costs.COMPLEX)
    if request.call == "update":
        return seconds > costs.INTERPRETED_UPDATE
    if max(seconds, request.products_seconds) < costs.INTERPRETED:
        return False
    return request.call not in F_ALONE or len(tree.split(request.threads, request.kind).phases) > 1


def row_seconds(request: Request, solver: Solver, *, in_lanes: bool) -> float:
    """The estimated time of one row on one thread."""
    passes = 2 if request.call in ("vjp", "misfit") else 1
    slowdown = 1 if request.kind is SCALAR else costs.COMPLEX
    factorisation = solver.lane_seconds if in_lanes and isinstance(solver, Tree) else solver.seconds
    return passes * slowdown * factorisation + request.products_seconds


def solution_bytes(call: Call, data: ModelData) -> float:
    """The size of the real solutions that one row holds."""
    p, q = data.system.shape
    if call in ("vjp", "misfit"):
        columns = 2 * p
    elif call == "jacobian" and _by_columns(data):
        columns = 3 * p
    elif call == "jacobian" and not data.system.symmetric:
        columns = p + q
    else:
        columns = p
    return 8.0 * data.system.matrix.size * columns


def _workers(request: Request, data: ModelData, solver: Solver, seconds: float) -> int:
    """How many threads take rows. Together they use at most a quarter of the memory."""
    if request.rows * seconds <= costs.THREADED:
        return 1
    memory = doubles(request.kind) * (solver.memory + solution_bytes(request.call, data))
    fitting = int(limits.memory_limit() / (4 * memory)) if memory > 2**26 else request.rows
    return max(1, min(request.threads, request.rows, fitting))


def _task_rows(request: Request, data: ModelData, seconds: float, workers: int) -> int:
    tasks = 1
    if workers > 1:
        worthwhile = int(request.rows * seconds / costs.THREADED)
        tasks = max(workers, min(_TASKS_A_THREAD * workers, worthwhile))
    even_share = -(-request.rows // tasks)
    interruptible = int(costs.TASK / seconds)
    fitting = _TASK_DOUBLES // max(data.n, len(data.readout.load))
    return max(1, min(even_share, interruptible, fitting))


def has_many_loads(system: LinearSystem, kind: Kind) -> bool:
    """Whether the `jvp` and `vjp` of a factor use the kernels of `kernels/many_loads.py`."""
    columns = padded(system.shape[0])
    large = columns >= _MANY_LOADS and system.matrix.size * columns**2 >= _MANY_LOADS_WORK
    return large and system.symmetric and kind is SCALAR


def keeps_factors(plan: Plan, solver: Solver) -> bool:
    """Whether the gradients of this plan are faster from factors that were kept since F was computed."""
    return plan.route is not Route.LANES and (not plan.compiled or solver.seconds > costs.INTERPRETED_UPDATE)


def products(data: ModelData, kind: Kind, forced: Forced) -> Products:
    """How the Jacobian is made of real or complex solutions."""
    readout = data.readout
    load = readout.load
    sensor = readout.sensor
    shape = data.system.shape
    sums = None

    long_list = len(readout.A) * len(readout.C) > 2 * shape[0] * shape[1]
    mixes_products = readout.mixed and _forced_or(forced.mixes_products, long_list)
    unmixed = readout.unmixed(data.system.symmetric) if mixes_products else None
    if unmixed is not None:
        load, sensor, sums = unmixed
    elif readout.mixed:
        shape = (len(readout.A), len(readout.C))

    few_pairs = 12 * len(load) < shape[0] * shape[1]
    largest_term = np.diff(data.system.matrix.terms.start[: data.n + 1]).max()
    fit_lanes = kind is SCALAR and sums is None and largest_term <= small_terms.LARGEST
    return Products(
        by_columns=_forced_or(forced.by_columns, _by_columns(data)),
        load=load,
        sensor=sensor,
        shape=shape,
        mixes_solutions=readout.mixed and sums is None,
        sums=sums,
        by_pairs=_forced_or(forced.by_pairs, few_pairs),
        small_terms=bool(fit_lanes) and _forced_or(forced.small_terms, data.n >= small_terms.GROUP),
    )


def _forced_or(forced: bool | None, chosen: bool) -> bool:
    return chosen if forced is None else forced
