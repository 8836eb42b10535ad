"""Netgen's .vol. meshio fails on unknown sections, and keeps only one of the faces that share a name."""

import re
from pathlib import Path

import numpy as np

from fastpix.files.meshes import groups, text
from fastpix.files.meshes.contents import Contents
from fastpix.files.meshes.through_meshio import adapter
from fastpix.geometry.mesh import Mesh

_KNOWN_TO_MESHIO = re.compile(r"dimension|points|pointelements|edgesegments\w*|(surface|volume)elements\w*")
_NAME_SECTIONS = ("materials", "bcnames", "cd2names", "cd3names")  # by codimension


def read(file: Path) -> Mesh:
    sections = _sections(text.read(file, "Netgen"))
    names = _names(sections)
    if "edgesegmentsgi3" in sections:
        sections["edgesegments"] = _in_older_layout(sections.pop("edgesegmentsgi3"))
        names |= _edge_names(sections.get("edgedescriptors", ""))
    known = [title + body for title, body in sections.items() if _KNOWN_TO_MESHIO.fullmatch(title)]

    contents = adapter.load_plain("netgen", file, "\n".join(["mesh3d", *known, "endmesh\n"]))
    contents.names |= names
    if contents.dim == 3:
        _untag_nameless_edges(contents)
    return contents.mesh()


def _sections(content: str) -> dict[str, str]:
    content = content.partition("\nendmesh")[0].replace("\t", " ")
    _, *parts = re.split(r"(?m)^([a-z]\w*) *$", content)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    dimension = sections.get("dimension", "").split()[:1]
    if "mesh3d" not in sections or dimension not in (["2"], ["3"]):
        raise ValueError("it is not a Netgen mesh in 2D or 3D: save it from Netgen as .vol")
    return sections


def _names(sections: dict[str, str]) -> groups.Names:
    dim = int(sections["dimension"].split()[0])
    names = {}
    for codimension, title in enumerate(_NAME_SECTIONS):
        for tag, name in re.findall(r"(?m)^ *(\d{1,9}) +(\S.*)", sections.get(title, "")):
            if codimension < 2 or name.strip() != "default":
                names[dim - codimension, int(tag)] = name.strip()
    return names


def _in_older_layout(rows: str) -> str:
    """A newer row has an edge's ends first and its descriptor, from 0, last. Older ones start with a tag."""
    row = r"(?m)^ *(?P<ends>\d+ +\d+) .* (?P<descriptor>\d{1,9}) *$"
    return re.sub(row, lambda match: f"{int(match['descriptor']) + 1} 0 {match['ends']}", rows)


def _edge_names(descriptors: str) -> groups.Names:
    """A descriptor is eight numbers and a name."""
    names = [name.strip() for name in re.findall(r"(?m)^ *(?:[-+.\de]+ +){8}(\S.*)", descriptors)]
    return {(1, tag): name for tag, name in enumerate(names, 1) if name != "default"}


def _untag_nameless_edges(contents: Contents) -> None:
    """Netgen numbers every edge of the drawing. Nameless ones are left out without a warning."""
    named = [tag for dim, tag in contents.names if dim == 1]
    for block in contents.blocks:
        if block.dim == 1:
            block.tags[~np.isin(block.tags, named)] = 0
