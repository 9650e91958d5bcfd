"""The state of each alarm, kept in step with the `alarm` events, and what the rules remember.

Both are committed together with the result that changed them, so they hold whatever a restart replays.
"""

import contextlib
import json
import sqlite3
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Event
from ptrstream.store import rows
from ptrstream.store.database import connect, naming_errors, store_file, transaction

TYPE = "alarm"
RAISED, ACKNOWLEDGED, CLEARED = "raised", "acknowledged", "cleared"
_CLEARED_SHOWN = 100
_LONGEST_NAME = 100

SCHEMA: tuple[str, ...] = (
    # time_ns, message and data are those of the raise, whose event retention may delete.
    """CREATE TABLE alarms (
        id TEXT NOT NULL UNIQUE,
        time_ns INTEGER NOT NULL,
        message TEXT NOT NULL,
        data TEXT NOT NULL,
        acknowledged_ns INTEGER,
        acknowledged_by TEXT,
        cleared_ns INTEGER,
        listed INTEGER NOT NULL DEFAULT 1
    )""",
    "CREATE INDEX alarms_listed ON alarms (listed) WHERE listed = 1",
    "CREATE TABLE alarm_memory (key TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID",
)


def current(connection: sqlite3.Connection) -> list[dict[str, Any]]:
    """The alarms that are not cleared, then the last ones that cleared unacknowledged; newest first.

    Each has the data of its raise, with ``state`` as it is now, and ``message``, ``time`` (of the raise),
    ``acknowledged`` and ``cleared`` (ISO times or None), ``by`` and ``active``.
    """
    found = connection.execute(
        """SELECT time_ns, message, data, acknowledged_ns, acknowledged_by, cleared_ns FROM alarms
           WHERE listed = 1 ORDER BY cleared_ns IS NOT NULL, rowid DESC"""
    ).fetchall()
    return [_described(*row) for row in found]


def active(connection: sqlite3.Connection) -> list[dict[str, Any]]:
    return [alarm for alarm in current(connection) if alarm["active"]]


def request_acknowledge(store_path: Path, alarm_id: str, by: str) -> bool:
    """From any thread or process. False if no such alarm is known; a second time changes nothing."""
    file = store_file(store_path)
    # A store that is missing means a wrong path, and must not be made.
    connect(file, write=False).close()
    with (
        naming_errors(file),
        contextlib.closing(connect(file, write=True)) as connection,
        transaction(connection),
    ):
        query = "SELECT message, data, cleared_ns FROM alarms WHERE id = ?"
        if not (found := connection.execute(query, (rows.storable(alarm_id),)).fetchall()):
            return False
        message, data, cleared_ns = found[0]
        by = one_line(by)[:_LONGEST_NAME]
        data = json.loads(data) | {"state": ACKNOWLEDGED, "by": by, "active": cleared_ns is None}
        event = Event(TYPE, time.time_ns(), f"acknowledged by {by}: {message}", data)
        if apply(connection, event):
            connection.execute(
                "INSERT INTO events (time_ns, type, message, data) VALUES (:time_ns, :type, :message, :data)",
                rows.event_row(event),
            )
    return True


def apply(connection: sqlite3.Connection, event: Event) -> bool:
    """Within the transaction that stores `event`. False if this change of state is known already."""
    row = rows.event_row(event) | {"id": rows.storable(str(event.data.get("id")))}
    state = event.data.get("state")
    if state == RAISED:
        query = """INSERT OR IGNORE INTO alarms (id, time_ns, message, data)
                   VALUES (:id, :time_ns, :message, :data)"""
    elif state == ACKNOWLEDGED:
        row["by"] = rows.storable(str(event.data.get("by", "")))
        query = """UPDATE alarms SET acknowledged_ns = :time_ns, acknowledged_by = :by,
                   listed = cleared_ns IS NULL WHERE id = :id AND acknowledged_ns IS NULL"""
    else:
        # What is only for information needs no acknowledging, nor what goes on as another alarm.
        row["settled"] = event.data.get("severity") == "info" or bool(event.data.get("settled"))
        query = """UPDATE alarms SET cleared_ns = :time_ns, listed = acknowledged_ns IS NULL AND NOT :settled
                   WHERE id = :id AND cleared_ns IS NULL"""
    if not connection.execute(query, row).rowcount:
        return not connection.execute("SELECT 1 FROM alarms WHERE id = :id", row).fetchall()
    if state == CLEARED:
        connection.execute(
            f"""UPDATE alarms SET listed = 0 WHERE rowid IN (
                    SELECT rowid FROM alarms WHERE listed = 1 AND cleared_ns IS NOT NULL
                    ORDER BY rowid DESC LIMIT -1 OFFSET {_CLEARED_SHOWN})"""
        )
    return True


def prune(connection: sqlite3.Connection, before_ns: int) -> None:
    """Forget the oldest few of those that are over."""
    connection.execute(
        """DELETE FROM alarms WHERE rowid IN (SELECT rowid FROM alarms ORDER BY rowid LIMIT 200)
           AND listed = 0 AND cleared_ns < ?""",
        (before_ns,),
    )


def recall(connection: sqlite3.Connection) -> dict[str, str]:
    return {row[0]: row[1] for row in connection.execute("SELECT key, json FROM alarm_memory").fetchall()}


def remember(connection: sqlite3.Connection, changes: Mapping[str, str | None]) -> None:
    """None forgets a key."""
    for key, text in changes.items():
        if text is None:
            connection.execute("DELETE FROM alarm_memory WHERE key = ?", (key,))
        else:
            connection.execute("REPLACE INTO alarm_memory VALUES (?, ?)", (key, text))


def _described(
    time_ns: int, message: str, data: str, acknowledged_ns: int | None, by: str | None, cleared_ns: int | None
) -> dict[str, Any]:
    state = CLEARED if cleared_ns is not None else RAISED if acknowledged_ns is None else ACKNOWLEDGED
    return {
        **json.loads(data),
        "state": state,
        "message": message,
        "time": iso_time(time_ns),
        "acknowledged": None if acknowledged_ns is None else iso_time(acknowledged_ns),
        "by": by,
        "cleared": None if cleared_ns is None else iso_time(cleared_ns),
        "active": cleared_ns is None,
    }
