import dataclasses

import numpy as np
import pytest

from ptrstream.campaign.finalize.reprocessor import Reprocessor
from ptrstream.config import Config
from ptrstream.config.sections.store import StoreConfig as Limits
from ptrstream.daemon.settings import DaemonSettings
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Flag, InputError
from ptrstream.quantify.quantifier import Quantifier
from ptrstream.store import checkpoints, retention
from ptrstream.store.final.writer import FinalWriter
from ptrstream.store.reader import StoreReader
from ptrstream.store.writer import Store
from tests.benchmarks.finalize_day import CONFIG as TOML
from tests.campaign.finalize.drifting import CONFIG, final, played, worst
from tests.cli.commands import call
from tests.support.simulated import Run


@pytest.fixture(scope="module")
def drifting():
    return played()


class Station:
    def __init__(self, folder, capsys, signals, live=CONFIG):
        self.store, self.config, self._capsys = folder / "store", folder / "station.toml", capsys
        self.times = [iso_time(one.time_ns) for one in signals]
        config = Config.model_validate(live)
        stage, settings = Quantifier(config, False), DaemonSettings(config).to_json()
        with Store(self.store) as store:
            for one in signals:
                store.add_result(stage.process(one).result, settings)

    def finalize(self, *options, more="", status=0):
        self.config.write_text(TOML + '[sensitivity]\nmethod = "taipale"\n' + more, encoding="utf-8")
        outcome, _, lines = call(self._capsys, "finalize", self.config, *options)
        assert outcome == status, lines
        return lines

    def excluding(self, first, stop):
        return f"[[finalize.exclude]]\nstart = {self.times[first]}\nend = {self.times[stop]}\n"

    def read(self, final=True):
        with StoreReader(self.store) as reader:
            return list(reader.results(final=final))

    def count(self, table):
        with Store(self.store) as store:
            return store.connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.fixture
def station(tmp_path, capsys, drifting):
    return Station(tmp_path, capsys, drifting[0])


def table(results, name="ppb"):
    return np.array([getattr(result, name) for result in results])


def test_todays_config_applies_and_nothing_of_the_live_one(tmp_path, capsys, drifting):
    wrong = {
        "modes": [{"name": "zero", "channel": "absent", "equals": 1}],
        "standard": {"ppb": {"acetone": 2}},
    }
    station = Station(tmp_path, capsys, drifting[0], wrong)
    live = station.read(final=False)
    assert Flag.MODE_UNKNOWN in live[0].flags
    station.finalize(more='[[compounds]]\nname = "sum"\nions = ["benzene", "toluene"]\n')
    direct = final(*drifting, compounds=[{"name": "sum", "ions": ["benzene", "toluene"]}]).results
    stored = station.read()
    for name in ("ppb", "ppb_err", "cps", "cps_err", "ion_flags", "flags", "mode", "instrument"):
        assert np.array_equal(table(stored, name), table(direct, name)), name
    assert worst(Run(stored, drifting[1]), "acetone", slice(620)) < 0.015
    assert np.array_equal(table(station.read(final=False)), table(live))


def test_a_part_has_the_values_of_the_whole(station, drifting):
    station.finalize("--start", station.times[340], "--end", station.times[350])
    stored = station.read()
    assert Run(stored, None).flagged(Flag.FINAL) == list(range(340, 350))
    assert table(stored[340:350]) == pytest.approx(table(final(*drifting).results[340:350]), rel=1e-6)


def test_an_ion_that_joins_the_list_gains_the_next_zero(tmp_path, capsys, drifting):
    signals, truths = drifting
    basis = dataclasses.replace(signals[0].basis, peaks=signals[0].basis.peaks[1:])
    fewer = [
        dataclasses.replace(s, basis=basis, cps=s.cps[1:], cps_err=s.cps_err[1:], ion_flags=s.ion_flags[1:])
        for s in signals[:370]
    ]
    station = Station(tmp_path, capsys, fewer + signals[370:])
    station.finalize()
    stored = station.read()
    assert worst(Run(stored[40:370], truths[40:370]), "acetone") < 0.01
    assert worst(Run(stored[370:620], truths[370:620]), "methanol") < 0.015


def test_a_corrected_k_applies(station, tmp_path):
    found = []
    for k in (2, 4):
        (tmp_path / "peaks.csv").write_text(f"name,ion,k\ncarbolic acid,C6H7O+,{k}\n", encoding="utf-8")
        station.finalize(more='[peaks]\nlist = "peaks.csv"\n')
        found.append(Run(station.read(), None).column("carbolic acid", "ppb"))
    assert found[1] == pytest.approx(found[0] / 2, rel=1e-4)
    assert station.count("finals") == 720


