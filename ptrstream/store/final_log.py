"""Writing a finalization, in transactions so short that a daemon's next result hardly waits."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ptrstream.model import Method, Quality
from ptrstream.store.database import StoreError, naming_errors, transaction
from ptrstream.store.log import Store
from ptrstream.store.space import log_pages, require_room

_STEP_ROWS = 128
_COLUMNS = (
    "result_id, mode, flags, instrument, compound_cps, compound_cps_err, ppb, ppb_err, ion_flags, "
    "instrument_names_id, finalization_id, method_id, quality_id"
)
_VALUES = f"({', '.join('?' * 13)})"
_INSERT_ROWS = 999 // 13
"""SQLite before 3.32 takes 999 values in a statement."""


class FinalLog(Store):
    """`begin`, `add` and `complete`. A later `begin`, in any process, ends one that is not complete."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # Sooner than the daemon's, so that it is not the daemon that waits for the disk.
        self._select(f"PRAGMA wal_autocheckpoint = {log_pages(self._file) * 3 // 4}", ())
        self._id = 0

    def begin(self, settings: str, first_ns: int, last_ns: int) -> None:
        with naming_errors(self._file), transaction(self._connection):
            self._select("UPDATE finalizations SET state = 'abandoned' WHERE state = 'running'", ())
            added = self._connection.execute(
                "INSERT INTO finalizations VALUES (NULL, ?, ?, ?, ?, 'running')",
                (time.time_ns(), first_ns, last_ns, self._intern("settings", settings)),
            )
        self._id = added.lastrowid or 0
        self._sweep_abandoned()

    def add(
        self,
        method: Method,
        quality: Quality | None,
        rows: Sequence[tuple[Any, ...]],
        states: Sequence[Mapping[str, float]],
    ) -> None:
        """`rows` are the columns from result_id to ion_flags. `states` give the names of `instrument`."""
        require_room(self._file, paused=True)
        with naming_errors(self._file):
            method_id, names = self._method_id(method), [self._names_id(tuple(state)) for state in states]
            with transaction(self._connection):
                self._require_running()
                if kept := self._still_there(tuple(row[0] for row in rows)):
                    shared = (self._id, method_id, None if quality is None else self._quality_id(quality))
                    self._insert(
                        [(*row, n, *shared) for row, n in zip(rows, names, strict=True) if row[0] in kept]
                    )

    def _still_there(self, ids: tuple[int, ...]) -> set[int]:
        """Retention may have been at work since they were read."""
        # As one row, since each waits for the interpreter's lock.
        query = f"SELECT group_concat(id) FROM results WHERE id IN ({', '.join('?' * len(ids))})"
        found = self._select(query, ids)[0][0]
        return set(map(int, found.split(","))) if found else set()

    def _insert(self, rows: Sequence[tuple[Any, ...]]) -> None:
        """Not `executemany`, which waits for the interpreter's lock after every row."""
        for first in range(0, len(rows), _INSERT_ROWS):
            some = rows[first : first + _INSERT_ROWS]
            query = f"INSERT INTO finals ({_COLUMNS}) VALUES {', '.join([_VALUES] * len(some))}"
            self._connection.execute(query, [value for row in some for value in row])

    def complete(self) -> None:
        """One transaction makes all of it count. What it replaces is then deleted at leisure."""
        with naming_errors(self._file), transaction(self._connection):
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
        query = "UPDATE finalizations SET state = 'abandoned' WHERE id = ? AND state = 'running'"
        self._select(query, (self._id,))
        self._sweep_abandoned()

    def _require_running(self) -> None:
        if self._select("SELECT state FROM finalizations WHERE id = ?", (self._id,))[0][0] != "running":
            raise StoreError(f"{self._file}: another `ptrstream finalize` has begun, so this one stops")

    def _sweep_abandoned(self) -> None:
        some = f"""SELECT id FROM finals WHERE finalization_id IN (
                   SELECT id FROM finalizations WHERE state = 'abandoned') LIMIT {_STEP_ROWS}"""
        while self._select(some, ()):
            self._delete(f"FROM finals WHERE id IN ({some})", ())

    def _delete(self, where: str, values: tuple[object, ...]) -> None:
        started = time.monotonic()
        self._select(f"DELETE {where}", values)
        # SQLite has no queue: another writer gets its turn only if the lock is free when it looks.
        time.sleep(time.monotonic() - started)
