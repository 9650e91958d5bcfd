import dataclasses
import math
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream import Engine, Event, InputError
from ptrstream.daemon.checkpoint_schedule import CheckpointSchedule
from ptrstream.store import checkpoints
from ptrstream_sim.instrument import Instrument
from tests.daemon.station import FakeSource, Station, contents, settings_for, sql
from tests.support.servers import wait_for
from tests.support.simulated import scenario


@pytest.fixture(scope="module")
def spectra():
    return [spectrum for spectrum, _ in Instrument(scenario(spectra=24)).run()]


def run(folder, items, replayable=True, **sections):
    tape = FakeSource(items, replayable)
    with Station(settings_for(folder, **sections), tape) as station:
        station.until_stored(items[-1].seq)
    return tape, station


@pytest.fixture
def crash(monkeypatch):
    """Like `run`, but only the checkpoints up to a position reach the disk."""

    def crash(folder, items, last_position, **options):
        write = checkpoints.write

        def until_the_crash(connection, file, place, state):
            if int(place.position) <= last_position:
                write(connection, file, place, state)

        with monkeypatch.context() as patch:
            patch.setattr(checkpoints, "write", until_the_crash)
            return run(folder, items, **options)

    return crash


def test_crashes_leave_the_values_and_events_of_an_undisturbed_run(tmp_path, spectra, crash):
    def bad_file():
        return Event("bad_file", time.time_ns(), "a.h5: is cut short")

    broken = [dataclasses.replace(s, channels={**s.channels, "CO": math.nan}) for s in spectra]
    items = [*broken[:6], bad_file, *broken[6:8], *broken[12:], bad_file]
    crash(tmp_path, items[:10], last_position=1)
    assert crash(tmp_path, items[:14], last_position=5)[0].starts == ["1"]
    tape, _ = run(tmp_path, items[:-1])
    assert tape.acknowledged[-1] == str(len(items) - 1)

    engine = Engine()
    expected = [engine.process(item) for item in items if not callable(item)]
    results, events = contents(tmp_path)
    assert [(r.seq, r.ppb.tobytes(), r.axis) for r in results] == [
        (r.seq, r.ppb.tobytes(), r.axis) for r in expected
    ]
    of_engine = [event.type for result in expected for event in result.events]
    assert sorted(event.type for event in events) == sorted(
        [*of_engine, "bad_file", "channels_nan", "time_gap"]
    )


def test_a_daemon_that_never_lives_long_still_gets_ahead(tmp_path, spectra):
    tape = FakeSource(spectra[:2])
    with Station(settings_for(tmp_path), tape):
        assert wait_for(lambda: tape.acknowledged, "a checkpoint")[0] == "1"


def test_a_stream_counts_its_gap_from_the_last_result_not_the_checkpoint(tmp_path, spectra, crash):
    crash(tmp_path, spectra[:5], last_position=0, replayable=False)
    tape, station = run(tmp_path, spectra[15:17], replayable=False)
    assert tape.starts == ["5"]
    assert [event.data["missing_s"] for event in station.events_of("time_gap")] == [
        10 * spectra[0].duration_s
    ]


@pytest.mark.parametrize(
    ("changed", "sections", "start"),
    [
        ("settings", {"reactor": {"length_cm": 12}}, "3"),
        ("source", {"source": {"path": "elsewhere"}}, None),
        ("state", {}, "3"),
    ],
)
def test_a_restart_that_cannot_be_exact_says_so(tmp_path, spectra, changed, sections, start):
    run(tmp_path, spectra[:3])
    if changed == "state":
        for file in tmp_path.glob("*.state?"):
            file.write_bytes(file.read_bytes()[:-9])
    tape, station = run(tmp_path, spectra[:6], **sections)
    assert tape.starts == [start]
    assert [event.data["changed"] for event in station.events_of("resumed")] == [changed]
    assert sql(tmp_path, "SELECT seq FROM results") == [(seq,) for seq in range(6)]


def test_a_second_daemon_is_refused_until_the_first_has_gone(tmp_path, spectra):
    with (
        Station(settings_for(tmp_path), FakeSource()),
        pytest.raises(InputError, match="another ptrstream daemon"),
    ):
        Station(settings_for(tmp_path), FakeSource())
    assert len(run(tmp_path, spectra[:1])[1].results) == 1


@given(step_s=st.floats(0.001, 1), replayable=st.booleans())
def test_checkpoints_follow_under_one_spectrum_in_a_hundred(step_s, replayable):
    schedule, saved = CheckpointSchedule(0.0, replayable), []
    for count in range(1, 2001):
        schedule.count(count * step_s, step_s)
        if schedule.is_due(count * step_s):
            schedule.saved(count * step_s, 0.02)
            saved.append(count)
    assert len(saved) < 20
    assert saved[-1] > 1500
    assert schedule.is_due(2000 * step_s + 10) == (saved[-1] < 2000)
