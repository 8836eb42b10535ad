"""The outer facets as a surface: their normals, the places on it nearest to others, and its shape."""

import itertools
from typing import NamedTuple

import numpy as np

from fastpix._base.types import Floats, Ints

# Of a facet's size: a position this near counts as on it. A circle lies that near to an inscribed octagon.
SNAP = 0.1


class Nearest(NamedTuple):
    """For each of m positions, the nearest place on an outline."""

    facet: Ints  # (m,)
    place: Floats  # (m, d)
    distance: Floats  # (m,)


class Outline:
    """Outer facets in coordinates x of order 1, which cannot overflow: position = origin + unit·x."""

    def __init__(self, points: Floats, facets: Ints, sides: Ints) -> None:
        """`sides` is as from `FacetTable.outer`."""
        corners = points[facets.T]
        d = points.shape[1]
        self.origin = corners[0, 0]
        self.unit = 2.0 ** int(np.frexp(np.abs(corners - self.origin).max())[1])
        self.corners = (corners - self.origin) / self.unit  # (d corners, facets, d)
        self.centers = self.corners.mean(axis=0)
        e = self.corners[1:] - self.corners[0]
        normals = e[0, :, ::-1] * [1, -1] if d == 2 else np.cross(e[0], e[1])
        self.spans = _norm(normals)  # the length, or twice the area
        self.normals = normals / np.where(sides, -self.spans, self.spans)[:, None]  # outward
        self.sizes = self.unit * self.spans ** (1 / (d - 1))  # about an edge, in the caller's unit

    def position(self, x: Floats) -> Floats:
        """The caller's coordinates of ours."""
        return self.origin + self.unit * x

    def is_star(self) -> bool:
        """Whether each ray from the middle crosses the outline just once. If so, the mesh has no seams."""
        rays = self.corners - self.spans @ self.centers / self.spans.sum()
        heights = _dot(rays[0], self.normals)
        lengths = _norm(rays)
        if not (heights > 0.01 * lengths.max(axis=0)).all():
            return False
        # The angle, or half of the solid angle, under which a facet is seen. Once around, they sum to 2π.
        if len(rays) == 2:
            cosine = _dot(rays[0], rays[1])
        else:
            cosine = lengths.prod(axis=0) + sum(_dot(rays[k - 1], rays[k - 2]) * lengths[k] for k in range(3))
        return bool(np.arctan2(heights * self.spans, cosine).sum() < 3 * np.pi)

    def nearest(self, positions: Floats) -> Nearest:
        """The nearest places to (m, d) positions."""
        radii = _norm(self.corners - self.centers).max(axis=0)
        facets = np.empty(len(positions), np.int64)
        places = np.empty(positions.shape)
        reach = 1e6 * self.unit
        for k, x in enumerate((positions - self.origin).clip(-reach, reach) / self.unit):
            distances = _norm(self.centers - x)
            near = np.flatnonzero(distances - radii <= distances.min())
            tried = self._projections(near, x)
            kind, best = np.unravel_index(_norm(tried - x).argmin(), tried.shape[:2])
            facets[k] = near[best]
            places[k] = self.position(tried[kind, best])
        return Nearest(facets, places, np.hypot.reduce(places - positions, axis=1))

    def _projections(self, facets: Ints, x: Floats) -> Floats:
        """(·, facets, d): places on each facet, among them the nearest to x."""
        corners = self.corners[:, facets]
        normals = self.normals[facets]
        places = []
        for a, b in itertools.combinations(corners, 2):
            share = (_dot(x - a, b - a) / _dot(b - a, b - a)).clip(0, 1)
            places.append(a + share[:, None] * (b - a))
        if len(corners) == 3:
            turns = _dot(np.cross(corners - x, np.roll(corners, 1, axis=0) - x), normals)
            above = (turns > 0).all(axis=0) | (turns < 0).all(axis=0)
            foot = x - _dot(x - corners[0], normals)[:, None] * normals
            places.append(np.where(np.expand_dims(above, 1), foot, corners[0]))
        return np.array(places)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...k,...k->...", a, b)


def _norm(a: Floats) -> Floats:
    return np.sqrt(_dot(a, a))
