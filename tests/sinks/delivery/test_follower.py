"""Order, durability and averaging, with a sink that keeps points as InfluxDB does: the last one sent wins."""

import asyncio
import math
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.model import Flag
from ptrstream.products.averages.mean import average
from ptrstream.sinks.delivery.follower import Follower
from ptrstream.sinks.delivery.protocol import Unavailable
from ptrstream.sinks.http_reply import retry_after_s
from ptrstream.sinks.influxdb.reply import Reply
from ptrstream.sinks.influxdb.sink import InfluxSink
from ptrstream.store.database import store_file
from ptrstream.store.delivery.progress import backlog, set_aside, taken_through
from ptrstream.store.delivery.record import DeliveryRecord, Span
from ptrstream.store.writer import Store
from tests.sinks.following import ask, until
from tests.support.results import METHOD, START_NS, method_of, result_of

NAN = math.nan


class MemorySink(InfluxSink):
    """Takes one group of rows at a time, and `allowed` of them before it goes down."""

    batch_bytes = 1

    def __init__(self, average_s=None):
        target = InfluxDBConfig(url="http://127.0.0.1:1", database="d", ions=["acetone"], average_s=average_s)
        super().__init__(target, "ptr", lambda *_: None)
        self.points, self.seconds, self.allowed = {}, [], math.inf

    async def send(self, batch):
        if self.allowed <= 0:
            raise Unavailable("down")
        self.allowed -= 1
        for line in b"".join(batch.pieces).decode().splitlines():
            series, fields, time_ns = line.split(" ")
            if series.startswith("voc"):
                second = (int(time_ns) - START_NS) / 1e9
                self.points[second, series.rpartition("=")[2]] = fields
                self.seconds.append(second)
        batch.pieces.clear()

    async def close(self):
        pass

    def ppb(self):
        return {key: float(fields.split(",")[0].removeprefix("ppb=")) for key, fields in self.points.items()}


async def ignore(event):
    pass


def add(folder, results):
    with Store(folder) as store:
        for result in results:
            store.add_result(result)


def run_once(folder, sink, results=(), allowed=math.inf):
    """A new follower each time, which knows only what the store does."""
    add(folder, results)
    sink.allowed = allowed
    follower = Follower(sink, folder, ignore)
    follower.finish()
    asyncio.run(follower.run())


def remove_through(folder, last_id):
    with closing(sqlite3.connect(store_file(folder))) as connection, connection:
        connection.execute("DELETE FROM results WHERE id <= ?", (last_id,))


def test_current_values_go_first_and_the_rest_survives_a_restart(tmp_path):
    sink = MemorySink()
    run_once(tmp_path, sink, map(result_of, range(6)), allowed=3)
    assert (ask(tmp_path, backlog, sink.name), ask(tmp_path, taken_through, [sink.name])[0]) == (3, 2)
    run_once(tmp_path, sink, map(result_of, range(6, 9)))
    assert sink.seconds == [5, 0, 1, 8, 2, 6, 3, 7, 4]
    assert (ask(tmp_path, backlog, sink.name), ask(tmp_path, taken_through, [sink.name])[0]) == (0, 9)
    assert ask(tmp_path, taken_through, [sink.name, "a new sink"]) == (0, 0)
    assert ask(tmp_path, taken_through, []) == (9, 0)


def test_a_stuck_backlog_holds_up_no_current_value(tmp_path):
    class Stuck(MemorySink):
        async def send(self, batch):
            if batch.span.first == 1:
                await asyncio.Event().wait()
            await super().send(batch)

    async def scenario():
        follower = Follower(sink, tmp_path, ignore)
        task = asyncio.create_task(follower.run())
        await until(lambda: sink.seconds == [2])
        add(tmp_path, [result_of(3)])
        follower.wake()
        await until(lambda: ask(tmp_path, backlog, sink.name) == 2 and sink.seconds == [2, 3])
        task.cancel()
        await asyncio.wait([task])

    sink, later = Stuck(), MemorySink()
    add(tmp_path, map(result_of, range(3)))
    asyncio.run(scenario())
    run_once(tmp_path, later)
    assert later.seconds == [0, 1]


