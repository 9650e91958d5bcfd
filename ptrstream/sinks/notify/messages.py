"""Alarms and plumes as JSON for programs, and as a few lines for people."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Event
from ptrstream.store.notifications import Notification

SEVERITIES = ("info", "warning", "critical")
_DIGEST_LINES = 8
_LINE_CHARACTERS = 200


class Text(NamedTuple):
    title: str
    body: str
    severity: str | None
    """None for what calls for no action."""


def message_id(instrument: str, event: Event) -> str:
    """The same for each repeat of a message, to whichever target."""
    parts = (instrument, event.type, event.data.get("id"), event.data.get("state"), event.time_ns)
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:20]


def document(instrument: str, event: Event) -> dict[str, Any]:
    head = {
        "type": event.type,
        "message_id": message_id(instrument, event),
        "instrument": instrument,
        "time": iso_time(event.time_ns),
        "message": event.message,
    }
    return {**head, **event.data, **head}


def rank(event: Event) -> int:
    severity = event.data.get("severity")
    return SEVERITIES.index(severity) if severity in SEVERITIES else 0


def text(instrument: str, items: Sequence[Notification]) -> Text:
    if len(items) > 1:
        return _digest(instrument, items)
    event = items[0].event
    body = f"{one_line(event.message)}\n{_when(event)}"
    if event.type != "alarm":
        return Text(f"{instrument}: plume", body, None)
    if (state := event.data.get("state")) != "raised":
        return Text(f"{instrument}: {state}: {_rule(event)}", body, None)
    severity = SEVERITIES[rank(event)]
    return Text(f"{instrument}: {severity}: {_rule(event)}", body, severity)


def _digest(instrument: str, items: Sequence[Notification]) -> Text:
    """What stands comes first, the worst at the top. What is over is only counted."""
    last = {item.event.data.get("id"): item for item in items if item.event.type == "alarm"}
    events = [item.event for item in items if item.event.data.get("state") == "raised"]
    raised = {event.data.get("id"): event for event in events}
    standing = sorted((item.event for item in last.values() if item.standing), key=rank, reverse=True)
    lines = []
    for event in standing[:_DIGEST_LINES]:
        cause = raised.get(event.data.get("id"), event)
        seen = "" if event.data.get("state") == "raised" else ", acknowledged"
        message = one_line(cause.message)[:_LINE_CHARACTERS]
        lines.append(f"{SEVERITIES[rank(event)]}{seen}: {message} ({_when(cause)})")
    if len(standing) > _DIGEST_LINES:
        lines.append(f"and {len(standing) - _DIGEST_LINES} more that stand")
    over = sorted((item.event for item in last.values() if not item.standing), key=rank, reverse=True)
    counts = Counter(f"{_rule(event)} ({SEVERITIES[rank(event)]})" for event in over)
    if counts:
        named = [f"{count} x {rule}" for rule, count in counts.items()]
        more = [f"{len(named) - _DIGEST_LINES} more rules"] if len(named) > _DIGEST_LINES else []
        lines.append(f"cleared: {', '.join(named[:_DIGEST_LINES] + more)}")
    if plumes := sum(item.event.type == "plume" for item in items):
        lines.append(f"plumes: {plumes}")
    lines.append(f"from {_when(items[0].event)} to {_when(items[-1].event)}")
    unseen = [rank(event) for event in standing if event.data.get("state") == "raised"]
    # What came and went unheard is worth a look, but not a night's sleep.
    severity = SEVERITIES[max(unseen)] if unseen else "info" if raised else None
    return Text(f"{instrument}: {len(standing)} raised, {len(over)} cleared", "\n".join(lines), severity)


def _rule(event: Event) -> str:
    return one_line(str(event.data.get("rule", "alarm")))[:60]


def _when(event: Event) -> str:
    return f"{iso_time(event.time_ns)[:19].replace('T', ' ')} UTC"
