from contextlib import closing

import pytest

from ptrstream.config.sections.store import StoreConfig
from ptrstream.model import Event
from ptrstream.store import checkpoints, outside, retention
from ptrstream.store.database import connect
from ptrstream.store.writer import Store
from tests.support.results import METHOD, START_NS, method_of, result_of

DAY_NS = 86_400 * 10**9


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as store:
        yield store


@pytest.fixture
def connection(store):
    with closing(connect(store.file, write=True)) as connection:
        yield connection


def fill(store, connection, days, method=METHOD):
    """A result and an event a day, and a checkpoint after them."""
    for day in days:
        time_ns = START_NS + day * DAY_NS
        store.add_result(result_of(day, method, time_ns=time_ns, events=(Event("a", time_ns, "b"),)))
    position = checkpoints.StreamPosition("", result_id=store.last_result_id, event_id=store.last_event_id())
    checkpoints.write(connection, store.file, position, b"")


def prune(connection, sinks=(), today=99, **limits):
    steps = [retention.RetentionStep(more=True)]
    while steps[-1].more:
        steps.append(retention.step(connection, StoreConfig(**limits), sinks, START_NS + today * DAY_NS))
    return sum(step.unsent for step in steps), steps[-1].held


def days(items):
    return [(item.time_ns - START_NS) // DAY_NS for item in items]


def test_old_results_go_with_their_events_and_readings(store, connection):
    fill(store, connection, range(100))
    outside.add(connection, [("CO", START_NS + day * DAY_NS, 1.0, 0) for day in range(100)])
    assert prune(connection, max_age_days=9.5) == (0, False)
    assert days(store.results()) == days(store.events()) == list(range(90, 100))
    assert outside.latest(connection, "CO", START_NS + 80 * DAY_NS) is None
    assert outside.latest(connection, "CO", START_NS + 90 * DAY_NS) is not None


def test_what_a_sink_lacks_stays_unless_the_user_says_so(store, connection):
    fill(store, connection, range(100))
    connection.execute("INSERT INTO sink_heads VALUES ('far', 'results', 40, 40, 0)")
    assert prune(connection, ["far"], max_age_days=9.5) == (0, True)
    assert (days(store.results())[0], days(store.events())[0]) == (40, 0)
    assert prune(connection, ["far"], max_age_days=9.5, drop_unsent=True) == (50, False)
    assert days(store.results())[0] == days(store.events())[0] == 90


def test_a_batch_that_is_set_aside_keeps_only_itself(store, connection):
    fill(store, connection, range(200))
    connection.execute("INSERT INTO sink_heads VALUES ('far', 'results', 200, 200, 0)")
    connection.execute("INSERT INTO sink_heads VALUES ('near', 'results', 200, 200, 0)")
    spans = [("far", 3, 50, "no"), ("near", 40, 60, "no"), ("near", 70, 70, "no"), ("far", 151, 152, None)]
    connection.executemany("INSERT INTO sink_spans VALUES (?, 'results', ?, ?, ?)", spans)
    assert prune(connection, ["far", "near"], today=199, max_age_days=9.5) == (0, True)
    assert days(store.results()) == [*range(2, 60), 69, *range(150, 200)]
    connection.execute("DELETE FROM sink_spans WHERE refusal IS NULL")
    assert prune(connection, ["far", "near"], today=199, max_age_days=9.5) == (0, True)
    assert days(store.results()) == [*range(2, 60), 69, *range(190, 200)]
    assert prune(connection, ["far", "near"], today=199, max_age_days=9.5, drop_unsent=True) == (59, False)


def test_a_mean_that_is_set_aside_keeps_what_its_time_depends_on(store, connection):
    fill(store, connection, range(100))
    first = next(day for day in range(10, 20) if (START_NS // DAY_NS + day) % 10 == 0)
    connection.execute("INSERT INTO sink_heads VALUES ('far', 'results', 100, 100, ?)", (10 * DAY_NS,))
    connection.execute(
        "INSERT INTO sink_spans VALUES ('far', 'results', ?, ?, 'no')", (first + 5, first + 10)
    )
    prune(connection, ["far"], max_age_days=9.5)
    assert days(store.results()) == [*range(first - 1, first + 10), *range(90, 100)]


def test_the_size_is_kept_past_a_batch_that_is_set_aside(store, connection):
    fill(store, connection, range(400), method_of(*map(str, range(1000))))  # 20 kB a result
    connection.execute("INSERT INTO sink_heads VALUES ('far', 'results', 400, 400, 0)")
    connection.execute("INSERT INTO sink_spans VALUES ('far', 'results', 1, 40, 'no')")
    assert prune(connection, ["far"], max_size_gb=0.003) == (0, False)
    kept = days(store.results())
    assert kept == [*range(40), *range(kept[40], 400)]
    assert 100 < len(kept) <= 150


def test_what_a_restart_would_read_again_stays(store, connection):
    fill(store, connection, range(5))
    for day in range(5, 10):
        store.add_result(result_of(day, time_ns=START_NS + day * DAY_NS))
    prune(connection, max_age_days=0.5, drop_unsent=True)
    assert days(store.results()) == list(range(5, 10))


@pytest.mark.parametrize(("last_day", "today"), [(9, 5000), (5000, 9)])
def test_one_wrong_clock_does_not_empty_the_store(store, connection, last_day, today):
    fill(store, connection, [*range(9), last_day])
    prune(connection, today=today, max_age_days=20)
    assert len(days(store.results())) == 10


def test_the_file_shrinks_to_its_limit_and_stays_there(store, connection):
    method = method_of(*map(str, range(1000)))  # 20 kB a result
    for first in range(0, 900, 300):
        fill(store, connection, range(first, first + 300), method)
        assert store.file.stat().st_size > 6e6
        prune(connection, max_size_gb=0.003)
        store.shrink()
        assert 2e6 < store.file.stat().st_size < 4.1e6
        assert days(store.results())[-1] == first + 299
