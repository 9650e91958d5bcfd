"""One sink's view of the store: the rows that it follows, and its entries in the delivery tables."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ptrstream.model import Event, Method, Result
from ptrstream.store import rows
from ptrstream.store.database import StoreError, naming_errors, transaction
from ptrstream.store.reader import StoreReader

_PAGE_VALUES = 50_000
_MINE = "sink = ? AND log = ?"


class Span(NamedTuple):
    """Ids of one log, both ends included."""

    first: int
    last: int


class DeliveryRecord(StoreReader):
    """Use it from one thread at a time. `log` is always the name of a table, never the user's text."""

    _writes = True

    def __init__(self, path: Path, sink_name: str) -> None:
        super().__init__(path)
        self._sink = sink_name
        self.abandoned = False
        """Set from any thread, to end a long read whose outcome nobody waits for."""
        # An entry that a power cut undoes only makes a batch go twice, so none waits for the disk.
        self._select("PRAGMA synchronous = NORMAL", ())

    def newest(self, log: str) -> int:
        return int(self._select(f"SELECT coalesce(max(id), 0) FROM {log}", ())[0][0])

    def find(
        self, log: str, span: Span, *, last: bool, where: str = "1", values: tuple[object, ...] = ()
    ) -> int:
        """The first or last id in `span` of a row that meets `where`; 0 if there is none."""
        order = "DESC" if last else "ASC"
        query = f"SELECT id FROM {log} NOT INDEXED WHERE id BETWEEN ? AND ? AND ({where}) ORDER BY id {order}"
        found = self._select(f"{query} LIMIT 1", (*span, *values))
        return int(found[0][0]) if found else 0

    def during(self, log: str, start_ns: int, end_ns: int) -> Span:
        """The ids around all rows of that time, and around others too if a clock has stepped back."""
        query = f"SELECT min(+id), max(+id) FROM {log} WHERE time_ns >= ? AND time_ns < ?"
        first, last = self._select(query, (start_ns, end_ns))[0]
        return Span(first or 1, last or 0)

    def count(self, log: str, span: Span) -> int:
        return int(self._select(f"SELECT count(*) FROM {log} WHERE id BETWEEN ? AND ?", span)[0][0])

    def columns(self, log: str, row_id: int, names: str) -> sqlite3.Row | None:
        found = self._select(f"SELECT {names} FROM {log} WHERE id = ?", (row_id,))
        return found[0] if found else None

    def results_in(self, span: Span) -> Iterator[Result]:
        first, last = span
        while first <= last and (
            page := self._result_page(
                "id BETWEEN :a AND :b ORDER BY id", {"a": first, "b": last}, _PAGE_VALUES
            )
        ):
            if self.abandoned:
                raise StoreError(f"{self._file}: reading was stopped")
            yield from (result for _, result in page)
            first = page[-1][0] + 1

    def first_with_quality(self, span: Span, period_ns: int) -> Iterator[Result]:
        """Those results that are the first in the log to have their quality in their period of the clock."""
        found = self._select(
            """SELECT id FROM results AS this NOT INDEXED
               WHERE id BETWEEN :a AND :b AND quality_id NOT NULL AND NOT EXISTS (
                   SELECT 1 FROM results INDEXED BY results_by_quality
                   WHERE quality_id = this.quality_id AND +id < this.id
                   AND time_ns >= this.time_ns - (this.time_ns % :p + :p) % :p
                   AND time_ns < this.time_ns - (this.time_ns % :p + :p) % :p + :p
               ) ORDER BY id""",
            {"a": span.first, "b": span.last, "p": period_ns},
        )
        for (row_id,) in found:
            yield from self.results_in(Span(row_id, row_id))

    def events_in(self, span: Span) -> list[tuple[Event, int]]:
        """Each with the number of earlier events that share its type and time."""
        found = self._select(
            """SELECT *, (
                   SELECT count(*) FROM events AS earlier
                   WHERE earlier.time_ns = this.time_ns AND earlier.type = this.type AND earlier.id < this.id
               ) AS earlier_count FROM events AS this WHERE id BETWEEN ? AND ? ORDER BY id""",
            span,
        )
        return [(rows.event_from(row), row["earlier_count"]) for row in found]

    def method_at(self, time_ns: int) -> Method | None:
        """That of the last result before `time_ns`, or else of the oldest."""
        query = "SELECT method_id FROM results WHERE time_ns < ? ORDER BY time_ns DESC LIMIT 1"
        found = self._select(query, (time_ns,)) or self._select(
            "SELECT method_id FROM results ORDER BY id LIMIT 1", ()
        )
        return self._method(found[0][0]) if found else None

    def head(self, log: str) -> tuple[int, int]:
        """The last id dealt with for good, and the last that has gone out in any form. A new sink has 0."""
        found = self._select(f"SELECT head_id, shown_id FROM sink_heads WHERE {_MINE}", (self._sink, log))
        return (found[0][0], found[0][1]) if found else (0, 0)

    def owed(self, log: str, *, newest: bool = False) -> Span | None:
        """The oldest or the newest span that is owed."""
        query = f"SELECT first_id, last_id FROM sink_spans WHERE {_MINE} AND refusal IS NULL"
        found = self._select(
            f"{query} ORDER BY first_id {'DESC' if newest else 'ASC'} LIMIT 1", (self._sink, log)
        )
        return Span(*found[0]) if found else None

    def set_aside(self, log: str) -> list[Span]:
        query = (
            f"SELECT first_id, last_id FROM sink_spans WHERE {_MINE} AND refusal NOT NULL ORDER BY first_id"
        )
        return [Span(*row) for row in self._select(query, (self._sink, log))]

    def advance(self, log: str, head: int, sent: Span, period_ns: int, refusal: str | None) -> None:
        """Move on from `head` to the end of `sent`. What lies between the two is owed from now on."""
        move = (
            "REPLACE INTO sink_heads VALUES (?, ?, ?, ?, ?)",
            (self._sink, log, sent.last, sent.last, period_ns),
        )
        if sent.first == head + 1 and refusal is None:
            # The usual case is one statement, so that the engine never waits for this thread.
            self._select(*move)
            return
        with naming_errors(self._file), transaction(self._connection):
            self._select(*move)
            self._add(log, Span(head + 1, sent.first - 1), None)
            if refusal is not None:
                self._put_aside(log, sent, refusal)

    def show(self, log: str, head: int, shown: int, period_ns: int) -> None:
        """Note that the open period has gone out as far as `shown`."""
        self._select(
            "REPLACE INTO sink_heads VALUES (?, ?, ?, ?, ?)", (self._sink, log, head, shown, period_ns)
        )

    def settle(self, log: str, sent: Span, refusal: str | None = None) -> None:
        """What was owed or set aside within `sent` has been taken, or with a `refusal` is set aside."""
        with naming_errors(self._file), transaction(self._connection):
            touched = self._select(
                f"""SELECT first_id, last_id, refusal FROM sink_spans
                    WHERE {_MINE} AND first_id BETWEEN coalesce(
                        (SELECT max(first_id) FROM sink_spans WHERE {_MINE} AND first_id <= ?), 0
                    ) AND ? AND last_id >= ?""",
                (self._sink, log, self._sink, log, *sent, sent.first),
            )
            for first, last, earlier in touched:
                self._select(
                    f"DELETE FROM sink_spans WHERE {_MINE} AND first_id = ?", (self._sink, log, first)
                )
                self._add(log, Span(first, sent.first - 1), earlier)
                self._add(log, Span(sent.last + 1, last), earlier)
                if refusal is not None:
                    self._put_aside(log, Span(max(first, sent.first), min(last, sent.last)), refusal)

    def _put_aside(self, log: str, span: Span, refusal: str) -> None:
        # A sink that refuses something of every spectrum would otherwise cost a row for each.
        joined = self._connection.execute(
            f"""UPDATE sink_spans SET last_id = ?, refusal = ?
                WHERE {_MINE} AND last_id = ? AND refusal NOT NULL
                AND first_id = (SELECT max(first_id) FROM sink_spans WHERE {_MINE} AND first_id < ?)""",
            (span.last, refusal, self._sink, log, span.first - 1, self._sink, log, span.first),
        )
        if not joined.rowcount:
            self._add(log, span, refusal)

    def _add(self, log: str, span: Span, refusal: str | None) -> None:
        if span.first <= span.last:
            self._select("INSERT INTO sink_spans VALUES (?, ?, ?, ?, ?)", (self._sink, log, *span, refusal))
