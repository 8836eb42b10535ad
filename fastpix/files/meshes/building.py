"""From tagged elements of mixed shape and dimension to a `Mesh`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats, Ints
from fastpix.files.meshes import groups, shapes
from fastpix.files.meshes.groups import Block, Names
from fastpix.geometry.electrode_names import ELECTRODE
from fastpix.geometry.mesh import Mesh
from fastpix.geometry.topology import FacetTable

_SINGLE = 2e-6  # a few roundings in single precision
_STRAIGHT = 1e-4  # of an edge's length


class _Kind(NamedTuple):
    """All elements with one shape and one number of nodes."""

    block: Block
    places: Ints  # (k,) in the file, among the elements of their dimension


def build(
    points: Floats, blocks: Sequence[Block], names: Names, node_sets: Mapping[str, Ints] | None = None
) -> Mesh:
    """The elements of the highest dimension are the pixels, in the order of their first appearance.

    Each of the `node_sets` becomes named points, and a boundary too if it is a patch of the outline.
    """
    dim = groups.dimension(blocks)
    points = _checked_points(points, dim)
    kinds = [_kinds(blocks, d, len(points)) for d in range(dim + 1)]
    pixel_of_element, elements = _numbered(kinds[dim])
    if points.shape[1] > dim:
        points = _in_plane(points, np.concatenate([block.corners.ravel() for block in elements]))
    bulges = np.concatenate([shapes.bulges(points, block.shape, block.nodes) for block in elements])
    points, cells, pixels = _simplices(points, elements)

    tags = np.concatenate([kind.block.tags for kind in kinds[dim]])
    regions = {}
    for name, members in _members_by_name(pixel_of_element, tags, names, dim, dim).items():
        regions[name] = cells_of(pixels, np.unique(members))
    boundaries = _attached(_lower_groups(kinds, names, dim - 1), cells, points)
    named_points = {name: members.ravel() for name, members in _lower_groups(kinds, names, 0).items()}
    for name, members in (node_sets or {}).items():
        members = checks.indices(members, f"the set {name!r}", len(points), "points").ravel()
        named_points[name] = np.concatenate([named_points.get(name, members[:0]), members])
        if name not in boundaries:
            patch = _patch(members, elements, cells, len(points))
            if len(patch):
                boundaries[name] = patch
    mesh = Mesh(points, cells, pixels, regions, boundaries, named_points)

    _warn_of_mixed_electrodes(boundaries, named_points)
    if dim == 3:
        curves = _lower_groups(kinds, names, 1)
        groups.left_out("the groups", curves, "a 3D mesh has regions, surfaces and points, but no curves")
    _warn_of_curved_cells(bulges)
    return mesh


def _checked_points(points: Floats, dim: int) -> Floats:
    if dim < 2:
        raise ValueError(
            "it holds no triangles, tetrahedra or other cells: in Gmsh, mesh with -2 or -3 and put the "
            "domain in a Physical Surface or Volume, since only groups are saved"
        )
    points = checks.finite(points, "points")
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise ValueError(f"its points have the shape {points.shape}, which does not suit cells in {dim}D")
    return points


def _warn_of_mixed_electrodes(boundaries: Mapping[str, Ints], named_points: Mapping[str, Ints]) -> None:
    if any(map(ELECTRODE.fullmatch, boundaries)):
        others = [name for name in named_points if ELECTRODE.fullmatch(name) and name not in boundaries]
        groups.left_out(
            "of mesh.electrodes, the points", others, "to mix both kinds, give eit all their names"
        )


def _warn_of_curved_cells(bulges: Floats) -> None:
    if bulges.max() > _STRAIGHT:
        checks.warn(
            f"{(bulges > _STRAIGHT).sum():,} curved cells are straightened, since only their corners are "
            f"read: an edge moves by up to {100 * bulges.max():.2g}% of its length, less on a finer mesh",
            UserWarning,
        )


def flat_axis(points: Floats) -> int | None:
    """The axis along which (P, 3) points are all the same, to single precision."""
    halves = points / 2  # their differences cannot overflow
    extent = np.ptp(halves, axis=0)
    reach = np.abs(halves).max(axis=0)
    # Far from the origin, single precision would also hide a real slope.
    flat = extent <= np.clip(_SINGLE * reach, _SINGLE * extent.max(), 1e-3 * extent.max())
    return int(np.flatnonzero(flat)[-1]) if flat.any() else None


def _in_plane(points: Floats, used: Ints) -> Floats:
    axis = flat_axis(points[used])
    if axis is None:
        raise ValueError(
            "it holds no tetrahedra or other volumes, only a surface that is not in a plane of constant x, y "
            "or z: for a 3D mesh, run Gmsh with -3 and put the domain in a Physical Volume; turn a flat one"
        )
    return np.delete(points, axis, axis=1)


def _kinds(blocks: Sequence[Block], dim: int, n_points: int) -> list[_Kind]:
    """The elements of this dimension, joined by kind, with checked nodes."""
    parts: dict[tuple[str, int], list[_Kind]] = {}
    start = 0
    for block in blocks:
        count = len(block.tags)
        if block.dim == dim and count:
            key = (block.shape, block.nodes.shape[1])
            parts.setdefault(key, []).append(_Kind(block, start + np.arange(count)))
            start += count
    kinds = []
    for (shape, _), own in parts.items():
        nodes = checks.indices(np.concatenate([part.block.nodes for part in own]), shape, n_points, "points")
        tags = np.concatenate([part.block.tags for part in own])
        places = np.concatenate([part.places for part in own])
        kinds.append(_Kind(Block(shape, nodes, tags), places))
    return kinds


def _numbered(kinds: Sequence[_Kind]) -> tuple[Ints, list[Block]]:
    """Each element's pixel, kind after kind, and the elements without repeats, tagged with their pixels."""
    firsts = [_first_alike(kind.block.corners) for kind in kinds]
    first_places = np.concatenate([kind.places[first] for kind, first in zip(kinds, firsts, strict=True)])
    pixel_at_place = np.cumsum(np.bincount(first_places) > 0) - 1
    elements = []
    for kind, first in zip(kinds, firsts, strict=True):
        is_first = first == np.arange(len(first))
        pixels = pixel_at_place[kind.places[is_first]]
        elements.append(Block(kind.block.shape, kind.block.nodes[is_first], pixels))
    return pixel_at_place[first_places], elements


