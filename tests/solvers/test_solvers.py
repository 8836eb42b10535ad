"""Each solver through the protocol that they share."""

import numpy as np
import pytest
from dense_reference import SOLVERS, needs_mkl
from reference import error
from scipy import sparse
from scipy.sparse.linalg import splu

import fastpix as fp
from fastpix._base import costs, limits
from fastpix._base.simd.target import kind_of
from fastpix.assembly import algebra
from fastpix.assembly.matrices import from_matrices
from fastpix.solvers import choice, dense, superlu
from fastpix.solvers.ordering import dissection
from fastpix.solvers.ordering.pixel_order import pixel_order
from fastpix.solvers.system import AffineMatrix, LinearSystem
from fastpix.solvers.tree.solver import Tree


def laplacian(*sizes):
    B = sparse.csr_array((1, 1))
    for size in sizes:
        B = sparse.kronsum(B, sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)))
    return sparse.csr_array(B)


def arrow(size):
    B = sparse.lil_array(size * sparse.eye(size))
    B[0, 1:] = B[1:, 0] = 0.5
    return sparse.csr_array(B)


def full(size):
    Z = np.random.default_rng(0).normal(size=(size, 2 * size))
    return sparse.csr_array(Z @ Z.T)


MATRICES = {
    "one": laplacian(1),
    "diagonal": sparse.eye_array(50, format="csr"),
    "path": laplacian(3000),
    "plane": laplacian(70, 53),
    "cube": laplacian(16, 17, 18),
    "arrow": arrow(200),
    "full": full(530),
    "pieces": sparse.block_diag([laplacian(9, 9), full(5), laplacian(40)], format="csr"),
}


def system_of(B, loads=11, sensors=None):
    def columns(count):
        return sparse.random_array((N, count), density=min(1, 3 / N), format="csc", random_state=count)

    N = B.shape[0]
    terms = algebra.concatenate([from_matrices([B], N, "terms"), algebra.empty()])
    return LinearSystem(AffineMatrix(terms, N), columns(loads), sensors and columns(sensors))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("B", MATRICES.values(), ids=MATRICES)
@pytest.mark.parametrize(("sensors", "threads"), [(None, 1), (None, 2), (14, 3)])
def test_readings_fields_and_solves(name, B, sensors, threads):
    system = system_of(B, sensors=sensors)
    factor = choice.choose(system, name, threads).factor(np.array([2.0, 1.0]), threads)
    solve = splu(2 * B.tocsc()).solve
    X, other = solve(system.loads.toarray()), np.random.default_rng(0).normal(size=(B.shape[0], 35))
    assert error(factor.readings()[:, :11], system.R.T @ X) < 1e-10
    assert error(factor.fields()[:, :11], X) < 1e-10
    assert error(factor.solve(dense.as_block(other))[:, :35], solve(other)) < 1e-10


@pytest.mark.parametrize("B", MATRICES.values(), ids=MATRICES)
@pytest.mark.parametrize("order", [dissection.quick_order, dissection.careful_order])
def test_orders_are_permutations(B, order):
    assert np.array_equal(np.sort(order(B.indptr, B.indices)), np.arange(B.shape[0]))


@pytest.mark.parametrize("order", [dissection.quick_order, dissection.careful_order])
def test_dissection_needs_less_work_than_the_band(order):
    B = laplacian(150, 150)
    assert Tree(system_of(B, 1), order(B.indptr, B.indices)).flops < 0.3 * 150**4


def test_an_update_reaches_a_small_part_of_the_tree():
    tree = fp.diffusion(fp.unit_square(12, h=1 / 72))._engine.tree
    assert max(len(tree.path([i])) for i in range(144)) < len(tree.schedule.e) / 4


@pytest.mark.parametrize("B", [laplacian(200, 200), laplacian(20, 21, 22)], ids=["plane", "cube"])
def test_a_split_over_threads_gives_the_same_bits(B):
    tree, sigma = Tree(system_of(B)), np.array([2.0, 1.0])
    alone = tree.factor(sigma, 1)
    for threads in (2, 3, 16):
        assert len(tree.split(threads).phases) > 1
        shared = tree.factor(sigma, threads)
        assert np.array_equal(shared.readings()[:, :11], alone.readings()[:, :11])
        assert np.array_equal(shared.fields()[:, :11], alone.fields()[:, :11])


