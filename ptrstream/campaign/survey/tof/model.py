"""A whole summed spectrum as a baseline plus peaks of one shape, fitted by sparse least squares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import splu

from ptrstream.campaign.survey.tof.baseline import BaselineBasis
from ptrstream.extract.tof.counts import BLOCK, MISSING, SATURATED, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import find_peaks, measure_peaks
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape
from ptrstream.model import Floats, Ints

# In widths.
_CELL = 0.2
_U: Floats = np.linspace(KNOTS[0], KNOTS[-1], 1801)
_WIDTH_KNOTS = 7
# How well one shape describes every peak: of the core, of the tails, and of the height within 5 widths.
_CORE_ERROR, _TAIL_ERROR, _FLOOR_ERROR = 0.015, 0.2, 2e-4
_BASELINE_ERROR = 0.02
_NARROWED_IONS, _NARROWED_DOUBT = 1e5, 6.0


class SumModel:
    """Counts are in units of their own variance, and positions in samples."""

    def __init__(self, total: CorrectedSpectrum, lesson: PeakModel, unit: float) -> None:
        size = total.ions.size
        self._origin, self._width = lesson.axis.b, lesson.width
        last = math.log(max(size - self._origin, 2.0))
        self._width_at = np.linspace(last - math.log(10.0), last, _WIDTH_KNOTS)
        self._width_change = np.zeros(_WIDTH_KNOTS)
        steps = np.maximum(np.rint(_CELL * self.fwhm(np.arange(size, dtype=np.float64))), 1.0)
        starts = np.flatnonzero(np.diff(np.floor(np.cumsum(1.0 / steps) + 1e-6), prepend=-1.0))
        self.edges: Floats = np.append(starts, size) - 0.5
        self.span: Floats = np.diff(self.edges)
        self.middle: Floats = self.edges[:-1] + 0.5 * self.span
        self.counts: Floats = np.add.reduceat(total.ions.astype(np.float64), starts) / unit
        marks = np.bitwise_or.reduceat(np.repeat(total.marks, BLOCK), starts)
        self.recorded = (marks & MISSING == 0) & (self.middle > self._origin)
        self.saturated = maximum_filter1d(marks & SATURATED, 11) > 0
        self._spoilt = (0.2 * self.saturated * maximum_filter1d(np.abs(self.counts), 41)) ** 2
        self.widths: Floats = np.cumsum(self.span / self.fwhm(self.middle))
        """The position of each cell, counted in peak widths."""
        self._under = BaselineBasis(self.widths, self.span, self.counts, self.recorded)
        self.centre, self.area, self.area_err, self.centre_err = np.zeros((4, 0))
        grid = lesson.width.grid(size, self._origin)
        large = measure_peaks(total, find_peaks(total, grid, unit), grid, unit)
        ratio = large.fwhm / self.fwhm(large.centre)
        # A detector beyond its linear range narrows a peak. No neighbour can do that.
        narrow = (ratio < 0.92 - 5.0 * large.fwhm_rel_err) & (large.area > _NARROWED_IONS * unit)
        self._narrowed = list(zip(large.centre[narrow], large.fwhm[narrow], strict=True))
        self._set_shape(lesson.shape)
        self.evaluate()

    def _set_shape(self, shape: PeakShape) -> None:
        self.shape = shape
        spline = CubicSpline(KNOTS, shape.cumulative, bc_type="clamped")
        self._cumulative, self._density = spline(_U), spline(_U, 1)
        height, level = self._density.max(), np.abs(self._density)
        tails = np.minimum(maximum_filter1d(level, 41), 0.02 * height)
        error = _CORE_ERROR * level + _TAIL_ERROR * tails + _FLOOR_ERROR * height * np.exp(-((_U / 6.0) ** 2))
        self._error = error * (3.0 if shape.assumed else 1.0)

    def fwhm(self, position: Floats) -> Floats:
        flight = np.maximum(position - self._origin, 1.0)
        change = np.interp(np.log(flight), self._width_at, self._width_change)
        return np.asarray(self._width.fwhm(flight) * np.exp(change))

    def evaluate(self) -> None:
        """Bring `residual` and `weight` up to date with the peaks."""
        fwhm, doubt = self.fwhm(self.centre), np.ones(self.centre.size)
        for centre, own in self._narrowed:
            same = np.abs(self.centre - centre) < 0.4 * own
            fwhm[same], doubt[same] = own, _NARROWED_DOUBT
        first = np.maximum(np.searchsorted(self.edges, self.centre + _U[0] * fwhm) - 1, 0)
        sizes = np.minimum(np.searchsorted(self.edges, self.centre + _U[-1] * fwhm), self.span.size) - first
        self._pointers = np.concatenate([[0], np.cumsum(sizes)])
        peak = self._peak = np.repeat(np.arange(sizes.size), sizes)
        cell = self._cell = np.arange(peak.size) + (first - self._pointers[:-1])[peak]
        low, high = self._u = [(self.edges[cell + k] - self.centre[peak]) / fwhm[peak] for k in (0, 1)]
        self._share = _look_up(self._cumulative, high) - _look_up(self._cumulative, low)
        before, after = _look_up(self._density, low), _look_up(self._density, high)
        # Only the core says where a peak is and how wide.
        core = np.abs(low + high) < 5.0
        self._slope, self._swell = core * (before - after), core * (before * low - after * high)
        area = np.maximum(self.area, 0.0)[peak]
        self.peaks: Floats = np.bincount(cell, area * self._share, self.span.size).astype(np.float64)
        error = area * doubt[peak] * _look_up(self._error, 0.5 * (low + high)) * (high - low)
        self.baseline = self._under.counts
        self.residual: Floats = self.counts - self.peaks - self.baseline
        variance = np.abs(self.peaks) + np.abs(self.baseline) + 0.3 + (_BASELINE_ERROR * self.baseline) ** 2
        variance += np.bincount(cell, error, self.span.size) ** 2 + self._spoilt
        self.weight: Floats = self.recorded / variance

    def _columns(self, values: Floats) -> Any:
        return sparse.csc_array((values, self._cell, self._pointers), (self.span.size, self.centre.size))

    def _robust_weight(self) -> Floats:
        """Cells that stand out hold a peak that is still to be found."""
        beyond = np.maximum(np.abs(self.residual) - 0.7 * self.peaks, 0.0)
        return np.asarray(self.weight / (1.0 + beyond**2 * self.weight / 16.0))

    def _normal(self, weight: Floats) -> tuple[Any, Any, Floats]:
        """The weighted design, and the normal matrix scaled to a diagonal of 1, with that scale."""
        size = self.centre.size
        slope = self._columns(self._slope * np.maximum(self.area, 1.0)[self._peak])
        design = sparse.hstack([self._columns(self._share), slope, self._under.ramps], format="csc")
        values = design.data * weight[design.indices]
        weighted = sparse.csr_array((values, design.indices, design.indptr), design.shape[::-1])
        normal = weighted @ design
        prior = np.concatenate([np.full(size, 1e-18), np.full(size, 4.0), self._under.stiffness])
        normal = normal + sparse.diags_array(prior + 1e-5 * normal.diagonal())
        scale = 1.0 / np.sqrt(normal.diagonal())
        normal.data *= scale[normal.indices] * np.repeat(scale, np.diff(normal.indptr))
        # Nearly banded, so SuperLU's grouping of columns costs more than it saves.
        factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        return weighted, factors, scale

    def step(self) -> None:
        """One damped Gauss-Newton step in all areas, all centres and the baseline."""
        size, under = self.centre.size, self._under
        weighted, factors, scale = self._normal(self._robust_weight())
        right = weighted @ self.residual
        right[2 * size :] -= under.stiffness * under.levels
        change = scale * factors.solve(scale * right)
        self.area = np.maximum(self.area + change[:size], 0.1 * self.area)
        self.centre = self.centre + np.clip(change[size : 2 * size], -0.25, 0.25) * self.fwhm(self.centre)
        self.centre = np.clip(self.centre, self.edges[0], self.edges[-1])
        under.levels += change[2 * size :]
        self.keep(np.argsort(self.centre))

    def measure_errors(self) -> None:
        """From the inverse of the normal matrix. Distant peaks are independent, so they share a solution."""
        size = self.centre.size
        _, factors, scale = self._normal(self.weight)
        probes = np.zeros((scale.size, 24))
        place = np.arange(2 * size), np.concatenate([np.arange(size) % 12, 12 + np.arange(size) % 12])
        probes[place] = 1.0
        error = scale[: 2 * size] * np.sqrt(np.maximum(factors.solve(probes)[place], 1.0))
        self.area_err, self.centre_err = error[:size], error[size:] * self.fwhm(self.centre)

    def keep(self, which: Ints) -> None:
        self.centre, self.area = self.centre[which], self.area[which]
        self.evaluate()

    def refine_width(self) -> None:
        """The width that was learnt from a few peaks, corrected by all of them."""
        weight, size = self.weight, self.centre.size
        own = np.stack([self._share, self._slope, self._swell]) * self.area[self._peak]
        weighted = own * weight[self._cell]
        normal = np.array([[np.bincount(self._peak, p * q, size) for p in weighted] for q in own]).T
        right = np.array([np.bincount(self._peak, p * self.residual[self._cell], size) for p in weighted]).T
        covariance = np.linalg.inv(normal + 1e-6 * np.eye(3))
        wider, variance = np.einsum("kj,kj->k", covariance[:, 2], right), covariance[:, 2, 2] + 0.004**2
        x = np.log(np.maximum(self.centre - self._origin, 1.0))
        basis = np.stack([np.interp(x, self._width_at, row) for row in np.eye(_WIDTH_KNOTS)], axis=1)
        bend = np.diff(np.eye(_WIDTH_KNOTS), axis=0)
        prior = bend.T @ bend / 0.02**2 + np.eye(_WIDTH_KNOTS) / 0.1**2
        change = np.zeros(_WIDTH_KNOTS)
        for _ in range(5):
            # Hidden neighbours only widen a peak.
            z = (wider - basis @ change) / np.sqrt(variance)
            robust = basis.T / (variance * (1.0 + (z / np.where(z > 0.0, 1.5, 3.0)) ** 2))
            change = np.linalg.solve(robust @ basis + prior, robust @ wider)
        self._width_change += np.clip(change, -0.1, 0.1)
        self.evaluate()

    def refine_shape(self) -> None:
        """Add to the shape what most large peaks have left over at the same place."""
        area, (low, high) = self.area[self._peak], self._u
        weight = self.weight[self._cell] * (area * (high - low)) ** 2
        # No single peak may decide, as it could have a neighbour there.
        weight = 1.0 / (1.0 / (weight + 1e-12) + (0.5 * _look_up(self._error, low)) ** 2)
        left = self.residual[self._cell] / np.maximum(area * (high - low), 1e-9)
        place = np.searchsorted(KNOTS, 0.5 * (low + high)) - 1
        cells = np.diff(self.shape.cumulative)
        for k, span in enumerate(np.diff(KNOTS)):
            here = np.flatnonzero((place == k) & (area > 1000.0))
            votes = np.bincount(self._peak[here], weight[here], 1)
            if votes.sum() > 4.0 * votes.max():
                here = here[np.argsort(left[here])]
                running = np.cumsum(weight[here])
                median = left[here[np.searchsorted(running, 0.5 * running[-1])]]
                if median**2 * running[-1] > 4.0:
                    cells[k] = max(cells[k] + median * span, 0.0)
        self._set_shape(PeakShape(np.append(0.0, np.cumsum(cells) / cells.sum()), self.shape.ions))
        self.evaluate()

    def leftover(self) -> tuple[Floats, Floats]:
        """For each cell, the area and its error of a further peak there."""
        top, information = np.zeros((2, self.span.size))
        widths = np.pad(self.widths, 8, constant_values=(-np.inf, np.inf))
        weight, residual = np.pad(self.weight, 8), np.pad(self.residual, 8)
        cell = self.span / self.fwhm(self.middle)
        for k in range(17):
            near = slice(k, k + self.span.size)
            u = np.clip(widths[near] - self.widths, -2.0, 2.0)
            share = _look_up(self._density, u) * cell * (np.abs(u) < 1.0)
            top += share * weight[near] * residual[near]
            information += share**2 * weight[near]
        information = information * self.recorded + 1e-30
        area = top * self.recorded / information
        return area, np.sqrt(1.0 / information + np.maximum(area, 0.0))


def _look_up(table: Floats, u: Floats) -> Floats:
    place = np.clip((u - _U[0]) / (_U[1] - _U[0]), 0.0, _U.size - 1.000001)
    whole = place.astype(np.int64)
    return np.asarray(table[whole] + (place - whole) * (table[whole + 1] - table[whole]))
