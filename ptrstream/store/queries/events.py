"""Queries for the newest events."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ptrstream.model import Event
from ptrstream.store import rows

_MAX_DATA_BYTES = 16 << 20
_SINK_EVENTS_SEARCHED = 1_000


class EventHeader(NamedTuple):
    """A stored event without its data."""

    id: int
    type: str
    time_ns: int
    message: str


def newest_event_id(connection: sqlite3.Connection) -> int:
    """Return the id of the last event, or 0 if there is none."""
    return int(connection.execute("SELECT max(id) FROM events").fetchall()[0][0] or 0)


def events_after(connection: sqlite3.Connection, event_id: int) -> list[EventHeader]:
    """Return the events that were stored after that one, oldest first."""
    query = "SELECT id, type, time_ns, message FROM events WHERE id > ? ORDER BY id"
    return [EventHeader(*row) for row in connection.execute(query, (event_id,)).fetchall()]


def latest_events(
    connection: sqlite3.Connection,
    types: Sequence[str],
    limit: int,
    start_ns: int | None = None,
    end_ns: int | None = None,
) -> tuple[list[Event], bool]:
    """Return the latest events of a period, latest first, and whether the period has more.

    Without `types`, all types count. Fewer than `limit` events are returned if their data are very large.
    """
    of_type = f"AND type IN ({', '.join('?' * len(types))})" if types else ""
    period = -(2**63) if start_ns is None else start_ns, 2**63 - 1 if end_ns is None else end_ns
    found = connection.execute(
        f"""SELECT type, time_ns, message, data FROM events WHERE time_ns >= ? AND time_ns < ? {of_type}
            ORDER BY time_ns DESC, id DESC LIMIT ?""",
        (*period, *types, limit + 1),
    )
    events: list[Event] = []
    data_bytes = 0
    for row in found:
        if len(events) == limit or data_bytes > _MAX_DATA_BYTES:
            return events, True
        data_bytes += len(row["data"])
        events.append(rows.event_from(row))
    return events, False


def count_gaps(connection: sqlite3.Connection, since_ns: int) -> tuple[int, int]:
    """Return the number of gaps since that time, and how many spectra are known to be missing in them."""
    gaps, missed_spectra = connection.execute(
        """SELECT count(*), total(json_extract(data, '$.missed')) FROM events
           WHERE time_ns >= ? AND type IN ('gap', 'time_gap')""",
        (since_ns,),
    ).fetchone()
    return int(gaps), int(missed_spectra)


def last_sink_events(connection: sqlite3.Connection) -> dict[str, EventHeader]:
    """Return, by the name of each sink, the last event that says that it went down, came up or refused."""
    found = connection.execute(
        """SELECT json_extract(data, '$.sink'), id, type, time_ns, message FROM events
           WHERE type IN ('sink_down', 'sink_up', 'sink_refused') ORDER BY id DESC LIMIT ?""",
        (_SINK_EVENTS_SEARCHED,),
    ).fetchall()
    return {row[0]: EventHeader(*row[1:]) for row in reversed(found)}


def count_source_events(
    connection: sqlite3.Connection, event_id: int, limit: int
) -> Counter[tuple[str, str]]:
    """Count the events that belong to no result, by type and message.

    Only the newest `limit` of those after `event_id` are counted.
    """
    query = "SELECT type, message FROM events WHERE result_id IS NULL AND id > ? ORDER BY id DESC LIMIT ?"
    return Counter(
        (kind, message) for kind, message in connection.execute(query, (event_id, limit)).fetchall()
    )
