"""Build MQTT clients from the config: address, login and TLS."""

import asyncio
import contextlib
import logging
import socket
import ssl
import uuid
from collections.abc import Callable

import aiomqtt

from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.model import ConfigError

_KEEPALIVE_S = 10
_CONNECT_S = 10.0

# Failures are reported once, as events. The libraries would print each attempt.
_QUIET = logging.Logger("mqtt", logging.CRITICAL + 1)


class MqttClient(aiomqtt.Client):
    """aiomqtt's client, with a way to end a connection abruptly."""

    def abort(self) -> None:
        """Close the socket without a DISCONNECT packet, so that the broker publishes the last will.

        It also frees the socket that aiomqtt leaves open if a broker accepts it and then says nothing.
        """
        # aiomqtt has no call for this, and no public way to its paho client. So this one private attribute
        # must be read. All that follows is paho's public API.
        paho = self._client
        if (connection := paho.socket()) is None:
            return
        with contextlib.suppress(OSError, ValueError):
            # As paho does before it closes a socket. aiomqtt then stops watching it and ends its keep-alive.
            for callback in (paho.on_socket_unregister_write, paho.on_socket_close):
                if callback is not None:
                    callback(paho, paho.user_data_get(), connection)
            connection.close()


def client_factory(broker: BrokerConfig) -> Callable[..., MqttClient]:
    """Return a function that builds a new, unconnected client for `broker`.

    The password and the certificates are read now, so that a fault in them is a `ConfigError` at the start.
    """
    password, context = broker.read_password(), _tls_context(broker)

    def build(
        queue_type: type[asyncio.Queue[aiomqtt.Message]] | None = None,
        *,
        name: str | None = None,
        will: aiomqtt.Will | None = None,
        keepalive_s: int = _KEEPALIVE_S,
    ) -> MqttClient:
        # With a clean session, the broker queues nothing for us.
        # Each client needs its own name, since a broker disconnects an earlier client of the same name.
        return MqttClient(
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
            # By default Python insists on extensions that home-made certificates often lack.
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
