"""Pack what a forwarder sends into records. A record is a spectrum or an event, with the position after it.

The texts of a session share one deflate stream, so repeated channel names cost almost nothing.
"""

import json
import struct
import zlib
from typing import Annotated, Any

import deflate
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.wire import spectrum as wire
from ptrstream.model import MAX_SAMPLES, Event, InputError, Spectrum

MAX_POSITION_BYTES = 4 * 2**20
MAX_TEXT_BYTES = wire.MAX_HEADER_BYTES + MAX_POSITION_BYTES
MAX_RECORD_BYTES = 80_000_000

_HEAD = struct.Struct("<IIIB")
"""Bytes of packed text, number of samples, number of nonzero samples, bytes per sample and its m/z."""
_MZ_BYTES = 8
_SAMPLES_LEVEL = 1


class BrokenRecord(InputError):
    """A record is so damaged that nothing more of its session can be read."""


class _EventFields(BaseModel):
    model_config = ConfigDict(strict=True)

    type: Annotated[str, Field(min_length=1, max_length=64)]
    time_ns: Annotated[int, Field(ge=0, lt=2**63)]
    message: str
    data: dict[str, Any]


class Packer:
    """This makes the records of one session."""

    def __init__(self) -> None:
        self._text = zlib.compressobj()
        self._setup = b""

    def pack(self, item: Spectrum | Event, position: str) -> bytes:
        """Return the record for `item`. `position` is the source's position after it."""
        counts, packed = (0, 0, 0), b""
        if isinstance(item, Event):
            # A file's name may hold half a surrogate pair, which is no JSON text.
            message = item.message[:10_000].encode(errors="backslashreplace").decode()
            event = {"type": item.type, "time_ns": item.time_ns, "message": message, "data": item.data}
            header, setup = data_json(event).encode(), b""
        else:
            _, text, samples, *mz = wire.encode(item)
            header, _, setup = text.rpartition(wire.SETUP_SEPARATOR)
            setup, self._setup = (b"" if setup == self._setup else setup), setup
            width = len(samples) // max(len(item.samples), 1) or 4
            counts, packed = _pack_points(samples, mz[0], width) if mz else _pack_samples(samples, width)
        lines = b"\n".join((json.dumps(position).encode(), header, setup))
        text = self._text.compress(lines) + self._text.flush(zlib.Z_SYNC_FLUSH)
        return b"".join((_HEAD.pack(len(text), *counts), text, packed))


class Unpacker:
    """This reads the records of one `Packer`, in order."""

    def __init__(self, decoder: wire.Decoder) -> None:
        self.position: str | None = None
        """The position after the last record, even if its content was refused."""
        self._decoder = decoder
        self._text = zlib.decompressobj()
        self._setup = b""

    def unpack(self, record: bytes) -> Spectrum | Event:
        """Return the item in a record. Raises BrokenRecord, or InputError if only this item is bad."""
        try:
            text_bytes, count, filled, width = _HEAD.unpack_from(record)
            end = _HEAD.size + text_bytes
            text = self._text.decompress(record[_HEAD.size : end], MAX_TEXT_BYTES + 1)
            if len(text) > MAX_TEXT_BYTES or self._text.eof:
                raise ValueError("its text is over the limit, or ends the stream")
            quoted, header, setup = text.split(b"\n", 2)
            if not quoted.startswith(b'"'):
                raise ValueError("it has no position")
            position = json.loads(quoted)
            frames: list[bytes | memoryview] = []
            if width > _MZ_BYTES:
                frames += _unpack_points(record[end:], count, width)
            elif width:
                frames.append(_unpack_samples(record[end:], count, filled, width))
        except (ValueError, struct.error, zlib.error, deflate.DeflateError) as error:
            raise BrokenRecord(f"a damaged record: {error}") from None

        self.position = position
        if frames:
            self._setup = setup or self._setup
            return self._decoder.decode([wire.TOPIC, header + wire.SETUP_SEPARATOR + self._setup, *frames])
        try:
            event = _EventFields.model_validate_json(header)
        except ValidationError:
            raise InputError("message: an event needs a type, a time_ns, a message and data") from None
        return Event(event.type, event.time_ns, event.message, event.data)


def _pack_points(samples: bytes, mz: bytes, width: int) -> tuple[tuple[int, int, int], bytes]:
    """Pack a sparse spectrum: the intensities, then the m/z values.

    In each, the first bytes of all numbers come first, then the second bytes, and so on. That compresses
    better.
    """
    count = len(mz) // _MZ_BYTES
    parts = ((samples, width), (mz, _MZ_BYTES))
    plain = b"".join(np.frombuffer(part, np.uint8).reshape(count, size).T.tobytes() for part, size in parts)
    return (count, count, width + _MZ_BYTES), bytes(deflate.zlib_compress(plain, _SAMPLES_LEVEL))


def _unpack_points(packed: bytes, count: int, width: int) -> list[bytes]:
    if width - _MZ_BYTES not in (2, 4) or count > MAX_SAMPLES:
        raise ValueError(f"its samples are not 16 or 32 bits each, or over the limit of {MAX_SAMPLES:,}")
    plain = deflate.zlib_decompress(packed, count * width) if count else b""
    if len(plain) != count * width:
        raise ValueError("its samples are not as many as it states")
    planes = np.frombuffer(plain, np.uint8).reshape(width, count)
    return [planes[:-_MZ_BYTES].T.tobytes(), planes[-_MZ_BYTES:].T.tobytes()]


def _pack_samples(samples: bytes, width: int) -> tuple[tuple[int, int, int], bytes]:
    """Pack a TOF spectrum: one bit per sample, set if it is not zero, and then the nonzero samples."""
    # As integers, so that -0.0 and every NaN keep their bits.
    values = np.frombuffer(samples, f"<u{width}")
    mask = values != 0
    filled = values.compress(mask)
    plain = np.packbits(mask).tobytes() + filled.view(np.uint8).reshape(-1, width).T.tobytes()
    return (len(values), len(filled), width), bytes(deflate.zlib_compress(plain, _SAMPLES_LEVEL))


def _unpack_samples(packed: bytes, count: int, filled: int, width: int) -> memoryview:
    if width not in (2, 4) or not filled <= count <= MAX_SAMPLES:
        raise ValueError(f"its samples are not 16 or 32 bits each, or over the limit of {MAX_SAMPLES:,}")
    if count == 0:
        return memoryview(b"")
    mask_bytes = -(-count // 8)
    size = mask_bytes + filled * width
    plain = np.frombuffer(deflate.zlib_decompress(packed, size), np.uint8)
    mask = np.unpackbits(plain[:mask_bytes], count=count).view(np.bool_)
    if len(plain) != size or np.count_nonzero(mask) != filled:
        raise ValueError("its samples are not as many as it states")
    interleaved = np.empty((filled, width), np.uint8)
    for byte, plane in enumerate(plain[mask_bytes:].reshape(width, filled)):
        interleaved[:, byte] = plane
    values = np.zeros(count, f"<u{width}")
    values[np.flatnonzero(mask)] = interleaved.view(values.dtype).ravel()
    return values.view(np.uint8).data
