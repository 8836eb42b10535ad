"""The standard workloads. Each is defined here once, for `fastpix bench` and for benchmarks/."""

import re
from collections.abc import Sequence

from fastpix.bench.workloads import (
    assembly,
    grids,
    head,
    long_list,
    many_pixels,
    sampling,
    scans,
    small_calls,
    tissues,
    tomography,
)
from fastpix.bench.workloads.base import Workload

_IN_ORDER: list[type[Workload]] = [
    scans.Figure5,
    scans.Figure4,
    grids.ManyAxes,
    grids.ManyAxesReduced,
    grids.CertifiedLandscape,
    many_pixels.FullJacobian,
    many_pixels.Reduced,
    many_pixels.Update,
    sampling.BatchOfRows,
    sampling.Single,
    sampling.Certified,
    small_calls.SmallJacobian,
    small_calls.SmallVjp,
    small_calls.SmallUpdate,
    tomography.Tank,
    tomography.Cube,
    head.HeadGradient,
    tissues.Tissues,
    long_list.Jvp,
    long_list.Vjp,
    many_pixels.ComplexJacobian,
    tomography.ComplexTank,
    assembly.Assembly,
    assembly.FirstMatrix,
    scans.PardisoFigure5,
    many_pixels.PardisoUpdate,
    many_pixels.PardisoAnyUpdate,
]
WORKLOADS = {workload.name: workload for workload in _IN_ORDER}


def chosen(names: Sequence[str], *, quick: bool) -> list[type[Workload]]:
    """The named workloads, each once. Without names, the default ones or those that are `quick`."""
    if not names:
        return [workload for workload in _IN_ORDER if workload.default and (workload.quick or not quick)]
    found = {}
    for name in names:
        key = re.sub(r"[\s_]+", "-", name.strip().lower())
        if key not in WORKLOADS:
            raise ValueError(f"there is no workload {name!r}: choose from {', '.join(WORKLOADS)}")
        found[key] = WORKLOADS[key]
    return list(found.values())
