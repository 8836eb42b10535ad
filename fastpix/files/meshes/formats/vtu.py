"""VTK's unstructured grids in XML. meshio gets a copy that holds only the arrays that a mesh needs."""

import base64
import re
from pathlib import Path
from typing import Any, Literal
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fastpix._base import limits
from fastpix.files.meshes import labels, shapes, text, vtu_groups
from fastpix.files.meshes.contents import Contents
from fastpix.files.meshes.formats import vtk
from fastpix.files.meshes.through_meshio import adapter, conversion, guards
from fastpix.geometry.mesh import Mesh

# The base64 of a header of four or eight bytes, with its padding
_HEADER_ALONE = re.compile(r"\s*(?:[^=\s]{6}==|[^=\s]{11}=)")


def read(file: Path) -> Mesh:
    """The file's cells, with the groups that `write_vtu` stored, or else those of its labels."""
    root, appended = _markup(text.without_mark(file.read_bytes()))
    _check_kind(root)
    _check_sizes(root, file.stat().st_size)
    _put_in_line(root, appended)
    _drop_unused_arrays(root)
    if not root.get("compressor"):
        _encode_as_one(root)
    root.set("version", "1.0")  # later ones differ only in nodes that are no corners

    contents, field_data = adapter.load(_load, Path("mesh.vtu"), ElementTree.tostring(root))
    mesh = contents.mesh()
    if vtu_groups.CHECKSUM in field_data:
        return vtu_groups.restored(mesh, field_data)
    return mesh


def _load(copy: Path) -> tuple[Contents, dict[str, np.ndarray]]:
    guards.replace("vtu._vtu", "_polyhedron_cells_from_data", _polyhedra)
    source = vtk.read_with_meshio(copy, "vtu")
    return conversion.contents(source), source.field_data


def _polyhedra(offsets: Any, faces: Any, ends: Any, cell_data: dict[str, Any]) -> tuple[Any, Any]:
    """Each cell's faces. meshio's own function sorts the cells by size, and their labels in another way."""
    cells = []
    for start, stop in zip([0, *ends[:-1]], ends, strict=True):
        # A cell is its number of faces, and then for each face its number of points and those points.
        numbers = iter(faces[start + 1 : stop].tolist())
        cells.append([np.fromiter(numbers, np.int64, min(size, stop - start)) for size in numbers])
    return {"polyhedron": cells}, {name: [values] for name, values in cell_data.items()}


def _markup(content: bytes) -> tuple[Element, bytes]:
    """The XML, and apart from it what follows "<AppendedData", which need not be XML."""
    markup, has_appended, appended = content.partition(b"<AppendedData")
    if b"<VTKFile" not in markup or b"<!DOCTYPE" in markup:
        raise ValueError("it is not a VTK XML file in UTF-8: export an unstructured grid (.vtu)")
    if b"</VTKFile>" not in (appended if has_appended else markup):
        raise ValueError("it is truncated, since </VTKFile> is missing: copy or export it again")
    if has_appended:
        markup += b"</VTKFile>"
    try:
        return ElementTree.fromstring(markup), appended
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"its XML is damaged ({str(error)[:100]}): export it again") from None


def _check_kind(root: Element) -> None:
    """Refuse, by name, the sound files that meshio would misread or fail on."""
    if root.get("compressor") == "vtkLZ4DataCompressor":
        raise ValueError("it is compressed with LZ4: in ParaView, save it with ZLib, LZMA or no compressor")
    if root.find(".//Cells/*[@Name='polyhedron_offsets']") is not None:
        raise ValueError(f"it holds polyhedra in a form that meshio does not know: {shapes.TETRAHEDRALIZE}")
    kind = root.get("type", "")[:30]
    if kind != "UnstructuredGrid":
        raise ValueError(f"it is of VTK's type {kind!r}, not an unstructured grid: {vtk.CLEAN_TO_GRID}")
    pieces = len(root.findall("UnstructuredGrid/Piece"))
    if pieces != 1:  # meshio would keep the last one only
        raise ValueError(f"it holds {pieces} pieces of an unstructured grid, not one: {vtk.CLEAN_TO_GRID}")


def _check_sizes(root: Element, file_size: int) -> None:
    piece = root.findall("UnstructuredGrid/Piece")[0]
    try:
        points = int(piece.attrib["NumberOfPoints"])
        cells = int(piece.attrib["NumberOfCells"])
    except (KeyError, ValueError):
        raise ValueError("it does not declare its numbers of points and cells: export it again") from None
    most = min(limits.MAX_INDEX, 1000 * file_size)
    if not (0 <= points <= most and 0 <= cells <= most):
        raise ValueError(f"it declares {points:,} points and {cells:,} cells, which the file cannot hold")
    _require_memory(100 * points + 300 * cells)


