"""Read the intensities of the listed ions from a list of peaks (Cai 2021, Sect. 2.6).

All limits in this file are empirical.
"""

from collections.abc import Sequence

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.extract.nearest import nearest
from ptrstream.extract.orbitrap.ions import rounding_mz
from ptrstream.extract.orbitrap.peak_shape import fwhm_mz
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks, match
from ptrstream.model import Flag, FlagBits, Floats, Peak

_UNRESOLVED_FWHM = 0.8
"""An ion within this many widths of a peak cannot be separated from it."""
_STRONG_PEAK_ERRORS = 10.0
"""A peak that is this many standard errors high can hide an ion beside it."""
_MAX_WINDOW_RATIO = 1.1
"""If the sum in a window is above this multiple of its highest peak, the window holds several ions."""
_RANGE_MARGIN_MZ = 0.5
"""An ion that is further than this outside the range of the scans was not recorded."""
_SAME_MZ_DECIMALS = 5


class ListedIonReader:
    """This reads the intensity of each listed ion.

    An ion reads the nearest peak within the tolerance. An m/z without a formula, with few decimals, reads the
    highest peak within its rounding. A summed window reads the sum of its peaks.
    """

    def __init__(self, listed: Sequence[Peak], polarity: int, tolerance_ppm: float) -> None:
        ions = [parse_ion(peak.ion) if peak.ion else None for peak in listed]
        self._tolerance_ppm = tolerance_ppm
        self.mz = np.array([ion.mz if ion else peak.mz for ion, peak in zip(ions, listed, strict=True)])
        self._other_polarity = np.array([ion is not None and ion.charge * polarity < 0 for ion in ions], bool)
        self._windows: list[tuple[int, float, float, bool]] = []
        """For each ion that has a window: its row, the low and high m/z, and whether the peaks are summed."""
        for row, (ion, peak) in enumerate(zip(ions, listed, strict=True)):
            if peak.summed and peak.low is not None and peak.high is not None:
                self._windows.append((row, peak.low, peak.high, True))
            elif ion is None and (rounding := rounding_mz(peak.mz)):
                reach = rounding + 1e-6 * tolerance_ppm * peak.mz
                self._windows.append((row, peak.mz - reach, peak.mz + reach, False))
        self.fit_near_mz = np.unique(self.mz[~self._other_polarity])
        """The m/z values, rising, near which overlapping peaks are fitted."""

    def search_windows(self, peaks: SparsePeaks) -> tuple[Floats, Floats]:
        """Return where `read` looks for each ion and what it finds there, for the plot.

        Returns:
            (2, ions) The low and high m/z of each search.
            (ions,) The m/z of the peak that is taken, or NaN.
        """
        edges = np.outer(1 + 1e-6 * self._tolerance_ppm * np.array([-1, 1]), self.mz)
        centres = np.append(peaks.mz, np.nan)[match(peaks, self.mz, self._tolerance_ppm)]
        for row, low, high, summed in self._windows:
            start, stop = np.searchsorted(peaks.mz, [low, high])
            edges[:, row], centres[row] = (low, high), np.nan
            if stop > start and not summed:
                centres[row] = peaks.mz[start + peaks.height[start:stop].argmax()]
        edges[:, self._other_polarity] = centres[self._other_polarity] = np.nan
        return edges, centres

    def read(
        self, peaks: SparsePeaks, error: float, resolution_at_200: float, range_mz: tuple[float, float]
    ) -> tuple[Floats, Floats, FlagBits]:
        """Read all ions from one average. An ion without a peak reads 0.

        Args:
            peaks: The calibrated peaks, without noise peaks.
            error: The standard error of a peak height.
            range_mz: The lowest and highest m/z that the scans cover.

        Returns:
            The intensities, their standard errors and their flags, each of shape (ions,).
        """
        size = self.mz.size
        heights, errors, flags = np.zeros(size), np.full(size, error), np.zeros(size, np.uint32)
        matched = np.where(self._other_polarity, -1, match(peaks, self.mz, self._tolerance_ppm))
        if peaks.mz.size:
            closest = nearest(peaks.mz, self.mz)
            close = np.abs(peaks.mz[closest] - self.mz) < _UNRESOLVED_FWHM * fwhm_mz(
                self.mz, resolution_at_200
            )
            # A strong peak just outside the tolerance may hold this ion too.
            flags[(matched < 0) & close & (peaks.height[closest] > _STRONG_PEAK_ERRORS * error)] = (
                Flag.UNRESOLVED
            )
            heights = np.where(matched >= 0, peaks.height[matched], 0.0)
            # Two ions that share a peak are unresolved. But rows with the same m/z are one ion, as when a
            # reagent ion is also in the peak list.
            pairs = np.stack([closest, np.round(self.mz, _SAME_MZ_DECIMALS)])
            claimed_peaks = np.unique(pairs[:, close & ~self._other_polarity], axis=1)[0]
            shared = np.bincount(claimed_peaks.astype(np.int64), minlength=peaks.mz.size) > 1
            flags[(matched >= 0) & shared[matched]] = Flag.UNRESOLVED
        for row, low, high, summed in self._windows:
            inside = peaks.height[slice(*np.searchsorted(peaks.mz, [low, high]))]
            heights[row] = inside.sum() if summed else inside.max(initial=0.0)
            if summed:
                errors[row], flags[row] = error * max(inside.size, 1) ** 0.5, 0
            elif inside.size:
                flags[row] = Flag.UNRESOLVED if inside.sum() > _MAX_WINDOW_RATIO * heights[row] else 0
        outside = (self.mz < range_mz[0] - _RANGE_MARGIN_MZ) | (self.mz > range_mz[1] + _RANGE_MARGIN_MZ)
        unknown = self._other_polarity | (outside & (heights == 0))
        heights[unknown], errors[unknown], flags[unknown] = np.nan, np.nan, Flag.NOT_RECORDED
        return heights, errors, flags
