import asyncio

import pytest

from ptrstream.config import load_config
from ptrstream.sinks.registry import sink_names
from ptrstream.store.delivery.progress import set_aside, taken_through
from tests.cli.commands import call
from tests.sinks.following import RunningSinks, ask, deliver, until
from tests.support.results import START_NS, result_of
from tests.support.servers import free_port


class Station:
    def __init__(self, folder, server, **more):
        self.server, self.store, self.config = server, folder / "store", folder / "station.toml"
        self.target = {"url": server.url, "database": server.new_database_name(), **more}
        self.write(self.target)
        [self.name] = sink_names(load_config(self.config))

    def write(self, *targets):
        sections = ("[[influxdb]]\n" + "".join(f"{k} = {v!r}\n" for k, v in t.items()) for t in targets)
        self.config.write_text("".join(sections), encoding="utf-8")

    def query(self, text):
        return self.server.query(self.target["database"], text)

    def drop(self):
        self.query(f"DROP DATABASE {self.target['database']}")

    def acetone(self):
        rows = self.query("SELECT ppb FROM voc WHERE ion = 'acetone'")
        return {(row["time"] - START_NS) // 10**9: row["ppb"] for row in rows}


@pytest.fixture
def station(tmp_path, influxd):
    return Station(tmp_path, influxd)


def test_a_range_goes_to_the_chosen_target_only(station, capsys):
    deliver(station.store, station.target, map(result_of, [0, 1, 2, 7, 8, 3, 4]))
    station.drop()
    station.write({"url": f"http://127.0.0.1:{free_port()}", "database": "other"}, station.target)
    period = ["--start", "2024-06-01 14:00:01+02:00", "--end", "2024-06-01T12:00:04"]
    status, _, lines = call(capsys, "resend", station.config, *period, "--target", station.target["database"])
    assert (status, lines) == (0, [f"{station.name}: sent 3 results"])
    assert station.acetone() == {1: 1.5, 2: 2.5, 3: 3.5}


def test_whole_periods_go_again_beside_a_running_follower(tmp_path, influxd, capsys):
    station = Station(tmp_path, influxd, average_s=60)

    async def scenario():
        async with RunningSinks(station.store, station.target) as following:
            following.add(map(result_of, [0, 30, 60, 70, 110, 120]))
            await until(lambda: len(station.acetone()) == 2)
            station.drop()
            period = ["--start", "2024-06-01T12:01:05Z", "--end", "2024-06-01T12:01:15Z"]
            assert (await asyncio.to_thread(call, capsys, "resend", station.config, *period))[0] == 0

    asyncio.run(scenario())
    assert station.acetone() == {60: 80.5, 120: 120.5}


@pytest.mark.parametrize("forget", [[], ["--forget"]])
def test_refused_batches_stay_until_they_are_taken_or_forgotten(station, capsys, forget):
    station.query(f"CREATE DATABASE {station.target['database']}")
    station.server.request(
        "/write", {"db": station.target["database"]}, f'voc ppb="text" {START_NS}'.encode()
    )
    deliver(station.store, station.target, map(result_of, range(3)))
    status, _, lines = call(capsys, "resend", station.config, "--refused")
    assert (status, "field type conflict" in lines[-1]) == (1, True)
    assert ask(station.store, set_aside, station.name) == 3
    station.drop()
    assert call(capsys, "resend", station.config, "--refused", *forget)[0] == 0
    assert len(station.acetone()) == (0 if forget else 3)
    assert ask(station.store, taken_through, [station.name])[0] == 3


def test_a_dead_target_says_where_it_stopped(station, capsys, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.delivery.worker.FIRST_RETRY_S", 0.001)
    deliver(station.store, station.target, [result_of(5)])
    station.write(station.target | {"url": f"http://127.0.0.1:{free_port()}"})
    status, _, lines = call(capsys, "resend", station.config, "--start", "2024-06-01")
    assert (status, lines[-1].endswith("results of 2024-06-01T12:00:05.000000Z")) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ([], 2, "say what to send"),
        (["--start", "1.6.2024"], 2, "is not a time"),
        (["--start", "2024-06-02", "--end", "2024-06-01"], 2, "later than"),
        (["--start", "2024-06-01", "--forget"], 2, "goes with --refused"),
        (["--refused", "--target", "nowhere"], 2, "only: InfluxDB"),
        (["--start", "0001-01-01", "--end", "9999-01-01"], 1, "holds no ptrstream store"),
    ],
)
def test_faults_are_one_line(station, capsys, arguments, status, cause):
    outcome, _, [line] = call(capsys, "resend", station.config, *arguments)
    assert (outcome, cause in line, station.store.exists()) == (status, True, False)
