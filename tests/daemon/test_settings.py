import json

import pytest

from ptrstream import InputError
from ptrstream.daemon.settings import SettingsFiles
from ptrstream_sim.instrument import Instrument
from tests.cli.commands import simulated_file
from tests.daemon.station import FakeSource, Station, sql
from tests.support.servers import wait_for
from tests.support.simulated import scenario

BASE = '[source]\npath = "raw"\n[peaks]\nlist = "peaks.csv"\n'


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.main._SETTINGS_CHECK_S", 0.02)

    def save(name, text):
        (tmp_path / "new").write_text(text, encoding="utf-8")
        (tmp_path / "new").replace(tmp_path / name)

    save("c.toml", BASE)
    save("peaks.csv", "name,ion\nacetone,C3H7O+\n")
    return save


def station_for(folder, source):
    files = SettingsFiles(folder / "c.toml")
    return Station(files.read(), source, files)


def test_a_file_is_read_only_once_it_stops_changing_and_refused_only_once(tmp_path, save):
    files = SettingsFiles(tmp_path / "c.toml")
    files.read()
    for text in ("", "name,i", "name,ion\nacetone,C3H7", "name,ion\nbenzene,C6H7+\n"):
        save("peaks.csv", text)
        assert [files.check(), files.check()] == [None, None]
    assert [peak.name for peak in files.check().peaks] == ["benzene"]

    save("c.toml", BASE.replace("peaks.csv", "later.csv"))
    with pytest.raises(InputError, match=r"later\.csv"):
        [files.check() for _ in range(3)]
    assert not any(files.check() for _ in range(9))
    save("later.csv", "name,ion\ntoluene,C7H9+\n")
    assert [files.check() for _ in range(3)][-1].peaks[0].name == "toluene"


def test_changes_are_taken_up_bad_ones_refused_and_each_result_knows_its_own(tmp_path, save, influxd):
    spectra = [spectrum for spectrum, _ in Instrument(scenario(spectra=4)).run()]
    tape, database = FakeSource(spectra[:1]), influxd.new_database_name()
    sink = f'[[influxdb]]\nurl = "{influxd.url}"\ndatabase = "{database}"\nusername = "u"\n'
    with station_for(tmp_path, tape) as station:
        station.until_stored(0)
        save("c.toml", f'{BASE}[reactor]\nlength_cm = 12\n{sink}password_env = "PTRSTREAM_NOT_SET"')
        assert "PTRSTREAM_NOT_SET" in station.wait_for_event("settings_refused").message
        tape.items.append(spectra[1])
        station.until_stored(1)

        save("c.toml", f'{BASE}[store]\npath = "other"\n{sink}password = "swordfish"')
        assert station.wait_for_event("settings_changed").data["sections"] == ["influxdb"]
        save("peaks.csv", "name,ion\nacetone,C3H7O+\nbenzene,C6H7+\n")
        assert station.wait_for_event("settings_changed", 2).data["sections"] == ["peaks"]
        tape.items.append(spectra[2])
        wait_for(lambda: len(influxd.query(database, "SELECT cps FROM voc")) == 4, "the new sink")
    assert len(station.events_of("settings_refused")) == len(station.events_of("restart_needed")) == 1
    rows = sql(tmp_path / "store", "SELECT json FROM results JOIN settings ON settings.id = settings_id")
    stored = [json.loads(text) for (text,) in rows]
    assert [(len(one["peaks"]), one["config"]["reactor"]["length_cm"]) for one in stored] == [
        (1, None),
        (1, None),
        (2, None),
    ]
    assert not any(b"swordfish" in file.read_bytes() for file in (tmp_path / "store").iterdir())

    save("c.toml", BASE)
    with station_for(tmp_path, FakeSource(spectra)) as station:
        station.until_stored(3)
    assert not station.events_of("resumed")


def test_another_source_is_followed_without_a_restart(tmp_path, save):
    simulated_file(tmp_path / "other/a.h5", count=2)
    with station_for(tmp_path, FakeSource()) as station:
        save("c.toml", BASE.replace("raw", "other"))
        station.until_stored(1)
    assert [result.seq for result in station.results] == [0, 1]
