"""The connection over which the MQTT sink publishes."""

import contextlib
import socket
from collections.abc import Iterator
from urllib.parse import quote

from ptrstream.config import Config
from ptrstream.config.sections.notify import MqttConfig, same_broker
from ptrstream.config.sections.source import IoniconSourceConfig
from ptrstream.mqtt.publisher import BrokerDown, Publisher
from ptrstream.sinks.delivery.protocol import Unavailable


def topic_level(text: str) -> str:
    """Escape `text` for use as one level of a topic.

    A broker disconnects a client that publishes to a topic with a wildcard or a control character.
    """
    plain = (
        char if char.isprintable() and char not in "+#/%" else quote(char, safe="", errors="surrogatepass")
        for char in text
    )
    return "".join(plain) or "-"


class BrokerConnection:
    """A connection to a sink's broker. It refuses to connect to the instrument's own broker."""

    def __init__(self, section: MqttConfig, config: Config) -> None:
        self.base_topic = f"{section.topic}/{topic_level(config.instrument.name)}"
        self._section = section
        self._source = config.source
        self._publisher = Publisher(section)

    async def open(self, name: str | None = None, will: tuple[str, bytes] | None = None) -> bool:
        """Connect unless that is done already, and return whether the connection is new."""
        with _as_unavailable():
            if self._publisher.is_open:
                return False
            section, source = self._section, self._source
            # The config's check knows only names, and two names may be one machine.
            if isinstance(source, IoniconSourceConfig) and same_broker(
                section, source, _addresses(section.host), _addresses(source.host)
            ):
                raise Unavailable("it is the instrument's own broker, to which nothing is ever published")
            await self._publisher.open(name, will)
        return True

    async def publish(self, subtopic: str, payload: bytes, *, retain: bool = False) -> None:
        """Publish below `base_topic` and wait for the acknowledgement, or raise `Unavailable`."""
        with _as_unavailable():
            await self._publisher.publish(f"{self.base_topic}/{subtopic}", payload, retain=retain)

    async def close(self, *, orderly: bool) -> None:
        await self._publisher.close(orderly=orderly)


def _addresses(host: str) -> list[str]:
    try:
        return [host, *(str(found[4][0]) for found in socket.getaddrinfo(host, None))]
    except OSError:
        return [host]


@contextlib.contextmanager
def _as_unavailable() -> Iterator[None]:
    try:
        yield
    except BrokerDown as failure:
        raise Unavailable(str(failure)) from None
