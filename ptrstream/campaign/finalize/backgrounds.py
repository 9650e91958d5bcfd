"""The background between two zeros: linear, exponential or by humidity (Yuan 2017, Sect. 2.4.1).

Every form passes through both zeros. Which one an ion takes is decided by how well each predicts the zeros
nearby from their neighbours. Yuan names the three forms; this test between them is ours.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ptrstream.model import Floats, Mask
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.zeros.background import Background, by_listed_ion, humidity_line
from ptrstream.quantify.zeros.zero import Zero

ZEROS_EACH_SIDE = 6

_DECAY_TIMES = np.geomspace(0.1, 20.0, 32)
"""In units of the usual time between zeros."""
_LEAST_FOR_DECAY, _LEAST_FOR_HUMIDITY = 4, 5
_ARRAYS = ("signal", "error", "scatter", "counting")


def completed(zeros: Sequence[Zero], time_s: Floats, columns: Columns) -> tuple[list[Zero], Mask]:
    """The zeros, with what one lacks taken from the others; and the columns lacking none."""
    tables = np.array([[by_listed_ion(z, getattr(z, name), columns) for z in zeros] for name in _ARRAYS])
    known = np.isfinite(tables[0])
    for ion in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)).tolist():
        rows = known[:, ion]
        for table in tables:
            table[~rows, ion] = np.interp(time_s[~rows], time_s[rows], table[rows, ion])
    names = tuple(ion.name for ion in columns.ions[: columns.listed])
    whole = np.isfinite(columns.combine(np.where(known.all(axis=0), 0.0, np.nan), columns.term_factor))
    return [
        dataclasses.replace(zero, names=names, **dict(zip(_ARRAYS, tables[:, row], strict=True)))
        for row, zero in enumerate(zeros)
    ], whole


class Between:
    """Per column, in ncps, between the two zeros at `ends`. If they are one, it is held."""

    def __init__(
        self,
        zeros: Sequence[Background],
        time_s: Floats,
        ends: tuple[int, int],
        whole: Mask,
        form: str,
        by_humidity: Sequence[int],
    ) -> None:
        """`form` is `finalize.background`. The columns `by_humidity` follow it whatever that says."""
        level, error = (np.array([getattr(zero, name) for zero in zeros]) for name in ("level", "error"))
        humidity = np.array([zero.zero.humidity if zero.zero else np.nan for zero in zeros])
        pair = list(ends)
        self._time_s, self._level, self._humidity = time_s[pair], level[pair], humidity[pair]
        self.error: Floats = error[pair].mean(axis=0)

        decay_s, decay_gain = _decay(time_s, level, error)
        slope, slope_gain = _slope(time_s, level, error, humidity)
        decays = whole & (self._level[1] < self._level[0])
        follows = whole & (slope_gain > 1.0) & (form in ("best", "humidity"))
        if form == "best":
            follows &= ~decays | (slope_gain >= decay_gain)
        decays &= decay_gain > {"best": 1.0, "exponential": 0.0}.get(form, np.inf)
        for column in range(whole.size) if form == "humidity" else by_humidity:
            if not follows[column] and (line := humidity_line(humidity, level[:, column])):
                follows[column], slope[column] = True, line[1]
        follows &= bool(np.isfinite(self._humidity).all())
        self.following, self.decaying = np.flatnonzero(follows), np.flatnonzero(decays & ~follows)
        self._slope, self._decay_s = slope[self.following], decay_s[self.decaying]
        seen = humidity[np.isfinite(humidity)]
        # As far as the live line is trusted.
        self._trusted = (seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)) if seen.size else (0.0, 0.0)

    def at(self, time_s: Floats, humidity: Floats) -> Floats:
        """A row for each time. NaN for a column that no zero has measured."""
        (start_s, end_s), (first, last) = self._time_s, self._level
        span_s = max(end_s - start_s, 1e-9)
        since_s = np.clip(time_s - start_s, 0.0, span_s)[:, None]
        level: Floats = first + (last - first) * (since_s / span_s)
        if (which := self.decaying).size:
            level[:, which] = first[which] + (last - first)[which] * _share(since_s, span_s, self._decay_s)
        if self.following.size:
            expected = self._humidity[0] + np.diff(self._humidity) * since_s / span_s
            excess = np.nan_to_num(np.clip(humidity, *self._trusted)[:, None] - expected)
            level[:, self.following] += self._slope * excess
        return level


def _share(since_s: Floats, span_s: Floats | float, decay_s: Floats | float) -> Floats:
    """How much of the way between two of its points ``A + B exp(-t / decay_s)`` has gone."""
    return np.expm1(-since_s / decay_s) / np.expm1(-span_s / decay_s)


def _misses(values: Floats, share: Floats) -> Floats:
    """By how much each row but the outer two differs from what its neighbours predict."""
    return values[1:-1] - values[:-2] - (values[2:] - values[:-2]) * share


def _steps(time_s: Floats) -> tuple[Floats, Floats]:
    return (time_s[1:-1] - time_s[:-2])[:, None], np.maximum(time_s[2:] - time_s[:-2], 1e-9)[:, None]


def _gain(linear: Floats, rival: Floats, error: Floats) -> Floats:
    """Above 1 where the rival's misses are smaller by more than one free parameter does by chance."""
    freedom = len(linear) - 1
    before, after = (linear**2).sum(axis=0), (rival**2).sum(axis=0)
    noise = np.maximum(after / freedom, 1.5 * (error**2).mean(axis=0))
    gain: Floats = (before - after) / np.maximum(noise, 1e-300) / (25.0 + 100.0 / freedom**2)
    return np.nan_to_num(gain)


def _decay(time_s: Floats, level: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Each column's best time constant, and its gain over a straight line."""
    size = level.shape[1]
    if time_s.size < _LEAST_FOR_DECAY or not (usual_s := float(np.median(np.diff(time_s)))) > 0.0:
        return np.ones(size), np.zeros(size)
    since_s, span_s = _steps(time_s)
    misses = np.array([_misses(level, _share(since_s, span_s, s)) for s in usual_s * _DECAY_TIMES])
    best = np.nan_to_num(misses**2).sum(axis=1).argmin(axis=0)
    rival = misses[best, :, np.arange(size)].T
    return usual_s * _DECAY_TIMES[best], _gain(_misses(level, since_s / span_s), rival, error)


def _slope(time_s: Floats, level: Floats, error: Floats, humidity: Floats) -> tuple[Floats, Floats]:
    """Each column's change with humidity, and its gain. A drift of both with time is no evidence."""
    known = np.isfinite(humidity)
    if known.sum() >= _LEAST_FOR_HUMIDITY:
        since_s, span_s = _steps(time_s[known])
        x, y = (_misses(values[known], since_s / span_s) for values in (humidity[:, None], level))
        if np.abs(x).max() > 1e-6 * np.abs(humidity[known]).max():
            slope = (x * y).sum(axis=0) / (x * x).sum()
            return slope, _gain(y, y - slope * x, error)
    return np.zeros(level.shape[1]), np.zeros(level.shape[1])
