import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config.sections.store import StoreConfig
from ptrstream.model import Basis, Event, Peak, Reagent
from ptrstream.store import checkpoints, marks, records, retention
from ptrstream.store.database import connect
from ptrstream.store.migrations import MIGRATIONS
from ptrstream.store.writer import Store
from tests.support.results import METHOD, START_NS, quality_of, result_of

HOUR_NS = 3600 * 10**9


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as store:
        yield store


def count(store, table):
    return store.connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def add(store, hour, kind=None, quality=None, key="H3O+", **data):
    time_ns = START_NS + hour * HOUR_NS
    events = (Event(kind, time_ns, str(hour), {"normalisation": key, **data}),) if kind else ()
    store.add_result(result_of(hour, time_ns=time_ns, events=events, quality=quality))


def hours(events):
    return [int(event.message) for event in events]


def prune(store):
    position = checkpoints.StreamPosition("", result_id=store.last_result_id, event_id=store.last_event_id())
    with closing(connect(store.file, write=True)) as connection:
        checkpoints.write(connection, store.file, position, b"")
        while retention.step(connection, StoreConfig(max_age_days=0.01), (), 2**62).more:
            pass


def test_basis_and_quality_come_back_and_alternating_ones_are_stored_once(store):
    peaks = (Peak("acetone", 59.049, "C3H7O+", k=np.float32(3), fraction=0.5), Peak("b", 79.0, summed=True))
    basis = Basis(peaks, (Reagent(21.022, 487.0),), ((21.0, 0.5),), (("voltage_v", "U"),), True, "NO+")
    ions = tuple(replace(ion, fraction=0.5, cluster_weight=0.0) for ion in METHOD.ions)
    methods = [replace(METHOD, ions=ions, basis=basis), METHOD]
    qualities = [quality_of(np.nan), quality_of(2.0, zero_ns=None, calibration_ns=7)]
    for seq in range(6):
        store.add_result(result_of(seq, methods[seq % 2], quality=replace(qualities[seq % 2])))
    results = list(store.results())
    assert [result.method for result in results] == methods * 3
    assert (count(store, "methods"), count(store, "qualities")) == (2, 2)
    for result, quality in zip(results, qualities * 3, strict=True):
        for name in quality.__slots__:
            np.testing.assert_array_equal(getattr(result.quality, name), getattr(quality, name), strict=True)


def test_a_quality_goes_with_its_last_result_and_can_return(store):
    old, new = quality_of(1.0), quality_of(2.0)
    for hour, quality in enumerate([old, new, old, new]):
        add(store, hour, quality=quality)
    prune(store)
    assert count(store, "qualities") == 1
    add(store, 4, quality=old)
    assert [result.quality.lod_ppb[0] for result in store.results()] == [2.0, 1.0]


def test_the_records_in_use_outlast_retention_and_refused_ones(store):
    add(store, 0, "calibration", applied=True)
    add(store, 1, "zero", key="NO+")
    for hour in range(2, 102, 2):
        add(store, hour, "zero")
        add(store, hour + 1, "calibration", applied=False)
    assert hours(records.latest(store.connection, result_id=3)) == [0, 1, 2]
    assert hours(records.latest(store.connection, before_ns=START_NS + HOUR_NS)) == [0]
    add(store, 200)
    prune(store)
    assert count(store, "results") == 1
    assert hours(store.events()) == hours(records.latest(store.connection)) == [0, 1, *range(54, 102)]


@given(st.lists(st.tuples(st.integers(0, 20), st.sampled_from("ab-"), st.none() | st.integers(1, 9))))
def test_the_last_command_decides_from_its_time_on_even_if_the_clock_steps_back(commands):
    expected = [None] * 40
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute(next(sql for sql in MIGRATIONS[0] if sql.startswith("CREATE TABLE marks")))
        for start, mode, length in commands:
            expected[start:] = [None] * (40 - start)
            if mode == "-":
                marks.end(connection, start)
            else:
                end = length and start + length
                marks.begin(connection, marks.ModeMark(start, end, mode))
                expected[start:end] = [mode] * len(expected[start:end])
        assert [(mark := marks.at(connection, t)) and mark.mode for t in range(40)] == expected
