"""The scans of one polarity that will make one result (Cai 2021, Sect. 2.1)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ptrstream._support.channel_names import match_channel
from ptrstream.config.sections.modes import MARK_PREFIX, ConditionConfig, ModeConfig
from ptrstream.extract.orbitrap.peaks import SparsePeaks, Total, add_scan
from ptrstream.model import NO_FLAGS, Flag, Floats, Spectrum


class ScanPeaks(NamedTuple):
    peaks: SparsePeaks
    """Calibrated."""
    noise: float
    resolution_at_200: float
    flags: Flag
    residual_ppm: float
    profile: tuple[Floats, Floats] | None
    """Its points, calibrated; None for centroids."""


class Average:
    SCRATCH = ("profile",)

    def __init__(self, first: Spectrum) -> None:
        self.start_ns = first.time_ns
        self.run, self.seq, self.duration_s = first.run, first.seq, 0.0
        self.total = Total()
        self.profile: tuple[Floats, Floats] | None = None
        """To look at, while there is only one scan."""
        self.flags = NO_FLAGS
        self._variance = 0.0
        self._residuals = (0.0, 0)
        self._channels: dict[str, tuple[float, int]] = {}

    def add(self, spectrum: Spectrum, scan: ScanPeaks) -> None:
        self.run, self.seq = spectrum.run, spectrum.seq
        self.duration_s = (spectrum.time_ns - self.start_ns) / 1e9 + spectrum.duration_s
        self.total = add_scan(self.total, scan.peaks, scan.resolution_at_200)
        self.profile = scan.profile if self.total.scans == 1 else None
        self.flags |= spectrum.flags | scan.flags
        self._variance += scan.noise**2
        if math.isfinite(scan.residual_ppm):
            self._residuals = self._residuals[0] + scan.residual_ppm**2, self._residuals[1] + 1
        for name, value in spectrum.channels.items():
            total, count = self._channels.get(name, (0.0, 0))
            self._channels[name] = (total + value, count + 1) if math.isfinite(value) else (total, count)

    @property
    def error(self) -> float:
        """Of a mean height, from the noise level of each scan."""
        return math.sqrt(self._variance) / self.total.scans

    @property
    def residual_ppm(self) -> float:
        squares, count = self._residuals
        return math.sqrt(squares / count) if count else math.nan

    @property
    def channels(self) -> dict[str, float]:
        return {name: total / count if count else math.nan for name, (total, count) in self._channels.items()}


def inlet_state(spectrum: Spectrum, modes: Sequence[ModeConfig]) -> tuple[object, ...]:
    """Differs between scans that may be of different modes, which no average may join."""
    marks = [name for name, value in spectrum.channels.items() if name.startswith(MARK_PREFIX) and value == 1]
    return (*marks, *(_holds(condition, spectrum) for mode in modes for condition in mode.conditions))


def overshoots(spectrum: Spectrum, modes: Sequence[ModeConfig]) -> tuple[bool, ...]:
    """Which readings lie above a mode's range. With readings below it, their mean could fall within."""
    return tuple(
        _reading(condition, spectrum) >= top and _holds(condition, spectrum) is False
        for mode in modes
        for condition in mode.conditions
        if (top := condition.below if condition.equals is None else condition.equals) is not None
    )


def _holds(condition: ConditionConfig, spectrum: Spectrum) -> bool | None:
    """An ion has no value before the average is made, so only its schedule counts."""
    outcome = condition.holds(spectrum.time_ns, _reading(condition, spectrum))
    return outcome is not False if condition.ion else outcome


def _reading(condition: ConditionConfig, spectrum: Spectrum) -> float:
    name = condition.channel and match_channel(condition.channel, spectrum.channels)
    return spectrum.channels[name] if name else math.nan
