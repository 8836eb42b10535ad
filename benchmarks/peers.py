"""Other libraries as sides of a race. Each is checked against fastpix before it is timed."""

import os

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from threadpoolctl import threadpool_limits

import fastpix as fp
from fastpix.bench.baselines.dense_batch import condense
from fastpix.bench.timing import Side, agree, repeat

STIFFNESS = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
WEIGHTED = skfem.BilinearForm(lambda u, v, w: w.sigma * dot(grad(u), grad(v)))
MEAN = skfem.LinearForm(lambda v, _: v)


def grid(mesh):
    """A mesh of triangles as scikit-fem holds it."""
    return skfem.MeshTri(
        np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T), validate=False
    )


def basis(fem, **where):
    """Linear elements with the one quadrature point that they need."""
    rule = fem.refdom.p.mean(axis=1, keepdims=True), np.array([0.5])
    return skfem.Basis(fem, fem.elem(), quadrature=rule, disable_doflocs=True, **where)


def from_scratch(mesh, sigma):
    """From a mesh to F and J by the paper's algorithm: scikit-fem, a sum of matrices, splu, a loop."""
    fem = grid(mesh)
    free = fem.interior_nodes()
    pixels = (np.flatnonzero(mesh.pixels == i) for i in range(len(sigma)))
    terms = [STIFFNESS.assemble(basis(fem, elements=cells))[free][:, free] for cells in pixels]
    Y = np.array([MEAN.assemble(basis(fem, elements=cells))[free] for cells in mesh.regions.values()]).T
    L = splu(sum(s * B for s, B in zip(sigma, terms, strict=True)).tocsc()).solve(Y)
    return L.T @ Y, np.stack([-L.T @ (B @ L) for B in terms], axis=-1)


def scikit_fem_again(workload):
    """The matrix for a new σ, with the basis kept."""
    pixels = workload.mesh.pixels
    kept = basis(grid(workload.mesh))
    return workload.assembler("scikit-fem", lambda sigma: WEIGHTED.assemble(kept, sigma=sigma[pixels, None]))


def scikit_fem_first(workload):
    pixels = workload.mesh.pixels
    fem = grid(workload.mesh)
    return workload.assembler(
        "scikit-fem", lambda sigma: WEIGHTED.assemble(basis(fem), sigma=sigma[pixels, None])
    )


def pyeit(workload):
    """pyEIT has point electrodes, so it is checked against fastpix's model of those, on the same mesh."""
    from pyeit.eit import fem, protocol
    from pyeit.mesh import PyEITMesh

    mesh = workload.mesh
    nodes = np.array([mesh.boundaries[name][0, 0] for name in mesh.electrodes])
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    cells = np.where(np.linalg.det(edges)[:, None] > 0, mesh.cells, mesh.cells[:, ::-1])
    theirs = PyEITMesh(mesh.points.copy(), cells, el_pos=nodes)
    forward = fem.EITForward(theirs, protocol.create(16, dist_exc=1, step_meas=1, parser_meas="std"))

    electrodes = [fp.Point(x) for x in mesh.points[nodes]]
    ours = fp.eit(mesh, electrodes, currents=workload.patterns).select(workload.pairs)
    sigma = workload.sigmas()()
    J, F = forward.compute_jac(sigma)
    agree((-F, J), (ours.forward(sigma), ours.jacobian(sigma)), 1e-8)

    def on_all_threads(sigma):
        with threadpool_limits(os.cpu_count()):
            return forward.compute_jac(sigma)

    call = min([forward.compute_jac, on_all_threads], key=lambda call: repeat(call, workload.sigmas(), 1))
    return Side("pyEIT", call, workload.sigmas(), spins=True)


def jax_batch(workload):
    """The baseline *dense* in JAX: one compiled function of a batch. XLA may use every core."""
    import jax
    from jax import numpy as jnp
    from jax.scipy.linalg import solve_triangular

    jax.config.update("jax_enable_x64", True)
    model = condense(workload.system())
    terms = jnp.asarray(model.terms)

    @jax.jit
    def batched(terms, batch):
        return jax.vmap(forward, in_axes=(None, 0))(terms, batch)

    def forward(terms, sigma):
        weights = jnp.append(sigma, 1.0)
        L = jax.lax.linalg.cholesky(jnp.tensordot(weights, terms, 1), symmetrize_input=False)
        X = solve_triangular(L, model.loads, lower=True)
        if model.symmetric:
            outer = X.T @ X
        else:
            outer = solve_triangular(L, X, lower=True, trans="T").T @ model.sensors
        return outer + jnp.tensordot(1 / weights, model.inner, 1)

    rows = max(16, 2**20 // len(model.loads) ** 2)
    return workload.batched("JAX", lambda batch: np.asarray(batched(terms, batch)), rows)


OF_WORKLOAD = {
    "assembly": [scikit_fem_again],
    "first-matrix": [scikit_fem_first],
    "eit": [pyeit],
    "batch": [jax_batch],
    "certified": [jax_batch],
}
