"""The hybridised mixed element on the reference simplex, with its flux eliminated.

At order k, a function v is a polynomial v₀ of degree k − 1 in the cell and one, v_f, on each facet. It pairs
with the fluxes q of the Raviart–Thomas space as a gradient would: ⟨∇v, q⟩ = −∫ v₀ div q + Σ ∫ v_f q·n. Its
energy is the greatest 2⟨∇v, q⟩ − ∫ q·T⁻¹q, which is vᵀCᵀA⁻¹Cv for the pairing C and the fluxes' mass A.
The projection of a true function has the true pairing, so it has no more than the true energy.

The unknowns are the values at `lagrange.nodes`: those of v₀, then of the facets in the order of
`itertools.combinations`. C is the same in every cell, and A is Σ gₐᵦAᵃᵇ with g from the cell.
"""

import functools
import itertools
import math

import numpy as np

from fastpix._base.types import Floats
from fastpix.assembly import lagrange, quadrature
from fastpix.assembly.algebra import frozen


def stiffness(order: int, edges: Floats, T: Floats) -> Floats:
    """The matrices (m, k, k) of cells with the edges (m, d, d) from corner 0, one a row, and tensors T."""
    m, d, _ = edges.shape
    C, masses = _reference(d, order)
    g = edges @ np.linalg.solve(T, edges.transpose(0, 2, 1)) / np.abs(np.linalg.det(edges))[:, None, None]
    A = (g.reshape(m, d * d) @ masses.reshape(d * d, -1)).reshape(m, len(C), len(C))
    W = np.linalg.solve(np.linalg.cholesky(A), C[None])
    K = W.transpose(0, 2, 1) @ W
    K = (K + K.transpose(0, 2, 1)) / 2
    np.einsum("mii->mi", K)[:] -= K.sum(axis=2)  # a constant has no energy, whatever the rounding
    return K


def stiffness_root(order: int, edges: Floats, roots: Floats) -> Floats:
    """W (m, r, k) such that `stiffness` is WᵀW, for the tensors roots·rootsᵀ.

    A is factored by QR and never formed, so a thin cell loses only half as many digits.
    """
    m, d, _ = edges.shape
    C = _reference(d, order)[0]
    fluxes = _mass_root(d, order)
    scale = np.abs(np.linalg.det(edges)) ** -0.5
    to_cell = scale[:, None, None] * np.linalg.solve(roots, edges.transpose(0, 2, 1))
    values = (to_cell @ fluxes.reshape(d, -1)).reshape(m, -1, len(C))
    R = np.asarray(np.linalg.qr(values, mode="r"), float)
    return np.linalg.solve(R.transpose(0, 2, 1), C[None])


@functools.cache
def _mass_root(d: int, order: int) -> Floats:
    """V (d, s, r) with Aᵃᵇ = V[a]ᵀV[b]. The components of the fluxes span the s polynomials of the order."""
    masses = _reference(d, order)[1]
    r = masses.shape[2]
    values, vectors = np.linalg.eigh(masses.transpose(0, 2, 1, 3).reshape(d * r, d * r))
    s = len(lagrange.nodes(d + 1, order))
    root = np.sqrt(values[-s:]) * vectors[:, -s:]
    return frozen(np.ascontiguousarray(root.reshape(d, r, s).transpose(0, 2, 1)))


@functools.cache
def projection(order: int, ranks: tuple[int, ...]) -> Floats:
    """From a Lagrange element of this order to the unknowns, if its corner a is corner ranks[a] here."""
    rows = []
    for corners in range(len(ranks)), *itertools.combinations(range(len(ranks)), len(ranks) - 1):
        points, weights = quadrature.rule(len(corners), 2 * order)
        given = lagrange.basis(order, (points @ np.eye(len(ranks))[list(corners)])[:, ranks])
        moments = (weights * lagrange.basis(order - 1, points).T) @ given
        rows.append(np.linalg.solve(lagrange.mass(len(corners), order - 1), moments))
    return frozen(np.vstack(rows))


@functools.cache
def _reference(d: int, order: int) -> tuple[Floats, Floats]:
    """C (r, k) and Aᵃᵇ (d, d, r, r), for r fluxes that are orthonormal on the simplex of the unit vectors."""
    points, weights = quadrature.rule(d + 1, 2 * order)
    weights = weights / math.factorial(d)
    q, divergence = _fluxes(order, points)
    blocks = [-(weights * divergence.T) @ lagrange.basis(order - 1, points)]
    on_facet, shares = quadrature.rule(d, 2 * order)
    slopes = np.vstack([-np.ones(d), np.eye(d)])  # ∇λₐ, which is −n·|the opposite facet|·(d − 1)!
    for facet, opposite in zip(itertools.combinations(range(d + 1), d), range(d, -1, -1), strict=True):
        values = _fluxes(order, on_facet @ np.eye(d + 1)[list(facet)])[0]
        outward = np.tensordot(-slopes[opposite], values, 1) / math.factorial(d - 1)
        blocks.append((shares * outward.T) @ lagrange.basis(order - 1, on_facet))
    Q, R = np.linalg.qr((np.sqrt(weights)[:, None] * q).reshape(-1, q.shape[2]))
    Q = Q.reshape(q.shape)
    C = np.linalg.solve(R.T, np.hstack(blocks))
    masses = np.einsum("aqi,bqj->abij", Q, Q, order="C")
    return frozen(C), frozen(masses)


def _fluxes(order: int, barycentric: Floats) -> tuple[Floats, Floats]:
    """A basis (d, m, r) and its divergence (m, r): φ·eₐ for each φ, and φ·x for those of one facet."""
    d = barycentric.shape[1] - 1
    degree = order - 1
    phi = lagrange.basis(degree, barycentric)
    slopes = lagrange.slopes(degree, barycentric)
    gradient = slopes[1:] - slopes[0]
    x = barycentric[:, 1:].T[:, :, None] - 1 / (d + 1)
    top = lagrange.nodes(d + 1, degree)[:, 0] == 0  # whose leading terms are all the monomials of the degree
    values = [*(np.multiply.outer(e, phi) for e in np.eye(d)), (x * phi)[:, :, top]]
    divergences = [*gradient, (d * phi + (x * gradient).sum(axis=0))[:, top]]
    return np.concatenate(values, axis=2), np.hstack(divergences)
