import asyncio
import base64
import contextlib
import json
import re
import socket
import time
from urllib.parse import urljoin

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from ptrstream.config import Config, load_config
from ptrstream.model import ConfigError, Event
from ptrstream.status import StatusMonitor
from ptrstream.status.report import StatusReport
from ptrstream.store.writer import Store
from ptrstream.web import listener
from ptrstream.web.metrics import metrics_text
from ptrstream.web.server import serve
from tests.support.results import result_of
from tests.support.servers import free_port

TOKEN = "0123456789abcdef"


def config_of(folder, **web):
    Store(folder).close()
    return Config.model_validate({"store": {"path": folder}, "web": {"port": free_port(), **web}})


@contextlib.asynccontextmanager
async def serving(config, monitor):
    async def get(path, **headers):
        while not task.done():
            with contextlib.suppress(aiohttp.ClientConnectorError):
                url = f"http://127.0.0.1:{config.web.port}{path}"
                async with session.get(url, headers=headers) as response:
                    return response.status, await response.text()
            await asyncio.sleep(0.01)
        return task.result()

    task = asyncio.create_task(serve(config, monitor))
    try:
        async with asyncio.timeout(60), aiohttp.ClientSession() as session:
            yield get
    finally:
        task.cancel()
        await asyncio.wait([task])


def samples(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_health_and_metrics_follow_the_daemon(tmp_path):
    config = config_of(tmp_path)
    monitor = StatusMonitor(config)
    result = result_of(time_ns=time.time_ns(), residual_ppm=3.5, instrument={"o2_ratio": 0.02})
    with Store(tmp_path) as store:
        store.add_result(result)
    monitor.on_result(result)

    async def main():
        async with serving(config, monitor) as get:
            assert (await get("/healthz"))[0] == 200
            monitor.on_event(Event("sink_down", 0, "the link is down", {"sink": "a"}))
            return await get("/healthz"), await get("/metrics")

    (code, health), (metrics_code, metrics) = asyncio.run(main())
    assert (code, json.loads(health)["problems"], metrics_code) == (503, ["the link is down"], 200)
    values = {sample.name.removeprefix("ptrstream_"): sample.value for sample in samples(metrics)}
    assert (
        values.items()
        >= {"healthy": 0, "mass_residual_ppm": 3.5, "o2_ratio": 0.02, "spectra_total": 1}.items()
    )
    assert {"lag_seconds", "last_spectrum_age_seconds", "disk_free_bytes", "recent_gaps"} <= values.keys()
    assert "no_ratio" not in values


@given(st.text('a"\\{},=# é', min_size=1))
def test_labels_stay_text(name):
    text = metrics_text(StatusReport(name, True, backlog={f"{name}\nup 1": 3})).decode()
    (backlog,) = [sample for sample in samples(text) if sample.name == "ptrstream_sink_backlog"]
    assert (backlog.labels, backlog.value) == ({"instrument": name, "sink": f"{name}\\nup 1"}, 3)


def codes(config, *requests):
    async def main():
        async with serving(config, StatusMonitor(config)) as get:
            return [(await get("/metrics", **headers))[0] for headers in requests]

    return asyncio.run(main())


def test_every_file_that_the_page_refers_to_is_served_and_no_other(tmp_path):
    config, served = config_of(tmp_path), set()

    async def main():
        async with serving(config, StatusMonitor(config)) as get:
            wanted = {"/"}
            while wanted := wanted - served:
                status, text = await get(path := wanted.pop())
                assert status == 200, path
                served.add(path)
                links = re.findall(r'(?:from |import |src=|href=)"([\w./]+\.(?:js|css|svg))"', text)
                wanted |= {urljoin(path, link) for link in links}
            return [(await get(path))[0] for path in ("/static/views", "/static/views/missing.js")]

    assert asyncio.run(main()) == [404, 404]
    assert {"/static/views/traces.js", "/static/shared/api.js", "/static/styles/layout.css"} <= served


def test_other_sites_are_refused(tmp_path):
    config = config_of(tmp_path)
    allowed = [{"Host": host} for host in ("localhost:9000", "[::1]:8050", "LOCALHOST")]
    allowed.append({"Origin": f"http://127.0.0.1:{config.web.port}"})
    refused = [{"Host": host} for host in ("site.test", "127.0.0.1.site.test", "localhost@site.test")]
    refused += [{"Origin": origin} for origin in ("null", "http://site.test", "http://127.0.0.1:1")]
    assert codes(config, *allowed, *refused) == [200] * 4 + [403] * 6


def test_a_token_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.setenv("WEB_TOKEN", TOKEN)
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    offers = [f"Bearer {TOKEN}", basic, f"Bearer {TOKEN}x", "Bearer é", "Basic é", "Basic a", TOKEN]
    requests = [{"Authorization": offer, "Host": "hut.test:8050"} for offer in offers]
    foreign = {**requests[0], "Origin": "http://site.test"}
    found = codes(config_of(tmp_path, token_env="WEB_TOKEN"), *requests, {}, foreign)
    assert found == [200, 200, *[401] * 6, 403]


def test_a_busy_port_is_reported_once_and_opened_later(tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "RETRY_S", 0.01)
    config, said = config_of(tmp_path), []

    async def main():
        with socket.create_server(("127.0.0.1", config.web.port)) as other:
            async with serving(config, StatusMonitor(config, said.append)) as get:
                while not said:  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
                await asyncio.sleep(0.05)
                other.close()
                return await get("/healthz")

    code, text = asyncio.run(main())
    assert code == 200
    assert "cannot listen" not in text
    assert len(said) == 1
    assert f"cannot listen on 127.0.0.1:{config.web.port}" in said[0]


def test_without_the_section_there_is_a_heartbeat_and_no_listener(tmp_path, monkeypatch):
    listened = []
    monkeypatch.setattr(listener, "listen", lambda *arguments: listened.append(arguments))
    config = Config.model_validate({"store": {"path": tmp_path}})

    async def main():
        async with serving(config, StatusMonitor(config)):
            while not (tmp_path / "status.json").exists():  # noqa: ASYNC110
                await asyncio.sleep(0.01)

    asyncio.run(main())
    assert not listened


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('host = "0.0.0.0"', "needs token_env or token_file"),
        ('host = "hut.test"', "needs token_env or token_file"),
        ('host = "127.0.0.1:8050"', "without a port"),
        ("port = 70000", "range"),
        ("port = 80.5", "port"),
        ('token_env = "NOT_SET_HERE"', "NOT_SET_HERE is not set"),
        ('token_file = "short.txt"', "16 to 1000"),
        ('token = "hunter2"', "token"),
    ],
)
def test_bad_settings_are_refused_without_showing_a_secret(tmp_path, text, cause):
    (tmp_path / "short.txt").write_text("hunter2", encoding="utf-8")
    (tmp_path / "c.toml").write_text(f"[web]\n{text}", encoding="utf-8")
    with pytest.raises(ConfigError, match=cause) as refusal:
        load_config(tmp_path / "c.toml").web.read_token()
    assert "hunter2" not in str(refusal.value)


def test_a_token_file_may_come_from_powershell(tmp_path):
    (tmp_path / "token.txt").write_bytes(f"{TOKEN}\r\n".encode("utf-16"))
    assert config_of(tmp_path, token_file=tmp_path / "token.txt").web.read_token() == TOKEN
