"""The reagent-ion signal, averaged no longer than its counting error demands."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.model import Floats

WANTED_ERROR = 0.01
LONGEST_WINDOW_S = 300.0

_LARGEST_ERROR = 0.25
_STEP_SIGMAS = 5.0
_UNKNOWN = (math.nan,) * 4


class ReagentAverage:
    def __init__(self) -> None:
        # Columns: seconds since the first, duration, rate, its variance; and the same two of a part of it.
        self._rows = np.empty((256, 6))
        self._first = self._stop = 0
        self._origin_ns = 0

    def add(
        self,
        time_ns: int,
        duration_s: float,
        rate: float,
        variance: float,
        part: tuple[float, float] | None = None,
    ) -> tuple[float, float, float, float]:
        """The mean over the shortest trailing window that is good enough, and its relative error.

        Then the same over that window for `part`, the rate and variance of one of the ions that are summed.
        All are NaN where there is no reagent signal to speak of.
        """
        if not (math.isfinite(rate) and variance > 0.0):
            return _UNKNOWN
        if self._first == self._stop or (time_ns - self._origin_ns) * 1e-9 < self._rows[self._stop - 1, 0]:
            self._first = self._stop = 0
            self._origin_ns = time_ns
        if self._stop == len(self._rows):
            kept = self._rows[self._first : self._stop]
            self._rows = np.concatenate([kept, np.empty((len(kept) + 256, 6))])
            self._first, self._stop = 0, len(kept)
        self._rows[self._stop] = (
            (time_ns - self._origin_ns) * 1e-9,
            duration_s,
            rate,
            variance,
            *(part or (rate, variance)),
        )
        self._stop += 1
        self._first, mean, error, part_mean, part_error = _average(self._rows, self._first, self._stop)
        if not (error < _LARGEST_ERROR * mean and part_mean > 0.0):
            return _UNKNOWN
        return mean, error / mean, part_mean, part_error / part_mean


@kernel
def _average(rows: Floats, first: int, stop: int) -> tuple[int, float, float, float, float]:
    """Also returns the oldest row still of use: none from before a step, such as the source going out."""
    while (
        first < stop - 1 and rows[stop - 1, 0] + rows[stop - 1, 1] - rows[first, 0] > LONGEST_WINDOW_S + 1e-6
    ):
        first += 1
    seconds = ions = variance = 0.0
    start = stop
    while start > first and not (ions > 0.0 and variance <= (WANTED_ERROR * ions) ** 2):
        start -= 1
        seconds += rows[start, 1]
        ions += rows[start, 1] * rows[start, 2]
        variance += rows[start, 1] ** 2 * rows[start, 3]
    new_seconds = new_ions = new_variance = 0.0
    step, largest = start, _STEP_SIGMAS**2
    mean, error = ions / seconds, math.sqrt(variance) / seconds
    for row in range(stop - 1, start, -1):
        new_seconds += rows[row, 1]
        new_ions += rows[row, 1] * rows[row, 2]
        new_variance += rows[row, 1] ** 2 * rows[row, 3]
        old_seconds = seconds - new_seconds
        difference = new_ions / new_seconds - (ions - new_ions) / old_seconds
        z2 = difference**2 / (variance / seconds * (1.0 / new_seconds + 1.0 / old_seconds))
        if z2 > largest:
            step, largest = row, z2
            mean, error = new_ions / new_seconds, math.sqrt(new_variance) / new_seconds
    seconds = ions = variance = 0.0
    for row in range(step, stop):
        seconds += rows[row, 1]
        ions += rows[row, 1] * rows[row, 4]
        variance += rows[row, 1] ** 2 * rows[row, 5]
    return (step if step > start else first), mean, error, ions / seconds, math.sqrt(variance) / seconds
