"""Fit one residual peak, to get its m/z and its area.

The listed neighbours have taken a part of the peak, so they are fitted again together with it. With S the
peak shape and u in widths from the peak:

    residual(u) = area * S(u - offset) + sum over neighbours of change[k] * S(u - u[k]) + constant

This is linear but for `offset`, which is tried on a grid. `change` shows how much of a listed ion's value
belongs to the unlisted one. Limits for which no reason is given are empirical.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.extract.tof.peaks.centroid import SIGMA_PER_FWHM
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape, ions_in_bins
from ptrstream.extract.unlisted.listed_model import ExtractionModel
from ptrstream.extract.unlisted.residual_peaks import (
    ResidualCandidates,
    distance_to_nearest,
    is_explained,
    poisson_sigmas,
)
from ptrstream.model import Floats

_BIN_EDGES_FWHM: Floats = np.linspace(-2.5, 2.5, 21)
_TRIAL_OFFSETS_FWHM: Floats = np.linspace(-0.6, 0.6, 25)
_NEIGHBOUR_REACH_FWHM = 4.0
# Another residual peak that is closer than this is taken for a part of the same one.
_OWN_REACH_FWHM = 0.9
# How well one shape describes any peak: as a share of each bin, and of the highest bin.
_SHAPE_ERROR, _SHAPE_FLOOR = 0.03, 0.01

# The peak must lower chi-squared by this much (5 sigma).
_MIN_GAIN = 25.0
# A spike or a broad hump leaves more misfit than this share of its gain.
_MAX_MISFIT_SHARE = 0.2

# The tolerance of the m/z adds in quadrature: so many counting errors, a share of the width that is larger
# if a neighbour is close, and the error of the axis.
_TOLERANCE_SIGMAS = 4.0
_TOLERANCE_FWHM, _CROWDED_TOLERANCE_FWHM, _CROWDED_WITHIN_FWHM = 0.06, 0.15, 2.0
_AXIS_ERROR_PPM = 20.0

# A listed ion is named as spoilt if it is this close, and the excess in its value is this share of it and
# this many counting errors.
_SPOILING_REACH_FWHM, _MIN_SPOILT_SHARE, _SPOILING_SIGMAS = 2.5, 0.02, 3.0


class ResidualPeak(NamedTuple):
    """A fitted peak that the list does not explain."""

    mz: float
    fwhm_mz: float
    tolerance_ppm: float
    """How far from `mz` the true m/z may lie."""
    ions: float
    sigmas: float
    """Its significance by counting alone."""
    spoilt: int | None
    """The index of the listed ion whose value it raises by the largest share, if there is one."""
    spoilt_share: float


class _TrialFit(NamedTuple):
    offset_fwhm: float
    area: float
    """In counts, as is `excess`."""
    excess: Floats
    """How much too large the area of each neighbour was."""


def fit_residual_peak(
    candidates: ResidualCandidates, which: int, extraction: ExtractionModel
) -> ResidualPeak | None:
    """Fit the candidate of index `which`. Return None if it is no single peak, or is a listed one."""
    pattern, variance_to_mean, axis = extraction.pattern, extraction.variance_to_mean, candidates.axis
    this = slice(which, which + 1)
    centre, fwhm = candidates.centre[this], candidates.fwhm[this]
    counts, model = (
        ions_in_bins(spectrum, _BIN_EDGES_FWHM, centre, fwhm)[0] / variance_to_mean
        for spectrum in (candidates.spectrum, candidates.model)
    )
    listed_u = (axis.index(pattern.mz) - centre) / fwhm
    listed = np.flatnonzero((np.abs(listed_u) < _NEIGHBOUR_REACH_FWHM) & ~pattern.summed)
    listed_u = listed_u[listed]
    unlisted_u = (candidates.centre - centre) / fwhm
    unlisted_u = unlisted_u[
        (np.abs(unlisted_u) > _OWN_REACH_FWHM) & (np.abs(unlisted_u) < _NEIGHBOUR_REACH_FWHM)
    ]
    neighbour_u = np.concatenate([listed_u, unlisted_u])

    fit = _fit_best_offset(counts, model, neighbour_u, extraction.peak_model.shape)
    if fit is None:
        return None
    position = centre + fit.offset_fwhm * fwhm
    if is_explained(position, fwhm, axis, extraction)[0]:
        return None

    mz = float(axis.mz(position)[0])
    fwhm_mz = float(axis.mz(position + fwhm)[0]) - mz
    crowded = distance_to_nearest(np.array([fit.offset_fwhm]), neighbour_u)[0] < _CROWDED_WITHIN_FWHM
    tolerance_fwhm = math.hypot(
        _TOLERANCE_SIGMAS * SIGMA_PER_FWHM / math.sqrt(max(fit.area, 1.0)),
        _CROWDED_TOLERANCE_FWHM if crowded else _TOLERANCE_FWHM,
    )
    tolerance_ppm = math.hypot(1e6 * tolerance_fwhm * fwhm_mz / mz, _AXIS_ERROR_PPM)
    ions, background = candidates.ions[this], candidates.background[this]
    sigmas = float(poisson_sigmas((ions + background) / variance_to_mean, background / variance_to_mean)[0])
    reported = candidates.listed_areas[listed] / variance_to_mean
    shares = _spoilt_shares(reported, fit.excess[: listed.size], listed_u - fit.offset_fwhm)
    worst = float(shares.max(initial=0.0))
    spoilt = int(listed[shares.argmax()]) if worst > _MIN_SPOILT_SHARE else None
    mz = float(extraction.peak_model.correction.true_mz(np.array([mz]))[0])
    return ResidualPeak(mz, fwhm_mz, tolerance_ppm, fit.area * variance_to_mean, sigmas, spoilt, worst)


def _fit_best_offset(
    counts: Floats, model: Floats, neighbour_u: Floats, shape: PeakShape
) -> _TrialFit | None:
    """Fit a peak to `counts` less `model`, both (bins,). Return None if no peak describes them."""

    def peaks_at(u: Floats) -> Floats:
        return np.diff(np.interp(_BIN_EDGES_FWHM - u[:, None], KNOTS, shape.cumulative)).T

    variance = np.abs(counts) + 1.0 + (_SHAPE_ERROR * counts) ** 2 + (_SHAPE_FLOOR * counts.max()) ** 2
    weight = 1.0 / np.sqrt(variance)[:, None]
    if not np.isfinite(weight).all():
        return None
    # What the neighbours and a constant can explain is first removed from the data and from each trial
    # peak. Each trial is then a fit of one number.
    others = np.column_stack([peaks_at(neighbour_u), np.ones(counts.size)]) * weight
    columns = np.column_stack([peaks_at(_TRIAL_OFFSETS_FWHM), counts - model]) * weight
    removed = np.linalg.lstsq(others, columns, rcond=1e-4)[0]
    columns -= others @ removed
    trials, data = columns[:, :-1], columns[:, -1]
    area = data @ trials / ((trials**2).sum(axis=0) + 1e-30)
    gain = np.where(area > 0.0, area * (data @ trials), 0.0)
    best = int(gain.argmax())
    misfit = data @ data - gain[best] - counts.size
    if best in (0, gain.size - 1) or gain[best] < _MIN_GAIN or misfit > _MAX_MISFIT_SHARE * gain[best]:
        return None
    # A parabola through three gains finds the best offset between the trials.
    before, top, after = gain[best - 1 : best + 2].tolist()
    steps = 0.5 * (after - before) / (2.0 * top - before - after + 1e-30)
    offset = _TRIAL_OFFSETS_FWHM[best] + steps * (_TRIAL_OFFSETS_FWHM[1] - _TRIAL_OFFSETS_FWHM[0])
    return _TrialFit(float(offset), float(area[best]), area[best] * removed[:-1, best] - removed[:-1, -1])


def _spoilt_shares(reported: NDArray[np.floating], excess: Floats, distance_fwhm: Floats) -> Floats:
    """Return the share of each listed neighbour's `reported` counts that belongs to the unlisted ion."""
    in_reach = (reported > 0.0) & (np.abs(distance_fwhm) < _SPOILING_REACH_FWHM)
    counts = np.fmax(reported, 1.0)
    share = np.minimum(np.where(in_reach, excess, 0.0) / counts, 1.0)
    return np.asarray(share * (excess > _SPOILING_SIGMAS * np.sqrt(counts)))
