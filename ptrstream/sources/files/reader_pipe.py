"""Messages from the reading process: a length, a line of JSON, and the samples of its spectra.

Unlike the wire format, this refuses nothing that a file can hold, and sends a setup only when it changes.
"""

from __future__ import annotations

import dataclasses
import json
import struct
from typing import IO, Any

import numpy as np

from ptrstream.model import MAX_SAMPLES, Event, Flag, MassAxis, Peak, Reagent, Setup, Spectrum
from ptrstream.sources.files.journal import Items, Mark

_LENGTH = struct.Struct("<I")
_MAX_TEXT_BYTES = 2**28
_SCALARS = ("run", "seq", "time_ns", "duration_s", "ions_per_unit", "extractions", "centroided")


class Sender:
    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._setup: Setup | None = None

    def send(self, message: dict[str, Any], items: Items | None = None) -> None:
        if items:
            message = {**message, "items": [self._fields(item) for item in items]}
        text = json.dumps(message, separators=(",", ":"), default=lambda number: number.item()).encode()
        self._pipe.write(_LENGTH.pack(len(text)) + text)
        for item in items or ():
            if isinstance(item, Spectrum):
                self._pipe.write(np.ascontiguousarray(item.samples, np.float32).data)
                if item.mz is not None:
                    self._pipe.write(np.ascontiguousarray(item.mz, np.float64).data)
        self._pipe.flush()

    def _fields(self, item: Spectrum | Event | Mark) -> tuple[str, Any]:
        if isinstance(item, Mark):
            return "mark", item
        if isinstance(item, Event):
            return "event", (item.type, item.time_ns, item.message, item.data)
        fields = {name: getattr(item, name) for name in _SCALARS}
        fields.update(flags=int(item.flags), channels=item.channels, samples=len(item.samples))
        fields["mz"] = item.mz is not None
        fields["axis"] = item.axis and (item.axis.a, item.axis.b, item.axis.exponent)
        if item.setup is not self._setup and item.setup != self._setup:
            fields["setup"] = dataclasses.asdict(item.setup)
        self._setup = item.setup
        return "spectrum", fields


class Receiver:
    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._setup = Setup()

    def receive(self) -> tuple[dict[str, Any], Items]:
        """A whole message, or EOFError. ValueError if the sender's memory was too damaged to make one."""
        (size,) = _LENGTH.unpack(self._fill(bytearray(_LENGTH.size)))
        if size > _MAX_TEXT_BYTES:
            raise ValueError("the message is too long")
        message = json.loads(self._fill(bytearray(size)))
        return message, [self._item(*item) for item in message.pop("items", ())]

    def _item(self, kind: str, fields: Any) -> Spectrum | Event | Mark:
        if kind != "spectrum":
            return Mark(*fields) if kind == "mark" else Event(*fields)
        if fields["samples"] > MAX_SAMPLES:
            raise ValueError("the spectrum is too long")
        if "setup" in fields:
            self._setup = _setup(fields["setup"])
        fields["samples"] = self._fill(np.empty(fields["samples"], np.float32))
        fields["mz"] = self._fill(np.empty(len(fields["samples"]))) if fields["mz"] else None
        fields["axis"] = fields["axis"] and MassAxis(*fields["axis"])
        return Spectrum(**{**fields, "flags": Flag(fields["flags"]), "setup": self._setup})

    def _fill(self, buffer: Any) -> Any:
        if not len(buffer):
            return buffer
        rest = memoryview(buffer).cast("B")
        while rest:
            count = self._pipe.readinto(rest)  # type: ignore[attr-defined]
            if not count:
                raise EOFError
            rest = rest[count:]
        return buffer


def _setup(fields: dict[str, Any]) -> Setup:
    plain = {name: _tuples(value) for name, value in fields.items()}
    plain["peaks"] = tuple(Peak(**peak) for peak in fields["peaks"])
    plain["reagents"] = tuple(Reagent(**reagent) for reagent in fields["reagents"])
    return Setup(**plain)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
