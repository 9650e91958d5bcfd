"""Fit a smooth curve to the distances of ions from a power law, and say how well that is supported.

A *deviation* is how much heavier an ion looks than it is, in ppm. The curve is a sum of fixed terms:

    deviation = c[0] + c[1] / root + c[2] * log(mz) + sum over k of c[2 + k] * cos(k * pi * x)

The first three are small changes of a, b and the exponent. The cosines are the *wiggle*, and x runs from 0
to 1 along the flight time. Each coefficient has a Gaussian prior around zero, which keeps it there unless
the ions ask for more. So the curve is a Gaussian process, and its fit is weighted least squares.

The *evidence* of a prior is the logarithm of the probability of the measurements under it. It rewards a
close fit and punishes needless freedom, so it tells how large and how fast the wiggle may be.
"""

from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats, MassAxis

# The cosines reach this share of the ions' range beyond each end. They follow up to 8 periods within it.
_MARGIN, _COSINES = 0.25, 30
# In root: about m/z 20 to 110. Ions that span less say nothing about a faster wiggle.
_LEAST_RANGE = 6.0

# The scale is free. The start of the flight is held loosely, which matters only where the ions lie close.
_SCALE_ERROR_PPM, _ORIGIN_ERROR_SAMPLES = 3000.0, 5.0
# The priors that are tried, as standard deviations. A length is a share of the ions' range.
_EXPONENT_ERRORS = (2e-5, 1e-4, 4e-4)
_WIGGLE_SIZES_PPM = (5.0, 12.0, 28.0, 65.0)
_WIGGLE_LENGTHS = (0.03, 0.055, 0.1, 0.18, 0.33)
# The variance of a cosine falls with its frequency like a Gaussian at first, and then with this power.
_ROUGHNESS_POWER = 6.0


def _priors(exponent_errors: tuple[float, ...], *, wiggle: bool) -> Floats:
    """Return (priors, terms) variances, for every exponent error with every size and length of a wiggle."""
    if not wiggle:
        priors = np.array([[1.0, 1.0, error**2] for error in exponent_errors])
        return priors if priors[:, 2].any() else priors[:, :2]
    frequency = np.pi * np.arange(1, _COSINES + 1) / (1.0 + 2.0 * _MARGIN)
    rows = []
    for length in _WIGGLE_LENGTHS:
        power = (1.0 + 0.5 * (frequency * length) ** 2 / _ROUGHNESS_POWER) ** -_ROUGHNESS_POWER
        # The mean square of a cosine is one half.
        power *= 2.0 / power.sum()
        rows += [[1.0, 1.0, e**2, *size**2 * power] for size in _WIGGLE_SIZES_PPM for e in exponent_errors]
    return np.array(rows)


FIXED_EXPONENT = _priors((0.0,), wiggle=False)
"""The priors of a power law that keeps its exponent."""
FREE_EXPONENT = _priors(_EXPONENT_ERRORS, wiggle=False)
"""Those of a power law with another exponent."""
WIGGLE = _priors((0.0, _EXPONENT_ERRORS[-1]), wiggle=True)
"""Those of an axis that is no power law."""


class Curve(NamedTuple):
    """A fitted curve. It uses as many of the first terms as it has coefficients."""

    coefficients: Floats
    """(terms,)"""
    covariance: Floats
    """(terms, terms)"""

    def at(self, terms: Floats) -> tuple[Floats, Floats]:
        """Return the deviation in ppm and its variance, at the places of these (places, terms)."""
        terms = terms[:, : self.coefficients.size]
        return terms @ self.coefficients, np.einsum("ij,ij->i", terms @ self.covariance, terms)


