"""The look at each σ before any arithmetic: is it in range, and can rounding or a reduction spoil its F?

The contrast, the estimate of rounding and the bound from a measurement all have one form,

    max(Σ leak·σ, max(stiff·σ)) / min(soft·σ),

over the parameters and a last σ of 1 for B₀. A *table* (3, n + 1) holds the three weights. That of a reduced
model has two rows more, with the range outside which the ratio counts as infinite.
"""

import numpy as np

from fastpix._base.jit import kernel
from fastpix._base.types import Floats, Numbers
from fastpix.affine.data import ModelData
from fastpix.affine.leaks import EPS
from fastpix.affine.within import MARGIN

LEAST = 1e-100  # second derivatives scale as σ⁻³, which must not overflow
GREATEST = 1e100

# See "Rounding" in docs/validation.md for these.
CONTRAST = 1e10  # above this every call warns
TOLERANCE = 1e-7  # of rounding, relative to F: above this it is refined, or else warned of
REDUCED_TOLERANCE = 1e-4  # a reduced model has only the estimate, which is often a hundred times too high
_FLOOR = 100 * EPS  # times the contrast, the least estimate: leaks understate a small stiff body in 3D

LEAK, STIFF, SOFT, LOW, HIGH = range(5)  # the rows of a table


def contrast_table(data: ModelData) -> Floats:
    """The table of the contrast."""
    return np.array([np.zeros(data.n + 1), data.stiff, data.soft])


def estimate_table(data: ModelData) -> Floats:
    """The table of the relative error of F, if only the softest term anchored the others."""
    return np.array([data.leak, _FLOOR * data.stiff, data.soft])


def status_table(data: ModelData) -> Floats:
    """The table whose ratio is at most 1 where there is nothing to refine or to warn of."""
    table = estimate_table(data)
    table[[LEAK, STIFF]] /= REDUCED_TOLERANCE if data.reduced else TOLERANCE
    if data.within is None:
        return table
    return np.vstack([table, data.within.low / MARGIN, data.within.high * MARGIN])


def bound_table(sigma: Numbers, error: float) -> Floats:
    """The table that bounds the error at any σ, from the error at this one (n,). B(σ) is monotone in σ."""
    inverse = np.append(1 / np.abs(sigma), 1.0)
    return np.array([np.zeros(len(inverse)), error * inverse, inverse])


@kernel
def screen(sigmas: Floats, table: Floats) -> tuple[int, float]:
    """The flat index of the first σ out of range, or −1; and the greatest ratio of any row."""
    n = table.shape[1] - 1
    worst = 0.0
    for row in range(len(sigmas)):
        total = table[LEAK, n]
        high = table[STIFF, n]
        low = table[SOFT, n]
        for i in range(n):
            x = sigmas[row, i]
            if not (x >= LEAST and x <= GREATEST):
                return row * n + i, worst
            total += table[LEAK, i] * x
            stiff = table[STIFF, i] * x
            soft = table[SOFT, i] * x
            high = stiff if stiff > high else high
            low = soft if soft < low else low
        worst = max(worst, max(total, high) / low)
        if len(table) > LOW:
            far = table[LOW, n] > 1.0 or table[HIGH, n] < 1.0
            for i in range(n):
                far |= (sigmas[row, i] < table[LOW, i]) | (sigmas[row, i] > table[HIGH, i])
            worst = np.inf if far else worst
    return -1, worst


def screened(rows: Numbers, table: Floats) -> tuple[int, float]:
    """`screen` for real or complex rows in C order. For complex ones it gives an upper bound of `ratios`."""
    if rows.dtype.kind != "c":
        return screen(rows, table)
    sizes = np.abs(rows)
    reals = rows.real.copy()
    bad_size, worst = screen(sizes, table)
    bad_real, worst_real = screen(reals, table)
    if bad_size >= 0 or bad_real >= 0:
        return int(in_range(rows).argmin()), 0.0
    phase_factor = float((sizes / reals).max(initial=1.0))
    return -1, max(worst, worst_real) * phase_factor * phase_factor


def ratios(rows: Numbers, table: Floats, *, phases: bool = True) -> Floats:
    """The ratio of each σ (k, n) in range.

    A complex σ is as stiff as its size and as soft as its real part. With `phases` the ratio is also
    multiplied by the greatest size over real part, since elimination without pivoting magnifies errors so.
    """
    sizes = np.abs(rows)
    total = np.einsum("ki,i->k", sizes, table[LEAK, :-1]) + table[LEAK, -1]
    high = (sizes * table[STIFF, :-1]).max(axis=1, initial=table[STIFF, -1])
    low = (rows.real * table[SOFT, :-1]).min(axis=1, initial=table[SOFT, -1])
    with np.errstate(over="ignore", divide="ignore"):
        result = np.maximum(total, high) / low
        if phases and rows.dtype.kind == "c":
            result *= (sizes / rows.real).max(axis=1)
    if len(table) > LOW:
        far = ((rows.real < table[LOW, :-1]) | (sizes > table[HIGH, :-1])).any(axis=1)
        result[far | (table[LOW, -1] > 1) | (table[HIGH, -1] < 1)] = np.inf
    return result


def contrasts(data: ModelData, rows: Numbers) -> Floats:
    """The contrast of each σ (k, n) in range."""
    return ratios(rows, contrast_table(data), phases=False)


def estimates(data: ModelData, rows: Numbers) -> Floats:
    """For each σ (k, n) in range, the most that rounding should change F by, relative to its size."""
    return ratios(rows, estimate_table(data))


def in_range(values: Numbers) -> np.ndarray:
    """Which values of σ are allowed."""
    return (values.real >= LEAST) & (np.abs(values) <= GREATEST)
