"""Find the peaks of one scan, and fit Gaussians of known width to those that overlap (Cai 2021, Sect. 2.5).

All limits in this file are empirical.
"""

import numpy as np

from ptrstream.extract.nearest import nearest
from ptrstream.extract.orbitrap.peak_shape import GAUSS, SAME_PEAK_FWHM, fwhm_mz, local_maxima
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks
from ptrstream.model import Floats

_OVERLAP_FWHM = 2.0
"""Peaks that are at most this many widths apart form a group, and are fitted together."""
_TOO_WIDE = 1.04
"""A maximum that is wider than expected by this factor may hide a second peak."""
_MAX_GROUPS, _MAX_PEAKS_IN_GROUP = 100, 6
"""These limit the time that a scan takes. The first applies only if there is no list of ions."""

_GOOD_RESIDUAL = 0.01
"""A shoulder is sought only if the norm of the residual is above this share of the norm of the data."""
_SHOULDER_RESIDUAL = 0.15
"""A shoulder is accepted only if it cuts the residual to this share. Real peaks are not exactly Gaussian, so
one more peak always helps a little."""
_BAD_RESIDUAL = 0.2
"""A fit is refused if the norm of the residual is above this share of the norm of the data."""

_MAX_ITERATIONS = 12
_MAX_STEP_FWHM = 0.25
_CONVERGED_FWHM = 1e-3


def find_peaks(
    mz: Floats,
    intensity: Floats,
    resolution_at_200: float,
    *,
    centroided: bool = False,
    near: Floats | None = None,
) -> SparsePeaks:
    """Return the peaks of one scan.

    Each local maximum is a peak. Groups of overlapping peaks are then fitted, which may add a shoulder.

    Args:
        mz: (points,) The m/z of each point, rising.
        intensity: (points,) The intensity of each point.
        resolution_at_200: The resolution at m/z 200, which gives the width of each peak.
        centroided: Whether the points are peaks already. They are then taken as they are.
        near: (ions,) The m/z of the listed ions, rising. Only the groups near them are fitted. With None, the
            highest groups are fitted.
    """
    if centroided:
        return SparsePeaks(mz[intensity > 0], intensity[intensity > 0])
    peaks, measured_fwhm = local_maxima(mz, intensity)
    if not peaks.mz.size or (near is not None and not near.size):
        return peaks

    fwhm = fwhm_mz(peaks.mz, resolution_at_200)
    group = np.concatenate([[0], np.cumsum(np.diff(peaks.mz) > _OVERLAP_FWHM * fwhm[1:])])
    needs_fit = (np.bincount(group)[group] > 1) | (measured_fwhm > _TOO_WIDE * fwhm)
    if near is not None:
        reach = _OVERLAP_FWHM * fwhm
        ions_in_reach = np.searchsorted(near, peaks.mz + reach) - np.searchsorted(near, peaks.mz - reach)
        needs_fit |= ions_in_reach > 1
        needs_fit &= np.abs(near[nearest(near, peaks.mz)] - peaks.mz) < reach
    highest_first = group[needs_fit][np.argsort(-peaks.height[needs_fit])]

    unchanged, centres, heights = np.ones(peaks.mz.size, bool), [], []
    for number in list(dict.fromkeys(highest_first.tolist()))[: _MAX_GROUPS if near is None else None]:
        members = slice(*np.searchsorted(group, [number, number + 1]))
        # The fit measures positions in widths from the first peak of the group.
        origin, width = peaks.mz[members][0], fwhm[members][0]
        maxima = (peaks.mz[members] - origin) / width
        if maxima.size > _MAX_PEAKS_IN_GROUP:
            continue
        edges = [origin - _OVERLAP_FWHM * width, origin + (maxima[-1] + _OVERLAP_FWHM) * width]
        points = slice(*np.searchsorted(mz, edges))
        if fit := _fit_group((mz[points] - origin) / width, intensity[points], maxima):
            unchanged[members] = False
            centres.append(origin + width * fit.mz)
            heights.append(fit.height)
    all_mz = np.concatenate([peaks.mz[unchanged], *centres])
    order = np.argsort(all_mz)
    return SparsePeaks(all_mz[order], np.concatenate([peaks.height[unchanged], *heights])[order])


def _fit_group(x: Floats, y: Floats, maxima: Floats) -> SparsePeaks | None:
    """Fit one Gaussian for each maximum, and one more if a shoulder explains the residual.

    Args:
        x: (points,) The position of each point, in widths.
        y: (points,) The intensity of each point.
        maxima: (peaks,) The positions of the local maxima, in widths.

    Returns:
        The peaks, with positions in widths. None if the local maxima should stay as they are.
    """
    # Each peak, and the shoulder, has two parameters. There must be more points than parameters.
    if x.size <= 2 * (maxima.size + 1):
        return None
    fit, residual = _fit_gaussians(x, y, maxima)
    data_norm, residual_norm = np.linalg.norm(y), np.linalg.norm(residual)
    if residual_norm > _GOOD_RESIDUAL * data_norm:
        with_shoulder, remaining = _fit_gaussians(x, y, np.append(fit.mz, x[np.argmax(residual)]))
        if _is_plausible(with_shoulder, x) and np.linalg.norm(remaining) < _SHOULDER_RESIDUAL * residual_norm:
            return with_shoulder
    is_good = maxima.size > 1 and _is_plausible(fit, x) and residual_norm < _BAD_RESIDUAL * data_norm
    return fit if is_good else None


def _is_plausible(fit: SparsePeaks, x: Floats) -> bool:
    """Check that all peaks are positive, apart from each other, and within the range of the points."""
    apart = np.diff(np.sort(fit.mz)) > SAME_PEAK_FWHM
    return bool((fit.height > 0).all() and apart.all() and x[0] < fit.mz.min() and fit.mz.max() < x[-1])


def _fit_gaussians(x: Floats, y: Floats, centres: Floats) -> tuple[SparsePeaks, Floats]:
    """Fit Gaussians of FWHM 1 by Gauss-Newton steps from `centres`. Return them, and `y` minus the fit."""
    for iteration in range(_MAX_ITERATIONS + 1):
        distance = x[:, None] - centres
        shapes = np.exp(-GAUSS * distance**2)
        heights = np.asarray(np.linalg.lstsq(shapes, y)[0], np.float64)
        derivatives = 2 * GAUSS * distance * shapes * heights
        steps = np.linalg.lstsq(np.hstack([derivatives, shapes]), y)[0][: centres.size]
        if iteration == _MAX_ITERATIONS or np.abs(steps).max() < _CONVERGED_FWHM:
            break
        centres = centres + np.clip(steps, -_MAX_STEP_FWHM, _MAX_STEP_FWHM)
    return SparsePeaks(centres, heights), y - shapes @ heights
