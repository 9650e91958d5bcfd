"""An index of the zeros and calibrations among the events, whose data are too large to search.

A record's kind is made of its type, reagent ion and normalisation, and of whether it was applied.
"""

import sqlite3
from collections.abc import Iterator

from ptrstream.model import Event
from ptrstream.store import rows

TYPES = ("zero", "calibration")
_KEPT_PER_KIND = 24
"""A fit of the background against humidity uses this many zeros."""
_MAX_INTEGER = 2**63 - 1


LATEST = f"""SELECT event_id FROM (
    SELECT event_id, row_number() OVER (PARTITION BY kind ORDER BY event_id DESC) AS age
    FROM records WHERE time_ns < :before_ns AND result_id <= :result_id
) WHERE age <= {_KEPT_PER_KIND}"""
"""Selects the ids of the events that an engine needs to carry on from that time and result."""


def add(connection: sqlite3.Connection, event: Event, event_id: int, result_id: int) -> None:
    """Enter an event in the index if it is a zero or a calibration."""
    if event.type in TYPES and "normalisation" in event.data:
        data = event.data
        kind = ascii(
            (event.type, data.get("chemistry"), data["normalisation"], bool(data.get("applied", True)))
        )
        connection.execute(
            "INSERT INTO records VALUES (?, ?, ?, ?)", (event_id, result_id, int(event.time_ns), kind)
        )


def latest(
    connection: sqlite3.Connection, *, result_id: int = _MAX_INTEGER, before_ns: int = _MAX_INTEGER
) -> Iterator[Event]:
    """Return the last few events of each kind, up to `result_id` and before `before_ns`, oldest first."""
    query = f"SELECT * FROM events WHERE id IN ({LATEST}) ORDER BY id"
    found = connection.execute(query, {"result_id": result_id, "before_ns": before_ns}).fetchall()
    return map(rows.event_from, found)


def last_result_id(connection: sqlite3.Connection) -> int:
    """Return the id of the result that the last record came with, or 0 if there is none."""
    return int(connection.execute("SELECT max(result_id) FROM records").fetchall()[0][0] or 0)
