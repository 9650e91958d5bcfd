"""The Gaussian-weighted sums that `peaks/centroid.py` is built on, eight samples at a time."""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import (
    WIDTH,
    Vector,
    elements_of,
    keep_first,
    load_before,
    repeat,
    size_of,
    total_of,
)
from ptrstream.model import Singles

WEIGHT_REACH_SIGMAS = 4.0
"""The weight is cut off here, where it has fallen to 0.03%."""


@kernel
def gaussian_moments(ions: Singles, centre: float, sigma: float, baseline: float) -> tuple[float, ...]:
    """Return five sums over the samples within `WEIGHT_REACH_SIGMAS` of `centre`.

    With ``d = (i - centre) / sigma``, ``w = exp(-d**2 / 2)`` and ``net = ions - baseline``, they are the
    sums of ``w * net``, ``w * d * net``, ``w * d**2 * net``, ``(w * d)**2 * abs(ions)`` and
    ``(w * (1 - d**2))**2 * abs(ions)``. `centre` and `sigma` are in samples.
    """
    first = max(math.ceil(centre - WEIGHT_REACH_SIGMAS * sigma), 0)
    stop = min(math.floor(centre + WEIGHT_REACH_SIGMAS * sigma) + 1, ions.size)
    step = 1.0 / sigma
    first_d = (first - centre) * step
    # Neighbouring values of a Gaussian differ by a ratio that itself changes by a fixed factor. So three
    # exponentials give all the weights. `ratios` takes each weight to the one eight samples later.
    ratio, decay = math.exp(-first_d * step - 0.5 * step * step), math.exp(-step * step)
    weights = _eight_products(math.exp(-0.5 * first_d * first_d), ratio, decay)
    ratios = _eight_products(ratio**8 * decay**28, decay**8, 1.0)
    offsets = elements_of((0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0))
    m0 = m1 = m2 = slope_var = curvature_var = repeat(0.0)
    for at in range(first, stop, WIDTH):
        d = offsets * step + first_d
        d_squared = d * d
        values, w = load_before(ions, at, stop), keep_first(weights, stop - at)
        net = (values - baseline) * w
        m0, m1, m2 = m0 + net, m1 + net * d, m2 + net * d_squared
        variance, curvature = size_of(values) * (w * w), 1.0 - d_squared
        slope_var = slope_var + variance * d_squared
        curvature_var = curvature_var + variance * (curvature * curvature)
        offsets = offsets + float(WIDTH)
        weights, ratios = weights * ratios, ratios * decay**64
    return (
        np.float64(total_of(m0)),
        np.float64(total_of(m1)),
        np.float64(total_of(m2)),
        np.float64(total_of(slope_var)),
        np.float64(total_of(curvature_var)),
    )


@inlined_kernel
def _eight_products(first: float, ratio: float, decay: float) -> Vector:
    """Return ``first * ratio**n * decay**(n * (n - 1) / 2)`` for n from 0 to 7."""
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
