"""Fit a few overlapping peaks to the counts in one region of a spectrum.

The region is cut into `BINS` bins. With S the peak shape, the model of the counts is

    background + pedestal + sum over peaks of area * S((u - place - shift) / (1 + stretch))

Each peak has its own area, shift and stretch. All share one more stretch, and those whose place comes
from the mass axis share one more shift. Every parameter has
a Gaussian prior, whose error is 0 to fix it and infinite to free it. Gauss-Newton steps minimise

    chi-squared = sum((counts - model)**2 / variance) + sum(((parameter - prior) / prior error)**2)

The variance has a part from counting and a part from the shape (see `shape_table.py`). Areas cannot be
negative, and a nuisance peak keeps a least distance from the others.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel, summing_kernel
from ptrstream.extract.tof.neighbours.shape_table import ShapeTable, look_up, shape_variance
from ptrstream.model import Floats, Ints

BINS, BIN_FWHM = 32, 0.25
REACH_FWHM = 0.5 * BINS * BIN_FWHM
"""A region reaches this far to either side of its centre."""

AREA, SHIFT, STRETCH = 0, 1, 2
"""The columns of the parameters. Row 0 is shared by all peaks: its `AREA` is the pedestal in each bin."""

ISOTOPOLOGUE, KNOWN, FOUND = 0, 1, 2
"""The roles of a peak. A known one is listed or common, and a found one is known only from the data."""

LEAST_DISTANCE_FWHM = 0.25
"""A nuisance peak keeps this far from a known one. Closer, it would more than triple that one's noise."""
_LEAST_DISTANCE_BETWEEN_FOUND_FWHM = 0.45

_MOST_STEPS = 12
# The fit has converged when a step lowers chi-squared by less than this.
_CONVERGED = 0.3
_LARGEST_STEP_FWHM = 0.15
_STRETCH_LIMITS = (-0.4, 0.8)
# A trial peak is drawn only this many bins to either side.
_TRIAL_BINS = 8


class Region(NamedTuple):
    """The data of a fit. All arrays are (`BINS`,)."""

    counts: Floats
    background: Floats
    """The baseline, and the tails of peaks that are not fitted."""
    variance_to_mean: Floats
    """Of the counts. It is infinite in a bin that is saturated or missing."""
    background_variance: Floats


class Components(NamedTuple):
    """The peaks of a fit, from row 1 on. There is room for more rows than are in use."""

    peak: Ints
    """The index in `PeakTable` of each, or of the parent of an isotopologue; -1 for a new one."""
    role: Ints
    place: Floats
    """In widths from the centre of the region."""
    value: Floats
    """(rows, 3) the parameters."""
    prior: Floats
    prior_error: Floats
    error: Floats
    """(rows, 3) the errors of the fit. They include the shared shift and stretch, where a peak has them."""


class _Equations(NamedTuple):
    """The normal equations at the present parameters."""

    parameter: Ints
    """(free,) ``3 * row + column`` of each free parameter."""
    slopes: Floats
    """(free, BINS) the derivatives of the model."""
    weight: Floats
    residual: Floats
    cholesky: Floats
    """(free, free) the lower triangle L of the normal matrix, which is L times its transpose."""
    gradient: Floats
    """(free,) multiplied by the inverse of L."""
    chi_squared: float


@inlined_kernel
def counting_variance(counts: float, model: float, variance_to_mean: float) -> float:
    """Return a variance with which chi-squared comes close to the Poisson deviance, also for few ions."""
    return variance_to_mean * ((max(counts, 0.0) + 2.0 * max(model, 0.0)) / 3.0 + 0.15 * variance_to_mean)


