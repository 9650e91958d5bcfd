"""Publish MQTT messages, and wait for the broker to acknowledge each one."""

import asyncio
import contextlib
from typing import Any

import aiomqtt

from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.mqtt.connection import MqttClient, client_factory

_KEEPALIVE_S = 30
_ACKNOWLEDGE_S = 30.0


class BrokerDown(Exception):
    """The broker cannot be reached, or refuses the login. The message gives the cause."""


class Publisher:
    """Holds one connection to a broker at a time. Use it on a `private_loop`."""

    def __init__(self, broker: BrokerConfig) -> None:
        self._build = client_factory(broker)
        self._client: MqttClient | None = None
        self._lost: asyncio.Future[aiomqtt.Message] | None = None

    @property
    def is_open(self) -> bool:
        """Whether `open` has succeeded. Raises `BrokerDown` if the connection has been lost since."""
        if self._lost is not None and self._lost.done():
            raise BrokerDown("the connection was lost")
        return self._lost is not None

    async def open(self, name: str | None = None, will: tuple[str, bytes] | None = None) -> None:
        """Connect. `will` is a topic and a payload that the broker publishes if the connection is lost."""
        last_will = None if will is None else aiomqtt.Will(*will, qos=1, retain=True)
        self._client = self._build(name=name, will=last_will, keepalive_s=_KEEPALIVE_S)
        try:
            await self._client.__aenter__()
        except aiomqtt.MqttCodeError as error:
            raise BrokerDown(f"login refused: {error.rc}") from None
        except aiomqtt.MqttError as error:
            raise BrokerDown(f"{'TLS' if '[SSL' in str(error) else 'cannot connect'}: {error}") from None
        # Nothing is subscribed to, so this ends only with the connection.
        self._lost = asyncio.ensure_future(anext(self._client.messages))

    async def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Publish a message, and return once the broker has acknowledged it."""
        if self._client is None or self._lost is None:
            raise BrokerDown("not connected")
        sending = asyncio.ensure_future(
            self._client.publish(topic, payload, 1, retain, timeout=_ACKNOWLEDGE_S)
        )
        try:
            # aiomqtt would wait until its time limit, even if the connection is gone.
            both: list[asyncio.Future[Any]] = [sending, self._lost]
            await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
            if not sending.done():
                raise BrokerDown("the connection was lost")
            sending.result()
        except aiomqtt.MqttError as error:
            raise BrokerDown(f"no acknowledgement: {error}") from None
        finally:
            sending.cancel()

    async def close(self, *, orderly: bool) -> None:
        """End the connection. Unless that is `orderly`, the broker publishes the last will."""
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
            if lost is not None:
                lost.cancel()
            client.abort()
