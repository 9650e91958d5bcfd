"""Measure the centre, the width and the area of one peak from its Gaussian-weighted moments.

The samples y[i] around a trial centre c are weighted with a Gaussian of standard deviation sigma:

    d = (i - c) / sigma        w = exp(-d**2 / 2)        M_n = sum(w * d**n * (y - baseline))

The centre is the top of the smoothed peak, so it assumes no peak shape. Newton's method finds it:

    slope = M_1        curvature = M_0 - M_2        next c = c + sigma * slope / curvature

Width and area are those of the Gaussian that fits best. If its standard deviation is r * sigma, then

    v = M_2 / M_0 - (M_1 / M_0)**2        r = sqrt(v / (1 - v))        area = M_0 * sqrt(1 + r**2)

and sigma is multiplied by r until the weight is as wide as the peak.

Positions and widths are in samples. Limits for which no reason is given are empirical.
"""

import math

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.centroid import gaussian_moments
from ptrstream.extract.tof._kernels.sums import sum_between
from ptrstream.model import Singles

SIGMA_PER_FWHM = 1.0 / math.sqrt(8.0 * math.log(2.0))
REACH_FWHM = 3.5
"""A measurement reads the samples up to this far from the centre."""

# A weight narrower than the peak finds its apex rather than its mean, and sees less of a neighbour.
_CENTRE_SIGMA_PER_FWHM = 0.3
_MIN_CENTRE_SIGMA = 0.8
_MAX_CENTRE_STEPS = 16
_CENTRE_TOLERANCE_SIGMAS = 0.01
# A top is a peak if its curvature is this many standard errors.
_MIN_SIGNIFICANCE = 3.0

# The local baseline is read between this distance from the centre and `REACH_FWHM`.
_BASELINE_FROM_FWHM = 2.0
_MIN_WIDTH_SIGMA = 0.7
_MAX_WIDTH_STEPS = 6
_WIDTH_TOLERANCE = 0.02
# These limits on v let one step change sigma by a factor of 0.23 to 2.
_MIN_V, _MAX_V = 0.05, 0.8
# Each sample integrates over its own width, which adds 1/12 to the variance of a peak.
_SAMPLING_VARIANCE = 1.0 / 12.0
_MIN_PEAK_VARIANCE = 0.1
_WIDTH_ERROR_FACTOR = 1.1


@inlined_kernel
def _centre_sigma(fwhm: float) -> float:
    return max(_CENTRE_SIGMA_PER_FWHM * fwhm, _MIN_CENTRE_SIGMA)


@inlined_kernel
def slope_and_curvature(ions: Singles, centre: float, fwhm: float) -> tuple[float, float, float, float]:
    """Return the slope and the downward curvature of the smoothed spectrum, then their two variances.

    A flat baseline adds nothing to either. The variances are those of counted ions.
    """
    m0, m1, m2, slope_var, curvature_var = gaussian_moments(ions, centre, _centre_sigma(fwhm), 0.0)
    return m1, m0 - m2, slope_var, curvature_var


@kernel
def find_centre(ions: Singles, start: float, fwhm: float, variance_to_mean: float) -> tuple[float, float]:
    """Climb from `start` to the top of the nearest peak.

    Args:
        ions: (samples,) the spectrum, in ions.
        start: where the peak is expected, in samples.
        fwhm: its expected width, in samples.
        variance_to_mean: of a sample; 1 for counted ions.

    Returns:
        The centre and its standard error, in samples. Both are NaN if no peak lies within one width.
    """
    sigma = _centre_sigma(fwhm)
    centre = start
    for _ in range(_MAX_CENTRE_STEPS):
        slope, curvature, slope_var, curvature_var = slope_and_curvature(ions, centre, fwhm)
        # Newton's step holds only near the top. On a flank, go uphill by one sigma.
        step = slope / curvature if curvature > abs(slope) else math.copysign(1.0, slope)
        centre += step * sigma
        if not abs(centre - start) <= fwhm + 1.0:
            break
        if abs(step) < _CENTRE_TOLERANCE_SIGMAS:
            if curvature * curvature < _MIN_SIGNIFICANCE**2 * variance_to_mean * curvature_var:
                break
            return centre, sigma * math.sqrt(variance_to_mean * slope_var) / curvature
    return math.nan, math.nan


@kernel
def width_and_area(
    ions: Singles, centre: float, fwhm: float, variance_to_mean: float
) -> tuple[float, float, float]:
    """Measure the Gaussian that fits the peak at `centre` best.

    Args:
        ions: (samples,) the spectrum, in ions.
        centre: from `find_centre`, in samples.
        fwhm: the width to start from, in samples.
        variance_to_mean: of a sample; 1 for counted ions.

    Returns:
        The FWHM in samples, its relative error, and the area in ions. All are NaN if nothing stands above
        the local baseline.
    """
    baseline = _local_baseline(ions, centre, fwhm)
    sigma = max(fwhm * SIGMA_PER_FWHM, _MIN_WIDTH_SIGMA)
    for step in range(1, _MAX_WIDTH_STEPS + 1):
        m0, m1, m2, _, curvature_var = gaussian_moments(ions, centre, sigma, baseline)
        if not (0.0 < m0 < math.inf and m2 > 0.0):
            break
        v = min(max(m2 / m0 - (m1 / m0) ** 2, _MIN_V), _MAX_V)
        r = math.sqrt(v / (1.0 - v))
        if abs(r - 1.0) < _WIDTH_TOLERANCE or step == _MAX_WIDTH_STEPS or sigma * r < _MIN_WIDTH_SIGMA:
            peak_sigma = math.sqrt(max((sigma * r) ** 2 - _SAMPLING_VARIANCE, _MIN_PEAK_VARIANCE))
            relative_error = _WIDTH_ERROR_FACTOR * math.sqrt(variance_to_mean * curvature_var) / m0
            return peak_sigma / SIGMA_PER_FWHM, relative_error, m0 * math.sqrt(1.0 + r * r)
        sigma *= r
    return math.nan, math.nan, math.nan


@kernel
def _local_baseline(ions: Singles, centre: float, fwhm: float) -> float:
    """Return the mean of the lower side of the peak, as a neighbour or a tail seldom lifts both sides."""
    lowest = math.inf
    for side in (-1.0, 1.0):
        near, far = centre + side * _BASELINE_FROM_FWHM * fwhm, centre + side * REACH_FWHM * fwhm
        first, stop = max(int(min(near, far)), 0), min(int(max(near, far)) + 1, ions.size)
        if stop > first:
            lowest = min(lowest, sum_between(ions, first, stop) / (stop - first))
    return lowest if lowest < math.inf else 0.0
