"""Sum the ions between two positions that need not be whole samples."""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.dead_time import correct_range, light_window_factor, mean_factor
from ptrstream.extract.tof._kernels.sums import prefetch_window, sum_between
from ptrstream.extract.tof.baseline import Baseline, subtract_baseline
from ptrstream.extract.tof.counts import (
    MISSING,
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    any_bad,
    bad_bits_between,
    lies_inside,
)
from ptrstream.model import Floats, Singles

_PREFETCH_WINDOWS_AHEAD = 3


class WindowSums(NamedTuple):
    """What was measured in each window. All three arrays are (windows,)."""

    net: Floats
    """The ions above the baseline, corrected for dead time. It is 0 for a window that is `MISSING`."""
    variance: Floats
    bad_bits: BadSampleMask


@inlined_kernel
def edge_weights(t: float) -> tuple[float, float, float]:
    """Return how much of three samples lies before an edge that is the fraction `t` into the middle one.

    These are the weights of a cubic through the cumulative sum. A straight line would blur a peak of a
    few samples by an amount that changes as the axis drifts.
    """
    third = (t + 1.0) * t * (t - 1.0) * (1.0 / 6.0)
    return 1.0 + t * (t - 1.0) * (t - 2.0) * (1.0 / 6.0), third - (t + 1.0) * t * (t - 2.0) * 0.5, third


@inlined_kernel
def window_sum(ions: Singles, low: float, high: float) -> tuple[float, float]:
    """Return the sum of `ions` in a window, and its variance if each sample were a Poisson count.

    Args:
        ions: (samples,) the spectrum.
        low, high: the edges, in samples. The window must lie inside the spectrum (`counts.lies_inside`).
    """
    # Three samples around each edge count in part. These are the first of each three.
    first, last = int(low + 0.5) - 1, int(high + 0.5) - 1
    before_low, before_high = edge_weights(low - 0.5 - first), edge_weights(high - 0.5 - last)
    total = sum_between(ions, first + 3, last)
    variance = abs(total)
    for k in range(3):
        # In a narrow window the two edges share samples.
        shared = first + k - last
        weight = (before_high[shared] if shared >= 0 else 1.0) - before_low[k]
        part = weight * ions[first + k]
        total += part
        variance += abs(weight * part)
        if last + k >= first + 3:
            part = before_high[k] * ions[last + k]
            total += part
            variance += abs(before_high[k] * part)
    return total, variance


@kernel
def sum_windows(
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    baseline: Baseline,
    low_edges: Floats,
    high_edges: Floats,
    a: float,
    b: float,
) -> WindowSums:
    """Sum each window, correct it for dead time, and subtract the baseline.

    The edges are (windows,) in ``mz**exponent``. The variances are for a variance-to-mean ratio of 1.
    """
    samples, scale, extractions, dead_samples, _, _ = raw
    ions, block_sums, factors, mask = corrected
    size = low_edges.size
    low, high, net, variance = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    bad_bits = np.empty(size, np.uint8)
    for k in range(size):
        low[k], high[k] = a * low_edges[k] + b, a * high_edges[k] + b
        net[k] = variance[k] = bad_bits[k] = 0

    has_bad_blocks = any_bad(mask)
    for k in range(size):
        prefetch_window(samples, low[min(k + _PREFETCH_WINDOWS_AHEAD, size - 1)])
        if has_bad_blocks or not lies_inside(mask.size, low[k], high[k]):
            bad_bits[k] = bad_bits_between(mask, low[k], high[k])
            if bad_bits[k] & MISSING:
                continue
        # The correction multiplies the counts by its factor, and so their variance by the square of it.
        factor = light_window_factor(block_sums, extractions, dead_samples, low[k], high[k])
        if not math.isnan(factor):
            counts, counts_variance = window_sum(samples, low[k], high[k])
            net[k], variance[k] = counts * scale * factor, counts_variance * scale * factor * factor
        else:
            correct_range(raw, corrected, low[k], high[k])
            net[k], variance[k] = window_sum(ions, low[k], high[k])  # These hold the factor once already.
            variance[k] *= mean_factor(block_sums, factors, low[k], high[k])
            bad_bits[k] = bad_bits_between(mask, low[k], high[k])  # The correction finds saturation.

    subtract_baseline(baseline, low, high, bad_bits, net, variance)
    return WindowSums(net, variance, bad_bits)