@kernel
def fit_components(region: Region, peaks: Components, rows: int, shape: ShapeTable) -> _Equations:
    """Fit the first `rows` of `peaks` in place, and return the equations at the best parameters."""
    role, place, value = peaks.role, peaks.place, peaks.value
    # A peak that has met its least distance stays there. Its error is then half that distance.
    pinned = np.zeros(rows, np.int64)
    equations = _linearise(region, peaks, rows, shape, pinned)
    for _ in range(_MOST_STEPS):
        if _dot(equations.gradient, equations.gradient, equations.gradient.size) < _CONVERGED:
            break
        step, index = _solve_transposed(equations.cholesky, equations.gradient), equations.parameter
        largest = _LARGEST_STEP_FWHM
        for k in range(step.size):
            largest = max(largest, abs(step[k]) if index[k] % 3 != AREA else 0.0)
        for k in range(step.size):
            value[index[k] // 3, index[k] % 3] += step[k] * _LARGEST_STEP_FWHM / largest
        for j in range(1, rows):
            value[j, AREA] = max(value[j, AREA], 0.0)
            value[j, STRETCH] = min(max(value[j, STRETCH], _STRETCH_LIMITS[0]), _STRETCH_LIMITS[1])
            for other in range(1, rows if role[j] == FOUND else 1):
                distance = centre_of(role, place, value, j) - centre_of(role, place, value, other)
                if other != j and abs(distance) < least_distance(role[other]) - 1e-9:
                    value[j, SHIFT] += math.copysign(least_distance(role[other]), distance) - distance
                    pinned[j] = 1
        equations = _linearise(region, peaks, rows, shape, pinned)
    _store_errors(equations, peaks, rows, pinned)
    return equations


@inlined_kernel
def centre_of(role: Ints, place: Floats, value: Floats, row: int) -> float:
    """Return where the peak of a row lies, in widths from the centre of the region."""
    return float(place[row] + value[row, SHIFT] + (0.0 if role[row] == FOUND else value[0, SHIFT]))


@inlined_kernel
def least_distance(role: int) -> float:
    """Return how far a found peak must keep from a peak of this role, in widths."""
    if role == ISOTOPOLOGUE:
        return 0.0
    return LEAST_DISTANCE_FWHM if role == KNOWN else _LEAST_DISTANCE_BETWEEN_FOUND_FWHM


@kernel
def best_new_peak(
    equations: _Equations, peaks: Components, rows: int, shape: ShapeTable
) -> tuple[float, float, float]:
    """Try one more peak at each edge between two bins, and return the best: its gain, place and area.

    The gain is how much chi-squared would fall if all other parameters were fitted again, to first order.
    """
    _, slopes, weight, residual, cholesky, gradient, _ = equations
    role, place, value, cumulative = peaks.role, peaks.place, peaks.value, shape.cumulative
    share, overlap = np.empty(2 * _TRIAL_BINS), np.empty(gradient.size)
    for k in range(share.size):
        low = (k - _TRIAL_BINS) * BIN_FWHM
        share[k] = look_up(cumulative, low + BIN_FWHM) - look_up(cumulative, low)
    best_gain = best_place = best_area = 0.0
    weighted = np.empty(share.size)
    for edge in range(1, BINS):
        u, has_room = edge * BIN_FWHM - REACH_FWHM, True
        for j in range(1, rows):
            has_room &= abs(u - centre_of(role, place, value, j)) > 0.7 * least_distance(role[j]) - 1e-9
        if not has_room:
            continue
        offset = edge - _TRIAL_BINS
        first, stop = max(offset, 0), min(edge + _TRIAL_BINS, BINS)
        signal = information = 0.0
        for b in range(first, stop):
            weighted[b - offset] = weight[b] * share[b - offset]
            signal += weighted[b - offset] * residual[b]
            information += weighted[b - offset] * share[b - offset]
        unprojected = information
        # Take away what the other parameters can explain of the trial peak.
        for k in range(overlap.size):
            total = 0.0
            for b in range(first, stop):
                total += slopes[k, b] * weighted[b - offset]
            for earlier in range(k):
                total -= cholesky[k, earlier] * overlap[earlier]
            overlap[k] = total / cholesky[k, k]
            signal -= overlap[k] * gradient[k]
            information -= overlap[k] * overlap[k]
        if signal > 0.0 and information > 1e-6 * unprojected and signal * signal > best_gain * information:
            best_gain, best_place, best_area = signal * signal / information, u, signal / information
    return best_gain, best_place, best_area


@summing_kernel
def _linearise(region: Region, peaks: Components, rows: int, shape: ShapeTable, pinned: Ints) -> _Equations:
    counts, background, variance_to_mean, background_variance = region
    _, role, place, value, prior, prior_error, _ = peaks
    cumulative, density = shape.cumulative, shape.density
    # The model, and its derivative by each parameter.
    slopes, model, weight = np.zeros((3 * rows, BINS)), np.empty(BINS), np.empty(BINS)
    for b in range(BINS):
        slopes[AREA, b], model[b], weight[b] = 1.0, background[b] + value[0, AREA], background_variance[b]
    for j in range(1, rows):
        area, centre = value[j, AREA], centre_of(role, place, value, j)
        follows_axis = 0.0 if role[j] == FOUND else 1.0
        per_width = 1.0 / max(1.0 + value[j, STRETCH] + value[0, STRETCH], 0.3)
        u = (-REACH_FWHM - centre) * per_width
        before, height = look_up(cumulative, u), look_up(density, u)
        for b in range(BINS):
            next_u = u + BIN_FWHM * per_width
            after, next_height = look_up(cumulative, next_u), look_up(density, next_u)
            by_shift = (height - next_height) * area * per_width
            by_stretch = (height * u - next_height * next_u) * area * per_width
            slopes[3 * j + AREA, b] = after - before
            slopes[3 * j + SHIFT, b], slopes[3 * j + STRETCH, b] = by_shift, by_stretch
            slopes[SHIFT, b] += follows_axis * by_shift
            slopes[STRETCH, b] += by_stretch
            model[b] += area * (after - before)
            weight[b] += (
                area * area * shape_variance(after - before, u, BIN_FWHM, shape.ions, shape.tail_error)
            )
            u, before, height = next_u, after, next_height

    residual, chi_squared = np.zeros(BINS), 0.0
    for b in range(BINS):
        if variance_to_mean[b] < math.inf:
            weight[b] = 1.0 / (weight[b] + counting_variance(counts[b], model[b], variance_to_mean[b]))
            residual[b] = counts[b] - model[b]
            chi_squared += weight[b] * residual[b] ** 2
        else:
            weight[b] = 0.0

    # Keep the rows of the free parameters. An area that is held at 0 is not free.
    index, gradient, free = np.empty(3 * rows, np.int64), np.empty(3 * rows), 0
    for k in range(3 * rows):
        j, column = k // 3, k % 3
        if prior_error[j, column] == 0.0:
            continue
        from_prior = (prior[j, column] - value[j, column]) / prior_error[j, column]
        chi_squared += from_prior * from_prior
        total = from_prior / prior_error[j, column]
        for b in range(BINS):
            total += slopes[k, b] * weight[b] * residual[b]
        if j and (
            (column == AREA and value[j, AREA] <= 0.0 and total <= 0.0) or (column == SHIFT and pinned[j])
        ):
            continue
        index[free], gradient[free] = k, total
        for b in range(BINS):
            slopes[free, b] = slopes[k, b]
        free += 1

    # Build the normal matrix and factor it in one go (Cholesky-Banachiewicz).
    cholesky = np.empty((free, free))
    for k in range(free):
        for other in range(k + 1):
            total = 0.0
            for b in range(BINS):
                total += slopes[k, b] * weight[b] * slopes[other, b]
            if other == k:
                # The small addition keeps two peaks in one place, or one without data, from breaking it.
                total = total * (1.0 + 1e-7) + 1e-20 + 1.0 / prior_error[index[k] // 3, index[k] % 3] ** 2
            for earlier in range(other):
                total -= cholesky[k, earlier] * cholesky[other, earlier]
            cholesky[k, other] = (
                math.sqrt(max(total, 1e-20)) if other == k else total / cholesky[other, other]
            )
        for earlier in range(k):
            gradient[k] -= cholesky[k, earlier] * gradient[earlier]
        gradient[k] /= cholesky[k, k]
    return _Equations(index[:free], slopes, weight, residual, cholesky, gradient[:free], chi_squared)


@kernel
def _store_errors(equations: _Equations, peaks: Components, rows: int, pinned: Ints) -> None:
    """Write the errors of the parameters, which come from the inverse of the normal matrix."""
    index, cholesky, error, role = equations.parameter, equations.cholesky, peaks.error, peaks.role
    column_of_inverse = np.empty(index.size)
    for wanted in range(3 * rows):
        j, column = wanted // 3, wanted % 3
        shared = column if j and (column == STRETCH or (column == SHIFT and role[j] == KNOWN)) else -1
        variance = 0.0
        for k in range(index.size if j == 0 or role[j] != ISOTOPOLOGUE else 0):
            total = 1.0 if index[k] == wanted or index[k] == shared else 0.0
            for earlier in range(k):
                total -= cholesky[k, earlier] * column_of_inverse[earlier]
            column_of_inverse[k] = total / cholesky[k, k]
            variance += column_of_inverse[k] ** 2
        error[j, column] = 0.5 * LEAST_DISTANCE_FWHM if pinned[j] and column == SHIFT else math.sqrt(variance)


@inlined_kernel
def _solve_transposed(cholesky: Floats, values: Floats) -> Floats:
    solution = values.copy()
    for k in range(solution.size - 1, -1, -1):
        for later in range(k + 1, solution.size):
            solution[k] -= cholesky[later, k] * solution[later]
        solution[k] /= cholesky[k, k]
    return solution


@inlined_kernel
def _dot(one: Floats, other: Floats, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += one[k] * other[k]
    return total
