"""Follow the mass axis from spectrum to spectrum.

Each calibrant has a fading sum of the samples around it. With n the length of the sums, in spectra:

    sum = (1 - 1 / n) * sum + spectrum

n is as small as still gives the axis the wanted counting error. Old counts are dropped when a peak
vanishes or all peaks jump. The calibrants are measured in their sums. One that is saturated, gone, or
wider than the others is left out, and the axis is fitted to the rest (`fit`).

Positions and widths are in samples. Limits for which no reason is given are empirical.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof._kernels.dead_time import correct_range
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum, bad_bits_between
from ptrstream.extract.tof.mass_axis.calibrants import Calibrants
from ptrstream.extract.tof.mass_axis.fit import AxisFit, fit_axis
from ptrstream.extract.tof.peaks.centroid import REACH_FWHM, find_centre, slope_and_curvature, width_and_area
from ptrstream.extract.tof.peaks.finder import INTACT_REACH_FWHM
from ptrstream.model import Floats, Ints, Mask, MassAxis, Singles

# About 1.5 ppm at a resolution of 4000.
_WANTED_ERROR_FWHM = 0.006
_MAX_SUM_S = 30.0

# A fit is accepted if its error is below this, and this share of the calibrants that are present agree.
_MAX_ERROR_FWHM, _MIN_AGREEING_SHARE = 0.12, 0.6
# A large move also needs this share of all calibrants.
_LARGE_MOVE_FWHM, _MIN_SHARE_FOR_LARGE_MOVE = 0.3, 0.4

# A peak has vanished if this share of it, or less, is left, and the loss has this chi-squared (4 sigma).
_VANISHED_SHARE, _VANISHED_CHI_SQUARED = 0.25, 16.0
# The peaks have jumped if their common shift has this chi-squared (4.5 sigma).
_JUMP_CHI_SQUARED = 20.0

# Changes of width are in log(width). Their scatter beyond counting evens out the weights in their median.
_MEDIAN_SCATTER, _WIDTH_SCATTER = 0.03, 0.01
# A calibrant is overlapped if its change differs from the common one by this, plus so many errors.
_OVERLAP_CHANGE, _OVERLAP_SIGMAS = 0.12, 3.0
# The instrument's widths have changed if the common change exceeds this, plus so many errors.
_COMMON_CHANGE, _COMMON_CHANGE_SIGMAS = 0.015, 5.0


class TrackedAxis(NamedTuple):
    """The axis of one spectrum."""

    axis: MassAxis
    residual_ppm: float
    """The RMS error of the corrected axis at ions left out of its fit. NaN with under three calibrants."""
    calibrants: int
    """How many calibrants the axis was fitted to."""
    widths_changed: bool
    """The calibrants are wider or narrower than in the peak model."""
    error_fwhm: float
    """The counting error of this spectrum's axis, in widths, as the RMS over the places of the calibrants."""


class _FadingSums(NamedTuple):
    ions: Singles
    """(calibrants, samples) with each calibrant in the middle of its row."""
    first: Ints
    """(calibrants,) the sample of the spectrum at which each row starts."""
    spectra: Floats
    """(calibrants,) the faded number of spectra in each row. 0 marks a row whose counts are dropped."""


