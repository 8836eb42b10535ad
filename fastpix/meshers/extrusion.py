"""Tetrahedra from a 2D mesh and heights."""

from __future__ import annotations

import bisect
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks, limits
from fastpix._base.types import Floats, Ints
from fastpix.geometry import electrode_names, sizes
from fastpix.geometry.mesh import Mesh

_SAME = 1e-3  # of a layer's thickness: levels that are closer are one
_RENAMED = {"bottom": "front", "top": "back"}  # a rectangle's sides get the names of a box's

_SMALLER = "use fewer heights or a coarser mesh"


class _Ring(NamedTuple):
    """A ring's place among the levels. Patches need its ends, and point electrodes its middle."""

    low: int
    middle: int
    high: int


def extrude(mesh: Mesh, heights: ArrayLike, rings: ArrayLike | None = None) -> Mesh:
    """Tetrahedra over a 2D mesh, in layers between increasing `heights`. Pixel = 2D pixel + n·layer.

    Regions, boundaries and named points reach from the new boundary "bottom" to "top"; 2D boundaries of those
    two names become "front" and "back". With `rings` (R, 2), each of the K electrodes is instead repeated in
    each ring (z_low, z_high), as "E1".."E{RK}" ring by ring, and a point electrode at the ring's middle.
    Cells follow the rings, also within a layer. A ring off the mesh or on another raises ValueError.
    """
    if checks.instance(mesh, Mesh).dim != 2:
        raise ValueError("extrude takes a 2D mesh, but this one is 3D")
    z = _heights(heights)
    sizes.require_cells(3 * len(mesh.cells) * (len(z) - 1), 3, _SMALLER)
    levels = z
    placed: list[_Ring] = []
    if rings is not None:
        levels, placed = _rings(rings, z, [_is_patch(mesh, name) for name in mesh.electrodes])
    P = len(mesh.points)
    L = len(levels) - 1
    sizes.require_cells(3 * len(mesh.cells) * L, 3, _SMALLER)
    limits.require_index(P * (L + 1), "the number of points", _SMALLER)

    boundaries, named_points = _full_height(mesh, L, with_electrodes=rings is None)
    electrodes = mesh.electrodes if placed else ()
    for r, ring in enumerate(placed):
        for k, name in enumerate(electrodes):
            new = f"E{r * len(electrodes) + k + 1}"
            if name in mesh.boundaries:
                boundaries[new] = _prisms(mesh.boundaries[name], P, ring.low, ring.high)
            if not _is_patch(mesh, name):
                named_points[new] = mesh.named_points[name] + P * ring.middle

    layers = np.searchsorted(z, levels[:-1], side="right") - 1
    return Mesh(
        points=np.column_stack([np.tile(mesh.points, (L + 1, 1)), levels.repeat(P)]),
        cells=_prisms(mesh.cells, P, 0, L),
        pixels=(mesh.n_pixels * layers[:, None] + mesh.pixels).repeat(3),
        regions={name: _above(cells, len(mesh.cells), L) for name, cells in mesh.regions.items()},
        boundaries=boundaries,
        named_points=named_points,
    )


def _is_patch(mesh: Mesh, electrode: str) -> bool:
    return len(mesh.boundaries.get(electrode, ())) > 0 or electrode not in mesh.named_points


def _full_height(mesh: Mesh, L: int, with_electrodes: bool) -> tuple[dict[str, Ints], dict[str, Ints]]:
    """The boundaries and named points that run through all L layers, and the bottom and the top."""
    P = len(mesh.points)
    boundaries = {}
    for name, facets in mesh.boundaries.items():
        if name in _RENAMED and _RENAMED[name] in mesh.boundaries:
            raise ValueError(
                f"the boundary {name!r} would become {_RENAMED[name]!r}, which exists: rename one"
            )
        if with_electrodes or not electrode_names.ELECTRODE.fullmatch(name):
            boundaries[_RENAMED.get(name, name)] = _prisms(facets, P, 0, L)
    boundaries |= {"bottom": mesh.cells, "top": mesh.cells + P * L}
    named_points = {}
    for name, points in mesh.named_points.items():
        if with_electrodes or not electrode_names.ELECTRODE.fullmatch(name):
            named_points[name] = (P * np.arange(L + 1)[:, None] + points).ravel()
    return boundaries, named_points


