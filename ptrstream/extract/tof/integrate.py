"""Find the count rate of each listed ion in one spectrum (Holzinger 2015, Sect. 2.1.7).

Each ion has a window (see `windows.py`). With w the window sums less the baseline, and M[j, k] the share of
ion k and its isotopologues that falls in window j, the ions x follow from

    M x = w        var(x[k]) = sum over j of inverse(M)[k, j]**2 var(w[j])        cps = x / duration

This corrects for overlapping peaks, for the tails outside a window and for isotopologues, all at once.
Windows after the last row of M are plain sums: for those, x = w.

The constants are empirical, unless they give a reason.
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.banded import propagate, solve
from ptrstream.extract.tof.baseline import PeakFreeRegions, measure_baseline
from ptrstream.extract.tof.counts import (
    MISSING,
    SATURATED,
    CorrectedSpectrum,
    RawSpectrum,
)
from ptrstream.extract.tof.dead_time import loss_per_count
from ptrstream.extract.tof.linearity import IsotopeTests, flag_nonlinear
from ptrstream.extract.tof.window_sum import sum_windows
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Flag, FlagBits, Floats, Singles

# Kernels need the flags as plain numbers.
_FLAG_SATURATED = Flag.SATURATED.value
_FLAG_OVERLAPPED = Flag.OVERLAPPED.value
_FLAG_NOT_RECORDED = Flag.NOT_RECORDED.value

# One shape describes the tail of any one real peak to about this relative error.
_TAIL_ERROR = 0.2
_TAIL_ERROR_SIGMAS = 2.0
# A neighbour matters to a window if it makes up this share of it.
_NOTABLE_SHARE = 0.05


@kernel
def integrate(
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    regions: PeakFreeRegions,
    windows: Windows,
    tests: IsotopeTests,
    a: float,
    b: float,
    baseline_variance_to_mean: float,
    variance_to_mean: float,
    duration_s: float,
) -> tuple[Singles, Singles, FlagBits]:
    """Integrate one spectrum.

    Args:
        raw, corrected: the spectrum, as `Detector.record` has left it.
        regions: where the baseline is measured.
        windows: the windows and the matrix M.
        a, b: the mass axis of this spectrum, in samples.
        baseline_variance_to_mean: the variance of a sample over its mean, in the baseline.
        variance_to_mean: the same in a peak. Both are 1 for counted ions.
        duration_s: the time over which the spectrum was summed.

    Returns:
        Three arrays (peaks,) in the order of the peak list: the count rates in cps, their counting errors
        (one standard deviation), and the flags. An ion without a window or without data has NaN.
    """
    # 1. Measure w and its variance.
    loss = loss_per_count(raw.dead_samples, raw.extractions)
    baseline = measure_baseline(corrected, regions, a, b, baseline_variance_to_mean, loss)
    net, net_variance, bad_bits = sum_windows(raw, corrected, baseline, windows.low, windows.high, a, b)
    window_flags = np.empty(net.size, np.uint32)
    for k in range(net.size):
        # An empty window is not a certain zero: it has the error of one ion.
        net_variance[k] = variance_to_mean * max(net_variance[k], variance_to_mean)
        window_flags[k] = _flag_of(bad_bits[k])

    # 2. Solve for x and its variance.
    ions = solve(windows.lu, windows.lower, net)
    variance = propagate(windows.inverse, windows.lower, net_variance)

    # 3. Test on the largest isotopologue of each strong ion whether the detector was linear.
    nonlinear = np.zeros(windows.flags.size, np.uint32)
    by_peak, variance_by_peak = np.zeros(nonlinear.size), np.zeros(nonlinear.size)
    for k in range(ions.size):
        by_peak[windows.peak[k]], variance_by_peak[windows.peak[k]] = ions[k], variance[k]
        nonlinear[windows.peak[k]] = window_flags[k]
    flag_nonlinear(
        tests, raw, corrected, baseline, a, b, variance_to_mean, by_peak, variance_by_peak, nonlinear
    )
    for k in range(ions.size):
        window_flags[k] = nonlinear[windows.peak[k]]

    # 4. Put the flags and the rates into the order of the peak list.
    flags = _flags_of_peaks(windows, net, net_variance, ions, window_flags)
    cps, cps_err = np.empty(flags.size, np.float32), np.empty(flags.size, np.float32)
    cps[:] = cps_err[:] = math.nan
    for k in range(ions.size):
        if window_flags[k] != _FLAG_NOT_RECORDED:
            cps[windows.peak[k]] = ions[k] / duration_s
            cps_err[windows.peak[k]] = math.sqrt(variance[k]) / duration_s
    return cps, cps_err, flags


@inlined_kernel
def _flag_of(bad_bits: int) -> int:
    if bad_bits & MISSING:
        return _FLAG_NOT_RECORDED
    return _FLAG_SATURATED if bad_bits & SATURATED else 0


@inlined_kernel
def is_overlapped(own: float, from_others: float, variance: float) -> bool:
    """Return whether a window holds mostly other ions, and the error of their tails exceeds its noise."""
    return from_others > own and _TAIL_ERROR * from_others > _TAIL_ERROR_SIGMAS * math.sqrt(variance)


@inlined_kernel
def _flags_of_peaks(
    windows: Windows, net: Floats, net_variance: Floats, ions: Floats, window_flags: FlagBits
) -> FlagBits:
    """Return the flags of each listed peak: those of its own window, and the doubts from its neighbours."""
    band, lower, peak, flags = windows.band, windows.lower, windows.peak, windows.flags.copy()
    rows, upper = band.shape[0], band.shape[1] - lower - 1
    for k in range(ions.size):
        flags[peak[k]] |= window_flags[k]
        if k >= rows or window_flags[k] == _FLAG_NOT_RECORDED:
            continue
        own = band[k, lower] * ions[k]
        if is_overlapped(abs(own), abs(net[k] - own), net_variance[k]):
            flags[peak[k]] |= _FLAG_OVERLAPPED
        is_merged = windows.flags[peak[k]] != 0
        if not (is_merged or window_flags[k]):
            continue
        for j in range(max(k - upper, 0), min(k + lower + 1, rows)):
            if j == k or window_flags[j] == _FLAG_NOT_RECORDED:
                continue
            added = abs(band[j, k - j + lower] * ions[k])  # M[j, k] x[k]
            # Where in a merged group its ions lie is unknown, and so is what they add to a neighbour.
            is_notable = added > _NOTABLE_SHARE * abs(band[j, lower] * ions[j])
            if is_merged and is_notable and added * added > net_variance[j]:
                flags[peak[j]] |= _FLAG_OVERLAPPED
            # A value that is corrected for a doubtful peak is doubtful too.
            if added > _NOTABLE_SHARE * abs(net[j]):
                flags[peak[j]] |= window_flags[k]
    return flags
