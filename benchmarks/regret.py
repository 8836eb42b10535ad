"""Regret: the time of the route or solver that is chosen, over that of the best one that can be forced.

Each case is timed on every route. The choice is asked for apart, so that `refit.py` can try other
constants on the same times.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from report import in_turn

import fastpix as fp
from fastpix._base import costs
from fastpix._base.simd.aliases import COMPLEX, SCALAR
from fastpix.bench.timing import agree, draws, repeat
from fastpix.bench.workloads.sampling import aristoff_bangerth
from fastpix.evaluation import plan
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.plan import Forced, Route
from fastpix.evaluation.scans import route as scan_routes
from fastpix.evaluation.scans.scan import checked_grid
from fastpix.solvers.pardiso import mkl
from fastpix.solvers.pardiso import solver as pardiso

THREADS = 2
PASSES = 3
TURNS = 0.04  # seconds for all routes of one case, unless five rounds take longer
LONGEST = 0.03  # seconds: a call that should take longer is left out
HOPELESS = 3  # times the best route: one that is slower in its first calls is timed no further


class Case(NamedTuple):
    kind: str  # "call", "products", "scan" or "solver"
    label: str
    seconds: dict[str, float]  # of each forced way
    chosen: Callable[[], str]  # the way that is chosen, with the constants as they are now
    estimates: Callable[[], dict[str, float]] = dict  # the seconds that those constants give some ways

    def regret(self):
        return self.seconds[self.chosen()] / min(self.seconds.values())


def typical(grid):
    """The cases of a grid, with each time the median of several passes: a slow spell lasts for seconds."""
    passes = [list(grid()) for _ in range(PASSES)]
    cases = []
    for same in zip(*passes, strict=True):
        seconds = {way: np.median([case.seconds[way] for case in same]) for way in same[0].seconds}
        cases.append(same[0]._replace(seconds=seconds))
    return cases


@functools.cache
def models():
    def tank(h):
        return fp.eit(fp.disk(1, h, electrodes=16), z=0.01, currents=fp.adjacent_patterns(16))

    def cube(n):
        points = [fp.Point((x, 0.4, 0.6)) for x in (0.2, 0.4, 0.6, 0.8)]
        return fp.diffusion(fp.box(n, n, n, pixels=(2, 2, 2)), points)

    return {
        "reduced 4×4": fp.diffusion(fp.unit_square(4, h=1 / 24)).reduce(1e-4, (0.2, 5)),
        "3×3, h=1/60": fp.diffusion(fp.unit_square(3, h=1 / 60)),
        "3×3, h=1/120": fp.diffusion(fp.unit_square(3, h=1 / 120)),
        "8×8": fp.diffusion(fp.unit_square(8, h=1 / 48)),
        "12×12": fp.diffusion(fp.unit_square(12, h=1 / 96)),
        "15×15": fp.diffusion(fp.unit_square(15, h=1 / 60)),
        "one load": fp.Model(*aristoff_bangerth()),
        "coarse tank": tank(0.15),
        "tank": tank(0.05),
        "cube": cube(8),
    }


def twin(model, threads=THREADS, **decisions):
    """The same model on a new engine, which reads the constants anew."""
    engine = model._engine
    return fp.Model._of(Engine(engine.data, engine.options._replace(threads=threads), Forced(**decisions)))


_twins = {}


def chooser(name):
    """A model's engine for the present constants. `forget` must be called when they change."""
    if name not in _twins:
        _twins[name] = twin(models()[name])._engine
    return _twins[name]


def forget():
    _twins.clear()


def race(ways, new):
    """The median time of each way, after checking that all give the same numbers."""
    given = new()
    results = [call(given) for call in ways.values()]
    for result in results[1:]:
        agree(result, results[0], 1e-8)
    seconds = {}
    for name, call in ways.items():
        seconds[name] = repeat(call, lambda: given, 1)[0]
        if seconds[name] < 10 * LONGEST:
            seconds[name] = min(repeat(call, lambda: given, 2))
    close = [name for name in ways if seconds[name] < HOPELESS * min(seconds.values()) + 1e-3]
    times = in_turn([ways[name] for name in close], new, TURNS)
    return seconds | dict(zip(close, np.median(times, axis=1), strict=True))


def caller(model, call):
    if call == "vjp":
        return functools.partial(model.vjp, W=np.random.default_rng(0).normal(size=model.shape))
    if call != "update":
        return getattr(model, call)
    state = model.at(np.ones(model.n))
    return lambda sigma: state.update({int(sigma.argmax()): float(sigma.max())}).value


def call_cases():
    """Each route of the plan, on one thread and on two."""
    real = [("update", 1), *itertools.product(("forward", "vjp", "jacobian"), (1, 2, 3, 8, 64))]
    calls = [(*each, SCALAR) for each in real] + [("forward", rows, COMPLEX) for rows in (1, 2, 8)]
    for name, model in models().items():
        twins = {
            (route, threads): twin(model, threads, route=route) for route in Route for threads in (1, THREADS)
        }
        for call, rows, kind in calls:
            if rows > 1 and rows * model.cost(call).flops > LONGEST * 5e9:
                continue
            has_lanes = call != "update" and kind is SCALAR
            ways = {
                f"{route.name} on {threads}": caller(each, call)
                for (route, threads), each in twins.items()
                if has_lanes or route is not Route.LANES
            }
            new = draws(rows, model.n) if kind is SCALAR else with_phase(draws(rows, model.n))
            request = plan.Request(call, rows, THREADS, kind)
            yield Case(
                "call",
                f"{name}, {call} of {rows}{'' if kind is SCALAR else ' complex'}",
                race(ways, new),
                functools.partial(chosen_route, name, request),
                functools.partial(call_estimates, name, request),
            )