class CurveTerms:
    """The terms of the curve, for one power law and one range of m/z."""

    def __init__(self, axis: MassAxis, mz: Floats) -> None:
        """`mz` are those of the peaks that the curve will be fitted to, rising."""
        self._axis = axis
        low, high = mz[[0, -1]] ** axis.exponent
        self._span = (1.0 + 2.0 * _MARGIN) * max(high - low, _LEAST_RANGE)
        self._start = 0.5 * (low + high - self._span)
        # The term of the exponent is only that part of log(mz) which a and b cannot follow.
        self._log_line = np.linalg.lstsq(self._line_terms(mz), np.log(mz))[0]

    def at(self, mz: Floats) -> Floats:
        """Return (places, terms): the ppm that each coefficient adds at each m/z."""
        line = self._line_terms(mz)
        exponent = 1e6 / self._axis.exponent * (np.log(mz) - line @ self._log_line)
        x = np.clip((mz**self._axis.exponent - self._start) / self._span, 0.0, 1.0)
        return np.column_stack([line, exponent, np.cos(np.pi * np.outer(x, np.arange(1, _COSINES + 1)))])

    def knots(self, count: int) -> Floats:
        """Return so many m/z, evenly spaced in flight time over the reach of the wiggle."""
        root = np.linspace(max(self._start, 1.0), self._start + self._span, count)
        return np.asarray(root ** (1.0 / self._axis.exponent))

    def _line_terms(self, mz: Floats) -> Floats:
        axis = self._axis
        origin = 1e6 * _ORIGIN_ERROR_SAMPLES / (axis.exponent * axis.a * mz**axis.exponent)
        return np.column_stack([np.full(mz.size, _SCALE_ERROR_PPM), origin])


class Measurements(NamedTuple):
    """One measured deviation for each peak. Both arrays are (peaks,), and 0 for a peak that says nothing."""

    weight: Floats
    """One over the variance, in 1 / ppm**2."""
    weighted_ppm: Floats
    """The deviation times its weight."""


def fit_curve(terms: Floats, measured: Measurements, prior: Floats) -> Curve:
    """Fit the curve. `terms` is (peaks, terms), and `prior` has the variance of each coefficient."""
    scale = np.sqrt(prior)
    scaled = terms[:, : prior.size] * scale
    normal = (scaled.T * measured.weight) @ scaled + np.eye(prior.size)
    covariance = np.linalg.inv(normal)
    return Curve(scale * (covariance @ (measured.weighted_ppm @ scaled)), covariance * np.outer(scale, scale))


def weigh_priors(terms: Floats, measured: Measurements, priors: Floats) -> tuple[Floats, float]:
    """Return the mean of the (priors, terms), weighted by their probability, and the evidence of them all.

    The evidence is counted from that of a curve which is zero everywhere. With A the normal matrix and r the
    right side of the least squares, both scaled by the prior, it is ``(r @ inv(A) @ r - log(det(A))) / 2``.
    """
    size = priors.shape[1]
    terms, scale = terms[:, :size], np.sqrt(priors)
    # With r as one more row of A, the last row of the Cholesky factor has the length sqrt(r @ inv(A) @ r).
    bordered = np.zeros((len(priors), size + 1, size + 1))
    normal = (terms.T * measured.weight) @ terms
    bordered[:, :size, :size] = normal * scale[:, :, None] * scale[:, None, :] + np.eye(size)
    bordered[:, size, :size] = scale * (measured.weighted_ppm @ terms)
    bordered[:, size, size] = np.finfo(np.float64).max
    factor = np.linalg.cholesky(bordered)
    diagonal = np.diagonal(factor, axis1=1, axis2=2)[:, :size]
    evidence = 0.5 * (factor[:, size, :size] ** 2).sum(axis=1) - np.log(diagonal).sum(axis=1)
    probability = np.exp(evidence - evidence.max())
    return probability @ priors / probability.sum(), float(evidence.max() + np.log(probability.mean()))


def leave_one_out(curve: Curve, terms: Floats, measured: Measurements) -> tuple[Floats, Floats]:
    """Return the deviation at each peak and its variance, as a fit without that peak would give them."""
    ppm, variance = curve.at(terms)
    # The limit guards against rounding, where one peak alone decides the curve.
    from_others = np.maximum(1.0 - variance * measured.weight, 1e-9)
    return (ppm - variance * measured.weighted_ppm) / from_others, variance / from_others
