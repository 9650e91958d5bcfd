"""Find the peaks of a sum: fit, add peaks where something is left over, and fit again.

PTRwid looks for zero crossings of a smoothed derivative (Holzinger 2015, Sect. 2.1.2), which misses a peak
on a flank and takes a hump for one. Here a peak is what the shape of its neighbours cannot explain.

Limits for which no reason is given are empirical.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ptrstream.campaign.survey.tof.spectrum_fit import SpectrumFit
from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.peaks.model import PeakModel


class _SearchRound(NamedTuple):
    sigmas: float
    """How significant a new peak must be."""
    bins: int
    """Among so many bins, only the best place gets a new peak."""
    by_height: bool
    """The best place is that of the highest residual, not that of the most significant one."""
    fit_steps: int
    refines: bool
    """The width and the shape are corrected too."""


# This is low, because several files may agree on a peak that no single one proves.
_MIN_SIGMAS = 3.6
# Tall peaks go first, as they explain humps.
_ROUNDS = (
    _SearchRound(8.0, 61, by_height=True, fit_steps=2, refines=False),
    _SearchRound(6.0, 25, by_height=True, fit_steps=2, refines=True),
    _SearchRound(5.0, 13, by_height=True, fit_steps=3, refines=True),
    _SearchRound(4.0, 9, by_height=False, fit_steps=3, refines=True),
    _SearchRound(_MIN_SIGMAS, 9, by_height=False, fit_steps=3, refines=False),
    _SearchRound(_MIN_SIGMAS, 9, by_height=False, fit_steps=3, refines=False),
)
_FINAL_STEPS = 3
_MAX_PEAKS = 20_000
# A fit of one peak to two leaves less than the second one's area. So where a bin holds this share of a new
# peak's area from other peaks, the threshold is lower by this factor.
_BESIDE_PEAK_SHARE, _BESIDE_PEAK_FACTOR = 0.6, 0.7
# Two peaks merge if they are this close, or within the second distance if one of them is not significant.
_CLOSEST_FWHM, _CLOSEST_IF_WEAK_FWHM = 0.42, 1.0
_SATURATED_AREA_ERROR = 0.3


def fit_peaks(spectrum: CorrectedSpectrum, peak_model: PeakModel, variance_to_mean: float) -> SpectrumFit:
    """Find and fit all peaks of a sum, starting from the width and the shape in `peak_model`."""
    fit = SpectrumFit(spectrum, peak_model, variance_to_mean)
    for search_round in _ROUNDS:
        _add_peaks(fit, search_round)
        if not fit.centre.size:
            continue
        for _ in range(search_round.fit_steps):
            fit.step()
        if search_round.refines:
            fit.refine_width()
            fit.step()
            fit.refine_shape()
        _merge_and_drop_peaks(fit)
    for _ in range(_FINAL_STEPS):
        if fit.centre.size:
            fit.step()
            _merge_and_drop_peaks(fit)
    if fit.centre.size:
        fit.measure_errors()
    else:
        fit.area_err = fit.centre_err = fit.area
    _add_saturated_peaks(fit)
    fit.keep(np.arange(fit.centre.size))
    return fit


def _add_peaks(fit: SpectrumFit, search_round: _SearchRound) -> None:
    area, area_err = fit.fit_further_peak()
    beside_peak = fit.peak_counts > _BESIDE_PEAK_SHARE * np.abs(area)
    min_sigmas = np.where(beside_peak, _BESIDE_PEAK_FACTOR, 1.0) * search_round.sigmas
    if search_round.by_height:
        merit = np.convolve(np.where(fit.recorded, fit.residual, 0.0), [1.0, 2.0, 3.0, 2.0, 1.0])[2:-2]
    else:
        merit = area / area_err
    merit = np.where(area > min_sigmas * area_err, merit, 0.0)
    new = np.flatnonzero((merit > 0.0) & (merit == maximum_filter1d(merit, search_round.bins)))
    if fit.centre.size:
        new = new[~fit.saturated[new]]
    new = new[np.argsort(-merit[new])][: max(_MAX_PEAKS - fit.centre.size, 0)]
    fit.centre = np.concatenate([fit.centre, fit.bin_middle[new]])
    fit.area = np.concatenate([fit.area, area[new]])
    fit.keep(np.argsort(fit.centre))


def _merge_and_drop_peaks(fit: SpectrumFit) -> None:
    """Merge close pairs into the larger peak, which may be sound without the other. Drop other weak peaks."""
    fit.measure_errors()
    is_weak = fit.area / fit.area_err < _MIN_SIGMAS
    apart_fwhm = np.diff(fit.centre) / fit.fwhm(fit.centre[1:])
    weak_pair = (apart_fwhm < _CLOSEST_IF_WEAK_FWHM) & (is_weak[1:] | is_weak[:-1])
    pairs = np.flatnonzero((apart_fwhm < _CLOSEST_FWHM) | weak_pair)
    merged = np.zeros(is_weak.size, np.bool_)
    for k in pairs[np.argsort(apart_fwhm[pairs])].tolist():
        smaller, larger = (k, k + 1) if fit.area[k] < fit.area[k + 1] else (k + 1, k)
        if not (merged[smaller] or merged[larger]):
            both = [smaller, larger]
            fit.centre[larger] = np.average(fit.centre[both], weights=fit.area[both])
            fit.area[larger] = fit.area[both].sum()
            merged[smaller], is_weak[larger] = True, False
    fit.keep(np.flatnonzero(~(is_weak | merged)))


def _add_saturated_peaks(fit: SpectrumFit) -> None:
    """Add a peak to each saturated range that has none.

    Such a peak may have no shape left to fit, but it is there, and it explains its isotopologues.
    """
    ends = np.flatnonzero(np.diff(fit.saturated & fit.recorded, prepend=False, append=False))
    for first, stop in ends.reshape(-1, 2):
        top = first + int((fit.counts / fit.bin_samples)[first:stop].argmax())
        centre, area = fit.bin_middle[top : top + 1], float(fit.counts[first:stop].sum())
        if area > 0.0 and not (np.abs(fit.centre - centre) < fit.fwhm(centre)).any():
            index = int(np.searchsorted(fit.centre, centre[0]))
            fit.centre = np.insert(fit.centre, index, centre)
            fit.area = np.insert(fit.area, index, area)
            fit.area_err = np.insert(fit.area_err, index, _SATURATED_AREA_ERROR * area)
            fit.centre_err = np.insert(fit.centre_err, index, fit.fwhm(centre))
