"""Replies that the real servers here cannot be made to give, from a scripted one on loopback."""

import asyncio
import base64
import contextlib
import re
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from ptrstream.store.delivery.progress import backlog
from tests.sinks.following import RunningSinks, ask, until
from tests.support.results import method_of, result_of

APIS = {"v1": {"database": "d"}, "v2": {"bucket": "b", "org": "o"}}
pytestmark = pytest.mark.parametrize("api", APIS)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.delivery.worker.FIRST_RETRY_S", 0.001)


def play(folder, target, answer, ions=2, spectra=1, **fields):
    """Send until nothing waits. `answer(number, request, body)` gives a response, or None to accept."""
    accepted, requests = [], []

    async def handle(request):
        body = await request.read()
        requests.append(request)
        response = await answer(len(requests), request, body)
        if response is None:
            accepted.extend(line for line in body.splitlines() if line.startswith(b"voc"))
            return web.Response(status=204)
        return response

    async def scenario():
        async with (
            RawTestServer(handle, host="127.0.0.1") as server,
            RunningSinks(folder, target | {"url": str(server.make_url(""))}) as following,
        ):
            method = method_of(*map(str, range(ions)))
            following.add(result_of(seq, method, **fields) for seq in range(spectra))
            await until(lambda: not ask(folder, backlog, following.names[0]))
        return following.events

    return asyncio.run(scenario()), accepted, requests


@pytest.mark.parametrize(
    ("status", "text"),
    [
        (200, "<html>Please log in</html>"),
        (302, ""),
        (400, "Client sent an HTTP request to an HTTPS server."),
        (400, "<html>Blocked by the proxy</html>"),
        (400, '{"error": "db name did not start with a number or letter"}'),
        (400, '{"error": "invalid character in database or rp name: must be ASCII"}'),
        (422, '{"error": "Adding a new database would exceed limit of 5 databases"}'),
        (403, '{"error": "user is not authorized to write"}'),
        (500, '{"error": "engine: cache-max-memory-size exceeded"}'),
        (401, '{"message": "unauthorized access"}'),
        (404, '{"message": "bucket not found"}'),
        (429, "[]"),
        (503, ""),
    ],
)
def test_replies_that_say_nothing_of_the_data_are_retried(tmp_path, api, status, text):
    async def answer(number, request, body):
        return web.Response(status=status, text=text, headers={"Location": "/login"}) if number <= 3 else None

    events, accepted, requests = play(tmp_path, APIS[api], answer)
    assert [event.type for event in events] == ["sink_down", "sink_up"]
    assert f"HTTP {status}" in events[0].message
    assert len(accepted) == 2
    assert "/login" not in {request.path for request in requests}


