"""Runs all rules for a daemon, on the engine's thread.

The rules see each result once, before it is first stored, and what they remember is committed with it. So
they need no checkpoint: after a restart they pass over the results that are read again.
"""

import dataclasses
import math
import sqlite3
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ptrstream.alarms import station
from ptrstream.alarms.air import Air
from ptrstream.alarms.board import Board, Moment, Verdict
from ptrstream.alarms.instrument import Instrument
from ptrstream.alarms.lateness import Lateness
from ptrstream.alarms.memory import Memory
from ptrstream.config import Config
from ptrstream.config.sections.alarms import SEVERITIES
from ptrstream.model import Event, Result
from ptrstream.sinks.configured import sink_names
from ptrstream.store import alarms

_PLUME_EVENTS = ("plume_onset", "plume")
_SAME_STEP = 0.25
_LONGEST_REST_S = 600.0
_STEP_BACK_S = 2 * 3_600.0
"""Up to this, a step back is a clock being set. More is data of another time."""
_LONGEST_LOOK_S = 10.0


class AlarmMonitor:
    def __init__(self, config: Config, connection: sqlite3.Connection, file: Path) -> None:
        self._connection = connection
        self._file = file
        self.memory = Memory(alarms.recall(connection))
        self._board = Board(alarms.active(connection), self.memory)
        self._lateness = Lateness(self.memory.get("offset_s", 0.0))
        self._late = False
        self._down: dict[str, str] = {}
        self._full: str | None = None
        self._looked_s = self._arrived_s = self._flow_s = time.monotonic()
        self._flowing = False
        self._use(config)

    def configure(self, config: Config) -> list[Event]:
        """Follow `config`, and clear the alarms for which it has no rule."""
        if any(getattr(config, name) != getattr(self._config, name) for name in station.SINK_SECTIONS):
            self._down.clear()
        self._use(config)
        return list(self._board.withdraw(self._is_void, time.time_ns(), "its rule is changed or gone"))

    def forget_plumes(self) -> None:
        self._air.forget_plumes()

    def not_silent(self) -> None:
        self._arrived_s, self._flowing = time.monotonic(), True

    def arrived(self, result: Result, waited_s: float) -> None:
        """For every result, also one that is stored already. The daemon was idle for `waited_s` before it."""
        self.not_silent()
        duration_s = _duration_s(result)
        age_s = (time.time_ns() - int(result.time_ns)) / 1e9 - duration_s
        self._late = self._lateness.is_late(age_s, duration_s, waited_s, self._arrived_s)
        self.memory.put("offset_s", self._lateness.offset_s or None)

    def judge(self, result: Result) -> Result:
        """After `arrived`, for a new result: the same with its alarms among its events."""
        at = self._moment(result)
        events = [
            dataclasses.replace(event, data={**event.data, "late": True})
            if at.late and event.type in _PLUME_EVENTS
            else event
            for event in result.events
        ]
        events += [Event("notice", at.time_ns, text) for text in self._air.notices(result)]
        events += self._decide((*self._air.verdicts(result, at), *self._instrument.verdicts(result, at)), at)
        return dataclasses.replace(result, events=tuple(events)) if events else result

    def hear(self, event: Event) -> list[Event]:
        """For every event beside the results."""
        if event.type == "sink_down":
            self._down[str(event.data.get("sink"))] = event.message
        elif event.type == "sink_up":
            self._down.pop(str(event.data.get("sink")), None)
        elif event.type in ("disk_full", "disk_ok"):
            self._full = event.message if event.type == "disk_full" else None
            if self._full:
                return self._decide(
                    [Verdict("disk_full", self._full)], Moment(event.time_ns, time.monotonic(), 0.0)
                )
            # No spectrum was taken during the pause.
            self._arrived_s = time.monotonic()
        return []

    def look(self) -> list[Event]:
        """About once a second, for what no spectrum tells."""
        now_s, duration_s = time.monotonic(), self.memory.get("duration_s", 0.0)
        at = Moment(time.time_ns(), now_s, min(now_s - self._looked_s, _LONGEST_LOOK_S))
        self._looked_s = now_s
        verdicts = [
            Verdict("disk_full", self._full),
            *station.disk(self._config, self._file),
            *station.sinks(self._config, self._connection, self._down, duration_s),
        ]
        events = self._decide(verdicts, at)
        silence = station.silence_fault(self._config, now_s - self._arrived_s, duration_s)
        # Only spectra that keep coming clear it, and not the quiet after a single one.
        if self._full is None and (silence or self._flowing):
            events += self._decide([Verdict("no_data", silence)], at._replace(covered_s=now_s - self._flow_s))
            self._flow_s, self._flowing = now_s, False
        return events

    def _use(self, config: Config) -> None:
        self._config = config
        self._air = Air(config.alarms, self.memory)
        self._instrument = Instrument(config, self.memory)

    def _is_void(self, alarm: Mapping[str, Any]) -> bool:
        rule = alarm["rule"]
        if rule in self._config.alarms.off:
            return True
        if rule == "sink_backlog":
            return alarm.get("subject") not in sink_names(self._config)
        return (rule == "rule_blind" or rule not in SEVERITIES) and not self._air.has_rule_for(alarm)

    def _decide(self, verdicts: Iterable[Verdict], at: Moment) -> list[Event]:
        settings, events = self._config.alarms, []
        for verdict in verdicts:
            if verdict.rule not in settings.off:
                hold_off_s = settings.hold_off_s if verdict.hold_off_s is None else verdict.hold_off_s
                severity = verdict.severity or settings.severity_of(verdict.rule)
                events += self._board.judge(verdict, at, severity, hold_off_s)
        return events

    def _moment(self, result: Result) -> Moment:
        time_ns, duration_s = int(result.time_ns), _duration_s(result)
        last_ns, last_step_s, clock_s = self.memory.get("clock", (time_ns, 0.0, 0.0))
        step_s = (time_ns - last_ns) / 1e9
        # An instrument may rest between spectra: a step like the one before it is no gap.
        usual_s = min(last_step_s, _LONGEST_REST_S)
        is_usual = step_s > 0 and any(
            abs(step_s - other) <= _SAME_STEP * other for other in (duration_s, usual_s)
        )
        clock_s += abs(step_s) if step_s > 0 or step_s < -_STEP_BACK_S else duration_s
        self.memory.put("clock", [time_ns, step_s, clock_s])
        self.memory.put("duration_s", duration_s)
        covered_s = step_s if is_usual or 0 < step_s < duration_s else duration_s
        return Moment(time_ns, clock_s, covered_s, self._late)


def _duration_s(result: Result) -> float:
    return float(result.duration_s) if 0 < result.duration_s < math.inf else 0.0
