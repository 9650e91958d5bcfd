import dataclasses
import http.server
import json
import threading
import time

import pytest

from ptrstream import Config, open_file
from ptrstream.cli import main
from ptrstream.daemon.settings import DaemonSettings, SettingsFiles
from ptrstream.status.report import read_report
from ptrstream_sim.instrument import Instrument
from tests.daemon.station import FakeSource, Station, contents, settings_for, sql
from tests.support.servers import free_port, wait_for
from tests.support.simulated import scenario

RULE = {"level": {"name": "high", "ion": "benzene", "above_ppb": 0, "for_s": 10}, "off": "plume"}


@pytest.fixture(scope="module")
def spectra():
    return [spectrum for spectrum, _ in Instrument(scenario()).run()]


@pytest.fixture(autouse=True)
def _slow_is_not_late(monkeypatch):
    """Compiling the kernels can take longer than a spectrum stays recent."""
    monkeypatch.setattr("ptrstream.alarms.lateness.LATE_S", 3600.0)


def recent(spectra):
    shift_ns = time.time_ns() - spectra[-1].time_ns
    return [dataclasses.replace(one, time_ns=one.time_ns + shift_ns) for one in spectra]


@pytest.fixture
def hook(monkeypatch):
    """A webhook on loopback, which answers `hook.status`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            server.got.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            """Quiet."""

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.got, server.status = [], 200
        monkeypatch.setenv("HOOK", f"http://127.0.0.1:{server.server_port}/x")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("stop_at", [6, 15])
def test_a_replay_neither_repeats_nor_loses_an_alarm(tmp_path, spectra, stop_at):
    spectra = recent(spectra)
    with Station(settings_for(tmp_path / "whole", alarms=RULE), FakeSource(spectra)) as whole:
        whole.until_stored(29)
    settings = settings_for(tmp_path / "cut", alarms=RULE)
    with Station(settings, FakeSource(spectra[:stop_at])) as station:
        station.until_stored(stop_at - 1)
    # As after a kill before the first checkpoint.
    sql(tmp_path / "cut", "DELETE FROM checkpoint")
    with Station(settings, FakeSource(spectra)) as station:
        station.until_stored(29)
    stored = [event for event in contents(tmp_path / "cut")[1] if event.type == "alarm"]
    assert [event.data["id"] for event in stored] == [event.data["id"] for event in whole.events_of("alarm")]
    assert [(event.time_ns, event.data["late"]) for event in stored] == [(spectra[9].time_ns, False)]
    assert [alarm["rule"] for alarm in read_report(settings.config, None).alarms] == ["high"]


def test_rules_follow_the_config_and_commands_list_and_acknowledge(tmp_path, spectra, capsys, monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.main._SETTINGS_CHECK_S", 0.02)
    path, source = tmp_path / "c.toml", '[source]\npath = "raw"\n'
    path.write_text(f'{source}[[alarms.level]]\nion = "C6H7+"\nabove_ppb = 0', encoding="utf-8")
    files = SettingsFiles(path)
    with Station(files.read(), FakeSource(recent(spectra[:3])), files) as station:
        alarm_id = station.wait_for_event("alarm").data["id"]
        assert main(["alarm", "ack", str(path), "nothing"]) == 1
        assert main(["alarm", "ack", str(path), alarm_id, "--by", "Aino"]) == 0
        assert main(["alarm", "list", str(path)]) == 0
        main(["status", str(path)])
        shown = [line for line in capsys.readouterr().out.splitlines() if alarm_id in line]
        assert ["acknowledged" in line for line in shown] == [True, True]
        path.write_text(source, encoding="utf-8")
        assert station.wait_for_event("alarm", 2).data["state"] == "cleared"


def test_a_full_disk_reaches_people_although_the_store_takes_nothing(tmp_path, spectra, hook):
    station = Station(settings_for(tmp_path, webhook=[{"url_env": "HOOK"}]), FakeSource(spectra))
    full = (
        "CREATE TEMP TRIGGER no_{0} BEFORE INSERT ON {0} BEGIN INSERT INTO ballast SELECT zeroblob(9e6); END"
    )
    connection = station.daemon._store.connection
    connection.execute("CREATE TABLE ballast (bytes)")
    connection.execute("PRAGMA max_page_count = 1000").fetchall()
    for table in ("events", "results"):
        connection.execute(full.format(table))
    with station:
        (message,) = wait_for(lambda: hook.got, "the alarm")
        assert (message["rule"], message["severity"]) == ("disk_full", "critical")
        assert sql(tmp_path, "SELECT count(*) FROM events") == [(0,)]


@pytest.mark.parametrize("running", [False, True])
def test_the_test_command_says_what_each_target_answered(tmp_path, hook, capsys, monkeypatch, running):
    monkeypatch.setattr("ptrstream.actions._DAEMON_WAIT_S", 2.0)
    path, text = tmp_path / "c.toml", '[source]\npath = "raw"\n[[webhook]]\nurl_env = "HOOK"\n'
    path.write_text(f'{text}[[mqtt]]\nurl = "mqtt://127.0.0.1:{free_port()}"', encoding="utf-8")
    if running:
        with Station(SettingsFiles(path).read(), FakeSource()) as station:
            station.wait_for_event("sink_down")
            assert main(["alarm", "test", str(path)]) == 1
    else:
        assert main(["alarm", "test", str(path)]) == 1
    head, broker, webhook = capsys.readouterr().out.splitlines()
    assert ("running daemon" in head, broker[:12], webhook[:15]) == (
        running,
        "FAILED  MQTT",
        "ok      webhook",
    )
    assert [(one["rule"], one["state"]) for one in hook.got] == [("test", "raised"), ("test", "cleared")]


@pytest.mark.parametrize("name", ["ionicon-breath.h5", "ionicon-culture-1.h5"])
def test_a_healthy_real_file_raises_no_health_alarm(tmp_path, real_data, name):
    with open_file(real_data / name) as file:
        spectra = list(file.spectra())
    # Without the usual minute of grace, which the files are too short for.
    config = Config.model_validate({"store": {"path": tmp_path}, "alarms": {"health_for_s": 0}})
    with Station(DaemonSettings(config), FakeSource(spectra)) as station:
        station.until_stored(spectra[-1].seq)
    assert {event.data["rule"] for event in station.events_of("alarm")} <= {"plume"}
    assert all(event.data["late"] for event in station.events_of("alarm"))
    assert not station.events_of("part_failed")
