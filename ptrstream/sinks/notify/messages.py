"""Write alarms and plumes as JSON for programs, and as a few lines of text for people."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import Event
from ptrstream.store.delivery.notifications import Notification

SEVERITIES = ("info", "warning", "critical")
_SUMMARY_LINES = 8
_LINE_CHARACTERS = 200


class NotificationText(NamedTuple):
    """A message for people."""

    title: str
    body: str
    severity: str | None
    """None if the message calls for no action."""


def message_id(instrument: str, event: Event) -> str:
    """Return an id that is the same for each repeat of a message, to whichever target."""
    parts = (instrument, event.type, event.data.get("id"), event.data.get("state"), event.time_ns)
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:20]


def as_json(instrument: str, event: Event) -> dict[str, Any]:
    """Return the JSON object that is sent for an alarm or a plume."""
    head = {
        "type": event.type,
        "message_id": message_id(instrument, event),
        "instrument": instrument,
        "time": iso_time(event.time_ns),
        "message": event.message,
    }
    return {**head, **event.data, **head}


def severity_rank(event: Event) -> int:
    """Return the position of an alarm's severity in `SEVERITIES`. It is 0 for other events."""
    severity = event.data.get("severity")
    return SEVERITIES.index(severity) if severity in SEVERITIES else 0


def as_text(instrument: str, items: Sequence[Notification]) -> NotificationText:
    """Write one notification for people, or a summary if there are several."""
    if len(items) > 1:
        return _summary(instrument, items)
    event = items[0].event
    body = f"{one_line(event.message)}\n{_time_text(event)}"
    if event.type != "alarm":
        return NotificationText(f"{instrument}: plume", body, None)
    if (state := event.data.get("state")) != "raised":
        return NotificationText(f"{instrument}: {state}: {_rule_name(event)}", body, None)
    severity = SEVERITIES[severity_rank(event)]
    return NotificationText(f"{instrument}: {severity}: {_rule_name(event)}", body, severity)


def _summary(instrument: str, items: Sequence[Notification]) -> NotificationText:
    """List the active alarms, the most severe first. Cleared alarms and plumes are only counted."""
    last = {item.event.data.get("id"): item for item in items if item.event.type == "alarm"}
    events = [item.event for item in items if item.event.data.get("state") == "raised"]
    raised = {event.data.get("id"): event for event in events}
    active = sorted((item.event for item in last.values() if item.active), key=severity_rank, reverse=True)
    lines = []
    for event in active[:_SUMMARY_LINES]:
        cause = raised.get(event.data.get("id"), event)
        acknowledged = "" if event.data.get("state") == "raised" else ", acknowledged"
        message = one_line(cause.message)[:_LINE_CHARACTERS]
        lines.append(f"{SEVERITIES[severity_rank(event)]}{acknowledged}: {message} ({_time_text(cause)})")
    if len(active) > _SUMMARY_LINES:
        lines.append(f"and {len(active) - _SUMMARY_LINES} more that stand")
    cleared = sorted(
        (item.event for item in last.values() if not item.active), key=severity_rank, reverse=True
    )
    counts = Counter(f"{_rule_name(event)} ({SEVERITIES[severity_rank(event)]})" for event in cleared)
    if counts:
        named = [f"{count} x {rule}" for rule, count in counts.items()]
        more = [f"{len(named) - _SUMMARY_LINES} more rules"] if len(named) > _SUMMARY_LINES else []
        lines.append(f"cleared: {', '.join(named[:_SUMMARY_LINES] + more)}")
    if plumes := sum(item.event.type == "plume" for item in items):
        lines.append(f"plumes: {plumes}")
    lines.append(f"from {_time_text(items[0].event)} to {_time_text(items[-1].event)}")
    unacknowledged = [severity_rank(event) for event in active if event.data.get("state") == "raised"]
    # An alarm that was raised and cleared in the meantime should be read, but should wake nobody.
    severity = SEVERITIES[max(unacknowledged)] if unacknowledged else "info" if raised else None
    return NotificationText(
        f"{instrument}: {len(active)} raised, {len(cleared)} cleared", "\n".join(lines), severity
    )


def _rule_name(event: Event) -> str:
    return one_line(str(event.data.get("rule", "alarm")))[:60]


def _time_text(event: Event) -> str:
    return f"{iso_time(event.time_ns)[:19].replace('T', ' ')} UTC"
