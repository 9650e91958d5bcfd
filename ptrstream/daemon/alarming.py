"""Joins the alarm rules to the way into the store. A fault in a rule never costs a result."""

import time
from collections.abc import Iterable

from ptrstream.alarms import bypass
from ptrstream.alarms.monitor import AlarmMonitor
from ptrstream.config import Config
from ptrstream.daemon.outbox import Outbox
from ptrstream.model import Event, Result
from ptrstream.store import alarms
from ptrstream.store.database import naming_errors
from ptrstream.store.log import Store


class Alarming:
    """On the engine's thread."""

    def __init__(self, config: Config, store: Store, outbox: Outbox) -> None:
        self._config = config
        self._store = store
        self._outbox = outbox
        with naming_errors(store.file):
            self._watch = AlarmMonitor(config, store.connection, store.file)
        self._idle_since_s = time.monotonic()
        self._waited_s = 0.0
        self._failure = ""
        self._bypassed: set[str] = set()

    def configure(self, config: Config, *, new_engine: bool) -> None:
        self._config = config
        self._add(self._watch.configure(config))
        if new_engine:
            self._watch.forget_plumes()

    def begin(self) -> None:
        """Work on a spectrum begins."""
        self._waited_s = time.monotonic() - self._idle_since_s

    def passed_over(self) -> None:
        self._watch.not_silent()
        self._idle_since_s = time.monotonic()

    def judge(self, result: Result) -> tuple[Result, dict[str, str | None]]:
        """The result with its alarms, and the rules' memory to commit with it."""
        try:
            self._watch.arrived(result, self._waited_s)
            if self._store.find(result) is not None:
                return result, {}
            result = self._watch.judge(result)
        except Exception as error:
            if (cause := f"{type(error).__name__}: {error}") != self._failure:
                self._failure = cause
                message = f"the alarm rules failed on a spectrum: {cause}"
                self._add([Event("part_failed", time.time_ns(), message, {"part": "the alarm rules"})])
        return result, self._watch.memory.changes()

    def stored(self, is_new: bool) -> None:
        self._idle_since_s = time.monotonic()
        self._bypassed.clear()
        if is_new:
            self._watch.memory.saved()

    def rescue(self, result: Result) -> None:
        """This result cannot be stored, but the rules take its alarms as told."""
        self._add(event for event in result.events if event.type == alarms.TYPE)

    def hear(self, event: Event) -> None:
        self._add(self._watch.hear(event))

    def look(self) -> bool:
        with naming_errors(self._store.file):
            events = self._watch.look()
        self._add(events)
        return bool(events)

    def bypass_store(self) -> None:
        """The store has just refused what waits for it."""
        events = [
            event
            for event in self._outbox.unstored
            if event.type == alarms.TYPE
            and event.data["state"] == alarms.RAISED
            and not (event.data["late"] or event.data["id"] in self._bypassed)
        ]
        if events:
            self._bypassed.update(ids := [event.data["id"] for event in events])
            bypass.send(self._config, events, lambda: ids[0] in self._bypassed)

    def close(self) -> None:
        self._bypassed.clear()

    def _add(self, events: Iterable[Event]) -> None:
        for event in events:
            self._outbox.add_event(event)
