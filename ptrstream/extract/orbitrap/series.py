"""Read the listed ions' intensities off a list of peaks (Cai 2021, Sect. 2.6)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.extract.orbitrap.ions import rounding_mz
from ptrstream.extract.orbitrap.peaks import SparsePeaks, fwhm_mz, match, nearest
from ptrstream.model import Flag, FlagBits, Floats, Peak

_BLENDED_FWHM = 0.8
_HIDDEN_SIGMAS = 10.0
_RANGE_MARGIN_MZ = 0.5


class Series:
    def __init__(self, listed: Sequence[Peak], polarity: int, tolerance_ppm: float) -> None:
        ions = [parse_ion(peak.ion) if peak.ion else None for peak in listed]
        self._tolerance_ppm = tolerance_ppm
        self.mz = np.array([ion.mz if ion else peak.mz for ion, peak in zip(ions, listed, strict=True)])
        self._foreign = np.array([ion is not None and ion.charge * polarity < 0 for ion in ions], bool)
        self._windows: list[tuple[int, float, float, bool]] = []
        for row, (ion, peak) in enumerate(zip(ions, listed, strict=True)):
            if peak.summed and peak.low is not None and peak.high is not None:
                self._windows.append((row, peak.low, peak.high, True))
            elif ion is None and (rounding := rounding_mz(peak.mz)):
                reach = rounding + 1e-6 * tolerance_ppm * peak.mz
                self._windows.append((row, peak.mz - reach, peak.mz + reach, False))
        self.near = np.unique(self.mz[~self._foreign])

    def places(self, peaks: SparsePeaks) -> tuple[Floats, Floats]:
        """The low and high m/z between which `read` seeks each ion, and the m/z of the peak that it takes."""
        edges = np.outer(1 + 1e-6 * self._tolerance_ppm * np.array([-1, 1]), self.mz)
        centres = np.append(peaks.mz, np.nan)[match(peaks, self.mz, self._tolerance_ppm)]
        for row, low, high, summed in self._windows:
            start, stop = np.searchsorted(peaks.mz, [low, high])
            edges[:, row], centres[row] = (low, high), np.nan
            if stop > start and not summed:
                centres[row] = peaks.mz[start + peaks.height[start:stop].argmax()]
        edges[:, self._foreign] = centres[self._foreign] = np.nan
        return edges, centres

    def read(
        self, peaks: SparsePeaks, error: float, resolution_at_200: float, range_mz: tuple[float, float]
    ) -> tuple[Floats, Floats, FlagBits]:
        """Intensities, their errors and flags. An ion without a peak reads 0."""
        size = self.mz.size
        heights, errors, flags = np.zeros(size), np.full(size, error), np.zeros(size, np.uint32)
        place = np.where(self._foreign, -1, match(peaks, self.mz, self._tolerance_ppm))
        if peaks.mz.size:
            closest = nearest(peaks.mz, self.mz)
            close = np.abs(peaks.mz[closest] - self.mz) < _BLENDED_FWHM * fwhm_mz(self.mz, resolution_at_200)
            # A strong peak just outside the tolerance may hold this ion too.
            flags[(place < 0) & close & (peaks.height[closest] > _HIDDEN_SIGMAS * error)] = Flag.UNRESOLVED
            heights = np.where(place >= 0, peaks.height[place], 0.0)
            # Rows of one m/z, such as a listed reagent ion, do not compete for their peak.
            owners = np.unique(np.stack([closest, np.round(self.mz, 5)])[:, close & ~self._foreign], axis=1)[
                0
            ]
            shared = np.bincount(owners.astype(np.int64), minlength=peaks.mz.size) > 1
            flags[(place >= 0) & shared[place]] = Flag.UNRESOLVED
        for row, low, high, summed in self._windows:
            inside = peaks.height[slice(*np.searchsorted(peaks.mz, [low, high]))]
            heights[row] = inside.sum() if summed else inside.max(initial=0.0)
            if summed:
                errors[row], flags[row] = error * max(inside.size, 1) ** 0.5, 0
            elif inside.size:
                flags[row] = Flag.UNRESOLVED if inside.sum() > 1.1 * heights[row] else 0
        outside = (self.mz < range_mz[0] - _RANGE_MARGIN_MZ) | (self.mz > range_mz[1] + _RANGE_MARGIN_MZ)
        unknown = self._foreign | (outside & (heights == 0))
        heights[unknown], errors[unknown], flags[unknown] = np.nan, np.nan, Flag.NOT_RECORDED
        return heights, errors, flags
