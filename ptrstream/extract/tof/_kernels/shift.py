"""Add one spectrum to another whose mass axis is slightly different."""

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import BLOCK, BadSampleMask, any_bad
from ptrstream.model import Singles

# The shift changes so slowly along a spectrum that this many samples can share one.
_SAMPLES_PER_SHIFT = 128


@kernel
def add_shifted(
    total: Singles,
    total_bad_bits: BadSampleMask,
    ions: Singles,
    bad_bits: BadSampleMask,
    scale: float,
    offset: float,
) -> None:
    """Add to ``total[i]`` the value of `ions` at position ``scale * i + offset``, and move the mask likewise.

    Cubic interpolation keeps the centre and the variance of every peak. A straight line would widen them.
    Samples whose four neighbours do not all lie inside `ions` get nothing.
    """
    for start in range(0, total.size, _SAMPLES_PER_SHIFT):
        shift = (scale - 1.0) * (start + 0.5 * _SAMPLES_PER_SHIFT) + offset
        whole = math.floor(shift)
        t = shift - whole
        w0 = np.float32(-t * (t - 1.0) * (t - 2.0) / 6.0)
        w1 = np.float32((t + 1.0) * (t - 1.0) * (t - 2.0) / 2.0)
        w2 = np.float32(-(t + 1.0) * t * (t - 2.0) / 2.0)
        w3 = np.float32((t + 1.0) * t * (t - 1.0) / 6.0)
        first = max(start, 1 - whole)
        stop = min(start + _SAMPLES_PER_SHIFT, total.size - max(2 + whole, 0))
        for k in range(stop - first):
            # With unsigned indices numba need not test for negative ones, and can vectorise this loop.
            i = first + k + whole
            before, at = ions[np.uint64(i - 1)], ions[np.uint64(i)]
            after, second_after = ions[np.uint64(i + 1)], ions[np.uint64(i + 2)]
            total[np.uint64(first + k)] += w0 * before + w1 * at + w2 * after + w3 * second_after

    for block in range(bad_bits.size if any_bad(bad_bits) else 0):
        if bad_bits[block]:
            moved = round((block - offset / BLOCK) / scale)
            total_bad_bits[min(max(moved, 0), total_bad_bits.size - 1)] |= bad_bits[block]
