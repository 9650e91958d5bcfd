"""Zeros, calibrations and marks across restarts."""

import dataclasses
import json
import re
import time
import tomllib

import pytest

from ptrstream import Config, Flag, Origin, load_config
from ptrstream.daemon.settings import DaemonSettings
from ptrstream.status.report import read_report
from ptrstream.store import checkpoints
from ptrstream.store.writer import Store
from ptrstream.web.metrics import metrics_text
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.writers import write_file
from tests.cli.commands import call, simulated_file, started
from tests.daemon.station import FakeSource, Station, contents, settings_for, sql
from tests.support.servers import wait_for
from tests.support.simulated import AIR, scenario

SECTIONS = """
[[modes]]
name = "zero"
channel = "Valve monitor []"
equals = 1
[[modes]]
name = "calibration"
channel = "Valve monitor []"
equals = 2
[standard.ppb]
acetone = 200.0
"""
CHANGE = "[standard]\naccuracy = 0.03\n"


@pytest.fixture(scope="module")
def spectra():
    """Zeros from 4 to 9 and from 20 to 25, and a calibration from 10 to 15."""
    ions = [
        {"name": ion["name"], "ion": ion["ion"], "ppb": 50, "background_ppb": 20, "calibration_ppb": 200}
        for ion in AIR
    ]
    periods = (("zero", 4), ("calibration", 10), ("zero", 20))
    valves = [{"mode": mode, "start_s": start_s, "duration_s": 6} for mode, start_s in periods]
    return [spectrum for spectrum, _ in Instrument(scenario(ions, spectra=32, valves=valves)).run()]


def run(folder, items, more="", replayable=True):
    with Station(
        settings_for(folder, **tomllib.loads(SECTIONS + more)), FakeSource(items, replayable)
    ) as station:
        station.until_stored(items[-1].seq)
    return station


def checkpoints_end_at(patch, last_position):
    write = checkpoints.write
    patch.setattr(
        checkpoints, "write", lambda *given: int(given[2].position) <= last_position and write(*given)
    )


def check_acetone(result):
    place = [ion.ion for ion in result.method.ions].index("C3H7O+")
    assert result.quality.origin[place] == Origin.STANDARD
    assert result.ppb[place] == pytest.approx(50, rel=0.15)


def test_zeros_and_calibrations_survive_a_kill_and_a_changed_config(tmp_path, spectra, capsys):
    config, log, store = tmp_path / "c.toml", tmp_path / "run.log", tmp_path / "store"
    (tmp_path / "raw").mkdir()
    for first, last, more in ((0, 28, ""), (28, 32, CHANGE)):
        write_file(tmp_path / f"raw/{first}.h5", spectra[first:last], "tofdaq")
        config.write_text(f'[source]\nkind = "files"\npath = "raw"\n{SECTIONS}{more}', encoding="utf-8")
        with started(log, "run", config):
            wait_for(lambda: "Storing" in log.read_text(encoding="utf-8"), "the daemon")
            wait_for(lambda last=last: sql(store, "SELECT count(*) FROM results") == [(last,)], "the spectra")
            wait_for(lambda: sql(store, "SELECT 1 FROM checkpoint"), "a checkpoint")
            if not more:
                wait_for(
                    lambda: log.read_text(encoding="utf-8").count("Z zero: ") == 2, "a line for each zero"
                )
    results, events = contents(store)
    kinds = [event.type for event in events if event.type in ("zero", "calibration", "resumed")]
    assert kinds == ["zero", "calibration", "zero", "resumed"]
    check_acetone(results[-1])

    report = json.loads(call(capsys, "status", config, "--json")[1])
    assert report["mode"] == "ambient"
    assert (report["zero_age_s"], report["calibration_age_s"]) == pytest.approx((5.5, 15.5), abs=0.51)
    assert re.search(r"^calibration +1[56] s before", call(capsys, "status", config)[1], re.MULTILINE)
    metrics = metrics_text(read_report(load_config(config), None)).decode()
    assert 'ptrstream_mode{instrument="ptr",mode="ambient"} 1.0' in metrics
    assert re.search(r"^ptrstream_zero_age_seconds\S+ [56]\.", metrics, re.MULTILINE)


def test_a_resumed_engine_knows_no_zero_from_after_its_checkpoint(tmp_path, spectra, monkeypatch):
    with monkeypatch.context() as patch:
        checkpoints_end_at(patch, 18)
        run(tmp_path, spectra[:18])
        before = run(tmp_path, spectra[:28]).results[0]
    sql(tmp_path, "DELETE FROM results WHERE seq = 18")
    with Station(
        settings_for(tmp_path, **tomllib.loads(SECTIONS + CHANGE)), FakeSource(spectra[:19])
    ) as station:
        station.until_stored(18)
    assert station.results[0].quality.zero_ns == before.quality.zero_ns < spectra[11].time_ns
    check_acetone(station.results[0])


