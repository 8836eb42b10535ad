"""Checks of the coefficients beside σ: absorption, Robin coefficients and contact impedances."""

from typing import Any

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats


def is_unknown(value: Any, name: str) -> bool:
    """Whether a coefficient is given as "unknown". Any other text is an error."""
    if isinstance(value, str) and value != "unknown":
        raise ValueError(f"{name} must be a number or 'unknown', got {value!r}")
    return isinstance(value, str)


def not_negative(value: Any, name: str, count: int = 1, each: str = "") -> Floats:
    """`count` numbers that are not negative, from one number or, if `each` says of what, one for each."""
    array = checks.finite(value, name)
    if array.ndim and not (each and array.shape == (count,)):
        other = f" or one for each of the {count} {each}" if each else ""
        raise ValueError(f"{name} must be one number{other}, got shape {array.shape}")
    if (array < 0).any():
        raise ValueError(f"{checks.entry(name, array, int(array.argmin()))}: it must not be negative")
    return np.broadcast_to(array, count)
