"""Against real servers. Replies that they cannot be made to give are in test_replies.py."""

import asyncio
import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.formats.output.line_protocol import LineEncoder
from ptrstream.model import ConfigError, Event, Flag
from ptrstream.sinks.registry import create_tasks
from ptrstream.store.delivery.progress import backlog, set_aside, taken_through
from tests.sinks.following import RunningSinks, ask, deliver, until
from tests.support.results import START_NS, method_of, result_of

NAN = math.nan
AWKWARD = {
    "1,3-butadiene": "1,3-butadiene",
    "acetic acid": "acetic acid",
    "m=59": "m=59",
    'the "odd one': 'the "odd one',
    "#\u03b1-pinene": "#\u03b1-pinene",
    "a\\b": "a\\b",
    "end\\": "end\uff3c",
    "a\\,b\\\\ c": "a\uff3c,b\uff3c\uff3c c",
    "x\nvoc,ion=fake ppb=1": "x\\nvoc,ion=fake ppb=1",
}


@pytest.fixture
def target(influxd):
    return {"url": influxd.url, "database": influxd.new_database_name()}


def test_the_documented_lines():
    result = result_of(
        0,
        method_of("a", "b", "c", "d"),
        flags=Flag.AXIS_HELD | Flag.SATURATED,
        ppb=[1.234567, NAN, NAN, NAN],
        ppb_err=[0.25, math.inf, NAN, NAN],
        cps=[-3, 1e7, NAN, NAN],
        ion_flags=[0, Flag.SATURATED | Flag.NONLINEAR, 0, Flag.NOT_RECORDED],
        channels={"p [mbar]": 2.3, "broken": NAN},
    )
    assert LineEncoder("van").result(result).decode().splitlines() == [
        f'voc,instrument=van,ion=a,mode=ambient ppb=1.234567,ppb_err=0.25,cps=-3,flags="axis_held" '
        f"{START_NS}",
        f'voc,instrument=van,ion=b,mode=ambient cps=1e+07,flags="saturated;nonlinear;axis_held" {START_NS}',
        f'voc,instrument=van,ion=c,mode=ambient flags="axis_held" {START_NS}',
        f'voc,instrument=van,ion=d,mode=ambient flags="not_recorded;axis_held" {START_NS}',
        "instrument,instrument=van,mode=ambient channel_p\\ [mbar]=2.3,resolution=5000.0,duration_s=1.0,"
        f'cal_a=7000.0,cal_b=-1500.0,cal_exponent=0.5,flags="saturated;axis_held" {START_NS}',
    ]


def test_all_three_measurements_arrive_in_a_database_that_is_created(tmp_path, influxd, target):
    target["database"] += ' "x"; y'
    notes = (Event("note", START_NS, 'say "a\\"', {"n": 1}), Event("note", START_NS, "two\nlines\\"))
    results = [result_of(0, events=notes), result_of(1, mode="zero", ppb=[NAN, 1e-9])]
    assert deliver(tmp_path, target, results) == []

    def query(text):
        return [tuple(row.values()) for row in influxd.query(target["database"], text)]

    assert query("SELECT instrument, mode, ppb, ppb_err, cps FROM voc WHERE ion = 'acetone'") == [
        (START_NS, "ptr", "ambient", 0.5, 0.25, 50),
        (START_NS + 10**9, "ptr", "zero", None, 0.25, 150),
    ]
    assert query("SELECT count(resolution) FROM instrument") == [(0, 2)]
    assert query("SELECT type, message, data FROM event") == [
        (START_NS, "note", 'say "a\\"', '{"n": 1}'),
        (START_NS + 1, "note", "two\\nlines\\", None),
    ]


def test_names_stay_text(tmp_path, influxd, target):
    assert deliver(tmp_path, target, [result_of(0, method_of(*AWKWARD))]) == []
    rows = influxd.query(target["database"], "SELECT ion, ppb FROM voc")
    assert {row["ion"]: row["ppb"] for row in rows} == {v: i + 0.5 for i, v in enumerate(AWKWARD.values())}


