"""Report the peak shape and the resolution in a `peak_shape` event, for the campaign's report."""

import numpy as np

from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.peaks.shape import KNOTS
from ptrstream.model import Event, Floats

_GOOD_SHAPE_IONS = 20_000.0
# A weak source never gives that many ions, so its shape is reported as it is after this time.
_FIRST_WAIT_S = 60.0
_ROUTINE_INTERVAL_S = 3600.0
# A change of this share, in the resolution or in the cumulative shape, is reported sooner.
_RESOLUTION_CHANGE, _SHAPE_CHANGE = 0.05, 0.03
_MIN_INTERVAL_S = 300.0
_RESOLUTION_POINTS = 12


class ShapeReporter:
    """Makes an event for the first good shape, then one every hour, or sooner if the shape has changed."""

    def __init__(self) -> None:
        self._reported: tuple[Floats, float] | None = None
        """The cumulative shape and the resolution of the last event."""
        self._since_report_s = 0.0
        self._compared: PeakModel | None = None

    def events(
        self, model: PeakModel, resolution: float, time_ns: int, duration_s: float
    ) -> tuple[Event, ...]:
        """Count the time of one more spectrum, and return an event if one is due."""
        if model.shape.assumed:
            return ()
        self._since_report_s += duration_s
        if not self._is_due(model, resolution):
            return ()
        self._reported, self._since_report_s = (model.shape.cumulative, resolution), 0.0
        message = f"the peak shape is learnt; the resolution at m/z 100 is {resolution:.0f}"
        return (Event("peak_shape", time_ns, message, _event_data(model)),)

    def _is_due(self, model: PeakModel, resolution: float) -> bool:
        is_good = model.shape.ions >= _GOOD_SHAPE_IONS
        if self._reported is None:
            return is_good or self._since_report_s >= _FIRST_WAIT_S
        changed = False
        # A model serves many spectra, and needs to be compared only once.
        if self._since_report_s >= _MIN_INTERVAL_S and model is not self._compared:
            self._compared = model
            old_shape, old_resolution = self._reported
            changed = (
                abs(resolution / old_resolution - 1.0) > _RESOLUTION_CHANGE
                or np.abs(model.shape.cumulative - old_shape).max() > _SHAPE_CHANGE
            )
        return self._since_report_s >= _ROUTINE_INTERVAL_S or (changed and is_good)


def _event_data(model: PeakModel) -> dict[str, list[float]]:
    """Return the density at `u` true widths, and the resolution over the m/z of the measured peaks."""
    axis, width, shape = model.axis, model.width, model.shape
    edges = KNOTS / shape.fwhm
    # The curve goes on beyond the last peak, but is reported only as far as it was measured.
    ends = np.log(np.maximum(model.found.centre[-1:] - axis.b, 1.0))
    last = np.clip(ends, width.log_flight[0], width.log_flight[-1]).max(initial=width.log_flight[0])
    flight = np.unique(np.exp(np.linspace(width.log_flight[0], last, _RESOLUTION_POINTS)))
    if width.log_flight.size == 1:
        flight = np.array([axis.index(100.0) - axis.b])
    columns = {
        "u": 0.5 * (edges[1:] + edges[:-1]),
        "density": np.diff(shape.cumulative) / np.diff(edges),
        "mz": axis.mz(flight + axis.b),
        "resolution": axis.exponent * flight / width.fwhm(flight) / shape.fwhm,
    }
    return {key: [float(f"{value:.4g}") for value in column.tolist()] for key, column in columns.items()}
