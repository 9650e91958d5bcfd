"""Put the learnt peak shape and resolution on record now and then, for the campaign's report."""

from __future__ import annotations

import numpy as np

from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.model import Event, Floats

_GOOD_IONS = 20_000.0
# A weak source never gives that many, so its shape is taken as it is after a while.
_PATIENCE_S = 60.0
_ROUTINE_S, _LEAST_S = 3600.0, 300.0
_RESOLUTION_CHANGE, _SHAPE_CHANGE = 0.05, 0.03
_CURVE_POINTS = 12


class ShapeRecord:
    def __init__(self) -> None:
        self._told: tuple[Floats, float] | None = None
        self._since_s = 0.0
        self._compared: PeakModel | None = None

    def take(
        self, lesson: PeakModel, resolution: float, time_ns: int, duration_s: float
    ) -> tuple[Event, ...]:
        shape = lesson.shape
        if shape.assumed:
            return ()
        self._since_s += duration_s
        if self._told is None:
            due = shape.ions >= _GOOD_IONS or self._since_s >= _PATIENCE_S
        elif self._since_s >= _LEAST_S and lesson is not self._compared:
            self._compared = lesson
            changed = (
                abs(resolution / self._told[1] - 1.0) > _RESOLUTION_CHANGE
                or np.abs(shape.cumulative - self._told[0]).max() > _SHAPE_CHANGE
            )
            due = self._since_s >= _ROUTINE_S or (changed and shape.ions >= _GOOD_IONS)
        else:
            due = self._since_s >= _ROUTINE_S
        if not due:
            return ()
        self._told, self._since_s = (shape.cumulative, resolution), 0.0
        message = f"the peak shape is learnt; the resolution at m/z 100 is {resolution:.0f}"
        return (Event("peak_shape", time_ns, message, _data(lesson)),)


def _data(lesson: PeakModel) -> dict[str, list[float]]:
    """`u` is in true widths. The curve spans the peaks that it was fitted to."""
    axis, width, shape = lesson.axis, lesson.width, lesson.shape
    edges = KNOTS / shape.fwhm
    flight = np.unique(np.exp(np.linspace(width.log_flight[0], width.log_flight[-1], _CURVE_POINTS)))
    if width.log_flight.size == 1:
        flight = np.array([axis.index(100.0) - axis.b])
    columns = {
        "u": 0.5 * (edges[1:] + edges[:-1]),
        "density": np.diff(shape.cumulative) / np.diff(edges),
        "mz": axis.mz(flight + axis.b),
        "resolution": axis.exponent * flight / width.fwhm(flight) / shape.fwhm,
    }
    return {key: [float(f"{value:.4g}") for value in column.tolist()] for key, column in columns.items()}
