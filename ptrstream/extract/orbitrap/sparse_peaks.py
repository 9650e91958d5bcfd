"""A spectrum as a list of peaks, and how to look up an m/z in it."""

from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats, Ints


class SparsePeaks(NamedTuple):
    """A list of peaks, sorted by m/z. Both arrays have the shape (peaks,)."""

    mz: Floats
    height: Floats


def nearest(sorted_mz: Floats, mz: Floats) -> Ints:
    """Return, for each `mz`, the index of the closest value in `sorted_mz`, which must not be empty."""
    after = np.minimum(np.searchsorted(sorted_mz, mz), sorted_mz.size - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(sorted_mz[before] - mz) <= np.abs(sorted_mz[after] - mz), before, after)


def match(peaks: SparsePeaks, mz: Floats, tolerance_ppm: float) -> Ints:
    """Return, for each `mz`, the index of the nearest peak within the tolerance, or -1 if there is none."""
    if not peaks.mz.size:
        return np.full(mz.size, -1, np.int64)
    index = nearest(peaks.mz, mz)
    return np.where(np.abs(peaks.mz[index] - mz) <= 1e-6 * tolerance_ppm * mz, index, -1)