def _first_alike(corners: Ints) -> Ints:
    """For each row, the first one with the same points."""
    keys = np.sort(corners, axis=1)
    order = np.lexsort(keys.T)
    keys = keys[order]
    new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first


def _simplices(points: Floats, elements: Sequence[Block]) -> tuple[Floats, Ints, Ints]:
    """The points, cells and pixels, with the cells of a pixel in a row."""
    cells = []
    pixels = []
    for block in elements:
        points, simplices, owners = shapes.split(points, block.shape, block.corners.copy())
        cells.append(simplices)
        pixels.append(block.tags[owners])
    labels = np.concatenate(pixels)
    order = np.argsort(labels, kind="stable")
    return points, np.concatenate(cells)[order], labels[order]


def cells_of(pixels: Ints, chosen: Ints) -> Ints:
    """The cells of the chosen pixels, given the cells' sorted labels."""
    chosen = chosen.astype(pixels.dtype)
    starts = np.searchsorted(pixels, chosen, side="left")
    stops = np.searchsorted(pixels, chosen, side="right")
    counts = stops - starts
    return np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())


def _lower_groups(kinds: Sequence[Sequence[_Kind]], names: Names, dim: int) -> dict[str, Ints]:
    """The groups of a dimension below that of the cells, as simplices. `kinds` has an entry a dimension."""
    simplices = [np.empty((0, dim + 1), np.int32)]
    tags = [np.empty(0, np.int64)]
    for kind in kinds[dim]:
        fans = shapes.fan(kind.block.corners)
        is_split = fans.shape[1] > 1
        kept = shapes.proper(fans) | (not is_split)
        simplices.append(fans[kept])
        tags.append(kind.block.tags[kept.nonzero()[0]])
    return _members_by_name(np.concatenate(simplices), np.concatenate(tags), names, dim, len(kinds) - 1)


def _members_by_name(members: Ints, tags: Ints, names: Names, dim: int, top: int) -> dict[str, Ints]:
    """The members of each group, in the order of the tags. Groups of one name are merged."""
    parts: dict[str, list[Ints]] = {}
    for tag, rows in groups.rows_by_tag(tags).items():
        name = names.get((dim, tag))
        if name or tag:
            parts.setdefault(name or f"{groups.kind_of_group(dim, top)}{tag}", []).append(rows)
    return {name: members[np.concatenate(rows)] for name, rows in parts.items()}


def _table(cells: Ints, among: Ints, n_points: int) -> FacetTable:
    """The facets of those cells that can have one between the points `among`."""
    marked = np.bincount(among.ravel(), minlength=n_points) > 0
    near = marked[cells].sum(axis=1) >= cells.shape[1] - 1
    near[0] = True  # a table needs at least one cell
    return FacetTable(cells[near].astype(np.int32), np.zeros(near.sum(), bool), n_points)


def _attached(boundaries: dict[str, Ints], cells: Ints, points: Floats) -> dict[str, Ints]:
    """The boundaries without the facets that are no side of any cell, such as beams and shells."""
    if not boundaries:
        return {}
    table = _table(cells, np.concatenate(list(boundaries.values())), len(points))
    found = {name: table.find(facets) >= 0 for name, facets in boundaries.items()}
    loose = [name for name in found if not found[name].all()]
    groups.left_out("elements of", loose, "they are no side of any cell, so embed them in the domain")
    return {name: facets[found[name]] for name, facets in boundaries.items() if found[name].any()}


def _patch(members: Ints, elements: Sequence[Block], cells: Ints, n_points: int) -> Ints:
    """The outer facets that a set of nodes covers, or none if the set has a corner off those facets."""
    is_member = np.bincount(members, minlength=n_points) > 0
    covered = []
    member_corners = []
    for block in elements:
        near = block.corners[is_member[block.corners].any(axis=1)]
        member_corners.append(near[is_member[near]])
        for side in shapes.sides(block.shape, near.shape[1]):
            sides = near[:, side]
            fans = shapes.fan(sides[is_member[sides].all(axis=1)])
            covered.append(fans[shapes.proper(fans)])
    facets = np.concatenate(covered)
    table = _table(cells, members, n_points)
    facets = facets[np.isin(table.find(facets), table.find(table.outer()[0]))]
    return facets if np.isin(np.concatenate(member_corners), facets).all() else facets[:0]
