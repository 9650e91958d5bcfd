"""Run all alarm rules for a daemon, on the engine's thread.

The rules see each result once, before it is first stored, and their memory is committed with it. So they
need no checkpoint: after a restart they skip the results that are read again.
"""

import dataclasses
import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ptrstream.alarms import station
from ptrstream.alarms.air import AirRules
from ptrstream.alarms.instrument import InstrumentRules
from ptrstream.alarms.lateness import LatenessTracker
from ptrstream.alarms.memory import RuleMemory
from ptrstream.alarms.states import AlarmStates, CheckTime, RuleCheck
from ptrstream.config import Config
from ptrstream.config.affects import Affects, settings_differ
from ptrstream.config.sections.alarms import SEVERITIES
from ptrstream.model import Event, Result
from ptrstream.sinks.registry import sink_names
from ptrstream.store import alarms
from ptrstream.store.database import Connection

_PLUME_EVENTS = ("plume_onset", "plume")
_SAME_STEP = 0.25
"""Two time steps between spectra count as equal if they differ by at most this share."""
_MAX_PAUSE_S = 600.0
"""Steps up to about this long can be the regular pause of an instrument. Longer ones are gaps."""
_STEP_BACK_S = 2 * 3_600.0
"""A step back in time up to this size means that a clock was set. A larger one means older data."""
_MAX_CHECK_INTERVAL_S = 10.0
"""One check of the station stands for at most this time, even if the daemon was held up for longer."""


