"""Electrical impedance tomography with the complete electrode model, and point electrodes.

The energy is ∫ σ|∇u|² + Σₖ (1/zₖ) ∫ (u − Uₖ)² over electrode k. With u and U as the unknowns, a small z
loses digits to cancellation. With some Uₖ grounded, a large z does. So one point of each electrode is its
*reference*, and the electrode's other unknowns and Uₖ are measured from the potential there. The contact
terms then do not involve the references, and the pixels' terms do not involve the Uₖ.

A huge z still costs digits, in readings from which the drop across the contacts cancels. That counts as
contrast.

A point electrode has no term and no unknown: its current is a load, and its potential is u there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fastpix._base import checks, parallel
from fastpix._base.types import Floats, Ints, Numbers
from fastpix.affine.data import ModelData, define
from fastpix.affine.mesh_form import Stiffness
from fastpix.affine.select import selected
from fastpix.assembly import algebra, assembler, elements, preflight, tensors
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.congruence import congruence
from fastpix.assembly.functionals import Point
from fastpix.assembly.space import Space
from fastpix.geometry import topology
from fastpix.geometry.mesh import Mesh
from fastpix.model.model import Model
from fastpix.problems import coefficients, domain, patterns
from fastpix.problems.electrodes import Electrodes, resolve


class _Contacts(NamedTuple):
    """The contact impedances' share of a model."""

    terms: list[Buffers]  # any with parameters, and then B₀
    imaginary: Buffers | None
    stiff: Floats  # the weights of `terms` in the model's contrast
    soft: Floats


def eit(
    mesh: Mesh,
    electrodes: Sequence[str | Point] | None = None,
    *,
    z: ArrayLike | None = None,
    currents: ArrayLike | None = None,
    measurements: ArrayLike | None = None,
    readings: ArrayLike | None = None,
    tensor: ArrayLike | None = None,
    order: int = 1,
    bound: str = "lower",
    solver: str = "auto",
    condense: bool | None = None,
    threads: int | None = None,
) -> Model:
    """The electrodes' voltages, with one conductivity a pixel. F[j, k] is measurement k under current j.

    `electrodes` are K boundary names, named points or `Point`s, by default `mesh.electrodes`. Boundaries
    follow the complete electrode model and need `z`: one contact impedance (Ω·m² in 3D, Ω·m in 2D), one an
    electrode, or "unknown", which adds their 1/z as parameters after σ. Points have none. σ and z may be
    complex, with positive real parts.

    `currents` (p, K) and `measurements` (q, K) hold one pattern a row. Currents flow into the body and sum to
    zero; by default they are eⱼ − e_K for j < K. Measurements weight the electrode potentials, which sum to
    zero, and default to the currents. In place of both, `readings` (r, 4) are rows (A, B, M, N), and F[r] is
    U_M − U_N for a unit current from A to B. The conductivity is σ times `tensor`, (d, d) or (cells, d, d).

    `order` is 1 to 6 on triangles and 1 to 3 on tetrahedra. With `bound="upper"` a symmetric F lies above the
    true one, and not below; that takes neither point electrodes nor a complex z.

    ValueError names an electrode that is empty, outside the mesh or on another, a wrong pattern or reading,
    and a part of the mesh that no current reaches.
    """
    space = preflight.space_for(mesh, order, bound, condense, masses=False)
    placed = resolve(space, electrodes)
    K = len(placed.names)
    entries = None
    if readings is None:
        mixes = patterns.mixes(currents, measurements, K)
    elif currents is None and measurements is None:
        mixes, entries = patterns.reading_mixes(patterns.reading_rows(readings, K), K)
    else:
        raise TypeError("readings say where current flows and what is measured: give no patterns with them")
    data = _data(space, placed, z, mixes, tensor, parallel.resolve(threads))
    return Model._build(data if entries is None else selected(data, entries), solver, condense, threads)


