"""The shape of a single Orbitrap peak: a Gaussian whose width follows from m/z (Cai 2021, Sect. 2.3)."""

import math

import numpy as np

from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks
from ptrstream.model import Floats

GAUSS = 4 * math.log(2)
"""A peak is ``height * exp(-GAUSS * (distance / fwhm)**2)``."""
ASSUMED_RESOLUTION = 140_000.0
"""The resolution at m/z 200 when nothing else is known. It is the typical value that Cai 2021 gives."""
SAME_PEAK_FWHM = 0.5
"""Two peaks that are less than this many widths apart count as one. The value is empirical."""

_RESOLUTION_PEAKS = 100
"""The resolution is measured on this many of the highest peaks, which is Orbitool's default."""
_WEIGHT_EXPONENT = 0.25
"""In that measurement, a peak's weight is its height to this power. The value is empirical."""
_MAX_STEP_RATIO = 3
"""Files store only the points near peaks. If the step in m/z to one neighbour of a maximum is this many times
the step to the other, that neighbour lies across a gap and belongs to another peak."""
_MAX_LOG_GAIN = 0.5
"""The logarithm of the largest factor by which a Gaussian may be higher than its highest point. Empirical."""


def fwhm_mz(mz: Floats, resolution_at_200: float) -> Floats:
    """Return the full width at half maximum at each `mz`, in m/z.

    The resolution falls as the square root of m/z (Cai 2021, Sect. 2.3).
    """
    return np.asarray(mz * np.sqrt(mz / 200) / resolution_at_200)


def local_maxima(mz: Floats, intensity: Floats) -> tuple[SparsePeaks, Floats]:
    """Put a Gaussian through each local maximum of a profile and its two neighbours.

    Args:
        mz: (points,) The m/z of each point, rising.
        intensity: (points,) The intensity of each point.

    Returns:
        The peaks, and the FWHM of each in m/z. Where the three points give no Gaussian, the peak is the
        highest point itself and its FWHM is NaN.
    """
    top = 1 + np.flatnonzero((intensity[1:-1] > intensity[:-2]) & (intensity[1:-1] >= intensity[2:]))
    top = top[intensity[top] > 0]
    left, right = mz[top - 1] - mz[top], mz[top + 1] - mz[top]
    with np.errstate(all="ignore"):
        # The logarithm of a Gaussian is a parabola: curvature * x**2 + slope * x, with x = 0 at the top.
        log_left, log_right = (np.log(intensity[top + step] / intensity[top]) for step in (-1, 1))
        curvature = (log_right / right - log_left / left) / (right - left)
        slope = log_right / right - curvature * right
        shift = -slope / (2 * curvature)
        valid = np.isfinite(shift) & (curvature < 0) & (slope * shift / 2 < _MAX_LOG_GAIN)
        valid &= (right < -_MAX_STEP_RATIO * left) & (-left < _MAX_STEP_RATIO * right)
        shift = np.where(valid, shift, 0.0)
        gain = np.where(valid, np.exp(slope * shift / 2), 1.0)
        fwhm = np.where(valid, np.sqrt(-GAUSS / curvature), np.nan)
    return SparsePeaks(mz[top] + shift, intensity[top] * gain), fwhm


def measure_resolution(mz: Floats, intensity: Floats) -> float:
    """Measure the resolution at m/z 200 on the highest peaks of a profile (Cai 2021, Sect. 2.3).

    In Orbitool the user removes overlapped peaks by hand. Here a median does that. It is weighted by height,
    so that noise peaks count less.

    Args:
        mz: (points,) The m/z of each point, rising.
        intensity: (points,) The intensity of each point.

    Returns:
        The resolution, or NaN if no peak has a width.
    """
    peaks, fwhm = local_maxima(mz, intensity)
    chosen = np.flatnonzero(np.isfinite(fwhm))
    chosen = chosen[np.argsort(-peaks.height[chosen])[:_RESOLUTION_PEAKS]]
    if not chosen.size:
        return math.nan
    resolutions = fwhm_mz(peaks.mz[chosen], 1.0) / fwhm[chosen]
    order = np.argsort(resolutions)
    cumulative_weight = np.cumsum(peaks.height[chosen][order] ** _WEIGHT_EXPONENT)
    return float(resolutions[order][np.searchsorted(cumulative_weight, cumulative_weight[-1] / 2)])
