"""The values of a few ions over any range of time, from the results or from their summaries.

Call these within one read transaction, so that no result is both summarised and not.
"""

import math
import sqlite3
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.model import FlagBits, Ints, Singles
from ptrstream.store.history import summaries as history
from ptrstream.store.history.columns import Columns
from ptrstream.store.history.periods import CONTEXT_RESULTS, Period, PeriodTracker

MOST_RESULTS = 10_000
"""No more than this are read one by one."""
_MOST_SPANS = 6_000
_PAGE_ROWS = 128
_IN_RANGE = "time_ns >= :start_ns AND time_ns < :end_ns"
_TIMES = "SELECT id, time_ns, duration_s, mode FROM results"


class NotSummarised(Exception):
    """The range is too long to read, and the summaries are far behind."""


class Points(NamedTuple):
    """A row for each point. The first three arrays have one column; the others have one for each ion."""

    first_ns: Ints
    last_ns: Ints
    spectrum_flags: FlagBits
    low: Singles
    high: Singles
    mean: Singles
    known: Ints
    """How many values are behind these three, which are NaN if none."""
    peak_ns: Ints
    """The time of `high`, to the millisecond below."""
    flags: FlagBits


class Range(NamedTuple):
    start_ns: int
    end_ns: int
    mode: str | None = None
    without_modes: tuple[str, ...] = ()

    def takes(self, mode: str) -> bool:
        return self.mode in (None, mode) and mode not in self.without_modes


class Series(NamedTuple):
    points: Points
    step_s: float | None
    """None where each point is one spectrum."""
    periods: list[Period]
    """Of all modes, and reaching past the range."""


def extent(connection: sqlite3.Connection) -> tuple[int, int] | None:
    """The earliest and the latest time of a result."""
    query = "SELECT (SELECT min(time_ns) FROM results), (SELECT max(time_ns) FROM results)"
    first_ns, last_ns = connection.execute(query).fetchall()[0]
    return None if first_ns is None else (first_ns, last_ns)


def over(connection: sqlite3.Connection, columns: Columns, value: str, asked: Range, most: int) -> Series:
    """At most about `most` points."""
    first_ns, last_ns = extent(connection) or (0, 0)
    length_s = max(min(asked.end_ns, last_ns + 1) - max(asked.start_ns, first_ns), 1) / 1e9
    limits = asked._asdict()
    if (count := _count(connection, _IN_RANGE, limits)) <= MOST_RESULTS:
        parts = _results(connection, columns, value, asked, f"WHERE {_IN_RANGE}", limits)
        step_s = None if count <= most else _round_up(length_s / most)
        return Series(_joined(parts, step_s), step_s, _periods_of_results(connection, asked))

    through, tracker = history.head(connection)
    if _count(connection, "id > ?", (through,)) > MOST_RESULTS:
        raise NotSummarised
    spans_s = [span_s for span_s in history.SPANS_S if length_s / span_s <= _MOST_SPANS]
    slow = f"{_IN_RANGE} AND {history.SLOW}"
    if history.SPANS_S[0] in spans_s and _count(connection, slow, limits, "slow_results") > MOST_RESULTS:
        del spans_s[0]
    fine_s = [span_s for span_s in spans_s if span_s <= length_s / most]
    span_s = max(fine_s) if fine_s else min(spans_s, default=history.SPANS_S[-1])
    limits["through"] = through
    parts = [_summaries(connection, columns, value, asked, span_s)]
    late = f"NOT INDEXED WHERE id > :through AND {_IN_RANGE}"
    parts += _results(connection, columns, value, asked, late, limits)
    if span_s == history.SPANS_S[0]:
        left_out = f"INDEXED BY slow_results WHERE {slow} AND id <= :through"
        parts += _results(connection, columns, value, asked, left_out, limits)
    stored = connection.execute(
        "SELECT start_ns, end_ns, mode FROM history_periods WHERE end_ns > :start_ns AND start_ns < :end_ns",
        limits,
    )
    periods = [Period(*row) for row in stored]
    periods += tracker.finish(connection.execute(f"{_TIMES} WHERE id > ? ORDER BY id", (through,)))
    step_s = span_s * math.ceil(length_s / most / span_s)
    return Series(_joined(parts, step_s), step_s, periods)


def after(connection: sqlite3.Connection, columns: Columns, value: str, result_id: int) -> Series:
    """Each result that follows that one. The periods start a few results earlier."""
    parts = _results(connection, columns, value, Range(0, 0), "WHERE id > ?", (result_id,))
    times = connection.execute(f"{_TIMES} WHERE id > ? ORDER BY id", (result_id - CONTEXT_RESULTS,))
    return Series(_joined(parts, None), None, PeriodTracker().finish(times))


def _count(connection: sqlite3.Connection, condition: str, parameters: Any, index: str = "") -> int:
    table = f"results INDEXED BY {index}" if index else "results"
    query = f"SELECT count(*) FROM (SELECT 1 FROM {table} WHERE {condition} LIMIT {MOST_RESULTS + 1})"
    return int(connection.execute(query, parameters).fetchall()[0][0])


