"""Fit a straight line through points with errors in both x and y."""

from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-12


class FittedLine(NamedTuple):
    """The line ``y = slope * x + offset``."""

    slope: float
    slope_err: float
    offset: float


def orthogonal_line(
    x: Floats, x_err: Floats, y: Floats, y_err: Floats, *, through_origin: bool
) -> FittedLine:
    """Fit a line by orthogonal distance regression, with York's iteration.

    All arrays have the shape (points,). Scatter beyond the stated errors widens the error of the slope.
    """
    slope = float(np.abs(y).sum() / np.abs(x).sum())
    for _ in range(_MOST_ITERATIONS):
        weight = 1.0 / (y_err**2 + (slope * x_err) ** 2)
        x0, y0 = (0.0, 0.0) if through_origin else (weight @ x / weight.sum(), weight @ y / weight.sum())
        u, v = x - x0, y - y0
        adjusted_u = weight * (u * y_err**2 + slope * v * x_err**2)
        last, slope = slope, float((weight * adjusted_u) @ v / ((weight * adjusted_u) @ u))
        if abs(slope - last) <= _TOLERANCE * abs(slope):
            break
    if not through_origin:
        adjusted_u = adjusted_u - weight @ adjusted_u / weight.sum()
    degrees_of_freedom = x.size - (1 if through_origin else 2)
    scatter = (
        max(float(weight @ (v - slope * u) ** 2) / degrees_of_freedom, 1.0) if degrees_of_freedom > 0 else 1.0
    )
    return FittedLine(slope, float(np.sqrt(scatter / (weight @ adjusted_u**2))), float(y0 - slope * x0))
