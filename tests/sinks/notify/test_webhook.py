import asyncio
import json
import threading
from email.header import decode_header
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from ptrstream.config import load_config
from ptrstream.model import ConfigError
from ptrstream.sinks.notify import notifier
from ptrstream.sinks.registry import create_tasks, deliver_pending
from ptrstream.store.writer import Store
from tests.sinks.following import RunningSinks, alarm, config_of, plume, until
from tests.support.servers import free_port

SECRET = "T0/B0/s3cretTopic"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append((self.path, self.headers, body))
        status, headers, answer = self.server.script.pop(0) if self.server.script else (200, {}, b"ok")
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(answer)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


@pytest.fixture
def hook(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.script = [], []
        server.documents = lambda: [json.loads(body) for _, _, body in server.requests]
        server.url = f"http://127.0.0.1:{server.server_port}/{SECRET}"
        monkeypatch.setenv("HOOK", server.url)
        monkeypatch.setattr(notifier, "FIRST_RETRY_S", 0.01)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def once(folder, *events, **keys):
    with Store(folder) as store:
        for event in events:
            store.add_event(event)
    keys = keys if "url_file" in keys else {"url_env": "HOOK", **keys}
    [answer] = asyncio.run(
        deliver_pending(config_of(folder, webhook=[keys], instrument={"name": "Hyytiälä"}))
    )
    return answer


def test_slack_gets_text_that_notifies_nobody(tmp_path, hook):
    assert once(tmp_path, alarm(1, message="<!channel> R&D @here *x* > 5"), format="slack").ok
    [message] = hook.documents()
    assert message["text"].splitlines()[:2] == [
        "Hyytiälä: warning: benzene",
        "&lt;!channel&gt; R&amp;D @\u200bhere *x* &gt; 5",
    ]
    assert message["mrkdwn"] is False


def test_ntfy_gets_a_title_a_priority_and_no_attachment(tmp_path, hook):
    raised = alarm(1, severity="critical", rule="a\r\nX-Email: b", message="µ" * 9000)
    assert once(tmp_path, raised, alarm(1, "cleared", "critical"), format="ntfy").ok
    (_, first, body), (_, second, _) = hook.requests
    assert decode_header(first["Title"])[0][0].decode() == "Hyytiälä: critical: a\\r\\nX-Email: b"
    assert (first["Priority"], second["Priority"], first["X-Email"]) == ("5", "2", None)
    assert len(body) < 4096
    assert set(body.decode()) == {"µ"}


def test_only_what_is_asked_for_and_not_late_is_sent(tmp_path, hook):
    events = [alarm(1, severity="info"), alarm(2), alarm(3, late=True), alarm(3, "cleared"), plume(1)]
    once(tmp_path, *events, alarm(4, severity="info", rule="test"), min_severity="Warning")
    once(tmp_path, plume(2), plume(3, late=True), plumes=True)
    assert [message["id"] for message in hook.documents()] == ["a2", "a4", "p2"]
    assert once(tmp_path).text == "nothing was waiting"


def test_a_new_target_gets_the_active_alarms_and_no_history(tmp_path, hook):
    past = [alarm(n, state, age_s=9000 - n) for n in range(30) for state in ("raised", "cleared")]
    hook.script = [(503, {}, b"")]
    assert not once(tmp_path, alarm(99, age_s=9999), *past).ok
    assert once(tmp_path, alarm(100, age_s=500)).text == "took 2 messages"
    assert [message["id"] for message in hook.documents()] == ["a99", "a99", "a100"]


def test_after_an_outage_people_get_one_message_with_the_active_alarms_on_top(tmp_path, hook):
    once(tmp_path)
    past = [alarm(n, state, age_s=9000 - n) for n in range(150) for state in ("raised", "cleared")]
    disk = alarm(999, severity="critical", rule="disk", message="the disk is nearly full")
    assert once(tmp_path, alarm(500), *past, disk, format="ntfy").ok
    [(_, headers, body)] = hook.requests
    lines = body.decode().splitlines()
    assert headers["Priority"] == "5"
    assert lines[0].startswith("critical: the disk is nearly full")
    assert lines[1].startswith("warning: alarm 500")
    assert lines[2] == "cleared: 150 x benzene (warning)"


def test_failures_are_retried_a_refusal_blocks_nothing_and_the_address_stays_secret(tmp_path, hook):
    echo = hook.url.encode()
    hook.script = [(500, {}, echo), (307, {"Location": "/elsewhere"}, echo), (200, {}, b"")]
    hook.script += [(400, {}, b"invalid_payload")]

    async def scenario():
        async with RunningSinks(tmp_path, webhook=[{"url_env": "HOOK"}]) as following:
            following.add_events(alarm(1), alarm(2), alarm(3))
            await until(lambda: len(following.events) == 4)
        return following.events

    events = asyncio.run(scenario())
    messages = hook.documents()
    assert [message["id"] for message in messages] == ["a1", "a1", "a1", "a2", "a3"]
    assert len({message["message_id"] for message in messages}) == 3
    assert {path for path, _, _ in hook.requests} == {f"/{SECRET}"}
    assert [event.type for event in events] == ["sink_down", "sink_down", "sink_refused", "sink_up"]
    assert "HTTP 400: invalid_payload" in events[2].message
    assert not any(b"s3cret" in file.read_bytes() for file in tmp_path.iterdir())


def test_retry_after_is_kept_to_even_when_the_daemon_stops(tmp_path, hook):
    hook.script = [(429, {"Retry-After": "600"}, b"")]

    async def scenario():
        async with RunningSinks(tmp_path, webhook=[{"url_env": "HOOK"}]) as following:
            following.add_events(alarm(1))
            await until(lambda: following.events)
            following.add_events(alarm(2))
            await asyncio.sleep(0.1)

    asyncio.run(scenario())
    assert len(hook.requests) == 1
    assert once(tmp_path).text == "took 2 messages"


def test_a_login_page_is_no_delivery(tmp_path, hook):
    hook.script = [(200, {}, b"<html>Welcome</html>")]
    assert not once(tmp_path, alarm(1), format="slack").ok
    assert once(tmp_path, format="slack").text == "took 1 message"


def test_a_renewed_address_is_taken_up_from_its_file(tmp_path, hook):
    file = tmp_path / "hook.txt"
    file.write_text(f"http://127.0.0.1:{free_port()}/{SECRET}", encoding="utf-8")

    async def scenario():
        async with RunningSinks(tmp_path, webhook=[{"url_file": str(file)}]) as following:
            following.add_events(alarm(1))
            await until(lambda: following.events)
            file.write_text(f'"{hook.url}" \r\n', encoding="utf-16")
            await until(lambda: hook.requests)
        return following.events[0].message

    assert asyncio.run(scenario()).startswith("webhook hook.txt takes no messages (cannot connect: ")
    assert hook.requests[0][0] == f"/{SECRET}"


@pytest.mark.parametrize("key", ["url", "url_env", "url_file", "format"])
def test_an_address_typed_into_the_config_is_refused_and_not_repeated(tmp_path, key):
    config = tmp_path / "station.toml"
    config.write_text(f'[[webhook]]\n{key} = "http://127.0.0.1/{SECRET}"\n', encoding="utf-8")
    with pytest.raises(ConfigError, match="the address is a secret") as error:
        load_config(config)
    assert "s3cret" not in str(error.value)


@pytest.mark.parametrize("url", ["", SECRET, f"ftp://127.0.0.1/{SECRET}", f"http://127.0.0.1:x/{SECRET}"])
def test_a_bad_address_stops_the_start_and_is_not_repeated(tmp_path, monkeypatch, url):
    monkeypatch.setenv("HOOK", url)
    with pytest.raises(ConfigError, match="HOOK") as error:
        create_tasks(config_of(tmp_path, webhook=[{"url_env": "HOOK"}]), None)
    assert "s3cret" not in str(error.value)
