"""Sum the reagent ions, and average their signal no longer than its counting error demands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.model import Floats, Singles

WANTED_ERROR = 0.01
"""The reagent signal is averaged until its relative counting error is this small."""
LONGEST_WINDOW_S = 300.0
LARGEST_ERROR = 0.25
"""With a larger relative error there is no reagent signal to speak of."""

# A change of this many standard deviations within the window is a step, at which the average starts again.
_STEP_SIGMAS = 5.0
_ROUNDING_S = 1e-6
_SPARE_ROWS = 256
# The columns of the table of spectra. Times are seconds since the first row.
_TIME_S, _DURATION_S, _CPS, _VARIANCE, _FIRST_CPS, _FIRST_VARIANCE = range(6)


class ReagentSum(NamedTuple):
    """The signal to normalise to, in one spectrum: of all its ions together, and of the first alone."""

    cps: float
    variance: float
    first_cps: float
    first_variance: float

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.variance) / self.cps if self.cps > 0.0 else math.nan


class ReagentMean(NamedTuple):
    """A `ReagentSum` after averaging. The errors are relative."""

    cps: float
    error: float
    first_cps: float
    first_error: float


NO_REAGENT = ReagentMean(math.nan, math.nan, math.nan, math.nan)


def sum_reagents(cps: Singles, cps_err: Singles, weights: Sequence[float]) -> ReagentSum:
    """Sum the reagent ions of one spectrum.

    Args:
        cps: The count rates of the measured isotopologues, shape (reagent ions,).
        cps_err: Their errors.
        weights: The factor for each, which includes that from the isotopologue to the main ion.
    """
    total = variance = first = first_variance = 0.0
    for k, weight in enumerate(weights):
        total += cps.item(k) * weight
        variance += (cps_err.item(k) * weight) ** 2
        if k == 0:
            first, first_variance = total, variance
    return ReagentSum(total, variance, first, first_variance)


def steady_window(relative_error: float, duration_s: float) -> int:
    """Return over how many spectra `ReagentAverage` averages a steady signal with this error per spectrum."""
    longest = max(int(LONGEST_WINDOW_S / duration_s), 1)
    return min(math.ceil((relative_error / WANTED_ERROR) ** 2), longest)


class ReagentAverage:
    """A running mean of the reagent signal, over the shortest trailing window that reaches `WANTED_ERROR`."""

    def __init__(self) -> None:
        self._rows = np.empty((_SPARE_ROWS, 6))
        self._first = self._stop = 0
        """The range of the rows that are in use."""
        self._origin_ns = 0

    def add(self, time_ns: int, duration_s: float, reagents: ReagentSum) -> ReagentMean:
        """Add one spectrum, and return the mean. It is all NaN where there is no usable reagent signal."""
        if not (math.isfinite(reagents.cps) and reagents.variance > 0.0):
            return NO_REAGENT
        is_empty = self._first == self._stop
        if is_empty or (time_ns - self._origin_ns) * 1e-9 < self._rows[self._stop - 1, _TIME_S]:
            self._first = self._stop = 0
            self._origin_ns = time_ns
        if self._stop == len(self._rows):
            kept = self._rows[self._first : self._stop]
            self._rows = np.concatenate([kept, np.empty((len(kept) + _SPARE_ROWS, 6))])
            self._first, self._stop = 0, len(kept)
        self._rows[self._stop] = ((time_ns - self._origin_ns) * 1e-9, duration_s, *reagents)
        self._stop += 1
        self._first, cps, error, first_cps, first_error = _average(self._rows, self._first, self._stop)
        if not (error < LARGEST_ERROR * cps and first_cps > 0.0):
            return NO_REAGENT
        return ReagentMean(cps, error / cps, first_cps, first_error / first_cps)


@kernel
def _average(rows: Floats, first: int, stop: int) -> tuple[int, float, float, float, float]:
    """Average the newest of ``rows[first:stop]``, weighted by their durations.

    Returns:
        The oldest row that is still of use, which is never one from before a step. Then the mean of all
        reagent ions and its error, and the same for the first ion, all in cps.
    """
    end_s = rows[stop - 1, _TIME_S] + rows[stop - 1, _DURATION_S]
    while first < stop - 1 and end_s - rows[first, _TIME_S] > LONGEST_WINDOW_S + _ROUNDING_S:
        first += 1

    # Go back until enough ions have been counted.
    seconds = ions = variance = 0.0
    start = stop
    while start > first and not (ions > 0.0 and variance <= (WANTED_ERROR * ions) ** 2):
        start -= 1
        seconds += rows[start, _DURATION_S]
        ions += rows[start, _DURATION_S] * rows[start, _CPS]
        variance += rows[start, _DURATION_S] ** 2 * rows[start, _VARIANCE]
    mean, error = ions / seconds, math.sqrt(variance) / seconds

    # Try each row as the start of a step, such as the source going out, and keep the most significant one.
    new_seconds = new_ions = new_variance = 0.0
    step, largest_z_squared = start, _STEP_SIGMAS**2
    for row in range(stop - 1, start, -1):
        new_seconds += rows[row, _DURATION_S]
        new_ions += rows[row, _DURATION_S] * rows[row, _CPS]
        new_variance += rows[row, _DURATION_S] ** 2 * rows[row, _VARIANCE]
        old_seconds = seconds - new_seconds
        difference = new_ions / new_seconds - (ions - new_ions) / old_seconds
        z_squared = difference**2 / (variance / seconds * (1.0 / new_seconds + 1.0 / old_seconds))
        if z_squared > largest_z_squared:
            step, largest_z_squared = row, z_squared
            mean, error = new_ions / new_seconds, math.sqrt(new_variance) / new_seconds

    # Average the first reagent ion over the same window.
    seconds = ions = variance = 0.0
    for row in range(step, stop):
        seconds += rows[row, _DURATION_S]
        ions += rows[row, _DURATION_S] * rows[row, _FIRST_CPS]
        variance += rows[row, _DURATION_S] ** 2 * rows[row, _FIRST_VARIANCE]
    return (step if step > start else first), mean, error, ions / seconds, math.sqrt(variance) / seconds
