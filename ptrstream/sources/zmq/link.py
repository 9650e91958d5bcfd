"""A ZMQ client socket that keeps reconnecting, and reports why it receives nothing."""

import contextlib
import socket as sockets
import threading
import time
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from ptrstream._support.retry import Backoff
from ptrstream.config.sections.source import ZmqConnectionConfig
from ptrstream.model import ConfigError, Event
from ptrstream.sources.zmq.keys import Keys

_POLL_MS = 50
_FIRST_RECONNECT_S, _LONGEST_RECONNECT_S = 0.3, 10.0
_ABSENT_S = 5.0
_PROBE_S = 5.0
_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_OUTCOMES = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _FAILURES
_GREETING = b"\xff" + bytes(7) + b"\x01\x7f\x03"
_OTHER_KIND = {
    zmq.SUB: (zmq.DEALER, 'is a forwarder, not a publisher: set kind = "forward" under [source]'),
    zmq.DEALER: (zmq.SUB, 'is a publisher, not a forwarder: set kind = "zmq" under [source]'),
}


class ZmqLink:
    """A connection to a sender. It blocks on one thread, as `zmq.asyncio` fails on Windows' default loop."""

    def __init__(
        self,
        source: ZmqConnectionConfig,
        keys: Keys | None,
        kind: zmq.SocketType,
        options: dict[int, int | bytes],
        stop: threading.Event,
    ) -> None:
        self.connections = 0
        """How many handshakes have succeeded."""
        self.is_up = False
        self.protocol_errors = 0
        """How often libzmq gave up a connection, as it does for an oversized frame."""
        self._address, self._keys, self._kind = source.address, keys, kind
        self._options, self._stop = options, stop
        self._events: list[Event] = []
        self._reported: set[str] = set()
        self._backoff = Backoff(_FIRST_RECONNECT_S, _LONGEST_RECONNECT_S)
        """It counts the failed handshakes in a row."""
        self._down_since = time.monotonic()
        self._context = zmq.Context()
        try:
            self._connect()
        except zmq.ZMQError as error:
            self.close()
            cause = zmq.strerror(error.errno or 0)
            raise ConfigError(f"source.address: cannot connect to {self._address!r}: {cause}") from None

    def close(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=0)

    def reconnect(self) -> None:
        """Drop the connection with whatever it holds, and make a new one."""
        _discard(self._socket, self._monitor)
        self._went_down()
        self._connect()

    def send(self, frames: list[bytes]) -> None:
        """Send a message if that is possible at once, and else drop it."""
        with contextlib.suppress(zmq.Again):
            self._socket.send_multipart(frames, zmq.DONTWAIT)

    def receive(self) -> list[memoryview] | None:
        """Return a message, or None after a short wait or a change of the connection."""
        ready = dict(self._poller.poll(_POLL_MS))
        now = time.monotonic()
        if self._monitor in ready:
            self._note(recv_monitor_message(self._monitor)["event"], now)
        elif ready:
            return [frame.buffer for frame in self._socket.recv_multipart(copy=False)]
        elif self._reconnect_at is not None and now > self._reconnect_at:
            self.protocol_errors += not self._backoff.failures
            self.reconnect()
        elif not (self.is_up or self._reported) and now - self._down_since > _ABSENT_S:
            self.report("does not answer; is the sender running, and the link up? Trying on")
        return None

    def report(self, fault: str) -> None:
        """Queue an event about a fault. The same fault is reported only once, until `recovered`."""
        if fault not in self._reported and len(self._reported) < 20:
            self._reported.add(fault)
            self._events.append(Event("source", time.time_ns(), f"{self._address} {fault}"))

    def recovered(self) -> None:
        """Report that the sender answers again, if a fault was reported."""
        if self._reported:
            self._reported.clear()
            self._events.append(Event("source", time.time_ns(), f"{self._address} answers again"))

    def take_events(self) -> list[Event]:
        """Return the queued events, and forget them."""
        events, self._events = self._events, []
        return events

    def _connect(self) -> None:
        self._reconnect_at: float | None = None
        self._socket, self._monitor = self._open(self._kind, self._options)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._socket.connect(self._address)

    def _open(self, kind: int, options: dict[int, int | bytes]) -> tuple[zmq.Socket[Any], zmq.Socket[Any]]:
        socket = self._context.socket(kind)
        socket.ipv6 = "[" in self._address
        socket.reconnect_ivl_max = 2_000
        socket.connect_timeout = 20_000
        # A subscriber sends nothing, so it would never learn that the sender lost power.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        for option, value in options.items():
            socket.set(option, value)
        if self._keys is not None:
            socket.curve_secretkey, socket.curve_publickey = self._keys.secret, self._keys.public
            socket.curve_serverkey = self._keys.peers[0]
        return socket, socket.get_monitor_socket(_OUTCOMES | zmq.EVENT_CONNECT_RETRIED)

    def _went_down(self) -> None:
        if self.is_up:
            self.is_up, self._down_since = False, time.monotonic()

    def _note(self, event: int, now: float) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.is_up, self._reconnect_at = True, None
            self._backoff.reset()
            self.connections += 1
        elif event == zmq.EVENT_CONNECT_RETRIED:
            self._reconnect_at = None
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH and self._keys is not None:
            self.report(f"refused the key in {self._keys.origin}: the sender's keys do not list it as a peer")
        elif event == zmq.EVENT_DISCONNECTED:
            pause_s = _FIRST_RECONNECT_S
            if not self.is_up:
                pause_s = self._backoff.failed()
                # One failure may be chance. Finding the cause costs a connection, so it is done only
                # after 2, 4, 8, ... failures.
                if self._backoff.failures > 1 and self._backoff.failures.bit_count() == 1:
                    self._explain()
            self._went_down()
            # libzmq reconnects by itself, except after what it takes for a breach of protocol.
            self._reconnect_at = now + pause_s

    def _explain(self) -> None:
        """libzmq does not say why a handshake failed, so ask the sender in two other ways."""
        if any(fault.startswith("refused the key") for fault in self._reported):
            return
        mechanism = _mechanism(self._address)
        other_kind, advice = _OTHER_KIND[self._kind]
        if mechanism == b"":
            self.report("takes the connection, but does not speak ZMQ; check the port, and any tunnel")
        elif mechanism == b"CURVE" and self._keys is None:
            self.report("needs keys: set source.keys_file to the daemon.keys that was made with the sender's")
        elif mechanism == b"NULL" and self._keys is not None:
            self.report(f"uses no keys, but {self._keys.origin} is in use here: give the sender its --keys")
        elif self._accepts(other_kind):
            self.report(advice)
        elif self._stop.is_set() or self._accepts(self._kind):
            return
        elif self._keys is not None:
            self.report(f"breaks off the handshake: is its key the peer in {self._keys.origin}?")
        else:
            self.report("breaks off the handshake: is it a ptrstream sender, and does it use keys?")

    def _accepts(self, kind: int) -> bool:
        socket, monitor = self._open(kind, {zmq.MAXMSGSIZE: 4096, zmq.RCVHWM: 1})
        try:
            socket.connect(self._address)
            end = time.monotonic() + _PROBE_S
            while not self._stop.is_set() and time.monotonic() < end:
                if monitor.poll(_POLL_MS):
                    return bool(recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED)
            return False
        finally:
            _discard(socket, monitor)


def _discard(socket: zmq.Socket[Any], monitor: zmq.Socket[Any]) -> None:
    socket.disable_monitor()
    monitor.close(0)
    socket.close(0)


def _mechanism(address: str) -> bytes | None:
    """Return the security mechanism in the sender's greeting (ZMTP 3, RFC 23).

    It is empty if the sender does not speak ZMQ, and None if the sender cannot be reached.
    """
    if not address.startswith("tcp://"):
        return None
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    try:
        with sockets.create_connection((host.strip("[]"), int(port)), _PROBE_S) as connection:
            connection.sendall(_GREETING)
            with connection.makefile("rb") as reply:
                greeting = reply.read(32)
    except TimeoutError, ConnectionResetError:
        return b""
    except OSError, ValueError:
        return None
    return greeting[12:].rstrip(b"\0") if greeting[:1] == b"\xff" else b""
