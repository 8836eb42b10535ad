"""Stationary diffusion: −div(σ grad u) + a·u = f, with Dirichlet, Neumann and Robin conditions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks, parallel
from fastpix._base.types import Floats, Ints, Numbers
from fastpix.affine.data import ModelData, define
from fastpix.affine.mesh_form import Stiffness
from fastpix.assembly import algebra, assembler, footprint, preflight, tensors, vectors
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.space import Space
from fastpix.assembly.vectors import Vectors
from fastpix.geometry.mesh import Mesh
from fastpix.model.model import Model
from fastpix.problems import anchors, coefficients, domain
from fastpix.problems.dirichlet import Constrained, at_zero, lifted, total


def diffusion(
    mesh: Mesh,
    loads: Any = None,
    sensors: Any = None,
    *,
    dirichlet: str | Iterable[str] | None = None,
    absorption: ArrayLike | Mapping[str, complex | str] | None = None,
    robin: complex | str | Mapping[str, complex | str] | None = None,
    tensor: ArrayLike | None = None,
    order: int = 1,
    bound: str = "lower",
    solver: str = "auto",
    condense: bool | None = None,
    threads: int | None = None,
) -> Model:
    """The model of −div(σ grad u) + absorption·u = load, with one σ a pixel. F[j, k] is sensor k at load j.

    `loads` and `sensors` list names, `Integral`s, `Point`s or vectors; loads also `Held` values, sensors also
    `Flux`es, and both combinations such as `3 * a - b`. They default to the mesh's regions and to the loads.
    No unit is converted.

    u is 0 or its held value on the boundaries `dirichlet`, by default wherever `robin` does not apply.
    σ ∂u/∂n + robin·u = 0 where it does, and no flux crosses the rest. On a part of the mesh that is insulated
    all round and has no absorption, every load and sensor must sum to zero, and fields have the mean zero.

    `absorption` is a number, one a pixel, or a dict by region. `robin` is a number or a dict by boundary.
    "unknown" in place of a number makes it a parameter after σ: see `model.parameters`. Numbers may be
    complex, with real parts that are not negative.

    `tensor` (d, d) or (cells, d, d) makes the coefficient σ times that tensor. `order` is 1 to 6 on triangles
    and 1 to 3 on tetrahedra. With `bound="upper"` a symmetric F lies above the true one, and not below; loads
    must then be `Integral`s of polynomials below the order, and coefficients real. The rest are `Model`'s.

    Raises ValueError or TypeError for an argument that does not fit the mesh, and MemoryError if the model
    cannot fit.
    """
    # Absorption on every cell shares all of a pixel's unknowns with another term, so none can be condensed.
    shared = absorption is not None and not isinstance(absorption, Mapping)
    space = preflight.space_for(mesh, order, bound, False if shared else condense, plain=absorption is None)
    data = _data(space, loads, sensors, dirichlet, absorption, robin, tensor, parallel.resolve(threads))
    return Model._build(data, solver, condense, threads)


class _Mass(NamedTuple):
    """A term ∫ coefficient·uv on some elements."""

    elements: Ints
    labels: Ints  # the coefficient of each element
    values: Numbers  # the coefficients, nan where unknown


class _MassTerms(NamedTuple):
    """The absorption and Robin terms of a model."""

    unknown: list[Buffers]  # those with parameters
    real: Buffers  # B₀
    imaginary: Buffers | None
    parameters: dict[str, slice]  # all of the model's


def _data(
    space: Space,
    loads: Any,
    sensors: Any,
    dirichlet: Any,
    absorption: Any,
    robin: Any,
    tensor: Any,
    threads: int,
) -> ModelData:
    mesh = space.mesh
    if loads is None and not mesh.regions:
        raise ValueError("the mesh has no regions to serve as loads: give loads, such as [Integral()]")
    domain.warn_of_seams(mesh)
    fixed, surface = _boundary(space, dirichlet, robin)
    solved = _unknowns_left(space, fixed)
    Y, R = _loads_and_sensors(space, loads, sensors)
    masses = _mass_terms(space, {"absorption": _absorption(space, absorption), "robin": surface}, threads)
    parameters = masses.parameters

    anchoring = None  # by default each part has a Dirichlet boundary all round
    if dirichlet is not None or robin is not None:
        anchoring = anchors.anchoring(space, fixed, masses.unknown, masses.real, masses.imaginary)
    free_parts = None
    if anchoring is not None and anchoring.free_part.any():
        Y, R = _balanced(space, anchoring.free_part, Y, R)
        solved[anchors.pins(space, anchoring.free_part)] = False
        free_parts = anchors.means(space, anchoring.free_part) if space.bound == "lower" else None
    contrast = _contrast(mesh, tensor, parameters, anchoring)

    system = _constrained(space, tensor, masses, fixed, solved, Y, R, threads)
    is_complex = masses.imaginary is not None
    del masses  # the system has its own copy of them
    real, imaginary = _take_terms(system, is_complex=is_complex)

    data = define(
        real,
        system.loads,
        system.sensors,
        imaginary=imaginary,
        mesh=mesh,
        order=space.order if space.bound == "lower" else 0,
        to_points=system.to_space,
        free_parts=free_parts,
        parameters=parameters,
        contrast=contrast,
        bound=space.bound,
        stiffness=Stiffness(space.order, tensors.checked(mesh, tensor), system.to_pixels),
    )
    return system.without_copies(data)


def _unknowns_left(space: Space, fixed: Ints) -> np.ndarray:
    """A mask of the unknowns that belong to a cell, and to none of the Dirichlet elements `fixed`."""
    solved = space.used()
    solved[fixed.ravel()] = False
    if not solved.any():
        raise ValueError(
            "every point of the mesh is on the Dirichlet boundary, so nothing is left to solve for: "
            "refine the mesh or name fewer boundaries in dirichlet"
        )
    return solved


def _balanced(space: Space, free_part: Ints, Y: Vectors, R: Vectors) -> tuple[Vectors, Vectors]:
    """Y and R with the sum zero on each free part. If they are one object, they stay one."""
    loads = anchors.balanced(space, free_part, Y)
    sensors = loads if R is Y else anchors.balanced(space, free_part, R)
    return loads, sensors


def _constrained(
    space: Space,
    tensor: Any,
    masses: _MassTerms,
    fixed: Ints,
    solved: np.ndarray,
    Y: Vectors,
    R: Vectors,
    threads: int,
) -> Constrained:
    """Assemble the pixels' terms, and apply the Dirichlet conditions to them and to the mass terms."""
    terms = [assembler.stiffness(space, threads, tensor), *masses.unknown]
    varying = len(terms)
    terms.append(masses.real)
    if masses.imaginary is not None:
        terms.append(masses.imaginary)
    if Y.boundary or R.boundary:
        return lifted(space, fixed, solved, Y, R, terms, varying)
    return at_zero(solved, Y, R, terms)


