"""Find the peaks of a sum: fit, look for what is left over, and fit again.

PTRwid looks for zero crossings of a smoothed derivative (Holzinger 2015, Sect. 2.1.2), which misses a peak
on a flank and takes a hump for one. Here a peak is what the learnt shape of its neighbours cannot explain.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d

from ptrstream.campaign.survey.tof.model import SumModel
from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.peaks.model import PeakModel

# Low, because several files may agree on a peak that no single one proves.
_LEAST_SIGMAS = 3.6
_CLOSEST_WIDTHS = 0.42
# (sigmas, cells within which a new peak must be the largest): tall peaks go first, as they explain humps.
_ROUNDS = ((8.0, 61), (6.0, 25), (5.0, 13), (4.0, 9), (3.6, 9), (3.6, 9))
_MOST_PEAKS = 20_000


def fit_peaks(total: CorrectedSpectrum, lesson: PeakModel, unit: float) -> SumModel:
    model = SumModel(total, lesson, unit)
    for number, (sigmas, cells) in enumerate(_ROUNDS):
        _add(model, sigmas, cells)
        if not model.centre.size:
            continue
        for _ in range(2 if number < 2 else 3):
            model.step()
        if 0 < number < 4:
            model.refine_width()
            model.step()
            model.refine_shape()
        _prune(model)
    for _ in range(3):
        if model.centre.size:
            model.step()
            _prune(model)
    if model.centre.size:
        model.measure_errors()
    else:
        model.area_err = model.centre_err = model.area
    _add_clipped(model)
    return model


def _add_clipped(model: SumModel) -> None:
    """A saturated peak may have no shape left to fit, but it is there, and explains its isotopologues."""
    ends = np.flatnonzero(np.diff(model.saturated & model.recorded, prepend=False, append=False))
    for first, stop in ends.reshape(-1, 2):
        top = first + int((model.counts / model.span)[first:stop].argmax())
        centre, area = model.middle[top : top + 1], float(model.counts[first:stop].sum())
        near = np.abs(model.centre - centre) < model.fwhm(centre)
        if area > 0.0 and not near.any():
            place = int(np.searchsorted(model.centre, centre[0]))
            model.centre, model.area = (
                np.insert(model.centre, place, centre),
                np.insert(model.area, place, area),
            )
            model.area_err = np.insert(model.area_err, place, 0.3 * area)
            model.centre_err = np.insert(model.centre_err, place, model.fwhm(centre))


def _add(model: SumModel, sigmas: float, cells: int) -> None:
    area, error = model.leftover()
    smooth = np.convolve(np.where(model.recorded, model.residual, 0.0), [1.0, 2.0, 3.0, 2.0, 1.0])[2:-2]
    # A fit of one peak to two leaves less than the second one's area, so the bar is lower beside a peak.
    bar = np.where(model.peaks > 0.6 * np.abs(area), 0.7, 1.0) * sigmas
    size = np.where(area > bar * error, smooth if cells > 9 else area / error, 0.0)
    new = np.flatnonzero((size > 0.0) & (size == maximum_filter1d(size, cells)))
    if model.centre.size:
        new = new[~model.saturated[new]]
    new = new[np.argsort(-size[new])][: max(_MOST_PEAKS - model.centre.size, 0)]
    model.centre = np.concatenate([model.centre, model.middle[new]])
    model.area = np.concatenate([model.area, area[new]])
    model.keep(np.argsort(model.centre))


def _prune(model: SumModel) -> None:
    """Of two doubtful neighbours only the lesser goes, as the other may be sound without it."""
    model.measure_errors()
    sigmas = model.area / model.area_err
    gap = np.diff(model.centre) / model.fwhm(model.centre[1:])
    drop = sigmas < _LEAST_SIGMAS
    pairs = np.flatnonzero((gap < _CLOSEST_WIDTHS) | (gap < 1.0) & (drop[1:] | drop[:-1]))
    gone = np.zeros(drop.size, np.bool_)
    for k in pairs[np.argsort(gap[pairs])].tolist():
        lesser, larger = (k, k + 1) if model.area[k] < model.area[k + 1] else (k + 1, k)
        if not (gone[lesser] or gone[larger]):
            both = [lesser, larger]
            model.centre[larger] = np.average(model.centre[both], weights=model.area[both])
            model.area[larger] = model.area[both].sum()
            gone[lesser], drop[larger] = True, False
    model.keep(np.flatnonzero(~(drop | gone)))
