"""The background to subtract: that of the latest zero, or a line in humidity through the recent ones."""

import math
from collections.abc import Sequence

import numpy as np

from ptrstream.config import Config
from ptrstream.model import Floats
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.zeros.zero import Zero

_HUMIDITY_ZEROS = 24
_LEAST_HUMIDITY_ZEROS = 3
# A slope against humidity is used only if it is this many times its error.
_SLOPE_SIGMAS = 3.0


def zeros_needed(config: Config) -> int:
    """Return how many of the latest zeros must be kept."""
    return _HUMIDITY_ZEROS if config.background.humidity else 1


def by_listed_ion(zero: Zero, values: Floats, columns: ResultColumns) -> Floats:
    """Return one of a zero's arrays in the order of the present peak list, which may have changed since."""
    names = tuple(ion.name for ion in columns.ions[: columns.listed])
    if names == zero.names:
        return values
    known = dict(zip(zero.names, values.tolist(), strict=True))
    return np.array([known.get(name, math.nan) for name in names])


class Background:
    """The instrument's background in each column, in ncps. It is valid until the next zero or calibration.

    `level`, `error`, `scatter` and `counting` are those of the latest `Zero`, in the shape (columns,).

    Args:
        zeros: The oldest comes first.
        term_factors: See `ResultColumns.combine`.
        weights: The cluster weights, shape (columns,).
        by_humidity: The columns whose background follows the humidity.
    """

    def __init__(
        self,
        zeros: Sequence[Zero],
        columns: ResultColumns,
        term_factors: Floats,
        weights: Floats,
        by_humidity: Sequence[int],
    ) -> None:
        def by_column(zero: Zero, values: Floats, *, errors: bool = False) -> Floats:
            combine = columns.combine_errors if errors else columns.combine
            return combine(by_listed_ion(zero, values, columns), term_factors) / (
                1.0 + weights * zero.clusters
            )

        unknown = np.full(columns.mz.size, np.nan)
        latest = self.zero = zeros[-1] if zeros else None
        self.level = by_column(latest, latest.signal) if latest else unknown
        self.error, self.scatter, self.counting = (
            by_column(latest, getattr(latest, name), errors=True) if latest else unknown
            for name in ("error", "scatter", "counting")
        )
        self._subtracted = np.nan_to_num(self.level)
        self._lines: list[tuple[int, float, float, float, float]] = []
        if by_humidity and len(zeros) >= _LEAST_HUMIDITY_ZEROS:
            humidity = np.array([zero.humidity for zero in zeros])
            levels = np.array([by_column(zero, zero.signal) for zero in zeros])
            for column in by_humidity:
                if line := humidity_line(humidity, levels[:, column]):
                    self._lines.append((column, *line))

    def at(self, humidity: float) -> Floats:
        """Return the background to subtract at this humidity, or 0 for a column that no zero has measured."""
        if not self._lines or math.isnan(humidity):
            return self._subtracted
        level = self._subtracted.copy()
        for column, offset, slope, lowest, highest in self._lines:
            level[column] = offset + slope * min(max(humidity, lowest), highest)
        return level


def humidity_line(humidity: Floats, level: Floats) -> tuple[float, float, float, float] | None:
    """Fit one column's background against the humidity. Both arrays have the shape (zeros,).

    Returns:
        The offset, the slope, and the lowest and highest humidity at which to trust them. None if the
        slope is not significant.
    """
    known = np.isfinite(humidity + level)
    x, y = humidity[known], level[known]
    if x.size < _LEAST_HUMIDITY_ZEROS or not (span := float(np.ptp(x))) > 0.0:
        return None
    dx = x - x.mean()
    slope = float(dx @ y / (dx @ dx))
    residual = y - y.mean() - slope * dx
    if not slope**2 * (dx @ dx) > _SLOPE_SIGMAS**2 * (residual @ residual) / (x.size - 2):
        return None
    return float(y.mean() - slope * x.mean()), slope, float(x.min()) - span, float(x.max()) + span
