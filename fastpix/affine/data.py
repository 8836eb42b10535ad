"""A model's plain data: F(σ) = A Yᵀ B(σ)⁻¹ R Cᵀ with B(σ) = B₀ + Σ σᵢBᵢ."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fastpix._base import limits
from fastpix._base.types import Floats, Numbers, lazy
from fastpix.affine import leaks
from fastpix.affine.fields import Basis, FieldMap, FreeParts
from fastpix.affine.mesh_form import MeshForm, Stiffness, terms_from
from fastpix.affine.read_table import ReadTable, read_table
from fastpix.affine.readout import NO_MIX, Inner, Readout
from fastpix.affine.within import Within
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.geometry.mesh import Mesh
from fastpix.solvers.system import AffineMatrix, LinearSystem


@dataclass(frozen=True, eq=False)
class ModelData:
    """Plain, unchanging data: what is saved. No solver, thread or work space is in it."""

    system: LinearSystem  # if it is not symmetric, the loads are the side with fewer columns
    inner: Inner
    entries: Readout  # as `readout`, but load and sensor may be views of F's shape that hold no memory
    shape: tuple[int, ...]  # of F
    symmetric: bool  # whether F is a symmetric matrix
    fields: FieldMap
    mesh: Mesh | None
    parameters: dict[str, slice]
    # With σ extended by a 1 for B₀, the contrast is max(stiff·σ) / min(soft·σ). A weight of 0 in
    # `stiff` or inf in `soft` leaves that term out.
    stiff: Floats  # (n + 1,)
    soft: Floats  # (n + 1,)
    imaginary: bool = False  # whether one more constant term, with the weight i, stands before B₀
    bound: str = "lower"  # the side from which F approaches the true one: "lower" or "upper"
    within: Within | None = None  # the range that it was reduced for; None if it holds for every σ
    known_leak: Floats | None = None  # see `leak`; None in what the releases before 1.2.0 stored
    form: MeshForm | None = None  # the problem behind the matrices, if it is one of ours

    @property
    def n(self) -> int:
        return len(self.stiff) - 1

    @property
    def count(self) -> int:
        """The number of terms, constant ones included."""
        return len(self.stiff) + self.imaginary

    @property
    def size(self) -> int:
        """F.size."""
        return math.prod(self.shape)

    @lazy
    def leak(self) -> Floats:
        """(n + 1,): rounding changes F by about Σ leak·σ / min(soft·σ) of its size. See leaks.py."""
        if self.known_leak is not None:
            return self.known_leak
        sums = leaks.cancelling_sums(self.system.matrix.terms, self.fields.stages)
        if self.mesh is None:
            return leaks.without_mesh(sums, self.stiff)
        return leaks.on_mesh(sums, self.stiff, self.mesh, self.fields, self.bound)

    @lazy
    def reduced(self) -> bool:
        """Whether the model only approximates the one that it came from. An upper one then has no fields."""
        to_points = self.fields.to_points
        without_fields = to_points is not None and not to_points.nnz
        return without_fields or any(isinstance(stage, Basis) for stage in self.fields.stages)

    @property
    def refinable(self) -> bool:
        """Whether solutions can be refined to remove rounding errors."""
        return self.form is not None and not self.reduced

    @lazy
    def readout(self) -> Readout:
        """Made on first use: before a selection, the indices of all readings may be too many for memory."""
        _require_readings(self.size, f"a model of {' × '.join(map(str, self.shape))} readings")
        load = np.array(self.entries.load, order="C").reshape(-1)
        sensor = np.array(self.entries.sensor, order="C").reshape(-1)
        if self.symmetric:
            load, sensor = np.minimum(load, sensor), np.maximum(load, sensor)
        return self.entries._replace(load=load, sensor=sensor)

    @lazy
    def read_table(self) -> ReadTable:
        """The readout as kernels take it."""
        return read_table(self.readout, self.system.shape)

    def dtype(self, *given: np.ndarray) -> type:
        """The type of the results for these arguments."""
        return complex if self.imaginary or "c" in [a.dtype.kind for a in given] else float

    def extended(self, sigma: np.ndarray) -> Numbers:
        """A new σ (n,) that is followed by the weights of the constant terms."""
        out: Numbers = np.empty(self.count, self.dtype(sigma))
        out[: self.n] = sigma
        out[self.n :] = (1j, 1.0) if self.imaginary else 1.0
        return out

    def inner_values(self) -> sparse.coo_array:
        """(terms, F.size): row i divided by σᵢ is what the interior of term i adds to F."""
        return self.readout.of_rows(self.inner.matrix(self.count, self.system.shape), self.system.shape)


def _require_readings(count: int, what: str) -> None:
    limits.require_index(count, "the number of readings", "use fewer loads or sensors, or select")
    limits.require_memory(48.0 * count, what, "use fewer loads or sensors, or select")


def define(
    terms: Buffers,
    loads: sparse.csc_array,
    sensors: sparse.csc_array | None = None,
    *,
    imaginary: Buffers | None = None,
    mixes: tuple[Floats | None, Floats | None] = (None, None),
    mesh: Mesh | None = None,
    order: int = 0,
    to_points: sparse.csr_array | None = None,
    gauge: Floats | None = None,
    free_parts: FreeParts | None = None,
    parameters: dict[str, slice] | None = None,
    contrast: tuple[Floats, Floats] | None = None,
    bound: str = "lower",
    stiffness: Stiffness | None = None,
    others: Buffers | None = None,
) -> ModelData:
    """The data of a model, not yet condensed, from arguments that are checked already.

    `terms` are B₁..Bₙ and then B₀, which may be empty; `imaginary` is one term of any sign, the imaginary
    part of B₀. `loads` is Y (N, p₀) and `sensors` is R (N, q₀), by default Y. `mixes` are A (p, p₀) and
    C (q, q₀), where None is the identity; they are kept, not copied. `order`, `to_points`, `gauge` and
    `free_parts` are those of `FieldMap`. `contrast` is (stiff, soft), by default 1 for B₁..Bₙ. `stiffness`
    and `others` are those of `MeshForm`; by default `others` are the terms after the pixels'.
    """
    n = len(terms.start) - 2
    if imaginary is not None:
        places = np.append(np.arange(n), [n + 1, n])
        terms = algebra.regroup(algebra.concatenate([terms, imaginary]), places, np.ones(n + 2), n + 2)
    if sensors is not None and sensors.shape == loads.shape and not (sensors != loads).nnz:
        sensors = None
    system = LinearSystem(AffineMatrix(terms, loads.shape[0]), loads, sensors)
    entries = _every_entry(system, *mixes)
    stiff, soft = contrast or (np.append(np.ones(n), 0.0), np.append(np.ones(n), np.inf))

    form = None
    if stiffness is not None and mesh is not None:
        count = len(terms.start) - 1
        others = terms_from(terms, mesh.n_pixels) if others is None else others
        form = MeshForm(stiffness, others, loads, sensors, np.arange(count, dtype=np.int32), np.ones(count))

    data = ModelData(
        system=system,
        inner=Inner.of(),
        entries=entries,
        shape=entries.load.shape,
        symmetric=system.symmetric and np.array_equal(entries.A, entries.C),
        fields=FieldMap(loads, mixes[0], to_points, gauge, order=order, free_parts=free_parts),
        mesh=mesh,
        parameters=parameters or {"sigma": slice(0, n)},
        stiff=stiff,
        soft=soft,
        imaginary=imaginary is not None,
        bound=bound,
        form=form,
    )
    return fewer_loads(replace(data, known_leak=data.leak))  # while the terms are still uncondensed


def _every_entry(system: LinearSystem, A: Floats | None, C: Floats | None) -> Readout:
    """The readout of every mixed sensor under every mixed load. Its indices hold no memory."""
    p, q = system.shape
    _require_readings(p * q, f"a model of {p} × {q} readings")
    shape = (p, q)
    if A is None and C is None:
        A = C = NO_MIX
    else:
        A = np.eye(p) if A is None else np.require(A, float, ["C", "W"])
        C = np.eye(q) if C is None else np.require(C, float, ["C", "W"])
        shape = (len(A), len(C))
    load, sensor = np.indices(shape, np.int32, sparse=True)
    return Readout(np.broadcast_to(load, shape), np.broadcast_to(sensor, shape), A, C)


def fewer_loads(data: ModelData) -> ModelData:
    """By reciprocity either side can be solved for: make it the one with fewer columns."""
    if data.system.shape[0] <= data.system.shape[1]:
        return data
    entries = data.entries
    return replace(
        data,
        system=LinearSystem(data.system.matrix, data.system.R, data.system.loads),
        inner=data.inner._replace(load=data.inner.sensor, sensor=data.inner.load),
        entries=Readout(load=entries.sensor, sensor=entries.load, A=entries.C, C=entries.A),
        form=None if data.form is None else data.form.swapped(),
    )
