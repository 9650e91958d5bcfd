import os
import signal
import time

import pytest

from ptrstream.store.database import FILE_NAME
from ptrstream_sim.instrument import Instrument
from tests.cli.commands import simulated_file, started
from tests.daemon.station import FakeSource, Station, contents, settings_for, sql
from tests.support.servers import free_port, wait_for
from tests.support.simulated import scenario


@pytest.fixture(scope="module")
def spectra():
    return [spectrum for spectrum, _ in Instrument(scenario(spectra=30)).run()]


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.pipeline._RETRY_S", 0.02)


def assert_whole(folder, count):
    results, events = contents(folder)
    assert [result.seq for result in results] == list(range(count))
    assert [event.type for event in events if event.type.startswith("disk")] == ["disk_full", "disk_ok"]
    assert sql(folder, "PRAGMA integrity_check") == [("ok",)]


def test_a_store_that_sqlite_cannot_grow_gives_one_alarm_and_a_pause(tmp_path, spectra):
    station = Station(settings_for(tmp_path), FakeSource(spectra))
    connection = station.daemon._store._connection
    connection.execute(f"PRAGMA max_page_count = {sql(tmp_path, 'PRAGMA page_count')[0][0] + 2}").fetchall()
    with station:
        assert "full" in station.wait_for_event("disk_full").message
        assert 0 < len(station.results) < 30
        time.sleep(0.1)
        connection.execute("PRAGMA max_page_count = 1000000").fetchall()
        station.until_stored(29)
    assert_whole(tmp_path, 30)


def test_a_stop_during_the_pause_saves_no_checkpoint_ahead_of_the_results(tmp_path, spectra, monkeypatch):
    tape = FakeSource(spectra[:5])
    with monkeypatch.context() as patch, Station(settings_for(tmp_path), tape) as station:
        station.until_stored(4)
        patch.setattr("shutil.disk_usage", lambda _: (10**10, 10**10 - 10**7, 10**7))
        tape.items = spectra
        assert "10.0 MB left" in station.wait_for_event("disk_full").message
    assert "disk_full" in [event.type for event in contents(tmp_path)[1]]
    with Station(settings_for(tmp_path), FakeSource(spectra)) as station:
        station.until_stored(29)
    assert [result.seq for result in contents(tmp_path)[0]] == list(range(30))


def test_retention_follows_the_config(tmp_path, spectra, monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.maintenance._RETENTION_EVERY_S", 0.02)
    with Station(settings_for(tmp_path), FakeSource(spectra)) as station:
        station.until_stored(29)
    age_days = 10.5 * spectra[0].duration_s / 86_400
    with Station(settings_for(tmp_path, {"max_age_days": age_days}), FakeSource(spectra)):
        wait_for(lambda: sql(tmp_path, "SELECT min(seq), count(*) FROM results") == [(19, 11)], "retention")


HANG = """
import sys, time, ptrstream.engine
def hang(*_):
    print("hanging", file=sys.stderr, flush=True)
    time.sleep(1e6)
ptrstream.engine.Engine.process = hang
"""


@pytest.mark.skipif(os.name == "nt", reason="stops the daemon with a POSIX signal")
def test_a_stop_does_not_wait_for_an_engine_that_hangs(tmp_path):
    simulated_file(tmp_path / "raw/a.h5", count=1)
    (tmp_path / "c.toml").write_text('[source]\npath = "raw"', encoding="utf-8")
    log = tmp_path / "log"
    with started(log, "run", tmp_path / "c.toml", prelude=HANG) as daemon:
        wait_for(lambda: "hanging" in log.read_text(encoding="utf-8"), "the engine")
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait(60) == 0
    assert (tmp_path / "store" / FILE_NAME).exists()
    assert "without waiting" in log.read_text(encoding="utf-8")


def test_retention_spares_the_backlog_of_a_dead_sink_and_says_so(tmp_path, spectra, monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.maintenance._RETENTION_EVERY_S", 0.02)
    sink = {"url": f"http://127.0.0.1:{free_port()}", "database": "d"}
    limit = {"max_age_days": 10.5 * spectra[0].duration_s / 86_400}
    with Station(settings_for(tmp_path, limit, influxdb=[sink]), FakeSource(spectra)) as station:
        station.until_stored(29)
        station.wait_for_event("retention_held")
    assert len(contents(tmp_path)[0]) == 30
    with Station(
        settings_for(tmp_path, limit | {"drop_unsent": True}, influxdb=[sink]), FakeSource(spectra)
    ) as station:
        assert station.wait_for_event("unsent_dropped").data == {"count": 19}
