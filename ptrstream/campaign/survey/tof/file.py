"""The part of a survey that is done for each time-of-flight file on its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ptrstream.campaign.survey.sighting import Sighting
from ptrstream.campaign.survey.tof.aligned_sum import AlignedSum, aligned_sums
from ptrstream.campaign.survey.tof.axis import Calibrator
from ptrstream.campaign.survey.tof.peaks import fit_peaks
from ptrstream.config import Config
from ptrstream.model import MassAxis, Peak, Spectrum

_STORED_AXIS_PPM = 150.0
_SATURATED_ERROR_WIDTHS = 0.6


def sight(spectra: Callable[[], Iterable[Spectrum]], config: Config) -> list[Sighting]:
    """One sighting for each stretch of the spectra that can be summed."""
    found, again = [], None
    for summed in aligned_sums(spectra(), config):
        sighting, axis, ions = _examine(summed)
        found.append(sighting)
        if ions and summed.spectra > 2 and summed.aligned < 0.5 * summed.spectra:
            again = ions, axis
    if again:
        # There were too few common ions to follow the drift on. Now there are others.
        second = [_examine(summed)[0] for summed in aligned_sums(spectra(), config, *again)]
        if any(one and one.calibration for one in second):
            found = second
    return [one for one in found if one]


def _examine(summed: AlignedSum) -> tuple[Sighting | None, MassAxis | None, list[Peak]]:
    total, lesson = summed.finish()
    model = fit_peaks(total, lesson, summed.unit)
    if not model.centre.size:
        return None, None, []
    fwhm = model.fwhm(model.centre)
    apex = model.centre + model.shape.apex * fwhm
    saturated = model.saturated[np.searchsorted(model.edges[1:-1], model.centre)]
    error = np.where(saturated, _SATURATED_ERROR_WIDTHS * fwhm, model.centre_err)
    sure = (model.area > 8.0 * model.area_err) & ~saturated
    calibrator = Calibrator(apex[sure], error[sure], model.area[sure], summed.polarity)
    best = calibrator.best(
        lesson.axis if lesson.calibrants else None, [summed.stored] if summed.stored else []
    )
    axis = best.axis if best else summed.stored
    if axis is None:
        return None, None, []
    mz = axis.mz(apex)
    per_sample = mz / (axis.exponent * np.maximum(apex - axis.b, 1.0))
    real = mz >= 1.0
    every = np.flatnonzero(np.diff(np.floor(model.widths), prepend=-1.0))
    sighting = Sighting(
        mz=mz[real],
        mz_err=(error * per_sample)[real],
        fwhm=(fwhm * per_sample * model.shape.fwhm)[real],
        area=(model.area * summed.unit)[real],
        area_err=(model.area_err * summed.unit)[real],
        saturated=saturated[real],
        noise_mz=axis.mz(model.middle[every]).astype(np.float32),
        noise=(model.leftover()[1][every] * summed.unit).astype(np.float32),
        polarity=summed.polarity,
        seconds=summed.seconds,
        calibration=best.method if best else "",
        axis_ppm=best.scatter_ppm if best else _STORED_AXIS_PPM,
    )
    ions = [Peak("", float(exact) + 1e-9) for exact in calibrator.matched(best)] if best else []
    return (sighting if real.any() else None), axis, ions
