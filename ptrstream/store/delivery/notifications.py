"""The alarms and plumes that have yet to be sent to one target, in the order in which they were stored."""

from typing import NamedTuple

from ptrstream.model import Event
from ptrstream.store import rows
from ptrstream.store.database import as_store_error, transaction
from ptrstream.store.delivery.progress import EVENTS
from ptrstream.store.delivery.record import DeliveryRecord, Span

_RECENT_NS = 60 * 10**9
_TYPES = "+type IN ('alarm', 'plume_onset', 'plume')"
_ID, _STATE, _LATE = (f"json_extract(data, '$.{key}')" for key in ("id", "state", "late"))


class Notification(NamedTuple):
    """An event to send, with its id in the store."""

    row_id: int
    event: Event
    active: bool = False
    """True for an alarm that is raised and not cleared after this event."""


class NotificationQueue(DeliveryRecord):
    """Reads the notifications for one target from the events.

    Alarms and plumes that were found late are left out. If an alarm was sent, its end is always sent too.
    """

    def begin(self, now_ns: int) -> None:
        """Let a new target start with the last minute and the active alarms. A known one carries on."""
        with as_store_error(self._file), transaction(self._connection):
            if self._select("SELECT 1 FROM sink_heads WHERE sink = ? AND log = ?", (self._sink, EVENTS)):
                return
            query = f"SELECT min(+id) FROM events WHERE time_ns BETWEEN ? AND ? AND {_TYPES}"
            first = self._select(query, (now_ns - _RECENT_NS, now_ns + _RECENT_NS))[0][0]
            head = first - 1 if first else self.newest(EVENTS)
            self.set_head(EVENTS, head, head, 0)
            for item in self.active_alarms():
                if item.row_id <= head:
                    self._add_span(EVENTS, Span(item.row_id, item.row_id), None)

    def pending(self, limit: int, *, brief: bool = False) -> tuple[list[Notification], int]:
        """Return the next notifications, and the id to pass to `mark_sent` when all are sent.

        `brief` leaves out the ions of plumes.
        """
        head, newest = self.head(EVENTS)[0], self.newest(EVENTS)
        data = "json_remove(data, '$.ions')" if brief else "data"
        columns = f"SELECT id, time_ns, type, message, {data} AS data FROM events"
        backlog = "SELECT first_id FROM sink_spans WHERE sink = ? AND log = 'events'"
        found = self._select(f"{columns} WHERE id IN ({backlog}) ORDER BY id", (self._sink,))
        page = self._select(
            f"{columns} WHERE id > ? AND id <= ? AND {_TYPES} ORDER BY id LIMIT ?", (head, newest, limit)
        )
        items = (self._notification(row["id"], rows.event_from(row)) for row in found + page)
        return [item for item in items if item], page[-1]["id"] if len(page) == limit else newest

    def mark_sent(self, through_id: int) -> None:
        """Record that all notifications up to this event id have been sent."""
        if self.backlog_span(EVENTS):
            query = "DELETE FROM sink_spans WHERE sink = ? AND log = ? AND last_id <= ?"
            self._select(query, (self._sink, EVENTS, through_id))
        if through_id > self.head(EVENTS)[0]:
            self.set_head(EVENTS, through_id, through_id, 0)

    def active_alarms(self) -> list[Notification]:
        """Return the last event of each alarm that is not cleared and was not found late."""
        found = self._select(
            f"""SELECT * FROM events WHERE id IN (
                    SELECT max(id) FROM events INDEXED BY events_by_time WHERE type = 'alarm' GROUP BY {_ID}
                    HAVING max(CASE WHEN {_STATE} = 'raised' AND {_LATE} IS NOT 1 THEN id END)
                        > coalesce(max(CASE WHEN {_STATE} = 'cleared' THEN id END), 0)
                ) ORDER BY id""",
            (),
        )
        return [Notification(row["id"], rows.event_from(row), True) for row in found]

    def _notification(self, row_id: int, event: Event) -> Notification | None:
        """Return the notification for an event, or None if the event is not to be sent."""
        late, state = event.data.get("late"), event.data.get("state")
        if event.type != "alarm" or state == "raised":
            return None if late else Notification(row_id, event, event.type == "alarm")
        raised = self._select(
            f"""SELECT id, {_LATE} FROM events NOT INDEXED
                WHERE id < ? AND type = 'alarm' AND {_ID} = ? AND {_STATE} = 'raised'
                ORDER BY id DESC LIMIT 1""",
            (row_id, event.data.get("id")),
        )
        # Retention may have deleted the event that raised the alarm.
        raised_id, raised_late = raised[0] if raised else (0, False)
        if raised_late:
            return None
        ended = state == "cleared" or self.find(
            EVENTS,
            Span(raised_id, row_id),
            last=True,
            where=f"type = 'alarm' AND {_ID} = ? AND {_STATE} = 'cleared'",
            values=(event.data.get("id"),),
        )
        return Notification(row_id, event, not ended)
