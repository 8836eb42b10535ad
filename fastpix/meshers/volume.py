"""Tetrahedra under a surface, with a point at each electrode.

A graded lattice is made under level ground. Its nearest points then move to the electrodes, and all move up
or down with the surface. *Flat* coordinates are (x, y) and the height above the surface.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from fastpix._base.types import Floats, Ints
from fastpix.meshers import grading
from fastpix.meshers.grading import Size
from fastpix.meshers.site import GROWTH, Draft, Extents, Site, whole_pixels

_SHARES = np.geomspace(0.25, 0.05, 8)  # of their volume that tetrahedra must keep, in each successive attempt
_RIM = 1.5  # pixels: how far past the pixels cells stay as small, so that none lies across their outline


def volume(site: Site) -> Draft:
    """The cells of the ground in 3D."""
    x = site.electrodes
    top = _heights(site.top)
    height = x[:, 2] - top(x[:, :2])
    on = site.require_grounded(height)
    flat = np.column_stack([x[:, :2], height * ~on])
    box = site.box(-flat[:, 2].min(), stretch=site.stretches.max())
    if site.pixel is not None:
        box = box._replace(depth=float(whole_pixels(np.array(box.depth), site.pixel[2])))

    targets = site.mapped(flat)
    # Cells at a buried electrode are so small that one fits between it and the surface.
    fine = np.where(on, site.fine, np.minimum(site.fine, -targets[:, 2] / 2))
    size = _no_wider_than_pixels(site, box, replace(site, fine=fine).size(targets))
    points, cells = grading.cube(box.half, 3)
    for share in _SHARES:
        points, cells = grading.graded(points, cells, size)
        nodes = _nearest_points(points, targets, on)
        moved = site.unmapped(points)
        moved[nodes] = flat
        distance, k = KDTree(flat).query(moved)  # the surface bends to meet electrodes that are just off it
        bend = (height * on)[k] * (1 - 2 * distance / site.spacing[k]).clip(0)
        # The topography fades out with depth, so that the bottom is level.
        fade = np.minimum(1, 2 + 2 * moved[:, 2] * site.metric[2, 2] / box.half)
        moved[:, 2] += bend + top(moved[:, :2]) * fade
        moved[nodes] = x
        moved = site.mapped(moved)

        shared = nodes[np.bincount(nodes)[nodes] > 1]
        bad = grading.crushed(points, moved, cells, share) | np.isin(cells, shared).any(axis=1)
        if not bad.any():
            pixels = _pixels(site, box, site.unmapped(points), cells)
            on_surface = points[:, 2] == 0
            return Draft(moved, cells, pixels, nodes, on_surface)
        centres = points[cells[bad]].mean(axis=1)
        size = _zero_at(centres)
    where = site.axes.out_of(site.unmapped(centres[0]))[:2].round(3).tolist()
    raise ValueError(
        f"the surface is too steep near {where} for tetrahedra: smooth it, or bring your own mesh"
    )


def _nearest_points(points: Floats, targets: Floats, on: np.ndarray) -> Ints:
    """The lattice point for each electrode: in the top for those `on` the surface, else below it."""
    nodes = np.empty(len(targets), np.int64)
    for which, among in ((on, points[:, 2] == 0), (~on, points[:, 2] < 0)):
        nodes[which] = np.flatnonzero(among)[KDTree(points[among]).query(targets[which])[1]]
    return nodes


def _no_wider_than_pixels(site: Site, box: Extents, size: Size) -> Size:
    """`size`, but under the array at most that of a pixel."""
    if site.pixel is None:
        return size
    low = np.append(box.low, -box.depth)
    high = np.append(box.high, 0)
    least = site.stretches.min()
    widest = 1.001 * least * site.pixel.min()

    def width(x: Floats) -> Floats:
        flat = site.unmapped(x)
        outside = least * np.linalg.norm(flat - flat.clip(low, high), axis=1)
        return np.minimum(size(x), widest + GROWTH * (outside - _RIM * widest).clip(0))

    return width


def _pixels(site: Site, box: Extents, flat: Floats, cells: Ints) -> Ints:
    """`Draft.pixels`, from the lattice in flat coordinates."""
    centres = flat[cells].mean(axis=1)
    inside = ((centres[:, :2] > box.low) & (centres[:, :2] < box.high)).all(axis=1)
    if site.pixel is None:
        return np.where(inside & (flat[cells, 2].max(axis=1) > -box.depth), 0, -1)
    low = np.append(box.low, -box.depth)
    counts = np.rint((np.append(box.high, 0) - low) / site.pixel).astype(np.int64)
    index = ((centres - low) // site.pixel).astype(np.int64)
    return np.where(inside & (index[:, 2] >= 0), np.ravel_multi_index(index.T, counts, mode="clip"), -1)


def _zero_at(centres: Floats) -> Size:
    """The size by which just the cells with these centres are halved."""
    tree = KDTree(centres)
    return lambda x: np.where(tree.query(x, distance_upper_bound=1e-12)[0] < np.inf, 0.0, np.inf)


def _heights(top: Floats) -> Callable[[Floats], Floats]:
    """z as a function of (x, y). Sums of distances are piecewise linear along a line, and level far away."""
    if top.shape[1] == 2 or not np.ptp(top[:, 2]):
        return lambda plan: np.interp(plan[:, 0], top[:, 0], top[:, -1])
    neighbours = None if len(top) <= 2000 else 30
    return RBFInterpolator(top[:, :2], top[:, 2], neighbours, kernel="linear")
