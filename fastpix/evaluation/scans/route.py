"""The one place that chooses how a grid is scanned. Every route gives the same numbers, to rounding."""

import enum
import math
from typing import NamedTuple

from fastpix._base import costs
from fastpix._base.simd.aliases import COMPLEX, LANES, SCALAR, Kind
from fastpix._base.simd.target import WIDTH
from fastpix.affine.solver_choice import uses_multigrid
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.scans import chain
from fastpix.evaluation.scans.chain import LinkShape
from fastpix.evaluation.scans.dense_form import LARGEST
from fastpix.evaluation.scans.edges import Edges
from fastpix.evaluation.scans.points import Grid
from fastpix.solvers.choice import may_choose_pardiso
from fastpix.solvers.tree.solver import Tree

_MOST_DOUBLES = 2**24  # of a dense form, and of the work space of each thread
_MOST_KEPT = 256  # choices of one engine


class ScanRoute(enum.Enum):
    """How the points of a grid are computed."""

    BATCH = "a factorisation of the model for each point"
    RESTRICTED = "a factorisation of the restricted model for each point"
    LINE = "an eigenproblem for each line of the longest axis"
    PLANE = "a tridiagonal matrix for each such line, in the lanes"
    CHAIN = "a front for each axis, computed again only when that axis moves"


class Choice(NamedTuple):
    """A route, and what it needs to know."""

    route: ScanRoute
    order: tuple[int, ...]  # the axes, from the one that should move least often
    set_up: float  # rough seconds, before the first point
    seconds: float  # rough seconds on one thread, for all points
    sparse: bool = False  # whether the sparse solver restricts the model first
    kind: Kind = SCALAR  # of the entries of a chain


class ForcedScan(NamedTuple):
    """Decisions that tests and benchmarks take in place of `choose`, wherever they are possible."""

    route: ScanRoute | None = None
    sparse: bool | None = None
    lanes: bool | None = None


FORCED = ForcedScan()


def choose(engine: Engine, grid: Grid, threads: int) -> Choice:
    """The route that should be fastest on this many threads, for a grid of at least one axis and point.

    1. A grid that takes less time as a batch than any other route takes to set up is a batch.
    2. So is a grid of a model that is better iterated on than factored, or that needs refinement.
    3. With PARDISO the model is always restricted, so that one factorisation serves the whole grid.
    4. The line, the plane and the chain need a dense form that is small enough. The first two need real σ.
    5. That form is made directly from a small model, and after a sparse restriction from a large one.
    6. Of the routes that remain, the one with the least estimated time is taken.

    Comparing the routes takes as long as a short scan, so the engine keeps the choice for each shape of grid.
    """
    choice = _kept_choice(engine, grid, threads)
    if choice.route is ScanRoute.BATCH or engine.rounding.grid_is_plain(grid.extremes(engine.n)):
        return choice
    return _batch(grid, _row_seconds(engine, grid.dtype))


def _kept_choice(engine: Engine, grid: Grid, threads: int) -> Choice:
    kept = engine.scan_routes
    pixels = tuple([members.tobytes() for members in grid.groups])
    shape = (pixels, grid.lengths, grid.dtype, threads, FORCED)
    choice = kept.get(shape)
    if choice is None:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        choice = _by_shape(engine, grid, threads)
        kept[shape] = choice
    return choice


def _by_shape(engine: Engine, grid: Grid, threads: int) -> Choice:
    """The choice from the pixels and lengths of the axes, without a look at their values.

    The solver's analysis may take longer than the scan. So it is only asked for its time if that can matter.
    """
    pardiso = uses_pardiso(engine)
    short = FORCED.route is None and not pardiso and _is_short(engine, grid, threads)
    if short or uses_multigrid(engine.data, engine.options.solver, solves=grid.points):
        return _batch(grid, _row_seconds(engine, grid.dtype))

    edges = Edges.of(engine.data.system.matrix, grid.groups)
    direct = math.inf if pardiso else _direct_seconds(engine, grid, edges)
    dense = []
    if edges.size <= LARGEST and _form_doubles(engine, grid, edges.size) <= _MOST_DOUBLES:
        dense = [*_chain(engine, grid, edges), *_expansions(engine, grid, edges)]

    def fastest(row: float) -> Choice:
        """The choice if a point of a batch takes this long."""
        restriction = _restriction_seconds(engine, edges, row)
        restricted = _batch(grid, min(row, _dense_row_seconds(engine, grid, edges.size)))
        choices = [restricted._replace(route=ScanRoute.RESTRICTED, set_up=restriction, sparse=True)]
        if not pardiso or FORCED.route is ScanRoute.BATCH:
            choices.append(_batch(grid, row))
        sparse = direct > restriction if FORCED.sparse is None else FORCED.sparse
        form = costs.SCAN_START + costs.SCAN_AXIS * len(grid.values) + min(direct, restriction)
        choices += [each._replace(set_up=form + each.set_up, sparse=sparse) for each in dense]
        forced = [each for each in choices if each.route is FORCED.route]
        return min(forced or choices, key=lambda each: elapsed(each, threads))

    # Choose with a lower bound on a point's time first. Choose again only if its true time could change that.
    best = fastest(_least_row_seconds(engine))
    factors_each_point = best.route in (ScanRoute.BATCH, ScanRoute.RESTRICTED)
    could_be_direct = best.sparse and direct < math.inf
    return fastest(_row_seconds(engine, grid.dtype)) if factors_each_point or could_be_direct else best


