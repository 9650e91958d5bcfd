"""Write outside readings to the store, and look them up by time."""

import sqlite3
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

from ptrstream.model import Spectrum
from ptrstream.store import outside
from ptrstream.store.database import as_store_error, connect, store_file, transaction
from ptrstream.store.outside import OutsideReading

MAX_WAITING = 20_000


class ReadingLog:
    """All readings, stored or still waiting. A reading can be looked up as soon as it is added."""

    def __init__(self, store: Path) -> None:
        self._file = store_file(store)
        self._waiting: list[OutsideReading] = []
        self._lock = threading.Lock()
        self._reading = threading.Lock()
        self._writing = threading.Lock()
        self._reader: sqlite3.Connection | None = None
        self._writer: sqlite3.Connection | None = None

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def add(self, readings: Iterable[OutsideReading], *, is_state: bool = False) -> bool:
        """Add readings, or return False if there is no room.

        States get more room, because a lost state would leave the old one in force.
        """
        with self._lock:
            if len(self._waiting) >= MAX_WAITING * (2 if is_state else 1):
                return False
            self._waiting.extend(readings)
            return True

    def write(self, heard_since_ns: Mapping[str, int], now_ns: int) -> None:
        """Store the waiting readings, and note which state channels were listened to until `now_ns`."""
        with self._writing, as_store_error(self._file):
            with self._lock:
                readings = self._waiting[:]
            self._writer = self._writer or connect(self._file, write=True)
            with transaction(self._writer):
                outside.add(self._writer, readings)
                for channel, since_ns in heard_since_ns.items():
                    outside.confirm_unchanged(self._writer, channel, since_ns, now_ns)
            with self._lock:
                del self._waiting[: len(readings)]

    def latest(self, times_ns: Mapping[str, int]) -> dict[str, OutsideReading]:
        """Return the last reading of each channel at or before its time, if there is one."""
        # In this order, a reading that is being written is seen in one place or in both.
        with self._lock:
            waiting = self._waiting[:]
        with self._reading, as_store_error(self._file):
            stored = [outside.latest(self._connection(), *wanted) for wanted in times_ns.items()]
        found = {reading.channel: reading for reading in stored if reading}
        for reading in waiting:
            best = found.get(reading.channel, reading)
            if best.time_ns <= reading.time_ns <= times_ns.get(reading.channel, -1):
                found[reading.channel] = reading
        return found

    def stored_channels(self, spectrum: Spectrum) -> dict[str, float]:
        """Return the channels with which this spectrum is already stored, if it is."""
        with self._reading, as_store_error(self._file):
            return outside.channels_if_stored(self._connection(), spectrum) or {}

    def close(self) -> None:
        """Close the store. Any later use opens it again."""
        with self._reading, self._writing:
            for connection in (self._reader, self._writer):
                if connection is not None:
                    connection.close()
            self._reader = self._writer = None

    def _connection(self) -> sqlite3.Connection:
        self._reader = self._reader or connect(self._file, write=not self._file.is_file())
        return self._reader
