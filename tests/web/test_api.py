import asyncio
import contextlib
import csv
import io
import json
import math
import threading

import aiohttp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.model import Event, Flag
from ptrstream.status import StatusMonitor
from ptrstream.store.database import StoreError
from ptrstream.store.history import points as history_points
from ptrstream.store.history import summaries as history
from ptrstream.store.writer import Store
from ptrstream.web import summaries as summary_task
from ptrstream.web.api import routes as api
from ptrstream.web.api import state as api_state
from ptrstream.web.api.json_text import encode
from ptrstream.web.server import serve
from tests.support.results import START_NS, method_of, quality_of, result_of
from tests.support.servers import free_port

T0 = START_NS // 10**6
TOKEN = "0123456789abcde+"
METHOD = method_of("acetone", "=C6H7+,x")
ALARM = Event("alarm", START_NS, "low", {"id": "x", "rule": "r", "state": "raised", "severity": "critical"})


def spectrum(seq):
    """A drive north with a zero from 20 s to 30 s, and a spike at 77 s."""
    return result_of(
        seq,
        METHOD,
        mode="zero" if 20 <= seq < 30 else "ambient",
        ppb=[900.0 if seq == 77 else 1.0, math.nan if seq == 1 else 0.1],
        flags=Flag.SATURATED | Flag.AXIS_HELD if seq == 77 else Flag(0),
        ion_flags=[Flag.SATURATED if seq == 77 else 0, 0],
        channels={"latitude": 60 + seq / 1000 if seq else math.nan, "longitude": 24.0},
        quality=quality_of(method=METHOD),
    )


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as store:
        for seq in (*range(40), *range(70, 200)):
            store.add_result(spectrum(seq))
        yield store


class Client:
    def __init__(self, session, monitor):
        self.session, self.monitor = session, monitor

    async def raw(self, path, method="GET", **options):
        async with self.session.request(method, path, allow_redirects=False, **options) as response:
            return response, await response.text()

    async def get(self, route, **params):
        response, text = await self.raw(api.PREFIX + route, params=params)
        assert response.status == 200, text
        return json.loads(text, parse_constant=pytest.fail)


@contextlib.asynccontextmanager
async def client(folder, **web):
    config = Config.model_validate({"store": {"path": folder}, "web": {"port": free_port(), **web}})
    monitor = StatusMonitor(config)
    task = asyncio.create_task(serve(config, monitor))
    url, jar = f"http://127.0.0.1:{config.web.port}", aiohttp.CookieJar(unsafe=True)
    try:
        async with asyncio.timeout(60), aiohttp.ClientSession(url, cookie_jar=jar) as session:
            while True:
                with contextlib.suppress(aiohttp.ClientConnectorError):
                    await Client(session, monitor).raw("/healthz")
                    break
                await asyncio.sleep(0.01)
            yield Client(session, monitor)
    finally:
        task.cancel()
        await asyncio.wait([task])


def ask(folder, route, **params):
    async def main():
        async with client(folder) as web:
            return await web.get(route, **params)

    return asyncio.run(main())


def seconds(intervals):
    return [((item["start_ms"] - T0) / 1000, (item["end_ms"] - T0) / 1000) for item in intervals]


@pytest.mark.parametrize("source", ["spectra", "steps", "summaries"])
def test_traces_keep_spikes_gaps_and_modes(store, tmp_path, monkeypatch, source):
    if source == "summaries":
        monkeypatch.setattr(history_points, "MAX_RESULTS", 50)
        history.step(store.connection)
    found = ask(tmp_path, "traces", ion=["acetone", "=C6H7+,x"], points=500 if source == "spectra" else 10)
    assert found["step_s"] == {"spectra": None, "steps": 20, "summaries": 30}[source]
    acetone, other = found["ions"].values()
    assert acetone["max"].count(900) == acetone["max"].count(None) == 1
    assert found["time_ms"][acetone["max"].index(None)] == T0 + 40_000
    spike = acetone["max"].index(900)
    both = Flag.SATURATED | Flag.AXIS_HELD
    assert (found["flags"][spike], acetone["flags"][spike], other["flags"][spike]) == (
        both,
        both,
        Flag.AXIS_HELD,
    )
    assert set(other["min"]) == {0.1, None}
    assert seconds(found["gaps"]) == [(40, 70)]
    assert seconds(found["periods"]) == [(0, 20), (20, 30), (30, 40), (70, 200 - 0.999)]
    assert [period["mode"] for period in found["periods"]] == ["ambient", "zero", "ambient", "ambient"]


