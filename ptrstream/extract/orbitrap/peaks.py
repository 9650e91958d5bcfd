"""Sparse spectra as lists of peaks: finding, averaging, denoising, calibrating and matching them.

All functions are pure. For a file: `find_peaks` on each scan, `add_scan` into a `Total`, then `mean_peaks`,
`noise_levels` and `denoise`; `lock_errors` and `fit_calibration` give what `calibrated` applies.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from ptrstream.model import Floats, Ints

GAUSS = 4 * math.log(2)
"""A peak is ``height * exp(-GAUSS * (distance / fwhm)**2)``."""
ASSUMED_RESOLUTION = 140_000.0
SAME_PEAK_FWHM = 0.5
MOST_AVERAGED_PEAKS = 400_000
Treatment = Literal["remove", "subtract", "keep"]

_RESOLUTION_PEAKS = 100
_FEWEST_NOISE_PEAKS = 10
_CROWDED_BAND = 1000
_MOST_STRETCHES = 16


class SparsePeaks(NamedTuple):
    """By rising m/z."""

    mz: Floats
    height: Floats


class Total(NamedTuple):
    """The sum of some scans' peaks, by rising m/z."""

    mz: Floats = np.zeros(0)
    height: Floats = np.zeros(0)
    scans: int = 0


class NoiseLevels(NamedTuple):
    """Noise as a function of m/z. Empty where the band holds too few peaks to tell."""

    mz: Floats
    mean: Floats
    sigma: Floats
    discriminator: Floats

    def at(self, mz: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, standard deviation and discriminator level; zeros where they are unknown."""
        mean, sigma, discriminator = (
            np.interp(mz, self.mz, values) if self.mz.size else np.zeros(mz.size) for values in self[1:]
        )
        return mean, sigma, discriminator


class MassCorrection(NamedTuple):
    """Measured less true m/z in ppm, as a polynomial that is level beyond the outer lock masses."""

    coefficients: tuple[float, ...] = (0.0,)
    low_mz: float = 0.0
    high_mz: float = 0.0
    residual_ppm: float = math.nan
    """The root mean square of the lock masses about it."""

    def ppm(self, mz: Floats) -> Floats:
        inside = np.clip(mz, self.low_mz, self.high_mz)
        return np.asarray(np.polyval(self.coefficients, (inside - self.low_mz) / 100), np.float64)


def fwhm_mz(mz: Floats, resolution_at_200: float) -> Floats:
    """Resolution falls as the square root of m/z (Cai 2021, Sect. 2.3)."""
    return np.asarray(mz * np.sqrt(mz / 200) / resolution_at_200)


def local_maxima(mz: Floats, intensity: Floats) -> tuple[SparsePeaks, Floats]:
    """The Gaussian through each top of a profile and its neighbours, and its FWHM (NaN if it has none)."""
    top = 1 + np.flatnonzero((intensity[1:-1] > intensity[:-2]) & (intensity[1:-1] >= intensity[2:]))
    top = top[intensity[top] > 0]
    left, right = mz[top - 1] - mz[top], mz[top + 1] - mz[top]
    with np.errstate(all="ignore"):
        rise, fall = (np.log(intensity[top + step] / intensity[top]) for step in (-1, 1))
        curve = (fall / right - rise / left) / (right - left)
        slope = fall / right - curve * right
        shift = -slope / (2 * curve)
        # A neighbour across a gap in the stored points belongs to another peak.
        sound = np.isfinite(shift) & (curve < 0) & (right < -3 * left) & (-left < 3 * right)
        sound &= slope * shift < 1.0
        shift = np.where(sound, shift, 0.0)
        gain = np.where(sound, np.exp(slope * shift / 2), 1.0)
        width = np.where(sound, np.sqrt(-GAUSS / curve), np.nan)
    return SparsePeaks(mz[top] + shift, intensity[top] * gain), width


def measure_resolution(mz: Floats, intensity: Floats) -> float:
    """At m/z 200, from a profile's highest peaks (Cai 2021, Sect. 2.3); NaN without any.

    The median takes the place of the user who removes blended peaks. Weights keep noise peaks out of it.
    """
    peaks, width = local_maxima(mz, intensity)
    chosen = np.flatnonzero(np.isfinite(width))
    chosen = chosen[np.argsort(-peaks.height[chosen])[:_RESOLUTION_PEAKS]]
    if not chosen.size:
        return math.nan
    each = fwhm_mz(peaks.mz[chosen], 1.0) / width[chosen]
    order = np.argsort(each)
    weight = np.cumsum(peaks.height[chosen][order] ** 0.25)
    return float(each[order][np.searchsorted(weight, weight[-1] / 2)])


def find_peaks(
    mz: Floats,
    intensity: Floats,
    resolution_at_200: float,
    *,
    centroided: bool = False,
    near: Floats | None = None,
) -> SparsePeaks:
    """The single peaks of one scan (Cai 2021, Sect. 2.5).

    Overlapped peaks are fitted together: those at the rising m/z of `near`, else the highest.
    """
    if centroided:
        return SparsePeaks(mz[intensity > 0], intensity[intensity > 0])
    # That module builds on this one.
    from ptrstream.extract.orbitrap.overlaps import separate

    return separate(mz, intensity, resolution_at_200, near)


def nearest(rising: Floats, mz: Floats) -> Ints:
    """The place in `rising`, which is not empty, of the value closest to each `mz`."""
    after = np.minimum(np.searchsorted(rising, mz), rising.size - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(rising[before] - mz) <= np.abs(rising[after] - mz), before, after)


def add_scan(total: Total, peaks: SparsePeaks, resolution_at_200: float) -> Total:
    """Peaks within half a width of one in the sum join it (Cai 2021, Sect. 2.1). The weakest go when full."""
    if not total.mz.size:
        return Total(peaks.mz, peaks.height, total.scans + 1)
    place = nearest(total.mz, peaks.mz)
    offset = peaks.mz - total.mz[place]
    same = np.abs(offset) < SAME_PEAK_FWHM * fwhm_mz(peaks.mz, resolution_at_200)
    joined, which = np.unique(place[same], return_inverse=True)
    mz, height = total.mz.copy(), total.height.copy()
    height[joined] += np.bincount(which, peaks.height[same], joined.size)
    mz[joined] += np.bincount(which, (peaks.height * offset)[same], joined.size) / height[joined]
    where = np.searchsorted(mz, peaks.mz[~same])
    mz, height = np.insert(mz, where, peaks.mz[~same]), np.insert(height, where, peaks.height[~same])
    if mz.size > MOST_AVERAGED_PEAKS:
        kept = np.sort(np.argsort(-height)[: MOST_AVERAGED_PEAKS * 9 // 10])
        mz, height = mz[kept], height[kept]
    return Total(mz, height, total.scans + 1)


def mean_peaks(total: Total) -> SparsePeaks:
    return SparsePeaks(total.mz, total.height / max(total.scans, 1))


def noise_levels(peaks: SparsePeaks, percentile: float = 70.0) -> NoiseLevels:
    """Mean, and mean + 3 sigma, of the lower peaks with a mass defect of 0.5 to 0.8 (Cai 2021, Sect. 2.2).

    In long averages noise peaks pile up by chance, which gives their heights a tail that the lower ones do
    not show. So where the band is crowded, the discriminator rises to its 99th percentile, at most twofold.
    """
    defect = peaks.mz % 1.0
    band = np.flatnonzero((defect >= 0.5) & (defect <= 0.8))
    rows = []
    if band.size >= _FEWEST_NOISE_PEAKS:
        for part in np.array_split(band, min(max(band.size // _CROWDED_BAND, 1), _MOST_STRETCHES)):
            heights = peaks.height[part]
            noise = heights[heights <= np.percentile(heights, percentile)]
            level = noise.mean() + 3 * noise.std()
            if part.size >= _CROWDED_BAND:
                level = np.clip(np.percentile(heights, 99), level, 2 * level)
            rows.append((np.median(peaks.mz[part]), noise.mean(), noise.std(), level))
    return NoiseLevels(*np.array(rows, np.float64).reshape(-1, 4).T.copy())


def denoise(peaks: SparsePeaks, levels: NoiseLevels, treatment: Treatment = "remove") -> SparsePeaks:
    """The options a, b and c of Cai 2021, Sect. 2.2."""
    if treatment == "keep":
        return peaks
    mean, _, discriminator = levels.at(peaks.mz)
    kept = peaks.height > discriminator
    return SparsePeaks(
        peaks.mz[kept], (peaks.height - mean if treatment == "subtract" else peaks.height)[kept]
    )


def match(peaks: SparsePeaks, mz: Floats, tolerance_ppm: float) -> Ints:
    """The place of the nearest peak within the tolerance of each `mz`, or -1 (Cai 2021, Sect. 2.6)."""
    if not peaks.mz.size:
        return np.full(mz.size, -1, np.int64)
    place = nearest(peaks.mz, mz)
    return np.where(np.abs(peaks.mz[place] - mz) <= 1e-6 * tolerance_ppm * mz, place, -1)


def lock_errors(peaks: SparsePeaks, lock_mz: Floats, search_ppm: float = 10.0, floor: float = 0.0) -> Floats:
    """Measured less true m/z in ppm of the highest peak near each lock mass; NaN if none is above `floor`."""
    errors = np.full(lock_mz.size, np.nan)
    starts, stops = (np.searchsorted(peaks.mz, lock_mz * (1 + way * 1e-6 * search_ppm)) for way in (-1, 1))
    for lock in np.flatnonzero(stops > starts):
        best = starts[lock] + np.argmax(peaks.height[starts[lock] : stops[lock]])
        if peaks.height[best] > floor:
            errors[lock] = 1e6 * (peaks.mz[best] / lock_mz[lock] - 1)
    return errors


def fit_calibration(lock_mz: Floats, errors_ppm: Floats, degree: int = 2) -> MassCorrection | None:
    """Cai 2021, Sect. 2.4. None without lock masses.

    The degree falls with their number and spread. While any is 1.5 ppm off the curve, the oddest goes.
    """
    mz, errors = lock_mz[np.isfinite(errors_ppm)], errors_ppm[np.isfinite(errors_ppm)]
    while mz.size:
        # Isotopologues side by side say nothing of the slope, and a parabola needs a mass to spare.
        apart = 1 + int(np.count_nonzero(np.diff(np.sort(mz)) > 10))
        used = min(degree, apart - 1 if apart < 3 else apart - 2)
        x = (mz - mz.min()) / 100
        coefficients = np.polyfit(x, errors, used) if used else np.array([errors.mean()])
        misses = errors - np.polyval(coefficients, x)
        if mz.size < 3 or np.abs(misses).max() <= 1.5:
            residual = float(np.sqrt(np.mean(misses**2)))
            return MassCorrection(tuple(coefficients.tolist()), float(mz.min()), float(mz.max()), residual)
        worst = np.argmax(np.abs(errors - np.median(errors)))
        mz, errors = np.delete(mz, worst), np.delete(errors, worst)
    return None


def calibrated(peaks: SparsePeaks, calibration: MassCorrection) -> SparsePeaks:
    return SparsePeaks(peaks.mz / (1 + 1e-6 * calibration.ppm(peaks.mz)), peaks.height)
