"""Write events as JSON objects."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event


def data_json(data: Mapping[str, Any]) -> str:
    """Return strict JSON in ASCII. NaN and infinity become null."""
    return json.dumps(_plain(data), default=str)


def event_line(event: Event) -> bytes:
    """Return a line of an events file: ``type``, ``time`` and ``message``, then the event's own keys."""
    head = {"type": event.type, "time": iso_time(event.time_ns), "message": event.message}
    return data_json({**head, **event.data, **head}).encode("ascii") + b"\n"


def _plain(value: Any) -> Any:
    if type(value) is float:  # This is tested first, since the event of a zero holds thousands.
        return value if math.isfinite(value) else None
    if type(value) is str:
        return value
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