def test_one_mode_breaks_the_line_and_a_range_may_lie_in_a_gap(store, tmp_path):
    found = ask(
        tmp_path, "traces", ion="acetone", value="cps", mode="ambient", start=T0 + 19_000, end=T0 + 31_000
    )
    assert (found["ions"]["acetone"]["mean"], found["gaps"]) == ([1950, None, 3050], [])
    found = ask(tmp_path, "traces", ion="acetone", start="2024-06-01T14:00:50+02:00", end=T0 + 60_000)
    assert (found["time_ms"], seconds(found["gaps"])) == ([], [(50, 60)])


@pytest.mark.parametrize("max_results", [50, 1000])
def test_the_track_puts_a_spike_where_it_was(store, tmp_path, monkeypatch, max_results):
    monkeypatch.setattr(history_points, "MAX_RESULTS", max_results)
    history.step(store.connection)
    found = ask(tmp_path, "track", ion="acetone", points=10)
    spike = found["max"].index(900)
    assert (found["latitude"][spike], found["time_ms"][spike]) == (60.077, T0 + 77_000)
    assert not [latitude for latitude in found["latitude"] if 60.020 <= latitude < 60.030]


def test_ions_and_health(store, tmp_path):
    found = ask(tmp_path, "ions")
    assert (found["first_ms"], found["last_ms"], found["position"]) == (T0, T0 + 199_000, True)
    assert found["flag_names"][6] == "axis_held"
    assert found["ions"][1].items() >= {"ppb": 0.1, "mz": 51, "lod_ppb": 0.125, "origin": "standard"}.items()
    health = ask(tmp_path, "health")
    assert (health["values"], health["channels"]["longitude"], health["running"]) == (
        {"resolution": 5000},
        24,
        True,
    )


def test_every_route_answers_on_an_empty_store(tmp_path):
    Store(tmp_path).close()

    async def main():
        async with client(tmp_path) as web:
            assert (await web.get("ions"))["ions"] == (await web.get("events"))["events"] == []
            assert (
                (await web.get("traces", ion="a"))["time_ms"]
                == (await web.get("track", ion="a"))["max"]
                == []
            )
            assert (await web.get("live", ion="a", cursor="0.0"))["stale"]
            assert (await web.raw("/api/v1/spectrum"))[0].status == 404

    asyncio.run(main())


def test_live_gives_each_spectrum_once_and_reports_missing_data(store, tmp_path, monkeypatch):
    async def main():
        async with client(tmp_path) as web:
            first = await web.get("live", ion="acetone")
            assert (first["reset"], first["stale"], first["traces"]["time_ms"]) == (True, True, [])
            for seq in (205, 206):
                store.add_result(spectrum(seq))
                web.monitor.on_result(spectrum(seq))
            store.add_event(ALARM)
            second = await web.get("live", ion=["acetone", "gone"], cursor=first["cursor"])
            assert (second["reset"], second["stale"], second["events"][0]["message"]) == (False, False, "low")
            assert second["traces"]["ions"]["acetone"]["mean"] == [None, 1, 1]
            assert seconds(second["traces"]["gaps"]) == [(200, 205)]
            monkeypatch.setattr(web.monitor, "_stored_s", web.monitor._stored_s - 4)
            third = await web.get("live", ion="acetone", cursor=second["cursor"])
            assert (third["stale"], third["events"], third["traces"]["time_ms"]) == (True, [], [])
            assert (await web.get("live", cursor="999999.0"))["reset"]

    asyncio.run(main())


