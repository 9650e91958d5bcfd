"""Read the rows that one sink is to send, and record what it has taken. `progress.py` has the terms."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ptrstream.model import Event, Method, Result
from ptrstream.store import rows
from ptrstream.store.database import StoreError, as_store_error, transaction
from ptrstream.store.reader import StoreReader

_PAGE_VALUES = 50_000
_THIS_SINK = "sink = ? AND log = ?"


class Span(NamedTuple):
    """A range of ids in one log, with both ends included."""

    first: int
    last: int


class DeliveryRecord(StoreReader):
    """The connection of one sink to the store. Use it from one thread at a time.

    `log` is `RESULTS` or `EVENTS`. It becomes part of a query, so it must never be text from a user.
    """

    _writes = True

    def __init__(self, path: Path, sink_name: str) -> None:
        super().__init__(path)
        self._sink = sink_name
        self.abandoned = False
        """Set this from any thread to stop a long read whose result nobody waits for."""
        # No entry waits for the disk: if a power cut undoes one, a batch is only sent twice.
        self._select("PRAGMA synchronous = NORMAL", ())

    def newest(self, log: str) -> int:
        """Return the highest id, or 0 if the log is empty."""
        return int(self._select(f"SELECT coalesce(max(id), 0) FROM {log}", ())[0][0])

    def find(
        self, log: str, span: Span, *, last: bool, where: str = "1", values: tuple[object, ...] = ()
    ) -> int:
        """Return the first or last id in `span` whose row meets the SQL condition; 0 if none does."""
        order = "DESC" if last else "ASC"
        query = f"SELECT id FROM {log} NOT INDEXED WHERE id BETWEEN ? AND ? AND ({where}) ORDER BY id {order}"
        found = self._select(f"{query} LIMIT 1", (*span, *values))
        return int(found[0][0]) if found else 0

    def during(self, log: str, start_ns: int, end_ns: int) -> Span:
        """Return the smallest span that holds all rows of that time.

        If a clock has stepped back, the span also holds rows of other times.
        """
        query = f"SELECT min(+id), max(+id) FROM {log} WHERE time_ns >= ? AND time_ns < ?"
        first, last = self._select(query, (start_ns, end_ns))[0]
        return Span(first or 1, last or 0)

    def count(self, log: str, span: Span) -> int:
        """Return how many rows of `span` are still stored."""
        return int(self._select(f"SELECT count(*) FROM {log} WHERE id BETWEEN ? AND ?", span)[0][0])

    def columns(self, log: str, row_id: int, names: str) -> sqlite3.Row | None:
        """Return some columns of one row. `names` are separated by commas."""
        found = self._select(f"SELECT {names} FROM {log} WHERE id = ?", (row_id,))
        return found[0] if found else None

    def results_in(self, span: Span) -> Iterator[Result]:
        """Yield the results of `span`, in order of id."""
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
        """Yield each result that is the first with its quality in its period of the clock."""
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
        """Return the events, each with the number of earlier events of the same type and time."""
        found = self._select(
            """SELECT *, (
                   SELECT count(*) FROM events AS earlier
                   WHERE earlier.time_ns = this.time_ns AND earlier.type = this.type AND earlier.id < this.id
               ) AS earlier_count FROM events AS this WHERE id BETWEEN ? AND ? ORDER BY id""",
            span,
        )
        return [(rows.event_from(row), row["earlier_count"]) for row in found]

    def method_at(self, time_ns: int) -> Method | None:
        """Return the method of the last result before `time_ns`, or else that of the oldest result."""
        query = "SELECT method_id FROM results WHERE time_ns < ? ORDER BY time_ns DESC LIMIT 1"
        found = self._select(query, (time_ns,)) or self._select(
            "SELECT method_id FROM results ORDER BY id LIMIT 1", ()
        )
        return self._method(found[0][0]) if found else None

    def head(self, log: str) -> tuple[int, int]:
        """Return the head, and the last id that was sent in any form. Both are 0 for a new sink.

        They differ while an average has been sent for a period that is still open.
        """
        found = self._select(
            f"SELECT head_id, shown_id FROM sink_heads WHERE {_THIS_SINK}", (self._sink, log)
        )
        return (found[0][0], found[0][1]) if found else (0, 0)

    def backlog_span(self, log: str, *, newest: bool = False) -> Span | None:
        """Return the oldest or the newest span of the backlog."""
        query = f"SELECT first_id, last_id FROM sink_spans WHERE {_THIS_SINK} AND refusal IS NULL"
        found = self._select(
            f"{query} ORDER BY first_id {'DESC' if newest else 'ASC'} LIMIT 1", (self._sink, log)
        )
        return Span(*found[0]) if found else None

    def set_aside(self, log: str) -> list[Span]:
        """Return the spans that the sink has refused."""
        query = f"""SELECT first_id, last_id FROM sink_spans
                    WHERE {_THIS_SINK} AND refusal NOT NULL ORDER BY first_id"""
        return [Span(*row) for row in self._select(query, (self._sink, log))]

    def advance(self, log: str, head: int, sent: Span, period_ns: int, refusal: str | None) -> None:
        """Move the head to the end of `sent`. The rows between the old `head` and `sent` become backlog.

        With a `refusal`, which is the answer of the sink, `sent` is set aside.
        """
        move = (
            "REPLACE INTO sink_heads VALUES (?, ?, ?, ?, ?)",
            (self._sink, log, sent.last, sent.last, period_ns),
        )
        if sent.first == head + 1 and refusal is None:
            # The usual case is one statement, so that the engine never waits for this thread.
            self._select(*move)
            return
        with as_store_error(self._file), transaction(self._connection):
            self._select(*move)
            self._add_span(log, Span(head + 1, sent.first - 1), None)
            if refusal is not None:
                self._add_refused_span(log, sent, refusal)

    def set_head(self, log: str, head: int, shown: int, period_ns: int) -> None:
        """Store the two ids that `head` returns. `period_ns` is the averaging period, or 0."""
        self._select(
            "REPLACE INTO sink_heads VALUES (?, ?, ?, ?, ?)", (self._sink, log, head, shown, period_ns)
        )

    def settle(self, log: str, sent: Span, refusal: str | None = None) -> None:
        """Record that backlog or refused rows within `sent` have now been taken.

        With a `refusal`, they are set aside instead.
        """
        with as_store_error(self._file), transaction(self._connection):
            touched = self._select(
                f"""SELECT first_id, last_id, refusal FROM sink_spans
                    WHERE {_THIS_SINK} AND first_id BETWEEN coalesce(
                        (SELECT max(first_id) FROM sink_spans WHERE {_THIS_SINK} AND first_id <= ?), 0
                    ) AND ? AND last_id >= ?""",
                (self._sink, log, self._sink, log, *sent, sent.first),
            )
            for first, last, earlier in touched:
                self._select(
                    f"DELETE FROM sink_spans WHERE {_THIS_SINK} AND first_id = ?", (self._sink, log, first)
                )
                self._add_span(log, Span(first, sent.first - 1), earlier)
                self._add_span(log, Span(sent.last + 1, last), earlier)
                if refusal is not None:
                    self._add_refused_span(log, Span(max(first, sent.first), min(last, sent.last)), refusal)

    def _add_refused_span(self, log: str, span: Span, refusal: str) -> None:
        # Neighbouring spans are joined, or a sink that refuses every spectrum would cost a row for each.
        joined = self._connection.execute(
            f"""UPDATE sink_spans SET last_id = ?, refusal = ?
                WHERE {_THIS_SINK} AND last_id = ? AND refusal NOT NULL
                AND first_id = (SELECT max(first_id) FROM sink_spans WHERE {_THIS_SINK} AND first_id < ?)""",
            (span.last, refusal, self._sink, log, span.first - 1, self._sink, log, span.first),
        )
        if not joined.rowcount:
            self._add_span(log, span, refusal)

    def _add_span(self, log: str, span: Span, refusal: str | None) -> None:
        if span.first <= span.last:
            self._select("INSERT INTO sink_spans VALUES (?, ?, ?, ?, ?)", (self._sink, log, *span, refusal))