def test_a_server_that_hangs(tmp_path, api, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.influxdb.sink.TIMEOUT_S", 0.3)
    retried = asyncio.Event()

    async def answer(number, request, body):
        if number > 1:
            return retried.set()
        with contextlib.suppress(asyncio.CancelledError):
            await retried.wait()
        return web.Response(status=500)

    events, accepted, _ = play(tmp_path, APIS[api], answer)
    assert "no answer within 0.3 s" in events[0].message
    assert len(set(accepted)) == 2


def test_a_batch_that_is_too_large_is_split(tmp_path, api):
    async def answer(number, request, body):
        return web.Response(status=413) if len(body) > 1_000 else None

    events, accepted, _ = play(tmp_path, APIS[api], answer, ions=50)
    assert (events, len(accepted), len(set(accepted))) == ([], 50, 50)


@pytest.mark.parametrize("status", [400, 413, 422])
def test_a_server_that_refuses_even_the_report_of_it_causes_no_loop(tmp_path, api, status):
    async def answer(number, request, body):
        return web.Response(status=status, text=f"no, {request.headers['Authorization']}")

    events, _, requests = play(tmp_path, APIS[api] | {"token": "s3cret"}, answer)
    assert [event.type for event in events] == ["sink_refused"] * 2
    assert requests[0].headers["Authorization"] == "Token s3cret"
    assert "s3cret" not in repr(events)


def test_a_password_goes_in_a_header(tmp_path, api):
    async def answer(number, request, body):
        return None

    _, _, [request] = play(tmp_path, APIS[api] | {"username": "me", "password": "s3cret"}, answer)
    basic = "Basic " + base64.b64encode(b"me:s3cret").decode()
    assert request.headers["Authorization"] == {"v1": basic, "v2": "Token me:s3cret"}[api]
    assert request.headers["Content-Encoding"] == "gzip"
    assert request.path_qs == {"v1": "/write?db=d", "v2": "/api/v2/write?org=o&bucket=b&precision=ns"}[api]


@pytest.mark.parametrize("cut", [None, -3])
def test_an_echoed_login_is_hidden_even_in_part(tmp_path, api, cut):
    async def answer(number, request, body):
        return web.Response(status=401, text=request.headers["Authorization"][:cut]) if number == 1 else None

    events, _, requests = play(tmp_path, APIS[api] | {"username": "me", "password": "a long s3cret"}, answer)
    assert "HTTP 401" in events[0].message
    assert requests[0].headers["Authorization"][-12:-4] not in repr(events)


def test_a_changed_token_file_is_read_again(tmp_path, api):
    file = tmp_path / "token"
    file.write_text("first", encoding="utf-8")

    async def answer(number, request, body):
        file.write_text("" if number == 1 else "second", encoding="utf-8")
        return None if request.headers["Authorization"] == "Token second" else web.Response(status=403)

    assert len(play(tmp_path, APIS[api] | {"token_file": str(file)}, answer)[1]) == 2


@pytest.mark.parametrize("status", [429, 503])
def test_no_request_comes_before_retry_after(tmp_path, api, status):
    times = []

    async def answer(number, request, body):
        times.append(time.monotonic())
        return web.Response(status=status, headers={"Retry-After": "0.3"}) if number == 1 else None

    play(tmp_path, APIS[api], answer)
    assert times[1] - times[0] > 0.28


@pytest.mark.parametrize("status", [400, 422])
def test_good_lines_arrive_where_a_bad_one_spoils_the_batch(tmp_path, api, status):
    async def answer(number, request, body):
        if b"ion=7," in body or b"ion=30,mode=ambient ppb=33.5," in body or b"\ninstrument" in b"\n" + body:
            return web.json_response({"code": "invalid", "message": "unable to parse"}, status=status)

    events, accepted, requests = play(tmp_path, APIS[api], answer, ions=50, spectra=5)
    assert len(accepted) == len(set(accepted)) == 250 - 5 - 1
    assert [event.type for event in events] == ["sink_refused"]
    assert len(requests) < 60


def test_a_partial_write_is_not_sent_again(tmp_path, api):
    async def answer(number, request, body):
        faults = [{"line_number": 2, "error_message": "invalid column type"}]
        if body.startswith(b"voc"):
            return web.json_response({"error": "partial write occurred", "data": faults}, status=400)

    [event], accepted, requests = play(tmp_path, APIS[api], answer, ions=50)
    assert ("invalid column type" in event.message, accepted, len(requests)) == (True, [], 2)


def test_a_server_that_rejects_everything_is_not_asked_line_by_line(tmp_path, api):
    async def answer(number, request, body):
        return web.Response(status=400, text="no")

    assert len(play(tmp_path, APIS[api], answer, ions=300, spectra=10)[2]) < 150


def test_a_link_too_slow_for_one_spectrum_gets_it_in_pieces(tmp_path, api, monkeypatch):
    monkeypatch.setattr("ptrstream.sinks.influxdb.sink.TIMEOUT_S", 0.15)

    async def answer(number, request, body):
        if len(body) > 4_000:
            await asyncio.sleep(0.3)
            return web.Response(status=500)

    assert len(set(play(tmp_path, APIS[api], answer, ions=80, spectra=2)[1])) == 160


@pytest.mark.parametrize("channels", [[], ["C 7", "wind"]])
def test_chosen_channels_fit_a_server_that_limits_its_columns(tmp_path, api, channels):
    """A TofDaq file may have 253 channels, and InfluxDB Cloud Serverless allows 200 columns."""
    states = []

    async def answer(number, request, body):
        states.extend(line for line in body.splitlines() if line.startswith(b"instrument"))

    many = {f"c {number}": float(number) for number in range(253)}
    events, _, _ = play(tmp_path, APIS[api] | {"channels": channels}, answer, spectra=3, channels=many)
    sent = [re.findall(rb"channel_([^,]*)", line) for line in states]
    assert sent == [[rb"c\ 7=7.0"] if channels else []] * 3
    assert all(b"resolution=5000" in line for line in states)
    assert [event.message.rpartition(": ")[2] for event in events] == (["'wind'"] if channels else [])
