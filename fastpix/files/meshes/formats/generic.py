"""The formats that meshio reads with no repair."""

from pathlib import Path

from fastpix.files.meshes import text
from fastpix.files.meshes.through_meshio import adapter
from fastpix.geometry.mesh import Mesh

_MODULES_OF_MESHIO = {".avs": "avsucd", ".hmf": "hmf", ".off": "off", ".ply": "ply", ".ugrid": "ugrid"}


def read(file: Path) -> Mesh:
    kind = _MODULES_OF_MESHIO[Path(text.unpacked_name(file)).suffix]
    return adapter.load_plain(kind, file, text.read_text_or_binary(file)).mesh()
