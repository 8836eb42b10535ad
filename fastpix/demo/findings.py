"""Each figure in turn: compute, draw, save, and print what was found. The text is ASCII, for any console."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from fastpix.demo import experiments, figures
from fastpix.files import atomic


class PendingFigure(NamedTuple):
    """One figure, computed but not yet drawn."""

    title: str
    findings: Iterable[str]
    draw: Callable[[], Figure]


def report(out: Path) -> None:
    print("Figures 1 to 6 of Harrach (2021), doi:10.1365/s13291-021-00236-2, with pixels counted from 0.")
    print("A first run also compiles the kernels.", flush=True)
    start = time.perf_counter()
    lap = start
    names = [*(f"Figure {number}" for number in range(1, 7)), "Enclosure"]
    for name, pending in zip(names, _pending_figures(), strict=True):
        computed = time.perf_counter()
        print(f"\n{name}: {pending.title}", *pending.findings, sep="\n  ", flush=True)
        path = out / f"{name.lower().replace(' ', '')}.png"
        with matplotlib.style.context(["default", figures.STYLE]), atomic.replacing(path) as draft:
            pending.draw().savefig(draft, format="png")
        drawn = time.perf_counter()
        print(f"  {path}: computed in {computed - lap:.2f} s, drawn in {drawn - computed:.2f} s", flush=True)
        lap = drawn
    print(f"\nDone in {time.perf_counter() - start:.1f} s.")


def _pending_figures() -> Iterator[PendingFigure]:
    """Each figure, computed when its turn comes."""
    mesh, model = experiments.setting()
    solver, difference = experiments.second_opinion(mesh, model)
    sizes = [
        f"{model.n} pixels and {len(mesh.regions)} discs on {len(mesh.cells):,} quadratic triangles",
        f"{model.unknowns:,} unknowns are left after condensation; the solver is {model.solver!r}",
        f"F from the solver {solver!r} differs by {difference:.0e}",
    ]
    yield PendingFigure("pixels and discs", sizes, partial(figures.setting, mesh))

    fields = experiments.solutions(mesh, model)
    peaks = [
        f"sources in {', '.join(names)}: u reaches {u.max():.3e}"
        for names, u in zip(experiments.SOURCES, fields, strict=True)
    ]
    yield PendingFigure("solutions for sigma = 1", peaks, partial(figures.solutions, mesh, fields))

    pair = experiments.meshes()
    counts = [f"{len(each.points):,} points, {len(each.cells):,} triangles" for each in pair]
    yield PendingFigure("meshes that follow pixels and discs", counts, partial(figures.meshes, pair))

    curves = experiments.curves(model)
    title = f"one reading against each pixel, {curves.readings.size:,} points"
    yield PendingFigure(title, _trends(curves), partial(figures.curves, curves))

    plane = experiments.misfit_plane(model)
    title = f"the misfit over pixels {_listed(experiments.UNKNOWN)}, {plane.misfit.size:,} points"
    yield PendingFigure(title, _minima(plane), partial(figures.misfit_plane, plane))

    conditioning = experiments.conditioning()
    title = f"the condition number of F'(1), nx = {conditioning.nx[0]}..{conditioning.nx[-1]}"
    yield PendingFigure(title, _growth(conditioning), partial(figures.conditioning, conditioning))

    enclosure = experiments.enclosure(model, plane.s)
    title = f"all that fits figure 5's data to {experiments.NOISE:.2%} lies in {len(enclosure.boxes)} boxes"
    boxes = [" x ".join(f"[{low:.5f}, {high:.5f}]" for low, high in box.T) for box in enclosure.boxes]
    yield PendingFigure(title, boxes, partial(figures.enclosure, enclosure))


def _trends(result: experiments.Curves) -> Iterator[str]:
    pixels: dict[str, list[int]] = {}
    for i, steps in enumerate(np.diff(result.readings)):
        if i in result.peaks:
            trend = f"peaks at sigma = {result.peaks[i]:.3f}"
        elif (steps < 0).all():
            trend = "falls"
        elif (steps > 0).all():
            trend = "rises"
        else:
            trend = "is not monotone"
        pixels.setdefault(trend, []).append(i)
    for trend, group in pixels.items():
        noun = "pixels" if len(group) > 1 else "pixel"
        yield f"{noun} {_listed(group)}: the reading {trend}"


def _minima(result: experiments.MisfitPlane) -> Iterator[str]:
    for x in result.solutions:
        kind = "the truth" if np.allclose(x, experiments.TRUTH) else "another exact solution"
        yield f"{kind}: ({x[0]:.4f}, {x[1]:.4f})"
    for t in result.false_minima:
        yield f"a false minimum on the diagonal: {t:.4f}"


def _growth(result: experiments.Conditioning) -> Iterator[str]:
    for nx, number in zip(result.nx, result.numbers, strict=True):
        yield f"{nx:2} x {nx:<2} pixels: {number:.2e}"
    half = len(result.nx) // 2
    slope = np.polyfit(result.nx[half:], np.log(result.numbers[half:]), 1)[0]
    yield f"from nx = {result.nx[half]} on, each step in nx multiplies it by about {np.exp(slope):.1f}"


def _listed(pixels: Iterable[int]) -> str:
    return ", ".join(map(str, pixels))
