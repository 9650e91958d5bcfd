import asyncio
import json
import ssl
import subprocess
import sys
import time
from urllib.parse import unquote

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import load_config
from ptrstream.model import ConfigError
from ptrstream.sinks.notify import mqtt
from ptrstream.sinks.notify.broker import topic_level
from ptrstream.sinks.registry import create_tasks, deliver_pending, sink_names
from ptrstream.store.delivery.progress import backlog, taken_through
from ptrstream.store.writer import Store
from tests.sinks.following import RunningSinks, alarm, ask, config_of, plume, until
from tests.support.mosquitto import Listener
from tests.support.results import result_of
from tests.support.servers import free_port, wait_for


def station(folder, broker, name="van", **keys):
    return RunningSinks(folder, mqtt=[{"url": broker.url, **keys}], instrument={"name": name})


def changes(listener):
    return [(message["id"], message["state"]) for message in listener.documents("/alarms")]


def test_alarms_and_plumes_arrive_in_order_and_only_active_alarms_are_retained(tmp_path, mosquitto):
    async def scenario():
        async with station(tmp_path, mosquitto, "van #1/a+b") as following:
            following.add_events(alarm(1), alarm(2, rule="a/#\0"), plume(1), alarm(1, "cleared"))
            following.add_events(alarm(1, "acknowledged"), alarm(2, "acknowledged", rule="a/#\0"))
            following.add_events(alarm(3, late=True), alarm(3, "cleared"), plume(2, late=True))

    with Listener(mosquitto) as listener:
        asyncio.run(scenario())
        wait_for(lambda: len(listener.on("/status")) == 2, "the end")
    base = "ptrstream/van %231%2Fa%2Bb"
    assert [heard.payload for heard in listener.on(f"{base}/status")] == [b"online", b"offline"]
    assert changes(listener) == [
        ("a1", "raised"),
        ("a2", "raised"),
        ("a1", "cleared"),
        ("a1", "acknowledged"),
        ("a2", "acknowledged"),
    ]
    assert [(m["id"], m["ions"]["toluene"]["area"]) for m in listener.documents("/plumes")] == [("p1", 40)]
    assert {heard.qos for heard in listener.heard} == {1}
    retained = mosquitto.retained()
    assert retained.pop(f"{base}/status") == b"offline"
    assert {topic: json.loads(state)["state"] for topic, state in retained.items()} == {
        f"{base}/active/a%2F%23%00/a2": "acknowledged"
    }


def test_alarms_outlast_an_outage_of_the_broker_and_a_restart_of_the_station(tmp_path, stopped_mosquitto):
    broker = stopped_mosquitto
    broker.keep_sessions()
    broker.start()

    async def scenario():
        async with station(tmp_path, broker) as following:
            following.add_events(alarm(1))
            await until(lambda: listener.on("/a1"))
            broker.shut_down()
            following.add_events(alarm(2, age_s=3600), alarm(1, "cleared", late=True))
            await until(lambda: following.events)
        assert [event.type for event in following.events] == ["sink_down"]
        async with station(tmp_path, broker) as following:
            await until(lambda: following.events)
            broker.start()
            await until(lambda: len(set(changes(listener))) == 3 and len(following.events) == 2)
        assert [event.type for event in following.events] == ["sink_down", "sink_up"]

    with Listener(broker) as listener:
        asyncio.run(scenario())
    assert list(dict.fromkeys(changes(listener))) == [("a1", "raised"), ("a2", "raised"), ("a1", "cleared")]
    assert set(broker.retained()) == {"ptrstream/van/status", "ptrstream/van/active/benzene/a2"}


def test_a_broker_that_has_forgotten_all_gets_the_state_again(tmp_path, mosquitto):
    async def scenario():
        async with station(tmp_path, mosquitto) as following:
            following.add_events(alarm(1))
            await until(lambda: ask(tmp_path, taken_through, following.names)[1] == 1)
            mosquitto.stop()
            mosquitto.start()
            await until(lambda: len(mosquitto.retained()) == 2)
            return mosquitto.retained()

    retained = asyncio.run(scenario())
    assert retained["ptrstream/van/status"] == b"online"
    assert json.loads(retained["ptrstream/van/active/benzene/a1"])["state"] == "raised"


def test_what_is_not_acknowledged_goes_again(tmp_path, mosquitto):
    async def scenario():
        async with station(tmp_path, mosquitto) as following:
            await until(lambda: "PUBACK to ptrstream" in mosquitto.log)
            psutil.Process(mosquitto._process.pid).suspend()
            following.add_events(alarm(1))
            await asyncio.sleep(0.2)
            assert ask(tmp_path, taken_through, following.names)[1] == 0
            mosquitto.stop()
            mosquitto.start()
            await until(lambda: "'ptrstream/van/alarms'" in mosquitto.log)

    asyncio.run(scenario())
    assert "ptrstream/van/active/benzene/a1" in mosquitto.retained()


def test_a_plume_too_long_for_the_broker_blocks_no_alarm(tmp_path, stopped_mosquitto, monkeypatch):
    monkeypatch.setattr(mqtt.MqttChannel, "longest_retry_s", 0.01)
    stopped_mosquitto.settings.append("max_packet_size 2000")
    stopped_mosquitto.start()

    async def scenario():
        async with station(tmp_path, stopped_mosquitto) as following:
            following.add_events(plume(1, [f"ion {n}" for n in range(100)]), alarm(1))
            await until(lambda: changes(listener))

    with Listener(stopped_mosquitto) as listener:
        asyncio.run(scenario())
    assert [message["omitted"] for message in listener.documents("/plumes")] == [["ions"]]


