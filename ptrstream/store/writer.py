"""Append results and events to a store."""

import hashlib
import json
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

from ptrstream.model import Event, Flag, Method, Quality, Result, Spectrum
from ptrstream.store import alarms, marks, records, rows
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreUnwritable, as_store_error, transaction, write_back
from ptrstream.store.reader import StoreReader
from ptrstream.store.space import log_pages

_CACHE_SIZE = 8
"""For methods and qualities. An instrument that switches reagent ions alternates between several."""


class Store(StoreReader):
    """Writes to a store, and creates it if there is none. Each thread opens its own `Store`."""

    _writes = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._select(f"PRAGMA wal_autocheckpoint = {log_pages(self._file)}", ())
        self._method_ids: list[tuple[Method, int]] = []
        self._quality_row = lru_cache(maxsize=_CACHE_SIZE)(rows.quality_row)
        self._names_id = lru_cache(maxsize=64)(self._store_names)
        self._settings_id = lru_cache(maxsize=2)(partial(self._store_once, "settings"))
        self.last_result_id = 0
        """The id of the result that was last given to `add_result`, whether it was new or not."""

    def add_result(
        self,
        result: Result,
        settings: str | None = None,
        position: StreamPosition | None = None,
        memory: Mapping[str, str | None] | None = None,
    ) -> bool:
        """Commit a result and its events. Return False, and change nothing, if the store has that spectrum.

        Args:
            result: The result to store.
            settings: JSON that says how the result was made.
            position: The position of the source after this result.
            memory: The changes to the memory of the alarm rules, as for `alarms.write_memory`.
        """
        if found := self.find(result):
            self.last_result_id = found[0]
            return False
        row = rows.result_row(result)
        with as_store_error(self._file):
            # These commit on their own, so that no cached id can be rolled back.
            row["method_id"] = self._method_id(result.method)
            row["settings_id"] = None if settings is None else self._settings_id(settings)
            row["instrument_names_id"] = self._names_id(tuple(result.instrument))
            row["channel_names_id"] = self._names_id(tuple(result.channels))
            with transaction(self._connection):
                row["quality_id"] = None if result.quality is None else self._quality_id(result.quality)
                added = self._connection.execute(
                    f"INSERT INTO results ({', '.join(row)}) VALUES ({', '.join('?' * len(row))}) "
                    "ON CONFLICT (time_ns, run, seq) DO NOTHING",
                    tuple(row.values()),
                )
                if added.rowcount:
                    for event in result.events:
                        self._insert_event(event, added.lastrowid)
                    alarms.write_memory(self._connection, memory or {})
                if position is not None:
                    self._connection.execute("REPLACE INTO latest_place VALUES (1, ?)", (position.to_json(),))
        if added.rowcount and added.lastrowid:
            self.last_result_id = added.lastrowid
        return bool(added.rowcount)

    def find(self, spectrum: Spectrum | Result) -> tuple[int, Flag] | None:
        """Return the id and the flags of the result of this spectrum, or None if it is not stored."""
        query = "SELECT id, flags FROM results WHERE time_ns = ? AND run = ? AND seq = ?"
        found = self._select(query, (int(spectrum.time_ns), rows.storable(spectrum.run), int(spectrum.seq)))
        return (found[0][0], Flag(found[0][1])) if found else None

    def add_event(self, event: Event) -> bool:
        """Commit an event that belongs to no result. Return False if an equal one is stored already."""
        with as_store_error(self._file), transaction(self._connection):
            return self._insert_event(event, None)

    def set_mark(self, mark: marks.ModeMark, event: Event) -> None:
        """Commit a mark together with the event that reports it. The previous mark ends."""
        with as_store_error(self._file), transaction(self._connection):
            marks.begin(self._connection, mark)
            self._insert_event(event, None)

    def end_mark(self, event: Event) -> marks.ModeMark | None:
        """End the mark that holds at the time of `event` and return it. If none holds, store nothing."""
        with as_store_error(self._file), transaction(self._connection):
            if ended := marks.end(self._connection, event.time_ns):
                self._insert_event(event, None)
        return ended

    @property
    def connection(self) -> sqlite3.Connection:
        return self._connection

    @property
    def file(self) -> Path:
        return self._file

    def last_event_id(self) -> int:
        """Return the id of the last event, or 0 if there is none."""
        return int(self._select("SELECT max(id) FROM events", ())[0][0] or 0)

    def shrink(self) -> None:
        """Give the space of SQLite's write-ahead log back to the disk, if that needs no waiting."""
        timeout_ms = self._select("PRAGMA busy_timeout", ())[0][0]
        self._select("PRAGMA busy_timeout = 0", ())
        with suppress(StoreUnwritable), as_store_error(self._file):
            write_back(self._connection, truncate=True)
        self._select(f"PRAGMA busy_timeout = {timeout_ms}", ())

    def _insert_event(self, event: Event, result_id: int | None) -> bool:
        if event.type == alarms.TYPE and not alarms.apply_event(self._connection, event):
            return False
        added = self._connection.execute(
            """INSERT INTO events (time_ns, type, message, data, result_id)
               SELECT :time_ns, :type, :message, :data, :result_id
               WHERE :result_id IS NOT NULL OR NOT EXISTS (
                   SELECT 1 FROM events
                   WHERE time_ns = :time_ns AND type = :type AND message = :message AND data = :data
               )""",
            {**rows.event_row(event), "result_id": result_id},
        )
        if result_id is not None and added.lastrowid:
            records.add(self._connection, event, added.lastrowid, result_id)
        return bool(added.rowcount)

    def _method_id(self, method: Method) -> int:
        for known, method_id in self._method_ids:
            if known is method:
                return method_id
        method_id = self._store_once("methods", rows.method_json(method))
        self._method_ids = [(method, method_id), *self._method_ids][:_CACHE_SIZE]
        return method_id

    def _quality_id(self, quality: Quality) -> int | None:
        """Return the id of a quality, and store it if it is new.

        The id is not cached, because retention may have deleted the row. Call this under the write lock.
        """
        row = self._quality_row(quality)
        if found := self._select("SELECT id FROM qualities WHERE sha256 = ?", (row["sha256"],)):
            return int(found[0][0])
        query = f"INSERT INTO qualities ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        return self._connection.execute(query, tuple(row.values())).lastrowid

    def _store_names(self, names: tuple[str, ...]) -> int:
        return self._store_once("name_sets", json.dumps(names))

    def _store_once(self, table: str, text: str) -> int:
        """Return the id of a JSON text in `table`, and insert the text if it is new."""
        digest = hashlib.sha256(text.encode("ascii")).digest()
        self._select(f"INSERT OR IGNORE INTO {table} (sha256, json) VALUES (?, ?)", (digest, text))
        return int(self._select(f"SELECT id FROM {table} WHERE sha256 = ?", (digest,))[0][0])
