"""With NUMBA_DISABLE_JIT=1 every kernel runs as plain Python, and `process` gives the same results."""

import csv
import json
import os
import subprocess
import sys

import pytest

from ptrstream_sim.instrument import Instrument
from ptrstream_sim.writers import write_file
from tests.support.simulated import AIR, scenario

IONS = [*AIR[:5], {"name": "unlisted", "ion": "C3H5O2+", "cps": 1000, "listed": False}]
PLUME = {"start_s": 15, "duration_s": 4, "shape": "square", "add": {"acetone": 2e4, "unlisted": 3000}}


def process(path, disable_jit):
    """Return the rows and the events that `process` writes for a file."""
    rows, events = path.with_suffix(f".{disable_jit}.csv"), path.with_suffix(f".{disable_jit}.jsonl")
    command = ["process", path, "--out", rows, "--events", events, "--values", "ppb,cps,cps_err,flags"]
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-m", "ptrstream", *command],
        env=os.environ | {"NUMBA_DISABLE_JIT": str(disable_jit)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    lines = [line for line in rows.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    return list(csv.DictReader(lines)), list(map(json.loads, events.read_text(encoding="utf-8").splitlines()))


def agree(cell, other):
    """numba widens a float32 to float64 in places where numpy does not, so the last digits may differ."""
    return cell == other or float(cell) == pytest.approx(float(other), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("kind", ["tdc", "adc"])
def test_process_gives_the_same_values_and_events(tmp_path, kind):
    scene = scenario(
        IONS,
        spectra=20,
        plumes=[PLUME],
        detector={"kind": kind, "samples": 24_000, "sample_interval_ns": 0.5},
        axis={"a": 2700.0, "drift_ppm_per_min": 50},
        shape={"resolution": 2000},
    )
    write_file(path := tmp_path / "spectra.h5", (spectrum for spectrum, _ in Instrument(scene).run()))
    (rows, events), (plain_rows, plain_events) = process(path, 0), process(path, 1)

    assert len(rows) == 20
    for row, plain_row in zip(rows, plain_rows, strict=True):
        assert [column for column in row if not agree(row[column], plain_row[column])] == []
    assert [(event["type"], event["time"]) for event in plain_events] == [
        (event["type"], event["time"]) for event in events
    ]
    assert any("unlisted" in event["type"] for event in events)
