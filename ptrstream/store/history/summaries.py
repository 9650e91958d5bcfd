"""Keep summaries of the results by time, so that a week can be drawn without reading every result.

The summaries follow the results by id, like a sink. Each step commits together with the id that it has
reached. So a killed process loses and repeats nothing, and a result with an earlier time is still merged
into the right summary.
"""

import json
import sqlite3
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ptrstream.store.database import transaction
from ptrstream.store.history.periods import PeriodTracker

VALUES = ("ppb", "cps")
SPANS_S = (30, 300, 3600)
"""The lengths of the summaries. A trigger in `migrations.py` has the same numbers."""
SLOW = "duration_s > 2.5"
"""The shortest summaries leave these results out, because they would save no space.

The index ``slow_results`` in `migrations.py` has the same condition.
"""
_STEP_RESULTS = 256
_STEP_BYTES = 2 << 20

SUMMARY = np.dtype([("min", "<f4"), ("max", "<f4"), ("mean", "<f4"), ("count", "<u4"), ("peak_ms", "<u4")])
"""Statistics of the finite values. `peak_ms` is the time of `max`, from the start of the summary."""
RECORD = np.dtype([*((value, SUMMARY) for value in VALUES), ("flags", "<u4")])
"""What is stored for one ion in one summary."""
Records = NDArray[np.void]


_KEY = "span_s = :span_s AND start_ns = :start_ns AND method_id = :method_id AND mode = :mode"


def head(connection: sqlite3.Connection) -> tuple[int, PeriodTracker]:
    """Return the id of the last summarised result, and the tracker of periods as it was after it."""
    found = connection.execute("SELECT result_id, tracker FROM history_head").fetchall()
    return (found[0][0], PeriodTracker(**json.loads(found[0][1]))) if found else (0, PeriodTracker())


def step(connection: sqlite3.Connection, at_least: int = 1) -> bool:
    """Summarise the next few results, if `at_least` are waiting. Return False if nothing was done."""
    through, tracker = head(connection)
    last = connection.execute("SELECT id, length(ppb) FROM results ORDER BY id DESC LIMIT 1").fetchall()
    if not last or last[0][0] - through < at_least:
        return False
    found = connection.execute(
        f"""SELECT id, time_ns, duration_s, mode, method_id, flags, {SLOW} AS slow, ppb, cps, ion_flags
            FROM results WHERE id > ? ORDER BY id LIMIT ?""",
        (through, min(_STEP_RESULTS, 1 + _STEP_BYTES // (3 * last[0][1] + 1))),
    ).fetchall()
    if not found:
        return False
    periods = [period for row in found if (period := tracker.follow(*row[:4]))]
    summaries = _summarise(found)
    # The engine cannot commit meanwhile, so all the computing was done before.
    with transaction(connection):
        if head(connection)[0] != through:
            return True
        for row, records in summaries:
            _merge_into_store(connection, row, records)
        connection.executemany(
            "INSERT INTO history_periods SELECT id, ?, ?, ? FROM results WHERE id = ?",
            [(period.mode, period.start_ns, period.end_ns, period.result_id) for period in periods],
        )
        connection.execute(
            "REPLACE INTO history_head VALUES (1, ?, ?)", (found[-1]["id"], json.dumps(asdict(tracker)))
        )
    return True


def _summarise(found: list[sqlite3.Row]) -> list[tuple[dict[str, Any], Records]]:
    """Return the columns and the records of each summary that these results belong to."""
    groups: dict[tuple[int, int, int, str], list[sqlite3.Row]] = defaultdict(list)
    for row in found:
        for span_s in SPANS_S[bool(row["slow"]) :]:
            start_ns = max(row["time_ns"] - row["time_ns"] % (span_s * 10**9), -(2**63))
            groups[span_s, start_ns, row["method_id"], row["mode"]].append(row)
    summaries = []
    for (span_s, start_ns, method_id, mode), group in groups.items():
        times_ns = [row["time_ns"] for row in group]
        offset_ms = np.array([(time_ns - start_ns) // 10**6 for time_ns in times_ns])
        flags = np.bitwise_or.reduce(_stack(group, "ion_flags", "<u4"))
        records = np.zeros(flags.size, RECORD)
        records["flags"] = flags
        for value in VALUES:
            _compute_statistics(records[value], _stack(group, value, "<f4"), offset_ms)
        columns = {"span_s": span_s, "start_ns": start_ns, "method_id": method_id, "mode": mode}
        columns |= {"first_ns": min(times_ns), "last_ns": max(times_ns)}
        columns["flags"] = int(np.bitwise_or.reduce([row["flags"] for row in group]))
        summaries.append((columns, records))
    return summaries


def _stack(group: list[sqlite3.Row], column: str, dtype: str) -> NDArray[Any]:
    """Return a column of the rows as an array of shape (results, ions)."""
    values = np.frombuffer(b"".join(row[column] for row in group), dtype)
    return values.reshape(len(group), values.size // len(group))


def _compute_statistics(summary: Records, values: NDArray[np.float32], offset_ms: NDArray[np.int64]) -> None:
    """Fill `summary` (ions) from `values` (results, ions), whose times are `offset_ms` (results)."""
    known = np.isfinite(values)
    summary["count"] = count = known.sum(axis=0)
    summary["mean"] = values.sum(axis=0, dtype=np.float64, where=known) / np.maximum(count, 1)
    summary["min"] = values.min(axis=0, where=known, initial=np.inf)
    summary["max"] = highest = values.max(axis=0, where=known, initial=-np.inf)
    summary["peak_ms"] = offset_ms[(values == highest).argmax(axis=0)]


def _merge_into_store(connection: sqlite3.Connection, row: dict[str, Any], records: Records) -> None:
    """Store a new summary, or combine it with the stored one of the same time, method and mode."""
    query = f"SELECT id, records FROM history WHERE {_KEY}"
    if not (known := connection.execute(query, row).fetchall()):
        # Retention may have deleted the results since they were read.
        connection.execute(
            """INSERT INTO history
               SELECT NULL, :span_s, :start_ns, :method_id, :mode, :first_ns, :last_ns, :flags, :records
               WHERE EXISTS (SELECT 1 FROM results WHERE time_ns BETWEEN :first_ns AND :last_ns)""",
            {**row, "records": records.tobytes()},
        )
        return
    earlier = np.frombuffer(known[0]["records"], RECORD)
    records["flags"] |= earlier["flags"]
    for value in VALUES:
        new, old = records[value], earlier[value]
        total = new["mean"].astype(np.float64) * new["count"] + old["mean"].astype(np.float64) * old["count"]
        new["count"] += old["count"]
        new["mean"] = total / np.maximum(new["count"], 1)
        new["peak_ms"] = np.where(new["max"] > old["max"], new["peak_ms"], old["peak_ms"])
        new["min"], new["max"] = np.minimum(new["min"], old["min"]), np.maximum(new["max"], old["max"])
    connection.execute(
        """UPDATE history SET first_ns = min(first_ns, :first_ns), last_ns = max(last_ns, :last_ns),
               flags = flags | :flags, records = :records WHERE id = :id""",
        {**row, "records": records.tobytes(), "id": known[0]["id"]},
    )
