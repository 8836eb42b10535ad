"""Mesh files. `read_mesh` chooses a module of `formats`, whose elements `building` turns into a mesh."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from fastpix._base import limits
from fastpix._base.types import PathLike
from fastpix.files.meshes import text
from fastpix.geometry.mesh import Mesh

# The module of `formats` for each suffix. Only the one that is needed is imported, since a second process
# imports this package anew for each file.
_FORMATS = {
    ".avs": "generic",
    ".bdf": "nastran",
    ".cgns": "cgns",
    ".dat": "tecplot",
    ".dato": "permas",
    ".e": "exodus",
    ".ele": "tetgen",
    ".elem": "nirfast",
    ".ex2": "exodus",
    ".exo": "exodus",
    ".f3grid": "flac3d",
    ".fem": "nastran",
    ".h5m": "h5m",
    ".hmf": "generic",
    ".inp": "abaqus",
    ".mdpa": "kratos",
    ".med": "med",
    ".mesh": "medit",
    ".meshb": "medit",
    ".mphtxt": "comsol",
    ".msh": "gmsh",
    ".msh2": "gmsh",
    ".msh4": "gmsh",
    ".nas": "nastran",
    ".node": "tetgen",
    ".obj": "obj",
    ".off": "generic",
    ".ply": "generic",
    ".post": "permas",
    ".stl": "stl",
    ".su2": "su2",
    ".tec": "tecplot",
    ".ugrid": "generic",
    ".vol": "netgen",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".wkt": "wkt",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".xml": "dolfin",
}
# Files that are known by their start, whatever their suffix
_MARKS = {b"$MeshFormat": "gmsh", b"$NOD": "gmsh", b"<VTKFile": "vtu"}
_NEVER_PACKED = (".ele", ".elem", ".mat", ".msh", ".msh2", ".msh4", ".node", ".vtu", ".xdmf", ".xmf")

_DRAWING = "a geometry with no mesh yet: run gmsh FILE -3 (or -2) -o mesh.msh"
_NOT_READ = {
    ".bms": "a mesh in pyGIMLi's own format: load it there, and call its exportVTK",
    ".brep": _DRAWING,
    ".geo": _DRAWING,
    ".iges": _DRAWING,
    ".igs": _DRAWING,
    ".mph": "a whole model of COMSOL: export its mesh as text (.mphtxt)",
    ".mphbin": "in COMSOL's binary format: export the mesh as text (.mphtxt)",
    ".poly": "an outline for Triangle or TetGen, with no mesh yet: mesh it, or give its corners to polygon",
    ".step": _DRAWING,
    ".stp": _DRAWING,
    ".unv": "an I-DEAS universal file: run gmsh FILE -save -o mesh.msh",
}


def read_mesh(
    path: PathLike, *, name: str | None = None, points: str | None = None, cells: str | None = None
) -> Mesh:
    """The mesh in a file of Gmsh, MATLAB, COMSOL, FEniCS or another program, with each cell as one pixel.

    Cells that are no triangles or tetrahedra are split, and a mesh that is flat along an axis is 2D. Labels
    and sets become regions, boundaries and named points; a UserWarning names what is left out.
    In a .mat file, `name` chooses one of several models, and `points` and `cells` name plain arrays.
    ValueError gives the cause and a remedy for a file that cannot be read, and ImportError a missing extra.
    """
    choices = {"name": name, "points": points, "cells": cells}
    for key, value in choices.items():
        if not isinstance(value, str | None):
            raise TypeError(f"{key} must be the name of a variable in the file, got {type(value).__name__}")
    file = Path(path)
    start = _start(file, path)

    if _is_mat_file(file, start):
        from fastpix.files import mat

        variables = mat.read(file)  # its errors name the file
        with _naming(path):
            return _module("matlab").read(variables, name, points, cells)
    with _naming(path):
        for key, value in choices.items():
            if value is not None:
                raise ValueError(f"{key}= chooses among the variables of a .mat file, and this is none")
        return _module(_format(file, start)).read(file)


def _start(file: Path, path: PathLike) -> bytes:
    """The first bytes of a file that is worth reading."""
    if file.exists() and not file.is_file():
        raise OSError(f"cannot read {path}: it is not a regular file")
    start = text.start(file)[:256]
    if not start:
        raise ValueError(f"cannot read {path}: the file is empty")
    limits.require_memory(4 * file.stat().st_size, f"reading {path}", "use a coarser mesh")
    return start


def _is_mat_file(file: Path, start: bytes) -> bool:
    if any(mark in start for mark in _MARKS):
        return False
    return b"MAT-file" in start or file.suffix.lower() == ".mat"


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"fastpix.files.meshes.formats.{name}")


def _format(file: Path, start: bytes) -> str:
    """The name of the module that reads this file, by its start or else by its suffix."""
    for mark, name in _MARKS.items():
        if mark in start:
            return name
    suffix = Path(text.unpacked_name(file)).suffix
    if text.is_packed(file) and suffix in _NEVER_PACKED:
        raise ValueError("it is packed by gzip: unpack it first")
    if suffix == ".msh" and _module("fluent").recognises(start):
        return "fluent"
    if suffix == ".node" and _module("nirfast").recognises(start):
        return "nirfast"
    if suffix in _FORMATS:
        return _FORMATS[suffix]
    if suffix in _NOT_READ:
        raise ValueError(f"it is {_NOT_READ[suffix]}")
    known = " ".join(sorted([*_FORMATS, ".mat"]))
    raise ValueError(f"it is in no known format: use one of {known}")


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the reason of a refusal."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
