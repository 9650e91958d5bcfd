"""Read a message on an outside topic, which is a plain value or a JSON object."""

import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from ptrstream.config.fields import to_number
from ptrstream.model import InputError

MAX_PAYLOAD_BYTES = 65_536

_WORDS = {
    **dict.fromkeys(("true", "on", "yes", "open", "high"), 1.0),
    **dict.fromkeys(("false", "off", "no", "closed", "low"), 0.0),
    **dict.fromkeys(("", "nan", "null", "none", "unknown", "unavailable", "offline"), math.nan),
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS_2000_TO_2200_S = (946_684_800, 7_258_118_400)
_ABSENT = object()


class MessageValues(NamedTuple):
    """The values in one message, and its own time if it has one."""

    by_channel: dict[str, float]
    time_ns: int | None = None
    fault: str | None = None
    """Why a part of the message is unknown."""


def read_plain(payload: bytes, channel: str) -> MessageValues:
    """Read a message that is one number, or one word such as ``on``."""
    return MessageValues({channel: _number(_text(payload).strip('"'))})


def read_object(payload: bytes, fields: Mapping[str, str], time_field: str | None) -> MessageValues:
    """Read a JSON object. `fields` gives the field of each channel.

    A field that is left out gives no reading. One that is null or unreadable gives NaN.
    """
    text = _text(payload)
    if math.isnan(_WORDS.get(text.lower(), 0.0)):
        return MessageValues(dict.fromkeys(fields, math.nan))
    try:
        content = json.loads(text)
    except ValueError, RecursionError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"is not a JSON object: {text[:40]!r}")
    values, fault = {}, None
    for channel, field in fields.items():
        if (found := _find(content, field)) is not _ABSENT:
            try:
                values[channel] = _number(found)
            except InputError as error:
                values[channel], fault = math.nan, f"field {field!r} {error}"
    if not values:
        return MessageValues({}, None, f"has none of the fields {', '.join(map(repr, fields.values()))}")
    return MessageValues(
        values, _time_ns(_find(content, time_field), time_field) if time_field else None, fault
    )


def _text(payload: bytes) -> str:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"is larger than the limit of {MAX_PAYLOAD_BYTES:,} bytes")
    return payload.decode("utf-8-sig", "replace").strip(" \t\r\n\0")


def _find(content: Any, field: str) -> object:
    """Look up `field` as a key, or else as a path such as ``wind.speed`` or ``position.0``."""
    if field in content:
        return content[field]
    for part in field.split("."):
        if isinstance(content, list) and re.fullmatch("[0-9]{1,6}", part) and int(part) < len(content):
            content = content[int(part)]
        elif isinstance(content, dict) and part in content:
            content = content[part]
        else:
            return None if content is None else _ABSENT
    return content


def _number(value: object) -> float:
    if value is None or isinstance(value, bool):
        return math.nan if value is None else float(value)
    if isinstance(value, str) and (word := value.strip().lower()) in _WORDS:
        return _WORDS[word]
    try:
        if isinstance(value, str) and len(value) > 100:
            raise ValueError
        number = to_number(value)
    except ValueError:
        shown = repr(value[:40]) if isinstance(value, str) else f"a JSON {type(value).__name__}"
        raise InputError(f"is neither a plain number nor a word such as on or off: {shown}") from None
    return number if math.isfinite(number) else math.nan


def _time_ns(value: object, field: str) -> int:
    """Read ISO 8601 with a zone, or a Unix time. Its size shows whether that is in s, ms, us or ns."""
    text = str(value).strip()[:60] if isinstance(value, str | int | float) else ""
    candidates = []
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?([eE]\+?[0-9]{1,2})?", text):
        candidates = [int(Decimal(text) * 10**power) for power in (9, 6, 3, 0)]
    else:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            pass
        else:
            if moment.tzinfo is None:
                raise InputError(f"field {field!r} has no time zone: {text!r}; end it with Z or an offset")
            candidates = [(moment - _EPOCH) // timedelta(microseconds=1) * 1_000]
    earliest_s, latest_s = _YEARS_2000_TO_2200_S
    for time_ns in candidates:
        if earliest_s <= time_ns // 10**9 < latest_s:
            return time_ns
    cause = "is missing" if value is _ABSENT else f"is no Unix or ISO 8601 time since 2000: {text!r}"
    raise InputError(f"field {field!r} {cause}")
