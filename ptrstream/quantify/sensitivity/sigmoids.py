"""Fit the double-sigmoid transmission of the PTR Data Toolkit (Jensen 2023, Eq. 6), without a person's help.

In the Toolkit a person picks the sigmoids and their ranges. Here every curve of a grid is weighted by how
probable it makes the standards, and the mean is taken (Bayesian model averaging). So a few standards bend the
curve only as far as they support it, it does not jump between calibrations, and its error shows where it is
not known.

The logarithm of the transmission is a sum of terms, each with a factor: first three smooth terms (see
`Sigmoids._terms`), then every low sigmoid of the grid, then every high one.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats, Ints
from ptrstream.quantify.transmission import transmission

# The priors, which are our own choice. The first two are pairs of a value and its probability:
# the relative scatter of the rate constants, and the standard deviation of a power law's exponent.
_K_SCATTERS = ((0.005, 0.25), (0.02, 0.2), (0.05, 0.25), (0.1, 0.25), (0.25, 0.05))
_EXPONENT_SIGMAS = ((1e-6, 0.65), (0.35, 0.35))
_P_LOW_CUTOFF, _P_HIGH_CUTOFF, _P_POINTS_ARE_WRONG = 0.25, 0.1, 0.15
# The grid's steps matter on a steep flank, so a standard that lies far down one counts as less exact.
_FLANK_ERROR = 0.03
# The estimate weighs each kind of curve by this power of its probability. Else a cutoff that is merely
# possible beyond the last standard would lower every sensitivity there. It still widens the error.
_PROBABILITY_POWER = 4
_NEGLIGIBLE = 1e-7
# Few of the low sigmoids come near the standards. Dropping the others spares most of the work.
_NEGLIGIBLE_LOW = 1e-12
# This keeps exp within the normal range of float32.
_LOWEST_LOG_WEIGHT = -60.0


def _grid(middles: Floats, widths: Floats) -> Floats:
    """Return rows of (m/z at half transmission, width). The first row stands for no sigmoid."""
    return np.array([(-np.inf, 1.0), *itertools.product(middles, widths)])


_LOW = _grid(np.linspace(15.0, 75.0, 41), np.geomspace(2.0, 30.0, 14))
_HIGH = _grid(np.geomspace(100.0, 500.0, 24), -np.geomspace(12.0, 120.0, 6))
_LOW_TERMS, _HIGH_TERMS = slice(3, 3 + len(_LOW)), slice(3 + len(_LOW), None)
# The power law is 1 here.
_REFERENCE_MZ = 100.0


def _log_sigmoids(grid: Floats, mz: Floats) -> Floats:
    """Return the logarithm of each sigmoid at each m/z, shape (sigmoids, masses)."""
    # This is -np.logaddexp(0, x) to 1e-7. That function uses no vector instructions, and is slow.
    x = (grid[:, :1] - mz) / grid[:, 1:]
    bend = np.log(1.0 + np.exp(-np.minimum(np.abs(x, dtype=np.float32), 50.0)))
    log_weights: Floats = np.subtract(-bend, np.maximum(x, 0.0, out=x), out=x)
    return log_weights


def _log_prior(grid: Floats, probability: float) -> Floats:
    """Return the log prior of each row of the grid, if there is a sigmoid with this `probability`."""
    return np.log([1.0 - probability] + [probability / (len(grid) - 1)] * (len(grid) - 1))


def _to_duty_cycle(points: tuple[tuple[float, float], ...], mz: Floats) -> Floats:
    """Return the term that replaces the transmission of `points` by the plain duty cycle."""
    return np.log(transmission((), mz) / transmission(points, mz))


@dataclass(frozen=True, slots=True, eq=False)
class Sigmoids:
    """The fitted transmission over the one known beforehand, which is `points` or else the duty cycle."""

    points: tuple[tuple[float, float], ...]
    mean: Floats
    covariance: Floats
    """The estimate of the factors of `_terms`, and their second moments about it."""
    low: Floats
    high: Floats
    """The sigmoids that have any weight."""
    k_scatter: float

    def _terms(self, mz: Floats) -> Floats:
        """Return the terms, shape (terms, masses): level, power law, duty cycle, and each sigmoid."""
        smooth = [np.ones(mz.size), np.log(mz / _REFERENCE_MZ), _to_duty_cycle(self.points, mz)]
        return np.vstack([*smooth, _log_sigmoids(self.low, mz), _log_sigmoids(self.high, mz)])

    def transmission(self, mz: Floats) -> Floats:
        """Return the transmission without the level, which the line against k takes up."""
        return np.exp(self.mean[1:] @ self._terms(mz)[1:])

    def error(self, mz: Floats) -> Floats:
        """Return the relative error of the level and the transmission together."""
        terms = self._terms(mz)
        variance: Floats = (terms * (self.covariance @ terms)).sum(axis=0)
        return np.sqrt(np.maximum(variance, 0.0))

    def describe(self) -> dict[str, float | list[float] | None]:
        """Return the power law's exponent, and the likeliest (middle, width) of each probable sigmoid."""
        record: dict[str, float | list[float] | None] = {"exponent": round(self.mean.item(1), 4)}
        weights = np.split(self.mean[3:], [len(self.low)])
        for name, grid, weight in zip(("low", "high"), (self.low, self.high), weights, strict=True):
            weight = weight * np.isfinite(grid[:, 0])
            record[name] = grid[weight.argmax()].round(1).tolist() if weight.sum() > 0.5 else None
        return record


