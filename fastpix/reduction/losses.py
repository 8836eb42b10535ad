"""How far a reduced model's F is from the full one's."""

from dataclasses import replace

import numpy as np

from fastpix._base.types import Floats
from fastpix.affine.data import ModelData
from fastpix.affine.readout import NO_MIX, Readout
from fastpix.affine.whitening import relative_eigenvalues, whitener
from fastpix.evaluation.derivatives import Evaluation
from fastpix.evaluation.engine import Engine


def unmixed(engine: Engine) -> Engine:
    """The engine whose F is the system's own matrix of readings."""
    data = engine.data
    if data.shape == data.system.shape and data.symmetric and not data.entries.mixed:
        return engine
    load, sensor = np.indices(data.system.shape, np.int32)
    readout = Readout(load, sensor, NO_MIX, NO_MIX)
    plain = replace(data, entries=readout, shape=load.shape, symmetric=data.system.symmetric)
    return Engine(plain, engine.options)


def entries(data: ModelData, H: Floats) -> Floats:
    """F.flat from the system's own matrix of readings (p, q)."""
    readout = data.readout
    if readout.mixed:
        return np.einsum("tk,tk->t", (readout.A @ H)[readout.load], readout.C[readout.sensor])
    return H[readout.load, readout.sensor]


def relative_loss(loss: Floats, greater: Floats) -> Floats:
    """The `loewner_gap` of greater − loss and greater. It is huge where only the first one vanishes."""
    part = relative_eigenvalues(loss, whitener(greater))[..., -1]
    return part / np.maximum(1 - part, 1e-12)


class Yardstick:
    """Measures reduced models against the full one, by solving with both.

    A loss is relative. If the system is symmetric it is the size of the worst eigenvalue. If F is no
    symmetric matrix it is the error in F's norm. If both apply, as to a selection, it is the greater.
    """

    def __init__(self, full: Engine) -> None:
        self._data = full.data
        self._full = self.view(full)

    def view(self, engine: Engine) -> Engine:
        """The engine whose F is compared. The other methods take such views."""
        return unmixed(engine) if self._data.system.symmetric else engine

    def exact(self, sigmas: Floats) -> Floats:
        return forward(self._full, sigmas)

    def losses(self, small: Engine, sigmas: Floats, exact: Floats) -> Floats:
        error = forward(small, sigmas) - exact
        if not self._data.system.symmetric:
            return _norms(error) / _norms(exact)
        parts = np.abs(relative_eigenvalues(error, whitener(exact))).max(axis=1)
        return self._with_norm(parts, error, exact)

    def slopes(self, small: Engine, sigmas: Floats) -> tuple[Floats, Floats]:
        """The losses, and vectors along their gradients."""
        exact = self.exact(sigmas)
        error = forward(small, sigmas) - exact
        # Near each σ, the loss is the ratio of Σ of_error·error to Σ of_exact·exact, which is 1 here.
        if self._data.system.symmetric:
            W = whitener(exact)
            values, vectors = np.linalg.eigh(W.swapaxes(1, 2) @ error @ W)
            rows = np.arange(len(sigmas))
            worst = np.abs(values).argmax(axis=1)
            v = W @ vectors[rows, :, worst, None]
            of_exact = v @ v.swapaxes(1, 2)
            of_error = _scaled(of_exact, np.sign(values[rows, worst]))
            parts = np.abs(values[rows, worst])
            losses = self._with_norm(parts, error, exact)
        else:
            of_exact = _scaled(exact, _norms(exact) ** -2)
            of_error = _scaled(error, 1 / _norms(error) / _norms(exact))
            parts = _norms(error) / _norms(exact)
            losses = parts
        of_full = of_error + _scaled(of_exact, parts)
        return losses, _vjp(small, sigmas, of_error) - _vjp(self._full, sigmas, of_full)

    def _with_norm(self, parts: Floats, error: Floats, exact: Floats) -> Floats:
        if self._data.symmetric:  # then the Loewner order bounds the norm as well
            return parts
        of_error = _norms(np.array([entries(self._data, H) for H in error]))
        of_exact = _norms(np.array([entries(self._data, H) for H in exact]))
        return np.maximum(parts, of_error / of_exact)


def unrefined(engine: Engine, sigma: Floats, threads: int) -> Evaluation:
    """The evaluation at σ (n,) from one plain factorisation, however much rounding there is."""
    weights = engine.data.extended(sigma)
    return Evaluation(engine.data, weights, engine.solver.factor(weights, threads), threads)


def forward(engine: Engine, sigmas: Floats) -> Floats:
    """F at each σ (k, n), with no checks and no warnings."""
    out = np.empty((len(sigmas), engine.size))
    engine.run("forward", sigmas, out)
    return out.reshape(len(sigmas), *engine.data.shape)


def _vjp(engine: Engine, sigmas: Floats, W: Floats) -> Floats:
    out = np.empty_like(sigmas)
    engine.run("vjp", sigmas, out, W)
    return out


def _norms(stack: Floats) -> Floats:
    """The norm of each array of a stack. None is quite zero, so that it can be divided by."""
    return np.linalg.norm(stack.reshape(len(stack), -1), axis=1) + 1e-150


def _scaled(stack: Floats, factors: Floats) -> Floats:
    return (stack.T * factors).T
