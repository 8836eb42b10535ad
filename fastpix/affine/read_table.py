"""A `Readout` in the form that is fastest for the kernels that read F."""

from typing import NamedTuple

import numpy as np

from fastpix._base.types import Floats, Ints
from fastpix.affine.readout import NO_MIX, Readout


class ReadTable(NamedTuple):
    """F.flat from H, in one of two forms.

    Without `start` it is a `Readout`. Otherwise it has no mixes, and F.flat[t] is the sum of
    weight[e]·H[sensor[e], load[e]] over e in start[t]:start[t + 1].
    """

    load: Ints  # int32
    sensor: Ints  # int32
    A: Floats
    C: Floats
    start: Ints  # (F.size + 1,) int64, or empty
    weight: Floats

    @property
    def size(self) -> int:
        """F.size."""
        return len(self.start) - 1 if len(self.start) else len(self.load)


def read_table(readout: Readout, shape: tuple[int, int]) -> ReadTable:
    """The table of a readout, for H from `shape` (loads, sensors).

    A long list of readings has far more patterns than H has rows. If those are sparse, they become sums.
    """
    is_long = len(readout.A) * len(readout.C) > 2 * shape[0] * shape[1]
    unmixed = readout.unmixed(symmetric=False) if is_long else None
    if unmixed is None:
        return ReadTable(
            readout.load, readout.sensor, readout.A, readout.C, np.zeros(0, np.int64), np.zeros(0)
        )
    load, sensor, sums = unmixed
    return ReadTable(
        load[sums.indices], sensor[sums.indices], NO_MIX, NO_MIX, sums.indptr.astype(np.int64), sums.data
    )
