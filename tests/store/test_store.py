import dataclasses
import math
import sqlite3
import struct
import tracemalloc
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream import StoreReader
from ptrstream.model import Event, Flag, InputError, Ion, MassAxis, Method, Reagent, Result
from ptrstream.store import migrations
from ptrstream.store.database import FILE_NAME
from ptrstream.store.writer import Store
from tests.support.results import START_NS, method_of, result_of


def sql(folder, query):
    with closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as connection:
        return connection.execute(query).fetchall()


def fill(folder, results):
    with Store(folder) as store:
        return [store.add_result(result) for result in results]


def read(folder, *times):
    with StoreReader(folder) as reader:
        return list(reader.results(*times))


@pytest.mark.parametrize("axis", [None, MassAxis(7000.123456789, -1500.1, 0.49999)])
def test_every_field_comes_back(tmp_path, axis):
    ion = Ion("\u03b1-pinene", 137.1325, "C10H17+", 2.44, "Zhao 2004", 0.83, 0.895, 2.0, 11.5)
    original = result_of(
        7,
        Method((ion, *method_of("x").ions), (Reagent(21.022, 487.0),), '{"like_vendor": false}'),
        mode="zero",
        flags=Flag.AXIS_HELD | Flag.NO_REAGENT,
        axis=axis,
        ppb=[math.nan, -1e-30],
        ion_flags=[Flag.SATURATED, Flag.TIME_ZONE_ASSUMED],
        channels={"T-Drift[°C]": 60.123456789012, "broken": math.nan},
        events=(Event("note", 5, "a", {"n": [1, 2.5]}), Event("note", 5, "a", {"n": [1, 2.5]})),
    )
    fill(tmp_path, [original])
    [stored] = read(tmp_path)
    for field in dataclasses.fields(Result):
        got, expected = getattr(stored, field.name), getattr(original, field.name)
        np.testing.assert_equal(got, expected, err_msg=field.name)
        assert getattr(got, "dtype", type(got)) == getattr(expected, "dtype", type(expected))


def test_the_documented_format(tmp_path):
    fill(tmp_path, [result_of(channels={"p": 2.3})])
    assert sql(tmp_path, "SELECT ppb, ion_flags, channels FROM results") == [
        (struct.pack("<2f", 0.5, 1.5), struct.pack("<2I", 0, 0), struct.pack("<d", 2.3))
    ]
    for pragma, value in {"user_version": 1, "journal_mode": "wal", "application_id": 0x50545253}.items():
        assert sql(tmp_path, f"PRAGMA {pragma}") == [(value,)]


def test_methods_and_names_are_stored_once_and_each_result_keeps_its_own(tmp_path):
    for start in (0, 4):
        fill(tmp_path, [result_of(seq, method_of("ab"[seq % 2])) for seq in range(start, start + 4)])
    assert [result.method.ions[0].name for result in read(tmp_path)] == list("abababab")
    assert sql(tmp_path, "SELECT count(*) FROM methods") == [(2,)]
    assert sql(tmp_path, "SELECT count(*) FROM name_sets") == [(2,)]


def test_a_restart_makes_no_duplicates(tmp_path):
    results = [result_of(seq, events=(Event("note", seq, "said"),)) for seq in range(3)]
    for count, expected in ((2, [True, True]), (3, [False, False, True])):
        assert fill(tmp_path, results[:count]) == expected
        with Store(tmp_path) as store:
            store.add_event(Event("file_note", 9, "trimmed"))
    with StoreReader(tmp_path) as reader:
        assert [event.time_ns for event in reader.events()] == [0, 1, 2, 9]
        assert [event.time_ns for event in reader.events(1, 9)] == [1, 2]