def _require_memory(size: int) -> None:
    limits.require_memory(size, "reading the mesh", "use a coarser one")


def _put_in_line(root: Element, appended: bytes) -> None:
    """Move the appended arrays into their elements, since meshio can take one of them for another."""
    attributes, _, rest = appended.partition(b">")
    data = rest.partition(b"_")[2].rpartition(b"</AppendedData")[0]
    arrays = root.findall(".//*[@format='appended']")
    spans = _spans(arrays, len(data))
    _require_memory(4 * sum(span.stop - span.start for span in spans))
    for array, span in zip(arrays, spans, strict=True):
        chunk = data[span]
        if b"raw" in attributes:
            chunk = _in_base64(root, chunk)
        del array.attrib["offset"]
        array.set("format", "binary")
        array.text = chunk.decode("ascii", "ignore")


def _spans(arrays: list[Element], size: int) -> list[slice]:
    """Where each array lies in `size` bytes of appended data: from its offset to the next one."""
    try:
        starts = [int(array.attrib["offset"]) for array in arrays]
    except (KeyError, ValueError):
        raise ValueError("it is damaged, since an appended array has no offset: export it again") from None
    ordered = sorted(set(starts))
    stops = dict(zip(ordered, [*ordered[1:], size], strict=False))
    nothing = slice(0, 0)
    return [slice(start, stops[start]) if 0 <= start <= stops[start] <= size else nothing for start in starts]


def _in_base64(root: Element, chunk: bytes) -> bytes:
    """A raw array as it would stand in line, where its header and its data are encoded apart."""
    word = 8 if root.get("header_type") == "UInt64" else 4
    header_size = word
    if root.get("compressor"):  # three words, of which the first counts the blocks, and one for each block
        order: Literal["big", "little"] = "big" if root.get("byte_order") == "BigEndian" else "little"
        header_size = word * (3 + int.from_bytes(chunk[:word], order))
    return base64.b64encode(chunk[:header_size]) + base64.b64encode(chunk[header_size:])


def _encode_as_one(root: Element) -> None:
    """Encode each array together with its header, where the file has encoded them apart.

    meshio expects decoding to stop at the header's padding. Newer versions of Python read on.
    """
    for array in root.iterfind(".//*[@format='binary']"):
        encoded = array.text or ""
        header = _HEADER_ALONE.match(encoded)
        if header is None:
            continue
        try:
            content = base64.b64decode(header[0]) + base64.b64decode(encoded[header.end() :])
        except ValueError:
            raise ValueError("it is damaged, since a binary array is not base64: export it again") from None
        array.text = base64.b64encode(content).decode("ascii")


def _drop_unused_arrays(root: Element) -> None:
    """Keep the groups of `write_vtu`, and where it stored none, the arrays that may be labels."""
    stored = [array.get("Name", "") for array in root.iterfind("*/FieldData/DataArray")]
    is_ours = vtu_groups.CHECKSUM in stored
    has_regions = is_ours and any(name.startswith(vtu_groups.REGION) for name in stored)
    for section in root.iterfind(".//FieldData"):
        section[:] = [array for array in section if is_ours and vtu_groups.is_ours(array.get("Name", ""))]
        for array in section.iterfind("*[@NumberOfTuples='0']"):  # meshio fails on these in binary
            array.set("format", "ascii")
            array.text = " "
    for section in root.iterfind(".//PointData"):
        section[:] = [array for array in section if not is_ours and _is_named_label(array)]
    for section in root.iterfind(".//CellData"):
        section[:] = [array for array in section if not has_regions and _may_label_cells(array)]


def _is_scalar(array: Element) -> bool:
    return array.tag == "DataArray" and array.get("NumberOfComponents", "") in ("", "1")


def _is_named_label(array: Element) -> bool:
    is_numeric = array.get("type", "").startswith(("Int", "UInt", "Float"))
    return _is_scalar(array) and is_numeric and labels.is_label(array.get("Name", ""))


def _may_label_cells(array: Element) -> bool:
    holds_integers = _is_scalar(array) and "Name" in array.attrib and "Int" in array.get("type", "")
    return holds_integers or _is_named_label(array)
