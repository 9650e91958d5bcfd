"""Correct the m/z of a sum's peaks for an axis that is no pure power law, and say how far they can be off.

The curve is that of the live calibration (`extract/tof/mass_axis/curve.py`), here through all peaks of the
fit. Each peak gets the m/z and the error that the curve gives when that peak is left out. So no peak can pull
the axis onto its own formula, and the error grows where few ions are known.
"""

import numpy as np

from ptrstream.campaign.survey.surveyed_sum import SurveyedSum
from ptrstream.extract.tof.mass_axis import curve
from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.extract.tof.mass_axis.matching import PeakPlaces, find_candidates, match_ions
from ptrstream.model import Mask, MassAxis

# The kinds of curve, each with its chance before the peaks are seen.
_KINDS = ((curve.FIXED_EXPONENT, 0.4), (curve.FREE_EXPONENT, 0.2), (curve.WIGGLE, 0.4))
# The chance that a fitted peak is a single ion, and how far a hidden neighbour pulls one that is not.
_ONE_ION_CHANCE, _PULL_FWHM = 0.7, 0.08
# The fit starts from the power law, as if each peak had confirmed it with this error.
_START_ERROR_PPM = 40.0
# A further error of every peak in each round of matching. It lets the curve find its way from a poor start.
_TOLERANCES_PPM = (25.0, 20.0, 14.0, 9.0, 5.0, 2.0, 0.0, 0.0, 0.0, 0.0)
_MIN_PEAKS = 4


def correct_axis(peaks: SurveyedSum, axis: MassAxis, usable: Mask) -> SurveyedSum:
    """Return `peaks` with corrected m/z, and with an `axis_ppm` for each peak.

    Args:
        peaks: of a sum, on the power law `axis`.
        usable: (peaks,) those that may serve as calibrants.
    """
    if usable.sum() < _MIN_PEAKS:
        return peaks
    mz, fwhm_ppm = peaks.mz, 1e6 * peaks.fwhm / peaks.mz
    one_ion = np.full(mz.size, _ONE_ION_CHANCE)
    columns = (mz, 1e6 * peaks.mz_err / mz, fwhm_ppm, one_ion, _PULL_FWHM * fwhm_ppm)
    places = PeakPlaces(*(column[usable] for column in columns))
    candidates = find_candidates(places, build_library((), (), peaks.polarity))
    terms = curve.CurveTerms(axis, places.mz).at(mz)

    start = curve.Measurements(np.full(places.mz.size, _START_ERROR_PPM**-2), np.zeros(places.mz.size))

    evidence, shifts, variances = [], [], []
    for priors, chance in _KINDS:
        matches = match_ions(places, candidates, terms[usable], priors, start, _TOLERANCES_PPM)
        shift_ppm, variance = matches.curve.at(terms)
        shift_ppm[usable], variance[usable] = curve.leave_one_out(
            matches.curve, terms[usable], matches.measured
        )
        evidence.append(matches.evidence + np.log(chance))
        shifts.append(shift_ppm)
        variances.append(variance + (matches.scatter_fwhm * fwhm_ppm) ** 2)
    probability = np.exp(np.array(evidence) - np.logaddexp.reduce(evidence))
    shift_ppm = probability @ shifts
    error_ppm = np.sqrt(probability @ (np.array(variances) + (np.array(shifts) - shift_ppm) ** 2))
    return peaks._replace(mz=mz * np.exp(-1e-6 * shift_ppm), axis_ppm=error_ppm)
