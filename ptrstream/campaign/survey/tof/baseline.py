"""Model what lies under the peaks of a sum (after Holzinger 2015, Sect. 2.1.4), as a part of their fit.

The baseline has two layers of straight pieces: long ones that are free, and short ones that may rise only
near a large peak. The short ones take up the humps of real peaks. Those reach farther than the peak shape
and differ from ion to ion, and would otherwise be fitted as a row of small peaks.

The constants are empirical.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import minimum_filter1d

from ptrstream.model import Floats, Mask

_LONG_PIECE_FWHM, _SHORT_PIECE_FWHM = 16.0, 2.5
# A hump is about this share of its peak's height. It falls by a factor e over these distances, before the
# peak and after it.
_HUMP_SHARE, _HUMP_BEFORE_FWHM, _HUMP_AFTER_FWHM = 0.005, 8.0, 3.0
_HUMP_REACH_PIECES = 24
# The fit starts from the lowest of so many neighbouring short pieces.
_START_PIECES = 7


class BaselineSpline:
    """The baseline as values at knots: first those of the long pieces, then those of the short ones."""

    def __init__(self, position_fwhm: Floats, bin_samples: Floats, counts: Floats, recorded: Mask) -> None:
        """All are (bins,): the position counted in peak widths, the length, the counts, and whether any."""
        layers = [
            _basis(position_fwhm / piece, bin_samples) for piece in (_LONG_PIECE_FWHM, _SHORT_PIECE_FWHM)
        ]
        self.basis: Any = sparse.hstack(layers, format="csc")
        """(bins, knots) the counts that a value of 1 at each knot puts into each bin."""
        long_knots, short_knots = (layer.shape[1] for layer in layers)
        knot = (position_fwhm / _SHORT_PIECE_FWHM + 0.5).astype(np.int64)

        # A low start, so that peaks do not lift it. The fit raises it where it must.
        samples = np.bincount(knot, bin_samples * recorded, short_knots)
        mean = np.where(
            samples > 0, np.bincount(knot, counts * recorded, short_knots) / (samples + 1e-9), np.inf
        )
        lowest = np.nan_to_num(minimum_filter1d(mean, _START_PIECES), posinf=0.0)
        start = np.interp(
            np.arange(long_knots) * _LONG_PIECE_FWHM, np.arange(short_knots) * _SHORT_PIECE_FWHM, lowest
        )
        self.values: Floats = np.concatenate([start, np.zeros(short_knots)])
        """(knots,) in counts per sample."""

        height = np.zeros(short_knots)
        np.maximum.at(height, knot, counts / bin_samples)
        self.stiffness: Floats = np.concatenate([np.full(long_knots, 1e-14), (_humps(height) + 1e-4) ** -2.0])
        """(knots,) one over the variance that each value has before the fit."""

    @property
    def counts(self) -> Floats:
        """The baseline in each bin."""
        return np.asarray(self.basis @ self.values)


def _humps(height: Floats) -> Floats:
    """Return the hump to expect at each short knot, from the `height` of the spectrum at all of them."""
    highest = height.copy()
    for k in range(1, _HUMP_REACH_PIECES + 1):
        highest[:-k] = np.maximum(
            highest[:-k], height[k:] * np.exp(-k * _SHORT_PIECE_FWHM / _HUMP_BEFORE_FWHM)
        )
        highest[k:] = np.maximum(highest[k:], height[:-k] * np.exp(-k * _SHORT_PIECE_FWHM / _HUMP_AFTER_FWHM))
    return _HUMP_SHARE * highest


def _basis(position: Floats, bin_samples: Floats) -> Any:
    """Return the sparse (bins, knots) matrix of linear interpolation, with knots at whole positions."""
    whole, share = np.divmod(position, 1.0)
    knot, rows = whole.astype(np.int64), np.tile(np.arange(position.size), 2)
    values = np.concatenate([(1.0 - share) * bin_samples, share * bin_samples])
    return sparse.csc_array((values, (rows, np.concatenate([knot, knot + 1]))), (position.size, knot[-1] + 2))
