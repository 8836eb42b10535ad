"""A model at one σ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastpix import _checks, _threads
from fastpix._types import Floats, lazy
from fastpix.model import sigma as sigmas
from fastpix.model.derivatives import Evaluation
from fastpix.model.engine import Engine
from fastpix.solvers.tree import TreeFactor


class State:
    """F and its derivatives at one σ, from one factorisation. `Model.at` makes one; it never changes."""

    def __init__(self, engine: Engine, point: Evaluation) -> None:
        self._engine, self._point = engine, point

    def __reduce__(self) -> tuple[Any, tuple]:
        return _restore, (self._engine, self._point.sigma)

    def __repr__(self) -> str:
        return f"<fastpix.State: {self._engine.d.n} parameters, F of shape {self._engine.d.shape}>"

    @property
    def sigma(self) -> Floats:
        """σ, of shape (n,)."""
        return self._point.sigma[:-1].copy()

    @property
    def value(self) -> Floats:
        """F(σ)."""
        return self._point.value().reshape(self._engine.d.shape)

    def jacobian(self) -> Floats:
        """F′(σ), of shape F.shape + (n,)."""
        engine = self._engine
        out = allocate_jacobian(engine, 1)[0]
        engine.jacobian_at(self._point, out, engine.threads)
        return out.reshape(*engine.d.shape, engine.d.n)

    def jvp(self, tau: ArrayLike) -> Floats:
        """F′(σ)τ, of F's shape."""
        return self._point.jvp(self._direction(tau)).reshape(self._engine.d.shape)

    def vjp(self, W: ArrayLike) -> Floats:
        """Σ W·∂F/∂σᵢ for weights W of F's shape: the gradient of Σ W·F, of shape (n,)."""
        return self._point.vjp(self._weights(W))[:-1]

    def hvp(self, W: ArrayLike, tau: ArrayLike) -> Floats:
        """The derivative of `vjp(W)` along τ: the Hessian of Σ W·F times τ."""
        return self._point.hvp(self._weights(W), self._direction(tau))[:-1]

    def fields(self) -> Floats:
        """The solution for each load, of shape (loads, points); without a mesh, (loads, N)."""
        d = self._engine.d
        with _threads.serial_blas():
            U = d.fields.fields(self._point.sigma, self._point.factor.solve)
        if d.mesh is not None:  # a gauge shifts even the points that no cell uses
            U[:, np.bincount(d.mesh.cells.ravel(), minlength=U.shape[1]) == 0] = 0.0
        return U

    def update(self, changes: Mapping[Any, Any]) -> "State":
        """The state with {pixel or tuple of pixels: value} changed. Only what they reach is redone."""
        engine = self._engine
        sigma, named = sigmas.changed(engine.d, self._point.sigma, changes)
        if self._updater is None:
            return State(engine, engine.at(sigma, engine.threads))
        return State(engine, Evaluation(engine.d, sigma, self._updater.updated(sigma, named)))

    @lazy
    def _updater(self) -> TreeFactor | None:
        return self._engine.updater(self._point)

    def _direction(self, tau: ArrayLike) -> Floats:
        return np.append(_shaped(tau, "tau", (self._engine.d.n,)), 0.0)

    def _weights(self, W: ArrayLike) -> Floats:
        return _shaped(W, "W", self._engine.d.shape).reshape(-1)


def curvature(state: State, tau: ArrayLike, upsilon: ArrayLike) -> Floats:
    """F″(σ)(τ, υ), of F's shape."""
    value = state._point.curvature(state._direction(tau), state._direction(upsilon))
    return value.reshape(state._engine.d.shape)


def allocate_jacobian(engine: Engine, count: int) -> Floats:
    """Room for `count` Jacobians (count, F.size, n), if there is that much memory."""
    shape = (count, engine.size, engine.d.n)
    what = "the Jacobian" if count == 1 else f"a batch of {count} Jacobians"
    _checks.require_memory(8.0 * count * shape[1] * shape[2], what, "use vjp, jvp, select or sweep instead")
    return np.empty(shape)


def _shaped(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    array = _checks.finite(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def _restore(engine: Engine, sigma: Floats) -> State:
    return State(engine, engine.at(np.array(sigma), engine.threads))