class AxisTracker:
    """Follows one set of calibrants."""

    def __init__(self, calibrants: Calibrants, axis: MassAxis, earlier: AxisTracker | None) -> None:
        """Start at `axis`. The sums of calibrants that `earlier` followed too are kept."""
        self.axis = axis
        self._calibrants = calibrants
        self._root = calibrants.apparent_mz**axis.exponent
        self._relative_fwhm = float(np.mean(calibrants.fwhm / (axis.a * self._root)))
        self._origin = axis.b
        # A centre may lie one width from where it is expected.
        size, half = calibrants.mz.size, math.ceil((REACH_FWHM + 1.0) * calibrants.fwhm.max()) + 2
        self._sums = _FadingSums(
            np.zeros((size, 2 * half + 1), np.float32), np.zeros(size, np.int64), np.zeros(size)
        )
        self._sum_spectra = 1.0
        if earlier:
            self._take_over_sums(earlier)

    def _take_over_sums(self, earlier: AxisTracker) -> None:
        self._sum_spectra = earlier._sum_spectra
        sums, old_sums = self._sums, earlier._sums
        _, new, old = np.intersect1d(self._calibrants.mz, earlier._calibrants.mz, return_indices=True)
        half, old_half = sums.ions.shape[1] // 2, old_sums.ions.shape[1] // 2
        both = min(half, old_half)
        kept = old_sums.ions[old, old_half - both : old_half + both + 1]
        sums.ions[new, half - both : half + both + 1] = kept
        sums.first[new] = old_sums.first[old] + old_half - half
        sums.spectra[new] = old_sums.spectra[old]

    def follow(
        self, raw: RawSpectrum, corrected: CorrectedSpectrum, duration_s: float, variance_to_mean: float
    ) -> TrackedAxis | None:
        """Add a spectrum and fit the axis. Return None if the calibrants are gone or disagree.

        Args:
            raw: the spectrum as it was recorded.
            corrected: the same after dead-time correction. The samples that are needed are filled in here.
            duration_s: of the spectrum.
            variance_to_mean: of a sample; 1 for counted ions.
        """
        calibrants, last = self._calibrants, self.axis
        fit_fields, widths_changed, summed_spectra = _add_and_fit(
            self._sums,
            raw,
            corrected,
            self._root,
            calibrants.fwhm,
            calibrants.systematic_err,
            (last.a, last.b, self._origin),
            1.0 - 1.0 / self._sum_spectra,
            variance_to_mean,
        )
        fit = AxisFit._make(fit_fields)
        # The counting error falls with the square root of the number of spectra.
        longest = max(_MAX_SUM_S / duration_s, 1.0)
        wanted = summed_spectra * (fit.error_fwhm / _WANTED_ERROR_FWHM) ** 2 if fit.agreeing else longest
        self._sum_spectra = max(min(wanted, longest), 1.0)
        if not _is_reliable(fit, calibrants.mz.size):
            return None
        self.axis = MassAxis(fit.a, fit.b, last.exponent)
        # To the residual of the sum come this spectrum's counting error, and any change in the axis' form.
        since_sum = math.hypot(fit.error_fwhm * self._relative_fwhm, fit.relative_misfit)
        residual_ppm = math.hypot(calibrants.residual_ppm, 1e6 * since_sum / last.exponent)
        return TrackedAxis(self.axis, residual_ppm, fit.agreeing, widths_changed, fit.error_fwhm)


def _is_reliable(fit: AxisFit, calibrants: int) -> bool:
    needed = max(min(2, calibrants), _MIN_AGREEING_SHARE * fit.present)
    if fit.move_fwhm > _LARGE_MOVE_FWHM:
        needed = max(needed, _MIN_SHARE_FOR_LARGE_MOVE * calibrants)
    return fit.agreeing >= needed and fit.error_fwhm < _MAX_ERROR_FWHM


