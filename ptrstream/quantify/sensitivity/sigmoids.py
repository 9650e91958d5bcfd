"""The double-sigmoid transmission of the PTR Data Toolkit (Jensen 2023, Eq. 6), fitted unattended.

In the Toolkit a person picks the sigmoids and their ranges. Here every curve of a grid is weighed by how
probable it makes the standards, and the mean is taken. So a few standards bend the curve only as far as
they can tell, it does not jump between calibrations, and its spread says where it is not known.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats, Ints
from ptrstream.quantify.transmission import transmission

# What is believed before any standard is seen: each value with its probability.
_K_SCATTERS = ((0.005, 0.25), (0.02, 0.2), (0.05, 0.25), (0.1, 0.25), (0.25, 0.05))
_EXPONENT_SPREADS = ((1e-6, 0.65), (0.35, 0.35))
_LOW_CUTOFF, _HIGH_CUTOFF, _TABLE_IS_WRONG = 0.25, 0.1, 0.15
# The grid's steps matter on a steep flank, so a standard that lies far down one counts as less exact.
_FLANK_ERROR = 0.03
# The estimate weighs each kind of curve by this power of its probability. Else a cutoff that is merely
# possible beyond the last standard would lower every sensitivity there. It still widens the error.
_DECISIVENESS = 4
_NEGLIGIBLE = 1e-7
# Few of the low sigmoids come near the standards. Dropping the others spares most of the work.
_HOPELESS = 1e-12


def _grid(middles: Floats, widths: Floats) -> Floats:
    """Rows of (m/z at half transmission, width). The first stands for no sigmoid."""
    return np.array([(-np.inf, 1.0), *itertools.product(middles, widths)])


_LOW = _grid(np.linspace(15.0, 75.0, 41), np.geomspace(2.0, 30.0, 14))
_HIGH = _grid(np.geomspace(100.0, 500.0, 24), -np.geomspace(12.0, 120.0, 6))
_ROWS, _COLUMNS = slice(3, 3 + len(_LOW)), slice(3 + len(_LOW), None)


def _logs(grid: Floats, mz: Floats) -> Floats:
    # As np.logaddexp, to 1e-7. That has no vector form, and exp and log are quicker in float32.
    x = (grid[:, :1] - mz) / grid[:, 1:]
    bend = np.log(1.0 + np.exp(-np.minimum(np.abs(x, dtype=np.float32), 50.0)))
    logs: Floats = np.subtract(-bend, np.maximum(x, 0.0, out=x), out=x)
    return logs


def _log_odds(grid: Floats, probability: float) -> Floats:
    return np.log([1.0 - probability] + [probability / (len(grid) - 1)] * (len(grid) - 1))


def _to_duty_cycle(points: tuple[tuple[float, float], ...], mz: Floats) -> Floats:
    return np.log(transmission((), mz) / transmission(points, mz))


@dataclass(frozen=True, slots=True, eq=False)
class Sigmoids:
    """The transmission over the one known beforehand, which is `points` or else the duty cycle."""

    points: tuple[tuple[float, float], ...]
    mean: Floats
    covariance: Floats
    """The estimate of the factors of `_terms`, and their second moments about it."""
    low: Floats
    high: Floats
    """The sigmoids that have any weight."""
    k_scatter: float

    def _terms(self, mz: Floats) -> Floats:
        """In logarithms: the level, a power law, the duty cycle in place of `points`, and each sigmoid."""
        smooth = [np.ones(mz.size), np.log(mz / 100.0), _to_duty_cycle(self.points, mz)]
        return np.vstack([*smooth, _logs(self.low, mz), _logs(self.high, mz)])

    def transmission(self, mz: Floats) -> Floats:
        return np.exp(self.mean[1:] @ self._terms(mz)[1:])

    def error(self, mz: Floats) -> Floats:
        """The relative error of level and transmission together."""
        terms = self._terms(mz)
        variance: Floats = (terms * (self.covariance @ terms)).sum(axis=0)
        return np.sqrt(np.maximum(variance, 0.0))

    def describe(self) -> dict[str, float | list[float] | None]:
        """The power law's exponent, and the likeliest (middle, width) of each sigmoid that is probable."""
        record: dict[str, float | list[float] | None] = {"exponent": round(self.mean.item(1), 4)}
        weights = np.split(self.mean[3:], [len(self.low)])
        for name, grid, weight in zip(("low", "high"), (self.low, self.high), weights, strict=True):
            weight = weight * np.isfinite(grid[:, 0])
            record[name] = grid[weight.argmax()].round(1).tolist() if weight.sum() > 0.5 else None
        return record


