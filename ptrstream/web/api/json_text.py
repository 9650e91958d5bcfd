"""Write answers as strict JSON.

The work is done in small pieces, so that the engine's thread never waits long for Python's interpreter lock.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.output.number_text import FLAG_NAMES, NUMBER_BYTES, put_cells

JsonObject = dict[str, Any]


def encode(value: Any) -> bytes:
    """Return `value` as JSON. NaN and infinity become null. Arrays of 32-bit floats get seven digits."""
    if isinstance(value, np.ndarray) and value.dtype == np.float32:
        out = np.empty(value.size * (NUMBER_BYTES + 1), np.uint8)
        length = put_cells(out, value.reshape(1, -1).copy(), np.zeros(value.size, np.uint32), -1, *FLAG_NAMES)
        # An empty cell is a missing value. One pass of `replace` fills only every other one in a row.
        cells = (out[:length].tobytes() + b",").replace(b",,", b",null,").replace(b",,", b",null,")
        return b"[" + cells[1:-1] + b"]"
    if isinstance(value, np.ndarray):
        text = json.dumps(value.tolist(), separators=(",", ":"))
        return text.replace("-Infinity", "null").replace("Infinity", "null").replace("NaN", "null").encode()
    if isinstance(value, Mapping):
        pairs = (json.dumps(str(key)).encode() + b":" + encode(item) for key, item in value.items())
        return b"{" + b",".join(pairs) + b"}"
    if isinstance(value, list):
        return b"[" + b",".join(map(_encode_at_once, value)) + b"]"
    return _encode_at_once(value)


def _encode_at_once(value: Any) -> bytes:
    try:
        return json.dumps(value, allow_nan=False, separators=(",", ":")).encode()
    except ValueError, TypeError:
        return encode(value) if isinstance(value, Mapping | list) else data_json({"": value})[5:-1].encode()


def milliseconds(time_ns: int) -> int:
    """Convert a time to Unix milliseconds, as the API gives all times."""
    return time_ns // 10**6


def seven_digits(value: Any) -> float | None:
    """Round a 32-bit float to seven digits, as in every other output. NaN and infinity become None."""
    return float(f"{value:.7g}") if np.isfinite(value) else None