def test_live_values_are_current_and_have_no_backlog(tmp_path, mosquitto):
    async def scenario():
        async with station(tmp_path, mosquitto, values=True, ions=["Benzene"]) as following:
            await until(lambda: mosquitto.log.count("CONNACK to ptrstream") == 2)
            following.add([result_of(0)])
            await until(lambda: following.events)
            following.add([result_of(7, time_ns=time.time_ns(), ppb_err=[1, float("nan")])])
            await until(lambda: listener.on("/values"))
        assert "over a minute old" in following.events[0].message

    with Listener(mosquitto) as listener:
        asyncio.run(scenario())
    [message] = listener.documents("/values")
    assert message["ions"] == {"benzene": {"ppb": 8.5, "ppb_err": None, "cps": 850, "flags": ""}}
    [name] = sink_names(config_of(tmp_path, mqtt=[{"url": mosquitto.url}]))
    assert ask(tmp_path, backlog, name) == 0
    assert ask(tmp_path, taken_through, [name])[0] == 2


def test_tls_is_checked_and_one_try_leaves_the_status_alone(tmp_path, stopped_mosquitto):
    broker, certificate, key = stopped_mosquitto, tmp_path / "certificate.pem", tmp_path / "key.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*make.split(), *names], check=True, capture_output=True)
    port = free_port()
    broker.settings += [f"listener {port} 127.0.0.1", f"certfile {certificate}", f"keyfile {key}"]
    broker.start()
    with Store(tmp_path) as store:
        store.add_event(alarm(1))
    target = {"url": f"mqtts://127.0.0.1:{port}"}
    [answer] = asyncio.run(deliver_pending(config_of(tmp_path, mqtt=[target])))
    assert (answer.ok, answer.text[:4]) == (False, "TLS:")
    trusting = config_of(tmp_path, mqtt=[target | {"ca_file": str(certificate)}])
    [answer] = asyncio.run(deliver_pending(trusting))
    assert (answer.ok, answer.text) == (True, "took 1 message")
    assert [topic.rpartition("/")[2] for topic in broker.retained()] == ["a1"]


def test_a_home_made_authority_is_trusted_with_the_defaults_of_python_3_13(
    tmp_path, stopped_mosquitto, monkeypatch
):
    def strict(*arguments, make=ssl.create_default_context, **options):
        context = make(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    # Such an authority has no keyUsage.
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    for rest in (
        "-subj /CN=ca -keyout ca.key -out ca.pem",
        "-subj /CN=broker -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key "
        "-addext subjectAltName=IP:127.0.0.1",
    ):
        subprocess.run(f"{make} {rest}".split(), check=True, capture_output=True, cwd=tmp_path)
    port = free_port()
    files = [f"certfile {tmp_path / 'own.pem'}", f"keyfile {tmp_path / 'own.key'}"]
    stopped_mosquitto.settings += [f"listener {port} 127.0.0.1", *files]
    stopped_mosquitto.start()
    with Store(tmp_path) as store:
        store.add_event(alarm(1))
    target = {"url": f"mqtts://127.0.0.1:{port}", "ca_file": str(tmp_path / "ca.pem")}
    [answer] = asyncio.run(deliver_pending(config_of(tmp_path, mqtt=[target])))
    assert (answer.ok, answer.text) == (True, "took 1 message")


def test_a_refused_login_is_named(tmp_path, stopped_mosquitto):
    stopped_mosquitto.settings = ["allow_anonymous false"]
    stopped_mosquitto.start()
    [answer] = asyncio.run(deliver_pending(config_of(tmp_path, mqtt=[{"url": stopped_mosquitto.url}])))
    assert (answer.ok, answer.text) == (False, "login refused: Not authorized")


def test_a_killed_daemon_is_offline_by_its_will(tmp_path, mosquitto):
    config = tmp_path / "station.toml"
    text = f'[source]\npath = "."\n[web]\nport = {free_port()}\n[[mqtt]]\nurl = "{mosquitto.url}"\n'
    config.write_text(text, encoding="utf-8")
    with Listener(mosquitto) as listener:
        daemon = subprocess.Popen([sys.executable, "-m", "ptrstream", "run", config])
        try:
            wait_for(lambda: listener.on("/status") or daemon.poll() is not None, "the daemon")
            assert [heard.payload for heard in listener.on("/status")] == [b"online"]
        finally:
            daemon.kill()
            daemon.wait()
        wait_for(lambda: len(listener.on("/status")) == 2, "the will")
    assert mosquitto.retained()[listener.on("/status")[0].topic] == b"offline"


@pytest.mark.parametrize("host", ["127.0.0.1", "LOCALHOST", "[::1]"])
def test_the_instruments_own_broker_is_refused(tmp_path, host):
    port, config = free_port(), tmp_path / "station.toml"
    text = f'[source]\nkind = "ionicon"\nurl = "127.0.0.1:{port}"\n[[mqtt]]\nurl = "mqtt://{host}:{port}"\n'
    config.write_text(text, encoding="utf-8")
    with pytest.raises(ConfigError, match="instrument's own broker"):
        create_tasks(load_config(config), None)


def test_the_instruments_own_broker_is_known_under_another_name(tmp_path, mosquitto):
    source = {"kind": "ionicon", "url": f"127.1:{mosquitto.port}"}
    [answer] = asyncio.run(deliver_pending(config_of(tmp_path, mqtt=[{"url": mosquitto.url}], source=source)))
    assert "instrument's own broker" in answer.text
    assert "as ptrstream" not in mosquitto.log


@given(st.text(min_size=1))
def test_any_text_is_one_level_of_a_topic_and_can_be_read_back(text):
    level = topic_level(text)
    assert level.isprintable()
    assert not set(level) & set("+#/")
    assert unquote(level) == text
