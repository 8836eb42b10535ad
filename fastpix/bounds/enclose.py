"""Every σ that fits the data, by narrowing boxes and splitting those that stall."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable

import highspy
import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix._base.blas import serial_blas
from fastpix._base.progress import status_line
from fastpix._base.types import Floats, Ints
from fastpix.affine.whitening import relative_eigenvalues, whitener
from fastpix.affine.within import warn_of_far_sigma
from fastpix.bounds import narrowing
from fastpix.bounds.cuts import Evidence, SomeEntries, WholeMatrix
from fastpix.bounds.loewner import symmetric
from fastpix.bounds.narrowing import CutBox, Narrower
from fastpix.bounds.tangents import Tangent, Tangents
from fastpix.evaluation import sigma as sigmas
from fastpix.model.model import Model

_STALLED = 0.15  # a pass over all faces that takes less than this off the logarithm of the volume
_SHARP = 0.5  # a box is final if its two bounds on F differ by no more than this much of the noise
_SPLIT = 0.47  # of the way across, in log σ: at the middle, round values of σ would lie in both parts
_GRACE = 0.5  # seconds past the deadline for the checks of a model, so that a small one always has them
_QUIET = 2.0  # seconds before progress is shown


def enclose(
    model: Model | tuple[Model, Model],
    data: ArrayLike,
    noise: float,
    within: tuple[ArrayLike, ArrayLike],
    *,
    pairs: ArrayLike | None = None,
    seconds: float = 60,
    progress: bool = True,
) -> Floats:
    """Boxes (k, 2, n), each a low and a high corner, whose union holds every σ in `within` that fits `data`.

    σ fits if (1 − noise)·data ⪯ F(σ) ⪯ (1 + noise)·data, for `data` (p, p). With (load, sensor) `pairs`
    (m, 2), `data` (m,) are those entries, each right to the relative `noise`. No boxes means that none fits.
    `within` is (low, high), each one number or (n,). `model` is real and symmetric, or a pair (lower, upper)
    as `certify` gives it: then F is that of the true equation.

    After `seconds`, a RuntimeWarning says that the boxes are unfinished; they still hold every σ that fits.
    `progress` shows a line once two seconds have passed. Raises ValueError or TypeError for input of the
    wrong shape or range, and for a model that is complex, unsymmetric or has a term that is not semidefinite.
    """
    models = _named(model)
    deadline = time.monotonic() + checks.positive(seconds, "seconds")
    level = checks.finite(noise, "noise")
    if level.ndim or not 0 <= level < 1:
        raise ValueError(
            f"noise is a relative error, so it must be one number from 0 to below 1; got {noise!r}"
        )
    first = next(iter(models.values()))
    low, high = sigmas.box(within, first.n)
    centre = np.sqrt(low * high)
    sides = [Tangents(each._engine, centre, name) for name, each in models.items()]
    reduced_for = first._engine.data.within
    # A pair bounds the true F at every σ, so it may be used anywhere.
    if len(sides) == 1 and reduced_for is not None and reduced_for.is_far_from(np.array([low, high])):
        warn_of_far_sigma()

    final: list[Floats] = []
    unfinished = [np.array([low, high])]
    with serial_blas(), status_line("enclose", progress, _QUIET) as show:
        in_time = all(side.estimate_rounding(lambda: time.monotonic() > deadline + _GRACE) for side in sides)
        values, entries = _checked_data(data, pairs, first.shape)
        if in_time:
            below, above = _tangents(sides, centre)
            _require_order(below, above)
            evidence = _evidence(values, entries, float(level), above.F)
            with narrowing.solver() as highs:
                final, unfinished = _Search(sides, evidence, highs, deadline, show).run(low, high)

    boxes = np.reshape(sorted([*final, *unfinished], key=lambda box: box[0].tolist()), (-1, 2, len(low)))
    if unfinished:
        checks.warn(
            f"enclose ran out of its {float(seconds):g} seconds with {len(unfinished)} of {len(boxes)} boxes "
            "unfinished. They hold every sigma that fits, but may be far too large: allow more seconds, or "
            "seek fewer parameters or a smaller range",
            RuntimeWarning,
        )
    return boxes


class _Search:
    """Branch and prune, breadth first, so that time is spread evenly."""

    def __init__(
        self,
        sides: list[Tangents],
        evidence: Evidence,
        highs: highspy.Highs,
        deadline: float,
        show: Callable[[str], None],
    ) -> None:
        self._sides = sides
        self._evidence = evidence
        self._narrower = Narrower(highs, self._cuts, deadline)
        self._deadline = deadline
        self._show = show
        self._final: list[CutBox] = []
        self._waiting: deque[CutBox] = deque()

    def run(self, low: Floats, high: Floats) -> tuple[list[Floats], list[Floats]]:
        """The corners (2, n) of the final boxes, and of those for which time ran out."""
        self._waiting.append(CutBox.without_cuts(low, high))
        while self._waiting and not self._is_late():
            box = self._settled(self._waiting.popleft())
            if box is None:
                continue
            if self._is_late():
                self._waiting.append(box)
            elif self._is_sharp(box):
                self._final.append(box)
            else:
                self._waiting += self._halves(box)
        return [box.corners for box in self._final], [box.corners for box in self._waiting]

    def _is_late(self) -> bool:
        return time.monotonic() > self._deadline

    def _cuts(self, of_lower: Floats, of_upper: Floats) -> Floats:
        return self._evidence.cuts(self._sides[0].at(of_lower), self._sides[-1].at(of_upper))

    def _settled(self, box: CutBox) -> CutBox | None:
        """The box once narrowing stalls or time is up, or None if nothing in it fits."""
        while True:
            before = np.log(box.high / box.low)
            is_open = before > 0
            # A box that is one point gets one pass too, which tests whether that point fits.
            for face in np.flatnonzero(is_open.repeat(2)).tolist() or [0]:
                if self._is_late():
                    return box
                self._report(box)
                smaller = self._narrower.narrowed(box, face)
                if smaller is None:
                    return None
                box = smaller
            after = np.log(box.high / box.low)
            if np.prod(after[is_open] / before[is_open]) > np.exp(-_STALLED):
                return box

    def _report(self, box: CutBox) -> None:
        ratio = (box.high / box.low).max()
        counts = f"{len(self._final)} boxes final, {len(self._waiting) + 1} open"
        self._show(f"{counts}, this one with high/low {ratio:.4g}")

    def _is_sharp(self, box: CutBox) -> bool:
        return bool((box.low == box.high).all() or self._blur(box, slice(None)) <= _SHARP)

    def _halves(self, box: CutBox) -> list[CutBox]:
        """The box, split in the parameter that blurs F most."""
        varying = np.flatnonzero(box.low < box.high)
        i = max(varying, key=lambda i: self._blur(box, slice(i, i + 1)))
        is_split = np.arange(len(box.low)) == i
        middle = (box.low * (box.high / box.low) ** _SPLIT).clip(box.low, box.high)
        return [
            box._replace(high=np.where(is_split, middle, box.high)),
            box._replace(low=np.where(is_split, middle, box.low)),
        ]

    def _blur(self, box: CutBox, parameters: slice) -> float:
        """How far the two bounds on F differ in the box because of some parameters, in units of the noise."""
        below, above = _tangents(self._sides, np.sqrt(box.low * box.high))
        # The bounds from s differ by Σ Eᵢ(σᵢ − sᵢ)²/(σᵢsᵢ), which is greatest at an end.
        ratios = box.corners[:, parameters] / below.s[parameters]
        gap = below.E[..., parameters] @ ((ratios - 1) * (1 - 1 / ratios)).max(axis=0)
        return self._evidence.blur(gap, above.F - below.F, below)


def _tangents(sides: list[Tangents], s: Floats) -> tuple[Tangent, Tangent]:
    """Those of the lower and of the upper model, which may be the same."""
    return sides[0].at(s), sides[-1].at(s)


def _named(model: object) -> dict[str, Model]:
    """The one model, or the lower and the upper one, by the names that errors call them."""
    if not isinstance(model, tuple | list) or len(model) != 2:
        return {"the model": checks.instance(model, Model, ": give one, or a pair (lower, upper)")}
    lower, upper = (checks.instance(each, Model, " in the pair") for each in model)
    if (lower.bound, upper.bound) != ("lower", "upper"):
        raise ValueError(
            f"a pair must be (lower, upper), but its models have bound={lower.bound!r} and {upper.bound!r}"
        )
    if (lower.n, lower.shape) != (upper.n, upper.shape):
        raise ValueError(f"the models of the pair are not of one problem: {lower} and {upper}")
    return {"the lower model": lower, "the upper model": upper}


def _require_order(below: Tangent, above: Tangent) -> None:
    """Refuse a lower model above the upper one. Such a pair would falsely prove that no σ fits."""
    rounding = len(below.F) * (below.rounding + above.rounding) * np.diag(below.F.diagonal())
    least = relative_eigenvalues(above.F - below.F + rounding, whitener(below.F + rounding))[0]
    if least < -1e-9:
        raise ValueError(
            f"the models of the pair are not of one problem: the upper one lies {-least:.2g} below the lower "
            "one, relative to it, at the middle of within"
        )


def _checked_data(
    data: ArrayLike, pairs: ArrayLike | None, shape: tuple[int, ...]
) -> tuple[Floats, Ints | None]:
    """The data for an F of this shape, and the (load, sensor) of each if they are single entries."""
    values = checks.finite(data, "data")
    if pairs is None:
        if values.shape != shape:
            raise ValueError(
                f"data must have shape {shape}, like F; got {values.shape}. Single entries need pairs"
            )
        return symmetric(values, "data"), None
    array = checks.numbers(pairs, "pairs (of indices from 0, not names)")
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise ValueError(f"pairs must be a list of at least one (load, sensor), got shape {array.shape}")
    if values.shape != (len(array),):
        raise ValueError(f"data must have shape ({len(array)},), one value a pair; got {values.shape}")
    return values, checks.indices(array, "pairs", shape[0], "loads")


def _evidence(values: Floats, pairs: Ints | None, noise: float, F: Floats) -> Evidence:
    return WholeMatrix(values, noise, F) if pairs is None else SomeEntries(values, noise, pairs)
