"""Moving one face of a box inward: a linear program proposes, and its multipliers prove.

A cut α·σ + β·(1/σ) ≥ γ stays true if each 1/σᵢ is raised to its secant across the box. With
σ = low + t·(high − low) that is linear in t ∈ [0, 1]ⁿ. The program's optimum only says where to make the next
cuts. Its multipliers y ≥ 0 add the cuts up to one, which is true whatever y is, and that one moves the faces.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import highspy
import numpy as np

from fastpix._base.types import Floats, Ints
from fastpix.bounds.rounding_margin import EPS

_OPTIONS: dict[str, int | str] = {  # rows come scaled, and each run takes a few steps from the last basis
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
}
_PENALTY = 1e5  # for violating the rows. Thus a program always has an optimum, and multipliers
_VIOLATED = 1e-6  # ten times HiGHS's tolerance
_LONGEST_RUN = 1.0  # seconds in HiGHS, during which Ctrl-C has to wait
_ADDED = 2  # cuts for each parameter, in one round
_REMEMBERED = 20  # cuts for each parameter that are kept although they bind at no face


class CutBox(NamedTuple):
    """A box and the cuts that are worth keeping for it. Face 2i is at low[i], and face 2i + 1 at high[i]."""

    low: Floats  # (n,)
    high: Floats  # (n,)
    cuts: Floats  # (·, 2n + 1), the newest last
    binding: list[Ints]  # for each face, the cuts that were binding there last time

    @staticmethod
    def without_cuts(low: Floats, high: Floats) -> "CutBox":
        faces = 2 * len(low)
        return CutBox(low, high, np.zeros((0, faces + 1)), [np.zeros(0, int)] * faces)

    @property
    def corners(self) -> Floats:
        return np.array([self.low, self.high])

    def pruned(self) -> "CutBox":
        """The same with only the newest cuts, and those that bind at a face."""
        newest = np.arange(len(self.cuts))[-_REMEMBERED * len(self.low) :]
        kept = np.unique(np.concatenate([*self.binding, newest]))
        binding = [np.searchsorted(kept, rows) for rows in self.binding]
        return self._replace(cuts=self.cuts[kept], binding=binding)


class _Inequalities(NamedTuple):
    """Cuts as A t ≥ b."""

    A: Floats
    b: Floats
    scale: Floats  # the factor by which each cut was multiplied


@contextlib.contextmanager
def solver() -> Iterator[highspy.Highs]:
    """HiGHS on one thread. Its first run fixes that number for the calling thread, which is undone after."""
    highs = highspy.Highs()
    for option in _OPTIONS.items():
        highs.setOptionValue(*option)
    highs.addVar(0, 1)
    shared = highs.run() == highspy.HighsStatus.kError  # the host has fixed another number
    if shared:
        highs.setOptionValue("threads", 0)
    try:
        yield highs
    finally:
        if not shared:
            highspy.Highs.resetGlobalScheduler(True)


class Narrower:
    """`separate(σ, σ′)` gives cuts from tangents of the lower model at σ and of the upper one at σ′."""

    def __init__(
        self, highs: highspy.Highs, separate: Callable[[Floats, Floats], Floats], deadline: float
    ) -> None:
        self._highs = highs
        self._separate = separate
        self._deadline = deadline

    def narrowed(self, box: CutBox, face: int) -> CutBox | None:
        """The box with this face, and perhaps others, moved inward. None if no σ in it obeys the cuts."""
        low = box.low
        high = box.high
        cuts = box.cuts
        n = len(low)
        used = box.binding[face]  # the cuts that are in the program
        rows = _rows(cuts, low, high)
        self._begin(n, face)
        self._add(rows, used)
        t, y = self._solve(len(used)) if len(used) else (np.full(n, 0.5), np.zeros(0))
        for _ in range(2 + np.count_nonzero(low < high) // 4):
            if time.monotonic() > self._deadline:
                break
            new = self._cuts_at(t, low, high)
            cuts = np.vstack([cuts, new])
            rows = _Inequalities(*map(np.concatenate, zip(rows, _rows(new, low, high), strict=True)))
            violation = rows.b - rows.A @ t
            worst = np.argsort(-violation)[: _ADDED * n]
            if len(used):
                worst = worst[violation[worst] > _VIOLATED]
                if not len(worst):
                    break
            self._add(rows, worst)
            used = np.append(used, worst)
            t, y = self._solve(len(used))
        corners = implied(cuts[used], y * rows.scale[used], low, high)
        if corners is None:
            return None
        binding = [*box.binding[:face], used[y > 0], *box.binding[face + 1 :]]
        return CutBox(*corners, cuts, binding).pruned()

    def _cuts_at(self, t: Floats, low: Floats, high: Floats) -> Floats:
        """The program has σ and 1/σ each linear in t. So the two sides' tangents belong at different σ."""
        arithmetic = (1 - t) * low + t * high
        harmonic = 1 / ((1 - t) / low + t / high)
        is_at_end = (t == 0) | (t == 1)
        return self._separate(arithmetic, np.where(is_at_end, arithmetic, harmonic))

    def _begin(self, n: int, face: int) -> None:
        """A program in t and one slack for all rows."""
        cost = np.zeros(n + 1)
        cost[face // 2] = -1 if face % 2 else 1
        cost[n] = _PENALTY
        upper = np.append(np.ones(n), np.inf)
        no_indices = np.zeros(0, np.int32)
        self._highs.clearModel()
        self._highs.addCols(n + 1, cost, np.zeros(n + 1), upper, 0, no_indices, no_indices, np.zeros(0))

    def _add(self, rows: _Inequalities, which: Ints) -> None:
        count = len(which)
        A = np.column_stack([rows.A[which], np.ones(count)])
        width = A.shape[1]
        starts = np.arange(count, dtype=np.int32) * width
        columns = np.arange(A.size, dtype=np.int32) % width
        self._highs.addRows(count, rows.b[which], np.full(count, np.inf), A.size, starts, columns, A.ravel())

    def _solve(self, rows: int) -> tuple[Floats, Floats]:
        """t and y. If HiGHS fails or runs out of time, they are merely less useful."""
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + _LONGEST_RUN)
        self._highs.run()
        solution = self._highs.getSolution()
        n = self._highs.getNumCol() - 1
        t = np.array(solution.col_value[:n])
        y = np.array(solution.row_dual)
        if t.shape != (n,) or y.shape != (rows,) or not np.isfinite(t.sum() + y.sum()):
            return np.full(n, 0.5), np.zeros(rows)
        return t.clip(0, 1), np.maximum(y, 0)


