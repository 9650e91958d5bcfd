"""Test in each spectrum whether each listed peak has the shape that its neighbours and its value give it.

Eight bins around the peak are compared with `ExpectedShapes`. A peak that differs is a suspect, and its
region is fitted (`suspects.py`). The misfits of the last few spectra are added up too, as one spectrum of a
weak ion shows little.

An isotopologue can lie too close to a listed peak to change its shape. So the place one 13C lower is
looked at as well. Limits for which no reason is given are empirical.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.dead_time import correct_range, light_window_factor, mean_factor
from ptrstream.extract.tof._kernels.misfit import add_up_shares, sum_bins
from ptrstream.extract.tof._kernels.sums import sum_between
from ptrstream.extract.tof.baseline import baseline_level
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum, bad_bits_between
from ptrstream.extract.tof.integrate import Integrated
from ptrstream.extract.tof.neighbours.expected import TEST_BINS, TEST_EDGES, ExpectedShapes
from ptrstream.extract.tof.neighbours.local_fit import counting_variance
from ptrstream.model import Flag, Floats, Ints, Mask

_WITHOUT_SHAPE = (Flag.SATURATED | Flag.NOT_RECORDED).value

# A value this close to zero, in standard deviations or in ions, cannot hide anything.
_LEAST_TESTED_SIGMAS, _LEAST_TESTED_IONS = 3.0, 10.0
# The test has six degrees of freedom. A sound peak passes the first limit 199 times in 200.
_CHI_SQUARED_FOR_FIT, _CHI_SQUARED_FOR_WATCH = 18.0, 34.0
_FADING = 0.92
# The baseline under a peak may be off by this share.
_BASELINE_ERROR = 0.1
# A change of a value matters if it is over this share of it, plus so many standard deviations.
_NOTABLE_SHARE, _NOTABLE_SIGMAS = 0.04, 2.5
# What lies one 13C lower is summed this far to either side. It may grow by this share without a new fit.
_PARENT_REACH_FWHM, _PARENT_GROWTH = 0.7, 0.3


class Parents(NamedTuple):
    """The places one 13C below the tested peaks. Both arrays are (tested,)."""

    x: Floats
    """NaN where a peak with a window lies, whose isotopologue is subtracted anyway."""
    carbon_13: Floats
    """The likely abundance of the 13C isotopologue of an ion there."""


class Misfits(NamedTuple):
    """Fading sums over the spectra in which each listed peak was tested."""

    residual: Floats
    """(listed peaks, `TEST_BINS`)."""
    variance: Floats
    """The variance of `residual` from counting."""
    spectra: Floats
    """(listed peaks,)."""
    gap: Floats
    """(listed peaks,) the spectra since the last test, by which the sums have yet to fade."""
    parent_ions: Floats
    """(listed peaks,) the ions one 13C below each peak, when that place was last fitted."""
    needs_watch: Mask
    """(listed peaks,) is set for a peak whose region should be summed and searched."""
    is_urgent: Mask
    """(listed peaks,) is set as well if one spectrum has shown a new peak there."""

    @classmethod
    def empty(cls, listed: int) -> Misfits:
        residual, variance = np.zeros((2, listed, TEST_BINS))
        spectra, gap, parent_ions = np.zeros((3, listed))
        return cls(residual, variance, spectra, gap, parent_ions, *np.zeros((2, listed), np.bool_))

    def forget(self, peaks: Ints) -> None:
        """Start the sums of these peaks again, and take back every call for a watch."""
        self.residual[peaks] = self.variance[peaks] = self.spectra[peaks] = 0.0
        self.needs_watch[:] = self.is_urgent[:] = False


class Suspects(NamedTuple):
    """The regions of one spectrum that need a fit. All arrays are (suspects,)."""

    peak: Ints
    x: Floats
    fwhm: Floats
    carbon_13: Floats
    """0 for the region of the peak itself, and else `Parents.carbon_13`."""


@kernel
def find_suspects(
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    spectrum: Integrated,
    expected: ExpectedShapes,
    parents: Parents,
    misfits: Misfits,
    a: float,
    b: float,
    variance_to_mean: float,
    electronic_variance: float,
    first_x: float,
) -> Suspects:
    """Test the listed peaks from `first_x` on, in one spectrum. `a` and `b` are its axis, in samples."""
    baseline, ions, variance, flags = spectrum
    tested, tested_x, tested_fwhm, start, source, _, shares = expected
    samples, scale, extractions, dead_samples, _, _ = raw
    corrected_ions, block_sums, factors, bad_bits = corrected
    summed, summed_variance, summed_spectra, gap, parent_ions, needs_watch, _ = misfits
    parent_x, parent_carbon_13 = parents
    counts, model = np.empty(TEST_BINS), np.empty(2 * TEST_BINS, np.float32)
    peaks, numbers, found = np.empty(2 * tested.size, np.int64), np.empty((3, 2 * tested.size)), 0
    for k in range(tested.size):
        peak = tested[k]
        least = max(_LEAST_TESTED_SIGMAS**2 * variance[peak], (_LEAST_TESTED_IONS * variance_to_mean) ** 2)
        # Few ions give a negative value a small error by chance, so that must lie twice as far from zero.
        if (
            flags[peak] & _WITHOUT_SHAPE
            or tested_x[k] < first_x
            or not ions[peak] ** 2 > (least if ions[peak] > 0.0 else 4.0 * least)
        ):
            gap[peak] += 1.0
            continue
        centre, fwhm = a * tested_x[k] + b, a * tested_fwhm[k]
        low, high = centre + TEST_EDGES[0] * fwhm, centre + TEST_EDGES[-1] * fwhm
        if bad_bits_between(bad_bits, low, high):
            continue

        # 1. Compare the bins with the expected shape.
        factor = light_window_factor(block_sums, extractions, dead_samples, low, high)
        if not math.isnan(factor):
            sum_bins(samples, centre, fwhm, TEST_EDGES, scale * factor, counts)
        else:
            correct_range(raw, corrected, low, high)
            sum_bins(corrected_ions, centre, fwhm, TEST_EDGES, 1.0, counts)
            factor = mean_factor(block_sums, factors, low, high)
        add_up_shares(shares, source, start[k], start[k + 1], ions, model)
        level, chi_squared, summed_chi_squared = baseline_level(baseline, centre) * fwhm, 0.0, 0.0
        fading, gap[peak] = _FADING ** (1.0 + gap[peak]) if gap[peak] else _FADING, 0.0
        spectra = summed_spectra[peak] = fading * summed_spectra[peak] + 1.0
        for n in range(TEST_BINS):
            width = TEST_EDGES[n + 1] - TEST_EDGES[n]
            under = level * width
            residual = counts[n] - model[n] - under
            noise = counting_variance(counts[n], model[n] + under, variance_to_mean * factor)
            noise += electronic_variance * fwhm * width
            systematic = model[TEST_BINS + n] + (_BASELINE_ERROR * under) ** 2
            chi_squared += residual**2 / (noise + systematic)
            summed[peak, n] = fading * summed[peak, n] + residual
            summed_variance[peak, n] = fading**2 * summed_variance[peak, n] + noise
            summed_chi_squared += summed[peak, n] ** 2 / (summed_variance[peak, n] + spectra**2 * systematic)
        needs_watch[peak] |= not flags[peak] and spectra > 3.0 and summed_chi_squared > _CHI_SQUARED_FOR_WATCH
        if chi_squared > _CHI_SQUARED_FOR_FIT:
            peaks[found], numbers[0, found], numbers[1, found], numbers[2, found] = (
                peak,
                tested_x[k],
                tested_fwhm[k],
                0.0,
            )
            found += 1

        # 2. See whether something has risen one 13C lower.
        low = a * parent_x[k] + b - _PARENT_REACH_FWHM * fwhm
        high = low + 2.0 * _PARENT_REACH_FWHM * fwhm
        if low > 0.0 and not bad_bits_between(bad_bits, low, high):
            rise = scale * sum_between(samples, int(low), int(high) + 1) - parent_ions[peak]
            unexplained = parent_carbon_13[k] * (rise - _PARENT_GROWTH * parent_ions[peak])
            if unexplained > notable_change(ions[peak], variance[peak]):
                peaks[found], numbers[0, found], numbers[1, found] = peak, parent_x[k], tested_fwhm[k]
                numbers[2, found], found = parent_carbon_13[k], found + 1
            elif rise < 0.0:
                parent_ions[peak] += (1.0 - _FADING) * rise
    return Suspects(peaks[:found], numbers[0, :found], numbers[1, :found], numbers[2, :found])


@inlined_kernel
def notable_change(ions: float, variance: float) -> float:
    """Return by how many ions a value must be off to need a flag."""
    return _NOTABLE_SHARE * abs(ions) + _NOTABLE_SIGMAS * math.sqrt(variance)
