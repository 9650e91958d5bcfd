"""The ions between two fractional sample positions."""

from __future__ import annotations

import numpy as np

from ptrstream._support.compiling import inlined_kernel
from ptrstream.extract.tof.counts import sum_between
from ptrstream.model import Singles


@inlined_kernel
def _edge_weights(t: float) -> tuple[float, float, float]:
    """How much of three samples lies before an edge that is the fraction `t` into the middle one.

    These are the weights of a cubic through the running sum. A straight line would blur a peak of a
    few samples by an amount that changes as the axis drifts.
    """
    after = (t + 1.0) * t * (t - 1.0) * (1.0 / 6.0)
    return 1.0 + t * (t - 1.0) * (t - 2.0) * (1.0 / 6.0), after - (t + 1.0) * t * (t - 2.0) * 0.5, after


@inlined_kernel
def window_sum(ions: Singles, low: float, high: float) -> tuple[float, float]:
    """The sum, and what its variance would be if each sample were a count.

    The window must lie inside the spectrum (`marks_between`).
    """
    first, last = int(low + 0.5) - 1, int(high + 0.5) - 1
    before, within = _edge_weights(low - 0.5 - first), _edge_weights(high - 0.5 - last)
    total = sum_between(ions, first + 3, last)
    variance = abs(total)
    for k in range(3):
        # In a narrow window the two edges share samples.
        shared = first + k - last
        weight = (within[shared] if shared >= 0 else 1.0) - before[k]
        part = weight * ions[np.uint64(first + k)]
        total += part
        variance += abs(weight * part)
        if last + k >= first + 3:
            part = within[k] * ions[np.uint64(last + k)]
            total += part
            variance += abs(within[k] * part)
    return total, variance
