"""Fit ``position = a * root + b`` to the largest set of calibrants that agree with each other.

First, candidate lines are tried: the last axis stretched to each calibrant, and the line through each pair
of calibrants. The one with the lowest cost wins:

    z = (a * root + b - centre) / error        cost = sum(min(z**2, 3.5**2))

The cap keeps a wrong calibrant from pulling the line. Then that line is refined by weighted least squares
on the calibrants below the cap. The constants are empirical.
"""

import math
from typing import NamedTuple

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.model import Floats

_OUTLIER_CHI_SQUARED = 3.5**2
# Candidates are tried until one fits the calibrants with this chi-squared each, or better.
_GOOD_CHI_SQUARED = 1.5
# Of two lines that fit alike, the one nearer to the last axis wins. At either end of the axis, a move of
# this size costs 1, and no move costs more than the limit.
_MOVE_FWHM, _MAX_MOVE_COST = 0.1, 3.0
# The start of the flight is set by the electronics. It is held this loosely, so that calibrants close
# together still give a sound axis.
_ORIGIN_ERROR_SAMPLES = 2.0
_REFINEMENTS = 2


class AxisFit(NamedTuple):
    """The line through the calibrants, and how good it is."""

    a: float
    b: float
    agreeing: int
    """How many calibrants it was fitted to."""
    present: int
    """How many calibrants had a centre."""
    error_fwhm: float
    """The counting error of the line, as the RMS over the places of all calibrants."""
    move_fwhm: float
    """Its largest distance from the last axis at any calibrant."""
    relative_misfit: float
    """The weighted RMS residual beyond counting, over the flight time. NaN with under three calibrants."""


@kernel
def fit_axis(
    root: Floats,
    centre: Floats,
    counting_err: Floats,
    systematic_err: Floats,
    fwhm: Floats,
    last_a: float,
    last_b: float,
    origin: float,
) -> AxisFit:
    """Fit the axis to the calibrants of one spectrum.

    Args:
        root: (calibrants,) ``mz**exponent``, rising.
        centre: (calibrants,) as measured, in samples. NaN for a calibrant that is absent.
        counting_err: (calibrants,) the error of each centre from counting, in samples.
        systematic_err: (calibrants,) its error beyond counting, in samples.
        fwhm: (calibrants,) in samples.
        last_a, last_b: the axis of the spectrum before.
        origin: the value that b is held to, loosely.
    """
    size = root.size
    present = 0
    for k in range(size):
        present += not math.isnan(centre[k])
    a, b = _best_candidate(root, centre, counting_err, systematic_err, fwhm, last_a, last_b, present)
    agreeing = 0
    axis_var = move_fwhm = residual_squares = noise_squares = flight_squares = 0.0
    for _ in range(_REFINEMENTS if present else 0):
        # The sums s of the normal equations, with x = root and y = centre. The sums n carry the counting
        # errors through the fit. The origin enters as one more point, at x = 0.
        s1 = 1.0 / _ORIGIN_ERROR_SAMPLES**2
        sy = s1 * origin
        sx = sxx = sxy = n1 = nx = nxx = 0.0
        agreeing = 0
        for k in range(size):
            x, y, variance = root[k], centre[k], counting_err[k] ** 2 + systematic_err[k] ** 2
            if _capped_chi_squared(a * x + b - y, variance) < _OUTLIER_CHI_SQUARED:
                w = 1.0 / variance
                s1, sx, sxx, sy, sxy = s1 + w, sx + w * x, sxx + w * x**2, sy + w * y, sxy + w * x * y
                noise = (w * counting_err[k]) ** 2
                n1, nx, nxx = n1 + noise, nx + noise * x, nxx + noise * x**2
                agreeing += 1
        if agreeing == 0:
            break
        determinant = s1 * sxx - sx * sx
        new_a, new_b = (s1 * sxy - sx * sy) / determinant, (sxx * sy - sx * sxy) / determinant

        axis_var = move_fwhm = residual_squares = noise_squares = flight_squares = 0.0
        for k in range(size):
            x, y, variance = root[k], centre[k], counting_err[k] ** 2 + systematic_err[k] ** 2
            # The fitted position at x is u * sxy + v * sy.
            u, v = (s1 * x - sx) / determinant, (sxx - sx * x) / determinant
            axis_var += (u * u * nxx + 2.0 * u * v * nx + v * v * n1) / (fwhm[k] ** 2 * size)
            move_fwhm = max(move_fwhm, abs((new_a - last_a) * x + new_b - last_b) / fwhm[k])
            if _capped_chi_squared(a * x + b - y, variance) < _OUTLIER_CHI_SQUARED:
                w = 1.0 / variance
                residual_squares += w * (new_a * x + new_b - y) ** 2
                noise_squares += w * counting_err[k] ** 2
                flight_squares += w * (new_a * x) ** 2
        a, b = new_a, new_b
    misfit = math.nan
    if agreeing > 2:
        misfit = math.sqrt(
            max(residual_squares * agreeing / (agreeing - 2) - noise_squares, 0.0) / flight_squares
        )
    return AxisFit(a, b, agreeing, present, math.sqrt(max(axis_var, 0.0)), move_fwhm, misfit)


@kernel
def _best_candidate(
    root: Floats,
    centre: Floats,
    counting_err: Floats,
    systematic_err: Floats,
    fwhm: Floats,
    last_a: float,
    last_b: float,
    present: int,
) -> tuple[float, float]:
    """Return a and b of the candidate line with the lowest cost, or the last axis if there is none."""
    size = root.size
    best_a, best_b, best_cost = last_a, last_b, math.inf
    # An absent calibrant costs every line as much as an outlier.
    cost_of_absent = (size - present) * _OUTLIER_CHI_SQUARED
    good_enough = cost_of_absent + max(_OUTLIER_CHI_SQUARED, _GOOD_CHI_SQUARED * present)
    for p in range(size):
        if best_cost < good_enough:
            break
        for q in range(p, size):
            if math.isnan(centre[p]) or math.isnan(centre[q]):
                continue
            a = (centre[p] - last_b) / root[p] if p == q else (centre[q] - centre[p]) / (root[q] - root[p])
            b = centre[p] - a * root[p]
            cost = 0.0
            for end in (size - 1, 0):
                move = (a - last_a) * root[end] + b - last_b
                cost += min(move**2 / (_MOVE_FWHM * fwhm[end]) ** 2, _MAX_MOVE_COST)
            for k in range(size):
                if cost >= best_cost:
                    break
                variance = counting_err[k] ** 2 + systematic_err[k] ** 2
                cost += _capped_chi_squared(a * root[k] + b - centre[k], variance)
            if cost < best_cost:
                best_a, best_b, best_cost = a, b, cost
    return best_a, best_b


@inlined_kernel
def _capped_chi_squared(residual: float, variance: float) -> float:
    """Return the squared residual in errors, but no more than that of an outlier. NaN is an outlier."""
    chi_squared = residual**2 / variance
    return chi_squared if chi_squared < _OUTLIER_CHI_SQUARED else _OUTLIER_CHI_SQUARED
