"""Forward maps, Jacobians and scans for inverse coefficient problems in elliptic PDEs.

The names in `__all__`, `fastpix.plot` and `fastpix.interop` are public; every other module is private.
Each name is imported on first use, so `import fastpix` loads neither numba nor MKL.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "1.2.0"

if _TYPE_CHECKING:
    from fastpix._base.checks import AccuracyWarning as AccuracyWarning
    from fastpix.assembly.functionals import Flux as Flux
    from fastpix.assembly.functionals import Held as Held
    from fastpix.assembly.functionals import Integral as Integral
    from fastpix.assembly.functionals import Point as Point
    from fastpix.assembly.terms import Terms as Terms
    from fastpix.assembly.terms import assemble as assemble
    from fastpix.bounds.certify import certify as certify
    from fastpix.bounds.enclose import enclose as enclose
    from fastpix.bounds.loewner import loewner_gap as loewner_gap
    from fastpix.bounds.loewner import loewner_margin as loewner_margin
    from fastpix.files.meshes import read_mesh as read_mesh
    from fastpix.files.meshes.vtu_writer import write_vtu as write_vtu
    from fastpix.geometry.mesh import Mesh as Mesh
    from fastpix.meshers.extrusion import extrude as extrude
    from fastpix.meshers.ground import ground as ground
    from fastpix.meshers.outlines import disk as disk
    from fastpix.meshers.outlines import polygon as polygon
    from fastpix.meshers.square import unit_square as unit_square
    from fastpix.meshers.structured import box as box
    from fastpix.meshers.structured import rectangle as rectangle
    from fastpix.meshers.voxels import voxels as voxels
    from fastpix.model.model import Model as Model
    from fastpix.model.model import load as load
    from fastpix.model.state import State as State
    from fastpix.problems.diffusion import diffusion as diffusion
    from fastpix.problems.eit import eit as eit
    from fastpix.problems.ert import ert as ert
    from fastpix.problems.patterns import adjacent_patterns as adjacent_patterns
    from fastpix.problems.patterns import trigonometric_patterns as trigonometric_patterns
    from fastpix.problems.patterns import undriven_pairs as undriven_pairs
    from fastpix.sweeps import sweep as sweep
    from fastpix.sweeps.misfits import landscape as landscape

_HOME = {
    "Model": "model.model",
    "State": "model.state",
    "certify": "bounds.certify",
    "enclose": "bounds.enclose",
    "loewner_gap": "bounds.loewner",
    "loewner_margin": "bounds.loewner",
    "assemble": "assembly.terms",
    "Terms": "assembly.terms",
    "Integral": "assembly.functionals",
    "Held": "assembly.functionals",
    "Flux": "assembly.functionals",
    "Point": "assembly.functionals",
    "diffusion": "problems.diffusion",
    "ert": "problems.ert",
    "ground": "meshers.ground",
    "eit": "problems.eit",
    "adjacent_patterns": "problems.patterns",
    "trigonometric_patterns": "problems.patterns",
    "undriven_pairs": "problems.patterns",
    "read_mesh": "files.meshes",
    "write_vtu": "files.meshes.vtu_writer",
    "extrude": "meshers.extrusion",
    "polygon": "meshers.outlines",
    "disk": "meshers.outlines",
    "unit_square": "meshers.square",
    "box": "meshers.structured",
    "rectangle": "meshers.structured",
    "voxels": "meshers.voxels",
    "Mesh": "geometry.mesh",
    "load": "model.model",
    "sweep": "sweeps",
    "landscape": "sweeps.misfits",
    "AccuracyWarning": "_base.checks",
}
_SUBMODULES = ("interop", "plot")

__all__ = sorted(_HOME)


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
