import asyncio
import dataclasses
import itertools
import socket
import sqlite3
from contextlib import closing

import pytest

from ptrstream import Config, Engine, Event, InputError, StoreReader
from ptrstream.daemon import Daemon
from ptrstream.store.database import FILE_NAME
from tests.cli.commands import simulated


@pytest.fixture(scope="module")
def spectra():
    return [spectrum for spectrum, _ in simulated(6)]


class ListSource:
    replayable = False

    def position(self):
        return ""

    def acknowledge(self, position):
        pass

    def __init__(self, items):
        self.items, self.given = items, 0

    async def stream(self, position=None):
        for item in self.items:
            if isinstance(item, Exception):
                raise item
            self.given += 1
            yield item


def run(folder, source, engine=None, influxdb=(), on_result=lambda result, stop: None):
    config = Config.model_validate({"store": {"path": folder}, "influxdb": influxdb})

    async def scenario():
        stop, loop = asyncio.Event(), asyncio.get_running_loop()

        def report(result):
            on_result(result, lambda: loop.call_soon_threadsafe(stop.set))

        await Daemon(config, source, engine or Engine(), on_event=lambda _: None, on_result=report).run(stop)

    asyncio.run(scenario())
    return stored(folder)


def stored(folder):
    with StoreReader(folder) as reader:
        return [result.seq for result in reader.results()], list(reader.events())


def test_failures_become_events_and_stop_nothing(tmp_path, spectra):
    class Flaky(Engine):
        def process(self, spectrum):
            if spectrum.seq in (1, 2, 3):
                raise ZeroDivisionError("oops")
            return super().process(spectrum)

    unstorable = dataclasses.replace(spectra[5], time_ns=2**70)
    gap = Event("gap", 1, "3 spectra are missing")
    seqs, events = run(tmp_path, ListSource([*spectra[:5], gap, unstorable, spectra[5]]), Flaky())
    assert seqs == [0, 4, 5]
    assert gap in events
    failures = [(event.type, event.data) for event in events if event.type.endswith("_failed")]
    assert failures == [
        ("spectrum_failed", {"run": "demo", "seq": 1}),
        ("spectra_failed", {"count": 2}),
        ("spectrum_failed", {"run": "demo", "seq": 5}),
    ]


def test_a_restart_adds_only_what_is_new(tmp_path, spectra):
    run(tmp_path, ListSource(spectra[:4]))
    assert run(tmp_path, ListSource(spectra))[0] == [0, 1, 2, 3, 4, 5]


def test_an_endless_source_is_held_back_and_a_stop_loses_nothing_received(tmp_path, spectra):
    source = ListSource(dataclasses.replace(spectra[0], seq=seq) for seq in itertools.count())
    ahead = []

    def on_result(result, stop):
        ahead.append(source.given - result.seq)
        if result.seq == 10:
            stop()

    assert run(tmp_path, source, on_result=on_result)[0] == list(range(source.given))
    assert max(ahead) <= 4


def test_a_hanging_server_holds_up_neither_the_others_nor_the_exit(tmp_path, spectra, influxd, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.influxdb.sink.TIMEOUT_S", 1e6)
    database = influxd.new_database_name()
    with socket.create_server(("127.0.0.1", 0)) as mute:
        urls = (f"http://127.0.0.1:{mute.getsockname()[1]}", influxd.url)
        seqs, _ = run(
            tmp_path, ListSource(spectra), influxdb=[{"url": u, "database": database} for u in urls]
        )
    assert len(seqs) == len(influxd.query(database, "SELECT ppb FROM voc WHERE ion = 'acetone'")) == 6


def test_a_source_that_fails_unexpectedly_is_started_again(tmp_path, spectra, monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.receiver._FIRST_RESTART_S", 0.01)
    seqs, events = run(tmp_path, ListSource(iter([*spectra[:3], SystemError("torn read"), *spectra[3:]])))
    assert seqs == [0, 1, 2, 3, 4, 5]
    assert ["torn read" in event.message for event in events if event.type == "source_failed"] == [True]


def test_a_source_that_cannot_work_ends_the_run_after_the_drain(tmp_path, spectra):
    with pytest.raises(InputError, match="cannot connect"):
        run(tmp_path, ListSource([*spectra[:3], InputError("cannot connect")]))
    assert stored(tmp_path)[0] == [0, 1, 2]


def test_a_store_that_cannot_be_written_ends_the_run_with_an_error(tmp_path, spectra):
    run(tmp_path, ListSource([]))
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.execute("CREATE TRIGGER t BEFORE INSERT ON results BEGIN SELECT RAISE(FAIL, 'full'); END")
    with pytest.raises(InputError, match="the store failed: full"):
        run(tmp_path, ListSource(itertools.cycle(spectra)))
