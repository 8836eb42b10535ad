"""The step from a pair of bounds to one with a smaller gap.

Cells with too large a share of the gap are halved. Around a point whose share has been slow to fall, as at a
pixel corner or an electrode's end, many layers come at once. If the gap is spread over much of the mesh, the
order rises instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastpix._base import limits
from fastpix._base.types import Floats, Ints
from fastpix.assembly import footprint, lagrange
from fastpix.bounds.gaps import STRIDE, Pair, touching
from fastpix.geometry import bisection
from fastpix.geometry.mesh import Mesh

HIGHEST = {2: 6, 3: 3}  # the order, by dimension
_SPREAD = 0.3  # of the cells: if more must be refined, the order rises
_DIGITS = 1.5  # digits of the goal for each order. A higher order only makes the corners cost more
_NARROWEST = 1e-12  # the least width of a cell, relative to its coordinates
_DEEPEST = 16  # halvings of the volume around a point, in one step
_SLOWEST = 0.15  # a measured rate below this is raised to it
_RETREATS = 8  # how often a smaller step is tried when a mesh would be too large
_MEMORY = 2.0**31  # bytes that a build may take
_DENSE = 250.0  # bytes for each entry of the condensed pixels, which both sides and their reductions hold

Build = Callable[[Mesh, int, Any], Pair]  # from a mesh, an order and a tensor


class _AroundPoints(NamedTuple):
    """Means over the cells around each point."""

    volume: Floats
    share: Floats


class Adaptation:
    """A pair, and what earlier steps have shown about its mesh.

    A cell's share of the gap falls as some power of its volume, the *rate*. Where the solution is smooth
    that is 2·order/dim. At a singular point it is below 1.
    """

    def __init__(self, build: Build, first: Pair) -> None:
        self.pair = first
        self._build = build
        self._rate = np.empty(0)  # at each point; inf where it has not been measured
        self._before: _AroundPoints | None = None  # the last step, if that refined the mesh
        self._raised_at = np.inf  # the gap before the last step, if that raised the order

    def step(self, shares: Floats, goal: float) -> str:
        """Move on to a pair with a smaller gap, given `gaps.measure`'s shares. If there is none, say why."""
        mesh = self.pair.mesh
        can_split = mesh.volumes > 2 * _least_volume(mesh)
        goal = max(goal, 0.1 * shares[:, ~can_split].sum(axis=1).max())
        shares = shares * can_split
        gap = shares.sum(axis=1).max()
        if gap <= goal:
            return "the cells at a corner are as small as rounding allows"
        share = shares.max(axis=0)
        allowed = _allowance(shares, max(0.7 * goal, gap / STRIDE))
        around = _AroundPoints(_at_points(mesh, mesh.volumes), _at_points(mesh, share))
        self._measure_rates(around)

        if (share > allowed).mean() > _SPREAD and self._may_raise_order(gap, goal):
            self.pair = self._build(mesh, self.pair.order + 1, self.pair.tensor)
            self._before = None
            self._raised_at = gap
            return ""
        self._raised_at = np.inf
        return "" if self._refine(share, around, allowed) else "a finer mesh would take too much memory"

    def _may_raise_order(self, gap: float, goal: float) -> bool:
        mesh = self.pair.mesh
        order = self.pair.order
        useful = min(HIGHEST[mesh.dim], mesh.dim - 2 - np.log10(goal) / _DIGITS)
        last_rise_helped = gap < self._raised_at / 3
        return bool(order < useful and last_rise_helped and fits(mesh, order + 1))

    def _refine(self, share: Floats, around: _AroundPoints, allowed: float) -> bool:
        """Split the cells whose share is above `allowed`, or as many of them as fit. False if none do."""
        mesh = self.pair.mesh
        order = self.pair.order
        tensor = self.pair.tensor
        for _ in range(_RETREATS):
            in_cell, at_point = self._volumes(share / allowed, around.share / allowed, around.volume)
            refined = bisection.refined(mesh, in_cell, at_point, _most_cells(mesh, order))
            if refined is not None and fits(refined[0], order):
                finer, parents = refined
                if len(finer.cells) == len(mesh.cells):
                    return False
                self.pair = self._build(finer, order, tensor[parents] if np.ndim(tensor) == 3 else tensor)
                self._before = around
                return True
            allowed *= 3
        return False

    def _volumes(self, in_cell: Floats, at_point: Floats, volume: Floats) -> tuple[Floats, Floats]:
        """The volumes that cells may have: within each cell, and next to each point.

        `in_cell` and `at_point` are the factors by which the shares must fall, and `volume` is at the points.
        """
        mesh = self.pair.mesh
        least = _least_volume(mesh)
        smooth = 2 * self.pair.order / mesh.dim
        within_cells = mesh.volumes * np.maximum(in_cell, 0.5) ** (-1 / smooth)
        halvings = np.log2(np.maximum(at_point, 0.5)) / np.minimum(self._rate, smooth)
        is_singular = (self._rate < 1) & (halvings >= 1)
        next_to_points = np.where(is_singular, volume / 2 ** halvings.clip(max=_DEEPEST), np.inf)
        return np.maximum(within_cells, least), np.maximum(next_to_points, least)

    def _measure_rates(self, now: _AroundPoints) -> None:
        """Measure the rate at the points around which the last step has refined."""
        self._rate = np.append(self._rate, np.full(len(now.volume) - len(self._rate), np.inf))
        before = self._before
        if before is not None:
            at = np.flatnonzero(now.volume[: len(before.volume)] < 0.6 * before.volume)
            fall = np.log((before.share[at] + 1e-300) / (now.share[at] + 1e-300))
            self._rate[at] = (fall / np.log(before.volume[at] / now.volume[at])).clip(_SLOWEST)


def fits(mesh: Mesh, order: int) -> bool:
    """Whether a pair of this order stays within the memory that is set aside for it."""
    shared = touching(mesh)
    edge_unknowns = (shared.sum(axis=1) - shared.diagonal()) * len(lagrange.nodes(mesh.dim, order - 1))
    condensed_bytes = _DENSE * float(edge_unknowns @ edge_unknowns)
    return len(mesh.cells) <= _most_cells(mesh, order) and condensed_bytes <= 4 * _room()


def _room() -> float:
    return min(_MEMORY, limits.memory_limit() / 8)


def _most_cells(mesh: Mesh, order: int) -> float:
    counts = footprint.hybrid_counts(mesh.dim, order)
    return len(mesh.cells) * _room() / footprint.peak(mesh, counts, footprint.COMBINED, condensing=True)


def _least_volume(mesh: Mesh) -> float:
    return float(_NARROWEST * np.abs(mesh.points).max()) ** mesh.dim


def _at_points(mesh: Mesh, values: Floats) -> Floats:
    """The mean over the cells around each point."""
    corners: Ints = mesh.cells.ravel()
    total = np.bincount(corners, values.repeat(mesh.dim + 1), len(mesh.points))
    return total / np.bincount(corners, minlength=len(mesh.points)).clip(1)


def _allowance(shares: Floats, target: float) -> float:
    """The share to which cells must be cut back, at their worst, for every row's sum to meet `target`."""
    share = shares.max(axis=0) + 1e-300
    good = target / len(share)
    bad = share.max()
    for _ in range(20):
        middle = np.sqrt(good * bad)
        if (shares @ np.minimum(middle / share, 1)).max() <= target:
            good = middle
        else:
            bad = middle
    return float(good)
