"""Two plain arrays of a .mat file as points and cells: by rows or by columns, counted from 0 or from 1."""

from typing import Any, NamedTuple

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats
from fastpix.files.meshes import building, groups, labels, shapes
from fastpix.files.meshes.formats.matlab_values import Struct
from fastpix.geometry import topology
from fastpix.geometry.mesh import Mesh

_FLAT_SHAPES = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad"}  # by number of nodes
_SOLID_SHAPES = {4: "tetra", 6: "wedge", 8: "hexahedron", 10: "tetra"}
_WIDTHS = range(3, 12)  # numbers that a cell may have, with a label


class PointsAndCells(NamedTuple):
    points: Floats  # (P, d)
    cells: Floats  # (C, m), corners first, counted as in the file
    cells_name: str
    shape: str
    label_arrays: Struct  # each (C,)

    def mesh(self, *, first: int) -> Mesh:
        """The mesh, if the first point has the number `first`."""
        nodes = groups.indices_from(self.cells, self.cells_name, len(self.points), "points", first=first)
        candidates = labels.candidates(self.label_arrays)
        best, others = labels.choose(candidates, entities=False)
        block = (
            groups.Block(self.shape, nodes, candidates[best]) if best else groups.untagged(self.shape, nodes)
        )
        mesh = building.build(self.points, [block], {(block.dim, 0): "region0"} if best else {})
        if mesh.n_pixels < len(nodes):
            raise ValueError(f"{self.cells_name} lists a cell twice: remove the repeats")
        groups.left_out("the arrays", others, f"the regions follow {best!r}")
        return mesh

    def mesh_in_either_count(self) -> tuple[Mesh, int]:
        """The mesh, and the number of its first point. Where both 0 and 1 are possible, 1 is tried first."""
        if self.cells.min() <= 0:
            return self.mesh(first=0), 0
        try:
            return self.mesh(first=1), 1
        except ValueError as error_from_one:
            if self.cells.max() >= len(self.points):
                raise
            try:
                return self.mesh(first=0), 0
            except ValueError:
                raise error_from_one from None


def arranged(struct: Struct, points_name: str, cells_name: str) -> PointsAndCells:
    """The two arrays with a row for each point and cell, and the arrays that may label the cells."""
    points, cells = _by_rows(struct, points_name, cells_name)
    label_arrays = {}
    for name, value in struct.items():
        if labels.is_label(name) and _is_list(value, len(cells)):
            label_arrays[name] = value.ravel()

    width = cells.shape[1]
    is_flat = points.shape[1] == 2 or width == 3 or building.flat_axis(points) is not None
    known = _FLAT_SHAPES if is_flat else _SOLID_SHAPES
    if width not in known or (is_flat and width == 4 and _are_labelled_triangles(cells, cells_name)):
        label_arrays = {"label": cells[:, -1]} | label_arrays
        cells = cells[:, :-1]
    if cells.shape[1] not in known:
        raise ValueError(f"{cells_name} has {width} numbers for a cell, which suits no shape of cell")
    shape = known[cells.shape[1]]
    if "mat_idx" in struct:  # EIDORS's own list of materials
        label_arrays = {}
    return PointsAndCells(points, _corners_first(cells, shape, cells_name), cells_name, shape, label_arrays)


def _by_rows(struct: Struct, points_name: str, cells_name: str) -> tuple[Floats, Floats]:
    points = checks.finite(struct[points_name], points_name)
    cells = checks.finite(struct[cells_name], cells_name)
    if points.ndim != 2 or cells.ndim != 2 or not cells.size or not points.size:
        raise ValueError(f"{points_name} and {cells_name} must be matrices of points and of their numbers")
    by_columns = len(points) in (2, 3) and points.shape[1] > len(points)
    if by_columns:
        points = points.T
    if points.shape[1] == 4 and points_name == "node":  # iso2mesh adds a label
        points = points[:, :3]
    if points.shape[1] not in (2, 3):
        raise ValueError(f"{points_name} has the shape {points.shape}, but a point has 2 or 3 coordinates")
    if cells.shape[1] not in _WIDTHS or (by_columns and len(cells) in _WIDTHS):
        cells = cells.T
    return points, cells


def _is_list(value: Any, count: int) -> bool:
    return isinstance(value, np.ndarray) and value.shape in ((count, 1), (1, count))


def _are_labelled_triangles(cells: Floats, name: str) -> bool:
    """Whether four numbers are a triangle and its label, and not a quadrangle.

    The line from a quadrangle's first corner to its third lies inside it, so no other cell has that line.
    """
    if name == "t":  # of the PDE Toolbox
        return True
    keys = topology.edge_keys(cells[:, :3].clip(0, 2**31 - 1).astype(np.int64))
    diagonals = keys[:, 1]
    sides = keys[:, ::2]
    return bool(np.isin(diagonals, sides).any()) or len(np.unique(diagonals)) < len(diagonals)


def _corners_first(cells: Floats, shape: str, name: str) -> Floats:
    """Some programs list a second-order cell's nodes round its rim. Then corners and midpoints take turns.

    The order is right if no supposed corner is a midpoint of another cell.
    """
    count = shapes.CORNERS[shape]
    for nodes in (cells, np.hstack([cells[:, ::2], cells[:, 1::2]])):
        if not np.isin(nodes[:, count:], nodes[:, :count]).any():
            return nodes
    raise ValueError(f"{name} has {cells.shape[1]} nodes for a cell, but not the corners first: save those")
