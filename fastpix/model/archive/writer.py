"""From a model to the arrays of its file, and to its fingerprint."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

import fastpix
from fastpix._files import PathLike, replacing
from fastpix._types import Ints
from fastpix.geometry.mesh import Mesh
from fastpix.model.archive.container import BYTE, INDEX, POINTER, REAL, VERSION, VERSION_KEY
from fastpix.model.definition import Definition
from fastpix.model.engine import Engine
from fastpix.model.fields import FieldMap

Arrays = Iterator[tuple[str, str, Any]]  # each array's name, type in the file, and values


def write(path: PathLike, engine: Engine) -> None:
    """Save a model. The file appears whole or not at all, and equal models give equal bytes."""
    with replacing(path) as draft, draft.open("wb") as stream:
        arrays: dict[str, Any] = {name: np.asarray(a, kind, order="C") for name, kind, a in _file(engine)}
        np.savez(stream, **arrays)


def fingerprint(d: Definition) -> str:
    """The SHA-256 of what decides F. Sweep stores hold it, so its recipe must never change."""
    digest = hashlib.sha256()
    for name, kind, values in [("shape", POINTER, d.shape), *_forward_map(d, canonical=True)]:
        array = np.asarray(values, kind, order="C")
        digest.update(f"{name} {' '.join(map(str, array.shape))}\n".encode())
        digest.update(array.reshape(-1).data)
    return digest.hexdigest()


def _file(engine: Engine) -> Arrays:
    d, mesh = engine.d, engine.d.mesh
    ordered = engine.options.solver in ("auto", "tree")
    optional = {
        "sensors": not d.system.symmetric,
        "mixes": d.readout.mixed,
        "order": ordered,
        "fields.mix": d.fields.mix is not None,
        "fields.to_points": d.fields.to_points is not None,
        "fields.gauge": d.fields.gauge is not None,
        "mesh": mesh is not None,
    }
    header = {
        "written_by": f"fastpix {fastpix.__version__}",
        "solver": engine.options.solver,
        "shape": [int(length) for length in d.shape],
        "symmetric": bool(d.symmetric),
        "unknowns": int(d.system.matrix.size),
        "stages": len(d.fields.stages),
        "parameters": [[name, int(span.start), int(span.stop)] for name, span in d.parameters.items()],
        "regions": [] if mesh is None else list(mesh.regions),
        "boundaries": [] if mesh is None else list(mesh.boundaries),
        "optional": [name for name, present in optional.items() if present],
    }
    yield VERSION_KEY, POINTER, VERSION
    yield "header", BYTE, np.frombuffer(json.dumps(header).encode(), np.uint8)
    yield from _forward_map(d, canonical=False)
    yield "contrast.stiff", REAL, d.stiff
    yield "contrast.soft", REAL, d.soft
    if ordered:
        yield "order", INDEX, d.system.matrix.order()
    yield from _fields(d.fields)
    if mesh is not None:
        yield from _mesh(mesh)


def _forward_map(d: Definition, canonical: bool) -> Arrays:
    terms = d.system.matrix.terms
    yield "terms.start", POINTER, terms.start
    yield "terms.unknowns", INDEX, terms.dofs
    yield "terms.indptr", POINTER, terms.indptr
    yield "terms.indices", INDEX, terms.cols
    yield "terms.values", REAL, terms.values
    for name, matrix in (("loads", d.system.loads), ("sensors", d.system.sensors)):
        if matrix is not None:  # SciPy may sort indices in place, which must not change the fingerprint
            yield from _compressed(name, matrix.tocsc().sorted_indices() if canonical else matrix.tocsc())
    yield "inner.term", INDEX, d.inner.term
    yield "inner.load", INDEX, d.inner.load
    yield "inner.sensor", INDEX, d.inner.sensor
    yield "inner.values", REAL, d.inner.value
    yield "readout.load", INDEX, d.readout.load
    yield "readout.sensor", INDEX, d.readout.sensor
    if d.readout.mixed:
        yield "mixes.load", REAL, d.readout.A
        yield "mixes.sensor", REAL, d.readout.C


def _fields(fields: FieldMap) -> Arrays:
    yield from _compressed("fields.loads", fields.loads.tocsc())
    if fields.mix is not None:
        yield "fields.mix", REAL, fields.mix
    if fields.to_points is not None:
        yield from _compressed("fields.to_points", fields.to_points.tocsr())
    if fields.gauge is not None:
        yield "fields.gauge", REAL, fields.gauge
    for k, stage in enumerate(fields.stages):
        yield f"stage{k}.interior", INDEX, stage.interior
        yield f"stage{k}.term", INDEX, stage.owner
        yield f"stage{k}.scale", REAL, stage.scale
        yield from _compressed(f"stage{k}.rows", stage.rows.tocsr())


def _mesh(mesh: Mesh) -> Arrays:
    yield "mesh.points", REAL, mesh.points
    yield "mesh.cells", INDEX, mesh.cells
    yield "mesh.pixels", INDEX, mesh.pixels
    yield from _groups("mesh.regions", mesh.regions, ())
    yield from _groups("mesh.boundaries", mesh.boundaries, (mesh.dim,))


def _groups(name: str, groups: Mapping[str, Ints], row: tuple[int, ...]) -> Arrays:
    yield f"{name}.indptr", POINTER, np.cumsum([0, *map(len, groups.values())])
    yield f"{name}.indices", INDEX, np.concatenate([np.empty((0, *row), np.int32), *groups.values()])


def _compressed(name: str, matrix: sparse.csc_array | sparse.csr_array) -> Arrays:
    yield f"{name}.indptr", POINTER, matrix.indptr
    yield f"{name}.indices", INDEX, matrix.indices[: matrix.nnz]
    yield f"{name}.values", REAL, matrix.data[: matrix.nnz]
