"""An entry point on one program, as Python calls it."""

from typing import Any

from numba import types

from fastpix._base import limits
from fastpix._base.bound_kernel import BoundKernel
from fastpix._base.packing import Image
from fastpix._base.simd.aliases import Kind
from fastpix.evaluation.kernels import entry_points
from fastpix.evaluation.kernels.program import Call, Program

_ROWS = types.float64[:, ::1]
_MATRICES = types.float64[:, :, ::1]
_ENTRY_POINTS: dict[Call, tuple[Any, tuple]] = {  # each with the types of its arrays
    "forward": (entry_points.run_forward, (_ROWS,) * 2),
    "jacobian": (entry_points.run_jacobian, (_ROWS, _MATRICES, _ROWS)),
    "vjp": (entry_points.run_vjp, (_ROWS,) * 3),
    "misfit": (entry_points.run_misfit, (_ROWS,) * 5),
    "misfit_value": (entry_points.run_misfit, (_ROWS,) * 5),
    "update": (entry_points.run_update, (_ROWS,) * 2),
}


def runner(call: Call, program: Program, kind: Kind) -> BoundKernel:
    """The call's entry point. It takes C-ordered arrays of float64, and returns the status."""
    image = Image(program)
    limits.require_memory(image.work_bytes, "the factorisation", "use a coarser mesh")
    entry_point, arrays = _ENTRY_POINTS[call]
    return BoundKernel(entry_point, image, arrays, kind)
