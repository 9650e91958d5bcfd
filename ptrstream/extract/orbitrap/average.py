"""Average the scans of one polarity that make one result (Cai 2021, Sect. 2.1)."""

import math
from typing import NamedTuple

import numpy as np

from ptrstream.extract.nearest import nearest
from ptrstream.extract.orbitrap.peak_shape import SAME_PEAK_FWHM, fwhm_mz
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks
from ptrstream.model import NO_FLAGS, Flag, Floats, Spectrum

_MAX_PEAKS, _PEAKS_KEPT_WHEN_FULL = 400_000, 360_000
"""These limit the memory of a long average, to which each scan adds new noise peaks."""


class PeakSum(NamedTuple):
    """The sum of the peaks of several scans, sorted by m/z. Both arrays have the shape (peaks,)."""

    mz: Floats = np.zeros(0)
    height: Floats = np.zeros(0)
    scans: int = 0


def add_scan(total: PeakSum, peaks: SparsePeaks, resolution_at_200: float) -> PeakSum:
    """Return the sum with the peaks of one more scan.

    A peak within half a width of a peak in the sum is merged with it: the heights add up, and the m/z becomes
    their mean, weighted by height. Any other peak is inserted. A full sum drops its lowest peaks.
    """
    if not total.mz.size:
        return PeakSum(peaks.mz, peaks.height, total.scans + 1)
    closest = nearest(total.mz, peaks.mz)
    offset = peaks.mz - total.mz[closest]
    same = np.abs(offset) < SAME_PEAK_FWHM * fwhm_mz(peaks.mz, resolution_at_200)
    merged, which = np.unique(closest[same], return_inverse=True)
    mz, height = total.mz.copy(), total.height.copy()
    height[merged] += np.bincount(which, peaks.height[same], merged.size)
    mz[merged] += np.bincount(which, (peaks.height * offset)[same], merged.size) / height[merged]
    where = np.searchsorted(mz, peaks.mz[~same])
    mz, height = np.insert(mz, where, peaks.mz[~same]), np.insert(height, where, peaks.height[~same])
    if mz.size > _MAX_PEAKS:
        kept = np.sort(np.argsort(-height)[:_PEAKS_KEPT_WHEN_FULL])
        mz, height = mz[kept], height[kept]
    return PeakSum(mz, height, total.scans + 1)


def mean_peaks(total: PeakSum) -> SparsePeaks:
    """Return the peaks of a sum, with their mean height per scan."""
    return SparsePeaks(total.mz, total.height / max(total.scans, 1))


class ScanPeaks(NamedTuple):
    """One scan after peak fitting and calibration."""

    peaks: SparsePeaks
    noise: float
    """The scan's noise level, as a peak height."""
    resolution_at_200: float
    flags: Flag
    residual_ppm: float
    """The scatter of the lock masses about the calibration. It is NaN if the scan did not update that."""
    profile: tuple[Floats, Floats] | None
    """The calibrated m/z and the intensity of each point. It is None for a scan of centroids."""


class ScanAverage:
    """The running average of the scans that will make one result."""

    SCRATCH = ("profile",)

    def __init__(self, first: Spectrum) -> None:
        self.start_ns = first.time_ns
        self.run, self.seq, self.duration_s = first.run, first.seq, 0.0
        self.total = PeakSum()
        self.profile: tuple[Floats, Floats] | None = None
        """The points to plot, as long as the average holds only one scan."""
        self.flags = NO_FLAGS
        self._noise_variance = 0.0
        self._squared_residuals = (0.0, 0)
        """Their sum and their number."""
        self._channel_sums: dict[str, tuple[float, int]] = {}
        """For each channel, the sum and the number of its finite readings."""

    def add(self, spectrum: Spectrum, scan: ScanPeaks) -> None:
        """Add one scan. `scan` holds the peaks that were found in `spectrum`."""
        self.run, self.seq = spectrum.run, spectrum.seq
        self.duration_s = (spectrum.time_ns - self.start_ns) / 1e9 + spectrum.duration_s
        self.total = add_scan(self.total, scan.peaks, scan.resolution_at_200)
        self.profile = scan.profile if self.total.scans == 1 else None
        self.flags |= spectrum.flags | scan.flags
        self._noise_variance += scan.noise**2
        if math.isfinite(scan.residual_ppm):
            self._squared_residuals = (
                self._squared_residuals[0] + scan.residual_ppm**2,
                self._squared_residuals[1] + 1,
            )
        for name, value in spectrum.channels.items():
            total, count = self._channel_sums.get(name, (0.0, 0))
            self._channel_sums[name] = (total + value, count + 1) if math.isfinite(value) else (total, count)

    @property
    def error(self) -> float:
        """The standard error of a mean peak height, from the noise levels of the scans."""
        return math.sqrt(self._noise_variance) / self.total.scans

    @property
    def residual_ppm(self) -> float:
        """The root mean square of the scans' calibration residuals."""
        squares, count = self._squared_residuals
        return math.sqrt(squares / count) if count else math.nan

    @property
    def channels(self) -> dict[str, float]:
        """The mean of each channel."""
        return {
            name: total / count if count else math.nan for name, (total, count) in self._channel_sums.items()
        }
