"""The whole forward map as one kernel on the pixel tree: no Python and no allocation inside."""

from typing import Any, NamedTuple

import numpy as np

from fastpix import _checks
from fastpix._jit import helper, kernel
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
    X: Floats  # B⁻¹Y; without rows if only F of a symmetric system is wanted, which the sink holds
    front: Floats
    H: Floats
    mixed: Floats
    F: Floats


def program(d: Definition, layout: Layout, solves: bool = False) -> Program:
    """The program of a model for one layout of its tree, with a new work space. `solves` keeps the factor."""
    system, w = d.system, WIDTH if layout.wide else 1
    (p, q), solves = system.shape, solves or not system.symmetric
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


@helper
def to_lanes(lanes: Floats, rows: Floats, first: int, wide: Any) -> None:
    """Interleave the rows from `first` on. Spare lanes repeat the last row."""
    to, w, (count, n) = ptr(lanes), span(wide), rows.shape
    for lane in range(w):
        row = ptr(rows) + min(first + lane, count - 1) * n
        for i in range(n):
            to[i * w + lane] = row[i]


@helper
def from_lanes(rows: Floats, lanes: Floats, first: int, wide: Any) -> None:
    """The reverse of `to_lanes`."""
    source, w, (count, n) = ptr(lanes), span(wide), rows.shape
    for lane in range(min(w, count - first)):
        row = ptr(rows) + (first + lane) * n
        for i in range(n):
            row[i] = source[i * w + lane]


@kernel
def run(P: Program, sigmas: Floats, out: Floats, wide: Any) -> int:
    """out[k] = F(sigmas[k]).flat for screened σ. Returns the first row of a group that failed, or −1."""
    w, us, ss = span(wide), (address(ptr(P.U)), P.u_at), (address(ptr(P.S)), P.s_at)
    for group in range((len(sigmas) + w - 1) // w):
        to_lanes(P.sigma, sigmas, group * w, wide)
        if factor(P.plan, P.todo, us, ss, P.sigma, wide) >= 0:
            return group * w
        if len(P.X):
            backward_solve(P.plan, P.todo, us, P.X, P.front, True, wide)
            sense(P.sensors, P.X, P.H)
        else:
            read_sink(P.plan.fronts, ss, len(P.todo) - 1, P.H, wide)
        read(P.H, P.inner, P.sigma, P.readout, P.mixed, P.F, wide)
        from_lanes(out, P.F, group * w, wide)
    return -1
