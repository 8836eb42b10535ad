"""The XML of DOLFIN, the older FEniCS, with the files of labels NAME_*.xml that lie beside a mesh NAME.xml.

Labels are a "mesh_value_collection", which gives an entity by a cell and its place in that cell, or a
"mesh_function", which gives it by its number. A collection may also stand inside the mesh's own file.
meshio's reader is not used, since it reads only functions of cells.
"""

import dataclasses
import glob
from pathlib import Path
from xml.parsers import expat

import numpy as np

from fastpix._base import checks, limits
from fastpix._base.types import Floats, Ints
from fastpix.files.meshes import groups, labels, text
from fastpix.files.meshes.contents import Contents
from fastpix.files.meshes.formats import dolfin_facets
from fastpix.files.meshes.groups import Block
from fastpix.geometry.mesh import Mesh

_SIMPLICES = ("vertex", "line", "triangle", "tetra")  # by dimension
_COLUMNS = {  # the attributes of each kind of row
    "vertex": ("index", "x", "y", "z"),
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "entity": ("index", "value"),
    "value": ("cell_index", "local_entity", "value"),
}
_TABLES = ("vertices", "cells", "mesh_function", "mesh_value_collection")
_UNSET = (2.0**32 - 1, 2.0**64)  # the largest unsigned numbers, which DOLFIN uses for no label


@dataclasses.dataclass
class _XmlTable:
    """An element of the XML whose children are rows of numbers."""

    tag: str
    name: str  # for labels: what follows the mesh's name in that of their file
    settings: dict[str, str]
    words: list[str] = dataclasses.field(default_factory=list)
    width: int = 1

    def rows(self) -> Floats:
        rows = np.array(self.words, float).reshape(-1, self.width)
        declared = self.settings.get("size", str(len(rows)))
        if declared.strip() != str(len(rows)):
            raise _damaged(f"<{self.tag}> declares {declared[:20]} rows and holds {len(rows)}")
        return rows

    def rows_by_index(self) -> Floats:
        """The rows in the order of their first column, without it."""
        rows = self.rows()
        rows = rows[np.argsort(rows[:, 0])]
        if not np.array_equal(rows[:, 0], np.arange(len(rows))):
            raise _damaged(f"<{self.tag}> does not have each index once")
        return rows[:, 1:]


class _Document:
    """The tables of one file, collected while it is parsed."""

    def __init__(self, file: Path, name: str) -> None:
        self.name = name
        self.mesh: dict[str, str] | None = None  # the settings of <mesh>
        self.tables: list[_XmlTable] = []
        self._has_root = False
        content = text.read(file, "DOLFIN")
        limits.require_memory(10 * len(content), f"reading {file}", "use a coarser mesh")
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.EntityDeclHandler = self._refuse
        try:
            parser.Parse(content.lstrip().rstrip("\x1a"), True)
        except expat.ExpatError as error:
            raise ValueError(
                f"the XML of {file.name} is truncated or damaged ({error}): export it again"
            ) from None

    def _refuse(self, *declaration: object) -> None:
        raise ValueError("it is XML, but not a mesh of DOLFIN: export it in a mesh format")

    def _start(self, tag: str, settings: dict[str, str]) -> None:
        if not self._has_root and tag != "dolfin":
            self._refuse()
        self._has_root = True
        if tag == "mesh":
            self.mesh = settings
        elif tag == "data_entry":  # of <data> in older meshes
            self.name = settings.get("name", self.name)
        elif tag in _TABLES:
            self.tables.append(_XmlTable(tag, self.name, settings))
        elif tag in _COLUMNS and self.tables:
            if tag == "vertex":
                settings.setdefault("z", "0")
            self._add_row(self.tables[-1], tag, settings)

    def _add_row(self, table: _XmlTable, tag: str, settings: dict[str, str]) -> None:
        table.width = len(_COLUMNS[tag])
        try:
            table.words += [settings[column] for column in _COLUMNS[tag]]
        except KeyError as error:
            raise _damaged(f"a <{tag}> lacks its {error}") from None

    def only(self, tag: str, width: int) -> Floats:
        tables = [table for table in self.tables if table.tag == tag]
        if len(tables) != 1 or tables[0].width != 1 + width:
            raise _damaged(f"it does not hold one list of {tag}")
        return tables[0].rows_by_index()

    def label_tables(self) -> list[_XmlTable]:
        """Those that hold integers. A function that only wraps a collection has no rows of its own."""
        tables = [table for table in self.tables if table.tag.startswith("mesh_") and table.words]
        return [table for table in tables if table.settings.get("type") not in ("double", "float", "bool")]


def read(file: Path) -> Mesh:
    document = _Document(file, "domains")
    contents = _bare_mesh(document)
    tables = document.label_tables()
    for name, path in _label_files(file).items():
        tables += _Document(path, name).label_tables()
    _add_labels(contents, tables)
    return contents.mesh()


