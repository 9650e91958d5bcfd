"""Write a finalization, in transactions so short that a daemon's next result hardly waits."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ptrstream.model import Method, Quality
from ptrstream.store.database import StoreError, as_store_error, transaction
from ptrstream.store.space import log_pages, require_room
from ptrstream.store.writer import Store

_STEP_ROWS = 128
_COLUMNS = (
    "result_id, mode, flags, instrument, compound_cps, compound_cps_err, ppb, ppb_err, ion_flags, "
    "instrument_names_id, finalization_id, method_id, quality_id"
)
_COLUMN_COUNT = len(_COLUMNS.split(","))
_VALUES = f"({', '.join('?' * _COLUMN_COUNT)})"
_INSERT_ROWS = 999 // _COLUMN_COUNT
"""SQLite before 3.32 takes 999 values in a statement."""


class FinalWriter(Store):
    """Writes one finalization. Call `begin`, then `add` for each batch, then `complete` or `abandon`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # This connection empties SQLite's log before the daemon would, so the daemon never waits for that.
        self._select(f"PRAGMA wal_autocheckpoint = {log_pages(self._file) * 3 // 4}", ())
        self._id = 0

    def begin(self, settings: str, first_ns: int, last_ns: int) -> None:
        """Begin a finalization of that period. An unfinished one, in any process, is abandoned."""
        with as_store_error(self._file), transaction(self._connection):
            self._select("UPDATE finalizations SET state = 'abandoned' WHERE state = 'running'", ())
            added = self._connection.execute(
                "INSERT INTO finalizations VALUES (NULL, ?, ?, ?, ?, 'running')",
                (time.time_ns(), first_ns, last_ns, self._store_once("settings", settings)),
            )
        self._id = added.lastrowid or 0
        self._delete_abandoned()

    def add(
        self,
        method: Method,
        quality: Quality | None,
        rows: Sequence[tuple[Any, ...]],
        states: Sequence[Mapping[str, float]],
    ) -> None:
        """Store the final values of some results that share a method and a quality.

        Each of `rows` has the columns from ``result_id`` to ``ion_flags``. The keys of its entry in `states`
        are the names of the values in its column ``instrument``.
        """
        require_room(self._file, paused=True)
        with as_store_error(self._file):
            method_id, names = self._method_id(method), [self._names_id(tuple(state)) for state in states]
            with transaction(self._connection):
                self._require_running()
                if kept := self._still_stored(tuple(row[0] for row in rows)):
                    shared = (self._id, method_id, None if quality is None else self._quality_id(quality))
                    self._insert(
                        [(*row, n, *shared) for row, n in zip(rows, names, strict=True) if row[0] in kept]
                    )

    def _still_stored(self, ids: tuple[int, ...]) -> set[int]:
        """Return those result ids that retention has not deleted since they were read."""
        # They come as one row, because each row that is fetched waits for Python's interpreter lock.
        query = f"SELECT group_concat(id) FROM results WHERE id IN ({', '.join('?' * len(ids))})"
        found = self._select(query, ids)[0][0]
        return set(map(int, found.split(","))) if found else set()

    def _insert(self, rows: Sequence[tuple[Any, ...]]) -> None:
        """Insert many rows per statement. `executemany` would wait for the interpreter lock after each."""
        for first in range(0, len(rows), _INSERT_ROWS):
            some = rows[first : first + _INSERT_ROWS]
            query = f"INSERT INTO finals ({_COLUMNS}) VALUES {', '.join([_VALUES] * len(some))}"
            self._connection.execute(query, [value for row in some for value in row])

    def complete(self) -> None:
        """Make all values count, in one transaction. Then delete the older final values step by step."""
        with as_store_error(self._file), transaction(self._connection):
            self._require_running()
            self._select("UPDATE finalizations SET state = 'done' WHERE id = ?", (self._id,))
        if not self._select("SELECT 1 FROM finals WHERE finalization_id < ? LIMIT 1", (self._id,)):
            return
        own = "SELECT id, result_id FROM finals WHERE finalization_id = ? AND id > ? ORDER BY id LIMIT ?"
        last = 0
        while page := self._select(own, (self._id, last, _STEP_ROWS)):
            ids, last = ", ".join(str(row[1]) for row in page), page[-1][0]
            where = f"FROM finals WHERE result_id IN ({ids}) AND +finalization_id < ?"
            if self._select(f"SELECT 1 {where} LIMIT 1", (self._id,)):
                self._delete(where, (self._id,))

    def abandon(self) -> None:
        """Give up this finalization, and delete what it has stored."""
        query = "UPDATE finalizations SET state = 'abandoned' WHERE id = ? AND state = 'running'"
        self._select(query, (self._id,))
        self._delete_abandoned()

    def _require_running(self) -> None:
        if self._select("SELECT state FROM finalizations WHERE id = ?", (self._id,))[0][0] != "running":
            raise StoreError(f"{self._file}: another `ptrstream finalize` has begun, so this one stops")

    def _delete_abandoned(self) -> None:
        some = f"""SELECT id FROM finals WHERE finalization_id IN (
                   SELECT id FROM finalizations WHERE state = 'abandoned') LIMIT {_STEP_ROWS}"""
        while self._select(some, ()):
            self._delete(f"FROM finals WHERE id IN ({some})", ())

    def _delete(self, where: str, values: tuple[object, ...]) -> None:
        started = time.monotonic()
        self._select(f"DELETE {where}", values)
        # SQLite has no queue: another writer gets its turn only if the lock is free when it tries.
        time.sleep(time.monotonic() - started)
