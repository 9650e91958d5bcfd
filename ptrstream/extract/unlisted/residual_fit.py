"""Measure one leftover peak. A listed neighbour has taken part of it, so they are fitted together."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ptrstream.extract.tof.peaks.centroid import SIGMA_PER_FWHM
from ptrstream.extract.tof.peaks.shape import KNOTS, cell_sums
from ptrstream.extract.unlisted.listed_model import Known
from ptrstream.extract.unlisted.residual_peaks import ResidualPeaks, distance, is_explained, sigmas
from ptrstream.model import Floats

# In widths.
_EDGES: Floats = np.linspace(-2.5, 2.5, 21)
_OFFSETS: Floats = np.linspace(-0.6, 0.6, 25)
_REACH = 4.0
_SHAPE_ERROR, _SHAPE_FLOOR = 0.03, 0.01
_LEAST_GAIN = 25.0
# A spike or a broad hump leaves more than this share of the misfit that it had without a peak.
_WORST_MISFIT = 0.2
_AXIS_PPM = 20.0
_LEAST_SPOILING = 0.02


class ResidualPeak(NamedTuple):
    mz: float
    fwhm_mz: float
    tolerance_ppm: float
    ions: float
    sigmas: float
    spoilt: int | None
    """The place of the listed ion whose value holds the largest share of this one."""
    spoilt_share: float


def measure(left: ResidualPeaks, which: int, known: Known) -> ResidualPeak | None:
    """None for what is no single peak after all, or is a listed one."""
    pattern, lesson, _, unit = known
    centre, fwhm = left.centre[which : which + 1], left.fwhm[which : which + 1]

    def profiles(offsets: Floats) -> Floats:
        return np.diff(np.interp(_EDGES - offsets[:, None], KNOTS, lesson.shape.cumulative)).T

    cells, fitted = (cell_sums(counts, _EDGES, centre, fwhm)[0] / unit for counts in (left.total, left.model))
    listed = (left.axis.index(pattern.mz) - centre) / fwhm
    near = np.flatnonzero((np.abs(listed) < _REACH) & ~pattern.summed)
    others = (left.centre - centre) / fwhm
    others = others[(np.abs(others) > 0.9) & (np.abs(others) < _REACH)]
    variance = np.abs(cells) + 1.0 + (_SHAPE_ERROR * cells) ** 2 + (_SHAPE_FLOOR * cells.max()) ** 2
    weight = 1.0 / np.sqrt(variance)[:, None]
    if not np.isfinite(weight).all():
        return None
    free = np.column_stack([profiles(listed[near]), profiles(others), np.ones(cells.size)]) * weight
    # The last column is the spectrum; the others are a peak at each trial position.
    columns = np.column_stack([profiles(_OFFSETS), cells - fitted]) * weight
    taken = np.linalg.lstsq(free, columns, rcond=1e-4)[0]
    columns -= free @ taken
    trials, rest = columns[:, :-1], columns[:, -1]
    area = rest @ trials / ((trials**2).sum(axis=0) + 1e-30)
    gain = np.where(area > 0.0, area * (rest @ trials), 0.0)
    best = int(gain.argmax())
    misfit = rest @ rest - gain[best] - cells.size
    if best in (0, _OFFSETS.size - 1) or gain[best] < _LEAST_GAIN or misfit > _WORST_MISFIT * gain[best]:
        return None
    before, top, after = gain[best - 1 : best + 2].tolist()
    between = 0.5 * (after - before) / (2.0 * top - before - after + 1e-30)
    offset = _OFFSETS[best] + between * (_OFFSETS[1] - _OFFSETS[0])
    place = centre + offset * fwhm
    if is_explained(place, fwhm, left.axis, known)[0]:
        return None

    mz, ions = float(left.axis.mz(place)[0]), float(area[best]) * unit
    fwhm_mz = float(left.axis.mz(place + fwhm)[0]) - mz
    crowded = distance(np.array([offset]), np.concatenate([listed[near], others]))[0] < 2.0
    widths = math.hypot(4.0 * SIGMA_PER_FWHM / math.sqrt(max(area[best], 1.0)), 0.15 if crowded else 0.06)
    tolerance_ppm = math.hypot(1e6 * widths * fwhm_mz / mz, _AXIS_PPM)
    clear = sigmas((left.ions + left.background)[which : which + 1] / unit, left.background[which] / unit)
    reported = left.listed_ions[near] / unit
    excess = area[best] * taken[: near.size, best] - taken[: near.size, -1]
    share = np.where((reported > 0.0) & (np.abs(listed[near] - offset) < 2.5), excess, 0.0)
    share = np.minimum(share / np.fmax(reported, 1.0), 1.0) * (excess > 3.0 * np.sqrt(np.fmax(reported, 1.0)))
    worst = float(share.max(initial=0.0))
    spoilt = int(near[share.argmax()]) if worst > _LEAST_SPOILING else None
    return ResidualPeak(mz, fwhm_mz, tolerance_ppm, ions, float(clear[0]), spoilt, worst)