def _bare_mesh(document: _Document) -> Contents:
    if document.mesh is None:
        raise ValueError("it is a file of DOLFIN that holds no mesh, perhaps labels: read the mesh beside it")
    cell_type = document.mesh.get("celltype", "")
    if cell_type not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"its cells are of DOLFIN's type {cell_type[:30]!r}, not simplices in 2D or 3D: write it as XDMF"
        )
    dim = 2 if cell_type == "triangle" else 3
    points = document.only("vertices", 3)
    cells = checks.indices(document.only("cells", dim + 1), "cells", len(points), "points")
    if document.mesh.get("dim") == "2":
        points = points[:, :2]
    return Contents(points, [groups.untagged(_SIMPLICES[dim], cells)])


def _label_files(file: Path) -> dict[str, Path]:
    """The files NAME_*.xml that hold labels, by what follows NAME. Those of a mesh NAME_x do not count."""
    stem = _stem(file)
    beside = sorted(file.parent.glob(f"{glob.escape(stem)}_*"))
    beside = [path for path in beside if path.is_file() and text.unpacked_name(path).endswith(".xml")]
    starts = {path: text.unpacked_start(path) for path in beside}
    other_meshes = tuple(f"{_stem(path)}_" for path in beside if b"<mesh " in starts[path])
    files: dict[str, Path] = {}
    for path in beside:
        holds_labels = b"<mesh_" in starts[path] and b"<mesh " not in starts[path]
        if holds_labels and not path.name.startswith(other_meshes):
            files.setdefault(_stem(path).removeprefix(f"{stem}_"), path)
    return files


def _stem(file: Path) -> str:
    return Path(file.stem).stem if text.is_packed(file) else file.stem


def _add_labels(contents: Contents, tables: list[_XmlTable]) -> None:
    """Those of cells come first, since reading those of facets may need the regions."""
    cells = contents.blocks[0].nodes
    top = contents.dim
    arrays = {}
    markers = []
    for table in tables:
        if table.settings.get("dim") == str(top):
            labelled = _labelled(contents, table, top)
            if labelled is not None and np.array_equal(labelled.nodes, cells):
                arrays[table.name] = [labelled.tags]
            elif labelled is not None:
                markers.append((table.name, labelled))
    contents.label_elements(arrays)

    for table in tables:
        dim = table.settings.get("dim")
        if dim in ("0", str(top - 1)):
            labelled = _labelled(contents, table, int(dim))
            if labelled is not None:
                markers.append((table.name, labelled))
        elif dim != str(top):
            contents.note_left_out("the labels", [table.name], "they are not of cells, facets or points")
    contents.add_markers(markers)


def _labelled(contents: Contents, table: _XmlTable, dim: int) -> Block | None:
    """The entities that have a label in this table, or None with a note if it does not fit the mesh."""
    if table.width == len(_COLUMNS["value"]):
        rows = table.rows()
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        values = rows[:, 2]
        nodes = _in_cells(contents.blocks[0].nodes, rows[:, 0], rows[:, 1], dim)
    elif table.width == len(_COLUMNS["entity"]):
        values = table.rows_by_index()[:, 0]
        nodes = _by_number(contents, np.where(np.isin(values, _UNSET), 0, values), dim)
    else:
        raise _damaged(f"the labels {table.name!r} hold other rows than labels")
    if nodes is None:
        why = "they do not fit this mesh, or the numbers of its facets are unknown: write both as XDMF"
        contents.note_left_out("the labels", [table.name], why)
        return None
    is_set = ~np.isin(values, _UNSET)
    if not labels.are_whole(values[is_set]):
        raise _damaged(f"the labels {table.name!r} are not whole numbers")
    return Block(_SIMPLICES[dim], nodes[is_set], values[is_set].astype(np.int64))


def _in_cells(cells: Ints, owners: Floats, places: Floats, dim: int) -> Ints | None:
    """The corners of entities that are given by a cell and a place in it."""
    corners = cells.shape[1]
    if not (np.isin(owners, np.arange(len(cells))).all() and np.isin(places, np.arange(corners)).all()):
        return None
    own = cells[owners.astype(np.int64)]
    if dim == corners - 1:
        return own
    rows = np.arange(len(own))
    columns = places.astype(np.int64)
    if dim == 0:  # DOLFIN sorts the corners of each cell
        return np.sort(own, axis=1)[rows, columns, None]
    return dolfin_facets.of_cells(own)[rows, columns]


def _by_number(contents: Contents, values: Floats, dim: int) -> Ints | None:
    """The corners of all entities of one dimension, if `values` has one for each."""
    cells = contents.blocks[0]
    if dim == contents.dim - 1:
        return dolfin_facets.numbered(cells.nodes, cells.tags, values)
    nodes = cells.nodes if dim else np.arange(len(contents.points))[:, None]
    return nodes if len(nodes) == len(values) else None


def _damaged(fault: str) -> ValueError:
    return ValueError(f"it is damaged, since {fault}: export it again")
