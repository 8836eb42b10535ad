"""The baselines share no kernel with fastpix, so each checks the other."""

import numpy as np
import pytest
from reference import error

import fastpix as fp
from fastpix.bench.baselines import solvers, systems
from fastpix.bench.baselines.dense_batch import DenseBatch
from fastpix.bench.baselines.products import CellProducts, PixelProducts
from fastpix.bench.timing import draws
from fastpix.bench.workloads import WORKLOADS, grids, head, long_list, tomography

SQUARE = fp.unit_square(3, h=1 / 12)
needs_mkl = pytest.mark.skipif(not solvers.has_expert(), reason="the expert needs MKL")


@pytest.mark.parametrize(
    "kind", [solvers.PlainLU, solvers.Banded, pytest.param(solvers.Expert, marks=needs_mkl)]
)
def test_solvers_give_the_value_and_jacobian(kind):
    system = systems.diffusion(SQUARE)
    sigma = draws(9)()
    state = fp.diffusion(SQUARE).at(sigma)
    F, J = PixelProducts(system).jacobian(kind(system), sigma)
    assert error(kind(system).forward(sigma), state.value) < 1e-12
    assert error(F, state.value) < 1e-12
    assert error(J, state.jacobian()) < 1e-12


@pytest.mark.parametrize("kind", [solvers.PlainLU, pytest.param(solvers.Expert, marks=needs_mkl)])
def test_cell_products_at_a_complex_sigma(kind):
    mesh = fp.disk(1, 0.3, electrodes=8)
    patterns = fp.adjacent_patterns(8)
    pairs = fp.undriven_pairs(patterns)
    sigma = draws(mesh.n_pixels)() * (1 + 2j)
    state = fp.eit(mesh, z=0.1, currents=patterns).select(pairs).at(sigma)
    options = {"dtype": complex} if kind is solvers.Expert else {}
    F, J = CellProducts(mesh).jacobian(kind(systems.eit(mesh, 0.1), **options), patterns, pairs, sigma)
    assert error(F, state.value) < 1e-11
    assert error(J, state.jacobian()) < 1e-11


@pytest.mark.parametrize("sensors", [None, [fp.Point((0.1, 0.2)), fp.Point((0.5, 0.5))]])
def test_the_dense_batch(sensors):
    model = fp.diffusion(SQUARE, sensors=sensors, absorption=0 if sensors else 2.0, condense=False)
    batch = draws(5, 9)()
    assert error(DenseBatch(systems.from_model(model)).forward(batch), model.forward(batch)) < 1e-12


class CoarseGrid(grids.ManyAxes):
    """The same grid on a coarse mesh."""

    def __init__(self):
        self.mesh = SQUARE


SMALLER = {
    "small-vjp": WORKLOADS["small-vjp"],
    "many-axes": CoarseGrid,
    "eit-3d": lambda: tomography.Cube(cubes=16),
    "head": lambda: head.HeadGradient(cubes=12),
    "long-list-jvp": lambda: long_list.Jvp(h=0.1, electrodes=12, readings=200),
    "long-list-vjp": lambda: long_list.Vjp(h=0.1, electrodes=12, readings=200),
}


@pytest.mark.parametrize("name", SMALLER)
def test_heavy_workloads_pass_their_checks_at_a_smaller_size(name):
    workload = SMALLER[name]()
    workload.set_up()
    assert 0 < workload.check() < 1e-9
    assert sum(workload.work()[:2]) > 0


@pytest.mark.parametrize("name", [name for name, kind in WORKLOADS.items() if kind.quick])
def test_quick_workloads_pass_their_checks(name):
    workload = WORKLOADS[name]()
    workload.set_up()
    assert workload.check() < 1e-10
    work = workload.work()
    assert np.isfinite(work).all() and work.flops + work.bytes > 0