def test_events_by_type_with_chosen_ions(store, tmp_path):
    store.add_event(Event("zero", START_NS, "z", {"names": ["a", "b"], "signal": [1, 2], "scale": 3}))
    store.add_event(Event("plume", START_NS + 10**9, "p", {"ions": {"a": {}, "b": {"peak": 4}}}))
    store.add_event(Event("note", START_NS + 10**10, "n"))
    found = ask(tmp_path, "events", type=["zero", "plume"], ion="b")
    assert [event["data"] for event in found["events"]] == [
        {"ions": {"b": {"peak": 4}}},
        {"names": ["b"], "signal": [2], "scale": 3},
    ]
    found = ask(tmp_path, "events", limit=1, end=T0 + 5000)
    assert ([event["message"] for event in found["events"]], found["more"]) == (["p"], True)


def test_an_alarm_is_acknowledged_only_from_this_site(store, tmp_path):
    store.add_event(ALARM)

    async def main():
        async with client(tmp_path) as web:

            async def post(**options):
                return (await web.raw("/api/v1/alarms/acknowledge", "POST", **options))[0].status

            assert await post(json={"id": "x"}, headers={"Origin": "http://site.test"}) == 403
            assert await post(json={"id": "x"}, headers={"Sec-Fetch-Site": "same-site"}) == 403
            assert [await post(data='{"id": "x"}'), await post(json=[]), await post(json={"id": "y"})] == [
                400,
                400,
                404,
            ]
            counted = 'ptrstream_unacknowledged_alarms{instrument="ptr",severity="critical"} '
            counted = counted.replace('"ptr"', f'"{web.monitor.config.instrument.name}"')
            assert counted + "1.0" in (await web.raw("/metrics"))[1]
            assert await post(json={"id": "x", "by": "Aino"}) == 202
            assert counted + "0.0" in (await web.raw("/metrics"))[1]
            (alarm,) = (await web.get("alarms"))["alarms"]
            assert (alarm["state"], alarm["by"]) == ("acknowledged", "Aino")

    asyncio.run(main())


def test_the_download_has_every_spectrum_and_no_formula(store, tmp_path, monkeypatch):
    monkeypatch.setattr("ptrstream.store.history.pages._PAGE_ROWS", 7)

    async def main():
        async with client(tmp_path) as web:
            return await web.raw(
                "/api/v1/traces.csv", params={"ion": ["acetone", "=C6H7+,x"], "mode": "ambient"}
            )

    rows = list(csv.DictReader(io.StringIO(asyncio.run(main())[1])))
    assert (len(rows), rows[0]["latitude"], rows[1]["'=C6H7+,x_ppb"]) == (160, "", "")
    assert list(rows[37].values()) == [
        *("2024-06-01T12:01:17.000000Z", "ambient", "saturated;axis_held", "60.0770000", "24.0000000"),
        *("900", "0.25", "saturated", "0.1", "0.25", ""),
    ]


def test_bad_parameters_get_one_line(store, tmp_path):
    queries = [
        *("traces?ion=no%0Ape", "traces?ions=a", "traces?value=flags", "traces?points=1e9", "traces?start=0"),
        *("traces?start=5&end=4", "traces?start=2024-06-01", "traces?end=nan", "traces?end=9999999999999999"),
        *("traces?end=9999-01-01T00:00Z", "traces?mode=a&mode=b", "track", "traces.csv", "traces.csv?ion=x"),
        *("live?cursor=x", "spectrum?low=5&high=4", "spectrum?low=inf", "events?limit=0", "ions?a=1"),
        "traces?" + "&".join(f"ion={n}" for n in range(17)),
    ]

    async def main():
        async with client(tmp_path) as web:
            return [await web.raw(api.PREFIX + query) for query in queries]

    for query, (response, text) in zip(queries, asyncio.run(main()), strict=True):
        assert (response.status, text.count("\n")) == (400, 1), query


