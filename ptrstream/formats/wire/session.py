"""The messages between a daemon and a forwarder. Each has a topic, a head of fixed size and a body."""

import enum
import json
import struct
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ptrstream.formats.wire.record import MAX_POSITION_BYTES, MAX_RECORD_BYTES, BrokenRecord
from ptrstream.model import InputError

TOPIC = b"ptrstream.forward.v1"
PIECE_BYTES = 8_192
"""Records are sent in small pieces, so that a slow link is not silent during a large spectrum."""
WINDOW_PIECES = 512
"""How far the forwarder may be ahead of the acknowledgements: 4 MiB."""
MAX_REQUEST_BYTES = MAX_POSITION_BYTES + 4_096

_HEAD = struct.Struct("<BQQ")


class MessageKind(enum.IntEnum):
    """The kinds of message. Each is sent by only one of the two ends."""

    ASK = 1
    """Daemon: begin a session."""
    ACK = 2
    """Daemon: `number` pieces have been taken. Also its heartbeat."""
    PART = 3
    """Forwarder: piece `number`, of a record that goes on."""
    LAST = 4
    """Forwarder: piece `number`, which ends a record."""
    ALIVE = 5
    """Forwarder: nothing new."""
    ENDED = 6
    """Forwarder: there is no such session. The body gives the cause, if it was a fault."""


class SessionMessage(NamedTuple):
    """One message of a session."""

    kind: MessageKind
    session: int
    number: int = 0
    body: bytes = b""

    def frames(self) -> list[bytes]:
        """Return the message as ZMQ frames."""
        return [TOPIC, _HEAD.pack(self.kind, self.session, self.number), self.body]


def parse_message(frames: Sequence[bytes | memoryview]) -> SessionMessage:
    """Turn ZMQ frames into a message, or raise InputError."""
    if len(frames) != 3 or bytes(frames[0][:64]) != TOPIC:
        raise InputError(f"does not speak {TOPIC.decode()}; run the same version of ptrstream at both ends")
    try:
        kind, session, number = _HEAD.unpack(frames[1])
        return SessionMessage(MessageKind(kind), session, number, bytes(frames[2]))
    except struct.error, ValueError:
        raise InputError("sent a message with a damaged head") from None


class SessionRequest(BaseModel):
    """What a daemon asks for when it begins a session."""

    model_config = ConfigDict(strict=True)

    daemon: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
    """The same for each session of one daemon, so that a new one replaces the last. It may name a file."""
    position: str | None = None
    start: Literal["oldest", "newest"] = "oldest"
    timezone: Annotated[str, Field(max_length=100)] | None = None
    timeout_s: Annotated[float, Field(gt=0, le=3600)] = 30.0

    def body(self) -> bytes:
        """Return the request as the body of an ASK message."""
        return json.dumps(self.model_dump()).encode()


def parse_request(body: bytes) -> SessionRequest:
    """Read the body of an ASK message, or raise InputError."""
    try:
        return SessionRequest.model_validate(json.loads(body))
    except ValidationError, ValueError, RecursionError:
        raise InputError("the request for spectra is damaged") from None


def pieces(record: bytes) -> Iterator[tuple[MessageKind, bytes]]:
    """Cut a record into pieces, each with the kind of message that carries it."""
    for start in range(0, len(record), PIECE_BYTES):
        end = start + PIECE_BYTES
        yield MessageKind.PART if end < len(record) else MessageKind.LAST, record[start:end]


class RecordAssembler:
    """This joins the pieces of one session into records."""

    def __init__(self) -> None:
        self.taken = 0
        self._record = bytearray()

    def add(self, piece: SessionMessage) -> bytes | None:
        """Add a piece, and return the record that it completes, if any. Raises BrokenRecord."""
        if piece.number != self.taken:
            raise BrokenRecord("a piece out of turn")
        if len(self._record) + len(piece.body) > MAX_RECORD_BYTES:
            raise BrokenRecord(f"a record over the limit of {MAX_RECORD_BYTES:,} bytes")
        self.taken += 1
        self._record += piece.body
        if piece.kind is MessageKind.PART:
            return None
        record, self._record = bytes(self._record), bytearray()
        return record
