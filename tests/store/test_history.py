import contextlib
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.store.history import points as history_points
from ptrstream.store.history import summaries as history
from ptrstream.store.history.columns import IonPicker
from ptrstream.store.history.periods import PeriodTracker, gaps_between, merge_closest
from ptrstream.store.history.points import NotSummarised, TimeRange
from ptrstream.store.writer import Store
from tests.support.results import START_NS, method_of, result_of

S = 10**9
METHODS = [method_of("a", "b", mz=[50, 60]), method_of("b", "a", mz=[60, 50]), method_of("b", mz=[60])]
ALL = TimeRange(START_NS - 10**6 * S, START_NS + 10**6 * S)


def summarise(store):
    while history.step(store.connection):
        pass


def points_of(store, max_count=10, asked=ALL):
    return history_points.points_in_range(
        store.connection, IonPicker(store.connection, ["a"]), "ppb", asked, max_count
    )


@pytest.fixture(autouse=True)
def few_results_are_many(monkeypatch):
    monkeypatch.setattr(history_points, "MAX_RESULTS", 12)


SPECTRA = st.tuples(
    st.integers(-200, 200),
    st.sampled_from(METHODS),
    st.sampled_from(["ambient", "zero"]),
    st.sampled_from([1.0, 1.0, 10.0]),
    st.one_of(st.integers(-1000, 1000), st.sampled_from([math.nan, math.inf])),
    st.booleans(),
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(SPECTRA, min_size=14, max_size=40), st.sampled_from([1, 20, 1000]))
def test_summaries_agree_with_the_spectra_in_any_order(spectra, scale):
    truth = []
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder)) as store:
        store.add_result(result_of(-1, METHODS[0], ppb=[math.nan] * 2, time_ns=START_NS))
        for seq, (second, method, mode, duration_s, value, then_step) in enumerate(spectra):
            ppb = [value if ion.name == "a" else 7e6 for ion in method.ions]
            time_ns = START_NS + second * scale * S
            store.add_result(
                result_of(seq, method, time_ns=time_ns, mode=mode, duration_s=duration_s, ppb=ppb)
            )
            if method is not METHODS[2] and math.isfinite(value):
                truth.append((time_ns, value))
            if then_step or seq % 10 == 0:
                summarise(store)
        points = points_of(store).points
    assert points.value_count.sum() == len(truth)
    for k in np.flatnonzero(points.value_count):
        inside = [pair for pair in truth if points.first_ns[k] <= pair[0] <= points.last_ns[k]]
        values = [value for _, value in inside]
        assert (points.low[k, 0], points.high[k, 0]) == (min(values), max(values))
        assert points.mean[k, 0] == pytest.approx(np.mean(values), abs=1e-3)
        assert (points.peak_ns[k, 0], max(values)) in inside


def filled(folder, count=100):
    store = Store(folder)
    for seq in range(count):
        store.add_result(result_of(seq, METHODS[0], mode="zero" if 40 <= seq < 50 else "ambient"))
    return store


def test_a_step_that_dies_midway_counts_nothing_twice(tmp_path, monkeypatch):
    with filled(tmp_path) as store:
        add, calls = history._merge_into_store, []

        def dying(*arguments):
            add(*arguments)
            calls.append(1)
            if len(calls) == 3:
                raise KeyboardInterrupt

        monkeypatch.setattr(history, "_merge_into_store", dying)
        with contextlib.suppress(KeyboardInterrupt):
            summarise(store)
        with pytest.raises(NotSummarised):
            points_of(store)
    with Store(tmp_path) as store:
        summarise(store)
        series = points_of(store)
    assert series.points.value_count[:, 0].tolist() == [30, 30, 30, 10]
    assert series.points.mean[:, 0].tolist() == [15, 45, 75, 95]
    intervals = [((p.start_ns - START_NS) / S, (p.end_ns - START_NS) / S, p.mode) for p in series.periods]
    assert intervals == [(0, 40, "ambient"), (40, 50, "zero"), (50, 100, "ambient")]


def test_summaries_go_with_their_last_result(tmp_path):
    with filled(tmp_path) as store:
        summarise(store)
        store.connection.execute("DELETE FROM results WHERE seq < 65")
        series = points_of(store)
        assert (series.points.low[:, 0].tolist(), len(series.periods)) == ([60.5, 90.5], 1)
        store.connection.execute("DELETE FROM results")
        assert store.connection.execute("SELECT count(*) FROM history").fetchone()[0] == 0


def test_a_name_at_another_mass_was_another_ion(tmp_path):
    with Store(tmp_path) as store:
        store.add_result(result_of(0, method_of("a", mz=[59.049])))
        store.add_result(result_of(1, method_of("a", mz=[79.054])))
        np.testing.assert_equal(points_of(store).points.mean[:, 0], [np.nan, 1.5])


@pytest.mark.parametrize(
    ("seconds", "duration_s", "gaps"),
    [
        ([0, 1, 2.3, 3, 5, 7, 8], 1.0, [(4, 5), (6, 7)]),
        ([0, 10, 20, 30, 40, 50, 90, 100], 1.0, [(1, 10), (11, 20), (51, 90)]),
        ([0, 1, 2, 3, 1.5, 2.5, 3.5], 1.0, []),
    ],
)
def test_gaps(seconds, duration_s, gaps):
    periods = PeriodTracker().finish((0, round(s * S), duration_s, "ambient") for s in seconds)
    assert gaps_between(periods, 0, round(seconds[-1] * S)) == [(a * S, b * S) for a, b in gaps]


@given(st.sets(st.integers(0, 300)), st.integers(1, 10))
def test_merged_intervals_still_cover_all(starts, max_count):
    intervals = [(2 * start, 2 * start + 1) for start in sorted(starts)]
    joined = merge_closest(intervals, max_count)
    assert len(joined) <= max_count
    assert all(any(a <= start and end <= b for a, b in joined) for start, end in intervals)