def _round_up(step_s: float) -> float:
    """To two digits, so that the steps stay where they are while a range slides."""
    digits = 1 - math.floor(math.log10(step_s := max(step_s, 1e-3)))
    return round(math.ceil(step_s * 10.0**digits) / 10.0**digits, 6)


def _periods_of_results(connection: sqlite3.Connection, asked: Range) -> list[Period]:
    before, within, beyond = (
        connection.execute(f"{_TIMES} WHERE {condition}", asked._asdict()).fetchall()
        for condition in (
            f"time_ns < :start_ns ORDER BY time_ns DESC LIMIT {CONTEXT_RESULTS}",
            f"{_IN_RANGE} ORDER BY time_ns",
            "time_ns >= :end_ns ORDER BY time_ns LIMIT 1",
        )
    )
    return PeriodTracker().finish([*reversed(before), *within, *beyond])


def _results(
    connection: sqlite3.Connection, columns: Columns, value: str, asked: Range, which: str, parameters: Any
) -> list[Points]:
    blobs = f", {value}, ion_flags" if columns.names else ""
    found = connection.execute(
        f"SELECT time_ns, mode, flags, method_id{blobs} FROM results {which}", parameters
    )
    parts = [_of_rows(columns, value, [])]
    while page := found.fetchmany(_PAGE_ROWS):
        parts.append(_of_rows(columns, value, [row for row in page if asked.takes(row["mode"])]))
    return parts


def _of_rows(columns: Columns, value: str, found: Sequence[sqlite3.Row]) -> Points:
    time_ns = np.array([row["time_ns"] for row in found], np.int64)
    values, flags = columns.pick(found, value), columns.pick(found, "ion_flags")
    known = np.isfinite(values)
    values[~known] = np.nan
    spectrum_flags = np.array([row["flags"] for row in found], np.uint32)
    peak_ns = np.broadcast_to(time_ns[:, None], values.shape)
    return Points(
        time_ns, time_ns, spectrum_flags, values, values, values, known.astype(np.int64), peak_ns, flags
    )


def _summaries(
    connection: sqlite3.Connection, columns: Columns, value: str, asked: Range, span_s: int
) -> Points:
    found = connection.execute(
        """SELECT id, method_id, mode, start_ns, first_ns, last_ns, flags FROM history
           WHERE span_s = :span_s AND start_ns > :start_ns - :span_s * 1000000000 AND start_ns < :end_ns
           AND last_ns >= :start_ns AND first_ns < :end_ns""",
        {**asked._asdict(), "span_s": span_s},
    ).fetchall()
    found = [row for row in found if asked.takes(row["mode"])]
    size, pieces = history.RECORD.itemsize, []
    for row in found:
        # Only the pages that hold these ions are read.
        with connection.blobopen("history", "records", row["id"], readonly=True) as blob:
            for place in columns.places(row["method_id"]).tolist():
                blob.seek(max(place, 0) * size)
                pieces.append(blob.read(size) if place >= 0 else bytes(size))
    records = np.frombuffer(b"".join(pieces), history.RECORD).reshape(len(found), len(columns.names))
    start_ns, first_ns, last_ns, flags = np.array([row[3:] for row in found], np.int64).reshape(-1, 4).T
    summary = records[value]
    known = summary["count"].astype(np.int64)
    low, high, mean = (np.where(known, summary[key], np.float32("nan")) for key in ("min", "max", "mean"))
    peak_ns = start_ns[:, None] + summary["peak_ms"].astype(np.int64) * 10**6
    return Points(
        first_ns, last_ns, flags.astype(np.uint32), low, high, mean, known, peak_ns, records["flags"]
    )


def _joined(parts: Sequence[Points], step_s: float | None) -> Points:
    """By rising time, and one point for each step."""
    arrays: list[NDArray[Any]] = [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    order = np.argsort(arrays[0], kind="stable")
    points = Points(*(array[order] for array in arrays))
    if step_s is None or not order.size:
        return points
    _, starts, step = np.unique(
        points.first_ns // round(step_s * 1e9), return_index=True, return_inverse=True
    )
    known = np.add.reduceat(points.known, starts)
    total = np.add.reduceat(np.where(points.known, points.mean * points.known, 0.0), starts)
    high = np.fmax.reduceat(points.high, starts)
    return Points(
        points.first_ns[starts],
        np.maximum.reduceat(points.last_ns, starts),
        np.bitwise_or.reduceat(points.spectrum_flags, starts),
        np.fmin.reduceat(points.low, starts),
        high,
        np.where(known, total / np.maximum(known, 1), np.nan).astype(np.float32),
        known,
        np.minimum.reduceat(np.where(points.high == high[step], points.peak_ns, 2**63 - 1), starts),
        np.bitwise_or.reduceat(points.flags, starts),
    )
