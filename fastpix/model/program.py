"""The whole forward map as one kernel on the pixel tree: no Python and no allocation inside."""

from typing import Any, NamedTuple

import numpy as np

from fastpix import _checks
from fastpix._jit import kernel
from fastpix._simd.pointer import address, ptr
from fastpix._simd.target import WIDTH
from fastpix._simd.vector import span
from fastpix._types import Floats, Ints
from fastpix.model.definition import Definition
from fastpix.model.readout import Inner, Readout, read
from fastpix.solvers import dense
from fastpix.solvers.fronts import backward_solve, factor, read_sink
from fastpix.solvers.layout import Layout, Plan
from fastpix.solvers.system import Columns, sense


class Program(NamedTuple):
    """A model's tables, and the work space of one caller at a time."""

    plan: Plan
    todo: Ints
    u_at: Ints
    s_at: Ints
    sensors: Columns
    inner: Inner
    readout: Readout
    sigma: Floats
    U: Floats
    S: Floats
    X: Floats  # B⁻¹Y; without rows if the system is symmetric, since then the sink holds the readings
    front: Floats
    H: Floats
    mixed: Floats
    F: Floats


def program(d: Definition, layout: Layout) -> Program:
    """The program of a model for one layout of its tree, with a new work space."""
    system, w = d.system, WIDTH if layout.wide else 1
    (p, q), solves = system.shape, not system.symmetric
    u_size = layout.u_total if solves else layout.u_most
    _checks.require_memory(8.0 * (u_size + layout.s_total), "the factorisation", "use a coarser mesh")
    heights = (solves * system.matrix.size, solves * layout.largest, q, len(d.readout.C))
    X, front, H, mixed = (dense.block(rows, p * w) for rows in heights)
    return Program(
        layout.plan,
        layout.all,
        layout.u_packed if solves else layout.u_shared,
        layout.s_stacked,
        system.sensor_columns,
        d.inner,
        d.readout,
        np.ones((d.n + 1) * w),
        dense.aligned(u_size),
        dense.aligned(layout.s_total),
        X,
        front,
        H,
        mixed,
        dense.aligned(len(d.readout.load) * w),
    )


@kernel
def run(P: Program, sigmas: Floats, out: Floats, wide: Any) -> int:
    """out[k] = F(sigmas[k]).flat for screened σ. Returns the first row of a group that failed, or −1."""
    w, (count, n), size = span(wide), sigmas.shape, out.shape[1]
    us, ss = (address(ptr(P.U)), P.u_at), (address(ptr(P.S)), P.s_at)
    sigma, F = ptr(P.sigma), ptr(P.F)
    for group in range((count + w - 1) // w):
        first = group * w
        for lane in range(w):
            row = ptr(sigmas) + min(first + lane, count - 1) * n  # spare lanes repeat the last row
            for i in range(n):
                sigma[i * w + lane] = row[i]
        if factor(P.plan, P.todo, us, ss, P.sigma, wide) >= 0:
            return first
        if len(P.X):
            backward_solve(P.plan, P.todo, us, P.X, P.front, True, wide)
            sense(P.sensors, P.X, P.H)
        else:
            read_sink(P.plan.fronts, ss, len(P.todo) - 1, P.H, wide)
        read(P.H, P.inner, P.sigma, P.readout, P.mixed, P.F, wide)
        for lane in range(min(w, count - first)):
            row = ptr(out) + (first + lane) * size
            for t in range(size):
                row[t] = F[t * w + lane]
    return -1
