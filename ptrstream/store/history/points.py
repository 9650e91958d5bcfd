"""Read the values of a few ions over any range of time, from the results or from their summaries.

Use a connection from `reading_snapshot`, so that no result is counted both in a summary and by itself.
"""

import math
import sqlite3
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.model import FlagBits, Ints, Singles
from ptrstream.store.history import summaries
from ptrstream.store.history.columns import IonPicker
from ptrstream.store.history.periods import CONTEXT_RESULTS, ModePeriod, PeriodTracker
from ptrstream.store.queries.results import time_extent

MAX_RESULTS = 10_000
"""Up to this many results are read one by one. A range with more is read from the summaries."""
_MAX_SUMMARIES = 6_000
_PAGE_ROWS = 128
_IN_RANGE = "time_ns >= :start_ns AND time_ns < :end_ns"
_TIMES = "SELECT id, time_ns, duration_s, mode FROM results"


class NotSummarised(Exception):
    """The range has too many results to read, and the summaries are far behind."""


class TimePoints(NamedTuple):
    """Points in time, each of which stands for one spectrum or for several.

    The first three arrays have the shape (points), and the others (points, ions).
    """

    first_ns: Ints
    last_ns: Ints
    spectrum_flags: FlagBits
    low: Singles
    high: Singles
    mean: Singles
    value_count: Ints
    """How many finite values `low`, `high` and `mean` are made of. They are NaN if there is none."""
    peak_ns: Ints
    """The time of `high`. In a summary it is rounded down to a millisecond."""
    flags: FlagBits


class TimeRange(NamedTuple):
    """A range of time without its end. It may be limited to one `mode`, or leave some modes out."""

    start_ns: int
    end_ns: int
    mode: str | None = None
    without_modes: tuple[str, ...] = ()

    def includes_mode(self, mode: str) -> bool:
        """Return whether spectra of this mode are wanted."""
        return self.mode in (None, mode) and mode not in self.without_modes


class PointSeries(NamedTuple):
    """Points in order of time, with the periods in which there were spectra."""

    points: TimePoints
    step_s: float | None
    """The time that one point stands for. It is None if each point is one spectrum."""
    periods: list[ModePeriod]
    """These are of all modes, and may reach beyond the range."""


def points_in_range(
    connection: sqlite3.Connection, columns: IonPicker, value: str, time_range: TimeRange, max_points: int
) -> PointSeries:
    """Return about `max_points` points at most. `value` is ``ppb`` or ``cps``."""
    first_ns, last_ns = time_extent(connection) or (0, 0)
    length_s = max(min(time_range.end_ns, last_ns + 1) - max(time_range.start_ns, first_ns), 1) / 1e9
    limits = time_range._asdict()
    if (count := _count(connection, _IN_RANGE, limits)) <= MAX_RESULTS:
        parts = _read_results(connection, columns, value, time_range, f"WHERE {_IN_RANGE}", limits)
        step_s = None if count <= max_points else _round_up(length_s / max_points)
        return PointSeries(_combine(parts, step_s), step_s, _periods_of_results(connection, time_range))

    through, tracker = summaries.head(connection)
    if _count(connection, "id > ?", (through,)) > MAX_RESULTS:
        raise NotSummarised
    # Take the longest summaries that still give enough points.
    spans_s = [span_s for span_s in summaries.SPANS_S if length_s / span_s <= _MAX_SUMMARIES]
    slow = f"{_IN_RANGE} AND {summaries.SLOW}"
    if summaries.SPANS_S[0] in spans_s and _count(connection, slow, limits, "slow_results") > MAX_RESULTS:
        del spans_s[0]
    fine_s = [span_s for span_s in spans_s if span_s <= length_s / max_points]
    span_s = max(fine_s) if fine_s else min(spans_s, default=summaries.SPANS_S[-1])
    limits["through"] = through
    parts = [_read_summaries(connection, columns, value, time_range, span_s)]
    # Add the results that are in no summary: the newest, and the slow ones.
    newest = f"NOT INDEXED WHERE id > :through AND {_IN_RANGE}"
    parts += _read_results(connection, columns, value, time_range, newest, limits)
    if span_s == summaries.SPANS_S[0]:
        left_out = f"INDEXED BY slow_results WHERE {slow} AND id <= :through"
        parts += _read_results(connection, columns, value, time_range, left_out, limits)
    stored = connection.execute(
        "SELECT start_ns, end_ns, mode FROM history_periods WHERE end_ns > :start_ns AND start_ns < :end_ns",
        limits,
    )
    periods = [ModePeriod(*row) for row in stored]
    periods += tracker.finish(connection.execute(f"{_TIMES} WHERE id > ? ORDER BY id", (through,)))
    step_s = span_s * math.ceil(length_s / max_points / span_s)
    return PointSeries(_combine(parts, step_s), step_s, periods)


def points_after(
    connection: sqlite3.Connection, columns: IonPicker, value: str, result_id: int
) -> PointSeries:
    """Return a point for each result after `result_id`. The periods start a few results earlier."""
    parts = _read_results(connection, columns, value, TimeRange(0, 0), "WHERE id > ?", (result_id,))
    times = connection.execute(f"{_TIMES} WHERE id > ? ORDER BY id", (result_id - CONTEXT_RESULTS,))
    return PointSeries(_combine(parts, None), None, PeriodTracker().finish(times))


