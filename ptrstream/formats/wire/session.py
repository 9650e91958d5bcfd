"""The messages between a daemon and a forwarder: a topic, a fixed head and a body."""

from __future__ import annotations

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
"""Small, so that a slow link shows signs of life in the middle of a large spectrum."""
WINDOW_PIECES = 512
"""How far the forwarder may be ahead of the acknowledgements: 4 MiB."""
MAX_ASK_BYTES = MAX_POSITION_BYTES + 4_096

_HEAD = struct.Struct("<BQQ")


class Verb(enum.IntEnum):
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


class Message(NamedTuple):
    verb: Verb
    session: int
    number: int = 0
    body: bytes = b""

    def frames(self) -> list[bytes]:
        return [TOPIC, _HEAD.pack(self.verb, self.session, self.number), self.body]


def parse_message(frames: Sequence[bytes | memoryview]) -> Message:
    if len(frames) != 3 or bytes(frames[0][:64]) != TOPIC:
        raise InputError(f"does not speak {TOPIC.decode()}; run the same version of ptrstream at both ends")
    try:
        verb, session, number = _HEAD.unpack(frames[1])
        return Message(Verb(verb), session, number, bytes(frames[2]))
    except (struct.error, ValueError):
        raise InputError("sent a message with a damaged head") from None


class Ask(BaseModel):
    model_config = ConfigDict(strict=True)

    daemon: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
    """The same for each session of one daemon, so that a new one replaces the last. It may name a file."""
    position: str | None = None
    start: Literal["oldest", "newest"] = "oldest"
    timezone: Annotated[str, Field(max_length=100)] | None = None
    timeout_s: Annotated[float, Field(gt=0, le=3600)] = 30.0

    def body(self) -> bytes:
        return json.dumps(self.model_dump()).encode()


def parse_ask(body: bytes) -> Ask:
    try:
        return Ask.model_validate(json.loads(body))
    except (ValidationError, ValueError, RecursionError):
        raise InputError("the request for spectra is damaged") from None


def pieces(record: bytes) -> Iterator[tuple[Verb, bytes]]:
    for start in range(0, len(record), PIECE_BYTES):
        end = start + PIECE_BYTES
        yield Verb.PART if end < len(record) else Verb.LAST, record[start:end]


class Assembler:
    """Joins the pieces of one session."""

    def __init__(self) -> None:
        self.taken = 0
        self._record = bytearray()

    def add(self, piece: Message) -> bytes | None:
        """The record that this piece ends, if any. Raises BrokenRecord."""
        if piece.number != self.taken:
            raise BrokenRecord("a piece out of turn")
        if len(self._record) + len(piece.body) > MAX_RECORD_BYTES:
            raise BrokenRecord(f"a record over the limit of {MAX_RECORD_BYTES:,} bytes")
        self.taken += 1
        self._record += piece.body
        if piece.verb is Verb.PART:
            return None
        record, self._record = bytes(self._record), bytearray()
        return record
