"""Peak width as a smooth function of flight time, and so of m/z (Yuan 2017, Sect. 2.3.1, step III)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ptrstream.extract.tof.peaks.finder import GRID, Measured
from ptrstream.model import Floats, Mask

ASSUMED_RESOLUTION = 4000.0

_KNOT_SPACING = 0.16
_SCATTER = 0.01
_STIFFNESS = 0.04
_LEAST_FWHM = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class PeakWidth:
    """log(FWHM / flight) at knots of log(flight), both in samples. The resolution holds beyond them."""

    log_flight: Floats
    log_relative: Floats

    @classmethod
    def proportional(cls, relative: float = 0.5 / ASSUMED_RESOLUTION) -> PeakWidth:
        return cls(np.zeros(1), np.log([relative]))

    def fwhm(self, flight: Floats) -> Floats:
        flight = np.maximum(flight, 1.0)
        relative = np.exp(np.interp(np.log(flight), self.log_flight, self.log_relative))
        return np.maximum(flight * relative, _LEAST_FWHM)

    def grid(self, length: int, origin: float) -> Floats:
        return self.fwhm((np.arange(length // GRID + 1) + 0.5) * GRID - origin)

    def fits(self, peaks: Measured, origin: float) -> Mask:
        """Which peaks are as wide as one ion should be."""
        excess = np.abs(np.log(peaks.fwhm / self.fwhm(peaks.centre - origin)))
        return excess < 0.08 + 3.0 * peaks.fwhm_rel_err


def fit_width(peaks: Measured, origin: float, trust: Floats) -> PeakWidth | None:
    """A stiff spline through the widths. Hidden overlaps only widen, so wide peaks count for less."""
    use = ~peaks.spoilt & (peaks.fwhm_rel_err < 0.25) & (peaks.centre - origin > 1.0)
    if not use.any():
        return None
    flight = peaks.centre[use] - origin
    x, y = np.log(flight), np.log(peaks.fwhm[use] / flight)
    error = np.hypot(peaks.fwhm_rel_err[use], _SCATTER)
    weight = trust[use] * np.where(peaks.crowded[use], 0.02, 1.0) / error**2
    order = np.argsort(y)
    cumulative = np.cumsum(weight[order])
    typical = y[order][np.searchsorted(cumulative, 0.5 * cumulative[-1])]

    knots = np.linspace(x[0], x[-1] + 1e-6, 2 + int((x[-1] - x[0]) / _KNOT_SPACING))
    identity = np.eye(knots.size)
    basis = np.stack([np.interp(x, knots, row) for row in identity], axis=1)
    slope, bend = np.diff(identity, 1, axis=0), np.diff(identity, 2, axis=0)
    tilt = slope.T @ slope / (0.7 * (knots[1] - knots[0]) + 1e-3) ** 2
    curve = bend.T @ bend / _STIFFNESS**2
    # A peak far from all others, as m/z 21 often is, has nothing to be an outlier from.
    spacing = np.diff(x, prepend=-np.inf, append=np.inf)
    alone = np.clip(np.minimum(spacing[:-1], spacing[1:]) - _KNOT_SPACING, 0.0, 1.0)
    values = np.full(knots.size, typical)
    for slack, stiffer in ((0.15, 100.0), (0.05, 100.0), (0.02, 10.0), (0.01, 1.0), (0.0, 1.0), (0.0, 1.0)):
        z = (y - basis @ values) / np.hypot(error, slack + 0.7 * alone)
        robust = weight / (1.0 + (z / np.where(z > 0, 2.5, 4.0)) ** 4)
        values = np.linalg.solve((basis.T * robust) @ basis + tilt + stiffer * curve, basis.T @ (robust * y))
    return PeakWidth(knots, values)
