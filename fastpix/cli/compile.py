"""`fastpix compile`: every kind of call once, on tiny models, so that no later one compiles.

A new kernel, or a new type of argument, needs a call here. tests/cli/test_compile.py names what is missing.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse

import fastpix as fp
from fastpix._base import jit
from fastpix._base.compiler import notice
from fastpix._base.progress import progress_bar
from fastpix._base.simd.aliases import LANES
from fastpix._base.simd.target import WIDTH, kind_of
from fastpix.evaluation.scans.chain import Chain
from fastpix.evaluation.scans.dense_form import dense_form
from fastpix.evaluation.scans.line import Expansion
from fastpix.evaluation.scans.scan import checked_grid
from fastpix.evaluation.scans.scanner import Method
from fastpix.interop import Evaluator
from fastpix.solvers import dense
from fastpix.solvers.multigrid import panels
from fastpix.solvers.ordering import substitutes
from fastpix.solvers.pardiso import mkl

Dtype = type[float] | type[complex]


def build() -> str:
    """Fill the cache, and say where it is. Raises OSError if a kernel could not be stored."""
    notice.GIVEN.set()
    solvers = ("tree", "scipy") if mkl.missing() else ("tree", "scipy", "pardiso")
    steps: list[Callable[[], object]] = [_elements, _problems, _many_loads, _matrices, _multigrid]
    for dtype in (float, complex):
        steps += [functools.partial(_states, solver, dtype) for solver in solvers]
        steps += [functools.partial(call, dtype) for call in (_batches, _scans, _large_front)]
    steps += [_small_calls, lambda: Evaluator(_models("tree")[0], threads=1)]
    with progress_bar(len(steps), shown=True, unit="step") as advance:
        for step in steps:
            step()
            advance(1)
    folders = jit.cache_folders()
    lost = jit.unstored()
    if lost:
        where = f"in {folders[-1]}" if folders else "anywhere"
        raise OSError(
            f"{len(lost)} kernels could not be stored {where}: "
            "set NUMBA_CACHE_DIR to a writable folder with room"
        )
    return f"all kernels are compiled, in {' and '.join(map(str, folders)) or 'a read-only cache'}"


def _elements() -> None:
    for mesh, order in itertools.product((fp.rectangle(2, 2), fp.box(2, 2, 2)), (1, 2, 3)):
        loads = [fp.Integral(), fp.Point([0.4] * mesh.dim)]
        for tensor in (None, np.eye(mesh.dim) + 0.5):
            fp.diffusion(mesh, loads, order=order, tensor=tensor, absorption=1.0, robin=1.0)
    fp.assemble(fp.rectangle(512, 512, pixels=(1, 1)), threads=2).matrix([1.0])  # large enough to be shared


def _problems() -> None:
    mesh = fp.rectangle(4, 4).with_electrodes(4, width=0.25)
    fp.eit(mesh, z=1.0).jacobian(np.ones(mesh.n_pixels))


def _many_loads() -> None:
    model = fp.eit(fp.rectangle(24, 24).with_electrodes(96, width=1 / 24), z=1.0)
    state = model.at(np.ones(model.n))
    state.vjp(state.jvp(np.ones(model.n)))


def _matrices() -> None:
    substitutes.built_in(sparse.csr_array(np.ones((3, 3)) - np.eye(3)))  # as without METIS
    fp.Model([np.eye(2)], np.eye(2), constant=np.eye(2)).forward([1.0])


def _multigrid() -> None:
    """A model with a coarse level, and a panel of each width."""
    mesh = fp.box(10, 10, 10, pixels=(1, 1, 1))
    for width in panels.WIDTHS:
        fp.diffusion(mesh, [fp.Integral()] * width, solver="multigrid").jacobian([1.0])


@functools.cache
def _models(solver: str) -> list[fp.Model]:
    """A symmetric model and another, with loads inside condensed pixels."""
    mesh = fp.rectangle(8, 8, pixels=(2, 2))
    probes = [fp.Integral(), fp.Point([0.3, 0.2])]
    return [
        fp.diffusion(mesh, probes, sensors, solver=solver, condense=True) for sensors in (None, probes[:1])
    ]


def _states(solver: str, dtype: Dtype) -> None:
    for model in _models(solver):
        for each in (model, model.select([(1, 0)])):
            sigma = np.ones(each.n, dtype)
            W = np.ones(each.shape, dtype)
            each.forward(sigma)
            for state in (each.at(sigma), each.at(sigma).update({0: 2.0})):
                state.jacobian()
                state.jvp(sigma)
                state.vjp(W)
                state.hvp(W, sigma)
                state.fields()


def _batches(dtype: Dtype) -> None:
    model = _models("tree")[0]
    sigmas = np.ones((WIDTH, model.n), dtype)
    model.forward(sigmas)
    model.jacobian(sigmas)
    model.vjp(sigmas, np.ones(model.shape))


def _small_calls() -> None:
    model = _models("tree")[0]
    data = np.ones(model.shape)
    for sigma in (np.ones(model.n), np.ones((WIDTH, model.n))):
        model.vjp(sigma, data)
        model.jacobian(sigma)
        model.misfit(sigma, data)


def _large_front(dtype: Dtype) -> None:
    """A front that threads share, as no split would for one so small."""
    tree = _models("tree")[0]._engine.tree
    sigma = np.ones(5, dtype)
    layout = tree.layout(kind_of(sigma))
    stack = dense.aligned(layout.s_total)
    one_by_one = [[front] for front in layout.all[:, None]]
    tree.factor(sigma).eliminate(one_by_one, (dense.address_of(stack), layout.s_stacked), shared={0})


def _scans(dtype: Dtype) -> None:
    """The plane and each kind of chain, which no route would choose for a grid so small."""
    engine = _models("tree")[0]._engine
    grid = checked_grid(engine, np.ones(engine.n, dtype), {0: [1.0, 2.0], 1: [1.0, 2.0]})
    form = dense_form(engine.data, grid.sigma, grid.groups)
    methods: list[Method] = [Chain(form, (0, 1), kind_of(grid.sigma))]
    if dtype is float:
        methods += [Chain(form, (0, 1), LANES), Expansion(form, (0, 1))]
    for method in methods:
        method.fill(grid, np.empty((grid.points, engine.size), dtype), threads=1, progress=False)
