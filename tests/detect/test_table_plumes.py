"""Tables of count rates have plumes, and a humidity."""

import json

import numpy as np
import pytest

from ptrstream.campaign.process.run import BatchRun, ProcessOptions
from ptrstream.cli.progress import Progress
from tests.support.plume_air import at, engine, signals, steady


def test_a_plume_that_is_open_when_a_table_ends_is_written(tmp_path):
    counts = np.random.default_rng(0).poisson([2_000, 200, 300, 0.2], (120, 4))
    counts[100:, 2] += 500
    lines = ["time,m21,m39,m79,m93", *(",".join([at(k), *map(str, row)]) for k, row in enumerate(counts))]
    (tmp_path / "rates.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    out = tmp_path / "events.jsonl"
    assert BatchRun(ProcessOptions(tmp_path / "o.csv", events=out), Progress()).write(
        [tmp_path / "rates.csv"]
    )
    events = map(json.loads, out.read_text(encoding="utf-8").splitlines())
    (plume,) = (event for event in events if event["type"] == "plume")
    assert (plume["start"], plume["end"], plume["ended"]) == (at(100), at(120), "interrupted")
    assert [ion["area"] for ion in plume["ions"].values()] == [pytest.approx(10_000, rel=0.06)]


def test_the_reagent_columns_give_the_cluster_ratio():
    stages = engine()
    ratios = [stages.process_signals(row).instrument["cluster_ratio"] for row in signals(steady(100))]
    duty_cycle = np.sqrt(39 / 21)
    assert np.mean(ratios) == pytest.approx(800 * 243 / (10_000 * 487) / duty_cycle, rel=0.02)