def _count(connection: sqlite3.Connection, condition: str, parameters: Any, index: str = "") -> int:
    """Count the results that meet an SQL condition, but stop just above `MAX_RESULTS`."""
    table = f"results INDEXED BY {index}" if index else "results"
    query = f"SELECT count(*) FROM (SELECT 1 FROM {table} WHERE {condition} LIMIT {MAX_RESULTS + 1})"
    return int(connection.execute(query, parameters).fetchall()[0][0])


def _round_up(step_s: float) -> float:
    """Round up to two digits, so that the steps stay in place while a range slides."""
    digits = 1 - math.floor(math.log10(step_s := max(step_s, 1e-3)))
    return round(math.ceil(step_s * 10.0**digits) / 10.0**digits, 6)


def _periods_of_results(connection: sqlite3.Connection, time_range: TimeRange) -> list[ModePeriod]:
    before, within, beyond = (
        connection.execute(f"{_TIMES} WHERE {condition}", time_range._asdict()).fetchall()
        for condition in (
            f"time_ns < :start_ns ORDER BY time_ns DESC LIMIT {CONTEXT_RESULTS}",
            f"{_IN_RANGE} ORDER BY time_ns",
            "time_ns >= :end_ns ORDER BY time_ns LIMIT 1",
        )
    )
    return PeriodTracker().finish([*reversed(before), *within, *beyond])


def _read_results(
    connection: sqlite3.Connection,
    columns: IonPicker,
    value: str,
    time_range: TimeRange,
    which: str,
    parameters: Any,
) -> list[TimePoints]:
    blobs = f", {value}, ion_flags" if columns.names else ""
    found = connection.execute(
        f"SELECT time_ns, mode, flags, method_id{blobs} FROM results {which}", parameters
    )
    parts = [_points_of_rows(columns, value, [])]
    while page := found.fetchmany(_PAGE_ROWS):
        parts.append(
            _points_of_rows(columns, value, [row for row in page if time_range.includes_mode(row["mode"])])
        )
    return parts


def _points_of_rows(columns: IonPicker, value: str, found: Sequence[sqlite3.Row]) -> TimePoints:
    time_ns = np.array([row["time_ns"] for row in found], np.int64)
    values, flags = columns.pick(found, value), columns.pick(found, "ion_flags")
    known = np.isfinite(values)
    values[~known] = np.nan
    spectrum_flags = np.array([row["flags"] for row in found], np.uint32)
    peak_ns = np.broadcast_to(time_ns[:, None], values.shape)
    return TimePoints(
        time_ns, time_ns, spectrum_flags, values, values, values, known.astype(np.int64), peak_ns, flags
    )


def _read_summaries(
    connection: sqlite3.Connection, columns: IonPicker, value: str, time_range: TimeRange, span_s: int
) -> TimePoints:
    found = connection.execute(
        """SELECT id, method_id, mode, start_ns, first_ns, last_ns, flags FROM history
           WHERE span_s = :span_s AND start_ns > :start_ns - :span_s * 1000000000 AND start_ns < :end_ns
           AND last_ns >= :start_ns AND first_ns < :end_ns""",
        {**time_range._asdict(), "span_s": span_s},
    ).fetchall()
    found = [row for row in found if time_range.includes_mode(row["mode"])]
    size, pieces = summaries.RECORD.itemsize, []
    for row in found:
        # Only the pages that hold these ions are read.
        with connection.blobopen("history", "records", row["id"], readonly=True) as blob:
            for index in columns.indices(row["method_id"]).tolist():
                blob.seek(max(index, 0) * size)
                pieces.append(blob.read(size) if index >= 0 else bytes(size))
    records = np.frombuffer(b"".join(pieces), summaries.RECORD).reshape(len(found), len(columns.names))
    start_ns, first_ns, last_ns, flags = np.array([row[3:] for row in found], np.int64).reshape(-1, 4).T
    summary = records[value]
    known = summary["count"].astype(np.int64)
    low, high, mean = (np.where(known, summary[key], np.float32("nan")) for key in ("min", "max", "mean"))
    peak_ns = start_ns[:, None] + summary["peak_ms"].astype(np.int64) * 10**6
    return TimePoints(
        first_ns, last_ns, flags.astype(np.uint32), low, high, mean, known, peak_ns, records["flags"]
    )


def _combine(parts: Sequence[TimePoints], step_s: float | None) -> TimePoints:
    """Sort points by time, and combine those within each step of `step_s` into one."""
    arrays: list[NDArray[Any]] = [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
    order = np.argsort(arrays[0], kind="stable")
    points = TimePoints(*(array[order] for array in arrays))
    if step_s is None or not order.size:
        return points
    _, starts, step = np.unique(
        points.first_ns // round(step_s * 1e9), return_index=True, return_inverse=True
    )
    known = np.add.reduceat(points.value_count, starts)
    total = np.add.reduceat(np.where(points.value_count, points.mean * points.value_count, 0.0), starts)
    high = np.fmax.reduceat(points.high, starts)
    return TimePoints(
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