def test_any_text_gives_exactly_its_points(influxd, target):
    database, times = target["database"], iter(range(START_NS, START_NS + 10**6))
    influxd.request("/query", {"q": f"CREATE DATABASE {database}"}, b"")
    text = st.text("\\\"', =\n\r\t#an\0é", min_size=1, max_size=6)

    @settings(max_examples=100)
    @given(text, text, text)
    def check(first, second, third):
        now = next(times)
        encoder = LineEncoder(first)
        result = result_of(0, method_of(second), time_ns=now, mode=third, channels={first: 7.0})
        lines = encoder.result(result) + encoder.event(Event(second, now, third, {first: second}))
        influxd.request("/write", {"db": database}, lines)
        rows = influxd.query(database, f"SELECT * FROM voc, instrument, event WHERE time = {now}")
        assert len(rows) == 3
        assert [value for row in rows for value in row.values() if value in (0.5, 7)].count(7) == 1

    check()


def test_v2(tmp_path, victoria_metrics):
    target = {"url": victoria_metrics.url, "bucket": "b", "org": "o", "token": "t"}
    results = [
        result_of(seq, method_of(*AWKWARD), mode="v2", channels=dict.fromkeys(AWKWARD, 1.0)) for seq in (0, 1)
    ]
    assert deliver(tmp_path, target, results) == []

    def arrived():
        return {s["metric"]["ion"]: s["values"] for s in victoria_metrics.export('voc_ppb{mode="v2"}')}

    expected = {name: [i + 0.5, i + 1.5] for i, name in enumerate(AWKWARD.values())}
    asyncio.run(until(lambda: sum(map(len, arrived().values())) == 2 * len(AWKWARD)))
    assert arrived() == expected
    assert len(victoria_metrics.export('{__name__=~"instrument_channel_.*",mode="v2"}')) == len(AWKWARD)


def test_v2_against_a_server_without_it_loses_nothing(tmp_path, influxd):
    [event] = deliver(tmp_path, {"url": influxd.url, "bucket": "b", "org": "o"}, [result_of()])
    assert (event.type, "HTTP 404" in event.message) == ("sink_down", True)
    assert ask(tmp_path, backlog, event.data["sink"]) == 1