@given(keys=st.lists(st.tuples(st.integers(-2, 2), st.sampled_from("ab"), st.integers(0, 2)), max_size=20))
def test_only_the_very_same_spectrum_is_dropped(tmp_path_factory, keys):
    """Covers a clock that steps back or stands still, and a sender that counts from 0 again."""
    folder = tmp_path_factory.mktemp("store")
    fill(folder, [result_of(seq, run=run, time_ns=time_ns) for time_ns, run, seq in keys])
    assert sql(folder, "SELECT time_ns, run, seq FROM results ORDER BY id") == list(dict.fromkeys(keys))
    assert [(r.time_ns, r.run, r.seq) for r in read(folder)] == sorted(set(keys))


def test_time_ranges_across_pages(tmp_path):
    fill(tmp_path, [result_of(seq, time_ns=START_NS + seq // 300 * 10**9) for seq in range(900)])
    assert [r.seq for r in read(tmp_path, START_NS + 1)] == list(range(300, 900))
    start, end = (datetime(2024, 6, 1, 12, 0, second, tzinfo=UTC) for second in (0, 2))
    assert [r.seq for r in read(tmp_path, start, end)] == list(range(600))
    with pytest.raises(ValueError, match="no time zone"):
        read(tmp_path, start.replace(tzinfo=None))


def test_reading_takes_bounded_memory(tmp_path):
    method = method_of(*map(str, range(2_000)))
    fill(tmp_path, (result_of(seq, method) for seq in range(500)))  # 20 MB
    tracemalloc.start()
    with StoreReader(tmp_path) as reader:
        assert sum(1 for _ in reader.results()) == 500
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6


def test_a_paused_reader_does_not_block_the_writer(tmp_path):
    with Store(tmp_path) as store, StoreReader(tmp_path / FILE_NAME) as reader:
        store.add_result(result_of(0))
        results = reader.results()
        next(results)
        store.add_result(result_of(1))
        assert sql(tmp_path, "PRAGMA wal_checkpoint(TRUNCATE)") == [(0, 0, 0)]
        assert [result.seq for result in results] == [1]


def test_an_id_is_not_used_again_after_rows_were_deleted(tmp_path):
    fill(tmp_path, map(result_of, range(3)))
    sql(tmp_path, "DELETE FROM results")
    fill(tmp_path, [result_of(3)])
    assert sql(tmp_path, "SELECT id FROM results") == [(4,)]


def test_a_file_name_that_is_not_utf8(tmp_path):
    assert fill(tmp_path, [result_of(run="caf\udce9")] * 2) == [True, False]
    assert read(tmp_path)[0].run == "caf\\udce9"


def test_a_migration_is_all_or_nothing(tmp_path, monkeypatch):
    fill(tmp_path, [result_of()])
    released, step = migrations.MIGRATIONS, "ALTER TABLE results ADD COLUMN extra BLOB"
    monkeypatch.setattr(migrations, "MIGRATIONS", (*released, (step, "NOT SQL")))
    with pytest.raises(InputError):
        Store(tmp_path)
    assert sql(tmp_path, "PRAGMA user_version") == [(len(released),)]
    monkeypatch.setattr(migrations, "MIGRATIONS", (*released, (step,)))
    assert read(tmp_path)[0].ppb.tolist() == [0.5, 1.5]
    assert sql(tmp_path, "SELECT extra FROM results") == [(None,)]


@pytest.mark.parametrize("opener", [Store, StoreReader])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda folder: (fill(folder, []), sql(folder, "PRAGMA user_version = 99")), "format 99.*upgrade"),
        (lambda folder: sql(folder, "CREATE TABLE recipes (name)"), "another program's"),
        (lambda folder: (folder / FILE_NAME).write_bytes(b"time,ppb\n" * 100), "not a ptrstream store"),
    ],
)
def test_newer_and_foreign_files_are_refused_untouched(tmp_path, opener, make, cause):
    make(tmp_path)
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(InputError, match=cause):
        opener(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_the_reader_creates_nothing(tmp_path):
    with pytest.raises(InputError, match="holds no ptrstream store"):
        StoreReader(tmp_path / "typo")
    assert not list(tmp_path.iterdir())
