"""Estimate the noise level of a list of peaks, and remove the noise peaks (Cai 2021, Sect. 2.2).

Few real ions have a mass defect of 0.5 to 0.8, so the peaks in that "noise band" are mostly noise.
"""

from typing import Literal, NamedTuple

import numpy as np

from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks
from ptrstream.model import Floats

Treatment = Literal["remove", "subtract", "keep"]

_NOISE_BAND = (0.5, 0.8)
_DISCRIMINATOR_SIGMAS = 3
"""The discriminator level is this many standard deviations above the mean, as in the paper."""

# The limits below are empirical, and are not in the paper.
_MIN_NOISE_PEAKS = 10
"""With fewer peaks in the band, the noise level is unknown."""
_CROWDED_PEAKS, _MAX_SEGMENTS = 1000, 16
"""The m/z axis is cut into segments with at least this many peaks in the band. Each has its own levels."""
_CROWDED_PERCENTILE, _MAX_CROWDED_FACTOR = 99, 2
"""In a long average, noise peaks fall on each other by chance. That gives their heights a tail which the
lower peaks do not show. So in a crowded segment the discriminator level rises to this percentile of the band,
but at most by this factor."""


class NoiseLevels(NamedTuple):
    """The noise as a function of m/z. Each array has the shape (segments,), and is empty if it is unknown."""

    mz: Floats
    mean: Floats
    sigma: Floats
    discriminator: Floats

    def at(self, mz: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, standard deviation and discriminator level at each `mz`, or zeros if unknown."""
        mean, sigma, discriminator = (
            np.interp(mz, self.mz, values) if self.mz.size else np.zeros(mz.size) for values in self[1:]
        )
        return mean, sigma, discriminator


def noise_levels(peaks: SparsePeaks, percentile: float = 70.0) -> NoiseLevels:
    """Estimate the noise from the peaks in the noise band that are not above `percentile` of its heights."""
    mass_defect = peaks.mz % 1.0
    band = np.flatnonzero((mass_defect >= _NOISE_BAND[0]) & (mass_defect <= _NOISE_BAND[1]))
    rows = []
    if band.size >= _MIN_NOISE_PEAKS:
        for segment in np.array_split(band, min(max(band.size // _CROWDED_PEAKS, 1), _MAX_SEGMENTS)):
            heights = peaks.height[segment]
            noise = heights[heights <= np.percentile(heights, percentile)]
            discriminator = noise.mean() + _DISCRIMINATOR_SIGMAS * noise.std()
            if segment.size >= _CROWDED_PEAKS:
                tail = np.percentile(heights, _CROWDED_PERCENTILE)
                discriminator = np.clip(tail, discriminator, _MAX_CROWDED_FACTOR * discriminator)
            rows.append((np.median(peaks.mz[segment]), noise.mean(), noise.std(), discriminator))
    return NoiseLevels(*np.array(rows, np.float64).reshape(-1, 4).T.copy())


def denoise(peaks: SparsePeaks, levels: NoiseLevels, treatment: Treatment = "remove") -> SparsePeaks:
    """Treat the noise peaks by option a, b or c of Cai 2021, Sect. 2.2.

    ``remove`` drops the peaks that are not above the discriminator level. ``subtract`` also takes the mean
    noise off the others. ``keep`` changes nothing.
    """
    if treatment == "keep":
        return peaks
    mean, _, discriminator = levels.at(peaks.mz)
    kept = peaks.height > discriminator
    heights = peaks.height - mean if treatment == "subtract" else peaks.height
    return SparsePeaks(peaks.mz[kept], heights[kept])