def uses_pardiso(engine: Engine) -> bool:
    """Whether PARDISO is the model's solver. A model that is too small for it is not analysed to find out."""
    if engine.options.solver != "auto":
        return engine.options.solver == "pardiso"
    return may_choose_pardiso(engine.data.system) and engine.solver.name == "pardiso"


def _batch(grid: Grid, row: float) -> Choice:
    return Choice(ScanRoute.BATCH, tuple(range(len(grid.values))), 0.0, grid.points * row)


def _is_short(engine: Engine, grid: Grid, threads: int) -> bool:
    """Whether a batch takes less time than the least set-up of any other route."""
    longest_row = threads * (costs.SCAN_START + costs.SCAN_AXIS * len(grid.values)) / grid.points
    return _least_row_seconds(engine) < longest_row and _row_seconds(engine, grid.dtype) < longest_row


def elapsed(each: Choice, threads: int) -> float:
    """The seconds that a caller waits, with the time to wake other threads. Lines use only one."""
    if threads == 1 or each.seconds <= costs.THREADED or each.route is ScanRoute.LINE:
        return each.set_up + each.seconds
    return each.set_up + each.seconds / threads**costs.SCALING + costs.THREADED / 2


def _border(engine: Engine) -> int:
    """The number of loads and of sensors that differ from them."""
    system = engine.data.system
    return system.shape[0] if system.symmetric else sum(system.shape)


def _slowdown(dtype: type) -> float:
    """The time of this type's arithmetic over that of real arithmetic."""
    return costs.COMPLEX if dtype is complex else 1.0


def _readout_seconds(engine: Engine) -> float:
    """The time to make one F from H, and to write it."""
    readout = engine.data.readout
    mixing = readout.A.shape[1] * (engine.size + len(readout.C))
    return costs.SCAN_ENTRY * engine.size + 2 * costs.FLOP * mixing


def _least_row_seconds(engine: Engine) -> float:
    """A lower bound on the time of one point in a batch: it sums a triangle of each term."""
    return costs.ENTRY * len(engine.data.system.matrix.terms.values) / 2


def _row_seconds(engine: Engine, dtype: type) -> float:
    """The time of one point in a batch."""
    solver = engine.solver
    if dtype is float and isinstance(solver, Tree) and solver.lane_memory < costs.LANE_CACHE:
        factorisation = solver.lane_seconds
    else:
        factorisation = _slowdown(dtype) * solver.seconds
    row = factorisation + _readout_seconds(engine) + costs.SCAN_ENTRY * engine.n
    return max(row, _least_row_seconds(engine))


def _dense_row_seconds(engine: Engine, grid: Grid, N: int) -> float:
    """The time of one point in a batch of a dense model with N unknowns."""
    flops = N * N * (N / 3 + engine.data.system.shape[0]) + 2 * N * math.prod(engine.data.system.shape)
    factorisation = costs.FLOP / WIDTH * flops + costs.ENTRY * N * N
    return _slowdown(grid.dtype) * factorisation + _readout_seconds(engine)


def _restriction_seconds(engine: Engine, edges: Edges, row: float) -> float:
    """The time to restrict and condense the sparse model."""
    entries = len(engine.data.system.matrix.terms.values)
    bordered = costs.FLOP / WIDTH * edges.size**3 + costs.RESTRICTION_ENTRY * edges.size**2
    return costs.RESTRICTION + costs.RESTRICTION_ENTRY * entries + 2 * row + bordered


def _form_doubles(engine: Engine, grid: Grid, N: int) -> int:
    """The memory of a dense form with N unknowns."""
    p, q = engine.data.system.shape
    return (N + p) * (N + _border(engine)) + len(grid.values) * p * q


def _direct_seconds(engine: Engine, grid: Grid, edges: Edges) -> float:
    """The time to make the dense form from the model as it is. That does not condense an axis's interior."""
    system = engine.data.system
    N = system.matrix.size
    if edges.interior or N > LARGEST or _form_doubles(engine, grid, N) > _MOST_DOUBLES:
        return math.inf
    whole = LinkShape(N - edges.size, N + system.shape[0], N + _border(engine))
    dense = costs.FLOP / WIDTH * whole.flops + costs.NUMPY_ENTRY * whole.rows * whole.columns
    return _slowdown(grid.dtype) * (dense + costs.NUMPY_ENTRY * len(system.matrix.terms.values))


