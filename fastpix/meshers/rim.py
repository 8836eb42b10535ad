"""Electrodes on a closed curve, and the points that divide it. Positions are arc lengths."""

from typing import Any, NamedTuple

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats, Ints
from fastpix.geometry import placement

_GROWTH = 0.3  # of the edge length, per unit of distance from an electrode's end
_MAX_ELECTRODES = 10_000


class Arcs(NamedTuple):
    """Electrodes, each from `start` onward for `width`."""

    number: Ints  # from 1
    start: Floats
    width: Floats

    def ends(self, length: float) -> Floats:
        """All starts, then all stops, on a curve of that length."""
        return np.r_[self.start, self.start + self.width] % length

    def covering(self, s: Floats, length: float) -> Ints:
        """The number of the electrode at each position, or 0."""
        if not len(self.number):
            return np.zeros(len(s), int)
        order = np.argsort(self.start % length)
        last = order[np.searchsorted(self.start[order] % length, s % length, side="right") - 1]
        return np.where((s - self.start[last]) % length < self.width[last], self.number[last], 0)


def evenly(electrodes: Any, length: float) -> Floats:
    """The centres of a number of electrodes, the first at 0."""
    n = checks.count(electrodes, "electrodes", least=0)
    if n > _MAX_ELECTRODES:
        raise ValueError(f"electrodes is {n}, but at most {_MAX_ELECTRODES:,} can be placed")
    return np.arange(n) * length / max(n, 1)


def widths(width: Any, n: int, length: float, unit: float) -> Floats:
    """n widths in multiples of `unit`. By default the electrodes cover half of the curve."""
    if width is None:
        return np.full(n, length / 2 / max(n, 1))
    if not n:
        raise ValueError("width is given, but there are no electrodes: pass electrodes too")
    return placement.widths(width, n) / unit


def end_edges(arcs: Arcs, length: float, h: float, grading: Any, tolerance: float, unit: float) -> Floats:
    """The edge length at each of `arcs.ends`. Refuses electrodes that are empty or overlap."""
    grading = checks.positive(grading, "grading")
    if grading < 1:
        raise ValueError(f"grading must be at least 1, which is no grading, got {grading}")
    if not len(arcs.number):
        return np.empty(0)
    if arcs.width.min() < 10 * tolerance:
        raise ValueError(
            f"electrode E{arcs.number[arcs.width.argmin()]} is empty or nearly so: its width is "
            f"{arcs.width.min() * unit:g}, and the least that can be meshed is {10 * tolerance * unit:.2g}"
        )
    order = np.argsort(arcs.start % length)
    start = arcs.start[order] % length
    gaps = np.diff(start, append=start[0] + length) - arcs.width[order]
    if gaps.min() < -tolerance:
        a, b = np.roll(arcs.number[order], -gaps.argmin()).take([0, 1], mode="wrap")
        raise ValueError(
            f"electrodes E{a} and E{b} overlap by {-gaps.min() * unit:g} on a boundary of length "
            f"{length * unit:g}: make them narrower or move them apart"
        )
    return np.tile(np.maximum(np.minimum(h, arcs.width) / grading, 5 * tolerance), 2)


def divide(knots: Floats, length: float, h: float, ends: Floats, edges: Floats, tolerance: float) -> Floats:
    """Ascending positions that include `knots` and `ends`, about h apart but only `edges` apart at the ends.

    An end within `tolerance` of a knot is left out.
    """
    knots = _with_ends(knots, ends, length, tolerance)

    # φ(s) = ∫ ds / size(s) counts edges. It is sampled geometrically toward each end.
    offsets = np.geomspace(edges / 4, h / _GROWTH, 40).T if len(ends) else np.empty((0, 1))
    near = (ends[:, None] + np.hstack([-offsets, offsets])).ravel()
    s = np.unique(np.r_[knots, knots[0] + (near - knots[0]) % length])
    middles = (s[1:] + s[:-1]) / 2 % length
    phi = np.r_[0, np.cumsum(np.diff(s) / _size(middles, length, h, ends, edges))]

    # From each knot to the next go a whole number of equal steps in φ.
    phi_at_knots = np.interp(knots, s, phi)
    steps = np.maximum(1, np.rint(np.diff(phi_at_knots))).astype(np.int64)
    first = np.r_[0, steps.cumsum()]
    positions = np.interp(np.interp(np.arange(first[-1]), first, phi_at_knots), phi, s)
    positions[first[:-1]] = knots[:-1]
    return positions


def _with_ends(knots: Floats, ends: Floats, length: float, tolerance: float) -> Floats:
    """The knots and the ends that are clear of them, ascending, and then the first again, a turn later."""
    knots = np.unique(knots % length)
    if len(knots):
        around = np.r_[knots[-1] - length, knots, knots[0] + length]
        at = np.searchsorted(around, ends)
        clear = ends[np.minimum(around[at] - ends, ends - around[at - 1]) > tolerance]
    else:
        clear = ends if len(ends) else np.zeros(1)
    knots = np.sort(np.r_[knots, clear])
    knots = knots[np.diff(knots, append=knots[0] + length) > tolerance / 2]
    return np.r_[knots, knots[0] + length]


def _size(s: Floats, length: float, h: float, ends: Floats, edges: Floats) -> Floats:
    """min(h, edges + growth·distance) over all ends, by running minima from either side."""
    order = np.argsort(ends)
    three_turns = (ends[order] + length * np.arange(-1, 2)[:, None]).ravel()
    at = np.r_[-3 * length, three_turns, 4 * length]
    least = np.r_[h, np.tile(edges[order], 3), h]
    behind = np.minimum.accumulate(least - _GROWTH * at)
    ahead = np.minimum.accumulate((least + _GROWTH * at)[::-1])[::-1]
    k = np.searchsorted(at, s)
    return np.minimum(h, np.minimum(behind[k - 1] + _GROWTH * s, ahead[k] - _GROWTH * s))