class _Case(NamedTuple):
    """The pairs of sigmoids, for one scatter of k and one kind of smooth curve."""

    k_scatter: float
    kind: tuple[float, float]
    lows: Ints
    """The rows of `_LOW` that `weights` and `by_low` hold."""
    weights: Floats
    """By low and high sigmoid; logarithms at first."""
    by_low: Floats
    by_high: Floats
    """The best factors of the three smooth terms are the sum of a row of each."""
    covariance: Floats
    """Of the level and the exponent about those."""


def fit_sigmoids(
    mz: Floats, relative: Floats, error: Floats, points: tuple[tuple[float, float], ...]
) -> Sigmoids:
    """From the standards' relative transmissions (Eq. 5), known up to a factor, and their relative errors."""
    cases = _weigh(mz, np.log(relative), error, points)
    mean, second = _moments(cases)
    k_scatter = sum(case.k_scatter * float(case.weights.sum()) for case in cases)
    estimate = _estimate(cases)
    kept = np.concatenate([np.ones(3, np.bool_), mean[3:] > _NEGLIGIBLE])
    mean, estimate, second = mean[kept], estimate[kept], second[kept][:, kept]
    second += np.stack([estimate - mean, -mean], axis=1) @ np.stack([estimate - mean, mean])
    return Sigmoids(
        points,
        estimate,
        second,
        _LOW[kept[_ROWS]],
        _HIGH[kept[_COLUMNS]],
        k_scatter,
    )


def _weigh(mz: Floats, y: Floats, error: Floats, points: tuple[tuple[float, float], ...]) -> list[_Case]:
    """The cases that matter, with weights that add up to 1."""
    design = np.stack([np.ones(mz.size), np.log(mz / 100.0)], axis=1)
    variance = error**2 + (_FLANK_ERROR * np.maximum(np.median(y) - y, 0.0)) ** 2
    low, high = _logs(_LOW, mz), _logs(_HIGH, mz)
    low_odds, high_odds = _log_odds(_LOW, _LOW_CUTOFF), _log_odds(_HIGH, _HIGH_CUTOFF)
    tables = ((0.0, 1.0 - _TABLE_IS_WRONG), (1.0, _TABLE_IS_WRONG)) if points else ((0.0, 1.0),)
    to_duty_cycle = _to_duty_cycle(points, mz)
    rests = {swap: np.ascontiguousarray((y - swap * to_duty_cycle - low).T) for swap, _ in tables}
    of_low, of_high = np.ones((mz.size + 2, len(_LOW))), np.column_stack([high, np.ones((len(_HIGH), 2))])
    logs = np.empty((len(_HIGH), len(_LOW)))
    found: list[tuple[float, _Case]] = []
    top = -math.inf
    for (scatter, p1), (spread, p2), (swap, p3) in itertools.product(_K_SCATTERS, _EXPONENT_SPREADS, tables):
        # The level and the exponent enter linearly, so they are integrated out exactly.
        weight = 1.0 / (variance + scatter**2)
        inverse = np.linalg.inv(design.T * weight @ design + np.diag([0.0, spread**-2]))
        solve = inverse @ design.T * weight
        volume = 0.5 * (np.log(weight).sum() + np.linalg.slogdet(inverse)[1]) + math.log(
            p1 * p2 * p3 / spread
        )
        # The highest weight that even a perfect fit could have.
        if volume < top + math.log(_NEGLIGIBLE):
            continue
        rest, left_over = rests[swap], (np.eye(mz.size) - design @ solve).T * weight
        # One product adds the terms of each sigmoid alone to those of the pair.
        np.matmul(left_over.T, rest, out=of_low[:-2])
        of_low[-2] = volume + low_odds - 0.5 * np.einsum("ij,ij->j", of_low[:-2], rest)
        of_high[:, -1] = high_odds - 0.5 * np.einsum("ij,ij->i", high @ left_over, high)
        best = np.matmul(of_high, of_low, out=logs).max(axis=0)
        top = max(top, float(best.max()))
        if best.max() <= top + math.log(_NEGLIGIBLE):
            continue
        lows = np.flatnonzero(best > top + math.log(_HOPELESS))
        by_low = np.column_stack([(solve @ rest[:, lows]).T, np.full(lows.size, swap)])
        by_high = np.column_stack([-high @ solve.T, np.zeros(len(_HIGH))])
        case = _Case(scatter, (spread, swap), lows, logs.T[lows], by_low, by_high, inverse)
        found.append((float(best.max()), case))
        found = [entry for entry in found if entry[0] > top + math.log(_NEGLIGIBLE)]
    cases = [case for _, case in found]
    for case in cases:
        below = np.subtract(case.weights, top, out=case.weights).astype(np.float32)
        case.weights[:] = np.exp(np.maximum(below, -60.0, out=below), out=below)
    total = sum(case.weights.sum() for case in cases)
    for case in cases:
        np.multiply(case.weights, 1.0 / total, out=case.weights)
    return cases


