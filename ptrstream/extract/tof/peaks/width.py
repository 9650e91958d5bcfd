"""Fit the peak width as a smooth function of flight time (Yuan 2017, Sect. 2.3.1, step III).

The flight time is the distance, in samples, from `origin`: the b of the mass axis. The curve

    y = log(FWHM / flight)        against        x = log(flight)

is level if the resolution is constant. It is a stiff spline of straight pieces, fitted by least squares
with penalties on its slope and its curvature. The first rounds give outliers less weight.

In a crowded spectrum that is not enough: most peaks are blends, and many are only a few percent too wide.
So the last rounds take the peaks for a mixture of single ions and of blends, which are wider by known
typical amounts. They find the share of each kind together with the curve (expectation maximisation). That
also gives each peak its probability of being one ion.

The tallest peaks can be wider or narrower than the rest. They get little weight, so the curve is that of
peaks which do not strain the detector.

The constants are empirical.
"""

from dataclasses import dataclass
from typing import NamedTuple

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
# A fixed spread in time makes the curve steep and bent for light ions. Where it is level, it is straight too.
_LEVEL_CURVATURE, _CURVATURE_PER_SLOPE = 0.004, 0.06
# A peak has half its weight if it is so many errors too wide, or too narrow.
_TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS = 2.5, 4.0
# For each round: an extra error in the test for outliers, and a factor on the penalty for curvature.
# The first rounds are tolerant and stiff, so that the curve cannot bend towards an outlier.
_ROUNDS = ((0.15, 100.0), (0.05, 100.0), (0.02, 10.0), (0.0, 1.0))

# For each kind of peak: the mean and the spread of log(width / curve), and how many peaks of that kind are
# assumed before any is seen. The first kind is one ion, and the last is anything else, such as a spike.
_KIND_MEAN, _KIND_SPREAD, _KIND_PEAKS = np.array(
    [(0.0, 0.0, 5.0), (0.04, 0.02, 0.5), (0.11, 0.05, 0.5), (0.3, 0.13, 0.7), (0.0, 0.4, 0.3)]
).T[:, :, None]
_MIXTURE_ROUNDS = 10
# The width of a very tall peak may be off by this share: by half of it at so many times the median height.
_HEIGHT_EFFECT, _TALL_RATIO = 0.2, 100.0
# With a neighbour that is found or listed, a peak has this share of its chance to pass for one ion.
_NEIGHBOUR_FACTOR = 0.3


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


class PeakQuality(NamedTuple):
    """How far each measured peak looks like one undisturbed ion. All arrays are (peaks,)."""

    fwhm: Floats
    """The width that one ion has there, in samples."""
    own_fwhm: Floats
    """The peak's own width, drawn towards that as far as it is noise."""
    clean: Mask
    """The peak is about that wide, is not saturated, and is clear of neighbours."""
    one_ion: Floats
    """The probability that it is a single ion."""
    height_effect: Floats
    """By what share its height may have changed its width."""


def judge_peaks(peaks: MeasuredPeaks, width: PeakWidth, origin: float, peak_weight: Floats) -> PeakQuality:
    """Compare each peak with the width curve. The arguments are those of `fit_width`."""
    fwhm, height_effect = width.fwhm(peaks.centre - origin), _height_effect(peaks)
    excess = np.log(peaks.fwhm / fwhm)
    fits = np.abs(excess) < _ONE_ION_TOLERANCE + _ONE_ION_SIGMAS * peaks.fwhm_rel_err
    variance = peaks.fwhm_rel_err**2 + _SCATTER**2 + height_effect**2 + _KIND_SPREAD**2
    chance = _KIND_PEAKS
    for _ in range(_MIXTURE_ROUNDS // 2):
        probability = _probability_of_kinds(excess, variance, chance)
        chance = _KIND_PEAKS + probability.sum(axis=1, keepdims=True)
    one_ion = probability[0] * np.where(peaks.crowded | (peak_weight < 1.0), _NEIGHBOUR_FACTOR, 1.0)
    real_var = _SCATTER**2 + height_effect**2 + (1.0 - probability[0]) * _KIND_MEAN[1] ** 2
    own_fwhm = fwhm * np.exp(excess * real_var / (real_var + peaks.fwhm_rel_err**2))
    return PeakQuality(fwhm, own_fwhm, fits & ~peaks.damaged & ~peaks.crowded, one_ion, height_effect)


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
    height_effect = _height_effect(peaks)[use]
    error = np.sqrt(peaks.fwhm_rel_err[use] ** 2 + _SCATTER**2 + height_effect**2)
    trust = peak_weight[use] * np.where(peaks.crowded[use], _CROWDED_WEIGHT, 1.0)
    weight = trust / error**2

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

    steepness = np.abs(values[2:] - values[:-2]) / (2.0 * (knots[1] - knots[0]))
    bend = np.minimum(_LEVEL_CURVATURE + _CURVATURE_PER_SLOPE * steepness, _TYPICAL_CURVATURE)
    penalty = slope_penalty + (curvature.T / bend**2) @ curvature
    # One more unknown takes up the effect of height, as far as that follows `_height_effect`.
    basis, values = np.column_stack([basis, height_effect]), np.append(values, 0.0)
    penalty = np.pad(penalty, (0, 1))
    penalty[-1, -1] = 1.0
    variance, chance = error**2 + _KIND_SPREAD**2, _KIND_PEAKS
    for _ in range(_MIXTURE_ROUNDS):
        probability = trust * _probability_of_kinds(y - basis @ values, variance, chance)
        chance = _KIND_PEAKS + probability.sum(axis=1, keepdims=True)
        weights = probability / variance
        normal = (basis.T * weights.sum(axis=0)) @ basis + penalty
        values = np.linalg.solve(normal, (weights * (y - _KIND_MEAN)).sum(axis=0) @ basis)
    return PeakWidth(knots, values[:-1])


def _height_effect(peaks: MeasuredPeaks) -> Floats:
    """Return the share by which the height of each peak may have changed its width."""
    height = peaks.area / peaks.fwhm
    return _HEIGHT_EFFECT * height / (height + _TALL_RATIO * np.median(height)) if height.size else height


def _probability_of_kinds(excess: Floats, variance: Floats, chance: Floats) -> Floats:
    """Return (kinds, peaks), given each peak's log(width / curve) and the (kinds, 1) chances on any scale."""
    # The cap keeps a wild width from being impossible for every kind.
    chi_squared = np.minimum((excess - _KIND_MEAN) ** 2 / variance, 200.0)
    density = chance * np.exp(-0.5 * chi_squared) / np.sqrt(variance)
    return np.asarray(density / density.sum(axis=0))


def weighted_median(values: Floats, weights: Floats) -> float:
    """Return the smallest value that has, together with all below it, at least half of the weight."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, 0.5 * cumulative[-1])]])
