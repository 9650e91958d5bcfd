"""Compares the store and the server with an undisturbed ``ptrstream process`` of the same files."""

import collections
import json
import math
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta

from ptrstream import StoreReader
from ptrstream.store.database import FILE_NAME
from tests.cli.commands import read_csv

FIELDS = ("ppb", "ppb_err", "cps")
_OF_THE_ENGINE = {"notice", "mass_axis", "note", "peak_shape", "unlisted_ions"}
_NEVER = {"time_gap", "clock_back", "resumed", "source_failed", "part_failed", "checkpoint_failed"}


def stored_count(store):
    """Count the stored results. This only reads, so the next daemon must still recover from a kill."""
    try:
        with closing(sqlite3.connect(f"{(store / FILE_NAME).as_uri()}?mode=ro", uri=True)) as connection:
            return connection.execute("SELECT count(*) FROM results").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


def check(folder, count, query):
    """Assert that nothing was lost or changed, and return the number of values compared."""
    expected, times_us, messages = _processed(folder)
    assert len(set(times_us)) == count
    assert sum(ion.startswith("acetone") for _, ion, _ in expected) == count * len(FIELDS)

    with StoreReader(folder / "store") as store:
        results, events = list(store.results()), list(store.events())
    assert [result.time_ns // 1000 for result in results] == times_us
    stored = {
        (result.time_ns // 1000, ion.name, field): float(value)
        for result in results
        for field in FIELDS
        for ion, value in zip(result.method.ions, getattr(result, field), strict=True)
        if math.isfinite(value)
    }
    assert stored.keys() == expected.keys()
    # The CSV has seven digits.
    assert not [key for key in stored if not math.isclose(stored[key], expected[key], rel_tol=6e-7)][:5]
    reported = [event.message for event in events if event.type in _OF_THE_ENGINE]
    assert len(reported) == len(messages), (reported, messages)
    assert max(collections.Counter((e.type, e.time_ns, e.message) for e in events).values(), default=1) == 1
    assert not [event for event in events if event.type in _NEVER]
    with closing(sqlite3.connect(folder / "store" / FILE_NAME)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]

    sent = {
        (row["time"] // 1000, row["ion"], field): row[field]
        for row in query("SELECT ion, ppb, ppb_err, cps FROM voc")
        for field in FIELDS
        if row[field] is not None
    }
    assert sent == expected
    assert len(query("SELECT message FROM event")) == len(events)
    return len(expected)


def _processed(folder):
    table, events = folder / "process.csv", folder / "process.jsonl"
    options = ["--out", table, "--events", events, "--values", ",".join(FIELDS)]
    command = [sys.executable, "-m", "ptrstream", "process", folder / "raw", *options]
    subprocess.run(command, check=True, capture_output=True)
    rows, values, times_us = read_csv(table), {}, []
    ions = [name.removesuffix("_ppb") for name in rows[0] if name.endswith("_ppb")]
    for row in rows:
        since_epoch = datetime.fromisoformat(row["time"]) - datetime(1970, 1, 1, tzinfo=UTC)
        times_us.append(since_epoch // timedelta(microseconds=1))
        for ion in ions:
            cells = {field: row[f"{ion}_{field}"] for field in FIELDS}
            values |= {(times_us[-1], ion, field): float(cell) for field, cell in cells.items() if cell}
    messages = [json.loads(line)["message"] for line in events.read_text(encoding="utf-8").splitlines()]
    return values, times_us, messages
