"""Find the listed ions that sit as shoulders on a peak, and measure the peak without them.

A peak a fifth as high and 1.3 widths away has no apex of its own. If it were taken for a part of the larger
peak, it would enter the peak shape as a tail, and then be subtracted from itself.

So each peak is fitted together with its listed neighbours, whose distances are known. With S the shape of
the free-standing peaks and u in widths from the measured centre:

    ions(u) = sum over k of area[k] * S((u - distance[k] - shift) / scale)

`shift` and `scale` then correct the centre and the width. The constants are empirical.
"""

from typing import NamedTuple

import numpy as np

from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import MeasuredPeaks
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape, ions_in_bins
from ptrstream.model import Floats, Mask

_BIN_EDGES_FWHM: Floats = np.linspace(-2.4, 2.4, 25)
# The listed ions of one fit, counted from the peak's own ion, which comes first.
_NEIGHBOURS = np.array([0, -2, -1, 1, 2])
_NEAREST_FWHM, _FARTHEST_FWHM = 0.45, 3.0
# How far a peak's own ion may lie from its measured centre.
_MAX_SHIFT_FWHM = 0.45
# How well one shape describes any peak: as a share of each bin, and of the highest bin.
_SHAPE_ERROR, _SHAPE_FLOOR = 0.03, 0.005

_ITERATIONS = 6
_DERIVATIVE_STEP_FWHM = 0.08
_MAX_SCALE_STEP, _SCALE_LIMITS = 0.15, (0.4, 1.3)
# This small diagonal keeps the fit solvable where ions are absent or coincide.
_RIDGE = 1e-4
# A fit with a worse chi-squared per bin is tried again from a narrow start, which must halve it.
_GOOD_CHI_SQUARED, _NARROW_START_SCALE = 1.5, 0.55

# A smaller shoulder cannot be distinguished from the differences between the shapes of real peaks.
_MIN_SHARE, _MIN_SHARE_IF_SHAPE_ASSUMED = 0.03, 0.12
_MIN_SIGMAS = 3.0
# A fit corrects the peak only if it is this good, and no neighbour is much larger than the peak's own ion.
_MAX_CHI_SQUARED, _MAX_NEIGHBOUR_RATIO = 6.0, 1.5


class _ShoulderFit(NamedTuple):
    """The fits of several peaks, one in each row."""

    shift: Floats
    scale: Floats
    area: Floats
    """(peaks, ions), with the peak's own ion first."""
    area_err: Floats
    chi_squared: Floats
    """Per bin."""