def test_a_folder_is_finalized_as_it_was_last(station, capsys, drifting):
    assert call(capsys, "finalize", station.store)[0] == 0
    assert np.array_equal(table(station.read()), table(final(*drifting).results))
    station.finalize(more=station.excluding(5, 7))
    assert call(capsys, "finalize", station.store)[0] == 0
    assert Run(station.read(), None).flagged(Flag.EXCLUDED) == [5, 6]


def test_an_interrupted_run_changes_nothing(station, monkeypatch):
    station.finalize()
    before, convert = table(station.read()), Reprocessor.convert

    def interrupted(self, block, *arrays):
        if block.rows[0].payload > 1:
            raise KeyboardInterrupt
        return convert(self, block, *arrays)

    with monkeypatch.context() as patch:
        patch.setattr(Reprocessor, "convert", interrupted)
        station.finalize(more=station.excluding(0, 700), status=1)
    assert station.count("finals") > 720
    assert np.array_equal(table(station.read()), before)
    station.finalize()
    assert station.count("finals") == 720


def test_a_last_write_that_fails_changes_nothing(station, monkeypatch):
    station.finalize()
    before, add = table(station.read()), FinalWriter.add

    def failing(self, method, quality, rows, states):
        if rows[-1][0] == 720:
            raise InputError("the disk is full")
        add(self, method, quality, rows, states)

    monkeypatch.setattr(FinalWriter, "add", failing)
    station.finalize(more=station.excluding(0, 700), status=1)
    assert station.count("finals") == 720
    assert np.array_equal(table(station.read()), before)


def test_neither_a_reader_nor_another_finalization_gets_a_mix(station):
    station.finalize()
    with StoreReader(station.store) as reader, FinalWriter(station.store) as rival:
        results = reader.results(final=True)
        next(results)
        rival.begin("{}", 0, 1)
        station.finalize()
        with pytest.raises(InputError, match="finalized anew"):
            list(results)
        with pytest.raises(InputError, match="has begun"):
            rival.complete()


def test_retention_takes_final_values_with_their_results(station, monkeypatch):
    station.finalize()
    place = type("Place", (), {"result_id": 720, "event_id": 0})
    monkeypatch.setattr(checkpoints, "read_position", lambda connection: place)
    with Store(station.store) as store:
        while retention.step(store.connection, Limits(max_age_days=0.0001), [], 2**62).more:
            pass
    [last] = station.read()
    assert Flag.FINAL in last.flags and last.quality is not None
    assert (station.count("finals"), station.count("qualities")) == (1, 2)


def test_results_deleted_between_reading_and_writing_get_no_final_values(station, monkeypatch):
    add = FinalWriter.add

    def add_after_a_deletion(log, method, quality, rows, states):
        doomed = [(row[0],) for row in rows if row[0] <= 300 or row[0] % 3 == 0]
        log.connection.executemany("DELETE FROM results WHERE id = ?", doomed)
        add(log, method, quality, rows, states)

    monkeypatch.setattr(FinalWriter, "add", add_after_a_deletion)
    station.finalize()
    stored = station.read()
    assert [one.seq + 1 for one in stored] == [n for n in range(301, len(station.times) + 1) if n % 3]
    assert all(Flag.FINAL in one.flags for one in stored) and station.count("finals") == len(stored)


def test_influxdb_gets_them_and_loses_those_replaced(station, influxd, capsys):
    database = influxd.new_database_name()
    target = '[instrument]\nname = "Jo\'s van"\n'
    target += f'[[influxdb]]\nurl = "{influxd.url}"\ndatabase = "{database}"\nions = "acetone"\n'
    query = "SELECT ppb, flags FROM voc_final"
    station.finalize("--send", more=target)
    values = Run(station.read(), None).column("acetone", "ppb")
    assert [row["ppb"] for row in influxd.query(database, query)] == pytest.approx(values, rel=1e-6)
    station.finalize("--end", station.times[10], more=target + station.excluding(5, 7))
    assert call(capsys, "resend", station.config, "--final", "--end", station.times[10])[0] == 0
    rows = influxd.query(database, query)
    assert (len(rows), rows[5]["flags"]) == (720, "final;excluded")
    assert [place for place, row in enumerate(rows) if row["ppb"] is None] == [5, 6]
    assert influxd.query(database, "SHOW MEASUREMENTS") == [{"name": "voc_final"}]
    station.finalize("--send", more=target + "average_s = 600\n")
    assert influxd.query(database, query)[0]["ppb"] == pytest.approx(values[:10].mean(), rel=1e-5)


def test_faults_are_one_line(station):
    assert "no results in this range" in station.finalize("--start", "2030-01-01", status=1)[0]
    assert "no [[influxdb]]" in station.finalize("--send", status=2)[0]
