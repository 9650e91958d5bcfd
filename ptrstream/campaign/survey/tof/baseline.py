"""What lies under the peaks of a sum (after Holzinger 2015, Sect. 2.1.4), as part of their fit.

It has two layers of straight pieces: long ones that are free, and short ones that may rise only near a
large peak. The short ones take up the humps of real peaks, which reach farther than the learnt shape and
differ from ion to ion, and would otherwise be fitted as a row of small peaks.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import minimum_filter1d

from ptrstream.model import Floats, Mask

# In peak widths.
_LONG, _SHORT = 16.0, 2.5
# The size of a hump, relative to its peak's height, and the distance over which it falls by e.
_HUMP, _HUMP_BEFORE, _HUMP_AFTER = 0.005, 8.0, 3.0


class BaselineBasis:
    def __init__(self, widths: Floats, span: Floats, counts: Floats, recorded: Mask) -> None:
        """For each cell: its position in peak widths, its length in samples, and its counts."""
        self.ramps: Any = sparse.hstack(
            [_ramps(widths / step, span) for step in (_LONG, _SHORT)], format="csc"
        )
        rate = counts / span
        knot = (widths / _SHORT + 0.5).astype(np.int64)
        height = np.zeros(int(widths[-1] / _SHORT) + 2)
        np.maximum.at(height, knot, rate)
        reach = height.copy()
        for k in range(1, 25):
            reach[:-k] = np.maximum(reach[:-k], height[k:] * np.exp(-k * _SHORT / _HUMP_BEFORE))
            reach[k:] = np.maximum(reach[k:], height[:-k] * np.exp(-k * _SHORT / _HUMP_AFTER))
        # A low start, so that peaks do not lift it: the fit raises it where it must.
        size = np.bincount(knot, span * recorded, height.size)
        mean = np.where(size > 0, np.bincount(knot, counts * recorded, height.size) / (size + 1e-9), np.inf)
        lowest = np.nan_to_num(minimum_filter1d(mean, 7), posinf=0.0)
        long = np.arange(self.ramps.shape[1] - height.size) * _LONG
        start = np.interp(long, np.arange(height.size) * _SHORT, lowest)
        self.levels: Floats = np.concatenate([start, np.zeros(height.size)])
        self.stiffness: Floats = np.concatenate([np.full(long.size, 1e-14), (_HUMP * reach + 1e-4) ** -2.0])
        """One over the variance that each level has before the fit."""

    @property
    def counts(self) -> Floats:
        return np.asarray(self.ramps @ self.levels)


def _ramps(position: Floats, span: Floats) -> Any:
    whole, share = np.divmod(position, 1.0)
    knot, rows = whole.astype(np.int64), np.tile(np.arange(span.size), 2)
    values = np.concatenate([(1.0 - share) * span, share * span])
    return sparse.csc_array((values, (rows, np.concatenate([knot, knot + 1]))), (span.size, knot[-1] + 2))