def on_all_threads(tree, sigma, threads):
    """A factor of `sigma`, each of whose fronts is computed as if it were large."""
    factor, layout = tree.factor(np.ones_like(sigma), threads), tree.layout(kind_of(sigma))
    factor._sigma = sigma.view(float)
    phases = [[todo] for todo in layout.all[:, None]]
    stack = dense.aligned(layout.s_total)
    factor.eliminate(phases, (dense.address_of(stack), layout.s_stacked), shared=range(len(phases)))
    return factor


@pytest.mark.parametrize("weight", [2.0, 2 + 3j])
@pytest.mark.parametrize("name", ["one", "cube", "arrow", "full", "pieces"])
def test_threads_that_share_a_front_give_the_same_bits(name, weight):
    tree, sigma = Tree(system_of(MATRICES[name])), np.array([weight, 1])
    alone, columns = tree.factor(sigma, 1), slice(11 * sigma.itemsize // 8)
    for threads in (2, 5):
        shared = on_all_threads(tree, sigma, threads)
        assert np.array_equal(shared.readings()[:, columns], alone.readings()[:, columns])
        assert np.array_equal(shared.fields()[:, columns], alone.fields()[:, columns])
    with pytest.raises(np.linalg.LinAlgError):
        on_all_threads(tree, -sigma, 2)


def test_threads_share_the_root_of_a_cube_and_no_front_of_a_small_plane():
    tree = Tree(system_of(laplacian(24, 25, 26)))
    assert tree.schedule.e.argmax() in tree.split(2).shared
    assert not tree.split(1).shared and not Tree(system_of(MATRICES["plane"])).split(2).shared


@pytest.mark.parametrize("weight", [1.0, 1 + 1j])
def test_a_gradient_on_several_threads_has_the_same_bits(weight, monkeypatch):
    monkeypatch.setattr(costs, "THREADED", 0.0)
    mesh, rng = fp.rectangle(7, 5), np.random.default_rng(0)
    sigma, W = weight * rng.uniform(1, 2, 70), rng.normal(size=(2, 2))
    loads = [fp.Integral(), fp.Point([0.3, 0.4])]
    states = [fp.diffusion(mesh, loads, threads=threads).at(sigma) for threads in (1, 3)]
    assert np.array_equal(*(state.vjp(W) for state in states))
    assert error(states[1].vjp(W), np.tensordot(W, states[1].jacobian())) < 1e-12


def test_halving_the_pixels_needs_less_work_than_dissecting_the_graph():
    pytest.importorskip("pymetis")
    system = fp.diffusion(fp.rectangle(192, 192, pixels=(16, 16)), [fp.Integral()])._engine.data.system
    order = pixel_order(system.matrix.terms, system.matrix.size)
    assert np.array_equal(np.sort(order), np.arange(system.matrix.size))
    assert (
        Tree(system, order).flops < Tree(system, dissection.careful_order(*system.matrix.pattern[:2])).flops
    )


@needs_mkl
def test_large_systems_go_to_pardiso_for_many_threads_or_little_memory(monkeypatch):
    small, large = system_of(laplacian(30, 30)), system_of(laplacian(36, 36, 36))
    assert choice.choose(small, "auto", 64).name == "tree"
    assert choice.choose(large, "auto", 64).name == "pardiso"
    monkeypatch.setattr(limits, "memory_limit", lambda: Tree(large).memory)
    assert choice.choose(large, "auto", 1).name == "pardiso"


def test_superlu_has_less_fill_than_at_its_defaults_for_cubic_elements():
    mesh = fp.rectangle(30, 30, pixels=(3, 1))
    model = fp.diffusion(mesh, fp.Integral(), dirichlet=["left", "right"], order=3, condense=False)
    B = model._engine.data.system.matrix.at(np.array([1.0, 2.0, 1.0, 1.0]))
    assert superlu.decomposed(B).nnz < splu(B.tocsc()).nnz
