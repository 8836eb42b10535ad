"""Cutting the cells of a mesh along a level or a straight piece of line, so that none lies across it."""

import itertools
from typing import NamedTuple

import numpy as np

from fastpix._base.types import Floats, Ints
from fastpix.geometry import topology
from fastpix.geometry.bisection import halves
from fastpix.meshers.grading import crushed

_PULL = 0.3  # of an edge's span across the blade: an end so near moves onto it, which avoids a thin cell
_SHRINK = 0.25  # of its volume, which a cell keeps when points move
_NOISE = 1e-9  # distances below this are rounding, in a mesh whose finest cells are about 0.1 wide


class LevelPlane(NamedTuple):
    """The plane at a height, in any dimension."""

    height: float

    def gap(self, x: Floats) -> Floats:
        """The signed distance of each position."""
        return x[:, -1] - self.height

    def onto(self, x: Floats) -> Floats:
        """The nearest places on it."""
        return np.column_stack([x[:, :-1], np.full(len(x), self.height)])

    def meets(self, corners: Floats, gaps: Floats) -> np.ndarray:
        """Which cells it cuts, of some that have corners on both sides of its plane."""
        return np.ones(len(corners), bool)


class Stroke(NamedTuple):
    """A straight piece of line in 2D, with the methods of `LevelPlane`.

    A cell in which it ends is cut right through.
    """

    start: Floats
    direction: Floats  # of length 1
    length: float

    @classmethod
    def between(cls, start: Floats, end: Floats) -> "Stroke":
        if np.abs(end).max() < np.abs(start).max():  # measure from the end that rounding disturbs less
            start, end = end, start
        length = float(np.linalg.norm(end - start))
        return cls(start, (end - start) / length, length)

    def gap(self, x: Floats) -> Floats:
        gap = (x - self.start) @ [-self.direction[1], self.direction[0]]
        return np.where(np.abs(gap) < _NOISE, 0.0, gap)

    def onto(self, x: Floats) -> Floats:
        return self.start + ((x - self.start) @ self.direction)[:, None] * self.direction

    def meets(self, corners: Floats, gaps: Floats) -> np.ndarray:
        along = (corners - self.start) @ self.direction
        next_along = np.roll(along, 1, axis=1)
        next_gaps = np.roll(gaps, 1, axis=1)
        crosses = (gaps * next_gaps <= 0) & (gaps != next_gaps)
        crossings = along + (next_along - along) * gaps / np.where(crosses, gaps - next_gaps, 1)
        first = np.where(crosses, crossings, np.inf).min(axis=1)
        last = np.where(crosses, crossings, -np.inf).max(axis=1)
        return (last > _NOISE) & (first < self.length - _NOISE)


class Cut(NamedTuple):
    """A mesh after a cut. The old points keep their numbers."""

    points: Floats
    cells: Ints
    parent: Ints  # the old cell of each new one
    split: Ints  # (new points, 2): the old edge on which each lies
    pulled: np.ndarray  # a mask of the old points that have moved onto the blade


def cut(points: Floats, cells: Ints, blade: LevelPlane | Stroke, fixed: np.ndarray, slack: float) -> Cut:
    """Cut along a blade. The points of the mask `fixed` stay in place; one within `slack` counts as on it."""
    gap = blade.gap(points)
    edges = _crossing_edges(points, cells, blade, gap)
    pulled = _ends_near(edges, gap, share=_PULL) & ~fixed
    moved, pulled = _pulled_onto(points, cells, blade, pulled)
    gap[pulled | _ends_near(edges, gap, share=0.01, most=slack)] = 0.0

    # Where points have moved, a stroke may now end in other cells.
    edges = _crossing_edges(moved, cells, blade, gap)
    gap[_ends_near(edges, gap, share=0.01, most=slack)] = 0.0
    edges = edges[gap[edges].prod(axis=1) < 0]

    a, b = edges.T
    crossings = blade.onto(moved[a] + (gap[a] / (gap[a] - gap[b]))[:, None] * (moved[b] - moved[a]))
    cells, parent = _split_edges(cells, edges, len(points))
    return Cut(np.vstack([moved, crossings]), cells, parent, edges, pulled)


def _crossing_edges(points: Floats, cells: Ints, blade: LevelPlane | Stroke, gap: Floats) -> Ints:
    """The (m, 2) edges, sorted, that have an end on either side in the cells that the blade cuts."""
    above = np.logical_or.reduce([gap[corner] > 0 for corner in cells.T])
    below = np.logical_or.reduce([gap[corner] < 0 for corner in cells.T])
    across = cells[above & below]
    edges = topology.number_edges(across[blade.meets(points[across], gap[across])])[0]
    return edges[gap[edges].prod(axis=1) < 0]


def _ends_near(edges: Ints, gap: Floats, share: float, most: float = np.inf) -> np.ndarray:
    """A mask of the points whose gap is less than a `share` of a crossing edge's span, and than `most`."""
    span = np.abs(np.diff(gap[edges], axis=1))
    near = np.zeros(len(gap), bool)
    near[edges[np.abs(gap[edges]) < np.minimum(most, share * span)]] = True
    return near


def _pulled_onto(
    points: Floats, cells: Ints, blade: LevelPlane | Stroke, wanted: np.ndarray
) -> tuple[Floats, np.ndarray]:
    """The points with those `wanted` on the blade that crush no cell by moving, and a mask of these."""
    pulled = wanted.copy()
    around = cells[np.logical_or.reduce([wanted[corner] for corner in cells.T])]
    while True:
        moved = points.copy()
        moved[pulled] = blade.onto(points[pulled])
        bad = crushed(points, moved, around, _SHRINK)
        if not bad.any():
            return moved, pulled
        pulled[around[bad]] = False


def _split_edges(cells: Ints, edges: Ints, n_points: int) -> tuple[Ints, Ints]:
    """The cells when the new point n_points + k splits edge k, and the old cell of each."""
    is_end = np.zeros(n_points, bool)
    is_end[edges] = True
    touched = np.logical_or.reduce([is_end[corner] for corner in cells.T])
    done = [cells[~touched]]
    done_parents = [np.flatnonzero(~touched)]
    cells = cells[touched]
    parent = np.flatnonzero(touched)

    to_split = topology.pair_keys(*edges.T)
    ends = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    while len(cells):  # all cells split their edges in one order, so neighbours agree on a common facet
        keys = topology.edge_keys(cells)
        keys[~np.isin(keys, to_split)] = -1
        split = keys.max(axis=1) >= 0
        done.append(cells[~split])
        done_parents.append(parent[~split])
        new = n_points + np.searchsorted(to_split, keys[split].max(axis=1))
        cells = halves(cells[split], ends[keys[split].argmax(axis=1)], new)
        parent = np.tile(parent[split], 2)
    return np.concatenate(done), np.concatenate(done_parents)
