"""What one evaluation of F and J says about every other σ.

F is convex in σ and concave in 1/σ. With Eᵢ = −sᵢ·∂F/∂σᵢ and E₀ = F − Σ Eᵢ at s, for all σ and λ,

    2λF(s) − λ²(E₀ + Σ Eᵢσᵢ/sᵢ)  ⪯  F(σ)  ⪯  E₀ + Σ Eᵢsᵢ/σᵢ.

The left side tries λ times the solution at s in Dirichlet's principle, and the right its flux in Thomson's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastpix._base import limits
from fastpix._base.types import Floats
from fastpix.affine.solver_choice import uses_multigrid
from fastpix.bounds.rounding_margin import estimates
from fastpix.evaluation import screening
from fastpix.evaluation.engine import Engine
from fastpix.reduction.losses import unrefined

_WORST = 1e-3  # rounding up to which its estimate, which is of first order, is trusted
_RECENT = 16  # tangents kept, since the corners of a box are asked for again and again


class Tangent(NamedTuple):
    """Both bounds from one σ. Each comes as rows (slopes of σ, slopes of 1/σ, constant), one a direction."""

    s: Floats  # (n,)
    F: Floats  # (p, p)
    E: Floats  # (p, p, n)
    rounding: float  # of entry (j, k) of F and of each Eᵢ, relative to √(FⱼⱼFₖₖ)

    def floor(self, V: Floats, scale: Floats | float = 1.0) -> Floats:
        """vᵀF(σ)v ≥ constant − slopes·σ for each column v of V, with λ = `scale`."""
        f, energies, rest = self._forms(V)
        slopes = np.reshape(scale, (-1, 1)) ** 2 * energies / self.s
        return np.column_stack([slopes, np.zeros_like(slopes), 2 * scale * f - scale**2 * rest])

    def ceiling(self, V: Floats) -> Floats:
        """−vᵀF(σ)v ≥ constant − slopes·(1/σ) for each column v of V."""
        _, energies, rest = self._forms(V)
        return np.column_stack([np.zeros_like(energies), energies * self.s, -rest])

    def _forms(self, V: Floats) -> tuple[Floats, Floats, Floats]:
        """vᵀFv rounded down, and vᵀEᵢv and vᵀE₀v rounded up."""
        p, _, n = self.E.shape
        error = self.rounding * (np.sqrt(np.abs(self.F.diagonal())) @ np.abs(V)) ** 2
        f = np.sum(V * (self.F @ V), axis=0)
        VE = (V.T @ self.E.reshape(p, -1)).reshape(-1, p, n)
        energies = (V.T[:, None] @ VE)[:, 0]  # (directions, n)
        rest = f - energies.sum(axis=1) + (n + 1) * error
        return f - error, np.maximum(energies, 0) + error[:, None], rest


class Tangents:
    """A model as a source of tangents round `centre`. Raises ValueError if the bounds fail for it."""

    def __init__(self, engine: Engine, centre: Floats, name: str) -> None:
        data = engine.data
        if data.imaginary:
            raise ValueError(f"{name} is complex, and enclose needs the Loewner order of a real F")
        if not data.symmetric:
            raise ValueError(
                f"{name} is not symmetric: enclose needs the matrix F of sensors that equal the loads. Give "
                "that model, and name the entries that were measured in pairs"
            )
        size = 8.0 * (_RECENT + 4) * data.size * data.n
        limits.require_memory(size, f"the Jacobians of {name}", "restrict it")
        if uses_multigrid(data, engine.options.solver):  # the estimate of rounding is for a direct solver
            engine = Engine(data, engine.options._replace(solver="tree"))
        self._engine = engine
        self._centre = centre
        self._name = name
        self._recent: dict[bytes, Tangent] = {}
        self._contrasts = screening.contrast_table(data)
        self._central_contrast = self._contrast(centre)
        self._rounding = 0.0  # at the centre

    def estimate_rounding(self, is_late: Callable[[], bool]) -> bool:
        """This must come before `at`. It takes several Jacobians, and returns False if time runs out."""
        contrast = self._central_contrast
        for estimate in estimates(self._engine, self._centre, contrast, self._evaluate, self._name):
            if not estimate < _WORST / 2:
                raise ValueError(
                    f"rounding leaves too few digits of {self._name} to prove anything: at the middle of "
                    f"within its contrast is {contrast:.1g}, and F may be off by {estimate:.1g}"
                )
            self._rounding = max(self._rounding, estimate)
            if is_late():
                return False
        return True

    def at(self, s: Floats) -> Tangent:
        """The tangent at s, or nearer the centre if the contrast of s would leave no digits."""
        key = s.tobytes()
        if key not in self._recent:
            if len(self._recent) == _RECENT:
                del self._recent[next(iter(self._recent))]
            while self._rounding_at(s) > _WORST:
                s = np.sqrt(s * self._centre)
            self._recent[key] = Tangent(s, *self._evaluate(s), self._rounding_at(s))
        return self._recent[key]

    def _rounding_at(self, s: Floats) -> float:
        return self._rounding * max(1.0, self._contrast(s) / self._central_contrast)

    def _evaluate(self, s: Floats) -> tuple[Floats, Floats]:
        """F and E. They are never refined, since their rounding has a margin of its own here."""
        engine = self._engine
        shape = engine.data.shape
        point = unrefined(engine, s, engine.threads)
        J = np.empty((engine.size, engine.n))
        engine.jacobian_at(point, J, engine.threads)
        return point.value().reshape(shape), (J * -s).reshape(*shape, -1)

    def _contrast(self, s: Floats) -> float:
        return max(1.0, screening.screen(s[None].copy(), self._contrasts)[1])
