"""The settled spectra of one zero, or of one step of a calibration, in bounded memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ptrstream.model import Floats

_MOST_ROWS = 128


class Surroundings(NamedTuple):
    """The scalars of one spectrum that a zero or a calibration must remember."""

    time_s: float
    """From the start of the period."""
    duration_s: float
    scale: float
    clusters: float
    kinetics: float
    humidity: float
    dilution: float


class Period:
    """Rows of normalised signals. A long period is kept as the means of neighbouring spectra."""

    def __init__(self, start_ns: int, size: int) -> None:
        self.start_ns = self.end_ns = start_ns
        self.spectra = 0
        self.per_row = 1
        self._sums = np.zeros((_MOST_ROWS, 3, size), np.float32)
        self._around = np.zeros((_MOST_ROWS, 2, len(Surroundings._fields)))
        # Of single spectra: the sums of 1, t, t2, y, ty and y2.
        self._moments = np.zeros((6, size))

    def add(self, time_ns: int, signal: Floats, error: Floats, around: Surroundings) -> None:
        if self.spectra == _MOST_ROWS * self.per_row:
            for table in (self._sums, self._around):
                table[: _MOST_ROWS // 2] = table[0::2] + table[1::2]
                table[_MOST_ROWS // 2 :] = 0.0
            self.per_row *= 2
        row = self.spectra // self.per_row
        known = np.isfinite(signal + error)
        y, t = np.where(known, signal, 0.0), (time_ns - self.start_ns) * 1e-9
        ones = known.astype(np.float64)
        self._sums[row] += (ones, y, np.where(known, error * error, 0.0))
        self._moments += (ones, ones * t, ones * (t * t), y, y * t, y * y)
        values = np.array((t, *around[1:]))
        self._around[row] += np.where(np.isfinite(values), [np.ones(values.size), values], 0.0)
        self.spectra += 1
        self.end_ns = time_ns + round(around.duration_s * 1e9)

    def rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each row's time; then per column the number of spectra, their mean, and that mean's variance."""
        used = -(-self.spectra // self.per_row)
        count, total, variance = self._sums[:used].astype(np.float64).transpose(1, 0, 2)
        some = np.where(count > 0, count, np.nan)
        return self._around[:used, 1, 0] / self._around[:used, 0, 0], count, total / some, variance / some**2

    def scatter(self) -> Floats:
        """The standard deviation of single spectra about a straight line (Taipale 2008, Sect. 2.4.4)."""
        count, t, tt, y, ty, yy = self._moments
        count = np.where(count > 2, count, np.nan)
        tt, ty, yy = tt - t * t / count, ty - t * y / count, yy - y * y / count
        scatter: Floats = np.sqrt(np.maximum(yy - ty * ty / np.maximum(tt, 1e-30), 0.0) / (count - 2))
        return scatter

    def around(self) -> Surroundings:
        """The means over the whole period."""
        count, total = self._around.sum(axis=0)
        return Surroundings(*(total / np.where(count > 0, count, np.nan)).tolist())


def mean_of(count: Floats, values: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The mean of some rows of a period, and its counting error. NaN for a column without values."""
    spectra = np.where(count.sum(axis=0) > 0, count.sum(axis=0), np.nan)
    return np.nansum(count * values, axis=0) / spectra, np.sqrt(
        np.nansum(count**2 * variance, axis=0)
    ) / spectra
