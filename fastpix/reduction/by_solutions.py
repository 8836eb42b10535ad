"""Reduction to a global basis: solve where the bound on the loss is worst, then drop directions."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastpix._base.types import Floats
from fastpix.affine.data import ModelData
from fastpix.affine.whitening import whitener
from fastpix.evaluation.engine import Engine
from fastpix.reduction import projection
from fastpix.reduction.draws import Box, ascend
from fastpix.reduction.flux_bound import FluxBound, Projection
from fastpix.reduction.global_basis import GlobalBasis
from fastpix.reduction.losses import entries, relative_loss

_LEAST_TOLERANCE = 1e-9  # below this, the bound is rounding
_RANDOM = 200  # values of σ that are tried, beside the corners
_GLANCE = 64  # of those, that are looked at to choose the next σ to solve at
_STARTS = 3  # of an ascent, from the worst of those
_SOLVED = 0.5  # of the tolerance: solving stops here, which leaves room to drop directions
_SAFETY = 0.8  # of the tolerance, for the σ that were not tried
_NUDGE = 1e-3  # of log σ, for a difference quotient
_ATTEMPTS = 6  # to drop directions
_SIZES = (600, 2000)  # the basis may always reach the first size, and never passes the second
_SOLVES = 12  # between those sizes, it may have the solutions at this many σ
_FEW_SOLVES = 40  # the most that `if_quick` allows
_TREND = 10  # solves, from which on their number is forecast


def if_quick(engine: Engine, tol: float, box: Box, show: Callable[[str], None]) -> Engine | None:
    """`reduced`, but None as soon as more than a few solves are seen to be needed."""
    return reduced(engine, tol, box, show, most_solves=_FEW_SOLVES)


def reduced(
    engine: Engine, tol: float, box: Box, show: Callable[[str], None], most_solves: float = np.inf
) -> Engine | None:
    """A dense model on the same side whose loss is bounded by `tol`, or None if the basis grows too large."""
    if tol < _LEAST_TOLERANCE:
        return None
    data = engine.data
    rng = np.random.default_rng(0)
    basis = GlobalBasis(engine, data.extended(box.centre))
    if data.bound == "upper" and len(basis.held):
        return None
    tried = _Tried(np.vstack([box.corners(rng), box.crowded(rng, _RANDOM)]))
    probes = data.system.probes.shape[1]
    most_size = min(np.clip(_SOLVES * probes, *_SIZES), data.system.matrix.size / 2)
    most_solves = min(most_solves, (most_size - len(basis.held)) / probes)
    whole = _grown(basis, data, tried, box, tol, most_solves, show)
    if whole is None:
        return None
    if data.bound == "upper":
        small = projection.of_fluxes(data, *whole.bound.upper_system())
    else:
        show(f"{len(basis.solved)} solves, keeping the fewest of {basis.size} directions")
        part = _compressed(whole, len(basis.held), tried, box, tol)
        small = projection.on_dense_basis(data, *part.system, basis.times(part.U))
    result = Engine(small, projection.small_options(engine.options))
    # A dense model can be slower than a sparse one with many more unknowns.
    return result if result.tree.seconds < engine.solver.seconds else None


class _AtSigma(NamedTuple):
    """The model on the whole basis at one σ. Both matrices are (P, P)."""

    loss: Floats
    energy: Floats


class _Candidate:
    """The Galerkin model on the basis VU, with the bound on its relative loss. At first U is the identity."""

    def __init__(self, data: ModelData, bound: FluxBound, system: Projection) -> None:
        self.data = data
        self.bound = bound
        self.system = system
        self.U = np.eye(len(system.probes))
        self._whole = system
        self._inner = data.inner.matrix(data.count, data.system.shape).T.tocsr()
        self._known: dict[bytes, _AtSigma] = {}  # shared with every model that is made from this one

    def onto(self, U: Floats) -> "_Candidate":
        """The model on a part of the whole basis, which keeps the held unknowns in front."""
        part = copy.copy(self)
        part.system = self._whole.onto(U)
        part.U = U
        return part

    def loss(self, sigma: Floats) -> float:
        """At least the `loewner_gap` of a symmetric system, and the relative error in the norm of F."""
        data = self.data
        weights = data.extended(sigma)
        y, energy = self.system.solve_with_energy(weights, self.bound.held)
        key = sigma.tobytes()
        if key not in self._known:
            x = y
            whole_energy = energy
            if self.system is not self._whole:
                x, whole_energy = self._whole.solve_with_energy(weights, self.bound.held)
            self._known[key] = _AtSigma(self.bound.loss(weights, x), whole_energy)
        # What a part loses against the whole basis is known exactly: it is the difference of their energies.
        G = self._known[key].loss + (self._known[key].energy - energy)
        H = self._readings(weights, y)
        loss = relative_loss(G, H + G) if data.system.symmetric else 0.0
        if data.symmetric:
            return float(loss)
        return float(max(loss, _norm_bound(data, G) / (np.linalg.norm(entries(data, H)) + 1e-300)))

    def slopes(self, sigmas: Floats, box: Box) -> tuple[Floats, Floats]:
        """The losses, and their differences in each parameter that varies."""
        losses = np.array([self.loss(sigma) for sigma in sigmas])
        differences = np.zeros_like(sigmas)
        for i in np.flatnonzero(box.varies):
            nudged = sigmas.copy()
            nudged[:, i] *= 1 + _NUDGE
            differences[:, i] = [self.loss(sigma) for sigma in nudged] - losses
        return losses, differences

    def unit_solutions(self, sigma: Floats) -> Floats:
        """The coefficients of solutions whose errors all count alike in the loss."""
        weights = self.data.extended(sigma)
        y = self.system.solve(weights)
        if self.data.system.symmetric:
            return y @ whitener(self._readings(weights, y))
        energies = self.bound.energies(weights, y)
        return y / np.sqrt(np.where(energies > 0, energies, np.inf))

    def _readings(self, weights: Floats, y: Floats) -> Floats:
        """The system's own matrix of readings (p, q)."""
        p, q = self.data.system.shape
        return y[:, :p].T @ self.system.probes[:, -q:] + (self._inner @ (1 / weights)).reshape(p, q)


