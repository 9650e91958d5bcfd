"""The search for unlisted ions on another thread must give what it gives on the engine's."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from ptrstream.campaign.process.extract import extract_all
from ptrstream.engine import Engine
from ptrstream.extract.unlisted.log import UnlistedLog
from ptrstream.model import InputError
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, scenario

HIDDEN = {"name": "butanone", "ion": "C4H9O+", "cps": 3000, "listed": False}


@pytest.fixture(scope="module")
def spectra():
    return [spectrum for spectrum, _ in Instrument(scenario([*AIR, HIDDEN], spectra=48)).run()]


def new_stage():
    return Engine().extraction


def before_each_search(monkeypatch, call):
    events = UnlistedLog.events
    monkeypatch.setattr(UnlistedLog, "events", lambda *arguments: (call(), events(*arguments))[1])


@pytest.mark.parametrize("threads", [1, 3])
def test_each_spectrum_gets_the_events_that_it_gets_on_one_thread(spectra, threads, monkeypatch):
    expected = [(signals.seq, signals.events) for signals in map(new_stage().process, spectra)]
    (reported,) = [event for _, events in expected for event in events if event.type == "unlisted_ions"]
    assert "C4H9O+" in reported.message
    used = set()
    before_each_search(monkeypatch, lambda: used.add(threading.current_thread()))
    with ThreadPoolExecutor(threads) as pool:
        monkeypatch.setattr("ptrstream.campaign.process.extract.worker_threads", lambda: pool)
        assert [(seq, signals.events) for seq, signals in extract_all(new_stage(), spectra)] == expected
    # The engine's thread takes the last group, as it has nothing else left to do.
    assert used - {threading.current_thread()}


@pytest.mark.parametrize("count", [12, 16, 37])
def test_a_file_that_breaks_off_gives_the_spectra_before(spectra, count):
    def broken():
        yield from spectra[:count]
        raise InputError("it ends here")

    rows = []
    with pytest.raises(InputError):
        rows.extend(extract_all(new_stage(), broken()))
    assert [seq for seq, _ in rows] == list(range(count))


def test_a_search_that_fails_costs_its_own_spectrum(spectra, monkeypatch):
    divisors = iter([1, 1, 0, *[1] * 12])
    before_each_search(monkeypatch, lambda: 1 / next(divisors))
    rows = list(extract_all(new_stage(), spectra[:12]))
    (cause,) = [outcome for _, outcome in rows if isinstance(outcome, str)]
    assert len(rows) == 12 and "division" in cause


def test_the_engine_goes_on_while_a_search_waits_its_turn(spectra, monkeypatch):
    all_read = threading.Event()

    def read_and_signal():
        yield from spectra
        all_read.set()

    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr("ptrstream.campaign.process.extract.worker_threads", lambda: pool)
        ahead_of_it = pool.submit(all_read.wait, 60)
        assert [seq for seq, _ in extract_all(new_stage(), read_and_signal())] == list(range(len(spectra)))
    assert ahead_of_it.result()
