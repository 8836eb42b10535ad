"""The layers of `ground`, which no cell crosses: levels, and in a section also polylines."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fastpix._base import checks
from fastpix._base.types import Floats, Ints
from fastpix.geometry.mesh import Mesh
from fastpix.meshers import cutting, polylines, section, survey
from fastpix.meshers.site import Draft, Site

_THINNEST = 1e-3  # of the spacing: the least thickness between two levels
_MOST_LAYERS = 1000
_MOST_CORNERS = 200  # a polyline with more loses those that the cells around them cannot resolve
_MOST_STROKES = 5000  # straight pieces of all polylines, each of which is one pass over the cells


class Layers(NamedTuple):
    """Layers by their place in the caller's list."""

    levels: dict[int, float]
    lines: dict[int, Floats]  # polylines (m, 2), from left to right


def checked(given: Any, d: int) -> Layers:
    """The caller's layers: a level, a polyline, or a list of either."""
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        given = [given]
    items = given if hasattr(given, "__len__") else list(given)
    if len(items) and np.shape(next(iter(items))) == (2,):  # the points of a single polyline
        items = [items]
    if len(items) > _MOST_LAYERS:
        raise ValueError(f"there are {len(items):,} layers, but at most {_MOST_LAYERS:,} are taken")

    layers = Layers(levels={}, lines={})
    for k, item in enumerate(items):
        name = f"layers[{k}]"
        layer = checks.finite(item, name)
        if layer.ndim == 0:
            layers.levels[k] = float(layer)
        elif d == 3:
            raise ValueError(f"{name} has shape {layer.shape}, but in 3D each layer must be a level z")
        elif layer.ndim == 2 and layer.shape[1] == 2 and len(layer):
            layers.lines[k] = polylines.ascending(polylines.checked(layer, name), name)
        else:
            raise ValueError(
                f"{name} must be a level z or a polyline (m, 2) of (x, z), got shape {layer.shape}"
            )
    return layers


def clearance(layers: Layers, x: Floats, metric: Floats, spacing: Floats) -> Floats:
    """For each electrode, the mapped distance to the nearest layer that it is not on, over its `spacing`."""
    distances = [metric[-1, -1] * np.abs(x[:, -1] - level) for level in layers.levels.values()]
    distances += [_distances(line, x, metric) for line in layers.lines.values()]
    nearest = np.full(len(x), np.inf)
    for distance in distances:
        gap = distance / spacing
        nearest = np.minimum(nearest, np.where(gap > survey.ON_SURFACE, gap, np.inf))
    return nearest


def at_outcrops(layers: Layers, x: Floats, spacing: Floats, surface: Floats) -> np.ndarray:
    """A mask of the electrodes that are both on the surface and on a polyline, as one at a shore is."""
    if not layers.lines:
        return np.zeros(len(x), bool)
    to_layer = np.min([_distances(line, x, np.eye(2)) for line in layers.lines.values()], axis=0)
    return np.maximum(to_layer, _distances(surface, x, np.eye(2))) <= survey.ON_SURFACE * spacing


def _distances(line: Floats, x: Floats, metric: Floats) -> Floats:
    """The mapped distance of each electrode from a polyline."""
    near = polylines.clipped(line - x[0], 1e3 * survey.extent(x))
    return polylines.project(near @ metric.T, (x - x[0]) @ metric.T)[0]


def local_lines(layers: Layers, site: Site) -> list[Floats]:
    """The polylines across the whole section, in local coordinates, with only the corners that matter."""
    lines = []
    for given in layers.lines.values():
        line = polylines.clipped(site.axes.into(given), 2 * section.box(site).half)
        mapped = site.mapped(line)
        share = polylines.SAG if len(given) > _MOST_CORNERS else 1e-8
        sag = share * site.size(site.mapped(site.electrodes))(mapped)
        is_end = np.isin(np.arange(len(line)), [0, len(line) - 1])
        lines.append(line[polylines.needed_corners(mapped, is_end, sag)])
    count = sum(len(line) - 1 for line in lines)
    if count > _MOST_STROKES:
        raise ValueError(f"the layers have {count:,} corners, more than {_MOST_STROKES:,}: smooth them")
    return lines


