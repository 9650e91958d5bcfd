"""The instrument's end of forwarding. Each daemon gets its own file source, from the position it asks for."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import zmq
import zmq.asyncio
from pydantic import ValidationError

from ptrstream.config.sections.instrument import InstrumentConfig
from ptrstream.formats.wire.record import Packer
from ptrstream.formats.wire.session import (
    MAX_REQUEST_BYTES,
    WINDOW_PIECES,
    MessageKind,
    SessionMessage,
    SessionRequest,
    parse_message,
    parse_request,
    pieces,
)
from ptrstream.model import Event, InputError, cause_of
from ptrstream.sources.files.source import FileSource
from ptrstream.sources.zmq import forward_journals
from ptrstream.sources.zmq.guard import Listener

MAX_DAEMONS = 8
_POLL_S = 0.1
_TICK_MS = 200
_TIMEOUTS_TO_FORGET = 4


@dataclass(eq=False)
class _DaemonSession:
    route: bytes
    id: int
    request: SessionRequest
    host: str
    heard_at: float = field(default_factory=time.monotonic)
    sent: int = 0
    acked: int = 0
    credit: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] | None = None


class Forwarder:
    """This sends a folder's spectra to daemons. It binds its socket when made, and `run` must follow."""

    def __init__(
        self, folder: Path, state: Path, listener: Listener, on_event: Callable[[Event], object]
    ) -> None:
        forward_journals.prepare(state, folder)
        self._folder, self._state, self._on_event = folder, state, on_event
        self._sessions: dict[bytes, _DaemonSession] = {}
        self._ending: set[asyncio.Task[None]] = set()
        self._context = zmq.asyncio.Context()
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.linger = 0
        socket.router_mandatory = True
        socket.sndhwm, socket.rcvhwm = 4 * WINDOW_PIECES, 32
        socket.maxmsgsize = MAX_REQUEST_BYTES
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 60, 10
        try:
            self.address = listener.bind(socket, self._report)
        except InputError:
            self._close()
            raise

    async def run(self, stop: asyncio.Event) -> None:
        """Serve daemons until `stop` is set, and then close the socket."""
        try:
            while not stop.is_set():
                if await self._socket.poll(_TICK_MS):
                    await self._handle(await self._socket.recv_multipart(copy=False))
                    # Both calls return at once while messages wait, and the sessions need their turn.
                    await asyncio.sleep(0)
                for session in list(self._sessions.values()):
                    if time.monotonic() - session.heard_at > _TIMEOUTS_TO_FORGET * session.request.timeout_s:
                        self._end(session, "has gone silent")
        finally:
            for session in list(self._sessions.values()):
                self._end(session)
            await asyncio.gather(*self._ending, return_exceptions=True)
            self._close()

    def _close(self) -> None:
        self._socket.close()
        self._context.term()

    def _report(self, text: str) -> None:
        self._on_event(Event("forward", time.time_ns(), text))

    async def _handle(self, frames: list[zmq.Frame]) -> None:
        route, session_id = frames[0].bytes, 0
        try:
            message = parse_message([frame.buffer for frame in frames[1:]])
            session_id = message.session
            if message.kind is MessageKind.ASK:
                await self._begin(
                    _DaemonSession(route, session_id, parse_request(message.body), _host(frames[-1]))
                )
                return
        except InputError as error:
            self._report(f"Refused {_host(frames[-1])}: {error}")
            await self._send(route, SessionMessage(MessageKind.ENDED, session_id, body=str(error).encode()))
            return

        session = self._sessions.get(route)
        if session is None or session.id != session_id:
            await self._send(route, SessionMessage(MessageKind.ENDED, session_id))
        elif message.kind is MessageKind.ACK:
            session.heard_at = time.monotonic()
            session.acked = min(max(message.number, session.acked), session.sent)
            session.credit.set()
            # Always answered: on a slow link the answers queue behind the data, but they are tiny.
            await self._send(route, SessionMessage(MessageKind.ALIVE, session_id))

    async def _begin(self, session: _DaemonSession) -> None:
        for other in list(self._sessions.values()):
            if other.route == session.route or other.request.daemon == session.request.daemon:
                self._end(other)
            else:
                # Finds out whether it is still connected.
                await self._send(other.route, SessionMessage(MessageKind.ALIVE, other.id))
        if len(self._sessions) >= MAX_DAEMONS:
            raise InputError(f"the forwarder serves its limit of {MAX_DAEMONS} daemons already")
        try:
            timezone = InstrumentConfig(timezone=session.request.timezone).tzinfo
        except ValidationError:
            raise InputError(f"the forwarder knows no time zone {session.request.timezone!r}") from None

        self._sessions[session.route] = session
        origin = "where it left off" if session.request.position else f"the {session.request.start} file"
        self._report(f"Sending to {session.host}, from {origin}")
        session.task = asyncio.create_task(self._feed(session, timezone))

    def _end(self, session: _DaemonSession, cause: str | None = None) -> None:
        if self._sessions.get(session.route) is session:
            del self._sessions[session.route]
            if session.task is not None:
                session.task.cancel()
                self._ending.add(session.task)
                session.task.add_done_callback(self._ending.discard)
            if cause:
                self._report(f"{session.host} {cause}")

    async def _send(self, route: bytes, message: SessionMessage) -> None:
        try:
            await self._socket.send_multipart([route, *message.frames()], zmq.DONTWAIT)
        except zmq.ZMQError:
            if route in self._sessions:
                self._end(self._sessions[route], "has disconnected")

    async def _feed(self, session: _DaemonSession, timezone: tzinfo | None) -> None:
        packer, request = Packer(), session.request
        name, position = forward_journals.split_position(request.position, request.daemon)
        journal = self._state / f"{name}.jsonl"
        try:
            if self._ending:
                # The daemon's last session may still be writing the same journal.
                await asyncio.wait(self._ending)
            source = FileSource(self._folder, request.start == "newest", _POLL_S, timezone, journal)
            async with contextlib.aclosing(source.stream(position)) as items:
                async for item in items:
                    if isinstance(item, Event):
                        self._on_event(item)
                    record = await asyncio.to_thread(packer.pack, item, f"{name} {source.position()}")
                    for kind, piece in pieces(record):
                        while session.sent - session.acked >= WINDOW_PIECES:
                            session.credit.clear()
                            await session.credit.wait()
                        if self._sessions.get(session.route) is not session:
                            return
                        session.sent += 1
                        await self._send(
                            session.route, SessionMessage(kind, session.id, session.sent - 1, piece)
                        )
        except Exception as error:
            # The daemon asks again after a while, so a passing fault needs nobody to restart this end.
            cause = cause_of(error)
            self._report(f"Reading for {session.host} failed: {cause}")
            body = cause.encode(errors="backslashreplace")[:500] or b"a fault"
            await self._send(session.route, SessionMessage(MessageKind.ENDED, session.id, body=body))
            self._end(session)


def _host(frame: zmq.Frame) -> str:
    try:
        return str(frame.get("Peer-Address"))
    except zmq.ZMQError, ValueError:
        return "a daemon"
