"""What each sink has taken. A sink follows one or more logs: tables whose ids only rise.

Everything up to a sink's head has been taken, but for its spans. A span is still owed, or has been set aside.
"""

import sqlite3
from collections.abc import Iterable

from ptrstream.config.sections.notify import MQTT_PREFIX, WEBHOOK_PREFIX

RESULTS, EVENTS = "results", "events"
_LAST_ID = 2**62

SCHEMA: tuple[str, ...] = (
    # Ids after head_id up to shown_id went out in an average whose period was still open.
    """CREATE TABLE sink_heads (
        sink TEXT NOT NULL,
        log TEXT NOT NULL,
        head_id INTEGER NOT NULL,
        shown_id INTEGER NOT NULL,
        period_ns INTEGER NOT NULL,
        PRIMARY KEY (sink, log)
    ) WITHOUT ROWID""",
    # Spans never overlap. `refusal` is the sink's answer to one that is set aside, and NULL if it is owed.
    """CREATE TABLE sink_spans (
        sink TEXT NOT NULL,
        log TEXT NOT NULL,
        first_id INTEGER NOT NULL,
        last_id INTEGER NOT NULL,
        refusal TEXT,
        PRIMARY KEY (sink, log, first_id)
    ) WITHOUT ROWID""",
    "CREATE INDEX sink_spans_owed ON sink_spans (sink, log, first_id) WHERE refusal IS NULL",
)

# Retention may have been told to remove what a sink was still owed.
_OLDEST = "(SELECT min(id) FROM results)"
_IN_SPANS = f"""SELECT coalesce(sum(max(last_id - max(first_id, {_OLDEST}) + 1, 0)), 0)
    FROM sink_spans WHERE sink = :sink AND log = 'results' AND refusal IS"""


def backlog(connection: sqlite3.Connection, sink_name: str) -> int:
    """How many results wait for a sink, without those that are set aside."""
    if not _takes_results(sink_name):
        return 0
    # One statement, so that head and spans are of one moment.
    query = f"""SELECT ({_IN_SPANS} NULL) + max(0, (SELECT max(id) FROM results) - max({_OLDEST} - 1,
        coalesce((SELECT shown_id FROM sink_heads WHERE sink = :sink AND log = 'results'), 0)))"""
    return int(connection.execute(query, {"sink": sink_name}).fetchall()[0][0] or 0)


def set_aside(connection: sqlite3.Connection, sink_name: str) -> int:
    """How many results are in batches that a sink has refused."""
    return int(connection.execute(f"{_IN_SPANS} NOT NULL", {"sink": sink_name}).fetchall()[0][0])


def taken_through(connection: sqlite3.Connection, sink_names: Iterable[str]) -> tuple[int, int]:
    """The result id and the event id up to which all these sinks have everything."""
    names = list(sink_names)
    of_results = [name for name in names if _takes_results(name)]
    return _taken_by_all(connection, of_results, RESULTS), _taken_by_all(connection, names, EVENTS)


def unneeded(connection: sqlite3.Connection, sink_names: Iterable[str]) -> list[tuple[int, int]]:
    """The first and last ids of the stretches of results that no sink needs, in order.

    They end before the first result that is owed, but go on past a batch that is set aside.
    """
    needed: list[tuple[int, int]] = []
    for name in filter(_takes_results, sink_names):
        # One statement, so that head and spans are of one moment.
        found = connection.execute(
            """SELECT head_id + 1, :end, period_ns FROM sink_heads WHERE sink = :sink AND log = :log
               UNION ALL SELECT first_id, CASE WHEN refusal IS NULL THEN :end ELSE last_id END, period_ns
               FROM sink_spans JOIN sink_heads USING (sink, log) WHERE sink = :sink AND log = :log""",
            {"log": RESULTS, "sink": name, "end": _LAST_ID},
        ).fetchall()
        for first, last, period_ns in found or [(1, _LAST_ID, 0)]:
            needed.append((_spared_through(connection, RESULTS, first - 1, period_ns) + 1, last))
    free, start = [], 1
    for first, last in [*sorted(needed), (_LAST_ID, _LAST_ID)]:
        if start < first:
            free.append((start, first - 1))
        start = max(start, last + 1)
    return free


def _takes_results(sink_name: str) -> bool:
    """The others are owed only events. MQTT's live values are never owed."""
    return not sink_name.startswith((MQTT_PREFIX, WEBHOOK_PREFIX))


def _taken_by_all(connection: sqlite3.Connection, names: list[str], log: str) -> int:
    newest = connection.execute(f"SELECT coalesce(max(id), 0) FROM {log}").fetchall()[0][0]
    return min([int(newest), *(_taken(connection, name, log) for name in names)])


def _taken(connection: sqlite3.Connection, sink_name: str, log: str) -> int:
    found = connection.execute(
        """SELECT period_ns, coalesce(
               (SELECT min(first_id) - 1 FROM sink_spans WHERE sink = :sink AND log = :log), head_id
           ) FROM sink_heads WHERE sink = :sink AND log = :log""",
        {"sink": sink_name, "log": log},
    ).fetchall()
    period_ns, through = found[0] if found else (0, 0)
    return _spared_through(connection, log, through, period_ns)


def _spared_through(connection: sqlite3.Connection, log: str, through: int, period_ns: int) -> int:
    """The last id that is not needed to send what follows `through`."""
    if period_ns:
        # An average's time stamp depends on what came before it in its period, so that stays, and one more.
        through = connection.execute(
            f"""WITH next AS (
                    SELECT time_ns - time_ns % :period_ns AS start FROM {log}
                    WHERE id > :id ORDER BY id LIMIT 1
                ) SELECT coalesce(min(+id) - 2, :id) FROM next CROSS JOIN {log}
                WHERE time_ns >= start AND time_ns < start + :period_ns""",
            {"period_ns": period_ns, "id": through},
        ).fetchall()[0][0]
    return max(int(through), 0)
