"""The shapes of σ, and the pixels and values that callers name. screening.py looks at the values of σ."""

from collections.abc import Iterable, Mapping, Set, Sized
from typing import Any

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats, Ints, Numbers
from fastpix.affine.data import ModelData
from fastpix.evaluation.screening import GREATEST, LEAST, in_range, screen

_ONE_VALUE = np.ones((3, 2))  # a table with which `screen` checks the range of single values


def allow_complex(data: ModelData) -> None:
    """Refuse a complex σ if the model cannot take one."""
    if data.bound == "upper":
        raise ValueError("sigma is complex, so there is no Loewner order to bound F in: use bound='lower'")


def shaped(value: Any, n: int, batch: bool = True, real: bool = True) -> np.ndarray:
    """`value` as an array (n,) or (k, n), not yet copied or screened."""
    plain = type(value) is np.ndarray and value.dtype == np.float64
    sigma = value if plain else checks.numbers(value, "sigma", real)
    most_axes = 2 if batch else 1
    if not 1 <= sigma.ndim <= most_axes or sigma.shape[-1] != n:
        wanted = f"({n},), or (k, {n}) for a batch" if batch else f"({n},)"
        raise ValueError(f"sigma must have shape {wanted}, one value a parameter; got {sigma.shape}")
    return sigma


def out_of_range(what: str, value: complex) -> ValueError:
    """The error for one value of σ."""
    usable = value.real > 0 and np.isfinite(value)
    need = f"between {LEAST:g} and {GREATEST:g}" if usable else "positive and finite"
    subject = "its real part and its size" if value.imag else "it"
    return ValueError(f"{what} is {value if value.imag else value.real}, but {subject} must be {need}")


def _require_in_range(values: Numbers, name: str) -> None:
    good = in_range(values)
    if not good.all():
        k = good.argmin()
        raise out_of_range(f"entry {k} of {name}" if values.ndim else name, values.flat[k])


def box(within: Any, n: int) -> tuple[Floats, Floats]:
    """The corners (n,) of `within`, which is (low, high): each one number, or one a parameter."""
    if not isinstance(within, Sized) or isinstance(within, str | Mapping | Set) or len(within) != 2:
        raise TypeError(
            f"within must be a pair (low, high), each one number or one a parameter; got {within!r}"
        )
    ends: list[Any] = list(within)  # type: ignore[call-overload]
    low = _end(ends[0], "the low end of within", n)
    high = _end(ends[1], "the high end of within", n)
    if (low > high).any():
        i = (low > high).argmax()
        raise ValueError(
            f"within is empty: for parameter {i} its low end {low[i]} is above its high end {high[i]}"
        )
    return low, high


def _end(value: Any, name: str, n: int) -> Floats:
    array = checks.finite(value, name)
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} must be one number or have shape ({n},), got {array.shape}")
    _require_in_range(array, name)
    return np.full(n, array)


def groups(keys: Iterable[Any], n: int) -> list[Ints]:
    """Each key, a pixel or a tuple of pixels, as an array. No pixel may be named twice."""
    if not isinstance(keys, Iterable) or isinstance(keys, set | frozenset):
        raise TypeError(f"pixels must be a list of pixels or tuples of pixels, got {keys!r}")
    found = []
    for key in keys:
        members = checks.indices(sorted(key) if isinstance(key, frozenset) else key, "pixel", n, "parameters")
        if members.ndim > 1 or not members.size:
            raise ValueError(f"expected a pixel or a tuple of pixels that is not empty, got {key!r}")
        found.append(members.reshape(-1))
        if len(found) > n:  # some pixel is named twice, and the keys may go on for ever
            break
    if found:
        named, times = np.unique(np.concatenate(found), return_counts=True)
        if times.max() > 1:
            raise ValueError(f"pixel {named[times.argmax()]} is named more than once")
    return found


def values(value: Any, key: Any, ndim: int) -> Numbers:
    """The checked values that `key` is given: one number (ndim = 0) or a list of them (ndim = 1)."""
    if ndim == 1 and _is_short_real_list(value):  # the usual case, without the microseconds of conversion
        copy = value.copy()
        if screen(copy.reshape(-1, 1), _ONE_VALUE)[0] < 0:
            return copy
    name = f"the value of pixel {key}" if ndim == 0 else f"the values of pixel {key}"
    array = checks.numbers(value, name, real=False)
    dtype = np.dtype(complex if array.dtype.kind == "c" else float)
    checks.require_room(array, name, dtype.itemsize + 3)  # with the masks of the check below
    array = np.array(array, dtype, ndmin=ndim)
    if array.ndim != ndim:
        wanted = "one number" if ndim == 0 else "a list of numbers"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}")
    _require_in_range(array, name)
    return array


def _is_short_real_list(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 1 and value.dtype == np.float64 and len(value) < 2**16


def changed(data: ModelData, sigma: Numbers, changes: Mapping[Any, Any]) -> tuple[Numbers, list[int]]:
    """A copy of an extended σ with `changes` made, which are in range, and the parameters that they name."""
    if not isinstance(changes, dict | Mapping):
        raise TypeError(f"changes must be a dict {{pixel: value}}, got {type(changes).__name__}")
    sigma = sigma.copy()
    n = data.n
    for i, x in changes.items():
        if not (type(i) is int and 0 <= i < n and isinstance(x, float) and LEAST <= x <= GREATEST):
            break
        sigma[i] = x
    else:  # the usual case, without the microseconds of conversion
        return sigma, list(changes)

    named = []
    for members, (key, x) in zip(groups(changes, n), changes.items(), strict=True):
        value = values(x, key, 0)
        sigma = sigma.astype(data.dtype(sigma, value), copy=False)
        sigma[members] = value
        named += members.tolist()
    return sigma, named
