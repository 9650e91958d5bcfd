"""Following a folder, or one file, while the instrument writes to it."""

from __future__ import annotations

import time
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.readers import format_of
from ptrstream.model import Event, InputError
from ptrstream.sources.files.catalogue import Catalogue
from ptrstream.sources.files.complete_file import CompleteFile
from ptrstream.sources.files.entry import PATIENCE_S, RETRY_S, Entry
from ptrstream.sources.files.growing_file import GrowingFile, Replaced
from ptrstream.sources.files.hazards import FOLDER, Guard
from ptrstream.sources.files.journal import Items, Past

_File = GrowingFile | CompleteFile
_IDLE_LOOK_S = 1.0
"""A file that seems still is opened all the same, because a share may report old sizes and times."""


class Tail:
    """The decisions of the file source. It blocks, and is given the time, so tests need not wait."""

    def __init__(
        self,
        root: Path,
        newest_only: bool = False,
        timezone: tzinfo | None = None,
        past: Past | None = None,
        guard: Guard | None = None,
    ) -> None:
        past = past or Past([], [])
        self.busy = False
        """Whether the last `poll` left work that needs no waiting."""
        self._timezone = timezone
        self._guard = guard or Guard()
        self._catalogue = Catalogue(root, newest_only, timezone, past, self._guard)
        self._previous_ns = next((m.start_ns for m in reversed(past.marks) if m.rows and m.size < 0), 0)
        self._file: _File | None = None
        self._looked_at = -1e18
        self._told: set[str] = set()

    def poll(self, now: float) -> Items:
        """What is new, up to a bounded amount. `now` is a monotonic time in seconds."""
        catalogue = self._catalogue
        catalogue.update(now, self._file.entry if self._file else None)
        self.busy = catalogue.busy
        read = self._advance(now) if catalogue.folder.reachable and not catalogue.busy else []
        items = [*catalogue.items, *read]
        catalogue.items.clear()
        return items

    def _advance(self, now: float) -> Items:
        head = self._catalogue.head
        if self._file is not None and self._file.entry.dropped:
            self._file = None
        if self._file is not None and head is not None and head < self._file.entry:
            self._catalogue.put_back(self._file.entry)
            self._file = None
        if self._file is None:
            entry = self._catalogue.pop(now)
            if entry is None:
                return []
            kind = GrowingFile if format_of(entry.path).growing else CompleteFile
            self._file, self._looked_at = kind(entry, self._timezone, self._guard), -1e18
        return self._read(self._file, self._catalogue.head, now)

    def _read(self, file: _File, successor: Entry | None, now: float) -> Items:
        entry = file.entry
        self._guard.tell(FOLDER)
        entry.refresh(now)
        still = entry.is_still(now)
        idle = (
            still and successor is None and (file.stalled or not file.waiting) and entry.failing_since is None
        )
        if idle and now - self._looked_at < _IDLE_LOOK_S:
            return []
        self._looked_at = now

        # A newer file alone proves nothing: the writer may flush the last of this one after it.
        finished = (
            still
            and successor is not None
            and now - min(successor.queued_at, successor.changed_at) >= PATIENCE_S
        )
        position = entry.position
        try:
            items = file.read(now, finished)
        except Replaced:
            self._catalogue.reconsider(entry)
            self._file = None
            return []
        except InputError as error:
            self._fail(entry, error, now)
            return []
        entry.failing_since = None

        items = [*self._new_notes(file), *items]
        if entry.position > position:
            self.busy = file.waiting or successor is not None
            if not position and entry.start_ns < self._previous_ns:
                items.insert(0, _out_of_order(entry))
            self._previous_ns = entry.start_ns
        elif successor is not None and not file.retrying:
            items += self._leave(file, successor, finished and entry.is_still(now), now)
        return items

    def _leave(self, file: _File, successor: Entry, finished: bool, now: float) -> Items:
        """Go on to the next file, if nothing more is to be expected of this one for now."""
        # Where the successor has been begun, this file came late and there is no order left to keep.
        caught_up = successor.position > 0 or file.is_continued_at(successor.start_ns)
        if not (finished or (caught_up and (file.stalled or not file.waiting))):
            return []
        self.busy = True
        if not finished and file.has_regrown and successor.position > 0 and successor.is_still(now):
            # The clock has stepped back: this is the live file, and the one that seems later is over.
            self._catalogue.promote_head(before=file.entry)
            self._catalogue.put_back(file.entry)
            self._file = None
            return []
        self._catalogue.rest(file.entry)
        self._file = None
        events = file.farewell()
        return [file.entry.mark(), *events]

    def _fail(self, entry: Entry, error: InputError, now: float) -> None:
        """Later files wait a moment for this one, since most errors pass with the writer's next flush."""
        if entry.signature is None:
            self._catalogue.folder.hurry()
        if entry.failing_since is None:
            entry.failing_since = now
        wait_s = RETRY_S if entry.is_still(now) or entry.signature is None else PATIENCE_S
        if entry.reported or now - entry.failing_since >= wait_s:
            self._catalogue.fail(entry, error, now)
            self._file = None

    def _new_notes(self, file: _File) -> Items:
        notes = [note for note in file.notes if note not in self._told]
        self._told.update(notes)
        return [Event("note", time.time_ns(), f"{file.entry.path}: {note}") for note in notes]


def _out_of_order(entry: Entry) -> Event:
    message = (
        f"{entry.path}: begins before the file read last, so it came late or the clock has stepped back. "
        "It is read now"
    )
    return Event("out_of_order", time.time_ns(), message, {"path": entry.path})