def _above(triangles: Ints, C: int, L: int) -> Ints:
    """The tetrahedra over some of the C triangles, in all L layers."""
    prisms = C * np.arange(L)[:, None] + triangles
    return (3 * prisms[..., None] + np.arange(3)).ravel()


def _prisms(simplices: Ints, P: int, low: int, high: int) -> Ints:
    """The simplices that fill the prisms over these between two levels.

    Each wall is cut from its lower-numbered foot upward, so neighbours agree.
    """
    feet = np.sort(simplices, axis=1)
    k = simplices.shape[1]
    split = np.stack([np.hstack([feet[:, : j + 1], feet[:, j:] + P]) for j in range(k)], axis=1)
    return (P * np.arange(low, high, dtype=np.int32)[:, None, None, None] + split).reshape(-1, k + 1)


def _heights(given: Any) -> Floats:
    z = checks.finite(given, "heights")
    if z.ndim != 1 or len(z) < 2:
        raise ValueError(f"heights must be two or more values of z, as from np.linspace, got shape {z.shape}")
    flat = z[1:] <= z[:-1]
    if flat.any():
        k = int(flat.argmax())
        raise ValueError(f"{checks.entry('heights', z, k + 1)} after {z[k]}, but heights must increase")
    return z


def _rings(given: Any, z: Floats, is_patch: list[bool]) -> tuple[Floats, list[_Ring]]:
    """The levels of the points, which are z and those that the rings add, and each ring's place."""
    rings = checks.finite(given, "rings")
    if rings.ndim not in (1, 2) or rings.shape[-1] != 2 or not rings.size:
        raise ValueError(f"rings must have shape (R, 2), a row (z_low, z_high) each, got {rings.shape}")
    if not is_patch:
        raise ValueError(
            "rings repeat the mesh's electrodes, but it has none: call mesh.with_electrodes first"
        )
    rings = np.atleast_2d(rings)
    has_patches = any(is_patch)
    has_points = not all(is_patch)
    needed = [column for column, need in ((0, has_patches), (2, has_patches), (1, has_points)) if need]
    wanted = np.column_stack([rings[:, 0], rings.mean(axis=1), rings[:, 1]])
    thickness = np.diff(z)
    lowest = z[0] - _SAME * thickness[0]
    highest = z[-1] + _SAME * thickness[-1]

    added: list[float] = []  # sorted
    for r, row in enumerate(wanted):
        span = row[2] - row[0]
        if span < 0 or (span == 0 and has_patches):
            raise ValueError(f"{_label(rings, r)}, which is empty: give (z_low, z_high)")
        for column in needed:
            layer = np.searchsorted(z[1:-1], row[column])
            tolerance = _SAME * (min(thickness[layer], span) if has_patches else thickness[layer])
            row[column] = _level_for(row[column], z[layer : layer + 2], added, tolerance)
        if row[0] < lowest or row[2] > highest or row[needed].min() < z[0] or row[needed].max() > z[-1]:
            raise ValueError(
                f"{_label(rings, r)}, which is off the mesh: heights run from {z[0]:.10g} to {z[-1]:.10g}"
            )

    levels = np.union1d(z, added)
    places = np.searchsorted(levels, wanted)
    _require_apart(rings, places, np.argsort(wanted[:, 1]), has_patches=has_patches)
    return levels, [_Ring(*row) for row in places]


def _require_apart(rings: Floats, places: Ints, order: Ints, *, has_patches: bool) -> None:
    """Refuse rings that overlap. `places` has the fields of `_Ring` for each, and `order` sorts them."""
    below = places[order[:-1]]
    above = places[order[1:]]
    clash = above[:, 0] < below[:, 2] if has_patches else above[:, 1] == below[:, 1]
    if clash.any():
        a, b = order[clash.argmax() :][:2]
        raise ValueError(f"{_label(rings, a)} and {_label(rings, b)}, so their electrodes overlap")


def _level_for(height: float, around: Floats, added: list[float], tolerance: float) -> float:
    """The nearest level among those `around` the height and those `added`; or else a new one, now added."""
    place = bisect.bisect(added, height)
    candidates = sorted([*around, *added[max(place - 1, 0) : place + 1]])
    nearest = min(candidates, key=lambda level: abs(level - height))
    if abs(nearest - height) <= tolerance:
        return nearest
    added.insert(place, height)
    return height


def _label(rings: Floats, r: int) -> str:
    return f"rings[{r}] is ({rings[r, 0]:.10g}, {rings[r, 1]:.10g})"
