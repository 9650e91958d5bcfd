"""A real mosquitto on a free loopback port."""

import getpass
import json
import socket
import threading
import time
from typing import NamedTuple

import pytest

from tests.support.servers import Server, wait_for


class Mosquitto(Server):
    program = package = "mosquitto"

    def __init__(self, folder):
        super().__init__(folder)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.settings = ["allow_anonymous true"]

    def arguments(self):
        config = self.folder / "mosquitto.conf"
        # Started by root it would become another user, who cannot read the test's folder.
        lines = [f"user {getpass.getuser()}", "log_type all", f"listener {self.port} 127.0.0.1"]
        config.write_text("\n".join([*lines, *self.settings, ""]), encoding="utf-8")
        return ["-c", str(config)]

    @property
    def log(self):
        """The broker's log, which names every packet that it got."""
        return (self.folder / "server.log").read_text(encoding="utf-8")

    def publish(self, topic, *payloads, retain=False, **options):
        from paho.mqtt.publish import multiple

        messages = [(topic, payload, 1, retain) for payload in payloads]
        multiple(messages, "127.0.0.1", self.port, client_id="test", **options)

    def wait_for_subscribers(self, count=1):
        """Wait until ptrstream has subscribed `count` times in all, restarts of the broker included."""
        wait_for(lambda: self.log.count("Sending SUBACK to ptrstream") >= count, "a subscription")

    def keep_sessions(self):
        """Keep sessions across `shut_down` and `start`, so that a late subscriber misses nothing."""
        self.settings += ["persistence true", f"persistence_location {self.folder}/"]

    def shut_down(self):
        self._process.terminate()
        self._process.wait()

    def retained(self):
        """Return the retained payloads by topic. They arrive before anything that is published later."""
        with Listener(self, f"probe{time.time_ns()}") as probe:
            self.publish("end", b"")
            wait_for(lambda: any(heard.topic == "end" for heard in probe.heard), "the retained messages")
        return {heard.topic: heard.payload for heard in probe.heard if heard.retained}

    def _is_up(self):
        assert self._process.poll() is None, self.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture
def stopped_mosquitto(tmp_path_factory):
    """A broker that is not started yet, so that a test can change its `settings` first."""
    server = Mosquitto(tmp_path_factory.mktemp("mosquitto"))
    yield server
    server.stop()


@pytest.fixture
def mosquitto(stopped_mosquitto):
    """One test's own broker, open to all."""
    stopped_mosquitto.start()
    return stopped_mosquitto


class Listener:
    """A subscriber to everything. The broker keeps its session, if the broker itself has persistence."""

    def __init__(self, broker, name="listener", **tls):
        import paho.mqtt.client as paho

        self.heard = []
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        if tls:
            self._client.tls_set(**tls)
        subscribed = threading.Event()
        self._client.on_connect = lambda client, *_: client.subscribe("#", 1)
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.on_message = lambda _, __, message: self.heard.append(
            ReceivedMessage(message.topic, message.payload, bool(message.retain), message.qos, time.time_ns())
        )
        self._client.reconnect_delay_set(0.1, 0.1)
        self._client.connect("127.0.0.1", broker.port)
        self._client.loop_start()
        wait_for(subscribed.is_set, "a subscription")

    def on(self, ending):
        return [heard for heard in self.heard if heard.topic.endswith(ending)]

    def documents(self, ending):
        return [json.loads(heard.payload) for heard in self.on(ending)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()


class ReceivedMessage(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    qos: int
    arrival_ns: int
