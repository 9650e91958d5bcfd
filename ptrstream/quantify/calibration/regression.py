"""A straight line through points with errors in both x and y."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats


class Line(NamedTuple):
    slope: float
    slope_err: float
    offset: float


def orthogonal_line(x: Floats, x_err: Floats, y: Floats, y_err: Floats, *, through_origin: bool) -> Line:
    """Orthogonal distance regression by York's iteration. Excess scatter widens the error of the slope."""
    slope = float(np.abs(y).sum() / np.abs(x).sum())
    for _ in range(100):
        weight = 1.0 / (y_err**2 + (slope * x_err) ** 2)
        x0, y0 = (0.0, 0.0) if through_origin else (weight @ x / weight.sum(), weight @ y / weight.sum())
        u, v = x - x0, y - y0
        nearest = weight * (u * y_err**2 + slope * v * x_err**2)
        last, slope = slope, float((weight * nearest) @ v / ((weight * nearest) @ u))
        if abs(slope - last) <= 1e-12 * abs(slope):
            break
    if not through_origin:
        nearest = nearest - weight @ nearest / weight.sum()
    freedom = x.size - (1 if through_origin else 2)
    scatter = max(float(weight @ (v - slope * u) ** 2) / freedom, 1.0) if freedom > 0 else 1.0
    return Line(slope, float(np.sqrt(scatter / (weight @ nearest**2))), float(y0 - slope * x0))
