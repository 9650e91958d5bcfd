"""Messages that the user gets once, however many spectra they concern."""

from collections.abc import Iterable

from ptrstream.model import Event


class Notices:
    """Collects messages, and hands out each text once as a ``notice`` event."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._new: list[str] = []

    def add(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._seen:
                self._seen.add(message)
                self._new.append(message)

    def take(self, time_ns: int) -> tuple[Event, ...]:
        """Return the messages that are new since the last call."""
        if not self._new:
            return ()
        messages, self._new = self._new, []
        return tuple(Event("notice", time_ns, message) for message in messages)
