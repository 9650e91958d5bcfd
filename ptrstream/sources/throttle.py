"""Keep a sender that repeats a fault from flooding the log and the store."""

import time

from ptrstream.model import Event

_INTERVAL_S = 10.0


class Throttle:
    """This reports the first case of a fault at once, and later ones as one count per interval."""

    def __init__(self, event_type: str) -> None:
        self._type = event_type
        self._quiet_until = -1e18
        self._unreported = 0
        self._total = 0
        self._message = ""

    def add(self, message: str) -> None:
        """Count one case."""
        if not self._unreported:
            self._message = message
        self._unreported += 1
        self._total += 1

    def due(self, now: float) -> list[Event]:
        """Return the event for the cases so far, if it is time for one. `now` is monotonic, in seconds."""
        if not self._unreported or now < self._quiet_until:
            return []
        count, self._unreported, self._quiet_until = self._unreported, 0, now + _INTERVAL_S
        message = self._message if count == 1 else f"{self._message} (and {count - 1:,} more)"
        return [Event(self._type, time.time_ns(), message, {"count": count, "total": self._total})]
