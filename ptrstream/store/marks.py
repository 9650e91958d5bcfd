"""Manual marks: periods for which the user has set the mode. Marks never overlap."""

import sqlite3
from typing import NamedTuple


class ModeMark(NamedTuple):
    """One mark. If `end_ns` is None, it holds until the user ends it."""

    start_ns: int
    end_ns: int | None
    mode: str


def at(connection: sqlite3.Connection, time_ns: int) -> ModeMark | None:
    """Return the mark that holds at `time_ns`, if any."""
    query = "SELECT start_ns, end_ns, mode FROM marks WHERE start_ns <= ? ORDER BY start_ns DESC LIMIT 1"
    found = (ModeMark(*row) for row in connection.execute(query, (time_ns,)).fetchall())
    return next((mark for mark in found if mark.end_ns is None or time_ns < mark.end_ns), None)


def end(connection: sqlite3.Connection, time_ns: int) -> ModeMark | None:
    """End all marks at `time_ns`, and return the one that held."""
    # A mark lies in the future only if the clock has been set back. It must not apply a second time.
    future = connection.execute(
        "SELECT start_ns, end_ns, mode FROM marks WHERE start_ns >= ? ORDER BY start_ns DESC LIMIT 1",
        (time_ns,),
    ).fetchall()
    connection.execute("DELETE FROM marks WHERE start_ns >= ?", (time_ns,))
    if mark := at(connection, time_ns):
        connection.execute("UPDATE marks SET end_ns = ? WHERE start_ns = ?", (time_ns, mark.start_ns))
    return ModeMark(*future[0]) if future else mark


def begin(connection: sqlite3.Connection, mark: ModeMark) -> None:
    """Store a mark, and end the previous one."""
    end(connection, mark.start_ns)
    connection.execute("INSERT INTO marks VALUES (?, ?, ?)", mark)
