"""The wavenumbers of the 2.5D problem: a rule for 1/r = (2/π) ∫ K₀(kr) dk with few, positive weights.

Each wavenumber costs one factorisation, so the places are fitted as well as the weights. A four-point reading
is a second difference of the potential, so the fit is to 1/r and its first two derivatives.
"""

import functools
import itertools

import numpy as np
from scipy import optimize, special

from fastpix._base.types import Floats

_TOLERANCE = 3e-3  # of the residuals below
_WIDEST = 1e7  # far / near
_BEYOND = 100  # the fit goes on, with falling weight, to this many sizes: layers have mirror sources there


def rule(near: float, far: float) -> tuple[Floats, Floats]:
    """k and w with Σ wK₀(kr) = 1/r, for electrodes that are from `near` to `far` apart."""
    if far > _WIDEST * near:
        raise ValueError(
            f"the electrodes' distances, stretched by any tensor, run from {near:.3g} to {far:.3g}, "
            f"which is more than a factor of {_WIDEST:g}: split the survey"
        )
    ratio = 2 ** max(2.0, np.ceil(np.log2(far / near) - 1e-6))  # rounded up, so that surveys share fits
    k, w = _fitted(ratio) / near
    return k, w


@functools.cache
def _fitted(ratio: float) -> Floats:
    """The rows k and w for distances from 1 to `ratio`."""
    r = np.geomspace(1, _BEYOND * ratio, int(12 * np.log(_BEYOND * ratio)))
    fade = np.minimum(1, ratio / r)
    weights = np.concatenate([4 * fade, fade**2, np.minimum(r / 3, 1) * fade**3])

    def parts(x: Floats) -> tuple[Floats, Floats]:
        """Each wavenumber's share of r·f, −r²·f′ and r³·f″/2, and the derivative of that by log k."""
        k, w = np.exp(x.reshape(2, -1))
        t = np.outer(r, k)
        K0 = special.k0(t)
        K1 = t * special.k1(t)
        scale = np.outer(weights * np.tile(r, 3), w)
        shares = np.vstack([K0, K1, (t * t * K0 + K1) / 2])
        return scale * shares, scale * np.vstack([-K1, -t * t * K0, t * t * (K0 - K1) / 2])

    def residuals(x: Floats) -> Floats:
        return parts(x)[0].sum(axis=1) - weights

    def jacobian(x: Floats) -> Floats:
        by_log_w, by_log_k = parts(x)
        return np.hstack([by_log_k, by_log_w])

    # x is log k and then log w. The start is the trapezoidal rule in log k.
    for count in itertools.count(int(1.1 * np.log(ratio)) + 5):
        log_k = np.linspace(np.log(0.03 / ratio), np.log(3), count)
        start = np.append(log_k, log_k + np.log(2 / np.pi * (log_k[1] - log_k[0])))
        fit = optimize.least_squares(residuals, start, jacobian, bounds=(start - 3, start + 3), ftol=1e-4)
        if np.abs(fit.fun).max() < _TOLERANCE:
            break
    return np.exp(fit.x.reshape(2, -1))
