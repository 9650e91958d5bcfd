"""Things that the user is told once, however many spectra they concern."""

from collections.abc import Iterable

from ptrstream.model import Event


class Notices:
    def __init__(self) -> None:
        self._told: set[str] = set()
        self._new: list[str] = []

    def add(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._told:
                self._told.add(message)
                self._new.append(message)

    def take(self, time_ns: int) -> tuple[Event, ...]:
        if not self._new:
            return ()
        messages, self._new = self._new, []
        return tuple(Event("notice", time_ns, message) for message in messages)
