"""Calibrate a sum of spectra: its power law, the correction to that, and the error of the two together.

Three hypotheses are fitted to the peaks, each with its own matches (`matching`):

1. The axis is a power law (Holzinger 2015, Eq. 1) with the exponent that it had.
2. It is a power law with another exponent.
3. It has a wiggle on top of a power law.

Their evidence gives each a probability. The first is used unless the others are nearly certain, so that noise
is never followed. But the error counts all three: it is the RMS distance of the true axis from the one in
use, as far as the peaks can tell, together with the scatter of single ions.

Limits for which no reason is given are empirical.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ptrstream.extract.tof.mass_axis.calibrants import Calibrants, choose_calibrants
from ptrstream.extract.tof.mass_axis.correction import AxisCorrection
from ptrstream.extract.tof.mass_axis.curve import (
    FIXED_EXPONENT,
    FREE_EXPONENT,
    WIGGLE,
    CurveTerms,
    Measurements,
)
from ptrstream.extract.tof.mass_axis.ion_library import IonLibrary
from ptrstream.extract.tof.mass_axis.matching import (
    USUAL_SCATTER_FWHM,
    Matches,
    PeakPlaces,
    find_candidates,
    match_ions,
)
from ptrstream.extract.tof.mass_axis.search import IdentifiedPeaks
from ptrstream.extract.tof.peaks.finder import MeasuredPeaks
from ptrstream.extract.tof.peaks.width import PeakQuality
from ptrstream.model import Floats, Ints, Mask, MassAxis

# The probability of each hypothesis before the peaks are seen.
_CHANCES = (0.65, 0.2, 0.15)
_FIXED, _FREE, _WIGGLE = range(3)
_NEARLY_CERTAIN = 0.95
# Once the first is ruled out, a wiggle must be so many times as probable as another exponent.
_WIGGLE_ODDS = 4.0
# A slow wiggle can pass for a power law wherever there are ions, and leave it beyond them. So outside the
# matches the error grows by this much per unit of sqrt(mz): by 17 ppm from m/z 137 to 200.
_BEYOND_PPM = 7.0
# The exponent changes only if so many ions span this factor in m/z, and by so many of its errors.
_EXPONENT_MIN_IONS, _EXPONENT_MIN_MZ_RATIO, _EXPONENT_MIN_SIGMAS = 5, 5.0, 3.0

# The further error of every peak in each round of `match_ions`: for a power law, and for a wiggle.
_TOLERANCES_PPM = (10.0, 4.0, 0.0, 0.0)
_WIGGLE_TOLERANCES_PPM = (35.0, 28.0, 22.0, 16.0, 11.0, 7.0, 4.0, 2.0, 0.0, 0.0, 0.0)
# The other hypotheses get matches of their own only if the first is in doubt: if it misses more than this
# share of the clean peaks that the search has named, or leaves so many times the usual scatter.
_MISSED_SHARE, _SCATTER_RATIO = 0.07, 1.5

_MAX_COUNTING_ERROR_FWHM = 0.12
# A peak that the search has identified starts with this error: if it is one ion, and if not.
_START_ERROR_FWHM, _START_ERROR_OF_BLEND_FWHM = 0.06, 0.25
# A neighbour that widens a peak by 10% pulls it by about 0.07 widths. One too close to widen it pulls too.
_PULL_PER_EXCESS_WIDTH, _LEAST_PULL_FWHM = 0.7, 0.03
# A peak that is 20% too narrow for its height lies about 0.05 widths off, in the real files.
_SHIFT_PER_WIDTH_CHANGE = 0.25
_SURE_MATCH = 0.7
_MIN_IONS_FOR_RESIDUAL = 3

# An earlier correction is kept if a new one would have so many times its error, and at most this much more
# evidence.
_KEEP_ERROR_RATIO, _KEEP_EVIDENCE = 1.5, 3.0
# The wiggle spans at least this share of the peaks.
_SPANNED_SHARE = 0.95
# This small weight keeps the power law defined where next to no peak matches.
_UNMATCHED_WEIGHT = 1e-3
# The correction has so many knots along the wiggle, fewer if only its error is needed, and a few beyond.
_KNOTS, _KNOTS_FOR_ERROR, _OUTER_KNOTS = 256, 64, np.geomspace(1.0, 1e4, 33)


class Calibration(NamedTuple):
    """The axis of a sum, and the ions on which to follow it from there."""

    axis: MassAxis
    correction: AxisCorrection
    calibrants: Calibrants


class _Axis(NamedTuple):
    """One way to calibrate the sum."""

    axis: MassAxis
    correction: AxisCorrection
    matches: Matches
    residual_ppm: float


def calibrate(
    peaks: MeasuredPeaks,
    quality: PeakQuality,
    identified: IdentifiedPeaks,
    library: IonLibrary,
    earlier: AxisCorrection | None,
) -> Calibration | None:
    """Fit the axis to all peaks that match an ion. Return None if no clean peak does.

    Args:
        peaks: of a sum spectrum.
        quality: how far each of them looks like one undisturbed ion.
        identified: what the search has made of them.
        library: the ions that peaks may be.
        earlier: the correction so far. It is kept while the sum has too few ions to renew it, as in zero air.
    """
    rough = identified.axis
    use = ~peaks.damaged & (peaks.centre_err < _MAX_COUNTING_ERROR_FWHM * quality.fwhm)
    use &= rough.mz(peaks.centre) > 1.0
    if not ((identified.ion >= 0) & library.calibrant[identified.ion])[use].any():
        return None
    identified = replace(identified, ion=identified.ion[use], ion_if_wiggle=identified.ion_if_wiggle[use])
    fitter = _Fitter(_places(peaks, quality, rough, use), quality.clean[use], identified, library)
    kept = fitter.fit_with(earlier) if earlier and earlier.shift_ppm.any() else None
    best = fitter.fit_anew(kept.matches if kept else None)
    if earlier and kept:
        mz = earlier.mz[earlier.error_ppm < 2.0 * earlier.error_ppm.min()]
        error_ratio = np.mean(best.correction.error_ppm_at(mz) / kept.correction.error_ppm_at(mz))
        if error_ratio > _KEEP_ERROR_RATIO and kept.matches.evidence > best.matches.evidence - _KEEP_EVIDENCE:
            best = kept

    axis, correction, matches, residual_ppm = best
    is_sure = (matches.probability > _SURE_MATCH) & quality.clean[use]
    if not is_sure.any():
        return None
    chosen, mz = np.flatnonzero(use)[is_sure], library.mz[matches.ion[is_sure]]
    calibrants = choose_calibrants(
        mz,
        peaks.take(chosen),
        quality.one_ion[chosen],
        axis,
        correction,
        residual_ppm,
    )
    return Calibration(axis, correction, calibrants)


def _places(peaks: MeasuredPeaks, quality: PeakQuality, axis: MassAxis, use: Mask) -> PeakPlaces:
    """Return the peaks in `use` as m/z, with their errors in ppm."""
    fwhm_ppm = 1e6 * quality.fwhm[use] / (axis.exponent * (peaks.centre[use] - axis.b))
    error_fwhm = np.hypot(peaks.centre_err / quality.fwhm, _SHIFT_PER_WIDTH_CHANGE * quality.height_effect)
    excess_width = np.abs(np.log(peaks.fwhm / quality.fwhm))
    pull_fwhm = np.hypot(_LEAST_PULL_FWHM, _PULL_PER_EXCESS_WIDTH * excess_width)
    mz = axis.mz(peaks.centre[use])
    return PeakPlaces(
        mz, error_fwhm[use] * fwhm_ppm, fwhm_ppm, quality.one_ion[use], pull_fwhm[use] * fwhm_ppm
    )


class _Fitter:
    """Fits axes to the peaks of one sum."""

    def __init__(
        self, places: PeakPlaces, clean: Mask, identified: IdentifiedPeaks, library: IonLibrary
    ) -> None:
        """The arrays of the first three arguments are for the same peaks."""
        self._places, self._clean, self._library = places, clean, library
        self._rough, self._ion, self._ion_if_wiggle = (
            identified.axis,
            identified.ion,
            identified.ion_if_wiggle,
        )
        # A few stray peaks far above the others must not stretch the wiggle.
        last = max(np.flatnonzero(self._ion >= 0)[-1], int(_SPANNED_SHARE * clean.size))
        self._terms = CurveTerms(self._rough, places.mz[: last + 1])
        self._at_peaks = self._terms.at(places.mz)

    def fit_anew(self, earlier: Matches | None) -> _Axis:
        """Fit the three hypotheses, and choose one. `earlier` are the matches under an earlier correction."""
        places, fits = self._places, self._match_hypotheses(earlier)
        probability, chosen = _probabilities(fits), _FIXED
        if probability[_FIXED] < 1.0 - _NEARLY_CERTAIN:
            is_power_law = probability[_WIGGLE] < _WIGGLE_ODDS * probability[_FREE]
            chosen = _FREE if is_power_law and _spans_enough(places, fits[_FREE]) else _WIGGLE
        matches = fits[chosen]
        frees_exponent = chosen == _FREE or (chosen == _WIGGLE and _needs_exponent(places, matches))
        axis = self._nearest_power_law(matches, frees_exponent)

        inner = self._terms.knots(_KNOTS if chosen == _WIGGLE else _KNOTS_FOR_ERROR)
        knots = np.concatenate(
            [_OUTER_KNOTS[inner[0] > _OUTER_KNOTS], inner, _OUTER_KNOTS[inner[-1] < _OUTER_KNOTS]]
        )
        at_knots, fwhm_ppm = self._terms.at(knots), np.interp(knots, places.mz, places.fwhm_ppm)
        curves = [fit.curve.at(at_knots) for fit in fits]
        deviation = curves[chosen][0]
        variances = [
            variance + (ppm - deviation) ** 2 + (fit.scatter_fwhm * fwhm_ppm) ** 2
            for fit, (ppm, variance) in zip(fits, curves, strict=True)
        ]
        # The curve goes by the rough m/z of a peak, and the correction by the true m/z of an ion.
        mz, shift_ppm = knots * np.exp(-1e-6 * deviation), np.zeros(knots.size)
        if chosen == _WIGGLE:
            shift_ppm = 1e6 * (axis.mz(self._rough.index(knots)) / mz - 1.0)
        correction = AxisCorrection(
            mz, shift_ppm, np.sqrt(probability @ variances + _beyond_ppm(places, matches, mz) ** 2)
        )
        squares = probability @ [_left_out_variance(places, fit, matches.left_out_ppm) for fit in fits]
        return _Axis(axis, correction, matches, _residual_ppm(places, matches, correction, float(squares)))

    def fit_with(self, correction: AxisCorrection) -> _Axis:
        """Fit only a and b, under a correction that is given."""
        places = self._places._replace(mz=correction.true_mz(self._places.mz))
        candidates = find_candidates(places, self._library)
        start = self._start(places, self._ion_if_wiggle, _TOLERANCES_PPM)
        matches = match_ions(places, candidates, self._at_peaks, FIXED_EXPONENT, start, _TOLERANCES_PPM)
        scatter_ppm = matches.scatter_fwhm * np.interp(correction.mz, places.mz, places.fwhm_ppm)
        error_ppm = np.sqrt(matches.curve.at(self._terms.at(correction.mz))[1] + scatter_ppm**2)
        correction = replace(correction, error_ppm=np.maximum(correction.error_ppm, error_ppm))
        residual_ppm = _residual_ppm(
            places, matches, correction, _left_out_variance(places, matches, matches.left_out_ppm)
        )
        return _Axis(self._nearest_power_law(matches, False), correction, matches, residual_ppm)

    def _match_hypotheses(self, earlier: Matches | None) -> list[Matches]:
        places = self._places
        match = partial(match_ions, places, find_candidates(places, self._library), self._at_peaks)
        start = self._start(places, self._ion, _TOLERANCES_PPM)
        fixed = match(FIXED_EXPONENT, start, _TOLERANCES_PPM)
        if not self._is_in_doubt(fixed):
            others = (
                match(priors, fixed.measured, (), fixed.scatter_fwhm) for priors in (FREE_EXPONENT, WIGGLE)
            )
            fits = [fixed, *others]
            if _probabilities(fits)[_FIXED] > 0.5:
                return fits
        wiggles = []
        if earlier:
            ion = np.where(earlier.probability > _SURE_MATCH, earlier.ion, -1)
            wiggles.append(match(WIGGLE, self._start(places, ion, _TOLERANCES_PPM), _TOLERANCES_PPM))
        if not wiggles or self._is_in_doubt(wiggles[0]):
            wide_start = self._start(places, self._ion_if_wiggle, _WIGGLE_TOLERANCES_PPM)
            wiggles.append(match(WIGGLE, wide_start, _WIGGLE_TOLERANCES_PPM))
        return [
            fixed,
            match(FREE_EXPONENT, start, _TOLERANCES_PPM),
            max(wiggles, key=lambda fit: fit.evidence),
        ]

    def _is_in_doubt(self, fit: Matches) -> bool:
        """Return whether a fit leaves much scatter, or misses clean peaks that the search has named."""
        named = (self._ion_if_wiggle >= 0) & self._library.calibrant[self._ion_if_wiggle] & self._clean
        missed = (fit.probability < 0.5)[named & (self._places.one_ion > 0.5)]
        misses_ions = missed.size and (missed.mean() > _MISSED_SHARE or missed[0] or missed[-1])
        return bool(misses_ions or fit.scatter_fwhm > _SCATTER_RATIO * USUAL_SCATTER_FWHM)

    def _start(self, places: PeakPlaces, ion: Ints, tolerances_ppm: Sequence[float]) -> Measurements:
        """Return the deviations of the peaks from these ions, with generous errors."""
        error_fwhm = np.where(self._clean, _START_ERROR_FWHM, _START_ERROR_OF_BLEND_FWHM)
        variance = places.error_ppm**2 + (error_fwhm * places.fwhm_ppm) ** 2 + tolerances_ppm[0] ** 2
        weight = ((ion >= 0) & self._library.calibrant[ion]) / variance
        return Measurements(weight, weight * 1e6 * np.log(places.mz / self._library.mz[ion]))

    def _nearest_power_law(self, matches: Matches, frees_exponent: bool) -> MassAxis:
        """Return the power law that comes closest to a curve, at the peaks that match an ion."""
        rough, places = self._rough, self._places
        mz = places.mz * np.exp(-1e-6 * matches.curve.at(self._at_peaks)[0])
        flight = rough.index(places.mz) - rough.b
        weight = np.sqrt(matches.probability + _UNMATCHED_WEIGHT) / flight
        exponent = rough.exponent
        for with_exponent in (True, True, False) if frees_exponent else (False,):
            root = mz**exponent
            design = np.column_stack([root, np.ones(mz.size), root * np.log(mz)][: 2 + with_exponent])
            change = np.linalg.lstsq(design * weight[:, None], (flight - rough.a * root) * weight)[0]
            if with_exponent:
                # To first order, the last coefficient is the change times the scale at the mean log m/z.
                exponent += float(change[2] / (rough.a + change[0] + change[2] * np.log(mz).mean()))
        return MassAxis(rough.a + float(change[0]), rough.b + float(change[1]), exponent)


def _probabilities(fits: Sequence[Matches]) -> Floats:
    evidence = np.array([fit.evidence for fit in fits]) + np.log(_CHANCES)
    return np.asarray(np.exp(evidence - np.logaddexp.reduce(evidence)))


def _beyond_ppm(places: PeakPlaces, matches: Matches, mz: Floats) -> Floats:
    """Return the further error at each m/z for lying outside the range of the matches."""
    matched = np.sqrt(places.mz[matches.probability >= min(0.5, matches.probability.max())])
    return _BEYOND_PPM * np.abs(np.sqrt(mz) - np.clip(np.sqrt(mz), matched[0], matched[-1]))


def _spans_enough(places: PeakPlaces, matches: Matches) -> bool:
    mz = places.mz[matches.probability > _SURE_MATCH]
    return bool(mz.size >= _EXPONENT_MIN_IONS and mz[-1] >= _EXPONENT_MIN_MZ_RATIO * mz[0])


def _needs_exponent(places: PeakPlaces, matches: Matches) -> bool:
    """Return whether a curve with a wiggle clearly has another exponent too."""
    change, variance = matches.curve.coefficients[2], matches.curve.covariance[2, 2]
    return _spans_enough(places, matches) and bool(change**2 > _EXPONENT_MIN_SIGMAS**2 * variance)


def _left_out_variance(places: PeakPlaces, matches: Matches, left_out_ppm: Floats) -> float:
    """Return the weighted mean square of the matches' distance from a curve that was fitted without each.

    What the counting noise of a peak and its neighbours explain is no error of the axis, and is taken off.
    """
    squares = (matches.deviation_ppm - left_out_ppm) ** 2 + (matches.scatter_fwhm * places.fwhm_ppm) ** 2
    # A weight is a probability over a variance, which is that of the noise plus that of the scatter.
    excess = matches.weight @ squares - matches.probability.sum()
    return float(excess / matches.weight.sum()) if excess > 0.0 else 0.0


def _residual_ppm(places: PeakPlaces, matches: Matches, correction: AxisCorrection, variance: float) -> float:
    """Return the root of `variance`, or NaN where too few ions remain when one is left out.

    It is at least the RMS error of the correction at the peaks, as the matches may crowd where it is small.
    """
    sure = np.flatnonzero(matches.probability > _SURE_MATCH)
    if sure.size < _MIN_IONS_FOR_RESIDUAL:
        return math.nan
    # Below the lightest ion there are only stray signals.
    return math.sqrt(max(variance, float(np.mean(correction.error_ppm_at(places.mz[sure[0] :]) ** 2))))
