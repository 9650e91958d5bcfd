"""Runs the alarm rules on each result before it is stored. A fault in a rule never loses a result."""

import time
from collections.abc import Iterable

from ptrstream.alarms import bypass
from ptrstream.alarms.monitor import AlarmMonitor
from ptrstream.config import Config
from ptrstream.daemon.outbox import Outbox
from ptrstream.model import Event, Result
from ptrstream.store import alarms
from ptrstream.store.database import as_store_error
from ptrstream.store.writer import Store


class AlarmStage:
    """Connects the alarm rules to the recorder and its outbox. Use it only on the engine's thread."""

    def __init__(self, config: Config, store: Store, outbox: Outbox) -> None:
        self._config = config
        self._store = store
        self._outbox = outbox
        with as_store_error(store.file):
            self._monitor = AlarmMonitor(config, store.connection, store.file)
        self._idle_since_s = time.monotonic()
        self._waited_s = 0.0
        self._failure = ""
        self._bypassed: set[str] = set()

    def configure(self, config: Config, *, new_engine: bool) -> None:
        """Take up new settings. A new engine does not know the plumes under way, so they are forgotten."""
        self._config = config
        self._add(self._monitor.configure(config))
        if new_engine:
            self._monitor.forget_plumes()

    def spectrum_started(self) -> None:
        """Note how long the daemon has waited for this spectrum."""
        self._waited_s = time.monotonic() - self._idle_since_s

    def spectrum_gave_no_result(self) -> None:
        """Note that the instrument is not silent, although nothing is stored."""
        self._monitor.note_spectrum()
        self._idle_since_s = time.monotonic()

    def evaluate(self, result: Result) -> tuple[Result, dict[str, str | None]]:
        """Return the result with its alarms, and the changes to the rules' memory to store with it."""
        try:
            self._monitor.on_result(result, self._waited_s)
            if self._store.find(result) is not None:
                return result, {}
            result = self._monitor.check_result(result)
        except Exception as error:
            if (cause := f"{type(error).__name__}: {error}") != self._failure:
                self._failure = cause
                message = f"the alarm rules failed on a spectrum: {cause}"
                self._add([Event("part_failed", time.time_ns(), message, {"part": "the alarm rules"})])
        return result, self._monitor.memory.changes()

    def result_stored(self, is_new: bool) -> None:
        """Note that the result is in the store. `is_new` is False if it had been there before."""
        self._idle_since_s = time.monotonic()
        self._bypassed.clear()
        if is_new:
            self._monitor.memory.saved()

    def keep_alarms_of(self, result: Result) -> None:
        """Store the alarms of a result that cannot be stored. The rules will not raise them again."""
        self._add(event for event in result.events if event.type == alarms.TYPE)

    def on_event(self, event: Event) -> None:
        """Pass an event to the rules, which may raise or clear an alarm."""
        self._add(self._monitor.on_event(event))

    def check(self) -> bool:
        """Evaluate the rules that go by the computer's clock. Return True if an alarm has changed."""
        with as_store_error(self._store.file):
            events = self._monitor.check_station()
        self._add(events)
        return bool(events)

    def send_without_store(self) -> None:
        """Send newly raised alarms straight to their targets, because the store cannot be written."""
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
        """End the tries of `send_without_store`."""
        self._bypassed.clear()

    def _add(self, events: Iterable[Event]) -> None:
        for event in events:
            self._outbox.add_event(event)
