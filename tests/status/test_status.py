import dataclasses
import json
import math
import time

import pytest

from ptrstream.config import load_config
from ptrstream.model import Event, Flag
from ptrstream.status import StatusMonitor
from ptrstream.status.heartbeat import Heartbeat, current_heartbeat, write_heartbeat
from ptrstream.status.report import read_report
from ptrstream.store.database import connect
from ptrstream.store.lock import StoreLock
from ptrstream.store.writer import Store
from tests.cli.commands import call
from tests.support.results import START_NS, result_of

STATE = {"resolution": 4200.0, "reagent_cps": 2e6, "cluster_ratio": 0.03, "o2_ratio": 0.02, "e_n_td": 120.0}
HOUR_NS = 3_600 * 10**9


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "ptrstream.toml"
    path.write_text('[[influxdb]]\nurl = "http://127.0.0.1:1"\ndatabase = "ptr"', encoding="utf-8")
    return load_config(path)


def fill(config, *results):
    with Store(config.store.path) as store:
        for result in results:
            store.add_result(result)


def heartbeat_of(**fields):
    usual = {"time_ns": time.time_ns(), "uptime_s": 900.0, "spectra": 5, "silence_s": 1.0, "lag_s": 0.1}
    return Heartbeat(**usual | fields)


def test_without_a_daemon_the_status_comes_from_the_store(config, capsys, tmp_path, monkeypatch):
    gaps = [Event("gap", START_NS - hours * HOUR_NS, "", {"missed": 7}) for hours in (1, 2, 25)]
    fill(config, result_of(0), result_of(1, instrument=STATE | {"no_ratio": math.nan}, events=tuple(gaps)))
    monkeypatch.chdir(tmp_path)
    code, out, _ = call(capsys, "status", "--json")
    shown = json.loads(out)
    assert (code, shown["running"], shown["healthy"]) == (1, False, False)
    assert (
        shown.items() >= (STATE | {"no_ratio": None, "lag_s": None, "gaps": 2, "missed_spectra": 14}).items()
    )
    assert shown["last_spectrum"] == "2024-06-01T12:00:01.000000Z"
    assert list(shown["backlog"].values()) == [2]
    out = call(capsys, "status")[1]
    assert all(text in out for text in ("not running", "3.00%", "120.0 Td"))


def test_the_lock_and_not_the_heartbeat_shows_whether_a_daemon_runs(config, capsys, tmp_path):
    fill(config, result_of())
    lock = StoreLock(config.store.path)
    write_heartbeat(config.store.path, heartbeat_of(events={str(number): 1 for number in range(900)}))
    write_heartbeat(config.store.path, heartbeat_of())
    code, out, _ = call(capsys, "status", tmp_path / "ptrstream.toml")
    assert code == 0
    assert "running for 15.0 min" in out
    lock.release()
    assert current_heartbeat(config.store.path) is None


@pytest.mark.parametrize("text", [None, "", "[1]", json.dumps(dataclasses.asdict(heartbeat_of(time_ns=0)))])
def test_a_daemon_without_a_heartbeat_is_a_problem(config, capsys, tmp_path, text):
    fill(config, result_of())
    lock = StoreLock(config.store.path)
    if text is not None:
        (config.store.path / "status.json").write_text(text, encoding="utf-8")
    code, out, _ = call(capsys, "status", tmp_path / "ptrstream.toml")
    lock.release()
    assert code == 1
    assert "no sign of life" in out


def test_a_missing_store_is_reported_and_not_created(config, capsys, tmp_path):
    code, out, _ = call(capsys, "status", tmp_path / "ptrstream.toml")
    assert code == 1
    assert "holds no ptrstream store" in out
    assert not config.store.path.exists()
    assert call(capsys, "status", tmp_path / "missing.toml")[0] == 2


@pytest.mark.parametrize(
    ("result", "heartbeat", "problem", "warning"),
    [
        ({}, {"silence_s": 61.0}, "no spectrum has been stored for 61 s", ""),
        ({"duration_s": 60.0}, {"silence_s": 170.0}, "", ""),
        ({}, {"silence_s": None, "lag_s": None}, "no spectrum", ""),
        ({}, {"silence_s": None, "lag_s": None, "uptime_s": 5.0}, "", "waiting"),
        ({}, {"lag_s": 7_200.0}, "", "2.0 h late"),
        ({}, {"lag_s": -7_200.0}, "", "2.0 h ahead"),
        ({"flags": Flag.NO_REAGENT}, {}, "ion source", ""),
        ({"flags": Flag.AXIS_HELD | Flag.SATURATED}, {}, "", "calibrants"),
    ],
)
def test_what_counts_as_a_problem(config, result, heartbeat, problem, warning):
    fill(config, result_of(**result))
    found = read_report(config, heartbeat_of(**heartbeat))
    assert found.healthy == (not problem)
    assert problem in " ".join(found.problems)
    assert warning in " ".join(found.warnings)


def test_the_last_spectrum_is_the_last_stored_even_if_the_clock_stepped_back(config):
    fill(config, result_of(0), result_of(1, time_ns=START_NS - HOUR_NS))
    assert read_report(config, None).last_spectrum == "2024-06-01T11:00:00.000000Z"


def test_a_problem_lasts_until_its_own_end(config):
    monitor = StatusMonitor(config)
    for kind, sink in (("sink_down", "a"), ("sink_down", "b"), ("sink_up", "a")):
        monitor.on_event(Event(kind, 0, f"{sink}: {kind}", {"sink": sink}))
    assert list(monitor.heartbeat().problems.values()) == ["b: sink_down"]
    monitor.on_event(Event("disk_full", 0, "full"))
    monitor.config = config.model_copy(update={"influxdb": ()})
    assert list(monitor.heartbeat().problems.values()) == ["full"]
    monitor.on_event(Event("disk_ok", 0, ""))
    assert not monitor.heartbeat().problems


def test_a_long_store_takes_no_more_steps_than_a_short_one(config, monkeypatch):
    steps = []

    def counting(file, write):
        connection = connect(file, write=write)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        return connection

    monkeypatch.setattr("ptrstream.store.database.connect", counting)
    counts = []
    for seqs in (range(5), range(5, 500)):
        times = {seq: START_NS + 10 * seq * HOUR_NS for seq in seqs}
        fill(config, *(result_of(seq, time_ns=t, events=(Event("gap", t, ""),)) for seq, t in times.items()))
        steps.clear()
        assert read_report(config, None).gaps == 3
        counts.append(len(steps))
    assert counts[0] == counts[1]
