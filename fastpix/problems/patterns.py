"""Current and measurement patterns of EIT, one a row."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastpix._base import checks, limits
from fastpix._base.types import Floats, Ints


def adjacent_patterns(electrodes: int, skip: int = 0) -> Floats:
    """K patterns for K electrodes: row j is +1 at electrode j and −1 at electrode j + 1 + skip, modulo K.

    `skip` electrodes lie between the two, so `skip=K // 2 - 1` gives opposite pairs.
    """
    K = checks.count(electrodes, "electrodes", least=2)
    skip = checks.count(skip, "skip", least=0)
    if skip > K - 2:
        raise ValueError(f"skip must be at most {K - 2} for {K} electrodes, got {skip}")
    limits.require_memory(24.0 * K * K, f"patterns for {K} electrodes", "use fewer")
    return np.eye(K) - np.roll(np.eye(K), 1 + skip, axis=1)


def trigonometric_patterns(electrodes: int) -> Floats:
    """K − 1 orthogonal patterns of amplitude 1: cos θ, sin θ, cos 2θ, sin 2θ, ... at θ = 2πk/K."""
    K = checks.count(electrodes, "electrodes", least=2)
    limits.require_memory(32.0 * K * K, f"patterns for {K} electrodes", "use fewer")
    row = np.arange(K - 1)[:, None]
    angles = 2 * np.pi / K * ((row // 2 + 1) * np.arange(K) % K)
    patterns = np.where(row % 2, np.sin(angles), np.cos(angles))
    return np.where(np.abs(patterns) < 1e-15, 0.0, patterns)


def undriven_pairs(
    currents: ArrayLike, measurements: ArrayLike | None = None, *, rotate: bool = False
) -> Ints:
    """The (current, measurement) pairs that share no electrode, as rows for `model.select`.

    They come current by current. Under current j the measurements start with the first, or with `rotate`
    with number j and wrap around. `measurements` defaults to the currents.
    """
    driven = _rows(currents, "currents") != 0
    read = driven if measurements is None else _rows(measurements, "measurements", driven.shape[1]) != 0
    pairs = np.argwhere(~(driven @ read.T))
    if not len(pairs):
        raise ValueError(
            "every measurement uses a driven electrode, so no pair is left: use all the readings"
        )
    if rotate:
        j, k = pairs.T
        pairs = pairs[np.lexsort(((k - j) % len(read), j))]
    return np.ascontiguousarray(pairs)


def mixes(currents: Any, measurements: Any, K: int) -> tuple[Floats | None, Floats | None]:
    """Both sets of patterns as combinations of eⱼ − e_K, j < K, or None for those themselves."""
    load_mix = None
    if currents is not None:
        rows = _rows(currents, "currents", K)
        _require_balanced(rows)
        load_mix = _in_basis(rows)
    if measurements is None:
        return load_mix, load_mix
    return load_mix, _in_basis(_rows(measurements, "measurements", K))


def _require_balanced(currents: Floats) -> None:
    """Each row must sum to zero, loosely enough for patterns that were once rounded to single precision."""

    def balanced(axis: int) -> np.ndarray:
        return np.abs(currents.sum(axis=axis)) <= 1e-6 * np.abs(currents).sum(axis=axis)

    if balanced(axis=1).all():
        return
    j = balanced(axis=1).argmin()
    transposed = currents.shape[0] == currents.shape[1] and balanced(axis=0).all()
    remedy = "its columns do, so transpose it" if transposed else "if that is rounding, subtract the mean"
    raise ValueError(
        f"currents[{j}] sums to {currents[j].sum():.6g}, but each row must sum to zero: {remedy}"
    )


def reading_rows(readings: Any, K: int, remote: bool = False) -> Ints:
    """Checked rows (A, B, M, N) of four different electrodes. With `remote`, −1 is one far away."""
    rows = checks.finite(readings, "readings")
    if rows.ndim not in (1, 2) or rows.shape[-1] != 4 or not rows.size:
        hint = ": transpose it" if rows.ndim == 2 and len(rows) == 4 and rows.size else ""
        raise ValueError(f"readings must have shape (r, 4), a row (A, B, M, N) each, got {rows.shape}{hint}")
    rows = np.atleast_2d(rows)

    def refuse(wrong: np.ndarray, fault: str) -> None:
        if wrong.any():
            r, c = np.argwhere(wrong)[0]
            row = ", ".join(f"{x:.10g}" for x in rows[r])
            raise ValueError(f"readings[{r}] is ({row}), whose electrode {'ABMN'[c]} {fault}")

    refuse(rows != np.rint(rows), "is no whole number")
    if remote:
        refuse(rows < -1, "is negative: electrodes count from 0, and -1 is a remote one")
    else:
        refuse(rows < 0, "is negative: electrodes count from 0, and a closed body has no remote one")
    one_based = rows.max() == K and rows.min() >= (0 if remote else 1)
    hint = "; the rows look one-based, so subtract 1" if one_based else ""
    refuse(rows >= K, f"is past the {K} electrodes, numbered from 0{hint}")
    repeats = np.zeros(rows.shape, bool)
    repeats[:, 1::2] = rows[:, 1::2] == rows[:, ::2]
    refuse(repeats, "is repeated: current flows, and a voltage is read, between two different electrodes")
    repeats[:, 2:] = ((rows[:, 2:] == rows[:, :1]) | (rows[:, 2:] == rows[:, 1:2])) & (rows[:, 2:] >= 0)
    remedy = "leave the row out" if remote else "to read driven electrodes, give currents and measurements"
    refuse(repeats, f"is repeated, since it also carries the current: {remedy}")
    return rows.astype(np.int64)


def reading_mixes(rows: Ints, K: int, remote: bool = False) -> tuple[tuple[Floats, Floats], Ints]:
    """The distinct dipoles of `reading_rows` as mixes (A, C), and each reading's flat entry in that F.

    The mixes combine the K − 1 loads eⱼ − e_K, or with `remote` the K loads eⱼ.
    """
    size = K + 1 if remote else K  # the loads leave out the last electrode, and −1 points to that
    A, B, M, N = (rows % size).T
    load_mix, load = _dipoles(A, B, size)
    sensor_mix, sensor = _dipoles(M, N, size)
    return (load_mix, sensor_mix), load * len(sensor_mix) + sensor


def _dipoles(plus: Ints, minus: Ints, size: int) -> tuple[Floats, Ints]:
    """The distinct pairs as rows of +1 and −1 without their last column, and each pair's row."""
    pairs, row = np.unique(plus * size + minus, return_inverse=True)
    limits.require_memory(16.0 * len(pairs) * size, f"a table of {len(pairs)} dipoles", "use fewer")
    mix = np.zeros((len(pairs), size))
    mix[np.arange(len(pairs)), pairs // size] = 1.0
    mix[np.arange(len(pairs)), pairs % size] = -1.0
    return np.ascontiguousarray(mix[:, :-1]), row.astype(np.int64)


def _in_basis(rows: Floats) -> Floats:
    # Potentials sum to zero, so a pattern's mean adds nothing to a reading.
    return np.ascontiguousarray((rows - rows.mean(axis=1, keepdims=True))[:, :-1])


def _rows(given: Any, name: str, K: int | None = None) -> Floats:
    rows = checks.finite(given.toarray() if sparse.issparse(given) else given, name)
    shape = rows.shape
    if rows.ndim not in (1, 2) or not rows.size or K not in (None, shape[-1]):
        hint = ": transpose it" if rows.ndim == 2 and shape[0] == K and rows.size else ""
        raise ValueError(
            f"{name} must have shape (patterns, {K or 'K'}), one pattern a row and one column an electrode, "
            f"got {shape}{hint}"
        )
    return np.atleast_2d(rows)
