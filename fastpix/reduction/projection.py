"""Smaller models on one side of a given one, for every σ.

F is the greatest value of 2yᵀx − xᵀBx. *Dropping* unknowns narrows the choice of x, so F falls. *Tearing*
them, so that each term has a copy of its own, widens it, so F rises.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from fastpix._base import limits
from fastpix._base.types import Floats, Ints
from fastpix.affine.condense import condensed
from fastpix.affine.data import ModelData
from fastpix.affine.fields import Basis, FieldMap
from fastpix.affine.readout import Inner
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.evaluation.engine import Options
from fastpix.reduction.ports import Matrix, block, solved
from fastpix.solvers.system import AffineMatrix, LinearSystem

_NARROW = 600  # unknowns of a mode: the square of a wider one would fill a sparse term
_MISS = 1e-9  # by which rounding may leave a constraint unmet
# A load is a sum of others if less than this share of its squared size lies outside their span.
_DEPENDENT = 1e-10


def small_options(options: Options) -> Options:
    """The options of a reduced model. Multigrid is of no use for one."""
    return options._replace(solver="auto") if options.solver == "multigrid" else options


def projected(data: ModelData, T: sparse.csr_array) -> ModelData:
    """The model in the unknowns y, with x = Ty."""
    terms = data.system.matrix.terms
    parts = []
    for i in range(data.count):
        B = block(terms, i)
        own = T[terms.dofs[terms.start[i] : terms.start[i + 1]]]
        used = np.unique(own.indices).astype(np.int32)
        own = own[:, used] if sparse.issparse(B) else own[:, used].toarray()
        parts.append(_term(used, own.T @ (B @ own)))
    return _with_basis(data, algebra.concatenate(parts), T.T @ data.system.probes, T)


def dropped(data: ModelData, kept: np.ndarray, threads: int) -> ModelData:
    """The model in which the unknowns outside the mask `kept` are zero."""
    terms = algebra.renumber(data.system.matrix.terms, np.where(kept, np.cumsum(kept) - 1, -1))
    T = sparse.eye_array(len(kept), format="csr")[:, kept]
    return condensed(_with_basis(data, terms, T.T @ data.system.probes, T), None, threads)


def on_dense_basis(data: ModelData, terms: Floats, probes: Floats, T: sparse.csr_array) -> ModelData:
    """`projected`, for a T on which the terms (terms, m, m) and the probes (m, P) are known already."""
    return _with_basis(data, _dense_terms(terms), probes, T)


def of_fluxes(data: ModelData, terms: Floats, probes: Floats) -> ModelData:
    """The model with another, dense system, whose unknowns say nothing of the fields."""
    return _without_fields(data, _system(data.system, _dense_terms(terms), probes))


def torn(data: ModelData, C: sparse.csr_array, owners: Floats) -> ModelData:
    """The model in which the terms need agree only on the unknowns y = Cᵀx. It has no fields.

    Each term has its own x, of least energy for its y. Its loads' work at y = 0 goes to the readings.
    """
    system = data.system
    terms = system.matrix.terms
    divided = shares(system, owners)
    probes = np.zeros((C.shape[1], divided.shape[1]))
    parts = []
    inners = [data.inner]
    for i in range(data.count):
        rows = slice(*terms.start[i : i + 2])
        B = block(terms, i)
        constraints = C[terms.dofs[rows]]
        loads = divided[rows]
        used = np.unique(constraints.indices).astype(np.int32)
        acting = np.unique(loads.indices)
        Y = loads[:, acting].toarray()
        X, W = _least_energy(B, constraints[:, used].tocsc(), Y)
        parts.append(_term(used, X.T @ (B @ X)))
        probes[np.ix_(used, acting)] += X.T @ Y
        inners.append(_inner(system, i, acting, Y.T @ W))
    inner = Inner(*map(np.concatenate, zip(*inners, strict=True))).summed(data.count, system.shape)
    return _without_fields(replace(data, inner=inner), _system(system, algebra.concatenate(parts), probes))


def _inner(system: LinearSystem, term: int, acting: Ints, work: Floats) -> Inner:
    """What one term adds to the readings, from the work of the probes `acting` on each other's solutions."""
    work = (work + work.T) / 2
    first_sensor = 0 if system.symmetric else system.shape[0]
    is_reading = np.outer(acting < system.shape[0], acting >= first_sensor)
    j, k = np.nonzero(work * is_reading)
    return Inner.of(np.full(len(j), term), acting[j], acting[k] - first_sensor, work[j, k])


def _least_energy(B: Matrix, C: sparse.csc_array, Y: Floats) -> tuple[Floats, Floats]:
    """X of least energy with CᵀX = I, and the solutions W for the loads Y with CᵀW = 0."""
    k = C.shape[1]
    limits.require_memory(40.0 * len(Y) * (k + Y.shape[1]), "reducing this model", "use a coarser mesh")
    if (np.diff(C.indptr) == 1).all():
        return _with_given_unknowns(B, C, Y)
    springs = _springs(B, C)
    D = C.toarray()
    Z, W = np.split(solved(B + springs @ springs.T, np.hstack([D, Y])), [k], axis=1)
    G = D.T @ Z
    X = solved(G, Z.T).T
    size = np.sqrt(G.diagonal())
    if np.abs((D.T @ X - np.eye(k)) * size / size[:, None]).max() > _MISS:
        raise np.linalg.LinAlgError("the modes do not hold a term")
    return X, W - X @ (D.T @ W)


