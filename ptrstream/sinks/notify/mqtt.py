"""Alarms, plumes and the station's state on an MQTT broker."""

import contextlib
import hashlib
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote

from ptrstream.config import Config
from ptrstream.config.sections.ionicon import IoniconSourceConfig
from ptrstream.config.sections.notify import MqttConfig, same_listener
from ptrstream.formats.output.event_json import data_json
from ptrstream.mqtt.client import LinkDown, Publisher
from ptrstream.sinks.delivery.protocol import Unavailable
from ptrstream.sinks.notify.messages import document
from ptrstream.store.notifications import Notification, NotificationQueue

_PAGE = 50
_TRIES_WHOLE = 3


def level(text: str) -> str:
    """`text` as one level of a topic. Brokers drop a client for a wildcard or a control character."""
    plain = (
        char if char.isprintable() and char not in "+#/%" else quote(char, safe="", errors="surrogatepass")
        for char in text
    )
    return "".join(plain) or "-"


class Link:
    """A connection to a target, which is never the instrument's own broker."""

    def __init__(self, target: MqttConfig, config: Config) -> None:
        self.base = f"{target.topic}/{level(config.instrument.name)}"
        self._target = target
        self._source = config.source
        self._publisher = Publisher(target)

    async def open(self, name: str | None = None, will: tuple[str, bytes] | None = None) -> bool:
        """Whether the connection is new."""
        with _unavailable():
            if self._publisher.opened:
                return False
            target, source = self._target, self._source
            # The config's check knows only names, and two names may be one machine.
            if isinstance(source, IoniconSourceConfig) and same_listener(
                target, source, _addresses(target.host), _addresses(source.host)
            ):
                raise Unavailable("it is the instrument's own broker, to which nothing is ever published")
            await self._publisher.open(name, will)
        return True

    async def publish(self, subtopic: str, payload: bytes, *, retain: bool = False) -> None:
        with _unavailable():
            await self._publisher.publish(f"{self.base}/{subtopic}", payload, retain=retain)

    async def close(self, *, orderly: bool) -> None:
        await self._publisher.close(orderly=orderly)


class MqttChannel:
    last_retry_s = 5.0

    def __init__(self, target: MqttConfig, config: Config, *, station: bool) -> None:
        """Only a daemon is the `station`, which is online or offline."""
        self.name = target.sink_name
        self._link = Link(target, config)
        self._instrument = config.instrument.name
        self._station = station
        self._client_name = _client_name(self._link.base, config.store.path)
        self._state_due = False
        self._tries = (0, 0)

    def read(self, news: NotificationQueue) -> tuple[list[Notification], int]:
        return news.pending(_PAGE)

    def bundle(self, items: list[Notification]) -> Sequence[Sequence[Notification]]:
        return [[item] for item in items]

    async def connect(self) -> None:
        if not self._station:
            await self._link.open()
        elif await self._link.open(self._client_name, (f"{self._link.base}/status", b"offline")):
            self._state_due = True
            await self._link.publish("status", b"online", retain=True)

    async def send(self, items: Sequence[Notification]) -> None:
        (item,) = items
        message = document(self._instrument, item.event)
        if item.event.type == "alarm":
            await self._link.publish("alarms", data_json(message).encode())
            await self._keep(item)
            return
        # A broker answers a message that is too long for it by hanging up, and alarms wait behind this one.
        self._tries = item.row_id, self._tries[1] + 1 if self._tries[0] == item.row_id else 1
        if self._tries[1] > _TRIES_WHOLE:
            message = {key: value for key, value in message.items() if key != "ions"} | {"omitted": ["ions"]}
        await self._link.publish("plumes", data_json(message).encode())

    async def caught_up(self, news: NotificationQueue) -> None:
        """A broker that has started again may have forgotten what it retained."""
        if self._state_due:
            for item in news.standing():
                await self._keep(item)
            self._state_due = False

    async def close(self, *, orderly: bool) -> None:
        try:
            if orderly and self._station:
                await self._link.publish("status", b"offline", retain=True)
        except Unavailable:
            orderly = False
        finally:
            await self._link.close(orderly=orderly)

    async def _keep(self, item: Notification) -> None:
        """An empty message removes the retained one, so that past alarms do not pile up at the broker."""
        rule, alarm_id = (level(str(item.event.data.get(key, ""))) for key in ("rule", "id"))
        state = data_json(document(self._instrument, item.event)).encode() if item.standing else b""
        await self._link.publish(f"active/{rule}/{alarm_id}", state, retain=True)


def _client_name(base: str, store_path: Path) -> str:
    """Always the same, so that a new connection ends a dead one, whose will would otherwise come later."""
    return hashlib.sha256(ascii((base, socket.gethostname(), str(store_path))).encode()).hexdigest()[:12]


def _addresses(host: str) -> list[str]:
    try:
        return [host, *(str(found[4][0]) for found in socket.getaddrinfo(host, None))]
    except OSError:
        return [host]


@contextlib.contextmanager
def _unavailable() -> Iterator[None]:
    try:
        yield
    except LinkDown as failure:
        raise Unavailable(str(failure)) from None
