"""Centre and width of one peak from Gaussian-weighted moments, which assume no peak shape."""

from __future__ import annotations

import math

from ptrstream.kernel import lean_kernel
from ptrstream.model import Singles

SIGMA_PER_FWHM = 1.0 / math.sqrt(8.0 * math.log(2.0))
REACH_FWHM = 3.5
"""How far from the centre a measurement looks."""

# A weight narrower than the peak finds its apex rather than its mean, and sees less of a neighbour.
_APEX_SIGMA_PER_FWHM = 0.3


@lean_kernel
def _moments(ions: Singles, centre: float, sigma: float, level: float) -> tuple[float, ...]:
    """Weighted sums of 1, d and d**2 above `level`, then the variances of the d and 1 - d**2 sums."""
    first = max(math.ceil(centre - 4.0 * sigma), 0)
    last = min(math.floor(centre + 4.0 * sigma), ions.size - 1)
    step = 1.0 / sigma
    d = (first - centre) * step
    weight = math.exp(-0.5 * d * d)
    ratio = math.exp(-d * step - 0.5 * step * step)
    decay = math.exp(-step * step)
    zeroth = slope = second = slope_var = bend_var = 0.0
    for i in range(first, last + 1):
        net = (ions[i] - level) * weight
        zeroth += net
        slope += net * d
        second += net * d * d
        variance = abs(ions[i]) * weight * weight
        slope_var += variance * d * d
        bend_var += variance * (1.0 - d * d) ** 2
        d += step
        weight *= ratio
        ratio *= decay
    return zeroth, slope, second, slope_var, bend_var


@lean_kernel
def _level_beside(ions: Singles, centre: float, fwhm: float) -> float:
    """The mean of the lower flank: a neighbour or a tail seldom lifts both."""
    lowest = math.inf
    for side in (-1.0, 1.0):
        near, far = centre + side * 2.0 * fwhm, centre + side * REACH_FWHM * fwhm
        first, stop = max(int(min(near, far)), 0), min(int(max(near, far)) + 1, ions.size)
        total = 0.0
        for i in range(first, stop):
            total += ions[i]
        if stop > first:
            lowest = min(lowest, total / (stop - first))
    return lowest if lowest < math.inf else 0.0


@lean_kernel
def slope_and_bend(ions: Singles, centre: float, fwhm: float) -> tuple[float, float, float, float]:
    """Smoothed slope and downward curvature at `centre`, and their variances. A flat level adds nothing."""
    zeroth, slope, second, slope_var, bend_var = _moments(
        ions, centre, max(_APEX_SIGMA_PER_FWHM * fwhm, 0.8), 0.0
    )
    return slope, zeroth - second, slope_var, bend_var


@lean_kernel
def locate(ions: Singles, start: float, fwhm: float, unit: float) -> tuple[float, float]:
    """Climb from `start` to the apex. Returns it and its error, or NaN where no peak is within a width.

    `unit` is the variance of a sample over its size.
    """
    sigma = max(_APEX_SIGMA_PER_FWHM * fwhm, 0.8)
    centre = start
    for _ in range(16):
        slope, bend, slope_var, bend_var = slope_and_bend(ions, centre, fwhm)
        step = slope / bend if bend > abs(slope) else math.copysign(1.0, slope)
        centre += step * sigma
        if not abs(centre - start) <= fwhm + 1.0:
            break
        if abs(step) < 0.01:
            if bend * bend < 9.0 * unit * bend_var:
                break
            return centre, sigma * math.sqrt(unit * slope_var) / bend
    return math.nan, math.nan


@lean_kernel
def width_and_area(ions: Singles, centre: float, fwhm: float, unit: float) -> tuple[float, float, float]:
    """FWHM, its relative error and the area of the Gaussian that fits best, starting from `fwhm`."""
    level = _level_beside(ions, centre, fwhm)
    sigma = max(fwhm * SIGMA_PER_FWHM, 0.7)
    for attempt in range(6):
        zeroth, slope, second, _, bend_var = _moments(ions, centre, sigma, level)
        if not (zeroth > 0.0 and second > 0.0):
            break
        spread = min(max(second / zeroth - (slope / zeroth) ** 2, 0.05), 0.8)
        ratio = math.sqrt(spread / (1.0 - spread))
        if abs(ratio - 1.0) < 0.02 or attempt == 5 or sigma * ratio < 0.7:
            # Each sample integrates over its own width, which adds 1/12 to the variance.
            own = math.sqrt(max((sigma * ratio) ** 2 - 1.0 / 12.0, 0.1))
            error = 1.1 * math.sqrt(unit * bend_var) / zeroth
            return own / SIGMA_PER_FWHM, error, zeroth * math.sqrt(1.0 + ratio * ratio)
        sigma *= ratio
    return math.nan, math.nan, math.nan