def _data(space: Space, placed: Electrodes, z: Any, mixes: Any, tensor: Any, threads: int) -> ModelData:
    mesh = space.mesh
    n = mesh.n_pixels
    K = len(placed.names)
    patches = len(placed.patches)
    sought = coefficients.is_unknown(z, "z")
    if sought and not patches:
        raise ValueError("z is 'unknown', but point electrodes have no contact impedance: leave z out")
    admittance = np.ones(patches) if sought else _admittances(z, placed)
    domain.warn_of_seams(mesh)

    # A row of `touching` is the unknowns of an element of a patch, and then the patch's potential.
    touching = np.column_stack([space.facets(placed.facets), (space.size + placed.labels).astype(np.int32)])
    _require_connected(space, touching, placed)
    T, relative = _unknowns(space, touching, abs(admittance), placed)
    contacts = _contacts(space, touching, placed.labels, relative, admittance, sought=sought)
    parameters = {"sigma": slice(0, n)}
    if sought:
        parameters["1/z"] = slice(n, n + patches)

    potentials = placed.potentials @ T
    loads = (potentials[:-1] - potentials[np.full(K - 1, K - 1)]).T.tocsc()  # eⱼ − e_K
    loads.sort_indices()
    stiff, soft = tensors.strengths(mesh, tensor)
    to_nodes = T[: space.size]
    return define(
        congruence(assembler.stiffness(space, threads, tensor), T, threads, followed_by=contacts.terms),
        loads,
        imaginary=contacts.imaginary,
        mixes=mixes,
        mesh=mesh,
        order=space.order if space.bound == "lower" else 0,
        to_points=to_nodes,
        gauge=potentials.sum(axis=0) / K,
        parameters=parameters,
        contrast=(np.append(stiff, contacts.stiff), np.append(soft, contacts.soft)),
        bound=space.bound,
        stiffness=Stiffness(space.order, tensors.checked(mesh, tensor), to_nodes),
    )


def _contacts(
    space: Space, touching: Ints, labels: Ints, relative: Ints, admittance: Numbers, *, sought: bool
) -> _Contacts:
    """The contact terms on the unknowns `relative`: one a patch if z is `sought`, or else their sum."""
    mesh = space.mesh
    areas = elements.measures(space, touching, mesh.dim)
    each = algebra.renumber(_contact_terms(space, touching, areas, labels, len(admittance)), relative)
    soft = np.bincount(labels, areas) * abs(admittance) / domain.conductance(mesh)
    # In a row of touching electrodes, one may have no reference of its own. A small z then cancels digits.
    has_reference = np.bincount(labels, (relative[touching] < 0).any(axis=1)) > 0
    stiff = np.where(has_reference, 0.0, soft)
    if sought:
        return _Contacts([each, algebra.empty()], None, np.append(stiff, 0.0), np.append(soft, np.inf))

    group = np.zeros(len(admittance), np.int32)
    real = algebra.regroup(each, group, admittance.real.copy(), 1)
    imaginary = None
    if np.iscomplexobj(admittance):
        if space.bound == "upper":
            raise ValueError("z is complex, and complex readings have no order and no upper bound")
        imaginary = algebra.regroup(each, group, admittance.imag.copy(), 1)
    return _Contacts(
        [real], imaginary, stiff.max(initial=0.0, keepdims=True), soft.min(initial=np.inf, keepdims=True)
    )


def _admittances(z: Any, placed: Electrodes) -> Numbers:
    """1/z for each patch, from one z, one a patch, or one an electrode."""
    K = len(placed.names)
    patches = placed.patches
    if z is None:
        if len(patches):
            raise TypeError(
                "z must be a contact impedance, one for each electrode, or 'unknown', since electrode "
                f"{placed.names[patches[0]]} is no point"
            )
        return np.empty(0)
    given = checks.numbers(z, "z", real=False)
    if given.shape not in ((), (K,), patches.shape):
        others = f", or of the {len(patches)} that are no points" if 0 < len(patches) < K else ""
        raise ValueError(
            f"z must be one number or one for each of the {K} electrodes{others}, got shape {given.shape}"
        )
    if given.shape == (K,):
        given = np.where(np.isin(np.arange(K), patches), given, 1)
    given = checks.finite(given, "z", real=False)
    if not len(patches):
        return np.empty(0)
    wrong = (given.real < 1e-100) | (abs(given) > 1e100)
    if wrong.any():
        raise ValueError(
            f"{checks.entry('z', given, int(wrong.argmax()))}, but a contact impedance must be positive, "
            "or have a real part that is, from 1e-100 to 1e100: for a perfect contact use a small one, "
            "such as 1e-12"
        )
    return 1 / (given[patches] if given.shape == (K,) else np.broadcast_to(given, len(patches)))


