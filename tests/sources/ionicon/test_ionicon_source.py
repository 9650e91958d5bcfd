"""Ionicon's stream through a real mosquitto."""

import asyncio
import contextlib
import re
import shutil
import subprocess

import pytest

from ptrstream.config.sections.source import IoniconSourceConfig
from ptrstream.formats.ionicon.cycle import CYCLE_TOPIC
from ptrstream.formats.ionicon.settings import SETTINGS_TOPIC
from ptrstream.model import ConfigError, Event, Spectrum
from ptrstream.mqtt.subscriber import MqttMessage
from ptrstream.sources.ionicon.source import MAX_QUEUED_BYTES, IoniconSource, MessageQueue
from ptrstream_sim.ionicon_stream import publish
from ptrstream_sim.writers.ionicon_payload import settings_payload
from tests.support.ionicon_messages import payloads, simulated
from tests.support.servers import wait_for

SPECTRA = simulated(8)
CYCLES = payloads(SPECTRA)


def listen(source, script, position=None):
    """Everything that `source` yields while `script(items)` runs on a thread."""
    items = []

    async def collect():
        async with contextlib.aclosing(source.stream(position)) as stream:
            async for item in stream:
                items.append(item)

    async def main():
        collecting = asyncio.create_task(collect())
        await asyncio.to_thread(script, items)
        collecting.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await collecting

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(main())
    return items


def source_for(url, **settings):
    return IoniconSource(IoniconSourceConfig(url=url, **settings))


def numbers(items):
    return [item.seq for item in items if isinstance(item, Spectrum)]


def events(items, kind):
    return [item for item in items if isinstance(item, Event) and item.type == kind]


def test_the_simulator_is_received_and_nothing_is_ever_published(mosquitto):
    def script(items):
        mosquitto.wait_for_subscribers()
        assert publish(SPECTRA, mosquitto.url, speed=0) == 8
        wait_for(lambda: events(items, "idle"), "the idle cycle")

    items = listen(source_for(mosquitto.url), script)
    assert numbers(items) == list(range(1, 9))
    assert [item.time_ns for item in items[:-1]] == [spectrum.time_ns for spectrum in SPECTRA]
    assert items[0].setup.transmission == SPECTRA[0].setup.transmission

    client = re.search(r"Received SUBSCRIBE from (\w+)", mosquitto.log)[1]
    wait_for(lambda: f"Received DISCONNECT from {client}" in mosquitto.log, "the goodbye")
    assert set(re.findall(rf"Received (\w+) from {client}", mosquitto.log)) - {"PINGREQ"} == {
        "SUBSCRIBE",
        "DISCONNECT",
    }
    assert re.search(rf"as {client} \(p2, c1.*\n.*No will message specified", mosquitto.log)


def test_an_outage_and_a_restart_are_gaps(mosquitto):
    mosquitto.publish(SETTINGS_TOPIC, settings_payload(SPECTRA[0].setup), retain=True)

    def script(items):
        mosquitto.wait_for_subscribers()
        mosquitto.publish(CYCLE_TOPIC, CYCLES[0], *[b"noise"] * 50, CYCLES[1])
        wait_for(lambda: 2 in numbers(items), "two spectra")
        mosquitto.stop()
        mosquitto.start()
        mosquitto.wait_for_subscribers(2)
        mosquitto.publish(CYCLE_TOPIC, CYCLES[3], retain=True)
        wait_for(lambda: 4 in numbers(items), "a spectrum after the outage")

    source = source_for(mosquitto.url)
    items = listen(source, script)
    assert [event.data["missed"] for event in events(items, "gap")] == [1]
    assert events(items, "mqtt_down")
    assert len(events(items, "mqtt_up")) == 1
    assert 1 <= len(events(items, "bad_message")) < 10
    assert all(item.setup.reagents for item in items if isinstance(item, Spectrum))

    def later(items):
        mosquitto.wait_for_subscribers(3)
        mosquitto.publish(CYCLE_TOPIC, *CYCLES[6:])
        wait_for(lambda: 8 in numbers(items), "spectra after the restart")

    resumed = listen(source_for(mosquitto.url), later, source.position())
    assert numbers(resumed) == [7, 8]
    assert [(e.data["first_seq"], e.data["missed"]) for e in events(resumed, "gap")] == [(5, 2)]
    assert resumed[-1].run == items[-1].run


def test_a_full_queue_reports_dropped_cycles_and_keeps_settings():
    async def main():
        inbox, payload = MessageQueue(), bytes(MAX_QUEUED_BYTES // 8)
        for _ in range(11):
            inbox.put(MqttMessage(CYCLE_TOPIC, payload, False, 0))
        inbox.put(MqttMessage(SETTINGS_TOPIC, b"{}", False, 0))
        assert [(await inbox.get(0)).topic for _ in range(9)] == [CYCLE_TOPIC] * 8 + [SETTINGS_TOPIC]
        assert [(event.type, event.data["count"]) for event in inbox.due(0)] == [("overrun", 3)]

    asyncio.run(main())


def test_the_simulator_leaves_an_instruments_broker_alone(mosquitto):
    mosquitto.publish("DataCollection/Act/ACQ_SRV_CurrentState", b"{}", retain=True)
    with pytest.raises(ConfigError, match="broker of an instrument"):
        publish(SPECTRA, mosquitto.url, speed=0)
    assert "Received PUBLISH from ptrstream" not in mosquitto.log


def test_tls_and_passwords(stopped_mosquitto, tmp_path, monkeypatch, caplog):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed (Debian package: openssl)")
    broker, cert, key, users = stopped_mosquitto, tmp_path / "c.pem", tmp_path / "k.pem", tmp_path / "users"
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=ptr -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        ["openssl", *request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True
    )
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "van", "s3cret-right"], check=True)
    broker.settings = [f"cafile {cert}", f"certfile {cert}", f"keyfile {key}", f"password_file {users}"]
    broker.settings.append("require_certificate true")
    broker.start()
    url = broker.url.replace("mqtt:", "mqtts:")
    (tmp_path / "password").write_text("s3cret-right\r\n", encoding="utf-8-sig")
    monkeypatch.setenv("WRONG", "s3cret-wrong")
    client = {"username": "van", "cert_file": cert, "key_file": key}
    right = {**client, "password_file": tmp_path / "password"}

    def script(items):
        broker.wait_for_subscribers()
        tls = {"ca_certs": str(cert), "certfile": str(cert), "keyfile": str(key)}
        broker.publish(CYCLE_TOPIC, *CYCLES, tls=tls, auth={"username": "van", "password": "s3cret-right"})
        wait_for(lambda: 8 in numbers(items), "spectra over TLS")

    assert numbers(listen(source_for(url, ca_file=cert, **right), script)) == list(range(1, 9))
    for settings, cause in [
        ({**client, "ca_file": cert, "password_env": "WRONG"}, "Not authorized"),
        (right, "certificate verify failed"),
    ]:
        items = listen(source_for(url, **settings), lambda items: wait_for(lambda: items, "a refusal"))
        assert cause in items[0].message
        assert "s3cret" not in repr(items) + caplog.text
    with pytest.raises(ConfigError, match="UNSET_PASSWORD is not set"):
        source_for(url, username="van", password_env="UNSET_PASSWORD")
    with pytest.raises(ConfigError, match="cannot be read as a PEM certificate"):
        source_for(url, ca_file=users)