def _chain(engine: Engine, grid: Grid, edges: Edges) -> list[Choice]:
    """The chain, with each kind of entry whose fronts fit. Its order is built from the end.

    A link that takes c seconds should follow one that takes c′ if c/(1 − 1/n) < c′/(1 − 1/n′), where n and
    n′ are the lengths of their axes.
    """
    loads = engine.data.system.shape[0]
    border = _border(engine)
    lengths = grid.lengths
    later = 0  # the unknowns of the axes that are placed already

    def shape_of(g: int) -> LinkShape:
        unknowns = (later | edges.sets[g]).bit_count()
        return LinkShape(unknowns - later.bit_count(), unknowns + loads, unknowns + border)

    def rank_of(g: int) -> float:
        return (shape_of(g).flops + 1) / (1 - 1 / lengths[g]) if lengths[g] > 1 else math.inf

    order: list[int] = []
    shapes: list[LinkShape] = []
    left = list(reversed(range(len(lengths))))  # of equals, the last axis stays last
    while left:
        g = min(left, key=rank_of)
        left.remove(g)
        order.insert(0, g)
        shapes.insert(0, shape_of(g))
        later |= edges.sets[g]

    choices = []
    for kind in _kinds(shapes, grid.dtype):
        memory = chain.work_bytes(shapes, kind)
        if memory > 8 * _MOST_DOUBLES:
            continue
        link_seconds = [each.seconds(kind) for each in shapes]
        seconds, _ = chain.walk_seconds(link_seconds, [lengths[g] for g in order], kind)
        seconds += grid.points * _readout_seconds(engine)
        set_up = costs.CHAIN_START + costs.SCAN_AXIS * len(order) + costs.NUMPY_ENTRY * memory / 8
        set_up += sum(link_seconds)  # every thread begins by computing every link
        choices.append(Choice(ScanRoute.CHAIN, tuple(order), set_up, seconds, kind=kind))
    return choices


def _kinds(shapes: list[LinkShape], dtype: type) -> list[Kind]:
    """The kinds of entry that a chain may have. Lanes need real σ, and a last front that stays cached."""
    if dtype is complex:
        return [COMPLEX]
    if FORCED.lanes is False or 8 * shapes[-1].doubles(LANES) > costs.CHAIN_LAST_BYTES:
        return [SCALAR]
    return [LANES] if FORCED.lanes else [LANES, SCALAR]


def _expansions(engine: Engine, grid: Grid, edges: Edges) -> list[Choice]:
    """The line along the longest axis, and the plane of the two longest. Both need real eigenvalues."""
    readout = engine.data.readout
    N = edges.size
    probes = len(readout.A) + len(readout.C) if readout.mixed else _border(engine)
    if grid.dtype is complex or not N or (N + readout.C.shape[1]) * (probes + engine.size) > _MOST_DOUBLES:
        return []
    lengths = grid.lengths
    order = tuple(sorted(range(len(lengths)), key=lengths.__getitem__))
    ranks = [edges.sets[g].bit_count() for g in order]
    readings = engine.size * (0.55 if engine.data.symmetric else 1.0)  # the distinct ones, roughly

    def centre_seconds(rank: int, columns: int) -> float:
        """The time to expand around one centre."""
        solves = costs.LAPACK_FLOP * N * (N * N / 3 + (N + 2 * rank) * columns)
        eigenproblem = costs.EIGENPROBLEM * rank**2 * (1 + rank / 200)
        return costs.EXPANSION + solves + eigenproblem + costs.NUMPY_ENTRY * N * (N + 2 * readings)

    r = ranks[-1]
    lines = grid.points // lengths[order[-1]]
    on_line = costs.LAPACK_FLOP * 2 * r * readings + costs.NUMPY_ENTRY * (r + readings + engine.size)
    line_seconds = lines * centre_seconds(r, r + probes) + grid.points * on_line
    choices = [Choice(ScanRoute.LINE, order, costs.EXPANSION, line_seconds)]
    if len(order) > 1:
        planes = lines // lengths[order[-2]]
        vectors = planes * -(-lengths[order[-2]] // WIDTH)
        reflections = costs.PLANE_REFLECTION * r * (r + probes) * (r + ranks[-2])
        on_plane = costs.ENTRY * r * (3 + readings) + costs.SCAN_ENTRY * WIDTH * engine.size
        centres = planes * (costs.EXPANSION + centre_seconds(ranks[-2], ranks[-2] + r + probes))
        seconds = vectors * (reflections + lengths[order[-1]] * on_plane)
        choices.append(Choice(ScanRoute.PLANE, order, costs.EXPANSION + centres, seconds))
    return choices
