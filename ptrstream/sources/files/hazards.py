"""The places where reading has crashed or hung, as the reader and its supervisor each see them."""

from __future__ import annotations

import collections
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ptrstream.formats.readers import format_of
from ptrstream.model import InputError
from ptrstream.sources.files.entry import Entry

WHOLE_FILE = -1
Place = tuple[str, int]
"""A file's name as in `Mark.path`, and a row or WHOLE_FILE. No name stands for the folder."""
FOLDER: Place = ("", WHOLE_FILE)

_STRIKES = 3
_MOST_BAD_ROWS = 8
_CHANGED_FILE_S = 10.0
_SAME_FILE_S = 3600.0
_HUNG_FILE_S = 300.0


class Hazard(NamedTuple):
    name: str
    row: int
    hangs: bool
    certain: bool
    since: float


class Strikes:
    """Tells a read that met a write, and fails once, from damage, which fails each time."""

    def __init__(self) -> None:
        self._counts: collections.Counter[Place] = collections.Counter()
        self._hazards: dict[Place, Hazard] = {}

    def add(self, place: Place, hangs: bool) -> None:
        if place == FOLDER:
            return
        name, now = place[0], time.monotonic()
        self._counts[place] += 1
        self._hazards[place] = Hazard(*place, hangs, self._counts[place] >= _STRIKES, now)
        # Each bad row takes several restarts, so a file full of them must not hold up the rest.
        bad_rows = sum(hazard.certain for hazard in self._hazards.values() if hazard.name == name)
        if self._counts[place] >= _STRIKES and bad_rows >= _MOST_BAD_ROWS:
            self._hazards[name, WHOLE_FILE] = Hazard(name, WHOLE_FILE, hangs, True, now)

    def forgive(self, name: str, rows: int) -> None:
        """The file has been read up to `rows`, so what failed before that was chance."""
        for place, hazard in list(self._hazards.items()):
            if hazard.name == name and hazard.row < rows and not (hazard.certain and hazard.row >= 0):
                del self._hazards[place], self._counts[place]

    def hazards(self) -> list[Hazard]:
        return list(self._hazards.values())


class Guard:
    """Says where the reader is about to go, and keeps it from where it would not come back."""

    def __init__(
        self, hazards: Iterable[Hazard] = (), tell: Callable[[Place], None] = lambda _: None
    ) -> None:
        self.tell = tell
        self._hazards = {(hazard.name, hazard.row): hazard for hazard in hazards}
        self._suspects = {name for name, _ in self._hazards}
        self._signatures: dict[str, tuple[int, int] | None] = {}

    def suspects(self, entry: Entry) -> bool:
        return entry.name in self._suspects

    def enter(self, entry: Entry, row: int = WHOLE_FILE) -> None:
        hazard = self._hazards.get((entry.name, row))
        if hazard is not None and hazard.certain and (row >= 0 or not self._has_lapsed(hazard, entry)):
            culprit = "the HDF5 library" if format_of(entry.path).growing else "its reader"
            cause = f"reading it {'hangs' if hazard.hangs else f'crashes {culprit}'} every time"
            raise InputError(f"{entry.path}: {f'spectrum {row}: ' if row >= 0 else ''}{cause}")
        self.tell((entry.name, row))

    def _has_lapsed(self, hazard: Hazard, entry: Entry) -> bool:
        changed = self._signatures.setdefault(entry.name, entry.signature) != entry.signature
        wait_s = _HUNG_FILE_S if hazard.hangs else _CHANGED_FILE_S if changed else _SAME_FILE_S
        return time.monotonic() - hazard.since >= wait_s