def _take_terms(system: Constrained, *, is_complex: bool) -> tuple[Buffers, Buffers | None]:
    """The real terms in one buffer, and the imaginary one. They leave `system`, to free their memory."""
    imaginary = system.terms.pop() if is_complex else None
    real = algebra.concatenate(system.terms)
    system.terms.clear()
    return real, imaginary


def _contrast(
    mesh: Mesh, tensor: Any, parameters: dict[str, slice], anchoring: anchors.Anchoring | None
) -> tuple[Floats, Floats]:
    """`ModelData.stiff` and `soft`. A mass term counts only as the weak anchor of a part."""
    count = max(span.stop for span in parameters.values()) + 1
    stiff = np.zeros(count)
    soft = np.full(count, np.inf)
    stiff[: mesh.n_pixels], soft[: mesh.n_pixels] = tensors.strengths(mesh, tensor)
    if anchoring is not None:
        soft[mesh.n_pixels :] = anchoring.strengths
    return stiff, soft


def _loads_and_sensors(space: Space, loads: Any, sensors: Any) -> tuple[Vectors, Vectors]:
    """Y and R, which are one object if the loads serve as sensors."""
    Y = vectors.region_vectors(space) if loads is None else vectors.vectors(space, loads, "loads")
    if sensors is None and Y.boundary:
        raise ValueError(
            "Held is only a load, so the loads cannot serve as sensors: give sensors, such as Flux(name)"
        )
    R = Y if sensors is None else vectors.vectors(space, sensors, "sensors")
    if Y.boundary or R.boundary:
        counts = footprint.lagrange_counts(space.mesh.dim, space.order)
        footprint.require_room(space.mesh, counts, footprint.combining(space.mesh, counts), condensing=False)
    return Y, R


