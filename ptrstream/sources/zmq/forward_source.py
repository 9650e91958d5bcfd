"""Receive spectra from ``ptrstream forward``, starting at the daemon's own position."""

import collections
import contextlib
import secrets
import threading
import time
from collections.abc import AsyncGenerator

import zmq

from ptrstream.config.sections import source as settings
from ptrstream.formats.wire.record import BrokenRecord, Unpacker
from ptrstream.formats.wire.session import (
    PIECE_BYTES,
    WINDOW_PIECES,
    MessageKind,
    RecordAssembler,
    SessionMessage,
    SessionRequest,
    parse_message,
)
from ptrstream.formats.wire.spectrum import Decoder
from ptrstream.model import Event, InputError, Spectrum
from ptrstream.sources.throttle import Throttle
from ptrstream.sources.worker import Batch, batches
from ptrstream.sources.zmq.guard import client_keys
from ptrstream.sources.zmq.link import ZmqLink

_ACK_PIECES = WINDOW_PIECES // 16
_BEATS_PER_TIMEOUT = 6
_AFTER_FAULT_S = 5.0


class ForwardSource:
    """The `Source` for a forwarder."""

    replayable = True

    def __init__(self, source: settings.ForwardSourceConfig, timezone: str | None = None) -> None:
        """`timezone` is ``instrument.timezone``, which the forwarder needs to read old files."""
        self._source = source
        self._keys = client_keys(source)
        self._timezone = timezone
        self._position = ""

    def position(self) -> str:
        return self._position

    def acknowledge(self, position: str) -> None:
        """Do nothing, because the instrument's files stay where they are."""

    async def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event]:
        self._position = position or ""
        source, stop = self._source, threading.Event()
        options: dict[int, int | bytes] = {
            zmq.RCVHWM: 2 * WINDOW_PIECES,
            zmq.MAXMSGSIZE: 2 * PIECE_BYTES,
            zmq.HANDSHAKE_IVL: round(max(source.timeout_s, 2) * 1000),
        }
        request = SessionRequest(
            daemon=secrets.token_hex(8),
            position=position or None,
            start=source.start,
            timezone=self._timezone,
            timeout_s=source.timeout_s,
        )
        link = ZmqLink(source, self._keys, zmq.DEALER, options, stop)
        receiver = _SessionReceiver(link, request, source.address)
        positions: collections.deque[str] = collections.deque()

        def step() -> Batch:
            receiver.reset_silence()
            while not stop.is_set():
                if items := receiver.poll():
                    positions.extend(position for _, position in items)
                    return [item for item, _ in items]
            return []

        async with contextlib.aclosing(batches(step, stop, link.close)) as items:
            async for item in items:
                self._position = positions.popleft()
                yield item


class _SessionReceiver:
    """The daemon's end of a session. After any fault, it begins a new one from the last whole record."""

    def __init__(self, link: ZmqLink, request: SessionRequest, address: str) -> None:
        self._link, self._request, self._address = link, request, address
        self._decoder = Decoder()
        self._refusals = Throttle("bad_message")
        self._connection = 0
        self._session: int | None = None
        self._assembler, self._unpacker = RecordAssembler(), Unpacker(self._decoder)
        self._acked = 0
        self._request_at = self._heard_at = self._acked_at = 0.0

    def reset_silence(self) -> None:
        """Start counting silence now. Time that the daemon spent elsewhere must not count."""
        self._heard_at = time.monotonic()

    def poll(self) -> list[tuple[Spectrum | Event, str]]:
        """Wait briefly for a message, and return any new items, each with the position after it."""
        before = self._request.position or ""
        frames = self._link.receive()
        now = time.monotonic()
        item = None if frames is None else self._take(frames, now)
        self._maintain_session(now)
        events = [*self._link.take_events(), *self._refusals.due(now)]
        items: list[tuple[Spectrum | Event, str]] = [(event, before) for event in events]
        return items if item is None else [*items, (item, self._request.position or "")]

    def _maintain_session(self, now: float) -> None:
        link = self._link
        if not link.is_up:
            return
        if link.connections != self._connection:
            self._connection, self._session = link.connections, None
        if self._session is None:
            if now >= self._request_at:
                self._session = secrets.randbits(64)
                self._assembler, self._unpacker = RecordAssembler(), Unpacker(self._decoder)
                self._acked, self._acked_at, self._heard_at = 0, now, now
                link.send(SessionMessage(MessageKind.ASK, self._session, body=self._request.body()).frames())
        elif now - self._heard_at > self._request.timeout_s:
            link.report(f"has been silent for {self._request.timeout_s:g} s; connecting again")
            link.reconnect()
        elif (
            self._assembler.taken - self._acked >= _ACK_PIECES
            or now - self._acked_at > self._request.timeout_s / _BEATS_PER_TIMEOUT
        ):
            self._acked, self._acked_at = self._assembler.taken, now
            link.send(SessionMessage(MessageKind.ACK, self._session, self._acked).frames())

    def _take(self, frames: list[memoryview], now: float) -> Spectrum | Event | None:
        self._heard_at = now
        try:
            message = parse_message(frames)
        except InputError as error:
            self._give_up(str(error), now)
            return None
        if message.session != self._session:
            return None
        if message.kind is MessageKind.ENDED and message.body:
            self._give_up(f"reports: {message.body[:500].decode(errors='replace')}", now)
        elif message.kind is MessageKind.ENDED:
            self._session = None
        elif message.kind is MessageKind.ALIVE:
            self._link.recovered()
        elif message.kind in (MessageKind.PART, MessageKind.LAST):
            return self._add(message, now)
        return None

    def _add(self, piece: SessionMessage, now: float) -> Spectrum | Event | None:
        item = None
        try:
            if (record := self._assembler.add(piece)) is None:
                return None
            item = self._unpacker.unpack(record)
        except BrokenRecord as error:
            self._give_up(f"sent {error}; asking again", now)
            return None
        except InputError as error:
            self._refusals.add(f"{self._address}: {error}")
        self._link.recovered()
        self._request.position = self._unpacker.position or None
        return item

    def _give_up(self, fault: str, now: float) -> None:
        self._link.report(fault)
        self._session, self._request_at = None, now + min(_AFTER_FAULT_S, self._request.timeout_s)
