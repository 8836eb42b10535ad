"""Condensation: unknowns that one term alone touches are eliminated, for all σ at once.

With I the interior of term i and E its other unknowns, the Schur complement of σᵢBᵢ is σᵢSᵢ, where
Sᵢ = B_EE − B_EI B_II⁻¹ B_IE. Loads become Y_E − B_EI B_II⁻¹ Y_I, and the readings gain Cᵢ/σᵢ with
Cᵢ = Y_Iᵀ B_II⁻¹ R_I. One partial factorisation of Bᵢ, bordered by Y_I and R_I, gives all three.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from fastpix._base import costs, limits, parallel
from fastpix._base.types import Ints
from fastpix.affine.data import ModelData
from fastpix.affine.fields import Stage
from fastpix.affine.interiors import Eliminated, eliminated
from fastpix.affine.readout import Inner
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.entries import Entries, join
from fastpix.solvers.system import AffineMatrix, LinearSystem

_CHUNK = 60_000  # entries condensed together: their index arrays stay in cache
# How many dense entries a term may get for each sparse one. A pixel's edge is dense in the factor anyway, but
# that of B₀ only if it is condensed.
_GROWTH = 5.0
_CONSTANT_GROWTH = 1.25


def condensed(data: ModelData, option: bool | None, threads: int, pardiso: bool = False) -> ModelData:
    """`data` with interiors condensed: all for True, none for False, and for None those where it pays.

    With `pardiso`, that library eliminates the interior of B₀, and any other that is large.
    """
    if option is False:
        return data
    system = data.system
    probes = system.probes.tocoo()
    owner = _owners(system.matrix)
    chosen = _chosen(system, owner, probes, every=option is True, pardiso=pardiso)
    if not chosen.any():
        return data
    owner[~chosen[owner]] = -1

    by_pardiso = chosen & pardiso
    by_pardiso[:-1] &= _counts(owner, data.count)[:-1] >= costs.PARDISO_INTERIOR
    parts = _eliminate(system.matrix.terms, chosen, by_pardiso, owner, probes, threads)

    stays = owner < 0
    new = np.where(stays, np.cumsum(stays) - 1, -1).astype(np.int32)  # each unknown's new number, or −1
    matrix = AffineMatrix(_condensed_terms(system.matrix.terms, parts, new), int(new.max()) + 1)
    border = join(*(part.border for part in parts))
    inner = data.inner.joined(_interior_readings(system, border))
    stage = _stage(parts, owner, pardiso=bool(by_pardiso.any()))
    return replace(
        data,
        system=with_probes(system, matrix, _condensed_probes(probes, border, new, matrix.size)),
        inner=inner.summed(data.count, system.shape),
        fields=replace(data.fields, stages=(*data.fields.stages, stage)),
    )


def with_probes(like: LinearSystem, matrix: AffineMatrix, probes: sparse.csc_array) -> LinearSystem:
    """A system whose `probes` are split into loads and sensors as those of `like` are."""
    if like.symmetric:
        return LinearSystem(matrix, probes)
    loads = like.shape[0]
    return LinearSystem(matrix, probes[:, :loads], probes[:, loads:])


def _owners(matrix: AffineMatrix) -> Ints:
    """For each unknown the one term that touches it, or −1. At least one gets −1, to leave a system."""
    terms = matrix.terms
    sharers = np.bincount(terms.dofs, minlength=matrix.size)
    rows = np.flatnonzero((sharers == 1)[terms.dofs])[: matrix.size - 1]
    owner = np.full(matrix.size, -1, np.int32)
    owner[terms.dofs[rows]] = np.searchsorted(terms.start, rows, "right") - 1
    return owner


def _counts(labels: Ints, count: int) -> Ints:
    """How often each of the labels 0 to count − 1 occurs. The label −1 is not counted."""
    return np.bincount(labels + 1, minlength=count + 1)[1:]


def _chosen(
    system: LinearSystem, owner: Ints, probes: sparse.coo_array, *, every: bool, pardiso: bool
) -> np.ndarray:
    """Which terms to condense: those whose dense form is not much larger than their sparse one."""
    terms = system.matrix.terms
    count = len(terms.start) - 1
    interior = _counts(owner, count)
    edge = np.diff(terms.start) - interior.astype(float)
    width = np.int64(probes.shape[1])
    term, probe = np.divmod(np.unique(owner[probes.row] * width + probes.col), width)
    inside = _counts(term, count).astype(float)  # the probes that reach into each interior
    if every:
        size = float(np.square(edge + inside)[interior > 0].sum())
        limits.require_memory(60 * size, "condensing every pixel", "use condense=None")
        limits.require_index(size, "the number of condensed entries", "use condense=None")
        return interior > 0

    loads = _counts(term[probe < system.shape[0]], count)
    sensors = inside if system.symmetric else inside - loads
    dense_entries = edge * (edge + loads) + loads * sensors
    entries = np.diff(terms.indptr[terms.start])
    allowed = _GROWTH * entries
    allowed[-1] = _CONSTANT_GROWTH * entries[-1]
    pays = (4 * interior > edge) & (dense_entries <= allowed)
    pays[-1] = dense_constant_pays(interior[-1], edge[-1], dense_entries[-1], entries[-1], pardiso)
    # The elimination also computes the products of probes that no reading needs.
    return pays & (inside * inside <= 1e6 + 8 * allowed)


def dense_constant_pays(interior: float, edge: float, size: float, entries: float, pardiso: bool) -> bool:
    """Whether to condense a constant, which turns its `entries` into `size` dense ones."""
    if pardiso and interior > 0 and size <= costs.PARDISO_DENSE_CONSTANT:
        return True
    return 4 * interior > edge and size <= _CONSTANT_GROWTH * entries


def _eliminate(
    terms: Buffers,
    chosen: np.ndarray,
    by_pardiso: np.ndarray,
    owner: Ints,
    probes: sparse.coo_array,
    threads: int,
) -> list[Eliminated]:
    """Eliminate the chosen interiors, a range of terms at a time."""
    inside = np.flatnonzero(owner[probes.row] >= 0)
    inside = inside[np.argsort(owner[probes.row[inside]], kind="stable")]
    entries = Entries(probes.row[inside], probes.col[inside], owner[probes.row[inside]], probes.data[inside])
    ranges = _ranges(terms, chosen, by_pardiso)
    parts: dict[range, Eliminated] = {}

    def work(span: range) -> None:
        low, high = np.searchsorted(entries.term, [span.start, span.stop])
        own = Entries(*(array[low:high] for array in entries))
        pardiso_threads = threads if by_pardiso[span.start] else 0
        parts[span] = eliminated(terms, span, chosen, owner, own, pardiso_threads=pardiso_threads)

    parallel.each(work, ranges, 1 if by_pardiso.any() else threads)  # PARDISO has threads of its own
    return [parts[span] for span in ranges]


def _ranges(terms: Buffers, chosen: np.ndarray, alone: np.ndarray) -> list[range]:
    """Ranges of about `_CHUNK` entries that hold the chosen terms. A term that is `alone` has its own."""
    _, cuts = np.unique(terms.indptr[terms.start[:-1]] // _CHUNK, return_index=True)
    single = np.flatnonzero(alone)
    cuts = np.unique(np.concatenate([cuts, single, single + 1, [len(chosen)]]))
    return [range(a, b) for a, b in itertools.pairwise(cuts.tolist()) if chosen[a:b].any()]


def _condensed_terms(terms: Buffers, parts: list[Eliminated], new: Ints) -> Buffers:
    """Each B_EE plus its update, on the new unknowns."""
    count = len(terms.start) - 1
    updates = [part.update._replace(dofs=new[part.update.dofs]) for part in parts]
    pieces = algebra.concatenate([algebra.renumber(terms, new), *updates])
    group = np.concatenate([np.arange(count), *(part.terms for part in parts)])
    return algebra.regroup(pieces, group, np.ones(len(group)), count)


def _condensed_probes(probes: sparse.coo_array, border: Entries, new: Ints, size: int) -> sparse.csc_array:
    """Y_E − B_EI B_II⁻¹ Y_I, for the loads and the sensors."""
    stays = new[probes.row] >= 0
    on_edge = border.row < len(new)
    rows = new[np.concatenate([probes.row[stays], border.row[on_edge]])]
    columns = np.concatenate([probes.col[stays], border.column[on_edge]])
    values = np.concatenate([probes.data[stays], border.value[on_edge]])
    return sparse.csc_array((values, (rows, columns)), shape=(size, probes.shape[1]))


def _interior_readings(system: LinearSystem, border: Entries) -> Inner:
    """The Cᵢ: the border's entries that join a load to a sensor."""
    loads = system.shape[0]
    load = border.row - system.matrix.size
    sensor = border.column if system.symmetric else border.column - loads
    wanted = (load >= 0) & (load < loads) & (sensor >= 0)
    return Inner.of(border.term[wanted], load[wanted], sensor[wanted], -border.value[wanted])


def _stage(parts: list[Eliminated], owner: Ints, *, pardiso: bool) -> Stage:
    interior = np.concatenate([part.interior for part in parts])
    rows = sparse.vstack([part.rows for part in parts], format="csr") if len(parts) > 1 else parts[0].rows
    return Stage(interior, rows, owner[interior], np.ones(len(interior)), pardiso)
