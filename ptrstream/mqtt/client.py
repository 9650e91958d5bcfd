"""The one place that builds an MQTT client, a subscriber that stays connected, and a publisher."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
import ssl
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import aiomqtt

from ptrstream.config.sections.mqtt import BrokerConfig
from ptrstream.model import ConfigError, Event

_KEEPALIVE_S = 10
_PUBLISHER_KEEPALIVE_S = 30
_CONNECT_S = 10.0
_ACKNOWLEDGE_S = 30.0
_FIRST_RETRY_S = 0.25
_LAST_RETRY_S = 5.0
_STEADY_S = 60.0
_POLL_S = 0.1
_CLOSE_S = 0.5

# Failures are told once, as events. The libraries would print each attempt.
_QUIET = logging.Logger("mqtt", logging.CRITICAL + 1)


class MqttMessage(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    """Kept by the broker from before the subscription, so of any age."""
    arrival_ns: int


def client_factory(broker: BrokerConfig) -> Callable[..., aiomqtt.Client]:
    """Reads the password and certificates now, so that a fault in them is a `ConfigError` at the start."""
    password, context = broker.read_password(), _tls_context(broker)

    def build(
        queue_type: type[asyncio.Queue[aiomqtt.Message]] | None = None,
        *,
        name: str | None = None,
        will: aiomqtt.Will | None = None,
        keepalive_s: int = _KEEPALIVE_S,
    ) -> aiomqtt.Client:
        # A clean session, so the broker queues nothing for us.
        # A name of its own, since a broker throws out the earlier client of the same name.
        return aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=password,
            identifier=f"ptrstream{name or uuid.uuid4().hex[:12]}",
            will=will,
            timeout=_CONNECT_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            clean_session=True,
            keepalive=keepalive_s,
            tls_context=context,
            queue_type=queue_type,
            logger=_QUIET,
        )

    return build


def _tls_context(broker: BrokerConfig) -> ssl.SSLContext | None:
    if not broker.uses_tls:
        return None
    file, expected = broker.ca_file, "a PEM certificate"
    try:
        context = ssl.create_default_context(cafile=file)
        if file is not None:
            # Python 3.13 began to insist on extensions that home-made certificates often lack.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if broker.cert_file is not None:
            file = broker.cert_file
            expected += f" whose key, without a passphrase, is in {broker.key_file or 'the same file'}"
            # Without a password, OpenSSL would wait for one at the terminal.
            context.load_cert_chain(file, broker.key_file, password="")
    except OSError as error:
        cause = "" if isinstance(error, ssl.SSLError) else f": {error.strerror}"
        raise ConfigError(f"{file}: cannot be read as {expected}{cause}") from None
    return context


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
        self._failures: set[str] = set()
        self._reported_down = False

    def start(self) -> None:
        self._thread.start()

    async def stop(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            await asyncio.to_thread(self._thread.join, _CLOSE_S)

    def _stay_connected(self) -> None:
        wait_s, lost_at = _FIRST_RETRY_S, time.monotonic()
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                with private_loop() as runner:
                    runner.run(self._listen())
            except Exception as error:
                was_up, self.connected_ns = self.connected_ns is not None, None
                now = time.monotonic()
                lost_at = now if was_up else lost_at
                # A link that flaps is reported once, and again only after it has stayed up or down.
                if now - (began if was_up else lost_at) > _STEADY_S and not self._reported_down:
                    self._failures.clear()
                    wait_s = _FIRST_RETRY_S
                self._report("the connection was lost" if was_up else f"cannot connect: {error}")
            self._stop.wait(wait_s)
            wait_s = min(2 * wait_s, _LAST_RETRY_S)
        self.connected_ns = None

    def _report(self, cause: str) -> None:
        if cause not in self._failures and len(self._failures) < 8 and not self._stop.is_set():
            self._failures.add(cause)
            self._reported_down = True
            message = f"{self._url}: {cause}; trying again until it works"
            self._on_event(Event("mqtt_down", time.time_ns(), message, {"url": self._url}))

    async def _listen(self) -> None:
        deliver = self._on_message

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt's own queue has no bound in bytes, and drops in silence."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(MqttMessage(item.topic.value, item.payload, bool(item.retain), time.time_ns()))

        client = self._build(Direct)
        try:
            async with client:
                await self._subscribe(client)
                # As nothing is ever queued, this ends only with the connection.
                lost = asyncio.ensure_future(anext(client.messages))
                while not (self._stop.is_set() or lost.done()):
                    await asyncio.wait([lost], timeout=_POLL_S)
                if not lost.cancel():
                    lost.result()
        finally:
            # aiomqtt leaves the socket open if the broker accepts it and then says nothing.
            _cut(client)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        codes = await client.subscribe([(topic, 0) for topic in self._topics])
        for topic, code in zip(self._topics, codes, strict=True):
            if getattr(code, "value", code) >= 0x80:  # type: ignore[operator]
                raise aiomqtt.MqttError(f"the broker refuses a subscription to {topic!r}")
        self.connected_ns = time.time_ns()
        if self._reported_down:
            self._reported_down = False
            self._on_event(Event("mqtt_up", self.connected_ns, f"{self._url}: connected", {"url": self._url}))


class LinkDown(Exception):
    """The message is the cause."""


class Publisher:
    """One connection at a time, for use on a `private_loop`."""

    def __init__(self, broker: BrokerConfig) -> None:
        self._build = client_factory(broker)
        self._client: aiomqtt.Client | None = None
        self._lost: asyncio.Future[aiomqtt.Message] | None = None

    @property
    def opened(self) -> bool:
        """Raises `LinkDown` if the connection has been lost since."""
        if self._lost is not None and self._lost.done():
            raise LinkDown("the connection was lost")
        return self._lost is not None

    async def open(self, name: str | None = None, will: tuple[str, bytes] | None = None) -> None:
        last_will = None if will is None else aiomqtt.Will(*will, qos=1, retain=True)
        self._client = self._build(name=name, will=last_will, keepalive_s=_PUBLISHER_KEEPALIVE_S)
        try:
            await self._client.__aenter__()
        except aiomqtt.MqttCodeError as error:
            raise LinkDown(f"login refused: {error.rc}") from None
        except aiomqtt.MqttError as error:
            raise LinkDown(f"{'TLS' if '[SSL' in str(error) else 'cannot connect'}: {error}") from None
        # Nothing is subscribed to, so this ends only with the connection.
        self._lost = asyncio.ensure_future(anext(self._client.messages))

    async def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Returns once the broker has acknowledged."""
        if self._client is None or self._lost is None:
            raise LinkDown("not connected")
        sending = asyncio.ensure_future(
            self._client.publish(topic, payload, 1, retain, timeout=_ACKNOWLEDGE_S)
        )
        try:
            # aiomqtt would wait out its time for an answer over a connection that is gone.
            both: list[asyncio.Future[Any]] = [sending, self._lost]
            await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
            if not sending.done():
                raise LinkDown("the connection was lost")
            sending.result()
        except aiomqtt.MqttError as error:
            raise LinkDown(f"no acknowledgement: {error}") from None
        finally:
            sending.cancel()

    async def close(self, *, orderly: bool) -> None:
        """Unless it is `orderly`, the broker publishes the will."""
        client, lost, self._client, self._lost = self._client, self._lost, None, None
        if client is None:
            return
        try:
            if orderly and lost is not None:
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.__aexit__(None, None, None)
            # aiomqtt may have left a call on the loop that needs the socket.
            await asyncio.sleep(0)
        finally:
            for task in (lost, client._misc_task):
                if task is not None:
                    task.cancel()
            _cut(client)


def _cut(client: aiomqtt.Client) -> None:
    if (link := client._client.socket()) is not None:
        with contextlib.suppress(OSError, ValueError):
            asyncio.get_running_loop().remove_reader(link.fileno())
            asyncio.get_running_loop().remove_writer(link.fileno())
            link.close()


@contextlib.contextmanager
def private_loop() -> Iterator[asyncio.Runner]:
    """For a thread that may block: a selector loop, which Windows does not give by default."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_default_executor(_Inline())
        # aiomqtt leaves the cause of each lost connection in futures that nobody reads.
        runner.get_loop().set_exception_handler(lambda loop, context: None)
        yield runner


class _Inline(ThreadPoolExecutor):
    """aiomqtt connects in the loop's executor, whose threads Python would wait for at exit."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(work(*args, **options))
        except Exception as error:
            future.set_exception(error)
        return future
