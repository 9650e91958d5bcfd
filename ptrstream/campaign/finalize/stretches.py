"""Divide the data into stretches within which zeros and calibrations may be interpolated."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

# A larger relative change makes another reactor setting.
# A voltage changes only on purpose. The pressure also moves with the valves, and is normalised for.
_TOLERANCES = {"voltage_v": 0.03, "pressure_mbar": 0.1, "e_n_td": 0.1}


class InstrumentSetting(NamedTuple):
    """What a zero or a calibration is valid for. `reactor` numbers the reactor settings that were seen."""

    chemistry: str
    normalisation_key: str
    reactor: int


@dataclass(slots=True, eq=False)
class StableStretch:
    """A time with one instrument setting, and without a long gap."""

    number: int
    setting: InstrumentSetting
    start_ns: int
    end_ns: int


class TimePoint(Protocol):
    """A zero or a calibration on the time axis."""

    @property
    def time_ns(self) -> int: ...

    @property
    def stretch(self) -> StableStretch: ...


def points_for[Point: TimePoint](points: Sequence[Point], stretch: StableStretch) -> list[Point]:
    """Return the stretch's own points, by time. If it has none, return the nearest other one."""
    own = [point for point in points if point.stretch is stretch]
    if own or not points:
        return sorted(own, key=lambda point: point.time_ns)
    return [
        min(points, key=lambda point: max(stretch.start_ns - point.time_ns, point.time_ns - stretch.end_ns))
    ]


class StretchFinder:
    """Assigns spectra to stretches. Time on another setting counts as a gap, so settings may alternate."""

    def __init__(self, longest_gap_s: float) -> None:
        self.all: list[StableStretch] = []
        self._longest_gap_ns = longest_gap_s * 1e9
        self._reactors: list[list[float]] = []
        self._readings: list[float | None] = []
        self._reactor = 0
        self._open: dict[tuple[str, str, int], StableStretch] = {}

    def add(
        self, chemistry: str, normalisation_key: str, state: Mapping[str, float], time_ns: int, *, good: bool
    ) -> StableStretch:
        """Return the stretch of the next spectrum, whose `Result.instrument` is `state`.

        A spectrum that is not `good`, because it is excluded or has no reagent ions, counts as a gap.
        """
        readings = [state.get(key) for key in _TOLERANCES]
        if readings != self._readings:
            self._readings, self._reactor = readings, self._reactor_number(readings)
        key = (chemistry, normalisation_key, self._reactor)
        stretch = self._open.get(key)
        if stretch is None or (good and abs(time_ns - stretch.end_ns) > self._longest_gap_ns):
            stretch = self._open[key] = StableStretch(
                len(self.all), InstrumentSetting(*key), time_ns, time_ns
            )
            self.all.append(stretch)
        if good:
            stretch.end_ns = time_ns
        return stretch

    def _reactor_number(self, readings: Sequence[float | None]) -> int:
        values = [reading or math.nan for reading in readings]
        for number in (self._reactor, *range(len(self._reactors))) if self._reactors else ():
            known = self._reactors[number]
            # An unknown reading is no sign of a change.
            if not any(
                abs(value / old - 1.0) > tolerance
                for value, old, tolerance in zip(values, known, _TOLERANCES.values(), strict=True)
            ):
                known[:] = [v if math.isnan(old) else old for v, old in zip(values, known, strict=True)]
                return number
        self._reactors.append(values)
        return len(self._reactors) - 1