def _norm_bound(data: ModelData, G: Floats) -> float:
    """At least the norm of F's error. That of entry (j, k) is at most √(GⱼⱼGₖₖ)."""
    p, q = data.system.shape
    readout = data.readout

    def diagonal(block: Floats, mix: Floats) -> Floats:
        return np.abs(((mix @ block) * mix).sum(axis=1) if readout.mixed else block.diagonal())

    of_loads = diagonal(G[:p, :p], readout.A)[readout.load]
    of_sensors = diagonal(G[-q:, -q:], readout.C)[readout.sensor]
    return float(np.linalg.norm(np.sqrt(of_loads) * np.sqrt(of_sensors)))


class _Tried:
    """The σ at which the bound is checked, and the last loss that was seen at each."""

    def __init__(self, sigmas: Floats) -> None:
        self.sigmas = sigmas
        self.losses = np.full(len(sigmas), np.inf)

    def worst(self, model: _Candidate, goal: float) -> tuple[Floats, float]:
        """A σ that is among the worst, and its loss. If that is within `goal`, so are all.

        Losses only fall as the basis grows, so the σ are taken in the order of their last losses.
        """
        worst = 0
        greatest = -1.0
        for count, k in enumerate(np.argsort(-self.losses, kind="stable")):
            if self.losses[k] <= greatest or (count >= _GLANCE and greatest > goal):
                break
            self.losses[k] = model.loss(self.sigmas[k])
            if self.losses[k] > greatest:
                worst = k
                greatest = self.losses[k]
        return self.sigmas[worst], greatest

    def all_meet(self, model: _Candidate, limit: float) -> bool:
        for k in np.argsort(-self.losses, kind="stable"):
            self.losses[k] = model.loss(self.sigmas[k])
            if not self.losses[k] <= limit:
                return False
        return True

    def search(self, model: _Candidate, box: Box) -> tuple[Floats, float]:
        """The worst σ that an ascent finds, and its loss. What it finds is tried from now on."""
        starts = self.sigmas[np.argsort(self.losses)[-_STARTS:]]
        sigmas, losses = ascend(lambda sigmas: model.slopes(sigmas, box), box, starts)
        self.sigmas = np.vstack([self.sigmas, sigmas])
        self.losses = np.append(self.losses, losses)
        return sigmas[losses.argmax()], float(losses.max())


def _grown(
    basis: GlobalBasis,
    data: ModelData,
    tried: _Tried,
    box: Box,
    tol: float,
    most_solves: float,
    show: Callable[[str], None],
) -> _Candidate | None:
    """Solve at the worst σ until the bound meets the tolerance, and return the model on the whole basis."""
    history: list[float] = []
    sigma = box.centre
    show("solving at the centre of within")
    while _solves_needed(history, tol) <= most_solves:
        before = basis.size
        basis.add(data.extended(sigma))
        if basis.size == before:  # only rounding can have kept the bound up at this σ
            break
        model = _Candidate(data, FluxBound(basis.projection, basis.solved, len(basis.held)), basis.projection)
        sigma, loss = tried.worst(model, _SOLVED * tol)
        if loss <= _SOLVED * tol:
            sigma, loss = tried.search(model, box)
            if loss <= _SAFETY * tol:
                return model
        show(f"{len(basis.solved)} solves, loss at most {loss:.1e}, tol {tol:g}")
        history.append(loss)
    return None


def _solves_needed(history: list[float], tol: float) -> float:
    """A low estimate of all the solves that `tol` takes, from the loss after each so far."""
    done = len(history)
    if done < _TREND:
        return done + 1
    # Losses scatter, so take the fastest fall that the later half shows, and allow for a faster one still.
    half = done // 2
    now = min(history[-3:])
    fall = np.log(max(history[half - 3 : half]) / now) / (done - half)
    return done + max(1.0, 0.7 * np.log(now / tol) / max(fall, 0.03))


def _compressed(whole: _Candidate, held: int, tried: _Tried, box: Box, tol: float) -> _Candidate:
    """The model on the fewest principal directions of the solutions that still meets the tolerance."""
    size = len(whole.U)
    moments = np.zeros((size - held, size - held))
    counted = 0
    too_few = held
    for _ in range(_ATTEMPTS):
        for sigma in tried.sigmas[counted:]:  # among them those at which the last attempt failed
            y = whole.unit_solutions(sigma)[held:]
            moments += y @ y.T
        counted = len(tried.sigmas)
        U = linalg.block_diag(np.eye(held), np.linalg.eigh(moments)[1][:, ::-1])
        enough = size
        while enough - too_few > 1 + size // 50:
            middle = (enough + too_few) // 2
            if tried.all_meet(whole.onto(U[:, :middle]), _SAFETY * tol):
                enough = middle
            else:
                too_few = middle
        if enough == size:
            break
        model = whole.onto(U[:, :enough])
        if tried.search(model, box)[1] <= tol:
            return model
        too_few = min(enough + size // 50, size - 1)
    return whole
