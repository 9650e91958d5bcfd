"""Fit the peak width as a smooth function of flight time (Yuan 2017, Sect. 2.3.1, step III).

The flight time is the distance, in samples, from `origin`: the b of the mass axis. The curve

    y = log(FWHM / flight)        against        x = log(flight)

is level if the resolution is constant. It is a spline of straight pieces, fitted by least squares with
penalties on its slope and its bends. A rough curve comes first, with less weight on outliers.

In a crowded spectrum that is not enough: most peaks are blends, and many are only a few percent too wide.
So the final fit takes the peaks for a mixture of single ions and of blends, which are wider by known
typical amounts. It finds the share of each kind together with the curve (expectation maximisation). That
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
# The error of a weak peak is itself uncertain. It counts twice at this size.
_DOUBLED_REL_ERR = 0.3
# Real widths scatter about any smooth curve by this share, however many ions they have.
_SCATTER = 0.01
_CROWDED_WEIGHT = 0.02
# The curve goes on beyond the last peak by so many knots: to twice its m/z.
_KNOT_SPACING, _KNOTS_BEYOND = 0.16, 2
# The penalties expect dy/dx to be about this large.
_TYPICAL_SLOPE = 0.7

# A peak has half its weight in the rough curve if it is so many errors too wide, or too narrow.
_TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS = 2.5, 4.0
# For each round of the rough curve: an extra error in the test for outliers, and the usual second difference
# from knot to knot. The first rounds are tolerant and stiff, so that no outlier can bend the curve.
_ROUGH_ROUNDS = ((0.15, 0.004), (0.05, 0.004), (0.02, 0.012), (0.01, 0.04), (0.0, 0.04))

# For each kind of peak: the mean and the spread of log(width / curve), and how many peaks of that kind are
# assumed before any is seen. The first kind is one ion, and the last is anything else, such as a spike.
_KIND_MEAN, _KIND_SPREAD, _KIND_PEAKS = np.array(
    [(0.0, 0.0, 5.0), (0.03, 0.017, 0.7), (0.09, 0.04, 0.7), (0.27, 0.13, 0.8), (0.0, 0.4, 0.3)]
).T[:, :, None]
_MIXTURE_ROUNDS, _ROUNDS_PER_PENALTY = 9, 3
# The unusual bend that is expected from knot to knot: where the curve is level, and more per unit of slope.
_LEVEL_BEND, _BEND_PER_SLOPE = 0.002, 0.02
# The factors on that which are tried, and the evidence that they cost per unit of their logarithm.
_LOOSENINGS, _LOOSENING_COST = np.array([1.0, 3.0, 9.0]), 1.5
# The width of a very tall peak may be off by this share: by half of it at so many times the median height.
_HEIGHT_EFFECT, _TALL_RATIO = 0.2, 250.0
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
    flight, rel_err = peaks.centre[use] - origin, peaks.fwhm_rel_err[use]
    x, y = np.log(flight), np.log(peaks.fwhm[use] / flight)
    height_effect = _height_effect(peaks)[use]
    variance = (rel_err * (1.0 + rel_err / _DOUBLED_REL_ERR)) ** 2 + _SCATTER**2 + height_effect**2
    trust = peak_weight[use] * np.where(peaks.crowded[use], _CROWDED_WEIGHT, 1.0)

    knots = x[0] + _KNOT_SPACING * np.arange(2 + int((x[-1] - x[0]) / _KNOT_SPACING) + _KNOTS_BEYOND)
    values = _rough_curve(x, y, variance, trust, knots)
    basis, penalty = _hat_functions(x, knots), np.zeros((knots.size, knots.size))
    chance, variance = _KIND_PEAKS, variance + _KIND_SPREAD**2
    for number in range(_MIXTURE_ROUNDS):
        probability = trust * _probability_of_kinds(y - basis @ values, variance, chance)
        chance = _KIND_PEAKS + probability.sum(axis=1, keepdims=True)
        weights = probability / variance
        normal, right = (
            (basis.T * weights.sum(axis=0)) @ basis,
            (weights * (y - _KIND_MEAN)).sum(axis=0) @ basis,
        )
        if number % _ROUNDS_PER_PENALTY == 0:
            penalty = _likeliest_penalty(values, normal, right)
        values = np.linalg.solve(normal + penalty, right)
    return PeakWidth(knots, values)


def _rough_curve(x: Floats, y: Floats, variance: Floats, trust: Floats, knots: Floats) -> Floats:
    """Return the values at the knots of a stiff curve. The other arrays are (peaks,), and x is rising."""
    basis, weight, identity = _hat_functions(x, knots), trust / variance, np.eye(knots.size)
    slope, curvature = np.diff(identity, 1, axis=0), np.diff(identity, 2, axis=0)
    slope_penalty = slope.T @ slope / (_TYPICAL_SLOPE * _KNOT_SPACING) ** 2
    # A peak far from all others, as m/z 21 often is, has nothing to be an outlier from.
    spacing = np.diff(x, prepend=-np.inf, append=np.inf)
    isolation = np.clip(np.minimum(spacing[:-1], spacing[1:]) - _KNOT_SPACING, 0.0, 1.0)

    values = np.full(knots.size, weighted_median(y, weight))
    for extra_error, typical_curvature in _ROUGH_ROUNDS:
        z = (y - basis @ values) / np.sqrt(variance + (extra_error + _TYPICAL_SLOPE * isolation) ** 2)
        robust = weight / (1.0 + (z / np.where(z > 0, _TOO_WIDE_SIGMAS, _TOO_NARROW_SIGMAS)) ** 4)
        normal = (basis.T * robust) @ basis + slope_penalty + curvature.T @ curvature / typical_curvature**2
        values = np.linalg.solve(normal, basis.T @ (robust * y))
    return values


def _hat_functions(x: Floats, knots: Floats) -> Floats:
    """Return (peaks, knots): the share that each knot has in the curve at each x."""
    return np.maximum(1.0 - np.abs(x[:, None] - knots) / _KNOT_SPACING, 0.0)


def _likeliest_penalty(values: Floats, normal: Floats, right: Floats) -> Floats:
    """Return a (knots, knots) penalty on bends that a fixed spread in time does not explain.

    With such a spread, ``FWHM**2 = c0 + c2 * flight**2``, and so ``y'' = -2 * y' * (1 + y')``. The bracket is
    taken from the curve so far, in `values`. A curve that obeys this levels off where heavy ions are scarce.

    Not every instrument obeys it. So the penalty is loosened as far as that raises the evidence of the peaks,
    whose least squares have the matrix `normal` and the right side `right`.
    """
    identity = np.eye(values.size)
    slope = (identity[2:] - identity[:-2]) / (2.0 * _KNOT_SPACING)
    steepness = -slope @ values
    bend = (
        np.diff(identity, 2, axis=0)
        + 2.0 * _KNOT_SPACING**2 * (1.0 - np.clip(steepness, 0.0, 1.0)[:, None]) * slope
    )
    bends = (bend.T / (_LEVEL_BEND + _BEND_PER_SLOPE * np.abs(steepness)) ** 2) @ bend
    penalties = bends / _LOOSENINGS[:, None, None] ** 2 + slope.T @ slope / _TYPICAL_SLOPE**2
    # No penalty holds the level of the curve. The constant term makes up for that in the determinant.
    volume = np.linalg.slogdet(penalties + 1.0)[1] - np.linalg.slogdet(normal + penalties)[1]
    evidence = 0.5 * (np.linalg.solve(normal + penalties, right) @ right + volume)
    return np.asarray(penalties[np.argmax(evidence - _LOOSENING_COST * np.log(_LOOSENINGS))])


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
