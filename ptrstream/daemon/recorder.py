"""The work on the engine's thread: a spectrum in, a stored result out."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ptrstream.daemon.alarming import Alarming
from ptrstream.daemon.conditions import Conditions
from ptrstream.daemon.marking import Marking
from ptrstream.daemon.outbox import Outbox, Waiting
from ptrstream.daemon.resume import resume
from ptrstream.daemon.settings import Settings
from ptrstream.engine import Engine, capture_state, carry_over, restore_records
from ptrstream.model import Event, InputError, Result, Spectrum, cause_of
from ptrstream.store import records
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreError
from ptrstream.store.log import Store


class Listeners(NamedTuple):
    on_event: Callable[[Event], None]
    on_result: Callable[[Result], None]
    on_status: Callable[[str], None]


class Recorder:
    """Only a failure of the store that waiting cannot mend gets out."""

    def __init__(self, settings: Settings, engine: Engine, store: Store, listeners: Listeners) -> None:
        self.stored = self.known = 0
        self.has_unsaved_record = False
        """A zero or a calibration has been stored since the last snapshot."""
        self._settings, self._settings_json = settings, settings.to_json()
        self._engine = engine
        self._store = store
        self._listeners = listeners
        self._outbox = Outbox(store, self._on_event, self._on_stored)
        self._alarming = Alarming(settings.config, store, self._outbox)
        self._marking = Marking(store.connection, listeners.on_status)
        self._replayable = True
        self._records_at: int | None = 0
        self._place = StreamPosition(settings.source_identity())
        self._conditions = Conditions()
        self._stored_events: Counter[tuple[str, str]] = Counter()
        self._failure = ""
        self._repeats = 0

    def start(self, replayable: bool) -> StreamPosition:
        """Take up the checkpoint, and return the place to carry on from."""
        start = resume(self._store.file, self._engine, self._place.source, replayable)
        self._replayable, self._place, self._stored_events = replayable, start.place, start.stored_events
        self._conditions = Conditions.from_json(start.place.conditions)
        self._records_at = start.records_at
        self._store.last_result_id = start.place.result_id
        self._alarming.configure(self._settings.config, new_engine=start.change is not None or not replayable)
        if start.change is not None:
            self.note(start.change)
        elif start.place.position is not None:
            self._listeners.on_status("Carrying on from the last checkpoint")
        return start.place

    def switch(self, settings: Settings, engine: Engine, replayable: bool) -> None:
        """Use other settings from the next spectrum on. `engine` is a new one, made for them."""
        old = self._engine
        if (source := settings.source_identity()) != self._place.source:
            self._place, self._conditions, self._engine = StreamPosition(source), Conditions(), engine
            self._records_at = 0
        elif not settings.same_numbers(self._settings):
            carry_over(self._engine, engine)
            self._engine = engine
        self._settings, self._settings_json, self._replayable = settings, settings.to_json(), replayable
        self._alarming.configure(settings.config, new_engine=self._engine is not old)
        self.flush()

    @property
    def engine(self) -> Engine:
        return self._engine

    def look(self) -> bool:
        """Judge what no spectrum tells. True if an alarm has changed."""
        changed = self._alarming.look()
        if changed:
            self.flush()
        return changed

    def close(self) -> None:
        self._alarming.close()

    def take(
        self, item: Spectrum | Event, position: str | None, join: Callable[[Spectrum], Spectrum]
    ) -> bool:
        """Take an item of the source. False if it waits for the store: `flush` until that is true."""
        self._place = dataclasses.replace(self._place, position=position)
        if isinstance(item, Spectrum):
            self._alarming.begin()
            self._process(item, join)
        else:
            self._conditions.gap_was_reported |= item.type == "gap"
            self._add_unless_replayed(item)
        return self.flush()

    def note(self, event: Event) -> None:
        """Take an event from anywhere else. This never waits."""
        self._outbox.add_event(event)
        self.flush()

    def flush(self) -> bool:
        try:
            if not (flushed := self._outbox.flush()):
                self._alarming.bypass_store()
            return flushed
        except StoreError:
            raise
        except Exception as error:
            if self._outbox.result is None:
                raise
            result, self._outbox.result = self._outbox.result.result, None
            self._failed(result, error)
            self._alarming.rescue(result)
            return self._outbox.flush()

    def snapshot(self) -> tuple[StreamPosition, Callable[[], bytes]] | None:
        """What a checkpoint holds. None while that would be ahead of the store, or lack its records."""
        if not self._outbox.is_empty or self._records_at:
            return None
        place = dataclasses.replace(
            self._place,
            conditions=self._conditions.to_json(),
            result_id=self._store.last_result_id,
            # Events that a replay has yet to bring again must stay after the place.
            event_id=self._place.event_id if self._stored_events else self._store.last_event_id(),
        )
        self.has_unsaved_record = False
        return place, capture_state(self._engine)

    def end_failures(self) -> None:
        """Account for the spectra that failed in silence after a reported one."""
        if self._repeats:
            message = f"spectra skipped after that for the same reason: {self._repeats} ({self._failure})"
            event = Event("spectra_failed", time.time_ns(), message, {"count": self._repeats})
            self._add_unless_replayed(event)
        self._failure, self._repeats = "", 0

    def _process(self, spectrum: Spectrum, join: Callable[[Spectrum], Spectrum]) -> None:
        try:
            if not _is_storable(spectrum.time_ns):
                raise InputError("its time is out of range")
            if self._records_at is not None and not self._start_engine(spectrum, self._records_at):
                return
            result = self._engine.process(self._marking.apply(join(spectrum)))
            events = self._conditions.follow(spectrum, None if result is None else result.flags)
        except Exception as error:
            self._failed(spectrum, error)
            return
        if result is None:
            # It waits in an average, which checkpoints hold, or is of the other polarity.
            self._alarming.passed_over()
            for event in events:
                self._add_unless_replayed(event)
            return
        if events:
            result = dataclasses.replace(result, events=(*events, *result.events))
        latest = None
        if not self._replayable:
            # Nothing comes again after a crash, so the gap must count from the very last result.
            latest = dataclasses.replace(self._place, conditions=self._conditions.to_json())
        result, memory = self._alarming.judge(result)
        self._outbox.result = Waiting(result, self._settings_json, latest, memory)

    def _start_engine(self, spectrum: Spectrum, result_id: int) -> bool:
        """Give it the records from before `spectrum`, unless that is stored and precedes `result_id`."""
        stored, connection = self._store.find(spectrum), self._store.connection
        if stored and stored[0] < result_id:
            self._store.last_result_id = stored[0]
            self._conditions.follow(spectrum, stored[1])
            self._alarming.passed_over()
            self.known += 1
            return False
        self._records_at = None
        if stored:
            restore_records(self._engine, records.latest(connection, result_id=stored[0]))
        else:
            restore_records(self._engine, records.latest(connection, before_ns=int(spectrum.time_ns)))
        return True

    def _on_event(self, event: Event) -> None:
        self._listeners.on_event(event)
        self._alarming.hear(event)

    def _on_stored(self, result: Result, is_new: bool) -> None:
        self._alarming.stored(is_new)
        self.end_failures()
        if not is_new:
            self.known += 1
            if self.known == 1:
                self._listeners.on_status("Reading spectra that the store has already; they stay as they are")
            return
        self.stored += 1
        self._stored_events.clear()
        if self.stored == 1:
            self._listeners.on_status(f"Storing results, from {result.run}, spectrum {result.seq}")
        for event in result.events:
            self.has_unsaved_record |= event.type in records.TYPES
            self._listeners.on_event(event)
        self._listeners.on_result(result)

    def _add_unless_replayed(self, event: Event) -> None:
        if self._stored_events[event.type, event.message] > 0:
            self._stored_events[event.type, event.message] -= 1
            self._listeners.on_event(event)
        else:
            self._outbox.add_event(event)

    def _failed(self, item: Spectrum | Result, error: Exception) -> None:
        cause = cause_of(error)
        if cause == self._failure:
            self._repeats += 1
            return
        self.end_failures()
        self._failure = cause
        # The spectrum's own time may be what is wrong with it.
        time_ns = item.time_ns if _is_storable(item.time_ns) else time.time_ns()
        message = f"{item.run}, spectrum {item.seq}: skipped: {cause}"
        self._add_unless_replayed(
            Event("spectrum_failed", time_ns, message, {"run": item.run, "seq": item.seq})
        )


def _is_storable(time_ns: int) -> bool:
    return -(2**63) <= time_ns < 2**63