def _moments(cases: list[_Case]) -> tuple[Floats, Floats]:
    """The first and second moments of every term's factor. A sigmoid's factor is 1 in its own curves."""
    mean = np.zeros(3 + len(_LOW) + len(_HIGH))
    second = np.zeros((mean.size, mean.size))
    for _, _, lows, weights, a, b, covariance in cases:
        of_low, of_high, rows = weights.sum(axis=1), weights.sum(axis=0), _ROWS.start + lows
        with_low, with_high = a.T * of_low + (weights @ b).T, b.T * of_high + a.T @ weights
        mean[:3] += with_low.sum(axis=1)
        mean[rows] += of_low
        mean[_COLUMNS] += of_high
        second[:3, :3] += with_low @ a + with_high @ b
        second[:2, :2] += covariance * of_low.sum()
        second[:3, rows] += with_low
        second[:3, _COLUMNS] += with_high
        second[rows, _COLUMNS] += weights
    second[3:, :3], second[_COLUMNS, _ROWS] = second[:3, 3:].T, second[_ROWS, _COLUMNS].T
    np.fill_diagonal(second[3:, 3:], mean[3:])
    return mean, second


def _estimate(cases: list[_Case]) -> Floats:
    """The mean of every term's factor, leaning towards the likeliest kinds of curve."""
    sums: dict[object, Floats] = {}
    for case, has_low, has_high in itertools.product(cases, (False, True), (False, True)):
        plain = int(case.lows[0] == 0)
        rows = slice(plain, None) if has_low else slice(plain)
        columns = slice(1, None) if has_high else slice(1)
        block, of_low, of_high = case.weights[rows, columns], np.zeros(len(_LOW)), np.zeros(len(_HIGH))
        of_low[case.lows[rows]], of_high[columns] = block.sum(axis=1), block.sum(axis=0)
        smooth = of_low[case.lows] @ case.by_low + of_high @ case.by_high
        factors, kind = np.concatenate([smooth, of_low, of_high]), (case.kind, has_low, has_high)
        sums[kind] = sums.get(kind, 0.0) + factors
    table = np.array(list(sums.values()))
    probability = table[:, _ROWS].sum(axis=1)
    estimate: Floats = probability ** (_DECISIVENESS - 1) @ table / (probability**_DECISIVENESS).sum()
    return estimate