def test_a_checkpoint_within_a_zero_does_not_lose_it(tmp_path, spectra, monkeypatch):
    run(tmp_path, spectra[:25])
    with monkeypatch.context() as patch:
        checkpoints_end_at(patch, 25)
        before = run(tmp_path, spectra[:28]).results[-1]
    after = run(tmp_path, spectra, CHANGE).results
    assert [result.seq for result in after] == [28, 29, 30, 31]
    assert after[0].quality.zero_ns == before.quality.zero_ns > spectra[24].time_ns
    assert [event.type for event in contents(tmp_path)[1] if "gap" in event.type] == []


def test_a_stream_keeps_the_zero_that_its_checkpoint_missed(tmp_path, spectra, monkeypatch):
    run(tmp_path, spectra[:18], replayable=False)
    with monkeypatch.context() as patch:
        checkpoints_end_at(patch, -1)
        run(tmp_path, spectra[18:28], replayable=False)
    result = run(tmp_path, spectra[28:], replayable=False).results[0]
    assert result.quality.zero_ns > spectra[24].time_ns
    check_acetone(result)


def test_another_source_gets_the_records_from_before_its_first_spectrum(tmp_path, spectra):
    run(tmp_path, spectra[:28])
    renamed = [dataclasses.replace(spectrum, run="other") for spectrum in spectra[17:19]]
    station = run(tmp_path, renamed, '[source]\nkind = "zmq"\naddress = "tcp://127.0.0.1:5556"')
    assert station.results[0].quality.zero_ns < spectra[11].time_ns
    check_acetone(station.results[0])


@pytest.fixture
def mark(tmp_path, capsys, monkeypatch):
    (tmp_path / "c.toml").write_text('[store]\npath = "."', encoding="utf-8")

    def mark(time_ns, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time_ns", lambda: time_ns)
            return call(capsys, "mark", tmp_path / "c.toml", *arguments)

    return mark


def test_marks_fall_by_time_stamp_and_a_replay_sees_what_was_seen(tmp_path, spectra, mark, monkeypatch):
    settings, tape = (
        DaemonSettings(Config.model_validate({"store": {"path": tmp_path}})),
        FakeSource(spectra[:6]),
    )
    with monkeypatch.context() as patch:
        checkpoints_end_at(patch, 1)
        with Station(settings, tape) as station:
            station.until_stored(5)
            # As with an instrument whose clock is ahead: this covers spectra that are stored already.
            assert mark(spectra[0].time_ns, "Zero", "--for", "10")[0] == 0
            assert "only labels" in mark(spectra[12].time_ns, "roof")[2][0]
            assert mark(spectra[13].time_ns, "zero", "--end")[0] == 2
            assert mark(spectra[14].time_ns, "--end")[0] == 0
            assert mark(spectra[15].time_ns, "--end")[1] == "No mark holds.\n"
            tape.items += spectra[6:13]
            station.until_stored(12)
    assert read_report(settings.config, None).marked
    with Station(settings, FakeSource(spectra[:16])) as station:
        station.until_stored(15)
    results, events = contents(tmp_path)
    expected = ["ambient"] * 6 + ["zero"] * 4 + ["ambient"] * 2 + ["roof"] * 2 + ["ambient"] * 2
    assert [result.mode for result in results] == expected
    assert results[-1].quality.lod_ppb.tobytes() == results[11].quality.lod_ppb.tobytes()
    assert results[-1].quality.zero_ns is not None
    assert not results[-1].flags & Flag.MODE_UNKNOWN
    assert [event.type for event in events if "mark" in event.type] == ["mark", "mark", "mark_ended"]


@pytest.mark.parametrize(
    "arguments",
    [
        (),
        ("--for", "5"),
        ("zero", "--for", "0"),
        ("zero", "--for", "nan"),
        ("--end", "--for", "1"),
        (" ",),
        ("a\nb",),
    ],
)
def test_a_bad_mark_is_refused(tmp_path, mark, arguments):
    Store(tmp_path).close()
    status, _, errors = mark(0, *arguments)
    assert (status, len(errors), sql(tmp_path, "SELECT * FROM marks")) == (2, 1, [])


def test_a_mark_makes_no_store(tmp_path, mark):
    status, _, errors = mark(0, "zero")
    assert (status, [path.name for path in tmp_path.iterdir()]) == (1, ["c.toml"])
    assert "holds no ptrstream store" in errors[0]


@pytest.mark.parametrize(("name", "preset"), [("a.h5", "ionicon"), ("Vocus_1.h5", "vocus")])
def test_the_examples_from_init_load_once_uncommented(tmp_path, capsys, name, preset):
    path = tmp_path / "c.toml"
    assert call(capsys, "init", simulated_file(tmp_path / "raw" / name), "--out", path)[0] == 0
    head, examples, tail = re.split(r"(?s)(# \[\[modes.*?)(?=\n\[store)", path.read_text(encoding="utf-8"))
    path.write_text(head + re.sub(r"(?m)^# ", "", examples) + tail, encoding="utf-8")
    config = load_config(path)
    assert [(mode.name, mode.channel) for mode in config.modes] == [
        ("zero", "Valve monitor []"),
        ("calibration", "Valve monitor []"),
    ]
    assert (config.standard.ppb, config.instrument.preset) == ({"C3H7O+": 20}, preset)
