"""Test on the isotope ratios of strong ions whether the detector is within its linear range."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.baseline import Baseline
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.extract.tof.window_sum import sum_windows
from ptrstream.model import Flag, FlagBits, Floats, Ints, Peak

_FLAG_NONLINEAR = Flag.NONLINEAR.value

_HALF_WINDOW_FWHM = 1.0
# The isotope ratio is tested only on an isotopologue of at least this abundance.
_LEAST_TESTED_ABUNDANCE = 0.01
# An ion's isotope ratio is tested if this many ions are expected in its largest isotopologue.
_ISOTOPE_TEST_IONS = 2000.0
# The ratio is too low below this share of the natural one, by this many standard deviations.
_LOW_ISOTOPE_RATIO = 0.8
_LOW_ISOTOPE_SIGMAS = 3.0
# Below this share, the likelier cause is that the listed formula is wrong.
_WRONG_FORMULA_RATIO = 0.25


class IsotopeTests(NamedTuple):
    """A window on the largest isotopologue of each ion that has one. All arrays are (tests,)."""

    peak: Ints
    """The index of the ion in the peak list."""
    low: Floats
    """The lower edge of the window, in ``mz**exponent``."""
    high: Floats
    share: Floats
    """The ions expected in the window, per ion of the main peak."""


NO_ISOTOPE_TESTS = IsotopeTests(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))


def lay_out_isotope_tests(
    peaks: Sequence[Peak], pattern: IonPattern, model: PeakModel, unresolved: FlagBits
) -> IsotopeTests:
    """Return the tests for a peak list. `pattern` has the true m/z, and `unresolved` is `Windows.flags`."""
    axis, peak, abundance = model.axis, pattern.line_peak, pattern.line_abundance
    x = model.correction.apparent_mz(pattern.line_mz) ** axis.exponent
    fwhm = model.width.fwhm(axis.a * x) / axis.a
    minor = np.flatnonzero((unresolved[peak] == 0) & ~pattern.summed[peak] & (abundance != 1.0))
    candidates = minor[abundance[minor] >= _LEAST_TESTED_ABUNDANCE]
    candidates = candidates[np.lexsort((-abundance[candidates], peak[candidates]))]
    largest = candidates[np.unique(peak[candidates], return_index=True)[1]]
    low, high = np.zeros(len(peaks)), np.zeros(len(peaks))
    low[peak[largest]] = x[largest] - _HALF_WINDOW_FWHM * fwhm[largest]
    high[peak[largest]] = x[largest] + _HALF_WINDOW_FWHM * fwhm[largest]
    before_low, before_high = (
        np.interp((edge[peak[minor]] - x[minor]) / fwhm[minor], KNOTS, model.shape.cumulative)
        for edge in (low, high)
    )
    share = np.bincount(peak[minor], abundance[minor] * (before_high - before_low), len(peaks))
    tested = peak[largest]
    return IsotopeTests(tested, low[tested], high[tested], share[tested].astype(np.float64))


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
) -> None:
    """Add `Flag.NONLINEAR` to the `flags` of each ion whose isotope ratio is not the natural one.

    Args:
        a, b: the mass axis of this spectrum, in samples.
        ions, variance, flags: (peaks,) of this spectrum, in the order of the peak list.
    """
    strong, low, high = np.empty(tests.peak.size, np.int64), tests.low.copy(), tests.high.copy()
    count = 0
    for k in range(tests.peak.size):
        peak = tests.peak[k]
        if not flags[peak] and ions[peak] * tests.share[k] > _ISOTOPE_TEST_IONS * variance_to_mean:
            strong[count], low[count], high[count] = k, low[k], high[k]
            count += 1
    isotope = sum_windows(raw, corrected, baseline, low[:count], high[:count], a, b)
    for n in range(count):
        peak = tests.peak[strong[n]]
        expected = ions[peak] * tests.share[strong[n]]
        is_low = isotope_ratio_is_low(isotope.net[n], expected, variance_to_mean * isotope.variance[n])
        if is_low and not isotope.bad_bits[n]:
            flags[peak] |= _FLAG_NONLINEAR


@inlined_kernel
def isotope_ratio_is_low(measured: float, expected: float, variance: float) -> bool:
    """Return whether an isotopologue has too few ions for a detector in its linear range.

    An interference can only raise the `measured` ions, so a low value cannot be explained by one.
    """
    highest = _LOW_ISOTOPE_RATIO * expected - _LOW_ISOTOPE_SIGMAS * math.sqrt(variance)
    return _WRONG_FORMULA_RATIO * expected < measured < highest
