"""Delete the oldest results, in steps so short that no new result has to wait."""

import math
import sqlite3
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import NamedTuple

from ptrstream.config.sections.store import StoreConfig
from ptrstream.store import alarms, checkpoints, outside, records
from ptrstream.store.database import transaction, write_back
from ptrstream.store.delivery.progress import deletable_ids, taken_through

_STEP_RESULTS = 32
_STEP_EVENTS = 1_000
_STEP_PAGES = 256
_DAY_NS = 86_400 * 10**9
_FIRST_NS = -(2**62)
_SELECT = "SELECT id, time_ns, quality_id FROM results"
_NOT_NEWEST = "id < (SELECT max(id) FROM results)"

_IdRanges = Sequence[tuple[int, int]]


class RetentionStep(NamedTuple):
    """What one step of deleting did, and what is left to do."""

    more: bool
    """Another step has work to do at once."""
    unsent: int = 0
    """How many of the deleted results a sink may not have had."""
    held: bool = False
    """The store is past a limit, but a sink still needs the results that would be deleted next."""


def step(
    connection: sqlite3.Connection, limits: StoreConfig, sinks: Sequence[str], now_ns: int
) -> RetentionStep:
    """Delete a few results that are past the limits, with their events, and shrink the file a little.

    `sinks` are the names of the sinks. Results that they still need stay, unless `limits.drop_unsent` is set.
    """
    _, taken_event_id = taken_through(connection, sinks)
    deletable = deletable_ids(connection, sinks)
    # A restart reads again what follows the checkpoint, and would store it again if it were gone.
    checkpoint = checkpoints.read_position(connection)
    due = _past_limits(connection, limits, now_ns, [] if limits.drop_unsent else deletable)
    due = [row for row in due if checkpoint and row.id <= checkpoint.result_id]
    taken = [row for row in due if _within(deletable, row.id)]
    to_delete = due if limits.drop_unsent else taken
    if checkpoint and to_delete:
        with transaction(connection):
            connection.executemany("DELETE FROM results WHERE id = ?", [(row.id,) for row in to_delete])
            connection.executemany(
                "DELETE FROM qualities WHERE id = :id "
                "AND NOT EXISTS (SELECT 1 FROM results WHERE quality_id = :id) "
                "AND NOT EXISTS (SELECT 1 FROM finals WHERE quality_id = :id)",
                [{"id": quality_id} for quality_id in {row.quality_id for row in to_delete}],
            )
            oldest_ns = _read_integer(connection, "SELECT min(time_ns) FROM results")
            before_ns = min(oldest_ns or now_ns, max(row.time_ns for row in to_delete) + 1)
            # The oldest results that stay were made with zeros and calibrations from before them.
            connection.execute(
                f"""DELETE FROM events WHERE id IN (
                        SELECT id FROM events WHERE time_ns < :before_ns AND +id <= :event_id
                        AND result_id IS NULL AND id NOT IN ({records.LATEST}) LIMIT {_STEP_EVENTS})""",
                {
                    "before_ns": before_ns,
                    "event_id": min(checkpoint.event_id, 2**62 if limits.drop_unsent else taken_event_id),
                    "result_id": checkpoint.result_id,
                },
            )
            outside.prune(connection, before_ns)
            alarms.prune(connection, before_ns)
    # New results fill a few free pages. More than that go back to the disk.
    has_spare_pages = _read_integer(connection, "PRAGMA freelist_count") > _STEP_PAGES
    if has_spare_pages:
        connection.executescript(f"PRAGMA incremental_vacuum({_STEP_PAGES})")
        if _read_integer(connection, "PRAGMA freelist_count") <= _STEP_PAGES:
            # Only now does the file become shorter.
            write_back(connection)
    return RetentionStep(
        bool(to_delete) or has_spare_pages, len(to_delete) - len(taken), bool(due) and not to_delete
    )


class _OldResult(NamedTuple):
    id: int
    time_ns: int
    quality_id: int | None


def _past_limits(
    connection: sqlite3.Connection, limits: StoreConfig, now_ns: int, deletable: _IdRanges
) -> list[_OldResult]:
    """Return the next results that are past a limit of age or size.

    The oldest may have to stay for a sink, so the first results of the `deletable` ranges are included too.
    """
    rows: list[_OldResult] = []
    if limits.max_age_days is not None:
        # The earlier of two clocks: one that jumps ahead must not empty the store.
        last_ns = _read_integer(connection, "SELECT time_ns FROM results ORDER BY id DESC LIMIT 1")
        before_ns = max(min(now_ns, last_ns) - round(limits.max_age_days * _DAY_NS), _FIRST_NS)
        query = f"{_SELECT} WHERE time_ns < ? ORDER BY time_ns LIMIT ?"
        rows += map(_OldResult._make, connection.execute(query, (before_ns, _STEP_RESULTS)))
        rows += islice(_first_of_each_range(connection, deletable, before_ns), _STEP_RESULTS)
    if limits.max_size_gb is not None:
        pages, free_pages, page_bytes = (
            _read_integer(connection, f"PRAGMA {name}")
            for name in ("page_count", "freelist_count", "page_size")
        )
        if (pages - free_pages) * page_bytes > limits.max_size_gb * 1e9:
            query = f"{_SELECT} WHERE {_NOT_NEWEST} ORDER BY id LIMIT ?"
            rows += map(_OldResult._make, connection.execute(query, (_STEP_RESULTS,)))
            rows += islice(_first_of_each_range(connection, deletable), _STEP_RESULTS)
    return list(dict.fromkeys(rows))


def _first_of_each_range(
    connection: sqlite3.Connection, deletable: _IdRanges, before_ns: float = math.inf
) -> Iterator[_OldResult]:
    """Yield the first results of each range, as long as they are from before `before_ns`.

    The search goes by id, so that it scans no row that must stay.
    """
    query = f"{_SELECT} WHERE id BETWEEN ? AND ? AND {_NOT_NEWEST} ORDER BY id LIMIT {_STEP_RESULTS}"
    for id_range in deletable:
        rows = map(_OldResult._make, connection.execute(query, id_range).fetchall())
        yield from takewhile(lambda row: row.time_ns < before_ns, rows)


def _within(ranges: _IdRanges, row_id: int) -> bool:
    after = bisect_right(ranges, row_id, key=lambda id_range: id_range[0])
    return after > 0 and row_id <= ranges[after - 1][1]


def _read_integer(connection: sqlite3.Connection, query: str) -> int:
    found = connection.execute(query).fetchall()
    return int(found[0][0] or 0) if found else 0