def cut(draft: Draft, site: Site, layers: Layers, lines: list[Floats]) -> Draft:
    """The draft with its cells cut along the layers. `lines` are their `local_lines`."""
    if not layers.levels and not lines:
        return draft
    z = site.unmapped(draft.points)[:, -1]
    for (k, given), line in zip(layers.lines.items(), lines, strict=True):
        subject = f"layers[{k}] has heights from {given[:, 1].min()} to {given[:, 1].max()}"
        _require_in_ground(line[:, 1], z, subject)
    heights = _heights(layers.levels, site, z)
    blades: list[cutting.LevelPlane | cutting.Stroke] = []
    blades += [cutting.LevelPlane(site.metric[-1, -1] * h) for h in heights]
    for line in lines:
        blades += [cutting.Stroke.between(*piece) for piece in polylines.pieces(site.mapped(line))]

    fixed = _fixed_points(draft, site, lines)
    slack = _THINNEST / 10 * site.stretches.min()
    for blade in blades:
        result = cutting.cut(draft.points, draft.cells, blade, fixed, slack)
        on_top = np.append(draft.on_top, draft.on_top[result.split].all(axis=1))
        draft = Draft(result.points, result.cells, draft.pixels[result.parent], draft.nodes, on_top)
        fixed = np.append(fixed | result.pulled, np.ones(len(result.split), bool))
        fixed |= blade.gap(draft.points) == 0
    if site.pixel is None:
        return draft
    return draft._replace(pixels=_split_pixels(draft, site, heights, lines))


def _require_in_ground(heights: Floats, z: Floats, subject: str) -> None:
    """Refuse a layer that is wholly above or far below a mesh whose points have the heights z."""
    if heights.min() > z.max() + _THINNEST:
        raise ValueError(f"{subject}, which is above the ground: layers are heights z, not depths")
    if heights.max() < z.min() / 2:
        raise ValueError(f"{subject}, which is too far down for this array: give a greater depth")


def _heights(levels: dict[int, float], site: Site, z: Floats) -> Floats:
    """The different levels in local coordinates, from the top."""
    numbers = list(levels)
    heights = (np.array(list(levels.values())) - site.axes.origin[-1]) / site.axes.unit
    for k, height in zip(numbers, heights, strict=True):
        subject = f"layers[{k}] is {levels[k]}"
        _require_in_ground(height, z, subject)
        gaps = np.abs(heights - height)
        thin = (gaps > 1e-6) & (gaps < _THINNEST)
        if thin.any():
            raise ValueError(
                f"{subject}, which is within {_THINNEST} spacings of layers[{numbers[thin.argmax()]}]: "
                "use a thicker layer"
            )
    heights = np.sort(heights)[::-1]
    return heights[np.diff(heights, prepend=np.inf) < -1e-6]


def _fixed_points(draft: Draft, site: Site, lines: list[Floats]) -> np.ndarray:
    """A mask of the points that cuts must not move: electrodes, corners, and those on any outline."""
    fixed = np.zeros(len(draft.points), bool)
    fixed[draft.nodes] = True
    fixed[Mesh(draft.points, draft.cells)._outer_facets] = True
    if lines:
        distance, nearest = KDTree(draft.points).query(site.mapped(np.vstack(lines)))
        fixed[nearest[distance == 0]] = True
    if site.pixel is not None:
        some_pixel = np.empty(len(fixed), draft.pixels.dtype)
        some_pixel[draft.cells] = draft.pixels[:, None]
        fixed[draft.cells[some_pixel[draft.cells] != draft.pixels[:, None]]] = True
    return fixed


def _split_pixels(draft: Draft, site: Site, heights: Floats, lines: list[Floats]) -> Ints:
    """The pixels of the grid, divided where a layer passes through them."""
    inside = draft.pixels >= 0
    centres = site.unmapped(draft.points[draft.cells[inside]].mean(axis=1))
    labels = draft.pixels[inside] * (len(heights) + 1) + np.searchsorted(heights[::-1], centres[:, -1])
    for line in lines:
        above = centres[:, 1] > np.interp(centres[:, 0], *line.T)
        labels = np.unique(2 * labels + above, return_inverse=True)[1]
    pixels = draft.pixels.copy()
    pixels[inside] = labels
    return pixels
