"""Fit ``position = a * root + b`` to the calibrants that agree with each other."""

from __future__ import annotations

import math

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.model import Floats

_OUTLIER = 3.5
# The start of the flight is set by the electronics. It is held this loosely, in samples, so that
# calibrants close together still give a sound axis.
_START_ERROR = 2.0


@inlined_kernel
def _misfit(root: Floats, centre: Floats, error: Floats, floor: Floats, a: float, b: float, k: int) -> float:
    """The squared residual in errors, capped at that of an outlier."""
    z2 = (a * root[k] + b - centre[k]) ** 2 / (error[k] ** 2 + floor[k] ** 2)
    return z2 if z2 < _OUTLIER**2 else _OUTLIER**2


@kernel
def fit_line(
    root: Floats, centre: Floats, error: Floats, floor: Floats, fwhm: Floats, a: float, b: float, start: float
) -> tuple[float, float, int, int, float, float, float]:
    """Refine the best of: the last axis `a`, `b` stretched to each calibrant; the line through each pair.

    Returns a, b, the calibrants that agree and that are present, then in widths the counting error of the
    axis and its largest move, then the RMS residual over the flight time.
    """
    size = root.size
    last_a, last_b = a, b
    least = math.inf
    present = 0
    for p in range(size):
        present += not math.isnan(centre[p])
    for p in range(size):
        # The search can end at a line that fits all calibrants present as well as their errors allow.
        if math.isnan(centre[p]) or least < (size - present) * _OUTLIER**2 + max(_OUTLIER**2, 1.5 * present):
            continue
        for q in range(p, size):
            if math.isnan(centre[q]):
                continue
            try_a = (
                (centre[p] - last_b) / root[p] if p == q else (centre[q] - centre[p]) / (root[q] - root[p])
            )
            try_b = centre[p] - try_a * root[p]
            # Of two lines that fit alike, the one nearer to the last axis wins.
            cost = min(((try_a - last_a) * root[-1] + try_b - last_b) ** 2 / (0.1 * fwhm[-1]) ** 2, 3.0)
            cost += min(((try_a - last_a) * root[0] + try_b - last_b) ** 2 / (0.1 * fwhm[0]) ** 2, 3.0)
            for k in range(size):
                if cost >= least:
                    break
                cost += _misfit(root, centre, error, floor, try_a, try_b, k)
            if cost < least:
                least, a, b = cost, try_a, try_b
    agreeing = 0
    axis_var = moved = squares = weights = 0.0
    for _ in range(2 if present else 0):
        s1 = 1.0 / _START_ERROR**2
        sy = s1 * start
        sx = sxx = sxy = n1 = nx = nxx = 0.0
        agreeing = 0
        for k in range(size):
            if _misfit(root, centre, error, floor, a, b, k) < _OUTLIER**2:
                w = 1.0 / (error[k] ** 2 + floor[k] ** 2)
                s1, sx, sxx = s1 + w, sx + w * root[k], sxx + w * root[k] ** 2
                sy, sxy = sy + w * centre[k], sxy + w * root[k] * centre[k]
                noise = (w * error[k]) ** 2
                n1, nx, nxx = n1 + noise, nx + noise * root[k], nxx + noise * root[k] ** 2
                agreeing += 1
        if agreeing == 0:
            break
        determinant = s1 * sxx - sx * sx
        new_a, new_b = (s1 * sxy - sx * sy) / determinant, (sxx * sy - sx * sxy) / determinant
        axis_var = moved = squares = weights = 0.0
        for k in range(size):
            u, v = (s1 * root[k] - sx) / determinant, (sxx - sx * root[k]) / determinant
            axis_var += (u * u * nxx + 2.0 * u * v * nx + v * v * n1) / (fwhm[k] ** 2 * size)
            moved = max(moved, abs((new_a - last_a) * root[k] + new_b - last_b) / fwhm[k])
            if _misfit(root, centre, error, floor, a, b, k) < _OUTLIER**2:
                w = 1.0 / (error[k] ** 2 + floor[k] ** 2)
                squares += w * (new_a * root[k] + new_b - centre[k]) ** 2
                weights += w * (new_a * root[k]) ** 2
        a, b = new_a, new_b
    residual = math.sqrt(squares / weights * agreeing / (agreeing - 2)) if agreeing > 2 else math.nan
    return a, b, agreeing, present, math.sqrt(max(axis_var, 0.0)), moved, residual
