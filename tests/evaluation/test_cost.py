"""`Model.cost` against counts from a dense factor, and against what really runs."""

import tracemalloc

import numpy as np
import pytest
import saved_models
from dense_reference import SOLVERS, square
from scipy import sparse

import fastpix as fp
from fastpix._base.bound_kernel import BoundKernel
from fastpix._base.simd.target import WIDTH
from fastpix.evaluation.cost import CALLS


def plate(**options):
    """Distinct cell sizes, so that no entry of the matrix happens to vanish."""
    mesh = fp.rectangle(24, 24)
    points = mesh.points + 0.005 * np.sin(40 * mesh.points[:, ::-1] + 7 * mesh.points)
    return fp.diffusion(fp.Mesh(points, mesh.cells), [fp.Point((0.5, 0.5))], condense=False, **options)


def test_flops_and_entries_are_those_of_a_dense_cholesky_factor_in_the_same_order():
    model = plate()
    order = model._engine.data.system.matrix.order()
    B = model.matrices().terms.matrix(np.ones(model.n)).toarray()[np.ix_(order, order)]
    lengths = np.count_nonzero(np.linalg.cholesky(B), axis=0)
    least = np.sum(lengths**2.0)  # each column updates a triangle of multiply-adds

    in_lanes, alone = model.cost(rows=100), model.cost()
    assert 0.9 * least < in_lanes.flops < 1.3 * least
    assert lengths.sum() <= in_lanes.factor_entries < 1.35 * lengths.sum()
    assert in_lanes.flops < alone.flops < 2.5 * least  # merged fronts add zeros


@pytest.mark.parametrize("solver", ["tree", "scipy"])
def test_a_dense_system_has_the_textbook_counts(solver):
    N, p = 200, 5
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(N, 2 * N))
    model = fp.Model([Z @ Z.T, Z @ Z.T], rng.normal(size=(N, p)), solver=solver, condense=False)
    factor = N**3 / 3 if solver == "tree" else 2 * N**3 / 3
    solves = 2 * N * N * p
    F = factor + (solves / 2 if solver == "tree" else solves)
    assert model.cost().factor_entries == N * (N + 1) // 2
    assert model.cost().flops == pytest.approx(F, rel=0.02)
    assert model.cost("jacobian").flops == pytest.approx(factor + solves + 2 * 2 * N * N * p, rel=0.02)
    assert model.cost("vjp").flops == pytest.approx(factor + solves + 2 * 2 * N * N * p, rel=0.02)


def test_a_gradient_with_many_loads_counts_one_triangle_of_its_dense_product():
    N, p = 600, 300
    rng = np.random.default_rng(0)
    model = fp.Model([sparse.eye_array(N)] * 2, rng.normal(size=(N, p)), solver="scipy", condense=False)
    extra = model.cost("vjp").flops - model.cost().flops
    assert extra == pytest.approx(2 * N * p * (p + 1) / 2, rel=0.02)


@pytest.mark.parametrize("rows", [1, 40])
@pytest.mark.parametrize("solver", ["tree", "scipy"])
def test_it_reports_what_really_runs(solver, rows, monkeypatch):
    kinds = []
    run = BoundKernel.__call__

    def watched(kernel, *arguments):
        status = run(kernel, *arguments)
        if status is not None:  # only an entry point has one
            kinds.append(kernel._kind)
        return status

    monkeypatch.setattr(BoundKernel, "__call__", watched)
    model = square().model(solver=solver, threads=1)
    cost = model.cost("jacobian", rows)
    model.jacobian(np.ones((rows, 9)))
    expected = {("tree", 1): ("kernel", 1, {None}), ("tree", 40): ("lanes", WIDTH, {True})}
    assert (cost.route, cost.lanes, set(kinds)) == expected.get((solver, rows), ("single", 1, set()))
    assert (cost.solver, cost.unknowns, cost.threads) == (solver, model.unknowns, 1)


def test_the_bytes_are_those_that_a_call_takes():
    plate().forward(np.ones((8, 1152)))  # loads the kernels
    model = plate(threads=1)
    cost = model.cost(rows=8)
    tracemalloc.start()
    model.forward(np.ones((8, model.n)))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert cost.bytes <= kept < 1.5 * cost.bytes


@pytest.mark.parametrize("solver", [*SOLVERS, "multigrid"])
def test_every_call_on_every_solver(solver):
    model = plate(solver=solver)
    costs = {call: model.cost(call) for call in CALLS}
    assert 0 < costs["update"].flops <= costs["forward"].flops < costs["vjp"].flops
    assert (costs["update"].flops < costs["forward"].flops) == (solver == "tree")
    assert str(costs["forward"]).splitlines()[1].split() == ["solver", solver]


def test_a_complex_model_takes_four_real_products_for_each():
    complex_model, real = (saved_models.diffusion(robin=robin, condense=False) for robin in (1 + 2j, 1))
    assert complex_model.cost().flops == 4 * real.cost().flops


def test_bad_arguments():
    model = square().model()
    with pytest.raises(ValueError, match="unknown call 'hessian'"):
        model.cost("hessian")
    with pytest.raises(ValueError, match="rows must be at least 1"):
        model.cost(rows=0)
    with pytest.raises(ValueError, match="an update is for one sigma"):
        model.cost("update", 2)
