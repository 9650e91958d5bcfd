"""Make one list from the peaks of all sums, with each one's precision (after Holzinger 2015, Sect. 2.1.6).

PTRwid fits a histogram of detections, which takes many files. Here peaks are matched from sum to sum, and
the error of each fit stands in for the scatter where there are few. A peak is kept if noise would hardly
give it, in one sum or in several together. Limits for which no reason is given are empirical.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ptrstream.campaign.survey.surveyed_sum import MIN_SHARP_SIGMAS, SurveyedSum
from ptrstream.extract.tof.peaks.width import weighted_median
from ptrstream.model import Floats, Ints

SAME_PEAK_FWHM = 0.4
"""Two peaks this close are always the same one."""

# Up to this distance, they are the same if their errors allow it.
_MAX_MATCH_FWHM, _MATCH_SIGMAS = 0.8, 4.0
# The most that the chance may be that noise gives such a peak at one place. A spectrum has some 10^4 places.
_MAX_LOG_CHANCE = math.log(1e-7)
# Each detection counts as the best of this many tries.
_TRIES_PER_DETECTION = 3.0
# In the mean m/z, a value this many errors away has half its weight.
_STRAY_SIGMAS = 3.0
# When a peak gets back a part of itself, its m/z moves. This share of the move is uncertain.
_MOVE_ERROR = 0.5


class UnifiedPeak(NamedTuple):
    """One peak, as all the sums that have it show it."""

    mz: float
    mz_err: float
    """From the fits and their scatter. It is in m/z, as is `fwhm`."""
    axis_ppm: float
    """The error of the mass axis, which adds to `mz_err`."""
    fwhm: float
    sigmas: float
    """Its significance in all sums together."""
    saturated: bool
    sums: Ints
    """The indices of the sums that have it, rising."""
    area: Floats
    """In each of those sums, as is `area_err`."""
    area_err: Floats
    doubtful: bool = False
    """It may be only an artefact of a larger peak."""
    distorted: bool = False
    """In some sum, the detector has changed its shape."""


def unify(sums: Sequence[SurveyedSum]) -> list[UnifiedPeak]:
    """Match the peaks of all sums, and return the significant ones by rising m/z."""
    group = np.concatenate(_match_peaks(sums))
    source = np.repeat(np.arange(len(sums)), [one.mz.size for one in sums])
    axis_ppm = np.concatenate([np.broadcast_to(one.axis_ppm, one.mz.shape) for one in sums])
    sharp_sigmas = np.concatenate([np.broadcast_to(one.sharp_sigmas, one.mz.shape) for one in sums])
    distorted = np.concatenate([np.broadcast_to(one.distorted, one.mz.shape) for one in sums])
    columns = zip(*((s.mz, s.mz_err, s.fwhm, s.area, s.area_err, s.saturated) for s in sums), strict=True)
    mz, mz_err, fwhm, area, area_err, saturated = map(np.concatenate, columns)
    order = np.argsort(group, kind="stable")
    peaks = []
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        sigmas = area[rows] / area_err[rows]
        if not (saturated[rows].any() or _is_beyond_chance(sigmas, len(sums))):
            continue
        mean_mz, mean_mz_err = _robust_mean(mz[rows], mz_err[rows], 1e-6 * axis_ppm[rows] * mz[rows])
        seen_in, index = np.unique(source[rows], return_inverse=True)
        peaks.append(
            UnifiedPeak(
                mz=mean_mz,
                mz_err=mean_mz_err,
                axis_ppm=float(np.median(axis_ppm[rows])),
                fwhm=float(np.median(fwhm[rows])),
                sigmas=float(np.sqrt(sigmas @ sigmas)),
                saturated=bool(saturated[rows].any()),
                sums=seen_in,
                area=np.bincount(index, area[rows]).astype(np.float64),
                area_err=np.sqrt(np.bincount(index, area_err[rows] ** 2)),
                doubtful=bool(np.linalg.norm(sharp_sigmas[rows]) < MIN_SHARP_SIGMAS),
                distorted=bool(distorted[rows].any()),
            )
        )
    return sorted(peaks, key=lambda peak: peak.mz)


def rejoin(peak: UnifiedPeak, part: UnifiedPeak) -> UnifiedPeak:
    """Return `peak` with a `part` that the fit has cut from it. The move adds to the error of its m/z."""
    area = peak.area.copy()
    area[np.isin(peak.sums, part.sums)] += part.area[np.isin(part.sums, peak.sums)]
    move = (part.mz - peak.mz) * float(1.0 - peak.area.sum() / area.sum())
    return peak._replace(mz=peak.mz + move, mz_err=math.hypot(peak.mz_err, _MOVE_ERROR * move), area=area)


def _match_peaks(sums: Sequence[SurveyedSum]) -> list[Ints]:
    """Return, for each sum, a group number for each peak. Peaks of one group are the same ion."""
    groups = [np.zeros(0, np.int64)] * len(sums)
    group_mz, group_weight = np.zeros((2, 0))
    # The sum with the most peaks goes first, since it separates the most pairs.
    for k in sorted(range(len(sums)), key=lambda k: -sums[k].mz.size):
        one = sums[k]
        group = np.full(one.mz.size, -1)
        variance = one.mz_err**2 + (1e-6 * one.axis_ppm * one.mz) ** 2
        if group_mz.size:
            order = np.argsort(group_mz)
            nearest = order[
                np.rint(np.interp(one.mz, group_mz[order], np.arange(order.size))).astype(np.int64)
            ]
            reach = _MATCH_SIGMAS * np.sqrt(variance + 1.0 / group_weight[nearest])
            reach = np.clip(reach, SAME_PEAK_FWHM * one.fwhm, _MAX_MATCH_FWHM * one.fwhm)
            group = np.where(np.abs(group_mz[nearest] - one.mz) < reach, nearest, -1)
        new = np.flatnonzero(group < 0)
        group[new] = group_mz.size + np.arange(new.size)
        group_mz, group_weight = np.append(group_mz, one.mz[new]), np.append(group_weight, np.zeros(new.size))
        group_weight += np.bincount(group, 1.0 / variance, group_mz.size)
        group_mz += np.bincount(group, (one.mz - group_mz[group]) / variance, group_mz.size) / group_weight
        groups[k] = group
    return groups


def _is_beyond_chance(sigmas: Floats, sums: int) -> bool:
    """Return whether the best n detections, for any n, are too large to be noise in any n of the `sums`."""
    best = np.sort(sigmas)[::-1][:sums]
    taken = np.arange(best.size)
    log_chance = np.cumsum(log_ndtr(-best) + np.log(_TRIES_PER_DETECTION * (sums - taken) / (taken + 1)))
    return bool(log_chance.min() < _MAX_LOG_CHANCE)


def _robust_mean(mz: Floats, error: Floats, axis_error: Floats) -> tuple[float, float]:
    """Return a weighted mean in which a stray value counts for little, and its error."""
    variance = error**2 + axis_error**2
    mean = weighted_median(mz, 1.0 / variance)
    for _ in range(3):
        weight = 1.0 / (variance + (mz - mean) ** 2 / _STRAY_SIGMAS**2)
        weight /= weight.sum()
        mean = float(weight @ mz)
    scatter = weight @ (mz - mean) ** 2 / max(mz.size - 1, 1)
    return mean, math.sqrt(max(weight**2 @ error**2, scatter))
