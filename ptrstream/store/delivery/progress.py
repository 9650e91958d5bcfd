"""How far each sink has come with the results and the events.

A "log" here is one of the tables ``results`` and ``events``, whose ids only rise. For each log, a sink has a
head: the highest id that it has dealt with. It has taken all rows up to the head, except for some spans of
ids. Such a span is backlog, which will be sent later, or it is set aside, because the sink refused it.
"""

import sqlite3
from collections.abc import Iterable

from ptrstream.config.sections.sink import takes_results

RESULTS, EVENTS = "results", "events"
_LAST_ID = 2**62


# With `drop_unsent`, retention may have deleted a part of the backlog.
_OLDEST = "(SELECT min(id) FROM results)"
_IN_SPANS = f"""SELECT coalesce(sum(max(last_id - max(first_id, {_OLDEST}) + 1, 0)), 0)
    FROM sink_spans WHERE sink = :sink AND log = 'results' AND refusal IS"""


def backlog(connection: sqlite3.Connection, sink_name: str) -> int:
    """Return how many results wait for a sink, without those that are set aside."""
    if not takes_results(sink_name):
        return 0
    # One statement, so that the head and the spans are read at the same moment.
    query = f"""SELECT ({_IN_SPANS} NULL) + max(0, (SELECT max(id) FROM results) - max({_OLDEST} - 1,
        coalesce((SELECT shown_id FROM sink_heads WHERE sink = :sink AND log = 'results'), 0)))"""
    return int(connection.execute(query, {"sink": sink_name}).fetchall()[0][0] or 0)


def set_aside(connection: sqlite3.Connection, sink_name: str) -> int:
    """Return how many results are in batches that a sink has refused."""
    return int(connection.execute(f"{_IN_SPANS} NOT NULL", {"sink": sink_name}).fetchall()[0][0])


def taken_through(connection: sqlite3.Connection, sink_names: Iterable[str]) -> tuple[int, int]:
    """Return the result id and the event id up to which all these sinks have everything."""
    names = list(sink_names)
    of_results = [name for name in names if takes_results(name)]
    return _taken_by_all(connection, of_results, RESULTS), _taken_by_all(connection, names, EVENTS)


def sinks_that_took(connection: sqlite3.Connection, event_id: int) -> set[str]:
    """Return the names of the sinks that have taken an event."""
    query = """SELECT sink FROM sink_heads AS head WHERE log = 'events' AND head_id >= :id AND NOT EXISTS (
                   SELECT 1 FROM sink_spans WHERE sink = head.sink AND log = 'events'
                   AND :id BETWEEN first_id AND last_id)"""
    return {row[0] for row in connection.execute(query, {"id": event_id}).fetchall()}


def deletable_ids(connection: sqlite3.Connection, sink_names: Iterable[str]) -> list[tuple[int, int]]:
    """Return the ranges of results that no sink needs, as pairs of first and last id, in order.

    The ranges end before the first result of any backlog, but continue after a batch that is set aside.
    """
    needed: list[tuple[int, int]] = []
    for name in filter(takes_results, sink_names):
        # One statement, so that the head and the spans are read at the same moment.
        found = connection.execute(
            """SELECT head_id + 1, :end, period_ns FROM sink_heads WHERE sink = :sink AND log = :log
               UNION ALL SELECT first_id, CASE WHEN refusal IS NULL THEN :end ELSE last_id END, period_ns
               FROM sink_spans JOIN sink_heads USING (sink, log) WHERE sink = :sink AND log = :log""",
            {"log": RESULTS, "sink": name, "end": _LAST_ID},
        ).fetchall()
        for first, last, period_ns in found or [(1, _LAST_ID, 0)]:
            needed.append((_last_unneeded_id(connection, RESULTS, first - 1, period_ns) + 1, last))
    deletable, start = [], 1
    for first, last in [*sorted(needed), (_LAST_ID, _LAST_ID)]:
        if start < first:
            deletable.append((start, first - 1))
        start = max(start, last + 1)
    return deletable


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
    return _last_unneeded_id(connection, log, through, period_ns)


def _last_unneeded_id(connection: sqlite3.Connection, log: str, through: int, period_ns: int) -> int:
    """Return the last id that is not needed for sending the rows after `through`."""
    if period_ns:
        # The time stamp of an average depends on the earlier rows of its period, and on the row before them.
        through = connection.execute(
            f"""WITH next AS (
                    SELECT time_ns - time_ns % :period_ns AS start FROM {log}
                    WHERE id > :id ORDER BY id LIMIT 1
                ) SELECT coalesce(min(+id) - 2, :id) FROM next CROSS JOIN {log}
                WHERE time_ns >= start AND time_ns < start + :period_ns""",
            {"period_ns": period_ns, "id": through},
        ).fetchall()[0][0]
    return max(int(through), 0)