def _with_given_unknowns(B: Matrix, C: sparse.csc_array, Y: Floats) -> tuple[Floats, Floats]:
    """`_least_energy` where each constraint gives one unknown.

    The term may float in such an unknown, with only rounding on its diagonal, so a spring would be too weak.
    """
    k = C.shape[1]
    X = np.zeros(C.shape)
    X[C.indices, np.arange(k)] = 1 / C.data
    W = np.zeros_like(Y)
    free = np.setdiff1d(np.arange(len(Y)), C.indices)
    if len(free) and k + Y.shape[1]:
        right = np.hstack([-(B @ X), Y])[free]
        X[free], W[free] = np.split(solved(B[free][:, free], right), [k], axis=1)
    return X, W


def _springs(B: Matrix, C: sparse.csc_array) -> Floats | sparse.csc_array:
    """Columns S of C, scaled to B, such that B + SSᵀ is definite. With Cᵀx given, S changes no solution."""
    diagonal = np.abs(B.diagonal())
    is_dense = isinstance(B, np.ndarray)
    if not is_dense:
        widths = np.diff(C.indptr)
        floats = (np.abs(B.sum(axis=1)) <= 1e-9 * diagonal).all()
        C = C[:, widths <= (max(_NARROW, widths.min()) if floats else _NARROW)]
    compliance = C.power(2).T @ (1 / (diagonal + 1e-300)) + 1e-300
    springs = 2 * C * compliance**-0.5
    return springs.toarray() if is_dense else springs


def load_owners(data: ModelData) -> Floats:
    """(terms, probes): how much of each load and sensor lay in each term's interior, if that is known."""
    system = data.system
    inner = data.inner
    first_sensor = 0 if system.symmetric else system.shape[0]
    owners = np.zeros((data.count, system.probes.shape[1]))
    for probe in (inner.load, first_sensor + inner.sensor):
        np.add.at(owners, (inner.term, probe), np.abs(inner.value))
    return owners / (owners.max(axis=0) + 1e-300) + 1e-30


def shares(system: LinearSystem, owners: Floats) -> sparse.csr_array:
    """The loads and sensors, divided among the rows of the buffers.

    Any division keeps the side. If a load goes to the term that it came from, the fluxes need fewest modes.
    A load that is a sum of others is divided as they are. Otherwise the torn F would tell it from that sum.
    """
    terms = system.matrix.terms
    Y = system.probes
    K = _dependence(Y)
    if not K.nnz:
        return _divided(Y, terms, owners)
    return _divided(Y - Y @ K, terms, owners) + _divided(Y, terms, owners) @ K


def _divided(probes: sparse.csc_array, terms: Buffers, owners: Floats) -> sparse.csr_array:
    """Each entry, divided among the terms that have its unknown in proportion to `owners`."""
    Y = probes.tocsr()[terms.dofs].tocoo()
    weight = owners[np.searchsorted(terms.start, Y.row, "right") - 1, Y.col]
    entry: Ints = np.unique(terms.dofs[Y.row] * np.int64(Y.shape[1]) + Y.col, return_inverse=True)[1]
    part = weight / np.bincount(entry, weight)[entry]
    return sparse.csr_array((Y.data * part, (Y.row, Y.col)), Y.shape)


def _dependence(Y: sparse.csc_array) -> sparse.csr_array:
    """K (P, P): column j of YK is that of Y, made from the independent columns, or 0 if it is one of them."""
    gram = (Y.T @ Y).toarray()
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    factor, pivots, rank, _ = linalg.lapack.dpstrf(gram / size / size[:, None], tol=_DEPENDENT)
    independent, dependent = np.split(pivots - 1, [rank])
    K = np.zeros_like(gram)
    if rank and len(dependent):
        coefficients = linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
        coefficients[np.abs(coefficients) < 1e-13] = 0.0
        K[np.ix_(independent, dependent)] = coefficients * size[dependent] / size[independent, None]
    return sparse.csr_array(K)


def _term(unknowns: Ints, B: Floats | sparse.sparray) -> Buffers:
    S = sparse.csr_array((B + B.T) / 2)
    start = np.array([0, len(unknowns)])
    return Buffers(start, unknowns, S.indptr.astype(np.int64), S.indices.astype(np.int32), S.data)


def _dense_terms(terms: Floats) -> Buffers:
    parts = []
    for B in terms:
        used = np.flatnonzero(B.any(axis=0) | B.any(axis=1)).astype(np.int32)
        parts.append(_term(used, B[np.ix_(used, used)]))
    return algebra.concatenate(parts)


def _with_basis(
    data: ModelData, terms: Buffers, probes: Floats | sparse.sparray, T: sparse.csr_array
) -> ModelData:
    stages = data.fields.stages
    if stages and isinstance(stages[-1], Basis):
        stages = (*stages[:-1], Basis(stages[-1].T @ T))
    else:
        stages = (*stages, Basis(T))
    system = _system(data.system, terms, probes)
    return replace(data, system=system, form=None, fields=replace(data.fields, stages=stages))


def _without_fields(data: ModelData, system: LinearSystem) -> ModelData:
    nowhere = None if data.mesh is None else sparse.csr_array((len(data.mesh.points), system.matrix.size))
    return replace(data, system=system, form=None, fields=FieldMap(system.loads, None, nowhere, None))


def _system(like: LinearSystem, terms: Buffers, probes: Floats | sparse.sparray) -> LinearSystem:
    matrix = AffineMatrix(terms, probes.shape[0])
    columns = sparse.csc_array(probes)
    if like.symmetric:
        return LinearSystem(matrix, columns)
    return LinearSystem(matrix, columns[:, : like.shape[0]], columns[:, like.shape[0] :])