def fit_shoulders(
    spectrum: CorrectedSpectrum,
    peaks: MeasuredPeaks,
    baseline: Floats,
    listed: Floats,
    shape: PeakShape,
    variance_to_mean: float,
) -> tuple[MeasuredPeaks, Mask]:
    """Fit each peak that has a listed neighbour.

    Args:
        spectrum: the sum.
        peaks: as measured in it.
        baseline: (peaks,) under each peak, in ions per sample.
        listed: (ions,) the positions of the listed ions, in samples, rising.
        shape: of the free-standing peaks.
        variance_to_mean: of a sample; 1 for counted ions.

    Returns:
        The peaks with the centres and widths that they have without shoulders, and which have a shoulder.
    """
    own = np.rint(np.interp(peaks.centre, listed, np.arange(listed.size))).astype(np.int64)
    ion = own[:, None] + _NEIGHBOURS
    distance = (listed[np.clip(ion, 0, listed.size - 1)] - listed[own, None]) / peaks.fwhm[:, None]
    in_fit = (ion >= 0) & (ion < listed.size)
    in_fit &= (np.abs(distance) > _NEAREST_FWHM) & (np.abs(distance) < _FARTHEST_FWHM)
    is_listed = np.abs(listed[own] - peaks.centre) < _MAX_SHIFT_FWHM * peaks.fwhm
    wanted = in_fit.any(axis=1) & is_listed & ~peaks.damaged
    in_fit[:, 0] = True

    bins = ions_in_bins(spectrum, _BIN_EDGES_FWHM, peaks.centre, peaks.fwhm) / variance_to_mean
    net = bins - (baseline * peaks.fwhm)[:, None] * np.diff(_BIN_EDGES_FWHM) / variance_to_mean
    rows = np.flatnonzero(wanted & np.isfinite(bins).all(axis=1) & (net.max(axis=1) > 0.0))
    net, height = net[rows], net[rows].max(axis=1, keepdims=True)
    variance = np.abs(bins[rows]) + 1.0 + (_SHAPE_ERROR * net) ** 2 + (_SHAPE_FLOOR * height) ** 2
    net, weight, distance, in_fit = net / height, height / np.sqrt(variance), distance[rows], in_fit[rows]

    fit = _fit(net, weight, distance, in_fit, shape, np.zeros(rows.size), 1.0)
    # Two ions of like size pass for one wide peak, which a fit that starts from that peak may never leave.
    if (poor := np.flatnonzero(fit.chi_squared > _GOOD_CHI_SQUARED)).size:
        shift = ((listed[own] - peaks.centre) / peaks.fwhm)[rows[poor]]
        again = _fit(net[poor], weight[poor], distance[poor], in_fit[poor], shape, shift, _NARROW_START_SCALE)
        better = again.chi_squared < 0.5 * fit.chi_squared[poor]
        for field, new_field in zip(fit, again, strict=True):
            field[poor[better]] = new_field[better]

    min_share = _MIN_SHARE_IF_SHAPE_ASSUMED if shape.assumed else _MIN_SHARE
    min_area = np.maximum(min_share * fit.area[:, :1], _MIN_SIGMAS * fit.area_err[:, 1:])
    has_shoulder = np.zeros(peaks.centre.size, np.bool_)
    has_shoulder[rows] = (fit.area[:, 1:] > min_area).any(axis=1)
    reliable = has_shoulder[rows] & (fit.chi_squared < _MAX_CHI_SQUARED)
    reliable &= fit.area.max(axis=1) < _MAX_NEIGHBOUR_RATIO * fit.area[:, 0]
    corrected = rows[reliable]
    centre, fwhm, crowded = peaks.centre.copy(), peaks.fwhm.copy(), peaks.crowded | has_shoulder
    centre[corrected] += fit.shift[reliable] * fwhm[corrected]
    fwhm[corrected] *= fit.scale[reliable]
    crowded[corrected] = False
    return peaks._replace(centre=centre, fwhm=fwhm, crowded=crowded), has_shoulder


def _fit(
    bins: Floats,
    weight: Floats,
    distance: Floats,
    in_fit: Mask,
    shape: PeakShape,
    first_shift: Floats,
    first_scale: float,
) -> _ShoulderFit:
    """Fit all peaks at once by Gauss-Newton steps.

    `bins` and `weight`, which is one over their error, are (peaks, bins). `distance` and `in_fit` are
    (peaks, ions).
    """
    peaks, ions = distance.shape
    shift, scale = first_shift[:, None, None], np.full((peaks, 1, 1), first_scale)
    area = np.zeros((peaks, ions, 1))
    cumulative, density = np.zeros((2, peaks, ions, _BIN_EDGES_FWHM.size))
    for _ in range(_ITERATIONS):
        u = (_BIN_EDGES_FWHM - distance[:, :, None] - shift) / scale
        cumulative[in_fit], above, below = (
            np.interp(u[in_fit] + step, KNOTS, shape.cumulative)
            for step in (0.0, _DERIVATIVE_STEP_FWHM, -_DERIVATIVE_STEP_FWHM)
        )
        density[in_fit] = (above - below) / (2.0 * _DERIVATIVE_STEP_FWHM)
        by_shift = -(area * density).sum(axis=1, keepdims=True)
        by_scale = -(area * (density * u)).sum(axis=1, keepdims=True)
        # The unknowns are the areas, then the steps of shift and scale.
        transposed = np.diff(np.concatenate([cumulative, by_shift, by_scale], axis=1)) * weight[:, None, :]
        design = transposed.transpose(0, 2, 1)
        covariance = np.linalg.inv(transposed @ design + _RIDGE * np.eye(ions + 2))
        solution = covariance @ (transposed @ (bins * weight)[:, :, None])
        area = solution[:, :ions]
        shift = np.clip(shift + scale * solution[:, -2:-1], -_MAX_SHIFT_FWHM, _MAX_SHIFT_FWHM)
        scale_step = np.clip(solution[:, -1:], -_MAX_SCALE_STEP, _MAX_SCALE_STEP)
        scale = np.clip(scale * (1.0 + scale_step), *_SCALE_LIMITS)
    misfit = ((design @ solution)[:, :, 0] - bins * weight) ** 2
    area_err = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)[:, :ions]))
    return _ShoulderFit(shift[:, 0, 0], scale[:, 0, 0], area[:, :, 0], area_err, misfit.mean(axis=1))