def test_busy_reads_are_turned_away_and_hold_up_no_update(store, tmp_path, monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(api_state, "events", lambda *_: {"released": release.wait(30)})

    async def main():
        async with client(tmp_path) as web:
            asking = [asyncio.create_task(web.raw("/api/v1/events")) for _ in range(api.MAX_REQUESTS + 1)]
            (refused,), waiting = await asyncio.wait(asking, return_when="FIRST_COMPLETED")
            assert refused.result()[0].status == 503
            assert (await web.get("live"))["last_ms"] == T0 + 199_000
            release.set()
            assert {response.status for response, _ in await asyncio.gather(*waiting)} == {200}

    asyncio.run(main())


def test_the_server_keeps_the_summaries(store, tmp_path, monkeypatch):
    monkeypatch.setattr(summary_task, "IDLE_S", 0.01)

    async def main():
        async with client(tmp_path):
            while not history.head(store.connection)[0]:  # noqa: ASYNC110
                await asyncio.sleep(0.01)

    asyncio.run(main())
    assert history.head(store.connection)[0] == 170


def test_a_browser_logs_in_with_the_token(store, tmp_path, monkeypatch):
    monkeypatch.setenv("WEB_TOKEN", TOKEN)

    async def main():
        async with client(tmp_path, token_env="WEB_TOKEN") as web:
            response, text = await web.raw("/")
            assert (response.status, 'type="password"' in text) == (401, True)
            assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]
            assert (await web.raw("/", "POST", data={"token": "wrong"}))[0].status == 401
            assert (await web.raw("/api/v1/ions", params={"token": TOKEN}))[0].status == 401
            response, _ = await web.raw("/", "POST", data={"token": TOKEN})
            cookie = response.headers["Set-Cookie"]
            assert ("HttpOnly" in cookie, "SameSite=Strict" in cookie, TOKEN in cookie) == (True, True, False)
            assert (await web.get("ions"))["ions"]
            assert (await web.raw("/api/v1/ions", headers={"Sec-Fetch-Site": "cross-site"}))[0].status == 403
            web.session.cookie_jar.clear()
            prolonged = cookie.partition(";")[0].replace("=", "=9")
            assert (await web.raw("/api/v1/ions", headers={"Cookie": prolonged}))[0].status == 401

    asyncio.run(main())


@given(st.lists(st.floats(width=32, allow_subnormal=False)))
def test_numbers_are_strict_json(values):
    found = json.loads(encode(np.array(values, np.float32)), parse_constant=pytest.fail)
    assert found == [pytest.approx(value, rel=1e-6) if math.isfinite(value) else None for value in values]


@pytest.mark.parametrize("fault", ["slow client", "failing store"])
def test_a_download_that_cannot_go_on_is_broken_off(store, tmp_path, monkeypatch, fault):
    pages = []

    def endless(_):
        pages.append(1)
        if fault == "failing store" and len(pages) > 1:
            raise StoreError("the disk failed")
        return bytes(1 << 20)

    monkeypatch.setattr("ptrstream.web.api.download.CsvDownload.page", endless)
    monkeypatch.setattr("ptrstream.web.api.pools.SEND_S", 0.3)
    monkeypatch.setattr(api, "MAX_DOWNLOADS", 1)

    async def main():
        async with client(tmp_path) as web, web.session.get("/api/v1/traces.csv?ion=acetone") as stalled:
            while (await web.raw("/api/v1/traces.csv"))[0].status == 503:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            with pytest.raises(aiohttp.ClientPayloadError):
                await stalled.read()

    asyncio.run(main())
    # No more than the sockets' buffers hold.
    assert len(pages) < 64
