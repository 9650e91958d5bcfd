"""Sum the spectra of one time-of-flight file, and find the peaks and the mass axis of each sum."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ptrstream.campaign.survey.surveyed_sum import MIN_SHARP_SIGMAS, SurveyedSum
from ptrstream.campaign.survey.tof.aligned_sum import AlignedSum, aligned_sums
from ptrstream.campaign.survey.tof.artefacts import find_artefacts
from ptrstream.campaign.survey.tof.axis import AxisCalibrator
from ptrstream.campaign.survey.tof.axis_error import correct_axis
from ptrstream.campaign.survey.tof.peak_search import fit_peaks
from ptrstream.config import Config
from ptrstream.model import MassAxis, Peak, Spectrum

# The errors that are assumed for a stored axis, and for the centre of a saturated peak.
_STORED_AXIS_PPM = 150.0
_SATURATED_ERROR_FWHM = 0.6
# A detector that narrows a peak also moves it: by up to a tenth of a width in the real files.
_NARROWED_ERROR_FWHM = 0.08
# Only peaks of this significance are used to calibrate.
_CALIBRATION_SIGMAS = 8.0
# The file is read again if less than this share of a sum's spectra could be aligned.
_MIN_ALIGNED_SHARE = 0.5
# Below carbon, the mass of every ion over its number of nucleons lies in this range. Other peaks there are
# what the digitiser picks up from the extraction pulse.
_LIGHT_MZ, _LIGHT_MZ_PER_NUCLEON = 11.5, (0.999, 1.009)


class _FittedSum(NamedTuple):
    peaks: SurveyedSum | None = None
    axis: MassAxis | None = None
    matched_ions: tuple[Peak, ...] = ()
    """The library ions that peaks lie at. A second reading can follow the drift on them."""


def survey_spectra(read_spectra: Callable[[], Iterable[Spectrum]], config: Config) -> list[SurveyedSum]:
    """Return the peaks of each run of spectra that can be summed. `read_spectra` may be called twice."""
    sums, poorly_aligned = [], None
    for summed in aligned_sums(read_spectra(), config):
        fitted = _fit_sum(summed)
        sums.append(fitted.peaks)
        if (
            fitted.matched_ions
            and summed.spectra > 2
            and summed.aligned < _MIN_ALIGNED_SHARE * summed.spectra
        ):
            poorly_aligned = fitted
    if poorly_aligned:
        # There were too few common ions to follow the drift on. Now other ions are known.
        again = aligned_sums(read_spectra(), config, poorly_aligned.matched_ions, poorly_aligned.axis)
        second_sums = [_fit_sum(summed).peaks for summed in again]
        if any(one and one.calibration for one in second_sums):
            sums = second_sums
    return [one for one in sums if one]


def _fit_sum(summed: AlignedSum) -> _FittedSum:
    spectrum, peak_model = summed.finish()
    variance_to_mean = summed.variance_to_mean
    fit = fit_peaks(spectrum, peak_model, variance_to_mean)
    if not fit.centre.size:
        return _FittedSum()
    fwhm = fit.fwhm(fit.centre)
    apex = fit.centre + fit.shape.apex * fwhm
    saturated = fit.saturated[np.searchsorted(fit.bin_edges[1:-1], fit.centre)]
    apex_err = np.where(saturated, _SATURATED_ERROR_FWHM * fwhm, fit.centre_err)
    apex_err = np.hypot(apex_err, _NARROWED_ERROR_FWHM * fwhm * fit.narrowed)

    part_counts, part_seconds = zip(*((fit.binned(ions), s) for ions, s in summed.parts()), strict=True)
    artefact, sharp_sigmas = find_artefacts(
        fit, peak_model.axis, saturated, np.array(part_counts), np.array(part_seconds)
    )

    use = (fit.area > _CALIBRATION_SIGMAS * fit.area_err) & ~(
        saturated | artefact | (sharp_sigmas < MIN_SHARP_SIGMAS)
    )
    calibrator = AxisCalibrator(apex[use], apex_err[use], fit.area[use], summed.polarity)
    identified = peak_model.axis if peak_model.calibrants else None
    calibration = calibrator.calibrate(identified, [summed.stored_axis] if summed.stored_axis else [])
    axis = calibration.axis if calibration else summed.stored_axis
    if axis is None:
        return _FittedSum()

    mz = axis.mz(apex)
    mz_per_sample = mz / (axis.exponent * np.maximum(apex - axis.b, 1.0))
    is_ion = (mz >= 1.0) & ~artefact
    if calibration:
        per_nucleon = mz / np.maximum(np.rint(mz), 1.0)
        is_ion &= (mz > _LIGHT_MZ) | (np.clip(per_nucleon, *_LIGHT_MZ_PER_NUCLEON) == per_nucleon)
    once_per_width = np.flatnonzero(np.diff(np.floor(fit.position_in_widths), prepend=-1.0))
    peaks = SurveyedSum(
        mz=mz[is_ion],
        mz_err=(apex_err * mz_per_sample)[is_ion],
        fwhm=(fwhm * mz_per_sample * fit.shape.fwhm)[is_ion],
        area=(fit.area * variance_to_mean)[is_ion],
        area_err=(fit.area_err * variance_to_mean)[is_ion],
        saturated=saturated[is_ion],
        noise_mz=axis.mz(fit.bin_middle[once_per_width]).astype(np.float32),
        noise=(fit.fit_further_peak()[1][once_per_width] * variance_to_mean).astype(np.float32),
        polarity=summed.polarity,
        seconds=summed.seconds,
        calibration=calibration.method if calibration else "",
        axis_ppm=calibration.scatter_ppm if calibration else _STORED_AXIS_PPM,
        sharp_sigmas=sharp_sigmas[is_ion],
        distorted=fit.narrowed[is_ion],
    )
    if calibration:
        peaks = correct_axis(peaks, axis, use[is_ion])
    # The small addition keeps an m/z that happens to have two decimals from being read as a label.
    matched = (
        [Peak("", float(exact) + 1e-9) for exact in calibrator.matched_mz(calibration)] if calibration else []
    )
    return _FittedSum(peaks if is_ion.any() else None, axis, tuple(matched))
