"""Link each unlisted ion that rose to the plume that it rose in."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import Any

from ptrstream.extract.unlisted.log import EVENT_TYPE
from ptrstream.model import Event

_MOST_PLUMES = 64


class PlumeLinks:
    """Remembers the last plumes. Times are compared as the events' ISO texts, which sort as times do."""

    def __init__(self) -> None:
        self._plumes: collections.deque[tuple[str, str, str | None]] = collections.deque(maxlen=_MOST_PLUMES)

    def link(self, events: Iterable[Event], plume_events: Iterable[Event]) -> tuple[Event, ...]:
        """Take note of `plume_events`, and return `events` with the plume of each unlisted ion added."""
        for event in plume_events:
            if event.type in ("plume_onset", "plume"):
                data = event.data
                others = [plume for plume in self._plumes if plume[0] != data["id"]]
                self._plumes.clear()
                self._plumes.extend([*others, (data["id"], data["start"], data.get("end"))])
        return tuple(self._linked(event) if event.type == EVENT_TYPE else event for event in events)

    def _linked(self, event: Event) -> Event:
        ions = [{**ion, "plume": self._plume_of(ion)} for ion in event.data["ions"]]
        plume = next((ion["plume"] for ion in ions if ion["plume"]), None)
        message = f"in a plume, {event.message}" if plume else event.message
        return dataclasses.replace(event, message=message, data={**event.data, "ions": ions, "plume": plume})

    def _plume_of(self, ion: dict[str, Any]) -> str | None:
        """Return the id of the plume during which the ion rose. Of several, it is the one that began last."""
        during = [
            (start, plume_id)
            for plume_id, start, end in self._plumes
            if ion["start"] and start < ion["end"] and (end is None or end > ion["start"])
        ]
        return max(during)[1] if during else None
