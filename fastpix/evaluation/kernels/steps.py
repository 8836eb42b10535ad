"""The steps of the entry points. Each works on the σ that stand in a program: one, or one in each lane.

numba compiles only one side of a test `argument is None`. So `kind is None` selects the code for SCALAR, and
the argument `in_lanes`, which is None unless the kind is LANES, selects that for lanes.
"""

import numpy as np

from fastpix._base.jit import helper, inlined
from fastpix._base.simd.aliases import Kind, Ptr
from fastpix._base.simd.pointer import address, ptr
from fastpix._base.simd.target import WIDTH
from fastpix._base.simd.vector import get, lanes, of_one, span, store, zero_entry
from fastpix._base.types import Floats, Ints
from fastpix.evaluation.kernels.gradient import add_inner, apply_terms, contract, densify, minus_spread
from fastpix.evaluation.kernels.jacobian import fill_inner, fill_products
from fastpix.evaluation.kernels.program import Program
from fastpix.evaluation.kernels.readings import read, read_adjoint
from fastpix.evaluation.kernels.status import INDEFINITE, screen_rows
from fastpix.solvers.dense import AS_IS, product
from fastpix.solvers.system import sense
from fastpix.solvers.tree.fronts import FROM_BORDER, FROM_X, backward_solve, factor, forward_solve, read_sink
from fastpix.solvers.tree.lane_tiles import if_lanes
from fastpix.solvers.tree.lanes import backward_lanes, factor_lanes
from fastpix.solvers.tree.layout import Blocks
from fastpix.solvers.tree.one_column import backward_column, forward_column

Group = tuple[int, int]  # the rows of a batch that stand in a program: the first, and how many


@helper
def to_lanes(entries: Ptr, rows: Floats, group: Group, kind: Kind) -> None:
    """Interleave the rows of a group. Spare lanes repeat its last row, and a single row serves all groups."""
    first, count = group
    length = rows.shape[1]
    for lane in range(lanes(kind)):
        row = ptr(rows) + min(first + min(lane, count - 1), len(rows) - 1) * length
        for i in range(length):
            entries[i * lanes(kind) + lane] = row[i]


@helper
def from_lanes(rows: Floats, entries: Ptr, group: Group, kind: Kind) -> None:
    """The reverse of `to_lanes`."""
    first, count = group
    length = rows.shape[1]
    for lane in range(count):
        row = ptr(rows) + (first + lane) * length
        for i in range(length):
            row[i] = entries[i * lanes(kind) + lane]


@helper
def spoil(results: Floats, row: int) -> None:
    """Fill a row with NaN, unless these results are not wanted and so have no rows."""
    if len(results):
        length = results.size // len(results)
        for i in range(length):
            ptr(results)[row * length + i] = np.nan


@inlined
def u_blocks(program: Program) -> Blocks:
    return address(ptr(program.tree.u)), program.tree.u_at


@inlined
def s_blocks(program: Program) -> Blocks:
    return address(ptr(program.tree.s)), program.tree.s_at


@inlined
def _factor(program: Program, todo: Ints, kind: Kind, in_lanes: bool | None) -> bool:
    tree = program.tree
    if in_lanes is None:
        return factor(tree.table, todo, u_blocks(program), s_blocks(program), program.sigma, kind) < 0
    else:
        return factor_lanes(tree.table, tree.lanes, tree.u, program.sigma)


@helper
def factor_group(program: Program, sigmas: Floats, group: Group, todo: Ints, kind: Kind) -> int:
    """Screen the σ of a group, and compute the fronts `todo` for them. Returns the group's status."""
    first, count = group
    status = screen_rows(program.screening, sigmas[first : first + count], kind)
    if status < 0:
        return status
    sigma = ptr(program.sigma)
    to_lanes(sigma, sigmas, group, kind)
    to_lanes(sigma + sigmas.shape[1] * lanes(kind), program.constants, group, kind)
    return status if _factor(program, todo, kind, if_lanes(kind)) else INDEFINITE


@helper
def factor_next(program: Program, sigmas: Floats, first: int, kind: Kind) -> tuple[int, int]:
    """Factor the rows from `first` on, as many as there are lanes. Returns how many, and their status.

    If one of them fails, the first goes alone. So a negative status is always that of one row.
    """
    count = min(lanes(kind), len(sigmas) - first)
    while True:
        status = factor_group(program, sigmas, (first, count), program.tree.all_fronts, kind)
        if status >= 0 or count == 1:
            return count, status
        count = 1


@helper
def reached_fronts(program: Program, sigma: Floats) -> int:
    """List in `update.todo` the fronts that differ between σ and the last one, and return their number."""
    work = program.update
    links = work.links
    reached = work.reached
    for i in range(len(sigma)):
        if sigma[i] != work.last[i]:
            for link in range(links.start[i], links.start[i + 1]):
                k = links.front[link]
                while k >= 0 and not reached[k]:
                    reached[k] = 1
                    k = links.parent[k]
    count = 0
    for k in range(len(reached)):
        if reached[k] or not work.ready[0]:
            work.todo[count] = k
            count += 1
        reached[k] = 0
    return count


@helper
def _solve_loads(program: Program, kind: Kind, in_lanes: bool | None) -> None:
    tree = program.tree
    if kind is None and program.one_load:
        backward_column(tree.table, u_blocks(program), program.X, program.front, FROM_BORDER)
    elif in_lanes is not None and program.one_load:
        backward_lanes(tree.table, u_blocks(program), program.X, program.front)
    else:
        backward_solve(
            tree.table, tree.all_fronts, u_blocks(program), program.X, program.front, FROM_BORDER, kind
        )


