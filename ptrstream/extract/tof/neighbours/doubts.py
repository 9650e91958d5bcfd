"""Give each value the error that its neighbours add, and the flags that they pass on.

Limits for which no reason is given are empirical.
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof.integrate import Integrated
from ptrstream.extract.tof.neighbours.expected import ExpectedShapes
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Flag, FlagBits, Floats, Singles

_FLAG_OVERLAPPED = Flag.OVERLAPPED.value
_FLAG_INTERFERENCE = Flag.INTERFERENCE.value
_FLAG_NOT_RECORDED = Flag.NOT_RECORDED.value

# A value is overlapped if its error of axis, width and shape is over this share of it, and over so many
# times its counting error. The share is small, because the neighbour may have raised the value.
_OVERLAPPED_SHARE, _OVERLAPPED_SIGMAS = 0.13, 1.5
# A doubtful peak passes its flag on if it adds this share to a value, plus so many counting errors.
_NOTABLE_SHARE, _NOTABLE_SIGMAS = 0.1, 2.0


@kernel
def rates_with_doubts(
    windows: Windows,
    expected: ExpectedShapes,
    spectrum: Integrated,
    fit_variance: Floats,
    duration_s: float,
) -> tuple[Singles, Singles, FlagBits]:
    """Return the count rate of each peak in cps, its error, and its flags.

    Args:
        fit_variance: (peaks,) see `Neighbours.test`. It is overwritten.

    Returns:
        Three arrays (peaks,). A peak without a window or without data has NaN.
    """
    _, ions, variance, own_flags = spectrum
    tested, _, _, start, source, value_variance, _ = expected
    flags = windows.flags.copy()
    for k in range(tested.size):
        peak, systematic = tested[k], 0.0
        if fit_variance[peak]:
            systematic = max(fit_variance[peak] - variance[peak], 0.0)
        else:
            for entry in range(start[k], start[k + 1]):
                systematic += value_variance[entry] * ions[source[entry]] ** 2
            fit_variance[peak] = variance[peak] + systematic
        if not own_flags[peak] and is_overlapped(ions[peak], variance[peak], systematic):
            flags[peak] |= _FLAG_OVERLAPPED

    band, lower, peak_of = windows.band, windows.lower, windows.peak
    rows, upper = band.shape[0], band.shape[1] - lower - 1
    # A value that is corrected for a doubtful peak is doubtful too.
    for k in range(rows):
        peak = peak_of[k]
        if not own_flags[peak] or own_flags[peak] == _FLAG_NOT_RECORDED:
            continue
        is_sized = own_flags[peak] == _FLAG_INTERFERENCE and fit_variance[peak] > 0.0
        doubt = 2.0 * math.sqrt(fit_variance[peak]) if is_sized else abs(ions[peak])
        for j in range(max(k - upper, 0), min(k + lower + 1, rows)):
            other, added = (
                peak_of[j],
                abs(doubt * band[j, k - j + lower] / band[j, lower]),
            )  # M[j, k] / M[j, j]
            limit = _NOTABLE_SHARE * abs(ions[other]) + _NOTABLE_SIGMAS * math.sqrt(variance[other])
            if added > limit and not own_flags[other]:
                flags[other] |= own_flags[peak]
                if is_sized:
                    fit_variance[other] = max(fit_variance[other], variance[other]) + 0.25 * added**2

    cps, cps_err = np.empty(flags.size, np.float32), np.empty(flags.size, np.float32)
    for peak in range(flags.size):
        cps[peak] = cps_err[peak] = math.nan
    for peak in peak_of:
        flags[peak] |= own_flags[peak]
        if own_flags[peak] != _FLAG_NOT_RECORDED:
            cps[peak] = ions[peak] / duration_s
            cps_err[peak] = math.sqrt(max(fit_variance[peak], variance[peak])) / duration_s
    return cps, cps_err, flags


@inlined_kernel
def is_overlapped(ions: float, counting_variance: float, systematic_variance: float) -> bool:
    """Return whether a value owes more to the shapes of its neighbours than to counting."""
    return systematic_variance > max(
        (_OVERLAPPED_SHARE * ions) ** 2, _OVERLAPPED_SIGMAS**2 * counting_variance
    )
