"""Holds results and events on their way into the store, for as long as it cannot be written."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ptrstream.model import Event, Result
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreUnwritable
from ptrstream.store.space import require_room
from ptrstream.store.writer import Store

_MAX_WAITING_EVENTS = 10_000


class PendingResult(NamedTuple):
    """A result with all that is committed together with it. These are the arguments of `Store.add_result`."""

    result: Result
    settings_json: str
    stream_position: StreamPosition | None
    alarm_memory: Mapping[str, str | None]


class Outbox:
    """Holds events and at most one result. The daemon takes no further spectrum until `flush` has emptied
    it."""

    def __init__(
        self, store: Store, on_event: Callable[[Event], None], on_stored: Callable[[Result, bool], None]
    ) -> None:
        self.result: PendingResult | None = None
        self._store = store
        self._on_event = on_event
        self._on_stored = on_stored
        self._events: deque[Event] = deque(maxlen=_MAX_WAITING_EVENTS)
        self._paused_at_s: float | None = None

    @property
    def is_empty(self) -> bool:
        return self.result is None and not self._events

    @property
    def unstored(self) -> list[Event]:
        """All events that wait here, including those of the result."""
        return [*self._events, *(self.result.result.events if self.result else ())]

    def add_event(self, event: Event) -> None:
        """Queue an event for the store. It is reported at once, whether or not the store can take it."""
        self._events.append(event)
        self._on_event(event)

    def flush(self) -> bool:
        """Write all that waits. Return False if the store cannot be written: the daemon must then pause."""
        if self.is_empty:
            return True
        try:
            self._write()
        except StoreUnwritable as error:
            self._store.shrink()
            if self._paused_at_s is None:
                self._paused_at_s = time.monotonic()
                until = "there is room" if error.full else "it can be written"
                self.add_event(Event("disk_full", time.time_ns(), f"{error}; paused until {until}"))
                # The store keeps some space in reserve, so that this event can still be written.
                with contextlib.suppress(StoreUnwritable):
                    self._write_events()
            return False
        if self._paused_at_s is not None:
            paused_s, self._paused_at_s = round(time.monotonic() - self._paused_at_s, 1), None
            message = f"the store can be written again; carrying on after {paused_s:g} s"
            self.add_event(Event("disk_ok", time.time_ns(), message, {"paused_s": paused_s}))
            with contextlib.suppress(StoreUnwritable):
                self._write_events()
        return True

    def _write_events(self) -> None:
        while self._events:
            self._store.add_event(self._events[0])
            self._events.popleft()

    def _write(self) -> None:
        self._write_events()
        if self.result is not None:
            require_room(self._store.file, paused=self._paused_at_s is not None)
            is_new = self._store.add_result(*self.result)
            result, self.result = self.result.result, None
            self._on_stored(result, is_new)
