"""The range of σ that a reduced model was made for."""

from typing import NamedTuple

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats, Ints, Numbers

MARGIN = 4  # σ is far outside the range if it passes an end by more than this factor


class Within(NamedTuple):
    """Both ends for each parameter, and then for the weight of B₀, which is always 1.

    That last entry stands for the parameters that `restrict` has moved into B₀. If one of them was fixed far
    outside its range, then the weight 1 is far outside the last range.
    """

    low: Floats  # (n + 1,)
    high: Floats  # (n + 1,)

    @staticmethod
    def of(low: Floats, high: Floats) -> "Within":
        """The range with these ends (n,) for the parameters."""
        return Within(np.append(low, 1.0), np.append(high, 1.0))

    def intersection(self, other: "Within | None") -> "Within":
        """What lies in both ranges. If they do not meet, low is above high."""
        if other is None:
            return self
        return Within(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def regrouped(self, group: Ints, scale: Numbers, count: int) -> "Within":
        """The range of `count` new weights, where old weight i is scale[i] times new weight group[i]."""
        low = np.zeros(count)
        high = np.full(count, np.inf)
        np.maximum.at(low, group, self.low / scale.real)
        np.minimum.at(high, group, self.high / np.abs(scale))
        return Within(low, high)

    def is_far_from(self, sigmas: np.ndarray) -> bool:
        """Whether any value of σ (..., n) is far outside. A complex one counts by its real part and size."""
        if self.low[-1] > MARGIN or MARGIN * self.high[-1] < 1:
            return True
        too_low = MARGIN * sigmas.real < self.low[:-1]
        too_high = np.abs(sigmas) > MARGIN * self.high[:-1]
        return bool((too_low | too_high).any())


def warn_of_far_sigma() -> None:
    """Say that a reduced model is used where its tolerance means nothing."""
    checks.warn(
        f"sigma is outside the range `within` that this model was reduced for, by more than a factor of "
        f"{MARGIN}, so F may be far off: reduce the full model again with a wider within",
        checks.AccuracyWarning,
    )