def test_what_retention_has_dropped_leaves_the_backlog(tmp_path):
    sink = MemorySink()
    run_once(tmp_path, sink, map(result_of, range(6)), allowed=1)
    remove_through(tmp_path, 3)
    assert ask(tmp_path, backlog, sink.name) == 2
    run_once(tmp_path, sink)
    assert (sink.seconds, ask(tmp_path, taken_through, [sink.name])[0]) == ([5, 3, 4], 6)


def test_a_damaged_row_is_set_aside(tmp_path):
    sink = MemorySink()
    add(tmp_path, map(result_of, range(4)))
    with closing(sqlite3.connect(store_file(tmp_path))) as connection, connection:
        connection.execute("UPDATE results SET ppb = x'00' WHERE id = 2")
    run_once(tmp_path, sink)
    assert (sorted(sink.seconds), ask(tmp_path, set_aside, sink.name) > 0) == ([0, 2, 3], True)


def test_a_mean_against_numbers_worked_out_on_paper():
    common = {"method": method_of("a", "b", "c"), "ppb_err": [4, 4, 4]}
    first = result_of(
        0, **common, ppb=[1, NAN, NAN], ion_flags=[0, Flag.NOT_RECORDED, 0], channels={"wind": 350}
    )
    common["ppb_err"] = [1, 1, NAN]
    second = result_of(
        1, **common, ppb=[-5, 7, NAN], duration_s=3, flags=Flag.AXIS_HELD, channels={"wind": 10}
    )
    mean = average([first, second])
    np.testing.assert_array_equal(mean.ppb, [(1 - 15) / 4, 7, NAN])
    np.testing.assert_array_equal(mean.ppb_err, [math.hypot(4, 3) / 4, 1, NAN])
    assert (mean.duration_s, mean.flags, list(mean.ion_flags)) == (
        4,
        Flag.AXIS_HELD,
        [0, Flag.NOT_RECORDED, 0],
    )
    assert mean.channels["wind"] in (10, 350)


def test_the_error_of_a_mean_is_its_scatter_where_spectra_share_a_smoothed_reagent():
    rng, periods, spectra, window = np.random.default_rng(1), 200, 30, 10
    count = periods * spectra
    reagent = rng.poisson(1_050, count + window - 1)
    smoothed = np.convolve(reagent, np.ones(window) / window, "valid")
    cps = rng.poisson([100_000, 100], (count, 2))
    ppb = cps / smoothed[:, None]
    ppb_err = ppb * np.sqrt(1 / cps + 1 / (window * smoothed[:, None]))
    results = [
        result_of(
            at,
            ppb=ppb[at],
            ppb_err=ppb_err[at],
            cps=cps[at],
            cps_err=np.sqrt(cps[at]),
            reagent_cps=[own],
            reagent_cps_err=[math.sqrt(own)],
            instrument={"reagent_cps": 487 * smoothed[at]},
        )
        for at, own in enumerate(reagent[window - 1 :])
    ]
    means = [average(results[at : at + spectra]) for at in range(0, count, spectra)]
    scatter = np.std([mean.ppb for mean in means], axis=0)
    np.testing.assert_allclose(np.mean([mean.ppb_err for mean in means], axis=0), scatter, rtol=0.15)
    assert average(results[:spectra], independent=True).ppb_err[0] < scatter[0] / 2


