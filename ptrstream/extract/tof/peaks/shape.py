"""The empirical peak shape, from all clean peaks of a sum (after Holzinger 2015, Sect. 2.1.5).

The shape is held as the share of a peak's ions that arrive before `u`, in widths from its centre.
Running sums of the samples give that function exactly, whatever the width of a sample.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import CorrectedSpectrum, bad_bits_between
from ptrstream.extract.tof.peaks.centroid import SIGMA_PER_FWHM
from ptrstream.extract.tof.peaks.finder import Found
from ptrstream.extract.tof.window_sum import window_sum
from ptrstream.model import Floats, Mask

KNOTS: Floats = np.concatenate(
    [
        np.arange(-10.0, -4.0, 1.0),
        np.arange(-4.0, -2.5, 0.5),
        np.arange(-2.5, -1.5, 0.25),
        np.arange(-15, 15) * 0.1,
        np.arange(1.5, 3.0, 0.25),
        np.arange(3.0, 5.0, 0.5),
        np.arange(5.0, 8.5, 1.0),
    ]
)
_SPAN = np.diff(KNOTS)
_MIDDLE = KNOTS[:-1] + 0.5 * _SPAN
_CORE = np.abs(_MIDDLE) < 0.6
_GAUSSIAN = np.diff([0.5 * math.erf(u / SIGMA_PER_FWHM / math.sqrt(2.0)) for u in KNOTS])
_NEAR = (np.abs(_MIDDLE[:, None] - _MIDDLE) <= 0.3).astype(np.float64)

_LEAST_PEAK_IONS = 100.0
_PRIOR_IONS = 100.0
_ENOUGH_IONS = 1000.0
_APEX_IONS = 20_000.0


@dataclass(frozen=True, slots=True, eq=False)
class PeakShape:
    cumulative: Floats
    """At `KNOTS`, from 0 to 1."""
    ions: float
    """How many ions it was learnt from."""

    @classmethod
    def gaussian(cls) -> PeakShape:
        return cls._of(_GAUSSIAN, 0.0)

    @classmethod
    def _of(cls, cells: Floats, ions: float) -> PeakShape:
        return cls(np.concatenate([[0.0], np.cumsum(cells) / cells.sum()]), ions)

    @property
    def assumed(self) -> bool:
        return self.ions < _ENOUGH_IONS

    @property
    def apex(self) -> float:
        """The centroid of the top quarter, in widths from the measured centre, which a tail draws its way."""
        density = np.diff(self.cumulative) / _SPAN
        top = _CORE & (density > 0.6 * density.max())
        if top.sum() < 5:
            return 0.0
        u = np.linspace(_MIDDLE[top][0], _MIDDLE[top][-1], 200)
        smooth = np.polyval(np.polyfit(_MIDDLE[top], density[top], 3), u)
        cap = np.maximum(smooth - 0.75 * smooth.max(), 0.0)
        return float(cap @ u / cap.sum()) * self.ions / (self.ions + _APEX_IONS)

    @property
    def fwhm(self) -> float:
        """The true width at half height, in units of the fitted width."""
        density = np.diff(self.cumulative) / _SPAN
        top = int(density.argmax())
        half = 0.5 * density[top]
        left = np.interp(half, np.maximum.accumulate(density[: top + 1]), _MIDDLE[: top + 1])
        right = np.interp(-half, -np.minimum.accumulate(density[top:]), _MIDDLE[top:])
        return float(right - left)


def learn_shape(
    total: CorrectedSpectrum,
    found: Found,
    centre: Floats,
    fwhm: Floats,
    level: Floats,
    trust: Floats,
    unit: float,
) -> PeakShape:
    """Average the peaks at `centre` above the baseline `level`, leaving out their neighbours.

    PTRwid takes a low quantile to shed neighbours. That is biased by noise in short sums, so here a
    quantile only starts a mean from which the stretches that stand out are dropped.
    """
    cells = cell_sums(total, KNOTS, centre, fwhm) / unit
    background = level[:, None] * fwhm[:, None] * _SPAN / unit
    core = (cells - background)[:, _CORE].sum(axis=1)
    use = core > _LEAST_PEAK_IONS
    if not use.any():
        return PeakShape.gaussian()
    core, centre, fwhm = core[use, None], centre[use], fwhm[use]
    recorded = np.isfinite(cells[use])
    share = np.where(recorded, cells[use] - background[use], 0.0) / core
    prior = trust[use, None] * recorded * np.where(_beside_others(found, centre, fwhm), 0.002, 1.0)
    gaussian = _GAUSSIAN / _GAUSSIAN[_CORE].sum()
    prior_weight = _PRIOR_IONS / (gaussian + 0.1 * _SPAN)

    def variance(shape: Floats) -> Floats:
        expected = np.abs(shape) * core + np.abs(background[use]) + 0.3
        result: Floats = expected / core**2 + (0.01 * shape) ** 2 + (3e-4 * _SPAN) ** 2
        return result

    shape = _weighted_quantile(share, prior / variance(gaussian), 0.4)
    for _ in range(3):
        spread = variance(shape)
        excess = ((share - shape) * recorded) @ _NEAR
        z = excess / np.sqrt(spread @ _NEAR + (0.03 * shape @ _NEAR) ** 2)
        keep = ((z > 3.0) | (z < -5.0)) @ _NEAR == 0
        weight = prior * np.where(keep, 1.0, 1e-3) / spread
        information = weight.sum(axis=0) + prior_weight
        shape = ((weight * share).sum(axis=0) + prior_weight * gaussian) / information
    error = np.sqrt((weight**2 * spread).sum(axis=0)) / information
    return PeakShape._of(_without_empty_tails(shape, error), float(core.sum()))


@kernel
def cell_sums(total: CorrectedSpectrum, knots: Floats, centre: Floats, fwhm: Floats) -> Floats:
    """The ions between `knots`, in widths from each centre. NaN where they are saturated or missing."""
    cells = np.empty((centre.size, knots.size - 1))
    for peak in range(centre.size):
        for cell in range(knots.size - 1):
            low = centre[peak] + knots[cell] * fwhm[peak]
            high = centre[peak] + knots[cell + 1] * fwhm[peak]
            if bad_bits_between(total.marks, low, high):
                cells[peak, cell] = math.nan
            else:
                cells[peak, cell] = window_sum(total.ions, low, high)[0]
    return cells


def _beside_others(found: Found, centre: Floats, fwhm: Floats) -> Mask:
    """The cells of each peak that lie under another one."""
    after = np.searchsorted(found.centre, centre)[:, None] + np.arange(-5, 5)
    others = np.clip(after, 0, found.centre.size - 1)
    offset = (found.centre[others] - centre[:, None]) / fwhm[:, None]
    own = found.size[others[np.arange(centre.size), np.abs(offset).argmin(axis=1)]]
    reach = 1.6 + 0.5 * np.log10(found.size[others] / own[:, None])
    reach[np.abs(offset) < 0.6] = -np.inf
    under = np.abs(_MIDDLE - offset[:, :, None]) < reach[:, :, None] + 0.5 * _SPAN
    result: Mask = under.any(axis=1) & ~_CORE
    return result


def _weighted_quantile(values: Floats, weights: Floats, quantile: float) -> Floats:
    order = np.argsort(values, axis=0)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    row = (cumulative < quantile * cumulative[-1]).sum(axis=0)
    columns = np.arange(values.shape[1])
    result: Floats = values[order[row, columns], columns]
    return result


def _without_empty_tails(shape: Floats, error: Floats) -> Floats:
    """Cut each tail where it has sunk into the noise, which would otherwise count as area."""
    shape = shape.copy()
    for tail in (np.flatnonzero(_MIDDLE > 1.5), np.flatnonzero(_MIDDLE < -1.5)[::-1]):
        gain = np.cumsum(np.clip(shape[tail] / (error[tail] + 1e-12), -1.0, 5.0) - 1.5)
        kept = int(np.concatenate([[0.0], gain]).argmax())
        shape[tail[kept + 1 :]] = 0.0
    return shape
