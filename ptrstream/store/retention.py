"""Deleting the oldest results, in steps so short that no new one has to wait."""

import math
import sqlite3
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import NamedTuple

from ptrstream.config.sections.store import StoreConfig as Limits
from ptrstream.store import alarms, checkpoints, outside, records
from ptrstream.store.database import transaction, write_back
from ptrstream.store.delivery import taken_through, unneeded

_STEP_RESULTS = 32
_STEP_EVENTS = 1_000
_STEP_PAGES = 256
_DAY_NS = 86_400 * 10**9
_FIRST_NS = -(2**62)
_SELECT = "SELECT id, time_ns, quality_id FROM results"
_NOT_NEWEST = "id < (SELECT max(id) FROM results)"

_Stretches = Sequence[tuple[int, int]]


class Step(NamedTuple):
    more: bool
    """Another step has work to do at once."""
    unsent: int = 0
    """The deleted results that a sink may not have had."""
    held: bool = False
    """The store is past a limit, but a sink has yet to take what would go next."""


def step(connection: sqlite3.Connection, limits: Limits, sinks: Sequence[str], now_ns: int) -> Step:
    _, taken_event_id = taken_through(connection, sinks)
    free = unneeded(connection, sinks)
    # A restart reads again what follows the checkpoint, and would store it anew if it were gone.
    place = checkpoints.read_place(connection)
    due = _due(connection, limits, now_ns, [] if limits.drop_unsent else free)
    due = [row for row in due if place and row.id <= place.result_id]
    taken = [row for row in due if _within(free, row.id)]
    doomed = due if limits.drop_unsent else taken
    if place and doomed:
        with transaction(connection):
            connection.executemany("DELETE FROM results WHERE id = ?", [(row.id,) for row in doomed])
            connection.executemany(
                "DELETE FROM qualities WHERE id = :id "
                "AND NOT EXISTS (SELECT 1 FROM results WHERE quality_id = :id) "
                "AND NOT EXISTS (SELECT 1 FROM finals WHERE quality_id = :id)",
                [{"id": quality_id} for quality_id in {row.quality_id for row in doomed}],
            )
            oldest_ns = _one(connection, "SELECT min(time_ns) FROM results")
            before_ns = min(oldest_ns or now_ns, max(row.time_ns for row in doomed) + 1)
            # The oldest results that stay were made with zeros and calibrations from before them.
            connection.execute(
                f"""DELETE FROM events WHERE id IN (
                        SELECT id FROM events WHERE time_ns < :before_ns AND +id <= :event_id
                        AND result_id IS NULL AND id NOT IN ({records.LATEST}) LIMIT {_STEP_EVENTS})""",
                {
                    "before_ns": before_ns,
                    "event_id": min(place.event_id, 2**62 if limits.drop_unsent else taken_event_id),
                    "result_id": place.result_id,
                },
            )
            outside.prune(connection, before_ns)
            alarms.prune(connection, before_ns)
    # New results fill a few free pages. More than that go back to the disk.
    spare = _one(connection, "PRAGMA freelist_count") > _STEP_PAGES
    if spare:
        connection.executescript(f"PRAGMA incremental_vacuum({_STEP_PAGES})")
        if _one(connection, "PRAGMA freelist_count") <= _STEP_PAGES:
            # Only now does the file become shorter.
            write_back(connection)
    return Step(bool(doomed) or spare, len(doomed) - len(taken), bool(due) and not doomed)


class _Row(NamedTuple):
    id: int
    time_ns: int
    quality_id: int | None


def _due(connection: sqlite3.Connection, limits: Limits, now_ns: int, free: _Stretches) -> list[_Row]:
    """The next results that are past a limit, and the next in `free`, which may lie behind those."""
    rows: list[_Row] = []
    if limits.max_age_days is not None:
        # The earlier of two clocks: one that jumps ahead must not empty the store.
        last_ns = _one(connection, "SELECT time_ns FROM results ORDER BY id DESC LIMIT 1")
        before_ns = max(min(now_ns, last_ns) - round(limits.max_age_days * _DAY_NS), _FIRST_NS)
        query = f"{_SELECT} WHERE time_ns < ? ORDER BY time_ns LIMIT ?"
        rows += map(_Row._make, connection.execute(query, (before_ns, _STEP_RESULTS)))
        rows += islice(_leading(connection, free, before_ns), _STEP_RESULTS)
    if limits.max_size_gb is not None:
        pages = _one(connection, "PRAGMA page_count") - _one(connection, "PRAGMA freelist_count")
        if pages * _one(connection, "PRAGMA page_size") > limits.max_size_gb * 1e9:
            query = f"{_SELECT} WHERE {_NOT_NEWEST} ORDER BY id LIMIT ?"
            rows += map(_Row._make, connection.execute(query, (_STEP_RESULTS,)))
            rows += islice(_leading(connection, free), _STEP_RESULTS)
    return list(dict.fromkeys(rows))


def _leading(connection: sqlite3.Connection, free: _Stretches, before_ns: float = math.inf) -> Iterator[_Row]:
    """The first rows of each stretch while they are that old. By id, so that no kept row is scanned."""
    query = f"{_SELECT} WHERE id BETWEEN ? AND ? AND {_NOT_NEWEST} ORDER BY id LIMIT {_STEP_RESULTS}"
    for stretch in free:
        rows = map(_Row._make, connection.execute(query, stretch).fetchall())
        yield from takewhile(lambda row: row.time_ns < before_ns, rows)


def _within(stretches: _Stretches, row_id: int) -> bool:
    after = bisect_right(stretches, row_id, key=lambda stretch: stretch[0])
    return after > 0 and row_id <= stretches[after - 1][1]


def _one(connection: sqlite3.Connection, query: str) -> int:
    found = connection.execute(query).fetchall()
    return int(found[0][0] or 0) if found else 0