def test_a_refused_batch_is_reported_and_blocks_nothing(tmp_path, influxd, target, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.delivery.feeds._MAX_BATCH_ROWS", 1)
    database = target["database"]
    influxd.request("/query", {"q": f"CREATE DATABASE {database}"}, b"")
    influxd.request("/write", {"db": database}, f'instrument clash="text" {START_NS}'.encode())
    results = [result_of(seq, instrument={"clash": 1.0} if 0 < seq < 4 else {}) for seq in range(5)]
    first, rest = deliver(tmp_path, target, results)
    assert (first.type, "field type conflict" in first.message) == ("sink_refused", True)
    assert (rest.data["batches"], rest.data["end"]) == (2, "2024-06-01T12:00:03.000000Z")
    assert len(influxd.query(database, "SELECT duration_s FROM instrument")) == 2
    assert len(influxd.query(database, "SELECT ppb FROM voc")) == 10
    name = first.data["sink"]
    assert (ask(tmp_path, backlog, name), ask(tmp_path, set_aside, name)) == (0, 3)
    assert ask(tmp_path, taken_through, [name])[0] == 1


def test_an_outage_is_reported_once_and_filled_in(tmp_path, stopped_influxd, influxd, target, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.delivery.worker.FIRST_RETRY_S", 0.01)
    method = method_of(*map(str, range(100)))

    def count(server):
        return sum(row["count"] for row in server.query(target["database"], "SELECT count(ppb) FROM voc"))

    async def scenario():
        async with RunningSinks(tmp_path, target | {"url": stopped_influxd.url}, target) as following:
            following.add(result_of(seq, method) for seq in range(120))
            await until(lambda: count(influxd) == 12_000)
            await asyncio.to_thread(stopped_influxd.start)
            await until(lambda: count(stopped_influxd) == 12_000)
        return following.events

    assert [event.type for event in asyncio.run(scenario())] == ["sink_down", "sink_up"]


def test_a_second_run_sends_only_what_is_new(tmp_path, influxd, target):
    deliver(tmp_path, target, [result_of(0)])
    influxd.request("/query", {"q": f"DROP DATABASE {target['database']}"}, b"")
    deliver(tmp_path, target, [result_of(1)])
    assert {row["time"] for row in influxd.query(target["database"], "SELECT ppb FROM voc")} == {
        START_NS + 10**9
    }


def test_each_target_gets_its_own_ions_and_period(tmp_path, influxd, target):
    method = method_of("Acetone", "benzene", "toluene")
    method = replace(method, ions=(method.ions[0], replace(method.ions[1], ion="C6H7+"), method.ions[2]))
    thin = {"database": influxd.new_database_name(), "ions": ["acetone", "C6H6H+", "tolune"], "average_s": 4}

    async def scenario():
        async with RunningSinks(tmp_path, target, target | thin) as following:
            following.add(result_of(seq, method) for seq in range(6))
        return following.events

    [notice] = asyncio.run(scenario())
    assert notice.message.endswith("not in the peak list: 'tolune'")
    assert len(influxd.query(target["database"], "SELECT ppb FROM voc")) == 18
    rows = influxd.query(thin["database"], "SELECT ion, ppb FROM voc")
    assert sorted(((row["time"] - START_NS) / 1e9, row["ion"], row["ppb"]) for row in rows) == [
        (0, "Acetone", 2),
        (0, "benzene", 3),
        (4, "Acetone", 5),
        (4, "benzene", 6),
    ]


def test_targets_whose_points_would_mix_are_refused(tmp_path, target):
    config = Config.model_validate({"influxdb": [target, target | {"average_s": 60}]})
    with pytest.raises(ConfigError, match="listed twice"):
        create_tasks(config, None)


@pytest.fixture
def guarded(guarded_influxd):
    server = guarded_influxd
    login = {"username": server.username, "password": server.password, "ca_file": str(server.ca_file)}
    return {"url": server.url, "database": server.new_database_name(), **login}


def test_tls_a_login_and_a_limit_on_size(tmp_path, guarded_influxd, guarded):
    method = method_of(*map(str, range(500)))
    assert deliver(tmp_path, guarded, [result_of(seq, method) for seq in range(4)]) == []
    assert guarded_influxd.query(guarded["database"], "SELECT count(ppb) FROM voc")[0]["count"] == 2_000


@pytest.mark.parametrize("api", [{}, {"database": None, "bucket": "b", "org": "o"}], ids=["v1", "v2"])
def test_a_certificate_is_trusted_only_through_the_ca_file(tmp_path, guarded, api):
    [event] = deliver(tmp_path / "without", guarded | api | {"ca_file": None}, [result_of()])
    assert (event.type, "certificate is not trusted" in event.message) == ("sink_down", True)
    # This server has no v2 API, but can say so only through TLS.
    events = deliver(tmp_path / "with", guarded | api, [result_of()])
    assert ["HTTP 404" in event.message for event in events] == ([True] if api else [])


def test_plain_http_to_a_tls_port_sets_nothing_aside(tmp_path, guarded):
    plain = {"url": guarded["url"].replace("https", "http"), "ca_file": None}
    [event] = deliver(tmp_path, guarded | plain, [result_of()])
    assert (event.type, ask(tmp_path, backlog, event.data["sink"])) == ("sink_down", 1)


@pytest.mark.parametrize(("content", "cause"), [(None, "No such file"), ("text", "no certificate")])
def test_a_bad_ca_file(tmp_path, guarded, content, cause):
    if content:
        (tmp_path / "ca.pem").write_text(content, encoding="utf-8")
    config = Config.model_validate({"influxdb": guarded | {"ca_file": str(tmp_path / "ca.pem")}})
    with pytest.raises(ConfigError, match=f"ca.pem: .*{cause}"):
        create_tasks(config, None)


def test_a_corrected_password_is_taken_up(tmp_path, guarded_influxd, guarded):
    file = tmp_path / "password.txt"
    file.write_text("an old one", encoding="utf-8")

    async def scenario():
        async with RunningSinks(
            tmp_path, guarded | {"password": None, "password_file": str(file)}
        ) as following:
            following.add([result_of()])
            await until(lambda: following.events)
            file.write_text(guarded["password"], encoding="utf-8")
            await until(lambda: len(following.events) == 2)
        return following.events

    down, up = asyncio.run(scenario())
    assert ("HTTP 401" in down.message, up.type) == (True, "sink_up")
    assert len(guarded_influxd.query(guarded["database"], "SELECT ppb FROM voc")) == 2
