"""Centre and width of one peak from Gaussian-weighted moments, which assume no peak shape."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import (
    WIDTH,
    Vector,
    add,
    elements_of,
    keep_first,
    load_before,
    multiply,
    repeat,
    size_of,
    subtract,
    total_of,
)
from ptrstream.extract.tof.counts import sum_between
from ptrstream.model import Singles

SIGMA_PER_FWHM = 1.0 / math.sqrt(8.0 * math.log(2.0))
REACH_FWHM = 3.5
"""How far from the centre a measurement looks."""

# A weight narrower than the peak finds its apex rather than its mean, and sees less of a neighbour.
_APEX_SIGMA_PER_FWHM = 0.3


@inlined_kernel
def _products(first: float, ratio: float, decay: float) -> Vector:
    """Each is `ratio` times the one before, and `ratio` itself shrinks by `decay` with each."""
    r2, d2 = ratio * ratio, decay * decay
    by_two, d4 = r2 * decay, d2 * d2
    by_four, d8 = by_two * by_two * d4, d4 * d4
    second = first * ratio
    third, fourth = first * by_two, second * by_two * d2
    return elements_of(
        (
            first, second, third, fourth,
            first * by_four, second * by_four * d4, third * by_four * d8, fourth * by_four * d8 * d4,
        )
    )  # fmt: skip


@kernel
def _moments(ions: Singles, centre: float, sigma: float, level: float) -> tuple[float, ...]:
    """Weighted sums of 1, d and d**2 above `level`, then the variances of the d and 1 - d**2 sums."""
    first = max(math.ceil(centre - 4.0 * sigma), 0)
    stop = min(math.floor(centre + 4.0 * sigma) + 1, ions.size)
    step = 1.0 / sigma
    start = (first - centre) * step
    # Neighbouring values of a Gaussian differ by a ratio that itself changes by a fixed one.
    ratio, decay = math.exp(-start * step - 0.5 * step * step), math.exp(-step * step)
    weight = _products(math.exp(-0.5 * start * start), ratio, decay)
    ratios = _products(ratio**8 * decay**28, decay**8, 1.0)
    places = elements_of((0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0))
    zeroth = slope = second = slope_var = bend_var = repeat(0.0)
    for at in range(first, stop, WIDTH):
        d = add(multiply(places, repeat(step)), repeat(start))
        square, values, own = multiply(d, d), load_before(ions, at, stop), keep_first(weight, stop - at)
        net = multiply(subtract(values, repeat(level)), own)
        variance, bend = multiply(size_of(values), multiply(own, own)), subtract(repeat(1.0), square)
        zeroth, slope, second = (
            add(zeroth, net),
            add(slope, multiply(net, d)),
            add(second, multiply(net, square)),
        )
        slope_var = add(slope_var, multiply(variance, square))
        bend_var = add(bend_var, multiply(variance, multiply(bend, bend)))
        places = add(places, repeat(WIDTH))
        weight, ratios = multiply(weight, ratios), multiply(ratios, repeat(decay**64))
    return (
        np.float64(total_of(zeroth)),
        np.float64(total_of(slope)),
        np.float64(total_of(second)),
        np.float64(total_of(slope_var)),
        np.float64(total_of(bend_var)),
    )


@kernel
def _level_beside(ions: Singles, centre: float, fwhm: float) -> float:
    """The mean of the lower flank: a neighbour or a tail seldom lifts both."""
    lowest = math.inf
    for side in (-1.0, 1.0):
        near, far = centre + side * 2.0 * fwhm, centre + side * REACH_FWHM * fwhm
        first, stop = max(int(min(near, far)), 0), min(int(max(near, far)) + 1, ions.size)
        if stop > first:
            lowest = min(lowest, sum_between(ions, first, stop) / (stop - first))
    return lowest if lowest < math.inf else 0.0


@kernel
def slope_and_bend(ions: Singles, centre: float, fwhm: float) -> tuple[float, float, float, float]:
    """Smoothed slope and downward curvature at `centre`, and their variances. A flat level adds nothing."""
    zeroth, slope, second, slope_var, bend_var = _moments(
        ions, centre, max(_APEX_SIGMA_PER_FWHM * fwhm, 0.8), 0.0
    )
    return slope, zeroth - second, slope_var, bend_var


@kernel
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


@kernel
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
