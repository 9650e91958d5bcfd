"""A spectrum as a list of peaks, and how to look up an m/z in it."""

from typing import NamedTuple

import numpy as np

from ptrstream.extract.nearest import nearest
from ptrstream.model import Floats, Ints


class SparsePeaks(NamedTuple):
    """A list of peaks, sorted by m/z. Both arrays have the shape (peaks,)."""

    mz: Floats
    height: Floats


def match(peaks: SparsePeaks, mz: Floats, tolerance_ppm: float) -> Ints:
    """Return, for each `mz`, the index of the nearest peak within the tolerance, or -1 if there is none."""
    if not peaks.mz.size:
        return np.full(mz.size, -1, np.int64)
    index = nearest(peaks.mz, mz)
    return np.where(np.abs(peaks.mz[index] - mz) <= 1e-6 * tolerance_ppm * mz, index, -1)
