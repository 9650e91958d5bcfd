"""Find out which peaks lie in a region of a spectrum, or of a sum of spectra.

The peaks that are known to be there are fitted first. Then new ones are added, one at a time, for as long as
each lowers chi-squared by more than a threshold. Limits for which no reason is given are empirical.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, inlined_kernel, kernel
from ptrstream.extract.tof._kernels.dead_time import correct_range, mean_factor
from ptrstream.extract.tof.baseline import Baseline, baseline_level
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum, bad_bits_between
from ptrstream.extract.tof.neighbours.local_fit import (
    AREA,
    BIN_FWHM,
    BINS,
    FOUND,
    ISOTOPOLOGUE,
    KNOWN,
    LEAST_DISTANCE_FWHM,
    REACH_FWHM,
    SHIFT,
    STRETCH,
    Components,
    Region,
    best_new_peak,
    fit_components,
)
from ptrstream.extract.tof.neighbours.peak_table import (
    ESTIMATED_ISOTOPOLOGUE_ERROR,
    LISTED,
    NUISANCE,
    UNUSED,
    ListedLines,
    PeakTable,
)
from ptrstream.extract.tof.neighbours.shape_table import FIRST_U, LAST_U, ShapeTable, look_up, shape_variance
from ptrstream.extract.tof.window_sum import window_sum
from ptrstream.model import Floats

COUNTS, BASELINE, ELECTRONIC_VARIANCE, VARIANCE_TO_MEAN = range(4)
"""The rows of the (4, `BINS`) array that `bin_regions` fills."""

_MOST_ROWS, _MOST_NEW_PEAKS = 24, 4
# Even a perfect fit leaves this much chi-squared, unless most bins are empty.
_LEAST_CHI_SQUARED = 5.0
# The area of a peak is fitted if it lies this close to the centre. Of the others only the tails count.
_FITTED_WITHIN_FWHM = REACH_FWHM + 0.5
# An isotopologue below this share of the region's counts is part of the background.
_LEAST_ISOTOPOLOGUE_SHARE = 0.02
# The baseline under a peak may differ by this share from the line between the peak-free regions.
_PEDESTAL_ERROR = 0.15
# Space charge and the detector can widen, narrow and move a tall peak by these shares of its width and
# of its flight time. Below so many ions a second, the errors fall in proportion.
_TALL_STRETCH_ERROR, _TALL_SHIFT_ERROR, _TALL_CPS = 0.15, 2.5e-6, 2e4
_LEAST_FREED_ERROR = 0.004
# A known peak that moves by more than both of these may have been pulled away by another.
_PULLED_FWHM, _PULLED_SIGMAS = 0.12, 4.0
# The prior of a nuisance peak's place is wider than its last error, as the same data may come again.
_PLACE_ERROR_FACTOR, _PLACE_ERROR_LIMITS = 3.0, (0.02, 0.5)


class Examined(NamedTuple):
    """The outcome of `examine_region`."""

    region: Region
    peaks: Components
    known_rows: int
    """The rows from here up to `rows` are new peaks."""
    rows: int
    gain: float
    """How much the new peaks have lowered chi-squared."""
    chi_squared: float
    residual: Floats


@kernel
def bin_regions(
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    baseline: Baseline,
    centre: Floats,
    fwhm: Floats,
    variance_to_mean: float,
    electronic_variance: float,
) -> Floats:
    """Return (regions, 4, `BINS`) the bins around each `centre`, which like `fwhm` is in samples."""
    ions, block_sums, factors, bad_bits = corrected
    bins = np.empty((centre.size, 4, BINS))
    for k in range(centre.size):
        first, step = centre[k] - REACH_FWHM * fwhm[k], BIN_FWHM * fwhm[k]
        correct_range(raw, corrected, first, first + BINS * step)
        low_level, high_level = baseline_level(baseline, first), baseline_level(baseline, first + BINS * step)
        for b in range(BINS):
            low, bins[k, ELECTRONIC_VARIANCE, b] = first + b * step, step * electronic_variance
            bins[k, BASELINE, b] = step * (low_level + (high_level - low_level) * (b + 0.5) / BINS)
            if bad_bits_between(bad_bits, low, low + step):
                bins[k, COUNTS, b], bins[k, VARIANCE_TO_MEAN, b] = 0.0, math.inf
            else:
                factor = mean_factor(block_sums, factors, low, low + step) if raw.extractions else 1.0
                bins[k, COUNTS, b] = window_sum(ions, low, low + step)[0]
                bins[k, VARIANCE_TO_MEAN, b] = variance_to_mean * factor
    return bins


@kernel
def examine_region(
    bins: Floats,
    x: float,
    fwhm: float,
    target: int,
    table: PeakTable,
    lines: ListedLines,
    areas: Floats,
    tall_ions: float,
    shape: ShapeTable,
    least_gain: float,
) -> Examined:
    """Fit the peaks of a region, and add those that it lacks.

    Args:
        bins: from `bin_regions`, or a sum of several.
        x, fwhm: the centre of the region and the peak width there, in ``mz**exponent``.
        target: the peak whose errors of axis and width hold for the region.
        areas: (peaks,) the ions of each peak in these data, as far as they are known.
        tall_ions: the area at which a peak counts as tall (see `tall_area`).
        least_gain: how much a new peak must lower chi-squared.
    """
    region, peaks, known_rows = _gather(bins, x, fwhm, target, table, lines, areas, tall_ions, shape)
    rows, gain = known_rows, 0.0
    best = fit_components(region, peaks, rows, shape)
    while (
        rows < min(known_rows + _MOST_NEW_PEAKS, _MOST_ROWS)
        and best.chi_squared > least_gain + _LEAST_CHI_SQUARED
    ):
        value, error = peaks.value.copy(), peaks.error.copy()
        pulled = _pulled_row(peaks, rows)
        if pulled:
            # A known peak has left its place for that of a larger one. Put it back, and try a new one there.
            shift = value[pulled, SHIFT] + value[0, SHIFT]
            place = peaks.place[pulled] + math.copysign(max(abs(shift), LEAST_DISTANCE_FWHM), shift)
            area = peaks.value[pulled, AREA] = 0.5 * value[pulled, AREA]
            peaks.value[pulled, SHIFT] = peaks.value[0, SHIFT] = 0.0
        else:
            expected_gain, place, area = best_new_peak(best, peaks, rows, shape)
            if expected_gain < 0.7 * least_gain:
                break
        peaks.peak[rows], peaks.role[rows] = -1, FOUND
        _set_row(peaks, rows, place, area, math.inf, _PLACE_ERROR_LIMITS[1], 0.0, area / tall_ions)
        trial = fit_components(region, peaks, rows + 1, shape)
        if not best.chi_squared - trial.chi_squared > least_gain:
            copy_rows(value, peaks.value)
            copy_rows(error, peaks.error)
            break
        rows, gain, best = rows + 1, gain + best.chi_squared - trial.chi_squared, trial
    return Examined(region, peaks, known_rows, rows, gain, best.chi_squared, best.residual)


@inlined_kernel
def _pulled_row(peaks: Components, rows: int) -> int:
    """Return the row of a known peak that the fit has moved by far more than it should, or else 0."""
    role, value, prior_error = peaks.role, peaks.value, peaks.prior_error
    pulled, largest_area = 0, 0.0
    for row in range(1, rows):
        allowed = _PULLED_SIGMAS * math.hypot(prior_error[row, SHIFT], prior_error[0, SHIFT])
        is_pulled = abs(value[row, SHIFT] + value[0, SHIFT]) > max(allowed, _PULLED_FWHM)
        if role[row] == KNOWN and is_pulled and value[row, AREA] > largest_area:
            pulled, largest_area = row, value[row, AREA]
    return pulled


@inlined_kernel
def tall_area(seconds: float, variance_to_mean: float) -> float:
    """Return the area from which a peak may have a width of its own, in a sum of so many `seconds`."""
    return _TALL_CPS * seconds * variance_to_mean


@inlined_kernel
def row_of(examined: Examined, peak: int) -> int:
    """Return the row in which a peak of the table was fitted, or 0 if it was not."""
    indices, roles = examined.peaks.peak, examined.peaks.role
    for row in range(1, examined.known_rows):
        if indices[row] == peak and roles[row] != ISOTOPOLOGUE:
            return row
    return 0


@kernel
def _gather(
    bins: Floats,
    x: float,
    fwhm: float,
    target: int,
    table: PeakTable,
    lines: ListedLines,
    areas: Floats,
    tall_ions: float,
    shape: ShapeTable,
) -> tuple[Region, Components, int]:
    """Sort all that reaches into a region into peaks to fit and background. Also return the rows in use."""
    kind, table_x, stretch, place_error, axis_error, width_error, carbon_13, carbon_13_x = table
    line_x, line_peak, abundance, abundance_error, listed = lines
    region = Region(
        bins[COUNTS], bins[BASELINE].copy(), bins[VARIANCE_TO_MEAN], bins[ELECTRONIC_VARIANCE].copy()
    )
    numbers = np.zeros((4, _MOST_ROWS, 3))
    indices = np.zeros((2, _MOST_ROWS), np.int64)
    peaks = Components(
        indices[0], indices[1], np.zeros(_MOST_ROWS), numbers[0], numbers[1], numbers[2], numbers[3]
    )
    total, level, variance_to_mean = 0.0, abs(bins[BASELINE, BINS // 2]), math.inf
    for b in range(BINS):
        total += abs(bins[COUNTS, b])
        variance_to_mean = min(variance_to_mean, bins[VARIANCE_TO_MEAN, b])
    # The baseline was measured over about as many samples as the region has.
    pedestal_variance = (_PEDESTAL_ERROR * level) ** 2 + min(variance_to_mean, 1e30) * level / BINS
    peaks.prior_error[0, AREA] = math.sqrt(pedestal_variance)
    peaks.prior_error[0, SHIFT], peaks.prior_error[0, STRETCH] = axis_error[target], width_error[target]

    low, high = x - (REACH_FWHM + LAST_U) * fwhm, x + (REACH_FWHM - FIRST_U) * fwhm
    first, stop = first_at_least(line_x, low), first_at_least(line_x, high)
    rows = np.int64(1)  # numba would compile `_set_row` again for a constant 1.
    # The listed lines in reach come first, then each nuisance peak, and then the 13C line of each.
    others = kind.size - listed
    for k in range(first, stop + 2 * others):
        if k < stop:
            peak, place, share, share_error = line_peak[k], line_x[k], abundance[k], abundance_error[k]
        elif k < stop + others:
            peak = listed + k - stop
            place, share, share_error = table_x[peak], 1.0, 0.0
        else:
            peak = listed + k - stop - others
            place, share, share_error = carbon_13_x[peak], carbon_13[peak], ESTIMATED_ISOTOPOLOGUE_ERROR
        if not (low < place < high) or kind[peak] == UNUSED:
            continue
        u, area = (place - x) / fwhm, max(areas[peak], 0.0) * share
        has_row = abs(u) < _FITTED_WITHIN_FWHM and rows < _MOST_ROWS - _MOST_NEW_PEAKS
        if has_row and (share == 1.0 or area > _LEAST_ISOTOPOLOGUE_SHARE * total):
            role, area_error, error = KNOWN, math.inf, place_error[peak]
            own_stretch, tallness = stretch[peak], area / tall_ions
            if share != 1.0:
                role, area_error, own_stretch, tallness = ISOTOPOLOGUE, share_error * area, 0.0, 0.0
                error = 0.0 if kind[peak] == LISTED else error
            elif kind[peak] == NUISANCE:
                role = FOUND
                error = min(max(_PLACE_ERROR_FACTOR * error, _PLACE_ERROR_LIMITS[0]), _PLACE_ERROR_LIMITS[1])
            error = math.hypot(error, _TALL_SHIFT_ERROR * min(tallness, 1.0) * x / fwhm)
            peaks.peak[rows], peaks.role[rows] = peak, role
            _set_row(peaks, rows, u, area, area_error, error, own_stretch, tallness)
            rows += 1
        elif area > 1e-4 * total:
            _add_to_background(region, u, area, share_error if share != 1.0 else 0.0, shape)
    return region, peaks, int(rows)


@kernel
def _set_row(
    peaks: Components,
    row: int | np.int64,
    place: float,
    area: float,
    area_error: float,
    place_error: float,
    stretch: float,
    tallness: float,
) -> None:
    """`tallness` is the peak's area over that of a tall one."""
    peaks.place[row] = place
    value, prior, prior_error = peaks.value, peaks.prior, peaks.prior_error
    value[row, AREA], value[row, SHIFT], value[row, STRETCH] = area, 0.0, stretch
    prior[row, AREA], prior[row, SHIFT] = area if area_error < math.inf else 0.0, 0.0
    prior[row, STRETCH] = stretch
    # A peak that was tall and wide in the running sum may be neither now.
    stretch_error = math.hypot(_TALL_STRETCH_ERROR * min(tallness, 1.0), stretch)
    # A parameter that can hardly move is fixed, which saves time.
    prior_error[row, AREA] = area_error
    prior_error[row, SHIFT] = place_error if place_error > _LEAST_FREED_ERROR else 0.0
    prior_error[row, STRETCH] = stretch_error if stretch_error > 2.0 * _LEAST_FREED_ERROR else 0.0


@kernel
def _add_to_background(
    region: Region, place: float, area: float, area_error: float, shape: ShapeTable
) -> None:
    background, variance, cumulative = region.background, region.background_variance, shape.cumulative
    before = look_up(cumulative, -REACH_FWHM - place)
    for b in range(BINS):
        u = (b + 1) * BIN_FWHM - REACH_FWHM - place
        share = look_up(cumulative, u) - before
        before += share
        background[b] += area * share
        relative = (
            shape_variance(share, u, BIN_FWHM, shape.ions, shape.tail_error) + (area_error * share) ** 2
        )
        variance[b] += area * area * relative


@inlined_kernel
def copy_rows(source: Floats, into: Floats) -> None:
    """Copy parameters. This compiles much faster than ``into[:] = source``."""
    for row in range(source.shape[0]):
        for column in range(3):
            into[row, column] = source[row, column]
