"""The linear systems that the baselines get: from scikit-fem, with none of fastpix's kernels."""

from typing import NamedTuple

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

STIFFNESS = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
WEIGHTED = skfem.BilinearForm(lambda u, v, w: w.sigma * dot(grad(u), grad(v)))
MASS = skfem.BilinearForm(lambda u, v, _: u * v)
MEAN = skfem.LinearForm(lambda v, _: v)


class System(NamedTuple):
    """B(σ) = Σ σ[term]·value in coordinates, where σ ends with a 1 for B₀. Sensors of None are the loads."""

    row: np.ndarray
    column: np.ndarray
    term: np.ndarray
    value: np.ndarray
    loads: np.ndarray
    sensors: np.ndarray | None = None


def grid(mesh):
    """The mesh as scikit-fem holds it."""
    kind = skfem.MeshTri if mesh.dim == 2 else skfem.MeshTet
    return kind(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T), validate=False)


def basis(fem, **where):
    """Linear elements with the one quadrature point that they need."""
    rule = fem.refdom.p.mean(axis=1, keepdims=True), np.array([0.5 if fem.dim() == 2 else 1 / 6])
    return skfem.Basis(fem, fem.elem(), quadrature=rule, disable_doflocs=True, **where)


def element_matrices(fem):
    """(cells, corners, corners), on the points fem.t.T."""
    return STIFFNESS.elemental(basis(fem)).tolocal()


def _entries(fem, pixels):
    row, column, term = np.broadcast_arrays(fem.t.T[:, :, None], fem.t.T[:, None, :], pixels[:, None, None])
    return row.ravel(), column.ravel(), term.ravel(), element_matrices(fem).ravel()


def _without(fixed, row, column, term, value, loads):
    free = np.ones(len(loads), bool)
    free[fixed] = False
    new, keep = np.cumsum(free) - 1, free[row] & free[column] & (value != 0)
    return System(new[row[keep]], new[column[keep]], term[keep], value[keep], loads[free])


def region_loads(fem, mesh):
    return np.array([MEAN.assemble(basis(fem, elements=cells)) for cells in mesh.regions.values()]).T


def diffusion(mesh):
    """The paper's problem."""
    fem = grid(mesh)
    return _without(fem.boundary_nodes(), *_entries(fem, mesh.pixels), region_loads(fem, mesh))


def eit(mesh, z):
    """The complete electrode model with the last electrode grounded, and a unit current into each other."""
    fem, N, K = grid(mesh), len(mesh.points), len(mesh.electrodes)
    outer = fem.boundary_facets()
    number = dict(zip(map(frozenset, fem.facets.T[outer].tolist()), outer, strict=True))
    parts = [_entries(fem, mesh.pixels)]
    for k, name in enumerate(mesh.electrodes):
        facets = np.array([number[frozenset(facet)] for facet in mesh.boundaries[name].tolist()])
        M = MASS.assemble(skfem.FacetBasis(fem, fem.elem(), facets=facets, disable_doflocs=True))
        jump = sparse.eye_array(N, N + K) - sparse.coo_array(
            (np.ones(N), (range(N), [N + k] * N)), (N, N + K)
        )
        C = sparse.coo_array(jump.T @ M @ jump / z)
        parts.append((C.row, C.col, np.full(C.nnz, mesh.n_pixels), C.data))
    return _without([N + K - 1], *map(np.concatenate, zip(*parts, strict=True)), np.eye(N + K, K - 1, -N))


def from_matrices(terms, loads, sensors):
    terms = [sparse.coo_array(B) for B in terms]
    parts = [(B.row, B.col, np.full(B.nnz, i), B.data) for i, B in enumerate(terms)]
    return System(*map(np.concatenate, zip(*parts, strict=True)), loads, sensors)
