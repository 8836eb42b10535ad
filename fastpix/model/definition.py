"""A model's data after its set-up, and the two ways to derive one from another: select and restrict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fastpix import _checks
from fastpix._types import Floats, Ints
from fastpix.assembly import algebra
from fastpix.geometry.mesh import Mesh
from fastpix.model.condense import condense
from fastpix.model.fields import FieldMap
from fastpix.model.problem import Problem
from fastpix.model.readout import Inner, Readout
from fastpix.solvers.system import Matrix, System

_NO_MIX = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Definition:
    """Plain, unchanging data: what is pickled and saved. No solver, thread or work space is in it."""

    system: System  # if it is not symmetric, the loads are the side with fewer columns
    inner: Inner
    readout: Readout
    shape: tuple[int, ...]  # of F
    symmetric: bool  # whether F is a symmetric matrix
    fields: FieldMap
    mesh: Mesh | None
    parameters: dict[str, slice]
    stiff: Floats  # (n + 1,): see Problem
    soft: Floats

    @property
    def n(self) -> int:
        return len(self.stiff) - 1

    def inner_values(self) -> sparse.coo_array:
        """(n + 1, F.size): row i divided by σᵢ is what the interior of term i adds to F."""
        return self.readout.of_rows(self.inner.matrix(self.n + 1, self.system.shape), self.system.shape)


def define(problem: Problem) -> Definition:
    """The definition of a problem, not yet condensed."""
    n = len(problem.terms.start) - 2
    system = System(Matrix(problem.terms, problem.loads.shape[0]), problem.loads, problem.sensors)
    if not system.symmetric and system.loads.shape == system.R.shape and not (system.loads != system.R).nnz:
        system = replace(system, sensors=None)
    A, C = problem.load_mix, problem.sensor_mix
    p, q = system.shape
    if A is None and C is None:
        A = C = _NO_MIX
    else:
        A, C = (np.eye(k) if M is None else np.array(M, np.float64, order="C") for M, k in ((A, p), (C, q)))
        p, q = len(A), len(C)
    _checks.require_index(float(p) * q, "the number of readings", "use fewer loads or sensors")
    _checks.require_memory(48.0 * p * q, f"a model of {p} × {q} readings", "use fewer loads or sensors")
    load, sensor = np.divmod(np.arange(p * q, dtype=np.int32), q)
    symmetric = system.symmetric and np.array_equal(A, C)
    if symmetric:
        load, sensor = np.minimum(load, sensor), np.maximum(load, sensor)
    definition = Definition(
        system,
        Inner.of(),
        Readout(load, sensor, A, C),
        (p, q),
        symmetric,
        FieldMap(problem.loads, problem.load_mix, problem.to_points, problem.gauge),
        problem.mesh,
        problem.parameters or {"sigma": slice(0, n)},
        np.append(np.ones(n), 0.0) if problem.stiff is None else np.array(problem.stiff, np.float64),
        np.append(np.ones(n), np.inf) if problem.soft is None else np.array(problem.soft, np.float64),
    )
    return _fewer_loads(definition)


def condensed(d: Definition, option: bool | None, threads: int) -> Definition:
    """`d` with interiors condensed: all for True, none for False, and for None those where it pays."""
    result = None if option is False else condense(d.system, option is True, threads)
    if result is None:
        return d
    system, inner, stage = result
    inner = Inner(*(np.concatenate(pair) for pair in zip(d.inner, inner, strict=True)))
    fields = replace(d.fields, stages=(*d.fields.stages, stage))
    return replace(d, system=system, inner=_summed(inner, d.n + 1, system.shape), fields=fields)


def selected(d: Definition, entries: Ints) -> Definition:
    """The definition of F.flat[entries], with only the loads and sensors that those need."""
    system, (_, _, A, C) = d.system, d.readout
    loads, load = np.unique(d.readout.load[entries], return_inverse=True)
    sensors, sensor = np.unique(d.readout.sensor[entries], return_inverse=True)
    d = replace(d, shape=(len(entries),), symmetric=False)
    both = np.union1d(loads, sensors)
    if d.readout.mixed:
        if system.symmetric and np.array_equal(A, C) and len(both) < 1.5 * min(len(loads), len(sensors)):
            load, sensor = np.searchsorted(both, loads)[load], np.searchsorted(both, sensors)[sensor]
            loads = sensors = both
        if len(loads) + len(sensors) >= system.shape[0]:
            return replace(
                d, readout=Readout(load.astype(np.int32), sensor.astype(np.int32), A[loads], C[sensors])
            )
        P, Q = sparse.csc_array(A[loads].T), sparse.csc_array(C[sensors].T)
    elif system.symmetric and len(both) <= 2 * min(len(loads), len(sensors)) + 4:
        load, sensor = np.searchsorted(both, loads)[load], np.searchsorted(both, sensors)[sensor]
        P = Q = _unit_columns(system.shape[0], both)
    else:
        P, Q = _unit_columns(system.shape[0], loads), _unit_columns(system.shape[1], sensors)
    narrow = System(system.matrix, (system.loads @ P).tocsc(), None if P is Q else (system.R @ Q).tocsc())
    inner = d.inner.matrix(d.n + 1, system.shape) @ sparse.kron(P, Q, format="csr")
    readout = Readout(load.astype(np.int32), sensor.astype(np.int32), _NO_MIX, _NO_MIX)
    return _fewer_loads(replace(d, system=narrow, inner=_from_rows(inner, narrow.shape), readout=readout))


def restricted(d: Definition, sigma: Floats, groups: Sequence[Ints]) -> Definition:
    """The definition in one parameter a group. The other terms join B₀ at their σ; nothing is condensed."""
    n = len(groups)
    group, scale = np.full(d.n + 1, n, np.int32), sigma.copy()
    for g, members in enumerate(groups):
        group[members], scale[members] = g, 1.0
    matrix = Matrix(algebra.regroup(d.system.matrix.terms, group, scale, n + 1), d.system.matrix.size)
    inner = d.inner._replace(term=group[d.inner.term], value=d.inner.value / scale[d.inner.term])
    stiff, soft = np.zeros(n + 1), np.full(n + 1, np.inf)
    np.maximum.at(stiff, group, d.stiff * scale)
    np.minimum.at(soft, group, d.soft * scale)
    matrix.known_order = d.system.matrix.known_order  # the pattern is the same
    return replace(
        d,
        system=replace(d.system, matrix=matrix),
        inner=_summed(inner, n + 1, d.system.shape),
        fields=d.fields.regrouped(group, scale),
        parameters=_kinds(d.parameters, group[:-1], n),
        stiff=stiff,
        soft=soft,
    )


def _kinds(parameters: dict[str, slice], group: Ints, n: int) -> dict[str, slice]:
    """Where each kind of parameter stands among n groups. Kinds that do not stand apart are "mixed"."""
    spans = {}
    for name, span in parameters.items():
        if len(own := group[span][group[span] < n]):
            spans[name] = slice(int(own.min()), int(own.max()) + 1)
    return spans if sum(s.stop - s.start for s in spans.values()) == n else {"mixed": slice(0, n)}


def _fewer_loads(d: Definition) -> Definition:
    """By reciprocity either side can be solved for: make it the one with fewer columns."""
    if d.system.shape[0] <= d.system.shape[1]:
        return d
    load, sensor, A, C = d.readout
    return replace(
        d,
        system=System(d.system.matrix, d.system.R, d.system.loads),
        inner=d.inner._replace(load=d.inner.sensor, sensor=d.inner.load),
        readout=Readout(sensor, load, C, A),
    )


def _unit_columns(size: int, which: Ints) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(which)), which, np.arange(len(which) + 1)), shape=(size, len(which)))


def _summed(inner: Inner, terms: int, shape: tuple[int, int]) -> Inner:
    return _from_rows(inner.matrix(terms, shape), shape)


def _from_rows(rows: sparse.csr_array, shape: tuple[int, int]) -> Inner:
    term = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    load, sensor = np.divmod(rows.indices, shape[1])
    return Inner.of(term, load, sensor, rows.data)
