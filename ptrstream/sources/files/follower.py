"""Follow a folder, or one file, while the instrument writes to it."""

import time
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.readers import format_of
from ptrstream.model import Event, InputError
from ptrstream.sources.files.catalogue import FileCatalogue
from ptrstream.sources.files.complete_file import CompleteFile
from ptrstream.sources.files.crashes import FOLDER, CrashGuard
from ptrstream.sources.files.growing_file import FileReplaced, GrowingFile
from ptrstream.sources.files.journal import ReaderItems, ReadingHistory
from ptrstream.sources.files.watched_file import FLUSH_WAIT_S, RETRY_S, WatchedFile

_OpenFile = GrowingFile | CompleteFile
_IDLE_CHECK_S = 1.0
"""An unchanged file is still opened this often, because a share may report old sizes and times."""


class FolderFollower:
    """This decides which file to read and when to leave it.

    It blocks. It is given the time, so that tests need not wait.
    """

    def __init__(
        self,
        root: Path,
        newest_only: bool = False,
        timezone: tzinfo | None = None,
        history: ReadingHistory | None = None,
        guard: CrashGuard | None = None,
    ) -> None:
        history = history or ReadingHistory([], [])
        self.busy = False
        """Whether the last `poll` left work that needs no waiting."""
        self._timezone = timezone
        self._guard = guard or CrashGuard()
        self._catalogue = FileCatalogue(root, newest_only, timezone, history, self._guard)
        self._previous_ns = next((m.start_ns for m in reversed(history.records) if m.rows and m.size < 0), 0)
        self._file: _OpenFile | None = None
        self._opened_at = -1e18
        self._reported: set[str] = set()

    def poll(self, now: float) -> ReaderItems:
        """Return the new items, up to a limited amount. `now` is a monotonic time in seconds."""
        catalogue = self._catalogue
        catalogue.update(now, self._file.entry if self._file else None)
        self.busy = catalogue.busy
        read = self._advance(now) if catalogue.folder.reachable and not catalogue.busy else []
        items = [*catalogue.items, *read]
        catalogue.items.clear()
        return items

    def _advance(self, now: float) -> ReaderItems:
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
            self._file, self._opened_at = kind(entry, self._timezone, self._guard), -1e18
        return self._read(self._file, self._catalogue.head, now)

    def _read(self, file: _OpenFile, successor: WatchedFile | None, now: float) -> ReaderItems:
        entry = file.entry
        self._guard.heartbeat(FOLDER)
        entry.refresh(now)
        unchanged = entry.is_unchanged(now)
        idle = (
            unchanged
            and successor is None
            and (file.stalled or not file.waiting)
            and entry.failing_since is None
        )
        if idle and now - self._opened_at < _IDLE_CHECK_S:
            return []
        self._opened_at = now

        # A newer file alone proves nothing: the writer may flush the last of this one after it.
        finished = (
            unchanged
            and successor is not None
            and now - min(successor.queued_at, successor.changed_at) >= FLUSH_WAIT_S
        )
        position = entry.position
        try:
            items = file.read(now, finished)
        except FileReplaced:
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
            items += self._leave(file, successor, finished and entry.is_unchanged(now), now)
        return items

    def _leave(self, file: _OpenFile, successor: WatchedFile, finished: bool, now: float) -> ReaderItems:
        """Go on to the next file, if nothing more is to be expected of this one for now."""
        # Where the successor has been begun, this file came late and there is no order left to keep.
        caught_up = successor.position > 0 or file.is_continued_at(successor.start_ns)
        if not (finished or (caught_up and (file.stalled or not file.waiting))):
            return []
        self.busy = True
        if not finished and file.has_regrown and successor.position > 0 and successor.is_unchanged(now):
            # The clock has stepped back: this is the live file, and the one that seems later is over.
            self._catalogue.promote_head(before=file.entry)
            self._catalogue.put_back(file.entry)
            self._file = None
            return []
        self._catalogue.set_idle(file.entry)
        self._file = None
        events = file.finish()
        return [file.entry.progress(), *events]

    def _fail(self, entry: WatchedFile, error: InputError, now: float) -> None:
        """Handle an error. Later files wait a moment, since most errors pass with the next flush."""
        if entry.signature is None:
            self._catalogue.folder.list_soon()
        if entry.failing_since is None:
            entry.failing_since = now
        wait_s = RETRY_S if entry.is_unchanged(now) or entry.signature is None else FLUSH_WAIT_S
        if entry.reported or now - entry.failing_since >= wait_s:
            self._catalogue.fail(entry, error, now)
            self._file = None

    def _new_notes(self, file: _OpenFile) -> ReaderItems:
        notes = [note for note in file.notes if note not in self._reported]
        self._reported.update(notes)
        return [Event("note", time.time_ns(), f"{file.entry.path}: {note}") for note in notes]


def _out_of_order(entry: WatchedFile) -> Event:
    message = (
        f"{entry.path}: begins before the file read last, so it came late or the clock has stepped back. "
        "It is read now"
    )
    return Event("out_of_order", time.time_ns(), message, {"path": entry.path})
