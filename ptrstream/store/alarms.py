"""The state of each alarm, and the memory of the alarm rules.

The state follows the events of type ``alarm``. Both are committed together with the result that changed
them, so they stay right when a restart reads spectra again.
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
from ptrstream.store.database import as_store_error, connect, require_store, store_file, transaction

TYPE = "alarm"
RAISED, ACKNOWLEDGED, CLEARED = "raised", "acknowledged", "cleared"
_MAX_CLEARED_LISTED = 100
_MAX_NAME_LENGTH = 100


def current(connection: sqlite3.Connection) -> list[dict[str, Any]]:
    """Return the active alarms, then those that cleared lately without being acknowledged; newest first.

    Each has the data of the event that raised it, with ``state`` as it is now. It also has ``message``,
    ``by``, ``active``, and the ISO times ``time`` (when it was raised), ``acknowledged`` and ``cleared``.
    """
    found = connection.execute(
        """SELECT time_ns, message, data, acknowledged_ns, acknowledged_by, cleared_ns FROM alarms
           WHERE listed = 1 ORDER BY cleared_ns IS NOT NULL, rowid DESC"""
    ).fetchall()
    return [_as_dict(*row) for row in found]


def active(connection: sqlite3.Connection) -> list[dict[str, Any]]:
    """Return the alarms that are not cleared, in the form of `current`."""
    return [alarm for alarm in current(connection) if alarm["active"]]


def acknowledge(store_path: Path, alarm_id: str, by: str) -> bool:
    """Acknowledge an alarm, from any thread or process. Return False if there is no such alarm.

    Acknowledging an alarm a second time changes nothing.
    """
    file = store_file(store_path)
    require_store(file)
    with (
        as_store_error(file),
        contextlib.closing(connect(file, write=True)) as connection,
        transaction(connection),
    ):
        query = "SELECT message, data, cleared_ns FROM alarms WHERE id = ?"
        if not (found := connection.execute(query, (rows.storable(alarm_id),)).fetchall()):
            return False
        message, data, cleared_ns = found[0]
        by = one_line(by)[:_MAX_NAME_LENGTH]
        data = json.loads(data) | {"state": ACKNOWLEDGED, "by": by, "active": cleared_ns is None}
        event = Event(TYPE, time.time_ns(), f"acknowledged by {by}: {message}", data)
        if apply_event(connection, event):
            connection.execute(
                "INSERT INTO events (time_ns, type, message, data) VALUES (:time_ns, :type, :message, :data)",
                rows.event_row(event),
            )
    return True


def apply_event(connection: sqlite3.Connection, event: Event) -> bool:
    """Change the state of an alarm as `event` says. Return False if this change is stored already.

    Call this within the transaction that stores the event.
    """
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
        # Nobody needs to acknowledge an alarm that only informs, or one that continues under a new id.
        row["settled"] = event.data.get("severity") == "info" or bool(event.data.get("settled"))
        query = """UPDATE alarms SET cleared_ns = :time_ns, listed = acknowledged_ns IS NULL AND NOT :settled
                   WHERE id = :id AND cleared_ns IS NULL"""
    if not connection.execute(query, row).rowcount:
        return not connection.execute("SELECT 1 FROM alarms WHERE id = :id", row).fetchall()
    if state == CLEARED:
        connection.execute(
            f"""UPDATE alarms SET listed = 0 WHERE rowid IN (
                    SELECT rowid FROM alarms WHERE listed = 1 AND cleared_ns IS NOT NULL
                    ORDER BY rowid DESC LIMIT -1 OFFSET {_MAX_CLEARED_LISTED})"""
        )
    return True


def prune(connection: sqlite3.Connection, before_ns: int) -> None:
    """Delete a few of the oldest alarms that cleared before `before_ns` and are no longer listed."""
    connection.execute(
        """DELETE FROM alarms WHERE rowid IN (SELECT rowid FROM alarms ORDER BY rowid LIMIT 200)
           AND listed = 0 AND cleared_ns < ?""",
        (before_ns,),
    )


def read_memory(connection: sqlite3.Connection) -> dict[str, str]:
    """Return the memory of the alarm rules, as JSON texts by key."""
    return {row[0]: row[1] for row in connection.execute("SELECT key, json FROM alarm_memory").fetchall()}


def write_memory(connection: sqlite3.Connection, changes: Mapping[str, str | None]) -> None:
    """Store changes to the memory of the alarm rules. The value None deletes a key."""
    for key, text in changes.items():
        if text is None:
            connection.execute("DELETE FROM alarm_memory WHERE key = ?", (key,))
        else:
            connection.execute("REPLACE INTO alarm_memory VALUES (?, ?)", (key, text))


def _as_dict(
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
