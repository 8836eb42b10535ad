"""`vjp` and the Jacobian of many σ, each as one kernel: threads that run these never wait for the GIL.

The steps are those of `Evaluation.vjp` and `Jacobian.fill`. Each kernel returns as `program.run` does.
"""

from typing import Any, NamedTuple

import numpy as np

from fastpix._jit import helper, kernel
from fastpix._simd.pointer import address, ptr
from fastpix._simd.target import WIDTH
from fastpix._simd.vector import span
from fastpix._types import Floats, Ints
from fastpix.assembly.buffers import Buffers
from fastpix.model.definition import Definition
from fastpix.model.derivatives import add_inner, contract, densify, minus_spread
from fastpix.model.jacobian import Cells, Jacobian, fill_inner, fill_terms
from fastpix.model.program import Program, from_lanes, program, to_lanes
from fastpix.model.readout import read_adjoint
from fastpix.solvers import dense
from fastpix.solvers.dense import product
from fastpix.solvers.fronts import backward_solve, factor, forward_solve
from fastpix.solvers.layout import Layout


class VjpProgram(NamedTuple):
    """The tables of `run_vjp`, and the work space of one caller at a time."""

    forward: Program
    terms: Buffers
    symmetric: bool
    Z: Floats  # −B⁻¹RH
    gradient: Floats


class JacobianProgram(NamedTuple):
    """The tables of `run_jacobian`, and the work space of one caller at a time."""

    forward: Program
    M: Floats  # B⁻¹R; without rows if that is B⁻¹Y
    front: Floats
    lane: tuple[Floats, Floats]  # one lane of B⁻¹Y and of B⁻¹R
    mixes: tuple[Floats, Floats]  # without rows if there are none
    mixed: tuple[Floats, Floats]  # the lane's solutions, mixed; one array twice if they are the same
    plan: Cells
    inner: tuple[Ints, Ints, Floats]
    work: tuple[Floats, ...]


def vjp_program(d: Definition, layout: Layout) -> VjpProgram:
    P, system = program(d, layout, solves=True), d.system
    return VjpProgram(P, system.matrix.terms, system.symmetric, dense.block(*P.X.shape), P.sigma.copy())


def jacobian_program(d: Definition, layout: Layout, jacobian: Jacobian) -> JacobianProgram:
    P, system = program(d, layout, solves=True), d.system
    (p, q), N, w = system.shape, system.matrix.size, WIDTH if layout.wide else 1
    M, front = (dense.block(0 if system.symmetric else rows, q * w) for rows in (N, layout.largest))
    L = dense.as_block(np.zeros((N, p))) if layout.wide else P.X
    lane = mixed = L, L if system.symmetric else dense.as_block(np.zeros((N, q))) if layout.wide else M
    if jacobian.mixes is not None:
        left = dense.block(N, jacobian.shape[0])
        mixed = left, left if system.symmetric and jacobian.same_mix else dense.block(N, jacobian.shape[1])
    mixes = jacobian.mixes or (dense.block(0, 0), dense.block(0, 0))
    return JacobianProgram(
        P, M, front, lane, mixes, mixed, jacobian.plan, jacobian.inner, jacobian.work_space()
    )


@kernel
def run_vjp(V: VjpProgram, sigmas: Floats, W: Floats, out: Floats, wide: Any) -> int:
    """out[k] = Σ W[k]·∂F/∂σᵢ at sigmas[k]."""
    P, w = V.forward, span(wide)
    us, ss = (address(ptr(P.U)), P.u_at), (address(ptr(P.S)), P.s_at)
    for group in range((len(sigmas) + w - 1) // w):
        to_lanes(P.sigma, sigmas, group * w, wide)
        if factor(P.plan, P.todo, us, ss, P.sigma, wide) >= 0:
            return group * w
        backward_solve(P.plan, P.todo, us, P.X, P.front, True, wide)
        to_lanes(P.F, W, group * w, wide)
        read_adjoint(P.F, P.readout, P.mixed, P.H, wide)
        if V.symmetric:
            product(V.Z, P.X, P.H, False, wide)
        else:
            minus_spread(P.sensors, P.H, V.Z)
            forward_solve(P.plan, us, V.Z, P.front, wide)
            backward_solve(P.plan, P.todo, us, V.Z, P.front, False, wide)
        contract(V.terms, P.X, V.Z, V.gradient, wide)
        add_inner(P.inner, P.H, P.sigma, V.gradient, wide)
        from_lanes(out, V.gradient, group * w, wide)
    return -1


@helper
def _take_lane(out: Floats, X: Floats, lane: int) -> None:
    for r in range(len(X)):
        to, source = ptr(out) + r * out.shape[1], ptr(X) + (r * X.shape[1] + lane)
        for j in range(X.shape[1] // WIDTH):
            to[j] = source[j * WIDTH]


@kernel
def run_jacobian(J: JacobianProgram, sigmas: Floats, out: Floats, wide: Any) -> int:
    """out[k] = F′(sigmas[k]), of shape (F.size, n)."""
    P, w = J.forward, span(wide)
    us, ss = (address(ptr(P.U)), P.u_at), (address(ptr(P.S)), P.s_at)
    for group in range((len(sigmas) + w - 1) // w):
        first = group * w
        to_lanes(P.sigma, sigmas, first, wide)
        if factor(P.plan, P.todo, us, ss, P.sigma, wide) >= 0:
            return first
        backward_solve(P.plan, P.todo, us, P.X, P.front, True, wide)
        if len(J.M):
            densify(P.sensors, J.M, wide)
            forward_solve(P.plan, us, J.M, J.front, wide)
            backward_solve(P.plan, P.todo, us, J.M, J.front, False, wide)
        for lane in range(min(w, len(sigmas) - first)):
            if wide is not None:
                _take_lane(J.lane[0], P.X, lane)
                _take_lane(J.lane[1], J.M, lane)
            if len(J.mixes[0]):
                for side in range(1 + (address(ptr(J.mixed[0])) != address(ptr(J.mixed[1])))):
                    product(J.mixed[side], J.lane[side], J.mixes[side], False, None)
            fill_terms(J.plan, (0, out.shape[2]), J.mixed[0], J.mixed[1], J.work, out[first + lane])
            fill_inner(J.inner, P.sigma[lane:], w, out[first + lane])
    return -1