def with_phase(new):
    return lambda: new() * (1 + 0.5j)


def chosen_route(name, request):
    return f"{chooser(name).plan(*request[:4]).route.name} on {THREADS}"


def call_estimates(name, request):
    """Those of F on one thread, where there are enough rows to hide the interpreter."""
    if request.call != "forward" or request.rows < 8:
        return {}
    routes = [Route.KERNEL, Route.LANES] if request.kind is SCALAR else [Route.KERNEL]
    solver = chooser(name).solver
    return {
        f"{route.name} on 1": request.rows * plan.row_seconds(request, solver, in_lanes=route is Route.LANES)
        for route in routes
        if route is Route.KERNEL or solver.lane_memory < costs.LANE_CACHE
    }


def product_cases():
    """Each way to make J of the solutions."""
    rng = np.random.default_rng(0)
    cases = {name: models()[name] for name in ("8×8", "one load", "coarse tank", "tank")}
    for name, count in itertools.product(("8×8", "tank"), (8, 60)):
        pairs = rng.integers(0, min(models()[name].shape), (count, 2))
        cases[f"{name}, {count} pairs"] = models()[name].select(pairs)
    for name, model in cases.items():
        ways = {}
        for mixes, pairs, small in itertools.product((False, True), repeat=3):
            each = twin(model, by_columns=False, mixes_products=mixes, by_pairs=pairs, small_terms=small)
            ways.setdefault(products_of(each), each.jacobian)
        if model.n < 100:
            ways["columns"] = twin(model, by_columns=True).jacobian
        yield Case("products", name, race(ways, draws(model.n)), functools.partial(products_of, twin(model)))


def products_of(model):
    products = model._engine.jacobian(SCALAR).products
    if products.by_columns:
        return "columns"
    if products.small_terms:
        return "small terms"
    return ("pairs" if products.by_pairs else "tiles") + (", mixed" if products.sums is not None else "")


@contextlib.contextmanager
def scan_route(route):
    scan_routes.FORCED = scan_routes.ForcedScan(route)
    try:
        yield
    finally:
        scan_routes.FORCED = scan_routes.ForcedScan()


def forced_scan(model, route, axes, sigma):
    with scan_route(route):
        return model.scan(sigma, axes)


def scan_cases():
    """Each route of a scan."""
    shapes = [(4,), (40,), (200,), (1000,), (6, 6), (12, 12), (40, 40), (8, 8, 8), (2,) * 7, (3,) * 6]
    for name, lengths in itertools.product(
        ("reduced 4×4", "3×3, h=1/60", "8×8", "one load", "coarse tank"), shapes
    ):
        model = twin(models()[name])
        axes = {k + 1: np.geomspace(0.3, 3, length) for k, length in enumerate(lengths)}
        ways = {
            route: functools.partial(forced_scan, model, scan_routes.ScanRoute[route], axes)
            for route in scan_estimates(name, axes)
        }
        yield Case(
            "scan",
            f"{name}, {lengths}",
            race(ways, draws(model.n, within=(0.5, 2))),
            functools.partial(chosen_scan, name, axes),
            functools.partial(scan_estimates, name, axes),
        )


def scan_choice(name, axes):
    engine = chooser(name)
    return scan_routes.choose(engine, checked_grid(engine, np.ones(engine.n), axes), THREADS)


def chosen_scan(name, axes):
    return scan_choice(name, axes).route.name


def scan_estimates(name, axes):
    """Those of every route that is possible."""
    estimates = {}
    for route in scan_routes.ScanRoute:
        with scan_route(route):
            choice = scan_choice(name, axes)
        if choice.route is route:
            estimates[route.name] = scan_routes.elapsed(choice, THREADS)
    return estimates


@functools.cache
def solver_models():
    """Models with each solver: in 2D, and in 3D on both sides of where multigrid takes over."""
    solvers = ["auto", "tree", "multigrid"] + ([] if mkl.missing() else ["pardiso"])
    found = {}
    for mesh in (fp.rectangle(256, 256), fp.box(20, 20, 20), fp.box(40, 40, 40)):
        loads = [fp.Point((x, 0.4, 0.6)[: mesh.dim]) for x in np.linspace(0.1, 0.9, 8)]
        by_solver = {solver: fp.diffusion(mesh, loads, solver=solver, threads=THREADS) for solver in solvers}
        found[f"{len(mesh.points):,} points in {mesh.dim}D"] = by_solver
    return found


def solver_cases():
    """F of one σ with each solver."""
    for label, by_solver in solver_models().items():
        auto = by_solver["auto"]
        ways = {solver: model.forward for solver, model in by_solver.items() if model is not auto}
        seconds = race(ways, draws(auto.n, within=(0.5, 2)))
        estimates = functools.partial(solver_estimates, by_solver)
        yield Case("solver", label, seconds, lambda auto=auto: auto.solver, estimates)


def solver_estimates(by_solver):
    """That of PARDISO, by which "auto" compares it with the tree."""
    if "pardiso" not in by_solver:
        return {}
    solver = by_solver["pardiso"]._engine.solver
    alone = pardiso.seconds(solver.flops, solver.factor_entries, solver.system.shape[0])
    return {"pardiso": alone / THREADS**costs.SCALING}


def worst(cases, count=5):
    """Lines on the cases with the most regret."""
    for case in sorted(cases, key=Case.regret, reverse=True)[:count]:
        best = min(case.seconds, key=case.seconds.get)
        choice = f"chose {case.chosen()}, best {best} in {1e6 * case.seconds[best]:,.0f} µs"
        yield f"{case.regret():.2f}  {case.label}: {choice}"