@kernel
def _add_and_fit(
    sums: _FadingSums,
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    root: Floats,
    fwhm: Floats,
    systematic_err: Floats,
    last_axis: tuple[float, float, float],
    fading: float,
    variance_to_mean: float,
) -> tuple[tuple[float, ...], bool, float]:
    """Return the fields of an `AxisFit`, whether the widths have changed, and the most spectra in a sum.

    `last_axis` is a, b and the origin, as `fit_axis` takes them.
    """
    a, b, origin = last_axis
    ions, length = corrected.ions, sums.ions.shape[1]
    expected, usable = np.empty(root.size), np.empty(root.size, np.bool_)
    for k in range(root.size):
        expected[k] = a * root[k] + b
        correct_range(raw, corrected, expected[k] - (length // 2 + 1.0), expected[k] + (length // 2 + 1.0))
    for k in range(root.size):
        start, reach = round(expected[k]) - length // 2, INTACT_REACH_FWHM * fwhm[k]
        is_damaged = bad_bits_between(corrected.bad_bits, expected[k] - reach, expected[k] + reach)
        usable[k] = not is_damaged and start >= 0 and start + length <= ions.size
        if not usable[k]:
            sums.spectra[k] = 0.0
    if fading > 0.0 and _compare_with_sums(sums, ions, expected, fwhm, variance_to_mean):
        fading = 0.0
    longest = _fade_and_add(sums, ions, expected, usable, fading)
    centre, centre_err, widths_changed = _measure_calibrants(sums, expected, fwhm, variance_to_mean)
    fit = fit_axis(root, centre, centre_err, systematic_err, fwhm, a, b, origin)
    # A plain tuple reaches Python much faster than a named one.
    return fit[:], widths_changed, longest


@kernel
def _compare_with_sums(
    sums: _FadingSums, ions: Singles, expected: Floats, fwhm: Floats, variance_to_mean: float
) -> bool:
    """Drop the sum of each peak that has vanished. Return whether all peaks have jumped or vanished.

    The curvature at the expected place measures a peak's size, and slope over curvature its offset. The
    common shift and the common loss are weighted means, each kept as a weighted sum and a total weight.
    """
    rows, first, spectra = sums
    shift = shift_weight = loss = loss_weight = 0.0
    for k in range(expected.size):
        if spectra[k] == 0.0:
            continue
        old_slope, old_curvature, slope_var, curvature_var = slope_and_curvature(
            rows[k], expected[k] - first[k], fwhm[k]
        )
        if not old_curvature > 0.0:
            continue
        slope, curvature, new_slope_var, _ = slope_and_curvature(ions, expected[k], fwhm[k])
        # From here on, all is for one spectrum.
        usual = old_curvature / spectra[k]
        curvature_var *= variance_to_mean / spectra[k]
        slope_var = variance_to_mean * max(new_slope_var, slope_var / spectra[k]) * (1.0 + 1.0 / spectra[k])
        lost = usual - curvature
        if curvature < _VANISHED_SHARE * usual and lost**2 > _VANISHED_CHI_SQUARED * curvature_var:
            spectra[k] = 0.0
        elif old_curvature > abs(old_slope):
            shift += (slope - curvature * old_slope / old_curvature) * usual / slope_var
            shift_weight += usual * usual / slope_var
            loss += lost * usual / curvature_var
            loss_weight += usual * usual / curvature_var
    jumped = shift * shift > _JUMP_CHI_SQUARED * shift_weight
    mostly_lost = loss > (1.0 - _VANISHED_SHARE) * loss_weight
    return jumped or (mostly_lost and loss * loss > _VANISHED_CHI_SQUARED * loss_weight)


@kernel
def _fade_and_add(sums: _FadingSums, ions: Singles, expected: Floats, usable: Mask, fading: float) -> float:
    """Centre each row on its calibrant, fade it and add the spectrum. Return the most spectra in a row."""
    rows, first, spectra = sums
    length = rows.shape[1]
    longest = 0.0
    for k in range(expected.size):
        start = round(expected[k]) - length // 2
        row, moved = rows[k], start - first[k]
        factor = np.float32(fading if spectra[k] > 0.0 else 0.0)
        if factor > 0.0 and moved:
            # In this order, each sample is read before it is overwritten.
            for i in range(length) if moved > 0 else range(length - 1, -1, -1):
                row[i] = row[i + moved] if 0 <= i + moved < length else 0.0
        if usable[k]:
            new = ions[start : start + length]
            for i in range(length):
                row[i] = factor * row[i] + new[i]
        else:
            row[:] = 0.0
        first[k] = start
        spectra[k] = factor * spectra[k] + 1.0 if usable[k] else 0.0
        longest = max(longest, spectra[k])
    return longest


@kernel
def _measure_calibrants(
    sums: _FadingSums, expected: Floats, fwhm: Floats, variance_to_mean: float
) -> tuple[Floats, Floats, bool]:
    """Return the centres, their errors, and whether the widths of most calibrants have changed.

    The centre is NaN for a calibrant that is gone or overlapped.
    """
    size = expected.size
    centre, centre_err, change, change_err = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for k in range(size):
        centre[k] = centre_err[k] = change[k] = change_err[k] = math.nan
        row, first = sums.ions[k], sums.first[k]
        found, found_err = find_centre(row, expected[k] - first, fwhm[k], variance_to_mean)
        if math.isnan(found):
            continue
        width, width_rel_err, _ = width_and_area(row, found, fwhm[k], variance_to_mean)
        if width > 0.0:
            centre[k], centre_err[k] = found + first, found_err
            change[k], change_err[k] = math.log(width / fwhm[k]), width_rel_err

    # What all peaks share comes from the instrument, not from an overlap. It is the weighted median: the
    # change that is nearest to all the others, and to no change at all.
    common, least_distance, total_weight = 0.0, math.inf, 0.0
    for k in range(size):
        if math.isnan(centre[k]):
            continue
        total_weight += 1.0 / (change_err[k] ** 2 + _WIDTH_SCATTER**2)
        distance = 0.0
        for other in range(size):
            if distance >= least_distance:
                break
            if not math.isnan(centre[other]):
                distance += abs(change[other] - change[k]) / (change_err[other] + _MEDIAN_SCATTER)
        distance += abs(change[k])
        if distance < least_distance:
            common, least_distance = change[k], distance
    for k in range(size):
        if abs(change[k] - common) > _OVERLAP_CHANGE + _OVERLAP_SIGMAS * change_err[k]:
            centre[k] = math.nan
    if not total_weight > 0.0:
        return centre, centre_err, False
    return centre, centre_err, abs(common) > _COMMON_CHANGE + _COMMON_CHANGE_SIGMAS / np.sqrt(total_weight)
