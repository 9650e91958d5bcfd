"""Fit a whole sum spectrum as a baseline plus peaks of one shape, by sparse least squares.

The samples are joined into bins of about a fifth of a peak width. With S the cumulative peak shape:

    counts[bin] = baseline[bin] + sum over peaks of area * (S(u_high) - S(u_low))
    u = (edge of the bin - centre) / FWHM

The variance of a bin is that of counting, plus what one shape cannot describe of real peaks. So a large
peak does not make its small misfits look like further peaks.

Counts are ions divided by the variance-to-mean ratio, and positions are in samples. The constants are
empirical.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import splu

from ptrstream.campaign.survey.tof.baseline import BaselineSpline
from ptrstream.extract.tof.counts import BLOCK, MISSING, SATURATED, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import find_peaks, measure_peaks
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape
from ptrstream.extract.tof.peaks.width import weighted_median
from ptrstream.model import Floats, Ints, Mask, Singles

_BIN_FWHM = 0.2
# The shape is looked up in tables at these u, a hundredth of a width apart.
_TABLE_U: Floats = np.linspace(KNOTS[0], KNOTS[-1], 1801)
# Only the bins this close to a peak say where it is and how wide.
_CORE_FWHM = 2.5

# How well one shape describes every peak: as a share of the shape itself, of its tails, and of its height
# out to some widths. The tails are what lies below a share of the height, at its largest in so many points.
_CORE_ERROR, _TAIL_ERROR, _FLOOR_ERROR, _FLOOR_REACH_FWHM = 0.015, 0.2, 2e-4, 6.0
_TAIL_HEIGHT, _TAIL_POINTS = 0.02, 41
_ASSUMED_SHAPE_ERROR_FACTOR = 3.0
_BASELINE_ERROR = 0.02
_EMPTY_BIN_VARIANCE = 0.3
# So many bins around a saturated one count as saturated. Their error is a share of the highest bin nearby.
_SATURATED_BINS, _SATURATED_ERROR, _SATURATED_NEARBY_BINS = 11, 0.2, 41
# A detector beyond its linear range narrows a peak, which no neighbour can do. A peak of so many counts,
# that is so many errors under this share of the usual width, keeps its own width and has larger errors.
_NARROWED_COUNTS, _NARROWED_SIGMAS, _NARROWED_RATIO, _NARROWED_ERROR_FACTOR = 1e5, 5.0, 0.92, 6.0
_SAME_PEAK_FWHM = 0.4

# A bin has half its weight if its residual is so many errors beyond this share of the peaks in it.
_OUTLIER_SIGMAS, _TOLERATED_SHARE = 4.0, 0.7
# In one step a centre is expected to move this far, and may move that far. An area may fall to this share.
_CENTRE_STEP_FWHM, _MAX_CENTRE_STEP_FWHM, _MIN_AREA_SHARE = 0.5, 0.25, 0.1
_DAMPING = 1e-5
# Peaks that are so many apart are independent of each other.
_INDEPENDENT_PEAKS = 12

# The width is corrected by a spline in log(flight), over the last factor of ten in flight time.
_WIDTH_KNOTS = 7
# In log(width): the scatter of real peaks, the expected change from knot to knot, and the largest change.
_WIDTH_SCATTER, _WIDTH_SMOOTHNESS, _MAX_WIDTH_STEP = 0.004, 0.02, 0.1
# Hidden neighbours only widen a peak, so one that is too wide loses half its weight sooner.
_TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS = 1.5, 3.0
# A bin of the shape is corrected from peaks of so many counts, if none has this share of the weight, and
# the correction has this chi-squared.
_SHAPE_PEAK_COUNTS, _MAX_WEIGHT_SHARE, _SHAPE_CHI_SQUARED = 1000.0, 0.25, 4.0
# A further peak is fitted to the bins within one width of it, which are at most so many to either side.
_FURTHER_PEAK_BINS = 8


class SpectrumFit:
    """The fit of one sum. It starts with no peaks: set `centre` and `area`, and then call `keep`.

    Attributes:
        centre, centre_err, area, area_err: (peaks,) by rising centre. `measure_errors` sets the errors.
        bin_edges: (bins + 1,) in samples. All other public arrays are (bins,).
        bin_samples, bin_middle: the length and the middle of each bin.
        position_in_widths: the position of each bin, counted in peak widths.
        counts, peak_counts, residual: as measured; of the fitted peaks; and what the fit leaves.
        weight: one over the variance of each bin.
        narrowed: (peaks,) which peaks the detector has narrowed.
        recorded, saturated: which bins hold data, and which are at or beside a saturated sample.
    """

    def __init__(self, spectrum: CorrectedSpectrum, peak_model: PeakModel, variance_to_mean: float) -> None:
        length = spectrum.ions.size
        self._origin, self._width = peak_model.axis.b, peak_model.width
        last = math.log(max(length - self._origin, 2.0))
        self._width_knots = np.linspace(last - math.log(10.0), last, _WIDTH_KNOTS)
        self._log_width_change = np.zeros(_WIDTH_KNOTS)

        wanted_samples = np.maximum(np.rint(_BIN_FWHM * self.fwhm(np.arange(length, dtype=np.float64))), 1.0)
        starts = np.flatnonzero(np.diff(np.floor(np.cumsum(1.0 / wanted_samples) + 1e-6), prepend=-1.0))
        self.bin_edges: Floats = np.append(starts, length) - 0.5
        self.bin_samples: Floats = np.diff(self.bin_edges)
        self.bin_middle: Floats = self.bin_edges[:-1] + 0.5 * self.bin_samples
        self.position_in_widths: Floats = np.cumsum(self.bin_samples / self.fwhm(self.bin_middle))
        self._starts, self._variance_to_mean = starts, variance_to_mean
        self.counts = self.binned(spectrum.ions)
        bad_bits = np.bitwise_or.reduceat(np.repeat(spectrum.bad_bits, BLOCK), starts)
        self.recorded = (bad_bits & MISSING == 0) & (self.bin_middle > self._origin)
        self.saturated = maximum_filter1d(bad_bits & SATURATED, _SATURATED_BINS) > 0
        highest_nearby = maximum_filter1d(np.abs(self.counts), _SATURATED_NEARBY_BINS)
        self._saturation_var = (_SATURATED_ERROR * self.saturated * highest_nearby) ** 2

        self._baseline = BaselineSpline(self.position_in_widths, self.bin_samples, self.counts, self.recorded)
        self.centre, self.area, self.area_err, self.centre_err = np.zeros((4, 0))
        self._narrowed = self._find_narrowed_peaks(spectrum, variance_to_mean)
        self._set_shape(peak_model.shape)
        self._evaluate()

    def fwhm(self, position: Floats) -> Floats:
        """Return the peak width at each position."""
        flight = np.maximum(position - self._origin, 1.0)
        change = np.interp(np.log(flight), self._width_knots, self._log_width_change)
        return np.asarray(self._width.fwhm(flight) * np.exp(change))

    def binned(self, ions: Singles) -> Floats:
        """Return the counts in each bin, for the ions in each sample."""
        return np.add.reduceat(ions.astype(np.float64), self._starts) / self._variance_to_mean

    def profile(self, peak: int, bins: slice) -> Floats:
        """Return the share of a peak's area that falls in each of the `bins`."""
        entries = slice(*self._first_entry[peak : peak + 2])
        wanted = np.arange(bins.start, bins.stop)
        return np.interp(wanted, self._bin[entries], self._share[entries], 0.0, 0.0)

    def areas_in_parts(self, part_counts: Floats, relative_error: float) -> tuple[Floats, Floats]:
        """Fit the same peaks to each of the (parts, bins) that the sum consists of.

        Returns:
            The areas and their errors, both (parts, peaks). The error is that of counting, plus
            `relative_error` of all counts at the peak's place.
        """
        peaks = self.centre.size
        weighted_design, factors, scale = self._normal_equations(self.weight)
        right = scale[:, None] * (weighted_design @ part_counts.T)
        areas = (scale[:, None] * factors.solve(right))[:peaks].T
        # A peak that had all counts at its place would get this area. Neighbours inflate its variance.
        shares = sparse.csr_array((self._share, self._bin, self._first_entry), (peaks, self.counts.size))
        squares: Any = shares.power(2)
        all_counts = np.abs(shares @ part_counts.T).T / (squares.sum(axis=1) + 1e-30)
        inflation = np.maximum(self.area_err**2 * (squares @ self.weight), 1.0)
        # The fit says nothing about a saturated peak, but its counts still rise and fall with it.
        saturated = self.saturated[np.searchsorted(self.bin_edges[1:-1], self.centre)]
        areas = np.where(saturated, all_counts, areas)
        return areas, np.sqrt(inflation * (all_counts + 1.0) + (relative_error * all_counts) ** 2)

    def keep(self, indices: Ints) -> None:
        """Keep these peaks, in this order."""
        self.centre, self.area = self.centre[indices], self.area[indices]
        self._evaluate()

    def step(self) -> None:
        """Make one damped Gauss-Newton step in all areas, all centres and the baseline."""
        peaks, baseline = self.centre.size, self._baseline
        # A bin that stands out holds a peak that is still to be found, and must not pull the others.
        excess = np.maximum(np.abs(self.residual) - _TOLERATED_SHARE * self.peak_counts, 0.0)
        robust_weight = self.weight / (1.0 + excess**2 * self.weight / _OUTLIER_SIGMAS**2)
        weighted_design, factors, scale = self._normal_equations(robust_weight)
        right = weighted_design @ self.residual
        right[2 * peaks :] -= baseline.stiffness * baseline.values
        change = scale * factors.solve(scale * right)
        area_change, centre_change_fwhm, baseline_change = np.split(change, [peaks, 2 * peaks])
        self.area = np.maximum(self.area + area_change, _MIN_AREA_SHARE * self.area)
        move = np.clip(centre_change_fwhm, -_MAX_CENTRE_STEP_FWHM, _MAX_CENTRE_STEP_FWHM) * self.fwhm(
            self.centre
        )
        self.centre = np.clip(self.centre + move, self.bin_edges[0], self.bin_edges[-1])
        baseline.values += baseline_change
        self.keep(np.argsort(self.centre))

    def measure_errors(self) -> None:
        """Set `area_err` and `centre_err` from the diagonal of the inverse of the normal matrix."""
        peaks = self.centre.size
        _, factors, scale = self._normal_equations(self.weight)
        # Independent peaks can share a right-hand side, so a few solutions give the whole diagonal.
        column = np.arange(peaks) % _INDEPENDENT_PEAKS
        diagonal = np.arange(2 * peaks), np.concatenate([column, _INDEPENDENT_PEAKS + column])
        right = np.zeros((scale.size, 2 * _INDEPENDENT_PEAKS))
        right[diagonal] = 1.0
        error = scale[: 2 * peaks] * np.sqrt(np.maximum(factors.solve(right)[diagonal], 1.0))
        self.area_err, self.centre_err = error[:peaks], error[peaks:] * self.fwhm(self.centre)

    def refine_width(self) -> None:
        """Correct the width curve, which came from a few peaks, with all of them."""
        # First each peak alone gets a change of its area, its centre and its width.
        peaks, peak, residual = self.centre.size, self._peak, self.residual[self._bin]
        design = np.stack([self._share, self._by_centre, self._by_width]) * self.area[peak]
        weighted = design * self.weight[self._bin]
        normal = np.array([[np.bincount(peak, p * q, peaks) for p in weighted] for q in design]).T
        right = np.array([np.bincount(peak, p * residual, peaks) for p in weighted]).T
        covariance = np.linalg.inv(normal + 1e-6 * np.eye(3))
        wider = np.einsum("kj,kj->k", covariance[:, 2], right)
        variance = covariance[:, 2, 2] + _WIDTH_SCATTER**2

        log_flight, identity = np.log(np.maximum(self.centre - self._origin, 1.0)), np.eye(_WIDTH_KNOTS)
        basis = np.stack([np.interp(log_flight, self._width_knots, row) for row in identity], axis=1)
        slope = np.diff(identity, axis=0)
        prior = slope.T @ slope / _WIDTH_SMOOTHNESS**2 + identity / _MAX_WIDTH_STEP**2
        change = np.zeros(_WIDTH_KNOTS)
        for _ in range(5):
            z = (wider - basis @ change) / np.sqrt(variance)
            half_weight_at = np.where(z > 0.0, _TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS)
            robust = basis.T / (variance * (1.0 + (z / half_weight_at) ** 2))
            change = np.linalg.solve(robust @ basis + prior, robust @ wider)
        self._log_width_change += np.clip(change, -_MAX_WIDTH_STEP, _MAX_WIDTH_STEP)
        self._evaluate()

    def refine_shape(self) -> None:
        """Add to the shape the median of what the large peaks have left over at the same u."""
        area, (low, high) = self.area[self._peak], self._u
        weight = self.weight[self._bin] * (area * (high - low)) ** 2
        # The weight has a limit. No single peak may decide, as it could have a neighbour there.
        weight = 1.0 / (1.0 / (weight + 1e-12) + (0.5 * _look_up(self._shape_error, low)) ** 2)
        residual_density = self.residual[self._bin] / np.maximum(area * (high - low), 1e-9)
        shape_bin = np.searchsorted(KNOTS, 0.5 * (low + high)) - 1
        shares = np.diff(self.shape.cumulative)
        for k, bin_width in enumerate(np.diff(KNOTS)):
            here = np.flatnonzero((shape_bin == k) & (area > _SHAPE_PEAK_COUNTS))
            peak_weight = np.bincount(self._peak[here], weight[here], 1)
            if peak_weight.max() < _MAX_WEIGHT_SHARE * peak_weight.sum():
                median = weighted_median(residual_density[here], weight[here])
                if median**2 * peak_weight.sum() > _SHAPE_CHI_SQUARED:
                    shares[k] = max(shares[k] + median * bin_width, 0.0)
        self._set_shape(PeakShape.from_bins(shares, self.shape.ions))
        self._evaluate()

    def fit_further_peak(self) -> tuple[Floats, Floats]:
        """Return, for each bin, the area that one more peak there would get, and its error."""
        bins, reach = self.counts.size, _FURTHER_PEAK_BINS
        projection, information = np.zeros((2, bins))
        position = np.pad(self.position_in_widths, reach, constant_values=(-np.inf, np.inf))
        weight, residual = np.pad(self.weight, reach), np.pad(self.residual, reach)
        bin_fwhm = self.bin_samples / self.fwhm(self.bin_middle)
        for k in range(2 * reach + 1):
            other = slice(k, k + bins)
            u = np.clip(position[other] - self.position_in_widths, -2.0, 2.0)
            share = _look_up(self._density, u) * bin_fwhm * (np.abs(u) < 1.0)
            projection += share * weight[other] * residual[other]
            information += share**2 * weight[other]
        information = information * self.recorded + 1e-30
        area = projection * self.recorded / information
        return area, np.sqrt(1.0 / information + np.maximum(area, 0.0))

    def _find_narrowed_peaks(
        self, spectrum: CorrectedSpectrum, variance_to_mean: float
    ) -> list[tuple[float, float]]:
        """Return the centre and the width of each peak that the detector has narrowed."""
        grid = self._width.grid(spectrum.ions.size, self._origin)
        large = measure_peaks(spectrum, find_peaks(spectrum, grid, variance_to_mean), grid, variance_to_mean)
        narrow = (
            large.fwhm / self.fwhm(large.centre) < _NARROWED_RATIO - _NARROWED_SIGMAS * large.fwhm_rel_err
        )
        narrow &= large.area > _NARROWED_COUNTS * variance_to_mean
        return list(zip(large.centre[narrow], large.fwhm[narrow], strict=True))

    def _set_shape(self, shape: PeakShape) -> None:
        self.shape = shape
        spline = CubicSpline(KNOTS, shape.cumulative, bc_type="clamped")
        self._cumulative, self._density = spline(_TABLE_U), spline(_TABLE_U, 1)
        height, density = self._density.max(), np.abs(self._density)
        tails = np.minimum(maximum_filter1d(density, _TAIL_POINTS), _TAIL_HEIGHT * height)
        floor = _FLOOR_ERROR * height * np.exp(-((_TABLE_U / _FLOOR_REACH_FWHM) ** 2))
        error = _CORE_ERROR * density + _TAIL_ERROR * tails + floor
        self._shape_error = error * (_ASSUMED_SHAPE_ERROR_FACTOR if shape.assumed else 1.0)

    def _evaluate(self) -> None:
        """Bring the model, its derivatives, the residual and the weights up to date with the peaks."""
        bins, edges = self.counts.size, self.bin_edges
        fwhm, error_factor = self.fwhm(self.centre), np.ones(self.centre.size)
        for centre, own_fwhm in self._narrowed:
            same = np.abs(self.centre - centre) < _SAME_PEAK_FWHM * own_fwhm
            fwhm[same], error_factor[same] = own_fwhm, _NARROWED_ERROR_FACTOR
        self.narrowed: Mask = error_factor > 1.0

        # The next arrays have an entry for each pair of a peak and a bin that it reaches, peak by peak.
        first_bin = np.maximum(np.searchsorted(edges, self.centre + _TABLE_U[0] * fwhm) - 1, 0)
        entries = np.minimum(np.searchsorted(edges, self.centre + _TABLE_U[-1] * fwhm), bins) - first_bin
        self._first_entry = np.concatenate([[0], np.cumsum(entries)])
        peak = self._peak = np.repeat(np.arange(entries.size), entries)
        self._bin = np.arange(peak.size) + (first_bin - self._first_entry[:-1])[peak]
        low, high = self._u = [(edges[self._bin + k] - self.centre[peak]) / fwhm[peak] for k in (0, 1)]
        self._share = _look_up(self._cumulative, high) - _look_up(self._cumulative, low)
        at_low, at_high = _look_up(self._density, low), _look_up(self._density, high)
        in_core = np.abs(low + high) < 2.0 * _CORE_FWHM
        self._by_centre = in_core * (at_low - at_high)
        self._by_width = in_core * (at_low * low - at_high * high)
        area = np.maximum(self.area, 0.0)[peak]
        error = area * error_factor[peak] * _look_up(self._shape_error, 0.5 * (low + high)) * (high - low)

        self.peak_counts: Floats = np.bincount(self._bin, area * self._share, bins).astype(np.float64)
        baseline = self._baseline.counts
        self.residual: Floats = self.counts - self.peak_counts - baseline
        variance = np.abs(self.peak_counts) + np.abs(baseline) + _EMPTY_BIN_VARIANCE
        variance += (_BASELINE_ERROR * baseline) ** 2
        variance += np.bincount(self._bin, error, bins) ** 2 + self._saturation_var
        self.weight: Floats = self.recorded / variance

    def _normal_equations(self, weight: Floats) -> tuple[Any, Any, Floats]:
        """Return the weighted design, the LU factors of the normal matrix, and the scale of its unknowns.

        The unknowns are the areas, then the moves of the centres in widths, then the baseline's values.
        The matrix is scaled to a diagonal of 1.
        """
        peaks = self.centre.size
        by_area, by_centre = (
            sparse.csc_array((entries, self._bin, self._first_entry), (self.counts.size, peaks))
            for entries in (self._share, self._by_centre * np.maximum(self.area, 1.0)[self._peak])
        )
        design = sparse.hstack([by_area, by_centre, self._baseline.basis], format="csc")
        values = design.data * weight[design.indices]
        weighted = sparse.csr_array((values, design.indices, design.indptr), design.shape[::-1])
        normal = weighted @ design
        centre_prior = np.full(peaks, 1.0 / _CENTRE_STEP_FWHM**2)
        prior = np.concatenate([np.full(peaks, 1e-18), centre_prior, self._baseline.stiffness])
        normal = normal + sparse.diags_array(prior + _DAMPING * normal.diagonal())
        scale = 1.0 / np.sqrt(normal.diagonal())
        normal.data *= scale[normal.indices] * np.repeat(scale, np.diff(normal.indptr))
        # The matrix is nearly banded, so SuperLU's grouping of columns costs more than it saves.
        factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        return weighted, factors, scale


def _look_up(table: Floats, u: Floats) -> Floats:
    """Interpolate a table of values at `_TABLE_U`. Its even steps spare the search that `np.interp` makes."""
    index = np.clip((u - _TABLE_U[0]) / (_TABLE_U[1] - _TABLE_U[0]), 0.0, _TABLE_U.size - 1.000001)
    whole = index.astype(np.int64)
    return np.asarray(table[whole] + (index - whole) * (table[whole + 1] - table[whole]))