def _require_connected(space: Space, touching: Ints, placed: Electrodes) -> None:
    """Cells, patches and joined points must make one body of all the electrodes and all the cells."""
    unknowns = np.arange(len(placed.same))
    ties = np.column_stack([placed.same, unknowns])[placed.same != unknowns]
    part = topology.components(len(unknowns), space.cells, touching, ties)
    of_electrodes = part[placed.potentials.indices[placed.potentials.indptr[:-1]]]
    apart = of_electrodes != of_electrodes[0]
    if apart.any():
        raise ValueError(
            f"no current can flow from electrode {placed.names[0]} to {placed.names[apart.argmax()]}, "
            "which is on a separate part of the mesh: join parts that touch with mesh.merged(), or model "
            "each alone"
        )
    of_cells = part[space.cells[:, 0]]
    apart = of_cells != of_electrodes[0]
    if apart.any():
        raise ValueError(
            f"{domain.describe_part(space.mesh, of_cells == of_cells[apart.argmax()])} touches no "
            "electrode, so it has nothing to hold its potential: remove it, or join it to the rest with "
            "mesh.merged()"
        )


def _unknowns(
    space: Space, touching: Ints, admittance: Floats, placed: Electrodes
) -> tuple[sparse.csr_array, Ints]:
    """T with (u, U) = T x; and for each of (u, U) that is measured from a reference, its place in x, or −1.

    The ground is the last patch's reference, or without patches an unknown at the last electrode.
    """
    patches = len(admittance)
    everything = np.arange(len(placed.same))
    reference = _references(space, touching, admittance)
    ground = reference[-1] if patches else placed.potentials.indices[-1]

    kept = np.append(space.used(), np.ones(patches, bool)) & (placed.same == everything)
    kept[ground] = False
    place = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[placed.same]
    is_relative = (reference >= 0) & (reference != everything)

    # Each of (u, U) is its own entry of x, plus that of its reference.
    own = np.flatnonzero(place >= 0)
    shifted = np.flatnonzero(is_relative & (reference != ground))
    rows = np.append(own, shifted).astype(np.int32)
    cols = place[np.append(own, reference[shifted])]
    T = sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape=(len(everything), int(kept.sum())))
    return T, np.where(is_relative, place, -1)


def _references(space: Space, touching: Ints, admittance: Floats) -> Ints:
    """The reference of each of (u, U), or −1 off the patches.

    Patches that touch share one. It is their point with the most admittance, and so one where they meet.
    """
    patches = len(admittance)
    of_cluster = np.full(space.size + patches, -1)
    if not patches:
        return of_cluster
    cluster = topology.components(len(of_cluster), touching)
    corners = touching[:, :-1][:, : space.mesh.dim].astype(np.int64)  # or a hybrid facet's first nodes
    pairs = np.unique(corners * patches + (touching[:, -1:] - space.size))
    point, patch = np.divmod(pairs, patches)
    at_point = np.bincount(point, admittance[patch])
    best_first = point[np.argsort(-at_point[point], kind="stable")]
    clusters, first = np.unique(cluster[best_first], return_index=True)
    of_cluster[clusters] = best_first[first]
    return of_cluster[cluster]


def _contact_terms(space: Space, touching: Ints, areas: Floats, labels: Ints, K: int) -> Buffers:
    """∫ (u − Uₖ)(v − Vₖ) over each electrode. It ignores constants, so a reference only drops out."""
    mass = elements.reference_mass(space, space.mesh.dim)
    means = mass.sum(axis=0, keepdims=True)
    reference = np.block([[mass, -means.T], [-means, means.sum()]])
    return assembler.multiples(reference, areas, touching, labels, K, space.size + K, threads=1)
