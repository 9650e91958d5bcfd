"""Tell a listed neighbour on a peak's flank from the peak's own width and shape.

A peak a fifth as high and 1.3 widths away has no apex of its own. Taken for part of the larger one, it
would be learnt as a tail and then subtracted from itself.
"""

from __future__ import annotations

import numpy as np

from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import Measured
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape, cell_sums
from ptrstream.model import Floats, Mask

# In widths.
_EDGES: Floats = np.linspace(-2.4, 2.4, 25)
_NEAREST, _FARTHEST = 0.45, 3.0
_OFF_CENTRE = 0.45
_STEPS = (0.0, 0.08, -0.08)
_NARROW_START = 0.55

_NEIGHBOURS = np.array([0, -2, -1, 1, 2])
# A lesser neighbour cannot be told from the differences between the shapes of real peaks.
_LEAST_SHARE, _LEAST_SHARE_IF_ASSUMED = 0.03, 0.12
# How well one shape describes any peak: of each cell, and of the highest.
_SHAPE_ERROR, _SHAPE_FLOOR = 0.03, 0.005
_GOOD_CHI_SQUARED, _WORST_CHI_SQUARED = 1.5, 6.0


def fit_shoulders(
    total: CorrectedSpectrum, peaks: Measured, level: Floats, listed: Floats, shape: PeakShape, unit: float
) -> tuple[Measured, Mask]:
    """Fit each peak and the ions at the rising positions `listed` around it with `shape`, above `level`.

    Returns which peaks have a shoulder, and `peaks` with the widths and centres that those have without it.
    """
    own = np.rint(np.interp(peaks.centre, listed, np.arange(listed.size))).astype(np.int64)
    place = own[:, None] + _NEIGHBOURS
    offset = (listed[np.clip(place, 0, listed.size - 1)] - listed[own, None]) / peaks.fwhm[:, None]
    near = (place >= 0) & (place < listed.size) & (np.abs(offset) > _NEAREST) & (np.abs(offset) < _FARTHEST)
    tried = near.any(axis=1) & ~peaks.spoilt & (np.abs(listed[own] - peaks.centre) < _OFF_CENTRE * peaks.fwhm)
    near[:, 0] = True
    cells = cell_sums(total, _EDGES, peaks.centre, peaks.fwhm) / unit
    tried &= np.isfinite(cells).all(axis=1)
    net = cells - (level * peaks.fwhm)[:, None] * np.diff(_EDGES) / unit
    rows = np.flatnonzero(tried & (net.max(axis=1) > 0.0))
    net, height = net[rows], net[rows].max(axis=1, keepdims=True)
    variance = np.abs(cells[rows]) + 1.0 + (_SHAPE_ERROR * net) ** 2 + (_SHAPE_FLOOR * height) ** 2
    data = (net / height, height / np.sqrt(variance), offset[rows], near[rows])
    fit = shift, scale, area, area_err, chi_squared = _fit(*data, shape, np.zeros(rows.size), 1.0)
    # Two ions of like size pass for one wide peak, which a fit that starts from that peak may never leave.
    if (poor := np.flatnonzero(chi_squared > _GOOD_CHI_SQUARED)).size:
        start = ((listed[own] - peaks.centre) / peaks.fwhm)[rows[poor]]
        narrow = _fit(data[0][poor], data[1][poor], data[2][poor], data[3][poor], shape, start, _NARROW_START)
        better = narrow[-1] < 0.5 * chi_squared[poor]
        for first, second in zip(fit, narrow, strict=True):
            first[poor[better]] = second[better]
    least = _LEAST_SHARE_IF_ASSUMED if shape.assumed else _LEAST_SHARE
    notable = area[:, 1:] > np.maximum(least * area[:, :1], 3.0 * area_err[:, 1:])
    shouldered = np.zeros(peaks.centre.size, np.bool_)
    shouldered[rows] = notable.any(axis=1)
    sound = notable.any(axis=1) & (chi_squared < _WORST_CHI_SQUARED) & (area.max(axis=1) < 1.5 * area[:, 0])
    centre, fwhm, crowded = peaks.centre.copy(), peaks.fwhm.copy(), peaks.crowded | shouldered
    centre[rows[sound]] += shift[sound] * fwhm[rows[sound]]
    fwhm[rows[sound]] *= scale[sound]
    crowded[rows[sound]] = False
    return peaks._replace(centre=centre, fwhm=fwhm, crowded=crowded), shouldered


def _fit(
    cells: Floats,
    weight: Floats,
    offset: Floats,
    near: Mask,
    shape: PeakShape,
    first_shift: Floats,
    first_scale: float,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Gauss-Newton on all rows at once: shift, factor of the width, areas, their errors, and misfit."""
    size, ions = offset.shape
    shift, scale = first_shift[:, None, None], np.full((size, 1, 1), first_scale)
    area = np.zeros((size, ions, 1))
    before, density = np.zeros((2, size, ions, _EDGES.size))
    for _ in range(6):
        u = (_EDGES - offset[:, :, None] - shift) / scale
        before[near], above, below = (np.interp(u[near] + step, KNOTS, shape.cumulative) for step in _STEPS)
        density[near] = (above - below) / (_STEPS[1] - _STEPS[2])
        slopes = [-(area * slope).sum(axis=1, keepdims=True) for slope in (density, density * u)]
        transposed = np.diff(np.concatenate([before, *slopes], axis=1)) * weight[:, None, :]
        design = transposed.transpose(0, 2, 1)
        # The small diagonal holds the ions that are not there, and those that coincide, in place.
        covariance = np.linalg.inv(transposed @ design + 1e-4 * np.eye(ions + 2))
        solution = covariance @ (transposed @ (cells * weight)[:, :, None])
        area = solution[:, :ions]
        shift = np.clip(shift + scale * solution[:, -2:-1], -_OFF_CENTRE, _OFF_CENTRE)
        scale = np.clip(scale * (1.0 + np.clip(solution[:, -1:], -0.15, 0.15)), 0.4, 1.3)
    misfit = ((design @ solution)[:, :, 0] - cells * weight) ** 2
    error = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)[:, :ions]))
    return shift[:, 0, 0], scale[:, 0, 0], area[:, :, 0], error, misfit.mean(axis=1)
