"""Writing a mesh and values on it for ParaView.

meshio's writer is not used: it leaves out field data and does not escape names.
"""

from __future__ import annotations

import base64
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix._base.types import PathLike
from fastpix.files import atomic
from fastpix.files.meshes import vtu_groups
from fastpix.geometry import validation
from fastpix.geometry.mesh import Mesh

DataArrays = dict[str, np.ndarray]

_NUMBER_TYPES = {"<f8": "Float64", "<i8": "Int64", "<i4": "Int32", "|u1": "UInt8"}
_CELL_TYPES = {2: 5, 3: 10}  # VTK's numbers for triangles and tetrahedra, by dimension
_BLOCK = 2**20  # bytes that are compressed together
_FORBIDDEN_IN_XML = re.compile("[\0-\x1f\ud800-\udfff\ufffe\uffff]")


def write_vtu(
    path: PathLike,
    mesh: Mesh,
    pixels: Mapping[str, ArrayLike] | None = None,
    fields: Mapping[str, ArrayLike] | None = None,
    cells: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write `mesh` for ParaView, whole or not at all. `read_mesh` gets its groups back.

    `pixels` maps names to values per pixel, (n,) or (n, c), `fields` to values per point, (P,) or (P, c), and
    `cells` to values per cell, (C,) or (C, c), where a 2D vector gets z = 0. A complex array becomes
    "name_real" and "name_imag". The pixel labels go in as "pixel". ValueError names a wrong shape or name.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a Mesh, got {type(mesh).__name__}: call write_vtu(path, mesh)")
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(f"cannot write {path}: ParaView needs the name to end in .vtu")
    cell_data = _cell_data(mesh, pixels, cells)
    point_data = _real_arrays(fields, "fields", "point", len(mesh.points))
    document = _document(mesh, point_data, cell_data)
    with atomic.replacing(path) as draft:
        document.write(draft, encoding="utf-8", xml_declaration=True)


def _cell_data(mesh: Mesh, pixels: Any, cells: Any) -> DataArrays:
    """The pixel labels, and the values per pixel and per cell, each with a row per cell."""
    n_cells = len(mesh.cells)
    per_cell = _real_arrays(cells, "cells", "cell", n_cells)
    per_pixel = _real_arrays(pixels, "pixels", "pixel", mesh.n_pixels, other_count=n_cells)
    twice = sorted(per_cell.keys() & per_pixel.keys())
    if twice:
        raise ValueError(f"{twice[0]!r} is in both pixels and cells: rename one")

    arrays: DataArrays = {"pixel": mesh.pixels}
    for name, values in per_pixel.items():
        if len(values) == mesh.n_pixels:
            arrays[name] = values[mesh.pixels]
        else:
            per_cell[name] = values
    for name, values in per_cell.items():
        is_plane_vector = mesh.dim == 2 and values.shape[1:] == (2,)
        arrays[name] = _in_space(values) if is_plane_vector else values
    return arrays


def _in_space(vectors: np.ndarray) -> np.ndarray:
    """ParaView's points and vectors have three components."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _real_arrays(given: Any, argument: str, per: str, count: int, other_count: int = 0) -> DataArrays:
    """The checked arrays of one argument, with each complex one as two."""
    result = {}
    for name, value in validation.named(given, argument):
        array = checks.numbers(value, f"{argument}[{name!r}]", real=False)
        if array.ndim not in (1, 2) or len(array) not in (count, other_count) or not array.size:
            raise ValueError(
                f"{argument}[{name!r}] must hold a value or a row per {per}, shape ({count},) or "
                f"({count}, c), got {array.shape}{_hint(array.shape, count)}"
            )
        parts = {name: array}
        if array.dtype.kind == "c":
            parts = {f"{name}_real": array.real, f"{name}_imag": array.imag}
        for written_name, part in parts.items():
            if written_name in result:
                raise ValueError(
                    f"{argument} has two arrays that are written as {written_name!r}: rename one"
                )
            result[written_name] = part.astype(np.float64)
    return result


def _hint(shape: tuple[int, ...], count: int) -> str:
    if shape[1:-1] == (count,):
        return ": give each of the first axis its own name"
    if shape[1:] == (count,):
        return ": transpose it"
    return ""


def _document(mesh: Mesh, point_data: DataArrays, cell_data: DataArrays) -> ElementTree.ElementTree:
    n_cells, corners = mesh.cells.shape
    topology: DataArrays = {
        "connectivity": mesh.cells.ravel().astype(np.int64),
        "offsets": corners * np.arange(1, n_cells + 1, dtype=np.int64),
        "types": np.full(n_cells, _CELL_TYPES[mesh.dim], np.uint8),
    }
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    grid = ElementTree.SubElement(root, "UnstructuredGrid")
    _add_section(grid, "FieldData", vtu_groups.as_field_data(mesh))
    piece = ElementTree.SubElement(grid, "Piece")
    piece.set("NumberOfPoints", str(len(mesh.points)))
    piece.set("NumberOfCells", str(n_cells))
    _add_section(piece, "PointData", point_data)
    _add_section(piece, "CellData", cell_data)
    _add_section(piece, "Points", {"Points": _in_space(mesh.points)})
    _add_section(piece, "Cells", topology)
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def _add_section(parent: ElementTree.Element, tag: str, arrays: DataArrays) -> None:
    section = ElementTree.SubElement(parent, tag)
    for name, array in arrays.items():
        if not name or _FORBIDDEN_IN_XML.search(name):
            raise ValueError(f"the name {name!r} is empty or has a character that XML forbids: rename it")
        array = array.astype(array.dtype.newbyteorder("<"), copy=False)
        element = ElementTree.SubElement(section, "DataArray", type=_NUMBER_TYPES[array.dtype.str], Name=name)
        element.set("NumberOfTuples", str(len(array)))
        if array.ndim == 2:
            element.set("NumberOfComponents", str(array.shape[1]))
        element.set("format", "binary" if array.size else "ascii")
        element.text = _encoded(array.tobytes()) if array.size else " "


def _encoded(data: bytes) -> str:
    """A header (blocks, block size, size of a partial last block, compressed sizes), then the blocks."""
    blocks = [zlib.compress(data[start : start + _BLOCK], level=1) for start in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
