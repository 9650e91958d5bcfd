"""The stored events that belong to no result, such as those of the source."""

import sqlite3
from collections import Counter


def count_after(connection: sqlite3.Connection, event_id: int, limit: int) -> Counter[tuple[str, str]]:
    """Count these events by type and message: the newest `limit` of those that came after `event_id`."""
    query = "SELECT type, message FROM events WHERE result_id IS NULL AND id > ? ORDER BY id DESC LIMIT ?"
    return Counter(
        (kind, message) for kind, message in connection.execute(query, (event_id, limit)).fetchall()
    )
