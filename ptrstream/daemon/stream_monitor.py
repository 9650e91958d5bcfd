"""Reports changes in the stream of spectra, such as gaps or another rate. Each is reported once.

The events depend on the spectra alone, and the monitor's state is part of a checkpoint. So a restart neither
repeats nor misses one.
"""

import json
import math
import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Self

from ptrstream.formats.output.plain_text import duration_text, iso_time
from ptrstream.model import Event, Flag, Spectrum

_GAP_STEPS = 1.75
_JITTER_S = 0.5
"""A step in time is a gap if it is `_GAP_STEPS` times the usual step, and longer than it by this much."""
_RATE_TOLERANCE = 0.2
"""Durations that differ by less than this fraction count as the same."""
_REMEMBERED_STEPS = 5
_STEADY_SPECTRA = 3
"""A new rate or a returned reagent signal must last this long, so that a flicker is not reported."""
_CHANNEL_RECOVERY_SPECTRA = 60
_NAMES_SHOWN = 5


@dataclass(slots=True)
class StreamMonitor:
    """Compares each spectrum with those before it. The names of the fields are stored in checkpoints."""

    time_ns: int | None = None
    samples: int = 0
    last_duration_s: float = 0.0
    duration_s: float = 0.0
    """The duration that was last reported, or that of the first spectrum."""
    other_durations: int = 0
    """The number of spectra in a row with another duration."""
    steps_s: list[float] = field(default_factory=list)
    clock_is_behind: bool = False
    gap_was_reported: bool = False
    source_off_for: int = 0
    """The number of spectra with reagent ions that must still come before the ion source counts as on."""
    unknown_channels: dict[str, int] = field(default_factory=dict)
    """The channels without a value, each with the number of good values that it needs to count as
    recovered."""

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def update(self, spectrum: Spectrum, flags: Flag | None) -> tuple[Event, ...]:
        """Take the next spectrum and return its events. `flags` are those of its result, if it gave one."""
        events = (
            *self._check_clock(spectrum),
            *self._check_length(spectrum),
            *self._check_rate(spectrum),
            *self._check_channels(spectrum),
            *(() if flags is None else self._check_ion_source(spectrum.time_ns, flags)),
        )
        self.time_ns, self.last_duration_s = int(spectrum.time_ns), float(spectrum.duration_s)
        self.gap_was_reported = False
        return events

    def _check_clock(self, spectrum: Spectrum) -> Iterator[Event]:
        if self.time_ns is None:
            return
        step_s = (int(spectrum.time_ns) - self.time_ns) / 1e9
        was_behind, self.clock_is_behind = self.clock_is_behind, step_s <= 0
        if step_s <= 0:
            if not was_behind:
                how = f"steps back by {duration_text(-step_s)}" if step_s else "stands still"
                message = f"the spectra's clock {how} after {iso_time(self.time_ns)}; times stay as recorded"
                yield Event("clock_back", spectrum.time_ns, message, {"step_s": step_s})
            return
        # An instrument may rest between spectra, so the usual step counts as well as the duration.
        earlier = self.steps_s or [0.0]
        usual_s = max(self.last_duration_s, spectrum.duration_s, statistics.median_low(earlier))
        is_long = step_s > max(_GAP_STEPS * usual_s, usual_s + _JITTER_S)
        if is_long and not self.gap_was_reported and not _is_same_rate(step_s, earlier[-1]):
            message = (
                f"no spectra for {duration_text(step_s - usual_s)} after the one at {iso_time(self.time_ns)}"
            )
            data = {"start": iso_time(self.time_ns), "missing_s": step_s - usual_s}
            yield Event("time_gap", spectrum.time_ns, message, data)
        self.steps_s = [*earlier, step_s][-_REMEMBERED_STEPS:]

    def _check_length(self, spectrum: Spectrum) -> Iterator[Event]:
        # The number of points in a sparse spectrum follows what is in the air.
        before, self.samples = self.samples, len(spectrum.samples) if spectrum.mz is None else 0
        if before and self.samples and before != self.samples:
            message = f"the length of the spectra changes from {before:,} to {self.samples:,} samples"
            yield Event("length_changed", spectrum.time_ns, message, {"from": before, "to": self.samples})

    def _check_rate(self, spectrum: Spectrum) -> Iterator[Event]:
        before, now = self.duration_s or float(spectrum.duration_s), float(spectrum.duration_s)
        self.duration_s = before
        self.other_durations = 0 if _is_same_rate(now, before) else self.other_durations + 1
        if self.other_durations >= _STEADY_SPECTRA:
            self.duration_s, self.other_durations, self.steps_s = now, 0, []
            message = f"a spectrum now takes {now:.4g} s instead of {before:.4g} s"
            yield Event("rate_changed", spectrum.time_ns, message, {"from_s": before, "to_s": now})

    def _check_channels(self, spectrum: Spectrum) -> Iterator[Event]:
        unknown = [name for name, value in spectrum.channels.items() if not math.isfinite(value)]
        new = [name for name in unknown if name not in self.unknown_channels]
        self.unknown_channels = {name: left - 1 for name, left in self.unknown_channels.items() if left > 1}
        self.unknown_channels |= dict.fromkeys(unknown, _CHANNEL_RECOVERY_SPECTRA)
        if new:
            more = f" and {len(new) - _NAMES_SHOWN} more" if len(new) > _NAMES_SHOWN else ""
            message = f"channels without a value (NaN): {', '.join(new[:_NAMES_SHOWN])}{more}"
            yield Event("channels_nan", spectrum.time_ns, message, {"channels": new})

    def _check_ion_source(self, time_ns: int, flags: Flag) -> Iterator[Event]:
        if Flag.NO_REAGENT in flags:
            if not self.source_off_for:
                message = "no reagent ions are seen, so there is no ppb: the ion source may be off"
                yield Event("ion_source", time_ns, message, {"state": "off"})
            self.source_off_for = _STEADY_SPECTRA
        elif self.source_off_for:
            self.source_off_for -= 1
            if not self.source_off_for:
                yield Event("ion_source", time_ns, "the reagent ions are back", {"state": "on"})


def _is_same_rate(value: float, other: float) -> bool:
    return math.isclose(value, other, rel_tol=_RATE_TOLERANCE)
