"""Sum the ions between two positions that need not be whole samples."""

from ptrstream._support.compiling import inlined_kernel
from ptrstream.extract.tof._kernels.sums import sum_between
from ptrstream.model import Singles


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