class _Hypothesis(NamedTuple):
    """One scatter of k and one kind of smooth curve, with the weights of all pairs of sigmoids under it."""

    k_scatter: float
    kind: tuple[float, float]
    lows: Ints
    """The rows of `_LOW` that `weights` and `by_low` hold."""
    weights: Floats
    """Shape (low sigmoids, high sigmoids). They are logarithms until `_weigh_hypotheses` returns."""
    by_low: Floats
    by_high: Floats
    """The best factors of the three smooth terms are the sum of a row of each."""
    covariance: Floats
    """The covariance of the level and the exponent about their best values."""


def fit_sigmoids(
    mz: Floats, relative: Floats, error: Floats, points: tuple[tuple[float, float], ...]
) -> Sigmoids:
    """Fit the transmission to the standards. All arrays have the shape (standards,).

    Args:
        relative: The standards' relative transmissions (Eq. 5), which are known only up to a factor.
        error: Their relative errors.
        points: The (m/z, transmission) points known beforehand.
    """
    hypotheses = _weigh_hypotheses(mz, np.log(relative), error, points)
    mean, second_moments = _moments(hypotheses)
    k_scatter = sum(hypothesis.k_scatter * float(hypothesis.weights.sum()) for hypothesis in hypotheses)
    estimate = _estimate(hypotheses)
    kept = np.concatenate([np.ones(3, np.bool_), mean[3:] > _NEGLIGIBLE])
    mean, estimate, second_moments = mean[kept], estimate[kept], second_moments[kept][:, kept]
    second_moments += np.stack([estimate - mean, -mean], axis=1) @ np.stack([estimate - mean, mean])
    return Sigmoids(
        points,
        estimate,
        second_moments,
        _LOW[kept[_LOW_TERMS]],
        _HIGH[kept[_HIGH_TERMS]],
        k_scatter,
    )


def _weigh_hypotheses(
    mz: Floats, y: Floats, error: Floats, points: tuple[tuple[float, float], ...]
) -> list[_Hypothesis]:
    """Return the hypotheses that matter, with weights that add up to 1. `y` is the log transmission."""
    design = np.stack([np.ones(mz.size), np.log(mz / _REFERENCE_MZ)], axis=1)
    variance = error**2 + (_FLANK_ERROR * np.maximum(np.median(y) - y, 0.0)) ** 2
    low, high = _log_sigmoids(_LOW, mz), _log_sigmoids(_HIGH, mz)
    low_prior, high_prior = _log_prior(_LOW, _P_LOW_CUTOFF), _log_prior(_HIGH, _P_HIGH_CUTOFF)
    table_choices = (
        ((0.0, 1.0 - _P_POINTS_ARE_WRONG), (1.0, _P_POINTS_ARE_WRONG)) if points else ((0.0, 1.0),)
    )
    to_duty_cycle = _to_duty_cycle(points, mz)
    targets = {
        use_duty_cycle: np.ascontiguousarray((y - use_duty_cycle * to_duty_cycle - low).T)
        for use_duty_cycle, _ in table_choices
    }
    of_low, of_high = np.ones((mz.size + 2, len(_LOW))), np.column_stack([high, np.ones((len(_HIGH), 2))])
    log_weights = np.empty((len(_HIGH), len(_LOW)))
    found: list[tuple[float, _Hypothesis]] = []
    best_log_weight = -math.inf
    for (scatter, p_scatter), (exponent_sigma, p_exponent), (use_duty_cycle, p_table) in itertools.product(
        _K_SCATTERS, _EXPONENT_SIGMAS, table_choices
    ):
        # The level and the exponent enter linearly, so they are integrated out exactly.
        weight = 1.0 / (variance + scatter**2)
        inverse = np.linalg.inv(design.T * weight @ design + np.diag([0.0, exponent_sigma**-2]))
        solve = inverse @ design.T * weight
        log_evidence = 0.5 * (np.log(weight).sum() + np.linalg.slogdet(inverse)[1]) + math.log(
            p_scatter * p_exponent * p_table / exponent_sigma
        )
        # This is the highest log weight that even a perfect fit could have.
        if log_evidence < best_log_weight + math.log(_NEGLIGIBLE):
            continue
        target, misfit_matrix = targets[use_duty_cycle], (np.eye(mz.size) - design @ solve).T * weight
        # The log weight of a pair of sigmoids is log_evidence + priors - chi-squared / 2. Chi-squared has a
        # term for each sigmoid alone and a cross term. With the former in two extra rows of `of_low` and
        # columns of `of_high`, one matrix product gives the log weights of all pairs.
        np.matmul(misfit_matrix.T, target, out=of_low[:-2])
        of_low[-2] = log_evidence + low_prior - 0.5 * np.einsum("ij,ij->j", of_low[:-2], target)
        of_high[:, -1] = high_prior - 0.5 * np.einsum("ij,ij->i", high @ misfit_matrix, high)
        best = np.matmul(of_high, of_low, out=log_weights).max(axis=0)
        best_log_weight = max(best_log_weight, float(best.max()))
        if best.max() <= best_log_weight + math.log(_NEGLIGIBLE):
            continue
        lows = np.flatnonzero(best > best_log_weight + math.log(_NEGLIGIBLE_LOW))
        by_low = np.column_stack([(solve @ target[:, lows]).T, np.full(lows.size, use_duty_cycle)])
        by_high = np.column_stack([-high @ solve.T, np.zeros(len(_HIGH))])
        hypothesis = _Hypothesis(
            scatter, (exponent_sigma, use_duty_cycle), lows, log_weights.T[lows], by_low, by_high, inverse
        )
        found.append((float(best.max()), hypothesis))
        found = [entry for entry in found if entry[0] > best_log_weight + math.log(_NEGLIGIBLE)]
    hypotheses = [hypothesis for _, hypothesis in found]
    for hypothesis in hypotheses:
        below = np.subtract(hypothesis.weights, best_log_weight, out=hypothesis.weights).astype(np.float32)
        hypothesis.weights[:] = np.exp(np.maximum(below, _LOWEST_LOG_WEIGHT, out=below), out=below)
    total = sum(hypothesis.weights.sum() for hypothesis in hypotheses)
    for hypothesis in hypotheses:
        np.multiply(hypothesis.weights, 1.0 / total, out=hypothesis.weights)
    return hypotheses