def test_no_mean_crosses_a_change_or_overwrites_another(tmp_path):
    other = method_of("benzene", "acetone")
    rows = [
        (1, "ambient", METHOD, 1), (2, "ambient", METHOD, 3),
        (3, "zero", METHOD, 10),
        (4, "ambient", METHOD, 20), (5, "ambient", METHOD, 22),
        (6, "ambient", other, 30),
        (11, "ambient", other, 40), (12, "ambient", other, 42),
        (7.5, "ambient", other, 50),  # The clock steps back.
    ]  # fmt: skip
    results = [
        result_of(seq, method, time_ns=START_NS + int(second * 1e9), mode=mode, ppb=[ppb, ppb])
        for seq, (second, mode, method, ppb) in enumerate(rows)
    ]
    run_once(tmp_path, sink := MemorySink(average_s=10), results)
    assert sink.ppb() == {
        (0, "ambient"): 2,
        (3, "zero"): 10,
        (4, "ambient"): 21,
        (6, "ambient"): 30,
        (10, "ambient"): 41,
        (7.5, "ambient"): 50,
    }
    assert ask(tmp_path, backlog, sink.name) == 0


def test_an_open_period_goes_out_when_the_spectra_stop(tmp_path, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.delivery.follower._IDLE_CHECK_S", 0.01)

    async def scenario():
        task = asyncio.create_task(Follower(sink, tmp_path, ignore).run())
        await until(lambda: sink.points)
        task.cancel()
        await asyncio.wait([task])

    sink = MemorySink(average_s=0.1)
    add(tmp_path, [result_of(0)])
    asyncio.run(scenario())
    assert sink.ppb() == {(0, "ambient"): 0.5}


@settings(max_examples=12)
@given(
    st.lists(
        st.tuples(st.integers(1, 4), st.booleans(), st.none() | st.integers(0, 3)), min_size=1, max_size=14
    )
)
def test_means_are_the_same_however_delivery_is_interrupted(steps):
    """Retention removes all that it may at each interruption."""
    with tempfile.TemporaryDirectory() as name:
        whole, broken = Path(name, "whole"), Path(name, "broken")
        steady, interrupted = MemorySink(average_s=5), MemorySink(average_s=5)
        results, waiting, second = [], [], 0
        for step_s, zero, allowed in steps:
            second += step_s
            results.append(result_of(second, mode="zero" if zero else "ambient"))
            waiting.append(results[-1])
            if allowed is not None:
                run_once(broken, interrupted, waiting, allowed)
                remove_through(broken, ask(broken, taken_through, [interrupted.name])[0])
                waiting = []
        run_once(broken, interrupted, waiting)
        run_once(whole, steady, results)
    assert interrupted.points == steady.points


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 20), st.integers(0, 6), st.booleans()), max_size=12))
def test_the_delivery_record_agrees_with_a_list_of_states(steps):
    states = {}
    with tempfile.TemporaryDirectory() as name, DeliveryRecord(Path(name), "s") as delivery:
        for live, start, length, refused in steps:
            head, refusal = len(states), "no" if refused else None
            span = Span(1 + start + head * live, 1 + start + head * live + length)
            if live:
                delivery.advance("results", head, span, 0, refusal)
                states |= dict.fromkeys(range(head + 1, span.last + 1), "unsent")
            else:
                delivery.settle("results", span, refusal)
            for row in range(span.first, span.last + 1):
                if states.get(row, "taken") != "taken":
                    states[row] = "aside" if refused else "taken"
            aside = [row for first, last in delivery.set_aside("results") for row in range(first, last + 1)]
            assert aside == [row for row, state in states.items() if state == "aside"]
        unsent = []
        while span := delivery.backlog_span("results"):
            unsent += range(span.first, span.last + 1)
            delivery.settle("results", span)
        assert unsent == [row for row, state in states.items() if state == "unsent"]


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("120", 120),
        ("Sat, 01 Jun 2024 12:01:30 GMT", 90),
        ("Sat Jun  1 11:00:00 2024", 0),
        ("9" * 400, 3_600),
        ("-1", 0),
    ],
)
def test_retry_after(value, seconds):
    assert retry_after_s(value, "Sat, 01 Jun 2024 12:00:00 GMT") == seconds


@given(
    st.text(),
    st.text(),
    st.binary() | st.sampled_from([b"[]", b"null", b'{"error": 1, "data": 2}', b"[" * 9999]),
)
def test_any_reply_can_be_read(value, date, body):
    assert 0 <= retry_after_s(value, date) <= 3_600
    assert Reply(400, body).cause.startswith("HTTP 400")
