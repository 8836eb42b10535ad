"""The gap between a lower and an upper model on one mesh: the σ at which it is large, and the cells."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fastpix._base import parallel
from fastpix._base.types import Floats
from fastpix.affine.whitening import whitener
from fastpix.assembly.hybrid import HybridSpace
from fastpix.bounds import loewner
from fastpix.evaluation.derivatives import Evaluation
from fastpix.geometry.mesh import Mesh
from fastpix.model.model import Model
from fastpix.reduction.draws import Box
from fastpix.reduction.losses import forward, unrefined

STRIDE = 30.0  # the factor by which one step of refinement tries to lower the gap
_HARD = 12  # values of σ
_REACH = 0.85  # how far they lie from the centre of the range toward its ends
_SURVEY = 4.0  # seconds, by the cost model, for finding them in 3D
_DIRECTIONS = 4  # of the gap at each σ
_BLIND = 1e3  # the gap in a direction in which the lower F vanishes, and the upper one does not


class Pair(NamedTuple):
    lower: Model
    upper: Model
    mesh: Mesh
    order: int
    tensor: Any


class _Directions(NamedTuple):
    """The k worst combinations of the loads at one σ."""

    gaps: Floats  # (k,)
    lower: Floats  # (k, unknowns of the lower space): their solutions
    upper: Floats  # (k, unknowns of the upper space)


def hard_sigmas(pair: Pair, box: Box) -> Floats:
    """Some σ that together are as hard as all but a few in the range.

    In 2D they are checkerboards near its ends, with from none to half of their pixels turned over. Those make
    every corner of a pixel singular, and refining all corners takes few cells. In 3D whole edges are
    singular, and refining them all would take too many. There the worst of a random sample serve.
    """
    rng = np.random.default_rng(0)
    lower, upper = pair.lower._engine, pair.upper._engine
    if pair.mesh.dim == 3:
        sigmas = box.uniform(rng, int(np.clip(_SURVEY / upper.solver.seconds, 40, 500)))
        F = forward(lower, sigmas)
        gaps = loewner.gap(F, forward(upper, sigmas) - F)
        return sigmas[np.argsort(gaps)[-_HARD // 2 :]]

    pixels = pair.mesh.n_pixels
    distance = csgraph.shortest_path(touching(pair.mesh), unweighted=True, indices=0)
    checkerboards = (np.nan_to_num(distance, posinf=0) + np.arange(_HARD)[:, None]) % 2 == 0
    is_high = rng.random((_HARD, lower.n)) < 0.5
    is_turned = rng.random((_HARD, pixels)) < np.linspace(0, 0.5, _HARD // 2).repeat(2)[:, None]
    is_high[:, :pixels] = checkerboards ^ is_turned
    return box.at(0.5 + _REACH * (is_high - 0.5))


def touching(mesh: Mesh) -> sparse.csr_array:
    """(pixels, pixels): off the diagonal, the number of facets that two pixels share."""
    facets = HybridSpace(mesh, 1).cells[:, 1:]
    has = sparse.csr_array((np.ones(facets.size), (mesh.pixels.repeat(mesh.dim + 1), facets.ravel())))
    return has @ has.T


def measure(pair: Pair, sigmas: Floats, goal: float) -> tuple[float, Floats]:
    """The greatest gap at these σ, and the cells' shares (directions, cells) of the gaps above `goal`."""
    worst = np.zeros(len(sigmas))
    found: dict[int, _Directions] = {}

    def solve(k: int) -> None:
        lower = unrefined(pair.lower._engine, sigmas[k], threads=1)
        upper = unrefined(pair.upper._engine, sigmas[k], threads=1)
        gaps, directions = _eigenpairs(lower, upper)
        worst[k] = gaps[-1]
        if gaps[-1] > goal:
            top = np.flatnonzero(gaps > max(goal / 2, gaps[-1] / STRIDE))[-_DIRECTIONS:]
            loads = directions[:, top]
            found[k] = _Directions(gaps[top], _fields(lower, loads), _fields(upper, loads))

    solve(0)  # before the threads start, since it sets up what they share
    parallel.run(lambda k: solve(k + 1), len(sigmas) - 1, pair.lower._engine.threads)
    mesh = pair.mesh
    if not found:
        return float(worst.max()), np.zeros((1, len(mesh.cells)))

    rows = sorted(found)
    every = _Directions(*map(np.concatenate, zip(*(found[k] for k in rows), strict=True)))
    sigma_of = np.repeat(rows, [len(found[k].gaps) for k in rows])
    shares = HybridSpace(mesh, pair.order).gap_shares(every.lower, every.upper, pair.tensor, rough=True)
    shares = shares.clip(0) * sigmas[:, mesh.pixels][sigma_of]
    return float(worst.max()), shares * (every.gaps / (shares.sum(axis=1) + 1e-300))[:, None]


def _eigenpairs(lower: Evaluation, upper: Evaluation) -> tuple[Floats, Floats]:
    """The gaps, ascending, and their directions (p, p).

    They are found relative to the upper F, which also sees the directions in which the lower one vanishes.
    """
    F = lower.value().reshape(lower.data.shape)
    G = upper.value().reshape(lower.data.shape)
    W = whitener(G)
    parts, Q = np.linalg.eigh(W.T @ (G - F) @ W)
    return parts / np.maximum(1 - parts, 1 / _BLIND), W @ Q


def _fields(point: Evaluation, directions: Floats) -> Floats:
    """The solutions (k, unknowns of the space) for k combinations (p, k) of the loads."""
    fields = point.data.fields
    mix = sparse.csc_array(directions if fields.mix is None else fields.mix.T @ directions)
    return replace(fields, loads=fields.loads @ mix, mix=None).fields(point.sigma, point.factor.solve)