def _moments(hypotheses: list[_Hypothesis]) -> tuple[Floats, Floats]:
    """Return the first and second moments of every term's factor. A sigmoid's is 1 in its own curves."""
    mean = np.zeros(3 + len(_LOW) + len(_HIGH))
    second_moments = np.zeros((mean.size, mean.size))
    for _, _, lows, weights, by_low, by_high, covariance in hypotheses:
        of_low, of_high, rows = weights.sum(axis=1), weights.sum(axis=0), _LOW_TERMS.start + lows
        with_low = by_low.T * of_low + (weights @ by_high).T
        with_high = by_high.T * of_high + by_low.T @ weights
        mean[:3] += with_low.sum(axis=1)
        mean[rows] += of_low
        mean[_HIGH_TERMS] += of_high
        second_moments[:3, :3] += with_low @ by_low + with_high @ by_high
        second_moments[:2, :2] += covariance * of_low.sum()
        second_moments[:3, rows] += with_low
        second_moments[:3, _HIGH_TERMS] += with_high
        second_moments[rows, _HIGH_TERMS] += weights
    second_moments[3:, :3] = second_moments[:3, 3:].T
    second_moments[_HIGH_TERMS, _LOW_TERMS] = second_moments[_LOW_TERMS, _HIGH_TERMS].T
    np.fill_diagonal(second_moments[3:, 3:], mean[3:])
    return mean, second_moments


def _estimate(hypotheses: list[_Hypothesis]) -> Floats:
    """Return the mean of every term's factor, with extra weight on the likeliest kinds of curve."""
    sums: dict[object, Floats] = {}
    for hypothesis, has_low, has_high in itertools.product(hypotheses, (False, True), (False, True)):
        plain = int(hypothesis.lows[0] == 0)
        rows = slice(plain, None) if has_low else slice(plain)
        columns = slice(1, None) if has_high else slice(1)
        block, of_low, of_high = hypothesis.weights[rows, columns], np.zeros(len(_LOW)), np.zeros(len(_HIGH))
        of_low[hypothesis.lows[rows]], of_high[columns] = block.sum(axis=1), block.sum(axis=0)
        smooth = of_low[hypothesis.lows] @ hypothesis.by_low + of_high @ hypothesis.by_high
        factors, kind = np.concatenate([smooth, of_low, of_high]), (hypothesis.kind, has_low, has_high)
        sums[kind] = sums.get(kind, 0.0) + factors
    table = np.array(list(sums.values()))
    probability = table[:, _LOW_TERMS].sum(axis=1)
    estimate: Floats = (
        probability ** (_PROBABILITY_POWER - 1) @ table / (probability**_PROBABILITY_POWER).sum()
    )
    return estimate
