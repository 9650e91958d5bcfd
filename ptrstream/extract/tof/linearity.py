"""Test on the isotope ratios of strong ions whether the detector is within its linear range.

1. Sum a window on an isotopologue of each ion, whether that is listed or not, and take other listed ions off.
2. Add the ratio to the ion's record, which says at which heights it was right or wrong (`isotope_record`).
3. A wrong ratio is not the detector's fault if a taller peak has the right one.
4. Otherwise the ion is flagged. If its ratio was right when it was weaker, or if a second ion is wrong the
   same way, the height at which the detector leaves its range is known. Then every taller peak is flagged.

The constants are empirical, unless they give a reason.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.baseline import Baseline
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.isotope_record import (
    HAS_CHANGED,
    LATEST,
    LINEAR_HEIGHT,
    TOLERANCE,
    WRONG_BY,
    WRONG_FORMULA_DEVIATION,
    WRONG_HEIGHT,
    IsotopeRecord,
    add_measurement,
    deviation_at,
    judge,
    largest_deviation,
)
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.tof.window_sum import sum_windows
from ptrstream.model import Flag, FlagBits, Floats, Ints, Mask, Singles

_FLAG_NONLINEAR = Flag.NONLINEAR.value
_FLAG_INTERFERENCE = Flag.INTERFERENCE.value

_HALF_WINDOW_FWHM = 1.0
# The lines of other ions are taken off the window if they are this abundant, and this close to it.
_LEAST_ABUNDANCE, _REACH_FWHM = 1e-3, 5.0
# A peak without a formula of its own is the isotopologue itself if it is this close to it.
_SAME_PEAK_FWHM = 0.3
# The excess of an isotopologue may have been fitted as a nuisance peak, up to this far from it.
_SAME_UNLISTED_PEAK_FWHM = 0.6
# Any other peak this close takes up a part of a wrong ratio, so a ratio that looks right proves nothing.
_CROWDED_FWHM = 1.25

# There is no test while this share of the expected ions comes from a peak that is itself out of range.
_DOUBTFUL_SHARE = 0.005
# An estimated isotopologue is so many times less sure than the rest of what lies under the tested one.
_WEIGHT_OF_ESTIMATE = 8.0

# A ratio is measured if this many ions are expected in the isotopologue.
_LEAST_IONS = 10.0
# To save time, an ion in the range that is known to be linear is measured in only one spectrum of so many,
# unless its isotopologue has this many ions.
_ONE_SPECTRUM_IN, _STRONG_IONS = 16, 2000.0
# A detector is linear while most extractions bring it no ion of a kind. With 10,000 extractions a second,
# which is few, that holds up to this count rate.
_ALWAYS_LINEAR_CPS = 7000.0
# A peak is taller than another only if it is so by this factor. Heights scatter from spectrum to spectrum.
_TALLER, _FAR_TALLER = 1.1, 2.5
# A taller peak clears the detector if its deviation is surely under this share of the one in question.
_CLEARING_SHARE = 0.5
# The range is taken to end at most this many times below the height at which a ratio was wrong.
_LARGEST_EXTRAPOLATION = 16.0
# In simulation, a peak near the end of the range is off by about this share of what that end implies.
_LIKELY_SHARE = 0.4
# A larger deviation is likelier to be another ion's doing, so it says nothing about other peaks.
_LARGEST_DEVIATION = 2.0
# A ratio that is surely this low flags its ion even if the detector is cleared.
_LOW_DEVIATION, _LOW_SIGMAS = -0.2, 3.0


class IsotopeTests(NamedTuple):
    """A window on an isotopologue of each ion that has one, and the record that the tests write to."""

    peak: Ints
    """(tests,) the index of the ion in the peak list."""
    low: Floats
    """(tests,) the lower edge of the window, in ``mz**exponent``."""
    high: Floats
    share: Floats
    """(tests,) the ions expected in the window, per ion of the main peak. It is 0 if there is no test."""
    is_crowded: Mask
    """(tests,) whether another peak is too close to the isotopologue to be told from it."""
    other_start: Ints
    """(tests + 1,) window k has the other lines from ``other_start[k]`` to ``other_start[k + 1]``."""
    other_peak: Ints
    """(lines,) the peak that each of them belongs to."""
    other_share: Floats
    """(lines,) the ions that it puts in the window, per ion of that peak."""
    other_is_estimated: Mask
    """(lines,) whether it is the isotopologue of a peak that is not listed."""
    per_fwhm: Floats
    """(peaks,) one over the width of each peak, in samples."""
    sums: Singles
    """This and the next two are the arrays of the `IsotopeRecord`."""
    verdicts: Floats
    clock: Floats


def _no_tests() -> IsotopeTests:
    record, numbers, indices = IsotopeRecord(()), np.zeros(0), np.zeros(0, np.int64)
    windows = indices, numbers, numbers, numbers, np.zeros(0, np.bool_)
    return IsotopeTests(
        *windows,
        indices,
        indices,
        numbers,
        np.zeros(0, np.bool_),
        numbers,
        record.sums,
        record.verdicts,
        record.clock,
    )


NO_ISOTOPE_TESTS = _no_tests()


def lay_out_isotope_tests(
    record: IsotopeRecord, pattern: IonPattern, model: PeakModel, unresolved: FlagBits
) -> IsotopeTests:
    """Return the tests for a new peak model.

    Args:
        record: of the peak list. Its past fades a little.
        pattern: with the true m/z. It may have further peaks after those of the list.
        unresolved: (peaks of the pattern,) `Windows.flags`.
    """
    record.fade()
    axis, tests = model.axis, record.peak.size

    def position(mz: Floats) -> Floats:
        return np.asarray(model.correction.apparent_mz(mz) ** axis.exponent)

    x = position(record.mz)
    fwhm = model.width.fwhm(axis.a * x) / axis.a

    def share_in_window(distance_fwhm: Floats) -> Floats:
        edges = np.array([[-_HALF_WINDOW_FWHM], [_HALF_WINDOW_FWHM]]) - distance_fwhm
        return np.asarray(np.diff(np.interp(edges, KNOTS, model.shape.cumulative), axis=0)[0])

    test, own_mz, abundance = record.lines[:, 0].astype(np.int64), record.lines[:, 1], record.lines[:, 2]
    own_shares = abundance * share_in_window((position(own_mz) - x[test]) / fwhm[test])
    share = np.bincount(test, own_shares, tests) * (unresolved[record.peak] == 0)

    # From here on, `test` and `line` have an entry for each line near each window.
    line = np.flatnonzero((pattern.line_abundance >= _LEAST_ABUNDANCE) & ~pattern.summed[pattern.line_peak])
    line = line[np.argsort(pattern.line_mz[line], kind="stable")]
    line_x = position(pattern.line_mz[line])
    first, stop = (np.searchsorted(line_x, x + side * _REACH_FWHM * fwhm) for side in (-1.0, 1.0))
    test = np.repeat(np.arange(tests), stop - first)
    near = first[test] + np.arange(test.size) - np.searchsorted(test, test)
    line, distance_fwhm = line[near], (line_x[near] - x[test]) / fwhm[test]

    peak = pattern.line_peak[line]
    is_main_line = pattern.line_mz[line] == pattern.mz[peak]
    may_be_isotopologue = np.ones(pattern.mz.size, np.bool_)
    may_be_isotopologue[: record.may_be_isotopologue.size] = record.may_be_isotopologue
    is_unlisted = peak >= record.may_be_isotopologue.size
    reach_fwhm = np.where(is_unlisted, _SAME_UNLISTED_PEAK_FWHM, _SAME_PEAK_FWHM)
    is_itself = is_main_line & may_be_isotopologue[peak] & (np.abs(distance_fwhm) < reach_fwhm)
    is_other = ~is_itself & (peak != record.peak[test])
    crowds = is_other & is_main_line & (np.abs(distance_fwhm) < _CROWDED_FWHM)
    return IsotopeTests(
        peak=record.peak,
        low=x - _HALF_WINDOW_FWHM * fwhm,
        high=x + _HALF_WINDOW_FWHM * fwhm,
        share=share.astype(np.float64),
        is_crowded=np.bincount(test[crowds], minlength=tests) > 0,
        other_start=np.searchsorted(test[is_other], np.arange(tests + 1)),
        other_peak=peak[is_other],
        other_share=(pattern.line_abundance[line] * share_in_window(distance_fwhm))[is_other],
        other_is_estimated=(~is_main_line & is_unlisted)[is_other],
        per_fwhm=1.0 / model.width.fwhm(axis.a * pattern.mz**axis.exponent),
        sums=record.sums,
        verdicts=record.verdicts,
        clock=record.clock,
    )


@kernel
def flag_nonlinear(
    tests: IsotopeTests,
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    baseline: Baseline,
    a: float,
    b: float,
    variance_to_mean: float,
    ions: Floats,
    variance: Floats,
    flags: FlagBits,
) -> float:
    """Add `Flag.NONLINEAR` to the `flags` of each ion that is beyond the linear range of the detector.

    An ion whose ratio is far too low while the detector is linear gets `Flag.INTERFERENCE`: another ion lies
    under it, or its formula is wrong.

    Args:
        a, b: the mass axis of this spectrum, in samples.
        ions, variance, flags: (peaks,) of this spectrum, in the order of the pattern.

    Returns:
        The height at which the linear range ends, or infinity if no end has been seen.
    """
    peaks, all_low, all_high, share, is_crowded, other_start, other_peak, other_share = tests[:8]
    other_is_estimated, per_fwhm, sums, verdicts, clock = tests[8:]
    if not peaks.size:
        return math.inf
    per_second = 1.0 / clock[1]
    least_ions = _ALWAYS_LINEAR_CPS * variance_to_mean * clock[1]
    # The heights that are known to be linear, as of the last spectrum.
    linear = _linear_height(verdicts)
    measures_all = clock[0] <= _ONE_SPECTRUM_IN or clock[0] % _ONE_SPECTRUM_IN == 0

    # 1. Measure the isotopologues.
    chosen, low, high, count = np.empty(peaks.size, np.int64), np.empty(peaks.size), np.empty(peaks.size), 0
    for k in range(peaks.size):
        peak = peaks[k]
        expected = ions[peak] * share[k] / variance_to_mean
        is_due = measures_all or expected > _STRONG_IONS or ions[peak] * per_fwhm[peak] * per_second > linear
        if is_due and expected > _LEAST_IONS and not flags[peak]:
            chosen[count], low[count], high[count] = k, all_low[k], all_high[k]
            count += 1
        elif measures_all and (verdicts[k, LINEAR_HEIGHT] or verdicts[k, WRONG_HEIGHT]):  # Its record fades.
            _judge_test(sums, verdicts, k, linear, is_crowded[k], least_ions * per_fwhm[peak] * per_second)
    net, net_variance, bad_bits = sum_windows(raw, corrected, baseline, low[:count], high[:count], a, b)

    # 2. Add each ratio to the record.
    height, at_most = np.zeros(count), np.empty(count)
    for n in range(count):
        k, peak, measured = chosen[n], peaks[chosen[n]], net[n]
        if bad_bits[n]:
            continue
        noise = variance_to_mean * net_variance[n] + share[k] ** 2 * variance[peak]
        doubtful = 0.0
        estimated = 0.0
        for line in range(other_start[k], other_start[k + 1]):
            from_other = other_share[line] * max(ions[other_peak[line]], 0.0)
            measured -= from_other
            doubtful += from_other if flags[other_peak[line]] else 0.0
            estimated += from_other if other_is_estimated[line] else 0.0
        expected, background = ions[peak] * share[k], max(net_variance[n] - measured, 0.0)
        background += _WEIGHT_OF_ESTIMATE * estimated
        if doubtful > _DOUBTFUL_SHARE * expected:
            continue
        height[n] = ions[peak] * per_fwhm[peak] * per_second
        # An isotopologue that came out low by chance must not get a small error for it.
        noise = max(noise, variance_to_mean * expected)
        level = add_measurement(sums[k], height[n], expected, measured, noise, background)
        at_most[n] = math.inf if is_crowded[k] else largest_deviation(sums[k], level)
        _judge_test(sums, verdicts, k, linear, is_crowded[k], least_ions * per_fwhm[peak] * per_second)

    # 3. Flag each ion whose wrong ratio no taller peak clears, and find where the range ends.
    linear = _linear_height(verdicts)
    # These have one entry for ratios that are too low, and one for those that are too high.
    witnesses, range_ends = np.zeros(2), np.full(2, math.inf)
    for k in range(peaks.size):
        wrong_height, deviation = verdicts[k, WRONG_HEIGHT], verdicts[k, WRONG_BY]
        is_cleared = wrong_height <= _TALLER * linear
        for n in range(0 if is_cleared else count):
            is_cleared |= height[n] >= wrong_height and at_most[n] < _CLEARING_SHARE * abs(deviation)
        # If a far taller peak's ratio is less wrong, another ion lies under this isotopologue.
        for other in range(0 if is_cleared or deviation < 0.0 else peaks.size):
            is_far_taller = _FAR_TALLER * wrong_height < verdicts[other, WRONG_HEIGHT] < math.inf
            is_cleared |= is_far_taller and abs(verdicts[other, WRONG_BY]) < deviation
        if is_cleared:
            continue
        end, side, peak = _end_of_range(wrong_height, deviation, linear), int(deviation > 0.0), peaks[k]
        if deviation < _LARGEST_DEVIATION:
            witnesses[side] += 1.0 + verdicts[k, HAS_CHANGED]
            range_ends[side] = min(range_ends[side], end)
        if not flags[peak] and ions[peak] > max(end * clock[1] / per_fwhm[peak], least_ions):
            flags[peak] = _FLAG_NONLINEAR

    # 4. Flag all peaks beyond that.
    for side in range(2):
        for peak in range(min(per_fwhm.size, ions.size) if witnesses[side] >= 2.0 else 0):
            if not flags[peak] and ions[peak] > max(range_ends[side] * clock[1] / per_fwhm[peak], least_ions):
                flags[peak] = _FLAG_NONLINEAR
    for n in range(count):
        k, peak = chosen[n], peaks[chosen[n]]
        if height[n] and not flags[peak] and ions[peak] * share[k] > _STRONG_IONS * variance_to_mean:
            _, deviation, error, systematic = deviation_at(sums[k], LATEST)
            if WRONG_FORMULA_DEVIATION < deviation < _LOW_DEVIATION - _LOW_SIGMAS * error - systematic:
                flags[peak] = _FLAG_INTERFERENCE
    return float(min(range_ends[0], range_ends[1]))


def likely_deviations(tests: IsotopeTests, range_end: float, cps: Singles) -> Floats:
    """Return (peaks,) by what share each count rate is likely off.

    The end of the range is cautious, as it takes a deviation to grow in proportion to the height.
    """
    return np.asarray(_LIKELY_SHARE * TOLERANCE * cps * tests.per_fwhm / range_end)


@inlined_kernel
def _linear_height(verdicts: Floats) -> float:
    """Return the greatest height at which any ion has had the right ratio."""
    height = 0.0
    for k in range(verdicts.shape[0]):
        height = max(height, verdicts[k, LINEAR_HEIGHT])
    return height


@inlined_kernel
def _judge_test(
    sums: Singles, verdicts: Floats, test: int, linear: float, is_crowded: bool, always_linear: float
) -> None:
    judge(sums[test], max(_TALLER * linear, always_linear), verdicts[test])
    if is_crowded:
        verdicts[test, LINEAR_HEIGHT] = 0.0


@inlined_kernel
def _end_of_range(wrong_height: float, deviation: float, linear: float) -> float:
    """Return the height at which a deviation that grows in proportion to the height starts to matter."""
    share = max(TOLERANCE / abs(deviation), 1.0 / _LARGEST_EXTRAPOLATION)
    return min(max(share * wrong_height, _TALLER * linear), wrong_height / _TALLER)