def _mass_terms(space: Space, given: dict[str, _Mass | None], threads: int) -> _MassTerms:
    """Assemble the terms, which are named by their kind of parameter."""
    n = space.mesh.n_pixels
    parameters = {"sigma": slice(0, n)}
    unknown = []
    real = []
    imaginary = []
    for name, term in given.items():
        if term is None:
            continue
        sought = np.isnan(term.values)
        count = int(sought.sum())
        if count:
            index = np.where(sought, np.cumsum(sought) - 1, -1)[term.labels]
            unknown.append(assembler.mass(space, term.elements, np.ones(len(index)), index, count, threads))
            parameters[name] = slice(n, n + count)
            n += count
        real.append(_known(space, term, term.values.real, threads))
        if np.iscomplexobj(term.values):
            if space.bound == "upper":
                raise ValueError(f"{name} is complex, and complex readings have no order and no upper bound")
            imaginary.append(_known(space, term, term.values.imag, threads))
    return _MassTerms(unknown, total(real), total(imaginary) if imaginary else None, parameters)


def _known(space: Space, term: _Mass, values: Floats, threads: int) -> Buffers:
    """The one term for the real or imaginary parts `values` of the coefficients that are not unknown."""
    present = np.abs(values) > 0
    if not present.any():
        return algebra.empty()
    index = np.where(present, 0, -1)[term.labels]
    return assembler.mass(space, term.elements, values[term.labels], index, 1, threads)


def _coefficients(value: Any, name: str, count: int = 1, each: str = "") -> Numbers:
    """Like `coefficients.not_negative`, with any imaginary parts."""
    array = checks.finite(value, name, real=False)
    if not np.iscomplexobj(array):
        return coefficients.not_negative(array, name, count, each)
    return coefficients.not_negative(array.real, f"the real part of {name}", count, each) + 1j * array.imag


def _value(value: Any, name: str) -> complex:
    return np.nan if coefficients.is_unknown(value, name) else _coefficients(value, name)[0]


def _absorption(space: Space, given: Any) -> _Mass | None:
    mesh = space.mesh
    if given is None:
        return None
    if not isinstance(given, Mapping):
        if coefficients.is_unknown(given, "absorption"):
            return _Mass(space.cells, mesh.pixels, np.full(mesh.n_pixels, np.nan))
        return _Mass(space.cells, mesh.pixels, _coefficients(given, "absorption", mesh.n_pixels, "pixels"))
    for name in given:
        if name not in mesh.regions:
            raise checks.unknown_name(name, "region", mesh.regions)
    if not given:
        return None
    regions = [mesh.regions[name] for name in given]
    labels = np.repeat(np.arange(len(regions)), [len(cells) for cells in regions])
    values = np.array([_value(value, f"absorption[{name!r}]") for name, value in given.items()])
    return _Mass(space.cells[np.concatenate(regions)], labels, values)


def _boundary(space: Space, dirichlet: Any, robin: Any) -> tuple[Ints, _Mass | None]:
    """The elements on which u is given, and the Robin term."""
    mesh = space.mesh
    keys = domain.facet_keys
    outer = mesh._outer_facets
    if isinstance(dirichlet, Mapping) and dirichlet is not mesh.boundaries:
        raise TypeError(
            "dirichlet takes no values: give a list of names, and the values as loads Held(name, value)"
        )
    named = [] if dirichlet is None else domain.boundary_names(mesh, dirichlet, "dirichlet")
    fixed, owners = domain.stacked(mesh, named)
    if robin is None:
        return space.facets(outer if dirichlet is None else fixed), None
    if isinstance(robin, Mapping):
        names = domain.boundary_names(mesh, robin, "the keys of robin")
        facets, labels = domain.stacked(mesh, names)
        values = [_value(robin[name], f"robin[{name!r}]") for name in names]
        _, i, j = np.intersect1d(keys(fixed), keys(facets), return_indices=True)
        if len(i):
            raise ValueError(
                f"the Dirichlet boundary {named[owners[i[0]]]!r} and the Robin boundary "
                f"{names[labels[j[0]]]!r} share facet {fixed[i[0]].tolist()}: a facet takes one condition"
            )
        if dirichlet is None:
            fixed = outer[~np.isin(keys(outer), keys(facets))]
    else:
        facets = outer[~np.isin(keys(outer), keys(fixed))]
        labels = np.zeros(len(facets), np.int32)
        values = [_value(robin, "robin")]
        if not len(facets):
            raise ValueError(
                "dirichlet covers the whole boundary, so none is left for robin: drop one of them"
            )
    return space.facets(fixed), _Mass(space.facets(facets), labels, np.array(values))
