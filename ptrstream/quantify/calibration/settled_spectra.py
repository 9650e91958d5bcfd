"""Keep the settled spectra of one zero, or of one step of a calibration, in bounded memory."""

from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats

_MOST_ROWS = 128


class PeriodConditions(NamedTuple):
    """The conditions in one spectrum, or their means over a zero or a calibration step."""

    time_s: float
    """From the start of the period."""
    duration_s: float
    scale: float
    clusters: float
    kinetics: float
    """These three are as in `NormalisationFactors`."""
    humidity: float
    dilution: float
    """The standard's share of the total flow."""


class SettledSpectra:
    """A table of normalised signals, with `size` columns. When its rows run out, they are merged in pairs."""

    def __init__(self, start_ns: int, size: int) -> None:
        self.start_ns = self.end_ns = start_ns
        self.spectra = 0
        self.per_row = 1
        """The number of spectra in each row."""
        # For each row and column: the number of values, their sum, and the sum of their variances.
        self._sums = np.zeros((_MOST_ROWS, 3, size), np.float32)
        # For each row and condition: the number of values, and their sum.
        self._conditions = np.zeros((_MOST_ROWS, 2, len(PeriodConditions._fields)))
        # For a straight line through the single spectra: the sums of 1, t, t * t, y, t * y and y * y.
        self._moments = np.zeros((6, size))

    def add(self, time_ns: int, signal: Floats, error: Floats, conditions: PeriodConditions) -> None:
        """Add one spectrum. `signal` and `error` are in ncps, shape (columns,). NaN is skipped."""
        if self.spectra == _MOST_ROWS * self.per_row:
            for table in (self._sums, self._conditions):
                table[: _MOST_ROWS // 2] = table[0::2] + table[1::2]
                table[_MOST_ROWS // 2 :] = 0.0
            self.per_row *= 2
        row = self.spectra // self.per_row
        known = np.isfinite(signal + error)
        y, t = np.where(known, signal, 0.0), (time_ns - self.start_ns) * 1e-9
        ones = known.astype(np.float64)
        self._sums[row] += (ones, y, np.where(known, error * error, 0.0))
        self._moments += (ones, ones * t, ones * (t * t), y, y * t, y * y)
        values = np.array((t, *conditions[1:]))
        self._conditions[row] += np.where(np.isfinite(values), [np.ones(values.size), values], 0.0)
        self.spectra += 1
        self.end_ns = time_ns + round(conditions.duration_s * 1e9)

    def rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the rows that are in use.

        Returns:
            The time of each in seconds, shape (rows,). Then the number of spectra, their mean, and the
            variance of that mean, each of the shape (rows, columns).
        """
        used = -(-self.spectra // self.per_row)
        count, total, variance = self._sums[:used].astype(np.float64).transpose(1, 0, 2)
        divisor = np.where(count > 0, count, np.nan)
        return (
            self._conditions[:used, 1, 0] / self._conditions[:used, 0, 0],
            count,
            total / divisor,
            variance / divisor**2,
        )

    def scatter(self) -> Floats:
        """Return the scatter of single spectra about a straight line (Taipale 2008, Sect. 2.4.4)."""
        count, t, tt, y, ty, yy = self._moments
        count = np.where(count > 2, count, np.nan)
        tt, ty, yy = tt - t * t / count, ty - t * y / count, yy - y * y / count
        scatter: Floats = np.sqrt(np.maximum(yy - ty * ty / np.maximum(tt, 1e-30), 0.0) / (count - 2))
        return scatter

    def conditions(self) -> PeriodConditions:
        """Return the mean conditions over the whole period."""
        count, total = self._conditions.sum(axis=0)
        return PeriodConditions(*(total / np.where(count > 0, count, np.nan)).tolist())


def mean_of(count: Floats, values: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean over some of `SettledSpectra.rows`, and its counting error, or else NaN."""
    spectra = np.where(count.sum(axis=0) > 0, count.sum(axis=0), np.nan)
    total, total_variance = np.nansum(count * values, axis=0), np.nansum(count**2 * variance, axis=0)
    return total / spectra, np.sqrt(total_variance) / spectra
