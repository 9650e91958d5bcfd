"""Encode and decode a spectrum: a topic, a JSON header, little-endian samples and, if sparse, their m/z."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ptrstream.formats.wire.header import SETUP_KEY, MessageHeader, dump_setup, parse_header, parse_setup
from ptrstream.model import MAX_SAMPLES, Flag, InputError, MassAxis, Setup, Spectrum

TOPIC = b"ptrstream.spectrum.v1"
MAX_HEADER_BYTES = 4 * 2**20
MAX_FRAME_BYTES = 4 * MAX_SAMPLES
MAX_POINTS = 4_000_000
"""The limit for a sparse spectrum."""
DTYPES = {"float32": "<f4", "uint16": "<u2", "uint32": "<u4"}
SETUP_SEPARATOR = f',"{SETUP_KEY}":'.encode()

_KNOWN_FLAGS = sum(Flag)
_THREE_FRAMES = "message: expected 3 frames (topic, header, samples)"

# Setups are large and rarely change, so the text of the last one is kept.
_last_encoded: tuple[Setup | None, bytes] = (None, b"")


def encode(spectrum: Spectrum) -> list[bytes]:
    """Return the frames of one message, from which `Decoder` restores every field."""
    global _last_encoded
    setup, setup_text = _last_encoded
    if setup is not spectrum.setup:
        setup, setup_text = _last_encoded = spectrum.setup, dump_setup(spectrum.setup)

    dtype = spectrum.samples.dtype.name if spectrum.samples.dtype.name in DTYPES else "float32"
    header: dict[str, Any] = {
        "run": spectrum.run,
        "seq": int(spectrum.seq),
        "time_ns": int(spectrum.time_ns),
        "duration_s": float(spectrum.duration_s),
        "dtype": dtype,
        "ions_per_unit": float(spectrum.ions_per_unit),
        "channels": {name: _json_number(float(value)) for name, value in spectrum.channels.items()},
        "ptrstream_flags": int(spectrum.flags),
    }
    if (axis := spectrum.axis) is not None:
        header["calibration"] = {"a": float(axis.a), "b": float(axis.b), "exponent": float(axis.exponent)}
    if spectrum.setup.sample_interval_s is not None:
        header["sample_interval_s"] = float(spectrum.setup.sample_interval_s)
    if spectrum.extractions is not None:
        header["extractions"] = int(spectrum.extractions)
    positions = []
    if spectrum.mz is not None:
        header.update(mz_dtype="float64", polarity=spectrum.setup.polarity, centroided=spectrum.centroided)
        if spectrum.setup.resolution_at_200 is not None:
            header["resolution_at_200"] = float(spectrum.setup.resolution_at_200)
        positions = [spectrum.mz.astype("<f8", copy=False).tobytes()]
    text = json.dumps(header, separators=(",", ":")).encode()
    samples = spectrum.samples.astype(DTYPES[dtype], copy=False)
    return [TOPIC, b"".join((text[:-1], SETUP_SEPARATOR, setup_text, b"}")), samples.tobytes(), *positions]


def _json_number(value: float) -> float | str | None:
    """Return a value that JSON can hold. It has no NaN and no infinity."""
    if math.isfinite(value):
        return value
    return None if math.isnan(value) else str(value)


class Decoder:
    """This turns messages into spectra, which share one `Setup` for as long as it stays the same."""

    def __init__(self) -> None:
        self._setup = Setup()
        self._setup_source: tuple[object, float | None] = (None, None)
        self._sparse_setups: list[Setup] = []
        self._ending = b""
        self._ending_value: dict[str, Any] | None = None

    def decode(self, frames: Sequence[bytes | memoryview]) -> Spectrum:
        """Decode a message, or raise InputError. The samples share the memory of their frame."""
        if len(frames) not in (3, 4):
            raise InputError(f"{_THREE_FRAMES}, got {len(frames)}")
        if bytes(frames[0][:64]) != TOPIC:
            raise InputError(f"message: the topic is {bytes(frames[0][:64])!r}, not {TOPIC.decode()}")
        if len(frames[1]) > MAX_HEADER_BYTES:
            raise InputError(f"message header: longer than the limit of {MAX_HEADER_BYTES:,} bytes")
        header = self._header(bytes(frames[1]))

        sparse = len(frames) == 4
        if sparse and header.mz_dtype is None:
            raise InputError(f"{_THREE_FRAMES}, got 4, and no mz_dtype in the header")
        if header.mz_dtype and not sparse:
            raise InputError("message: mz_dtype announces a fourth frame, of m/z values, which is missing")

        dtype = np.dtype(DTYPES[header.dtype])
        count, rest = divmod(len(frames[2]), dtype.itemsize)
        if rest or not (count or sparse) or count > MAX_SAMPLES:
            raise InputError(
                f"message samples: {len(frames[2]):,} bytes are not "
                f"1 to {MAX_SAMPLES:,} whole {header.dtype} values"
            )
        samples: Any = np.frombuffer(frames[2], dtype)
        if not (samples.flags.aligned and dtype.isnative):
            samples = samples.astype(header.dtype)

        source = (header.ptrstream_setup, header.sample_interval_s)
        if source != self._setup_source:
            setup = parse_setup(*source)
            self._setup = self._setup if setup == self._setup else setup
        self._setup_source = source
        if self._setup.recorded and self._setup.recorded[-1][1] > count:
            raise InputError(f"message header: {SETUP_KEY}.recorded reaches past the {count:,} samples")

        axis = header.calibration
        spectrum = Spectrum(
            run=header.run,
            seq=header.seq,
            time_ns=header.time_ns,
            duration_s=header.duration_s,
            samples=samples,
            ions_per_unit=header.ions_per_unit or 1.0,
            extractions=header.extractions,
            axis=None if axis is None else MassAxis(axis.a, axis.b, axis.exponent),
            channels={k: math.nan if v is None else float(v) for k, v in (header.channels or {}).items()},
            setup=self._setup,
            flags=Flag(header.ptrstream_flags & _KNOWN_FLAGS),
        )
        return self._sparse(spectrum, header, frames[3]) if sparse else spectrum

    def _sparse(self, spectrum: Spectrum, header: MessageHeader, frame: bytes | memoryview) -> Spectrum:
        count, dtype = len(spectrum.samples), np.dtype(header.mz_dtype).newbyteorder("<")
        if count > MAX_POINTS:
            raise InputError(f"message samples: a sparse spectrum is limited to {MAX_POINTS:,} points")
        if len(frame) != count * dtype.itemsize:
            raise InputError(f"message m/z: {len(frame):,} bytes are not {count:,} {header.mz_dtype} values")
        if header.polarity is None:
            raise InputError("message header: polarity: a sparse spectrum needs 1 or -1")
        with np.errstate(invalid="ignore"):
            mz = np.frombuffer(frame, dtype).astype(np.float64)
        if count and not (mz[0] > 0 and mz[-1] < math.inf and (mz[1:] >= mz[:-1]).all()):
            raise InputError("message m/z: the values must be positive, finite and rising")
        if not np.isfinite(spectrum.samples).all():
            raise InputError("message samples: an intensity is not finite")
        setup = dataclasses.replace(
            spectrum.setup, polarity=header.polarity, resolution_at_200=header.resolution_at_200
        )
        # An instrument that switches polarity goes back and forth between a few setups.
        self._sparse_setups = self._sparse_setups[-8:]
        if setup not in self._sparse_setups:
            self._sparse_setups.append(setup)
        return dataclasses.replace(
            spectrum,
            samples=spectrum.samples.astype(np.float32, copy=False),
            ions_per_unit=1.0,
            axis=None,
            setup=self._sparse_setups[self._sparse_setups.index(setup)],
            mz=mz,
            centroided=bool(header.centroided),
        )

    def _header(self, text: bytes) -> MessageHeader:
        """Parse a header. `encode` puts the setup last, so a repeated setup need not be parsed again."""
        if self._ending and text.endswith(self._ending):
            header = parse_header(text[: -len(self._ending)] + b"}")
            header.ptrstream_setup = self._ending_value
            return header
        header = parse_header(text)
        _, separator, rest = text.rpartition(SETUP_SEPARATOR)
        if separator and _is_json(rest[:-1], header.ptrstream_setup):
            self._ending, self._ending_value = separator + rest, header.ptrstream_setup
        return header


def _is_json(text: bytes, value: object) -> bool:
    try:
        return bool(json.loads(text) == value)
    except ValueError, RecursionError:
        return False
