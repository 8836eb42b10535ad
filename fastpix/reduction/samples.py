"""Solutions at sample σ, from which the modes of the ports are found."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastpix._base import limits, parallel
from fastpix._base.types import Floats
from fastpix.affine.whitening import whitener
from fastpix.evaluation.engine import Engine
from fastpix.reduction.losses import unrefined
from fastpix.solvers import dense
from fastpix.solvers.system import Factor, LinearSystem

_COMBINATIONS = 20  # of the loads, and of other sensors, that are solved for at each σ
_HELD = 1e-10  # the coupling to all other unknowns, relative to the diagonal


class Samples(NamedTuple):
    """S solutions of unit energy, for several σ."""

    X: Floats  # (N, S)
    combinations: Floats  # (probes, S): the load of each, from the system's loads and sensors
    sigma: Floats  # (terms, S): the extended σ of each
    centre: Floats  # (terms,)
    draws: int  # of different σ


def held(B: sparse.csr_array) -> np.ndarray:
    """Which unknowns always equal their load over their diagonal: see problems/dirichlet.py."""
    scale = sparse.diags_array(B.diagonal() ** -0.5)
    return abs(scale @ (B - sparse.diags_array(B.diagonal())) @ scale).sum(axis=1) < _HELD


def sampled(engine: Engine, sigmas: Floats, centre: Floats) -> Samples:
    """Solve for random combinations of the loads and sensors. The engine's F must be its system's own."""
    data = engine.data
    system = data.system
    matrix = system.matrix
    Y = system.probes
    sides = system.shape[:1] if system.symmetric else system.shape
    width = sum(min(count, _COMBINATIONS) for count in sides)
    needed = 32.0 * len(matrix.terms.dofs) * width * len(sigmas)
    limits.require_memory(needed, "reducing this model", "use a coarser mesh")

    X = np.zeros((matrix.size, len(sigmas), width))
    combinations = _random_combinations(sides, len(sigmas), width)
    B = matrix.at(data.extended(centre))
    free = ~held(B)[:, None]
    if not system.symmetric:  # F says nothing of a probe's own energy, and each may have another unit
        factor = engine.solver.factor(data.extended(centre), 1)
        combinations /= _probe_sizes(system, factor, B, free)[:, None, None]

    def solve(k: int) -> None:
        point = unrefined(engine, sigmas[k], threads=1)
        if system.symmetric:
            combinations[:, k] = whitener(point.value().reshape(system.shape)) @ combinations[:, k]
        loads = Y @ combinations[:, k]
        X[:, k] = point.factor.solve(dense.as_block(loads))[:, :width] * (free | (loads != 0))
        if not system.symmetric:
            sizes = _sizes(matrix.at(point.sigma), X[:, k] * free)
            X[:, k] /= sizes
            combinations[:, k] /= sizes

    parallel.run(solve, len(sigmas), engine.threads)
    return Samples(
        X=X.reshape(len(X), -1),
        combinations=combinations.reshape(len(combinations), -1),
        sigma=np.array([data.extended(sigma) for sigma in sigmas]).T.repeat(width, axis=1),
        centre=data.extended(centre),
        draws=len(sigmas),
    )


def _random_combinations(sides: tuple[int, ...], draws: int, width: int) -> Floats:
    """(probes, draws, width): orthonormal columns for each draw. None mixes loads with sensors."""
    rng = np.random.default_rng(0)
    combinations = np.zeros((sum(sides), draws, width))
    for k in range(draws):
        row = column = 0
        for count in sides:
            Q = np.linalg.qr(rng.normal(size=(count, min(count, _COMBINATIONS))))[0]
            combinations[row : row + count, k, column : column + Q.shape[1]] = Q
            row += count
            column += Q.shape[1]
    return combinations


def _probe_sizes(system: LinearSystem, factor: Factor, B: sparse.csr_array, free: np.ndarray) -> Floats:
    """The size of the solution for each load and sensor. The weights that hold values do not count."""
    Y = system.probes
    sizes = []
    for first in range(0, Y.shape[1], _COMBINATIONS):
        loads = Y[:, first : first + _COMBINATIONS].toarray()
        X = factor.solve(dense.as_block(loads))[:, : loads.shape[1]]
        sizes.append(_sizes(B, X * free))
    return np.concatenate(sizes)


def _sizes(B: sparse.csr_array, X: Floats) -> Floats:
    """The root of each column's energy, or 1 if it has none."""
    sizes = np.sqrt(np.einsum("ns,ns->s", X, B @ X))
    return np.where(sizes > 0, sizes, 1.0)
