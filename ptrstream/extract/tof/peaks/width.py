"""Fit the peak width as a smooth function of flight time (Yuan 2017, Sect. 2.3.1, step III).

The flight time is the distance, in samples, from `origin`: the b of the mass axis. The curve

    y = log(FWHM / flight)        against        x = log(flight)

is level if the resolution is constant. It is a stiff spline of straight pieces, fitted by least squares
with penalties on its slope and its curvature. A hidden overlap can only widen a peak, so the fit is
repeated with less weight on outliers, and least on those that are too wide.

The constants are empirical.
"""

from dataclasses import dataclass

import numpy as np

from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP, MeasuredPeaks
from ptrstream.model import Floats, Mask

ASSUMED_RESOLUTION = 4000.0

_MIN_FWHM_SAMPLES = 1.0
# A peak is as wide as one ion if it is within this share, plus so many standard errors, of the curve.
_ONE_ION_TOLERANCE, _ONE_ION_SIGMAS = 0.08, 3.0

_MAX_REL_ERR = 0.25
# Real widths scatter about any smooth curve by this share, however many ions they have.
_SCATTER = 0.01
_CROWDED_WEIGHT = 0.02
_KNOT_SPACING = 0.16
# The penalties expect dy/dx, and the second difference from knot to knot, to be about this large.
_TYPICAL_SLOPE, _TYPICAL_CURVATURE = 0.7, 0.04
# A peak has half its weight if it is so many errors too wide, or too narrow.
_TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS = 2.5, 4.0
# For each round: an extra error in the test for outliers, and a factor on the penalty for curvature.
# The first rounds are tolerant and stiff, so that the curve cannot bend towards an outlier.
_ROUNDS = ((0.15, 100.0), (0.05, 100.0), (0.02, 10.0), (0.01, 1.0), (0.0, 1.0), (0.0, 1.0))


@dataclass(frozen=True, slots=True, eq=False)
class PeakWidth:
    """The knots of the width curve. Beyond the first and the last, the resolution is constant."""

    log_flight: Floats
    log_relative: Floats
    """log(FWHM / flight)."""

    @classmethod
    def proportional(cls, relative: float = 0.5 / ASSUMED_RESOLUTION) -> PeakWidth:
        """Return the curve of a constant resolution, where FWHM / flight is `relative`."""
        return cls(np.zeros(1), np.log([relative]))

    def fwhm(self, flight: Floats) -> Floats:
        """Return the width at each flight time, both in samples."""
        flight = np.maximum(flight, 1.0)
        relative = np.exp(np.interp(np.log(flight), self.log_flight, self.log_relative))
        return np.maximum(flight * relative, _MIN_FWHM_SAMPLES)

    def grid(self, length: int, origin: float) -> Floats:
        """Return the width in the middle of every `WIDTH_GRID_STEP` samples up to `length`."""
        return self.fwhm((np.arange(length // WIDTH_GRID_STEP + 1) + 0.5) * WIDTH_GRID_STEP - origin)

    def fits(self, peaks: MeasuredPeaks, origin: float) -> Mask:
        """Return which peaks are as wide as one ion should be."""
        deviation = np.abs(np.log(peaks.fwhm / self.fwhm(peaks.centre - origin)))
        return deviation < _ONE_ION_TOLERANCE + _ONE_ION_SIGMAS * peaks.fwhm_rel_err


def fit_width(peaks: MeasuredPeaks, origin: float, peak_weight: Floats) -> PeakWidth | None:
    """Fit the width curve. Return None if no peak is usable.

    Args:
        peaks: of a sum spectrum.
        origin: the sample at which the flight starts.
        peak_weight: (peaks,) 1, or less for a peak that may be two ions.
    """
    use = ~peaks.damaged & (peaks.fwhm_rel_err < _MAX_REL_ERR) & (peaks.centre - origin > 1.0)
    if not use.any():
        return None
    flight = peaks.centre[use] - origin
    x, y = np.log(flight), np.log(peaks.fwhm[use] / flight)
    error = np.hypot(peaks.fwhm_rel_err[use], _SCATTER)
    weight = peak_weight[use] * np.where(peaks.crowded[use], _CROWDED_WEIGHT, 1.0) / error**2

    knots = np.linspace(x[0], x[-1] + 1e-6, 2 + int((x[-1] - x[0]) / _KNOT_SPACING))
    identity = np.eye(knots.size)
    basis = np.stack([np.interp(x, knots, row) for row in identity], axis=1)
    slope, curvature = np.diff(identity, 1, axis=0), np.diff(identity, 2, axis=0)
    slope_penalty = slope.T @ slope / (_TYPICAL_SLOPE * (knots[1] - knots[0]) + 1e-3) ** 2
    curvature_penalty = curvature.T @ curvature / _TYPICAL_CURVATURE**2
    # A peak far from all others, as m/z 21 often is, has nothing to be an outlier from.
    spacing = np.diff(x, prepend=-np.inf, append=np.inf)
    isolation = np.clip(np.minimum(spacing[:-1], spacing[1:]) - _KNOT_SPACING, 0.0, 1.0)

    values = np.full(knots.size, weighted_median(y, weight))
    for extra_error, stiffness in _ROUNDS:
        z = (y - basis @ values) / np.hypot(error, extra_error + _TYPICAL_SLOPE * isolation)
        robust = weight / (1.0 + (z / np.where(z > 0, _TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS)) ** 4)
        normal = (basis.T * robust) @ basis + slope_penalty + stiffness * curvature_penalty
        values = np.linalg.solve(normal, basis.T @ (robust * y))
    return PeakWidth(knots, values)


def weighted_median(values: Floats, weights: Floats) -> float:
    """Return the smallest value that has, together with all below it, at least half of the weight."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, 0.5 * cumulative[-1])]])
