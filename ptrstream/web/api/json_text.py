"""Answers as strict JSON, written in small pieces so that the engine's thread never waits long for Python."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.output.number_text import FLAG_NAMES, NUMBER_BYTES, put_cells

Answer = dict[str, Any]


def encode(value: Any) -> bytes:
    """NaN and infinity become null. 32-bit floats get seven digits, as in every other output."""
    if isinstance(value, np.ndarray) and value.dtype == np.float32:
        out = np.empty(value.size * (NUMBER_BYTES + 1), np.uint8)
        length = put_cells(out, value.reshape(1, -1).copy(), np.zeros(value.size, np.uint32), -1, *FLAG_NAMES)
        cells = (out[:length].tobytes() + b",").replace(b",,", b",null,").replace(b",,", b",null,")
        return b"[" + cells[1:-1] + b"]"
    if isinstance(value, np.ndarray):
        text = json.dumps(value.tolist(), separators=(",", ":"))
        return text.replace("-Infinity", "null").replace("Infinity", "null").replace("NaN", "null").encode()
    if isinstance(value, Mapping):
        pairs = (json.dumps(str(key)).encode() + b":" + encode(item) for key, item in value.items())
        return b"{" + b",".join(pairs) + b"}"
    if isinstance(value, list):
        return b"[" + b",".join(map(_whole, value)) + b"]"
    return _whole(value)


def _whole(value: Any) -> bytes:
    try:
        return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()
    except (ValueError, TypeError):
        return encode(value) if isinstance(value, Mapping | list) else data_json({"": value})[5:-1].encode()


def milliseconds(time_ns: int) -> int:
    return time_ns // 10**6


def single(value: Any) -> float | None:
    """A 32-bit float to seven digits."""
    return float(f"{value:.7g}") if np.isfinite(value) else None
