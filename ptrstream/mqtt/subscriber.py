"""Listen to MQTT topics, and connect again whenever the connection is lost."""

import asyncio
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import aiomqtt

from ptrstream._support.retry import Backoff
from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.model import Event
from ptrstream.mqtt.connection import client_factory
from ptrstream.mqtt.loop import private_loop

_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 5.0
_STEADY_S = 60.0
"""After this long, a connection counts as steadily up or down."""
_MAX_REPORTED_CAUSES = 8
_STOP_CHECK_S = 0.1
_CLOSE_S = 0.5
_FIRST_FAILURE_CODE = 0x80
"""In MQTT, the answer to a subscription is a refusal from this code on."""


class MqttMessage(NamedTuple):
    """One message, as it arrived."""

    topic: str
    payload: bytes
    retained: bool
    """The broker kept it from before the subscription, so it may be of any age."""
    arrival_ns: int


class MqttSubscriber:
    """Listens to topics from `start` to `stop`, and has no way to publish.

    It has a thread and a selector loop of its own: arrival times do not depend on how busy the daemon is,
    and a connection attempt that hangs cannot delay an exit. The callbacks are called on that thread.
    """

    def __init__(
        self,
        broker: BrokerConfig,
        topics: Sequence[str],
        on_message: Callable[[MqttMessage], None],
        on_event: Callable[[Event], None],
    ) -> None:
        self.connected_ns: int | None = None
        """When the present subscription began; None while there is none."""
        self._build = client_factory(broker)
        self._url = broker.url
        self._topics = list(dict.fromkeys(topics))
        self._on_message = on_message
        self._on_event = on_event
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._stay_connected, name="ptrstream-mqtt", daemon=True)
        self._reported_causes: set[str] = set()
        self._reported_down = False

    def start(self) -> None:
        """Start to listen. This returns at once, without waiting for the connection."""
        self._thread.start()

    async def stop(self) -> None:
        """Stop listening, and wait a moment for the thread to end."""
        self._stop.set()
        if self._thread.is_alive():
            await asyncio.to_thread(self._thread.join, _CLOSE_S)

    def _stay_connected(self) -> None:
        backoff, lost_at = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S), time.monotonic()
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                with private_loop() as runner:
                    runner.run(self._listen())
            except Exception as error:
                was_up, self.connected_ns = self.connected_ns is not None, None
                now = time.monotonic()
                lost_at = now if was_up else lost_at
                # A connection that comes and goes is reported once, and again only after it was steady.
                if now - (began if was_up else lost_at) > _STEADY_S and not self._reported_down:
                    self._reported_causes.clear()
                    backoff.reset()
                self._report("the connection was lost" if was_up else f"cannot connect: {error}")
            self._stop.wait(backoff.failed())
        self.connected_ns = None

    def _report(self, cause: str) -> None:
        is_new = cause not in self._reported_causes and len(self._reported_causes) < _MAX_REPORTED_CAUSES
        if is_new and not self._stop.is_set():
            self._reported_causes.add(cause)
            self._reported_down = True
            message = f"{self._url}: {cause}; trying again until it works"
            self._on_event(Event("mqtt_down", time.time_ns(), message, {"url": self._url}))

    async def _listen(self) -> None:
        deliver = self._on_message

        class DirectDelivery(asyncio.Queue[aiomqtt.Message]):
            """Passes each message on at once. aiomqtt's queue has no limit in bytes, and drops silently."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(MqttMessage(item.topic.value, item.payload, bool(item.retain), time.time_ns()))

        client = self._build(DirectDelivery)
        try:
            async with client:
                await self._subscribe(client)
                # As nothing is ever queued, this ends only with the connection.
                lost = asyncio.ensure_future(anext(client.messages))
                while not (self._stop.is_set() or lost.done()):
                    await asyncio.wait([lost], timeout=_STOP_CHECK_S)
                if not lost.cancel():
                    lost.result()
        finally:
            client.abort()

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        codes = await client.subscribe([(topic, 0) for topic in self._topics])
        for topic, code in zip(self._topics, codes, strict=True):
            if getattr(code, "value", code) >= _FIRST_FAILURE_CODE:  # type: ignore[operator]
                raise aiomqtt.MqttError(f"the broker refuses a subscription to {topic!r}")
        self.connected_ns = time.time_ns()
        if self._reported_down:
            self._reported_down = False
            self._on_event(Event("mqtt_up", self.connected_ns, f"{self._url}: connected", {"url": self._url}))