@helper
def solve_loads(program: Program, kind: Kind) -> None:
    """X = B⁻¹Y."""
    _solve_loads(program, kind, if_lanes(kind))


@helper
def _solve(program: Program, Z: Floats, front: Floats, kind: Kind) -> None:
    """Z = B⁻¹Z."""
    tree = program.tree
    forward_solve(tree.table, u_blocks(program), Z, front, kind)
    backward_solve(tree.table, tree.all_fronts, u_blocks(program), Z, front, FROM_X, kind)


@helper
def read_F(program: Program, kind: Kind) -> None:
    """Compute F. Unless the system is symmetric, the loads must have been solved for."""
    if program.symmetric:
        sink = len(program.tree.all_fronts) - 1
        read_sink(program.tree.table.fronts, s_blocks(program), sink, program.H, kind)
    else:
        sense(program.sensors, program.X, program.H)
    read(program.H, program.inner, program.sigma, program.read_table, program.mixed, program.F, kind)


@helper
def solve_F(program: Program, kind: Kind) -> None:
    """Compute F, with no solve that it does not need."""
    if not program.symmetric:
        solve_loads(program, kind)
    read_F(program, kind)


@helper
def weigh_residual(program: Program, misfit: Ptr, kind: Kind) -> None:
    """Store ½‖weights·(F − data)‖² at `misfit`, and turn the weights into its gradient in F."""
    F = ptr(program.F)
    weights = ptr(program.gradient.weights)
    data = ptr(program.gradient.data)
    total = zero_entry(kind)
    for i in range(len(program.F) // span(kind)):
        at = i * span(kind)
        weight = get(weights, at, kind)
        residual = weight * (get(F, at, kind) - get(data, at, kind))
        store(weights, at, weight * residual)
        total += residual * residual
    store(misfit, 0, 0.5 * total)


@helper
def pull_back(program: Program, kind: Kind) -> None:
    """gradient[i] = Σ weights·∂F/∂σᵢ, from X. These are the steps of `Evaluation.vjp`."""
    work = program.gradient
    read_adjoint(work.weights, program.read_table, program.mixed, program.H, kind)
    if program.symmetric:
        product(work.Z, program.X, program.H, AS_IS, kind)
    else:
        minus_spread(program.sensors, program.H, work.Z)
        if kind is None and program.one_load:
            forward_column(program.tree.table, u_blocks(program), work.Z, program.front)
            backward_column(program.tree.table, u_blocks(program), work.Z, program.front, FROM_X)
        else:
            _solve(program, work.Z, program.front, kind)
    contract(program.terms, program.X, work.Z, work.gradient, kind)
    add_inner(program.inner, program.H, program.sigma, work.gradient, kind)


@helper
def _solve_sensors(program: Program, kind: Kind) -> None:
    """M = B⁻¹R, unless that is X."""
    if not program.symmetric:
        densify(program.sensors, program.jacobian.M, kind)
        _solve(program, program.jacobian.M, program.jacobian.front, kind)


@helper
def _take_lane(out: Floats, X: Floats, lane: int) -> None:
    for r in range(len(X)):
        to = ptr(out) + r * out.shape[1]
        source = ptr(X) + (r * X.shape[1] + lane)
        for j in range(X.shape[1] // WIDTH):
            to[j] = source[j * WIDTH]


@helper
def _write_products(program: Program, lane: int, J: Floats, kind: Kind, in_lanes: bool | None) -> None:
    """Write −XᵀBᵢM to J (F.size, n), for the σ in one lane. These are the steps of `Jacobian.fill`."""
    work = program.jacobian
    tables = program.products
    if in_lanes is not None:
        _take_lane(work.one_X, program.X, lane)
        _take_lane(work.one_M, work.M, lane)
    if len(tables.load_mix):
        product(work.left, work.one_X, tables.load_mix, AS_IS, of_one(kind))
        if not tables.one_side:
            product(work.right, work.one_M, tables.sensor_mix, AS_IS, of_one(kind))

    all_terms = (0, len(tables.cells.full))
    fill_products(tables, all_terms, work.left, work.right, J, of_one(kind))


@helper
def _write_column(program: Program, i: int, group: Group, J: Floats, kind: Kind) -> None:
    """Write −RᵀB⁻¹BᵢX to column i of a group's J. These are the steps of `Evaluation.jvp`."""
    work = program.columns
    work.direction[i] = -1.0
    apply_terms(program.terms, work.direction, program.X, work.Z)
    work.direction[i] = 0.0
    _solve(program, work.Z, program.front, kind)
    sense(program.sensors, work.Z, program.H)
    read(program.H, work.no_inner, program.sigma, program.read_table, program.mixed, program.F, kind)

    first, count = group
    _, size, row_length = J.shape
    for lane in range(count):
        column = ptr(J) + ((first + lane) * size * row_length + i * span(of_one(kind)))
        for t in range(size):
            store(column, t * row_length, get(ptr(program.F), t * span(kind) + lane, of_one(kind)))


@helper
def write_jacobians(program: Program, group: Group, J: Floats, kind: Kind) -> None:
    """Write a group's rows of J (k, F.size, n), once the loads are solved for."""
    first, count = group
    if program.products.by_columns:
        for i in range(J.shape[2] // span(of_one(kind))):
            _write_column(program, i, group, J, kind)
    else:
        _solve_sensors(program, kind)
    for lane in range(count):
        own = J[first + lane]
        if not program.products.by_columns:
            _write_products(program, lane, own, kind, if_lanes(kind))
        fill_inner(program.products.inner, program.sigma[lane:], span(kind), own, of_one(kind))
