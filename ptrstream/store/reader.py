"""Read results and events from a store, also while a daemon writes to it."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Self

from ptrstream.model import Event, Method, Quality, Result
from ptrstream.store import rows
from ptrstream.store.database import StoreError, as_store_error, connect, store_file
from ptrstream.store.final.values import DONE_DURING, OF_RESULT, with_final_values

_PAGE_ROWS = 256
_PAGE_VALUES = 100_000
_EVENTS_OF_RESULT = "SELECT * FROM events WHERE result_id = ? ORDER BY id"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_NS, _LAST_NS = -(2**63), 2**63 - 1


class StoreReader:
    """Reads the results and events of a store. Use it from one thread at a time.

    Times are Unix nanoseconds, or datetimes with a time zone. `start` is included and `end` is not.
    Rows are read in pages, so memory use is bounded and a loop that pauses holds no lock.
    """

    _writes = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._file = store_file(Path(path))
        self._connection = connect(self._file, write=self._writes)
        self._method = lru_cache(maxsize=16)(self._read_method)
        self._quality = lru_cache(maxsize=16)(self._read_quality)
        self._names = lru_cache(maxsize=64)(self._read_names)

    def results(
        self, start: datetime | int | None = None, end: datetime | int | None = None, *, final: bool = False
    ) -> Iterator[Result]:
        """Yield the results from `start` to `end`, in order of time.

        With `final`, results that have been finalized have their final values, and the flag ``final``.
        """
        span = _to_ns(start, _FIRST_NS), _to_ns(end, _LAST_NS)
        finalizations = self._select(DONE_DURING, span)[0][0] if final else 0
        position = {"time_ns": span[0], "run": "", "seq": _FIRST_NS, "end": span[1]}
        while page := self._result_page(
            "(time_ns, run, seq) > (:time_ns, :run, :seq) AND time_ns < :end ORDER BY time_ns, run, seq",
            position,
            _PAGE_VALUES,
        ):
            if finalizations:
                page = [(row_id, self._final(row_id, result)) for row_id, result in page]
                if self._select(DONE_DURING, span)[0][0] != finalizations:
                    raise StoreError(f"{self._file}: was finalized anew while it was being read; try again")
            yield from (result for _, result in page)
            last = page[-1][1]
            position.update(time_ns=last.time_ns, run=last.run, seq=last.seq)

    def events(
        self, start: datetime | int | None = None, end: datetime | int | None = None
    ) -> Iterator[Event]:
        """Yield the events from `start` to `end`, in order of time."""
        position, end_ns = (_to_ns(start, _FIRST_NS), 0), _to_ns(end, _LAST_NS)
        while page := self._select(
            "SELECT * FROM events WHERE (time_ns, id) > (?, ?) AND time_ns < ? ORDER BY time_ns, id LIMIT ?",
            (*position, end_ns, _PAGE_ROWS),
        ):
            yield from map(rows.event_from, page)
            position = page[-1]["time_ns"], page[-1]["id"]

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _select(self, query: str, parameters: tuple[object, ...] | Mapping[str, object]) -> list[sqlite3.Row]:
        with as_store_error(self._file):
            return self._connection.execute(query, parameters).fetchall()

    def _result_page(
        self, condition: str, parameters: Mapping[str, object], max_values: int
    ) -> list[tuple[int, Result]]:
        """Return the ids and results that meet an SQL condition, up to about `max_values` numbers."""
        page = []
        has_events = "EXISTS (SELECT 1 FROM events WHERE result_id = results.id) AS has_events"
        query = f"SELECT *, {has_events} FROM results WHERE {condition} LIMIT {_PAGE_ROWS}"
        with as_store_error(self._file), closing(self._connection.execute(query, parameters)) as found:
            for row in found:
                events = self._select(_EVENTS_OF_RESULT, (row["id"],)) if row["has_events"] else []
                result = rows.result_from(
                    row,
                    self._method(row["method_id"]),
                    self._quality(row["quality_id"]),
                    self._names(row["instrument_names_id"]),
                    self._names(row["channel_names_id"]),
                    tuple(map(rows.event_from, events)),
                )
                page.append((row["id"], result))
                max_values -= len(result.cps) + len(result.channels)
                if max_values <= 0:
                    break
        return page

    def _final(self, result_id: int, live: Result) -> Result:
        """Return the result with its final values, or unchanged if it has none."""
        for row in self._select(OF_RESULT, (result_id,)):
            method, quality = self._method(row["method_id"]), self._quality(row["quality_id"])
            return with_final_values(live, row, method, quality, self._names(row["instrument_names_id"]))
        return live

    def _read_method(self, method_id: int) -> Method:
        return rows.method_from(self._select("SELECT json FROM methods WHERE id = ?", (method_id,))[0][0])

    def _read_quality(self, quality_id: int | None) -> Quality | None:
        found = self._select("SELECT * FROM qualities WHERE id = ?", (quality_id,))
        return rows.quality_from(found[0]) if found else None

    def _read_names(self, names_id: int) -> tuple[str, ...]:
        return tuple(json.loads(self._select("SELECT json FROM name_sets WHERE id = ?", (names_id,))[0][0]))


def _to_ns(time: datetime | int | None, default: int) -> int:
    if isinstance(time, datetime):
        if time.utcoffset() is None:
            raise ValueError(f"{time} has no time zone")
        time = (time - _EPOCH) // timedelta(microseconds=1) * 1000
    return default if time is None else min(max(int(time), _FIRST_NS), _LAST_NS)
