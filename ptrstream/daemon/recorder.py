"""The work on the engine's thread: each spectrum goes through the engine, and its result into the store."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ptrstream.daemon.alarm_stage import AlarmStage
from ptrstream.daemon.mark_channel import MarkChannel
from ptrstream.daemon.outbox import Outbox, PendingResult
from ptrstream.daemon.resume import resume
from ptrstream.daemon.settings import DaemonSettings
from ptrstream.daemon.stream_monitor import StreamMonitor
from ptrstream.engine import Engine, capture_state, carry_over, restore_records
from ptrstream.model import Event, InputError, Result, Spectrum, cause_of
from ptrstream.store import records
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreError
from ptrstream.store.writer import Store


class Listeners(NamedTuple):
    """The functions to call for each event, each stored result, and each line for the log."""

    on_event: Callable[[Event], None]
    on_result: Callable[[Result], None]
    on_status: Callable[[str], None]


class Recorder:
    """Turns the items of the source into stored results and events. Use it only on the engine's thread.

    A spectrum that fails becomes an event. The only exception that gets out is a failure of the store that
    waiting cannot mend.
    """

    def __init__(self, settings: DaemonSettings, engine: Engine, store: Store, listeners: Listeners) -> None:
        self.stored = 0
        self.already_stored = 0
        """The number of spectra that came again, as in a replay, and were not stored a second time."""
        self.has_unsaved_record = False
        """A zero or a calibration has been stored since the last snapshot."""
        self._settings, self._settings_json = settings, settings.to_json()
        self._engine = engine
        self._store = store
        self._listeners = listeners
        self._outbox = Outbox(store, self._on_event, self._on_stored)
        self._alarms = AlarmStage(settings.config, store, self._outbox)
        self._marks = MarkChannel(store.connection, listeners.on_status)
        self._replayable = True
        self._records_at: int | None = 0
        self._stream_position = StreamPosition(settings.source_identity())
        self._stream_monitor = StreamMonitor()
        self._stored_events: Counter[tuple[str, str]] = Counter()
        self._failure = ""
        self._repeats = 0

    def start(self, replayable: bool) -> StreamPosition:
        """Load the last checkpoint, and return the position to carry on from."""
        start = resume(self._store.file, self._engine, self._stream_position.source, replayable)
        self._replayable, self._stream_position, self._stored_events = (
            replayable,
            start.stream_position,
            start.stored_events,
        )
        self._stream_monitor = StreamMonitor.from_json(start.stream_position.conditions)
        self._records_at = start.records_at
        self._store.last_result_id = start.stream_position.result_id
        self._alarms.configure(self._settings.config, new_engine=start.event is not None or not replayable)
        if start.event is not None:
            self.add_event(start.event)
        elif start.stream_position.position is not None:
            self._listeners.on_status("Carrying on from the last checkpoint")
        return start.stream_position

    def change_settings(self, settings: DaemonSettings, engine: Engine, replayable: bool) -> None:
        """Use other settings from the next spectrum on. `engine` is a new one, made for them."""
        old = self._engine
        if (source := settings.source_identity()) != self._stream_position.source:
            self._stream_position, self._stream_monitor, self._engine = (
                StreamPosition(source),
                StreamMonitor(),
                engine,
            )
            self._records_at = 0
        elif not settings.gives_same_results(self._settings):
            carry_over(self._engine, engine)
            self._engine = engine
        self._settings, self._settings_json, self._replayable = settings, settings.to_json(), replayable
        self._alarms.configure(settings.config, new_engine=self._engine is not old)
        self.flush()

    @property
    def engine(self) -> Engine:
        return self._engine

    def check_alarms(self) -> bool:
        """Evaluate the alarm rules that need no spectrum. Return True if an alarm has changed."""
        changed = self._alarms.check()
        if changed:
            self.flush()
        return changed

    def close(self) -> None:
        """Stop sending alarms past the store."""
        self._alarms.close()

    def process(
        self, item: Spectrum | Event, position: str | None, add_channels: Callable[[Spectrum], Spectrum]
    ) -> bool:
        """Process and store one item of the source. `add_channels` adds the outside channels to a spectrum.

        Returns False if the store cannot be written. Then call `flush` until it returns True.
        """
        self._stream_position = dataclasses.replace(self._stream_position, position=position)
        if isinstance(item, Spectrum):
            self._alarms.spectrum_started()
            self._process_spectrum(item, add_channels)
        else:
            self._stream_monitor.gap_was_reported |= item.type == "gap"
            self._add_unless_replayed(item)
        return self.flush()

    def add_event(self, event: Event) -> None:
        """Store an event that does not come from the source. This never waits for a full disk."""
        self._outbox.add_event(event)
        self.flush()

    def flush(self) -> bool:
        """Write what waits in the outbox. Return False if the store cannot be written at the moment."""
        try:
            if not (flushed := self._outbox.flush()):
                self._alarms.send_without_store()
            return flushed
        except StoreError:
            raise
        except Exception as error:
            if self._outbox.result is None:
                raise
            result, self._outbox.result = self._outbox.result.result, None
            self._report_failure(result, error)
            self._alarms.keep_alarms_of(result)
            return self._outbox.flush()

    def snapshot(self) -> tuple[StreamPosition, Callable[[], bytes]] | None:
        """Return the position for a checkpoint, and a function that packs the engine's state.

        Returns None while a checkpoint would be ahead of the store, or while the engine still lacks its zeros
        and calibrations.
        """
        if not self._outbox.is_empty or self._records_at:
            return None
        stream_position = dataclasses.replace(
            self._stream_position,
            conditions=self._stream_monitor.to_json(),
            result_id=self._store.last_result_id,
            # Events that a replay has yet to bring again must still count as after the checkpoint.
            event_id=self._stream_position.event_id if self._stored_events else self._store.last_event_id(),
        )
        self.has_unsaved_record = False
        return stream_position, capture_state(self._engine)

    def report_repeated_failures(self) -> None:
        """Report how many more spectra failed in the same way as the one that was reported."""
        if self._repeats:
            message = f"spectra skipped after that for the same reason: {self._repeats} ({self._failure})"
            event = Event("spectra_failed", time.time_ns(), message, {"count": self._repeats})
            self._add_unless_replayed(event)
        self._failure, self._repeats = "", 0

    def _process_spectrum(self, spectrum: Spectrum, add_channels: Callable[[Spectrum], Spectrum]) -> None:
        try:
            if not _fits_in_store(spectrum.time_ns):
                raise InputError("its time is out of range")
            if self._records_at is not None and not self._start_engine(spectrum, self._records_at):
                return
            result = self._engine.process(self._marks.apply(add_channels(spectrum)))
            events = self._stream_monitor.update(spectrum, None if result is None else result.flags)
        except Exception as error:
            self._report_failure(spectrum, error)
            return
        if result is None:
            # The scan waits in an average, which checkpoints include, or it has the other polarity.
            self._alarms.spectrum_gave_no_result()
            for event in events:
                self._add_unless_replayed(event)
            return
        if events:
            result = dataclasses.replace(result, events=(*events, *result.events))
        latest = None
        if not self._replayable:
            # Nothing comes again after a crash, so the gap must count from the very last result.
            latest = dataclasses.replace(self._stream_position, conditions=self._stream_monitor.to_json())
        result, memory = self._alarms.evaluate(result)
        self._outbox.result = PendingResult(result, self._settings_json, latest, memory)

    def _start_engine(self, spectrum: Spectrum, result_id: int) -> bool:
        """Give the engine the zeros and calibrations from before `spectrum`, and return True.

        If the spectrum is already stored, before the result `result_id`, skip it and return False.
        """
        stored, connection = self._store.find(spectrum), self._store.connection
        if stored and stored[0] < result_id:
            self._store.last_result_id = stored[0]
            self._stream_monitor.update(spectrum, stored[1])
            self._alarms.spectrum_gave_no_result()
            self.already_stored += 1
            return False
        self._records_at = None
        if stored:
            restore_records(self._engine, records.latest(connection, result_id=stored[0]))
        else:
            restore_records(self._engine, records.latest(connection, before_ns=int(spectrum.time_ns)))
        return True

    def _on_event(self, event: Event) -> None:
        self._listeners.on_event(event)
        self._alarms.on_event(event)

    def _on_stored(self, result: Result, is_new: bool) -> None:
        self._alarms.result_stored(is_new)
        self.report_repeated_failures()
        if not is_new:
            self.already_stored += 1
            if self.already_stored == 1:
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

    def _report_failure(self, item: Spectrum | Result, error: Exception) -> None:
        cause = cause_of(error)
        if cause == self._failure:
            self._repeats += 1
            return
        self.report_repeated_failures()
        self._failure = cause
        # The spectrum's own time may be what is wrong with it.
        time_ns = item.time_ns if _fits_in_store(item.time_ns) else time.time_ns()
        message = f"{item.run}, spectrum {item.seq}: skipped: {cause}"
        self._add_unless_replayed(
            Event("spectrum_failed", time_ns, message, {"run": item.run, "seq": item.seq})
        )


def _fits_in_store(time_ns: int) -> bool:
    return -(2**63) <= time_ns < 2**63
