"""Interpolate the background between two zeros: linear, exponential or by humidity (Yuan 2017, Sect. 2.4.1).

Every form passes through both zeros. An ion takes the form that best predicts each of the zeros nearby from
its two neighbours. Yuan names the three forms; this test between them is ours.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ptrstream.model import Floats, Mask
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.zeros.background import Background, by_listed_ion, humidity_line
from ptrstream.quantify.zeros.zero import Zero

ZEROS_EACH_SIDE = 6
"""This many zeros before and after take part in choosing the form."""

_DECAY_TIMES = np.geomspace(0.1, 20.0, 32)
"""The time constants that are tried, in units of the usual time between zeros."""
# A zero less the mean of its two neighbours has 1.5 times the variance of one zero.
_PREDICTION_VARIANCE = 1.5
# Another form must lower chi-squared by a + b / (degrees of freedom)**2. The values are empirical.
_LEAST_GAIN_A, _LEAST_GAIN_B = 25.0, 100.0
_LEAST_FOR_DECAY, _LEAST_FOR_HUMIDITY = 4, 5
_ARRAYS = ("signal", "error", "scatter", "counting")


def fill_missing_ions(
    zeros: Sequence[Zero], time_s: Floats, columns: ResultColumns
) -> tuple[list[Zero], Mask]:
    """Fill in the ions that a zero lacks, by interpolating between the other zeros.

    Returns:
        The zeros, and for each column whether every zero had really measured it.
    """
    tables = np.array([[by_listed_ion(z, getattr(z, name), columns) for z in zeros] for name in _ARRAYS])
    known = np.isfinite(tables[0])
    for ion in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)).tolist():
        rows = known[:, ion]
        for table in tables:
            table[~rows, ion] = np.interp(time_s[~rows], time_s[rows], table[rows, ion])
    names = tuple(ion.name for ion in columns.ions[: columns.listed])
    measured_by_all = np.isfinite(
        columns.combine(np.where(known.all(axis=0), 0.0, np.nan), columns.term_factor)
    )
    return [
        dataclasses.replace(zero, names=names, **dict(zip(_ARRAYS, tables[:, row], strict=True)))
        for row, zero in enumerate(zeros)
    ], measured_by_all


class InterpolatedBackground:
    """The background of each column between two zeros, in ncps.

    Args:
        zeros: The zeros nearby, in order of time.
        time_s: Their times, shape (zeros,).
        ends: The indices of the two zeros to interpolate between. If they are equal, that zero is held.
        measured_by_all: Shape (columns,). Only these columns are tested for another form than the linear.
        form: The setting ``finalize.background``.
        by_humidity: The columns that follow the humidity, whatever `form` says.
    """

    def __init__(
        self,
        zeros: Sequence[Background],
        time_s: Floats,
        ends: tuple[int, int],
        measured_by_all: Mask,
        form: str,
        by_humidity: Sequence[int],
    ) -> None:
        level, error = (np.array([getattr(zero, name) for zero in zeros]) for name in ("level", "error"))
        humidity = np.array([zero.zero.humidity if zero.zero else np.nan for zero in zeros])
        pair = list(ends)
        self._time_s, self._level, self._humidity = time_s[pair], level[pair], humidity[pair]
        self.error: Floats = error[pair].mean(axis=0)

        decay_s, decay_improvement = _fit_decay(time_s, level, error)
        slope, slope_improvement = _fit_humidity_slope(time_s, level, error, humidity)
        decays = measured_by_all & (self._level[1] < self._level[0])
        follows = measured_by_all & (slope_improvement > 1.0) & (form in ("best", "humidity"))
        if form == "best":
            follows &= ~decays | (slope_improvement >= decay_improvement)
        decays &= decay_improvement > {"best": 1.0, "exponential": 0.0}.get(form, np.inf)
        for column in range(measured_by_all.size) if form == "humidity" else by_humidity:
            if not follows[column] and (line := humidity_line(humidity, level[:, column])):
                follows[column], slope[column] = True, line[1]
        follows &= bool(np.isfinite(self._humidity).all())
        self.by_humidity_columns = np.flatnonzero(follows)
        self.decaying_columns = np.flatnonzero(decays & ~follows)
        self._slope = slope[self.by_humidity_columns]
        self._decay_s = decay_s[self.decaying_columns]
        seen = humidity[np.isfinite(humidity)]
        # The line is trusted over the same range as in the live run.
        self._humidity_range = (
            (seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)) if seen.size else (0.0, 0.0)
        )

    def at(self, time_s: Floats, humidity: Floats) -> Floats:
        """Return the backgrounds at these times, shape (times, columns). NaN where no zero gives one."""
        (start_s, end_s), (first, last) = self._time_s, self._level
        span_s = max(end_s - start_s, 1e-9)
        since_s = np.clip(time_s - start_s, 0.0, span_s)[:, None]
        level: Floats = first + (last - first) * (since_s / span_s)
        if (which := self.decaying_columns).size:
            level[:, which] = first[which] + (last - first)[which] * _decay_progress(
                since_s, span_s, self._decay_s
            )
        if self.by_humidity_columns.size:
            expected = self._humidity[0] + np.diff(self._humidity) * since_s / span_s
            excess = np.nan_to_num(np.clip(humidity, *self._humidity_range)[:, None] - expected)
            level[:, self.by_humidity_columns] += self._slope * excess
        return level


def _decay_progress(since_s: Floats, span_s: Floats | float, decay_s: Floats | float) -> Floats:
    """Return what share of the way between two of its points ``A + B exp(-t / decay_s)`` has gone."""
    return np.expm1(-since_s / decay_s) / np.expm1(-span_s / decay_s)


def _prediction_errors(values: Floats, progress: Floats) -> Floats:
    """Return by how much each row, but the first and last, differs from what its neighbours predict."""
    return values[1:-1] - values[:-2] - (values[2:] - values[:-2]) * progress


def _neighbour_times(time_s: Floats) -> tuple[Floats, Floats]:
    """Return for each inner zero the time since the one before, and the time between its two neighbours."""
    return (time_s[1:-1] - time_s[:-2])[:, None], np.maximum(time_s[2:] - time_s[:-2], 1e-9)[:, None]


def _improvement(linear: Floats, other: Floats, error: Floats) -> Floats:
    """Compare prediction errors. Above 1, the other form beats the linear one by more than chance."""
    degrees_of_freedom = len(linear) - 1
    before, after = (linear**2).sum(axis=0), (other**2).sum(axis=0)
    noise = np.maximum(after / degrees_of_freedom, _PREDICTION_VARIANCE * (error**2).mean(axis=0))
    improvement: Floats = (
        (before - after) / np.maximum(noise, 1e-300) / (_LEAST_GAIN_A + _LEAST_GAIN_B / degrees_of_freedom**2)
    )
    return np.nan_to_num(improvement)


def _fit_decay(time_s: Floats, level: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Return each column's best time constant in seconds, and its `_improvement` over a straight line."""
    size = level.shape[1]
    if time_s.size < _LEAST_FOR_DECAY or not (usual_s := float(np.median(np.diff(time_s)))) > 0.0:
        return np.ones(size), np.zeros(size)
    since_s, span_s = _neighbour_times(time_s)
    errors = np.array(
        [_prediction_errors(level, _decay_progress(since_s, span_s, s)) for s in usual_s * _DECAY_TIMES]
    )
    best = np.nan_to_num(errors**2).sum(axis=1).argmin(axis=0)
    other = errors[best, :, np.arange(size)].T
    return usual_s * _DECAY_TIMES[best], _improvement(
        _prediction_errors(level, since_s / span_s), other, error
    )


def _fit_humidity_slope(
    time_s: Floats, level: Floats, error: Floats, humidity: Floats
) -> tuple[Floats, Floats]:
    """Return each column's slope against humidity, and its `_improvement`. A common drift is no evidence."""
    known = np.isfinite(humidity)
    if known.sum() >= _LEAST_FOR_HUMIDITY:
        since_s, span_s = _neighbour_times(time_s[known])
        x, y = (_prediction_errors(values[known], since_s / span_s) for values in (humidity[:, None], level))
        if np.abs(x).max() > 1e-6 * np.abs(humidity[known]).max():
            slope = (x * y).sum(axis=0) / (x * x).sum()
            return slope, _improvement(y, y - slope * x, error)
    return np.zeros(level.shape[1]), np.zeros(level.shape[1])
