"""Element matrices. Each is exactly symmetric, whichever way its cell is oriented.

A stiffness kernel fills out[m] with ∫ ∇φₐ·T∇φᵦ over cells[which[m]], for a tensor T or the identity.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastpix._base.jit import helper, kernel
from fastpix._base.simd.aliases import Triple
from fastpix._base.simd.pointer import ptr
from fastpix._base.types import Floats, Ints
from fastpix.assembly import lagrange, tensors
from fastpix.assembly.algebra import frozen
from fastpix.assembly.hybrid import HybridSpace
from fastpix.assembly.space import Space


def stiffness_kernel(
    space: Space, tensor: Any = None, *, semidefinite: bool = False
) -> Callable[[Ints, Floats], None]:
    """The kernel (which, out) for the cells of `space`, and a tensor as the user gave it."""
    mesh = space.mesh
    if isinstance(space, HybridSpace):
        return functools.partial(space.fill_stiffness, tensors.checked(mesh, tensor))
    if space.order == 1 and tensor is None:
        linear = _linear_triangles if mesh.dim == 2 else _linear_tetrahedra
        return functools.partial(linear, mesh.points, mesh.cells)
    T = tensors.checked(mesh, tensor, semidefinite=semidefinite)
    R = lagrange.stiffness(mesh.dim + 1, space.order)
    return functools.partial(_from_reference, mesh.points, mesh.cells, T, R)


def reference_mass(space: Space, corners: int) -> Floats:
    """∫ φₐφᵦ over a cell or facet of measure 1."""
    return lagrange.mass(corners, space.degree)


def measures(space: Space, elements: Ints, corners: int) -> Floats:
    """The length, area or volume of each element."""
    out = np.empty(len(elements))
    _measures(space.mesh.points, frozen(np.ascontiguousarray(space.corners(elements, corners))), corners, out)
    return out


@helper
def _cotangents(points: Floats, a: int, b: int, c: int) -> Triple:
    # ∫ ∇λᵢ·∇λⱼ = −cot(the angle opposite edge ij)/2, for ij = ab, ac, bc.
    ux = points[c, 0] - points[b, 0]
    uy = points[c, 1] - points[b, 1]
    vx = points[a, 0] - points[c, 0]
    vy = points[a, 1] - points[c, 1]
    wx = points[b, 0] - points[a, 0]
    wy = points[b, 1] - points[a, 1]
    scale = 0.5 / abs(vx * wy - vy * wx)
    return (ux * vx + uy * vy) * scale, (ux * wx + uy * wy) * scale, (vx * wx + vy * wy) * scale


@kernel
def _linear_triangles(points: Floats, cells: Ints, which: Ints, out: Floats) -> None:
    for m in range(len(which)):
        c = np.uint32(which[m])
        p, q, r = _cotangents(points, np.uint32(cells[c, 0]), np.uint32(cells[c, 1]), np.uint32(cells[c, 2]))
        out[m, 0, 1] = out[m, 1, 0] = p
        out[m, 0, 2] = out[m, 2, 0] = q
        out[m, 1, 2] = out[m, 2, 1] = r
        out[m, 0, 0] = -p - q
        out[m, 1, 1] = -p - r
        out[m, 2, 2] = -q - r


@helper
def side(points: Floats, a: int, b: int) -> Triple:
    """The vector from point a to point b, with z = 0 in the plane."""
    z = points[b, 2] - points[a, 2] if points.shape[1] == 3 else 0.0
    return points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], z


@helper
def cross(u: Triple, v: Triple) -> Triple:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@helper
def dot(u: Triple, v: Triple) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _linear_tetrahedra(points: Floats, cells: Ints, which: Ints, out: Floats) -> None:
    # ∇λₐ = normal[a] / det, where normal[a] is the cross product of two edges of the opposite face.
    for m in range(len(which)):
        c = which[m]
        p, q, r, s = cells[c, 0], cells[c, 1], cells[c, 2], cells[c, 3]
        u, v, w = side(points, p, q), side(points, p, r), side(points, p, s)
        normal = cross(side(points, q, s), side(points, q, r)), cross(v, w), cross(w, u), cross(u, v)
        scale = 1 / (6 * abs(dot(u, normal[1])))
        for a in range(4):
            for b in range(a + 1):
                out[m, a, b] = out[m, b, a] = dot(normal[a], normal[b]) * scale


@helper
def _product(T: Floats, t: int, u: Triple, v: Triple) -> float:
    total = 0.0
    for i in range(T.shape[1]):
        for j in range(T.shape[1]):
            total += u[i] * T[t, i, j] * v[j]
    return total


@kernel
def _from_reference(points: Floats, cells: Ints, T: Floats, R: Floats, which: Ints, out: Floats) -> None:
    # Σ gₐᵦRᵃᵇ over the edges, as in `lagrange.stiffness`. A triangle is treated as a tetrahedron with a unit
    # edge along z. Its ∇λₐ are then right in x and y, and its 2 × 2 tensor ignores their z.
    d = points.shape[1]
    k = R.shape[1]
    for m in range(len(which)):
        c = which[m]
        p, q, r = cells[c, 0], cells[c, 1], cells[c, 2]
        u = side(points, p, q)
        v = side(points, p, r)
        w = (0.0, 0.0, 1.0)
        across = w
        if d == 3:
            w = side(points, p, cells[c, 3])
            across = side(points, q, cells[c, 3])
        normal = cross(across, side(points, q, r)), cross(v, w), cross(w, u), cross(u, v)
        scale = 1 / (d * (d - 1) * abs(dot(u, normal[1])))
        matrix = ptr(out) + m * k * k
        reference = ptr(R)
        for e in range(k * k):
            matrix[e] = 0.0
        for a in range(d):
            for b in range(a + 1, d + 1):
                g = _product(T, c if len(T) > 1 else 0, normal[a], normal[b]) * scale
                for e in range(k * k):
                    matrix[e] += g * reference[e]
                reference = reference + k * k


@kernel
def _measures(points: Floats, elements: Ints, corners: int, out: Floats) -> None:
    for m in range(len(elements)):
        first = elements[m, 0]
        u = side(points, first, elements[m, 1])
        if corners == 2:
            out[m] = math.sqrt(dot(u, u))
            continue
        normal = cross(u, side(points, first, elements[m, 2]))
        if corners == 3:
            out[m] = math.sqrt(dot(normal, normal)) / 2
        else:
            out[m] = abs(dot(normal, side(points, first, elements[m, 3]))) / 6