class AlarmMonitor:
    """Runs the rules, and returns the events that raise and clear alarms. The caller stores them."""

    def __init__(self, config: Config, connection: Connection, file: Path) -> None:
        self._connection = connection
        self._file = file
        self.memory = RuleMemory(alarms.read_memory(connection))
        self._states = AlarmStates(alarms.active(connection), self.memory)
        self._lateness = LatenessTracker(self.memory.get("offset_s", 0.0))
        self._late = False
        self._sinks_down: dict[str, str] = {}
        self._disk_full: str | None = None
        self._checked_s = self._arrived_s = self._no_data_checked_s = time.monotonic()
        self._spectra_came = False
        self._make_rules(config)

    def configure(self, config: Config) -> list[Event]:
        """Use a new config. Return the events that clear the alarms for which it has no rule."""
        if settings_differ(self._config, config, Affects.SINKS):
            self._sinks_down.clear()
        self._make_rules(config)
        return list(self._states.withdraw(self._is_obsolete, time.time_ns(), "its rule is changed or gone"))

    def forget_plumes(self) -> None:
        """End the open plumes. Call this when the engine has lost its state."""
        self._air.forget_plumes()

    def note_spectrum(self) -> None:
        """Note that a spectrum came, even if it gave no result."""
        self._arrived_s, self._spectra_came = time.monotonic(), True

    def on_result(self, result: Result, waited_s: float) -> None:
        """Take note of any result, also one that is stored already.

        `waited_s` is how long the daemon was idle before it.
        """
        self.note_spectrum()
        duration_s = _duration_s(result)
        age_s = (time.time_ns() - int(result.time_ns)) / 1e9 - duration_s
        self._late = self._lateness.is_late(age_s, duration_s, waited_s, self._arrived_s)
        self.memory.put("offset_s", self._lateness.offset_s or None)

    def check_result(self, result: Result) -> Result:
        """Check a new result, after `on_result`. Return it with the alarms added to its events."""
        at = self._advance_clock(result)
        events = [
            dataclasses.replace(event, data={**event.data, "late": True})
            if at.late and event.type in _PLUME_EVENTS
            else event
            for event in result.events
        ]
        events += [Event("notice", at.time_ns, text) for text in self._air.notices(result)]
        events += self._update_states(
            (*self._air.checks(result, at), *self._instrument.checks(result, at)), at
        )
        return dataclasses.replace(result, events=tuple(events)) if events else result

    def on_event(self, event: Event) -> list[Event]:
        """Take note of an event that belongs to no result, and return the alarms that it causes."""
        if event.type == "sink_down":
            self._sinks_down[str(event.data.get("sink"))] = event.message
        elif event.type == "sink_up":
            self._sinks_down.pop(str(event.data.get("sink")), None)
        elif event.type in ("disk_full", "disk_ok"):
            self._disk_full = event.message if event.type == "disk_full" else None
            if self._disk_full:
                return self._update_states(
                    [RuleCheck("disk_full", self._disk_full)], CheckTime(event.time_ns, time.monotonic(), 0.0)
                )
            # No spectrum was taken during the pause.
            self._arrived_s = time.monotonic()
        return []

    def check_station(self) -> list[Event]:
        """Check the rules that need no spectrum. Call this about once a second."""
        now_s, duration_s = time.monotonic(), self.memory.get("duration_s", 0.0)
        at = CheckTime(time.time_ns(), now_s, min(now_s - self._checked_s, _MAX_CHECK_INTERVAL_S))
        self._checked_s = now_s
        checks = [
            RuleCheck("disk_full", self._disk_full),
            *station.check_disk(self._config, self._file),
            *station.check_sinks(self._config, self._connection, self._sinks_down, duration_s),
        ]
        events = self._update_states(checks, at)
        silence = station.silence_fault(self._config, now_s - self._arrived_s, duration_s)
        # Only spectra that keep coming clear this alarm. The quiet time after a single one does not.
        if self._disk_full is None and (silence or self._spectra_came):
            events += self._update_states(
                [RuleCheck("no_data", silence)], at._replace(covered_s=now_s - self._no_data_checked_s)
            )
            self._no_data_checked_s, self._spectra_came = now_s, False
        return events

    def _make_rules(self, config: Config) -> None:
        self._config = config
        self._air = AirRules(config.alarms, self.memory)
        self._instrument = InstrumentRules(config, self.memory)

    def _is_obsolete(self, alarm: Mapping[str, Any]) -> bool:
        rule = alarm["rule"]
        if rule in self._config.alarms.off:
            return True
        if rule == "sink_backlog":
            return alarm.get("subject") not in sink_names(self._config)
        return (rule == "rule_blind" or rule not in SEVERITIES) and not self._air.has_rule_for(alarm)

    def _update_states(self, checks: Iterable[RuleCheck], at: CheckTime) -> list[Event]:
        settings, events = self._config.alarms, []
        for check in checks:
            if check.rule not in settings.off:
                hold_off_s = settings.hold_off_s if check.hold_off_s is None else check.hold_off_s
                severity = check.severity or settings.severity_of(check.rule)
                events += self._states.update(check, at, severity, hold_off_s)
        return events

    def _advance_clock(self, result: Result) -> CheckTime:
        """Move the clock of the rules on to this result. It follows the time stamps but never goes back."""
        time_ns, duration_s = int(result.time_ns), _duration_s(result)
        last_ns, last_step_s, clock_s = self.memory.get("clock", (time_ns, 0.0, 0.0))
        step_s = (time_ns - last_ns) / 1e9
        # An instrument may pause between spectra, so a step like the previous one is not a gap.
        usual_s = min(last_step_s, _MAX_PAUSE_S)
        is_usual = step_s > 0 and any(
            abs(step_s - other) <= _SAME_STEP * other for other in (duration_s, usual_s)
        )
        clock_s += abs(step_s) if step_s > 0 or step_s < -_STEP_BACK_S else duration_s
        self.memory.put("clock", [time_ns, step_s, clock_s])
        self.memory.put("duration_s", duration_s)
        covered_s = step_s if is_usual or 0 < step_s < duration_s else duration_s
        return CheckTime(time_ns, clock_s, covered_s, self._late)


def _duration_s(result: Result) -> float:
    return float(result.duration_s) if 0 < result.duration_s < math.inf else 0.0