def _rows(cuts: Floats, low: Floats, high: Floats) -> _Inequalities:
    """The cuts in a box, with each 1/σᵢ raised to its secant."""
    alpha = cuts[:, : len(low)]
    beta = cuts[:, len(low) : -1]
    A = alpha * (high - low) - beta * (1 / low - 1 / high)
    b = cuts[:, -1] - alpha @ low - beta @ (1 / low)
    size = np.abs(A).sum(axis=1) + np.abs(b)
    scale = 1 / np.where(size > 0, size, np.inf)
    return _Inequalities(A * scale[:, None], b * scale, scale)


def implied(cuts: Floats, y: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats] | None:
    """The corners of what the sum of the cuts with weights y ≥ 0 leaves of a box, or None if nothing.

    Each φᵢ(σᵢ) = αᵢσᵢ + βᵢ/σᵢ is convex, so greatest at an end. With the others there, φᵢ must reach some cᵢ;
    an end at which it does not moves to the far root of φᵢ = cᵢ.
    """
    n = len(low)
    total = y @ cuts
    alpha = total[:n]
    beta = total[n:-1]
    at_low = alpha * low + beta / low
    at_high = alpha * high + beta / high
    top = np.maximum(at_low, at_high)
    # The margin covers the sums here and in the cuts, and the roots, which are exact for a c a few ulps off.
    margin = 4 * (len(y) + n + 8) * EPS * (top.sum() + y @ np.abs(cuts[:, -1]))
    spare = top.sum() - total[-1] + margin
    if spare < 0:
        return None
    c = top - spare
    with np.errstate(all="ignore"):  # in the entries that are not taken
        r = c * (1 + np.sqrt(np.maximum(1 - 4 * (alpha / c) * (beta / c), 0))) / 2
        new_low = np.where(at_low < c, np.clip(r / alpha * (1 - 4 * EPS), low, high), low)
        new_high = np.where(at_high < c, np.clip(beta / r * (1 + 4 * EPS), low, high), high)
    return new_low, new_high
