"""Fit Gaussians of known width to peaks of a profile that overlap (Cai 2021, Sect. 2.5)."""

from __future__ import annotations

import numpy as np

from ptrstream.extract.orbitrap.peaks import (
    GAUSS,
    SAME_PEAK_FWHM,
    SparsePeaks,
    fwhm_mz,
    local_maxima,
    nearest,
)
from ptrstream.model import Floats

_TOUCHING_FWHM = 2.0
_TOO_WIDE = 1.04
_MOST_GROUPS, _MOST_IN_GROUP = 100, 6
_STEPS = 12


def separate(mz: Floats, intensity: Floats, resolution_at_200: float, near: Floats | None) -> SparsePeaks:
    """One peak for each local maximum, and one more for a shoulder that explains a group's misfit."""
    peaks, measured = local_maxima(mz, intensity)
    if not peaks.mz.size or (near is not None and not near.size):
        return peaks
    width = fwhm_mz(peaks.mz, resolution_at_200)
    group = np.concatenate([[0], np.cumsum(np.diff(peaks.mz) > _TOUCHING_FWHM * width[1:])])
    doubtful = (np.bincount(group)[group] > 1) | (measured > _TOO_WIDE * width)
    if near is not None:
        closest = nearest(near, peaks.mz)
        doubtful |= (
            np.diff(np.searchsorted(near, [peaks.mz - 2 * width, peaks.mz + 2 * width]), axis=0)[0] > 1
        )
        doubtful &= np.abs(near[closest] - peaks.mz) < _TOUCHING_FWHM * width
    by_height = group[doubtful][np.argsort(-peaks.height[doubtful])]
    kept, centres, heights = np.ones(peaks.mz.size, bool), [], []
    for number in list(dict.fromkeys(by_height.tolist()))[: _MOST_GROUPS if near is None else None]:
        own = slice(*np.searchsorted(group, [number, number + 1]))
        origin, unit = peaks.mz[own][0], width[own][0]
        start = (peaks.mz[own] - origin) / unit
        points = slice(*np.searchsorted(mz, [origin - 2 * unit, origin + (start[-1] + 2) * unit]))
        if start.size <= _MOST_IN_GROUP and (
            fit := _fit((mz[points] - origin) / unit, intensity[points], start)
        ):
            kept[own] = False
            centres.append(origin + unit * fit.mz)
            heights.append(fit.height)
    all_mz = np.concatenate([peaks.mz[kept], *centres])
    order = np.argsort(all_mz)
    return SparsePeaks(all_mz[order], np.concatenate([peaks.height[kept], *heights])[order])


def _fit(x: Floats, y: Floats, start: Floats) -> SparsePeaks | None:
    """In units of the width. None where the maxima as they are describe the points better."""
    if x.size < 2 * start.size + 3:
        return None
    fit, misfit = _refine(x, y, start)
    size = np.linalg.norm(y)
    if np.linalg.norm(misfit) > 0.01 * size:
        more, rest = _refine(x, y, np.append(fit.mz, x[np.argmax(misfit)]))
        # Real peaks are not quite Gaussian, and a second peak always helps a little.
        if _is_sound(more, x) and np.linalg.norm(rest) < 0.15 * np.linalg.norm(misfit):
            return more
    return fit if start.size > 1 and _is_sound(fit, x) and np.linalg.norm(misfit) < 0.2 * size else None


def _is_sound(fit: SparsePeaks, x: Floats) -> bool:
    apart = np.diff(np.sort(fit.mz)) > SAME_PEAK_FWHM
    return bool((fit.height > 0).all() and apart.all() and x[0] < fit.mz.min() and fit.mz.max() < x[-1])


def _refine(x: Floats, y: Floats, centres: Floats) -> tuple[SparsePeaks, Floats]:
    """Gauss-Newton steps on positions and heights. Also gives the points less the fit."""
    for step in range(_STEPS + 1):
        distance = x[:, None] - centres
        shapes = np.exp(-GAUSS * distance**2)
        heights = np.asarray(np.linalg.lstsq(shapes, y)[0], np.float64)
        slopes = 2 * GAUSS * distance * shapes * heights
        moves = np.linalg.lstsq(np.hstack([slopes, shapes]), y)[0][: centres.size]
        if step == _STEPS or np.abs(moves).max() < 1e-3:
            break
        centres = centres + np.clip(moves, -0.25, 0.25)
    return SparsePeaks(centres, heights), y - shapes @ heights
