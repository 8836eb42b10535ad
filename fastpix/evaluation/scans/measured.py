"""The data and weights of a misfit, ½‖weights·(F − data)‖²."""

from typing import NamedTuple

import numpy as np

from fastpix._base.types import Floats, Ints, Numbers


class Target(NamedTuple):
    """The misfit is ½‖weights·(F − data)‖² + rest, for a flat F."""

    data: Numbers  # of F's type
    weights: Floats
    rest: float = 0.0

    @staticmethod
    def of(data: Numbers, weights: Numbers, dtype: type) -> "Target":
        """The target for an F of this type. No real F can fit the imaginary part of complex data."""
        data = data.reshape(-1)
        sizes = abs(weights).astype(float).reshape(-1)
        if dtype is complex:
            return Target(data.astype(complex), sizes)
        with np.errstate(over="ignore"):
            rest = 0.5 * float(np.square(sizes * data.imag).sum())
        return Target(data.real.copy(), sizes, rest)

    def merged(self, reading: Ints) -> "Target":
        """The same misfit as a function of the distinct readings, where entry t of F is reading[t].

        The entries that share a reading, such as the two halves of a symmetric F, count as their mean.
        """
        largest = np.zeros(reading.max() + 1)
        np.maximum.at(largest, reading, self.weights)
        largest[largest == 0] = 1.0
        shares = np.square(self.weights / largest[reading])  # scaled, so that no square overflows
        totals = np.bincount(reading, shares)
        means = np.zeros(len(totals), self.data.dtype)
        np.add.at(means, reading, self.data * shares / np.maximum(totals, 1.0)[reading])
        with np.errstate(over="ignore"):
            scatter = 0.5 * float(np.square(self.weights * abs(self.data - means[reading])).sum())
        return Target(means, largest * np.sqrt(totals), self.rest + scatter)

    def misfits(self, F: Numbers) -> Floats:
        """The misfit of each row of F, which is overwritten."""
        with np.errstate(over="ignore"):
            F -= self.data
            F *= self.weights
            residuals = F.view(float)
            return 0.5 * np.einsum("ij,ij->i", residuals, residuals) + self.rest
