"""Find what the instrument is sampling, and whether it has settled since the last switch."""

import math
from collections.abc import Iterable

from ptrstream._support.channel_names import require_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import (
    AMBIENT,
    CALIBRATION,
    JITTER_NS,
    MARK_PREFIX,
    ZERO,
    ConditionConfig,
    mode_name,
)
from ptrstream.model import NO_FLAGS, Flag, Signals
from ptrstream.quantify.columns import ResultColumns

# A pause is a gap if it is longer than both of these.
_LONGEST_GAP_S, _LONGEST_GAP_SPECTRA = 60.0, 3.0


def is_gap(last_ns: int, signals: Signals) -> bool:
    """Return whether the valves may have moved unseen since the spectrum at `last_ns`."""
    return (
        not 0.0
        <= (signals.time_ns - last_ns) * 1e-9
        <= max(_LONGEST_GAP_S, _LONGEST_GAP_SPECTRA * signals.duration_s)
    )


class ModeTracker:
    """Follows the mode, such as ambient or zero, by the rules in ``[[modes]]`` or as it is set by hand."""

    def __init__(self, config: Config) -> None:
        self._config = config
        modes = config.modes
        self._default = next(
            (m.name for m in modes if not m.conditions and m.name not in (ZERO, CALIBRATION)), AMBIENT
        )
        self._rules = [(mode.name, mode.conditions) for mode in modes if mode.conditions]
        self._settle_s = {m.name: m.settle_s for m in reversed(modes) if m.settle_s is not None}
        self._channels: dict[str, str] = {}
        self._ions: dict[str, int | None] = {}
        self._manual_channels: list[str] = []
        self.current: str | None = None
        self._switched_ns = self._settled_ns = 0
        self._last_ns: int | None = None

    def inherit(self, old: ModeTracker) -> None:
        """Carry on with the mode and the settling time of `old`."""
        self.current, self._switched_ns, self._settled_ns = old.current, old._switched_ns, old._settled_ns
        self._last_ns = old._last_ns

    def find_channels(self, columns: ResultColumns, channel_names: Iterable[str], notices: Notices) -> None:
        """Look up the channels and ions that the rules name. Call this whenever either changes."""
        names = list(channel_names)
        self._manual_channels = [name for name in names if name.startswith(MARK_PREFIX)]
        for mode in self._config.modes:
            key = f"the mode {mode.name!r}"
            for condition in mode.conditions:
                if condition.channel:
                    self._channels[condition.channel] = require_channel(
                        condition.channel, key, names, notices
                    )
                if condition.ion:
                    self._ions[condition.ion] = columns.find_ion(condition.ion, key, notices)

    def update(self, signals: Signals) -> tuple[str, Flag]:
        """Return the mode of the next spectrum, and the flags SETTLING and MODE_UNKNOWN where they apply."""
        mode = self._mode(signals)
        flags = Flag.MODE_UNKNOWN if mode is None else NO_FLAGS
        mode = mode or self.current or self._default
        last_ns, self._last_ns = self._last_ns, signals.time_ns
        if mode != self.current:
            # A mode without a settling time of its own takes that of the mode before it.
            last_settle_s = self._settle_s.get(self.current or "", 0.0)
            if self.current or mode != self._default:
                self._settle(signals.time_ns, self._settle_s.get(mode, last_settle_s))
            self.current = mode
        elif mode != self._default and last_ns is not None and is_gap(last_ns, signals):
            self.settle_again(signals.time_ns)
        if self.settling(signals.time_ns):
            flags |= Flag.SETTLING
        return mode, flags

    def settle_again(self, time_ns: int) -> None:
        """Start the settling time again within a mode, as for the next step of a calibration."""
        self._settle(time_ns, self._settle_s.get(self.current or "", 0.0))

    def settling(self, time_ns: int) -> bool:
        """Return whether this time lies in the settling time after the last switch."""
        return self._switched_ns <= time_ns < self._settled_ns

    def _settle(self, time_ns: int, seconds: float) -> None:
        self._switched_ns, self._settled_ns = time_ns, time_ns + round(seconds * 1e9) - JITTER_NS

    def _mode(self, signals: Signals) -> str | None:
        """Return the first mode whose rule holds, or None if a reading that would decide it is missing."""
        for channel in self._manual_channels:
            if signals.channels[channel] == 1.0:
                return mode_name(channel.removeprefix(MARK_PREFIX))
        for name, conditions in self._rules:
            outcomes = [
                condition.holds(signals.time_ns, self._reading(condition, signals))
                for condition in conditions
            ]
            if False not in outcomes:
                return None if None in outcomes else name
        return self._default

    def _reading(self, condition: ConditionConfig, signals: Signals) -> float:
        if condition.channel:
            return signals.channels.get(self._channels[condition.channel], math.nan)
        place = self._ions[condition.ion] if condition.ion else None
        return math.nan if place is None else signals.cps.item(place)
