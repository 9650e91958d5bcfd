"""Which files a folder holds, in the order of acquisition, and which of them need a look."""

from __future__ import annotations

import collections
import heapq
import time
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.hdf5.layout import NoSpectra
from ptrstream.formats.hdf5.vendors import ends_at
from ptrstream.formats.readers import format_of
from ptrstream.model import Event, InputError
from ptrstream.sources.files.entry import RETRY_S, Acquisition, Entry, signature_of
from ptrstream.sources.files.folder_scan import FolderScan
from ptrstream.sources.files.hazards import FOLDER, Guard
from ptrstream.sources.files.journal import Items, Mark, Past

_BUSY_BAD_FILE_S = 60.0
_EMPTY_FILE_S = 600.0
_UNFINISHED_FILE_S = 30.0
_LONGEST_RETRY_S = 300.0
_PROBES_PER_STEP = 200
_RECENT_FILES = 4


class Catalogue:
    """Every known file is in one place: to be probed, failing, queued, being read, or resting."""

    def __init__(
        self, root: Path, newest_only: bool, timezone: tzinfo | None, past: Past, guard: Guard
    ) -> None:
        self.items: Items = []
        """Events and marks, for the owner to take and clear."""
        self.folder = FolderScan(root, self.items.append, lambda: guard.tell(FOLDER))
        self._timezone = timezone
        self._guard = guard
        self._entries: dict[str, Entry] = {}
        self._acquisitions = {start_ns: Acquisition(start_ns, run) for start_ns, run in past.runs}
        self._unprobed: collections.deque[Entry] = collections.deque()
        self._failing: dict[str, Entry] = {}
        self._queue: list[Entry] = []
        self._recent: collections.deque[Entry] = collections.deque(maxlen=_RECENT_FILES)
        self._round: list[Entry] = []
        self._gone: set[str] = set()
        self._moves: dict[str, list[tuple[str, str]]] = {}
        self._listed = False
        self._marks = {mark.path: mark for mark in past.marks if mark.path}
        self._newest_only = newest_only and not any(not m.path or m.rows for m in past.marks)
        self._unknown_before_ns = past.unknown_before_ns
        self.folder.expects_files = any(mark.size for mark in self._marks.values())
        for mark in past.marks:
            if mark.path and mark.start_ns:
                known = self._acquisitions.setdefault(mark.start_ns, Acquisition(mark.start_ns))
                known.run, known.rows = mark.run or known.run, max(known.rows, mark.rows)
                known.ignored, known.stalled_at = mark.ignored, mark.stalled_at

    @property
    def busy(self) -> bool:
        """Whether files remain to be probed, so that the order is not known yet."""
        return bool(self._unprobed)

    @property
    def head(self) -> Entry | None:
        while self._queue and self._queue[0].dropped:
            heapq.heappop(self._queue)
        return self._queue[0] if self._queue else None

    def update(self, now: float, active: Entry | None) -> None:
        if not self._unprobed:
            listed = self.folder.files(now, active.path if active else None)
            if not self.folder.reachable:
                return
            if listed is not None:
                self._take_listing(listed, now)
            self._watch(now)
        for _ in range(min(len(self._unprobed), _PROBES_PER_STEP)):
            self._probe(self._unprobed.popleft(), now)
        if not self._unprobed:
            self._choose_first()
            self._report_moves()

    def pop(self, now: float) -> Entry | None:
        """The next file. One that is just being created may belong before it, so it gets a moment."""
        head = self.head
        if head is None:
            return None
        unsure = any(now - (entry.failing_since or now) < RETRY_S for entry in self._failing.values())
        if unsure and now - head.queued_at < RETRY_S:
            return None
        return heapq.heappop(self._queue)

    def put_back(self, entry: Entry) -> None:
        heapq.heappush(self._queue, entry)

    def promote_head(self, before: Entry) -> None:
        entry = heapq.heappop(self._queue)
        entry.order_ns = before.order_ns - 1
        self.put_back(entry)

    def rest(self, entry: Entry) -> None:
        """Leave a file alone until it changes."""
        entry.resting = True
        self._remember(entry)

    def reconsider(self, entry: Entry) -> None:
        entry.resting = False
        self._gone.discard(entry.path)
        self._unprobed.append(entry)

    def fail(self, entry: Entry, error: InputError, now: float) -> None:
        """Set a file aside, to be tried ever more rarely, and report it once when the error has lasted."""
        if entry.failing_since is None:
            entry.failing_since = now
            self._remember(entry)
        failing_s, still_s = now - entry.failing_since, now - entry.changed_at
        if entry.signature is None and not Path(entry.path).is_symlink():
            if failing_s >= RETRY_S:
                self._give_up(entry)
                return
            self.folder.hurry()
        elif not format_of(entry.path).growing:
            # Such a file is unreadable for as long as it is written, so only the time since then counts.
            failing_s = min(failing_s, still_s)
            if still_s >= _UNFINISHED_FILE_S and failing_s >= RETRY_S:
                self._report(entry, f"{error}. The file is set aside until it can be read")
        elif isinstance(error, NoSpectra):
            if still_s >= _EMPTY_FILE_S:
                self._report(entry, f"{error}. The file is set aside until it can be read")
        elif failing_s >= (RETRY_S if entry.is_still(now) else _BUSY_BAD_FILE_S):
            self._report(entry, f"{error}. The file is set aside until it can be read")
        entry.retry_at = now + min(0.1 * failing_s, _LONGEST_RETRY_S)
        self._failing[entry.path] = entry

    def _give_up(self, entry: Entry) -> None:
        self.rest(entry)
        self._gone.add(entry.path)
        # A file that went away before it had a spectrum was a temporary one, or has been renamed.
        if entry.start_ns and not entry.acquisition.ignored:
            entry.reported = False
            lost = f"Spectra read from it: {entry.position:,}; any others are lost unless it returns"
            self._report(entry, f"{entry.path}: deleted, or moved out of the folder. {lost}")
        elif entry.reported:
            self.items.append(entry.mark())

    def _report(self, entry: Entry, message: str) -> None:
        if not entry.reported:
            entry.reported = True
            self.items += [entry.mark(), Event("bad_file", time.time_ns(), message, {"path": entry.path})]

    def _remember(self, entry: Entry) -> None:
        if entry not in self._recent:
            self._recent.append(entry)

    def _take_listing(self, listed: list[str], now: float) -> None:
        marks, self._marks = self._marks, {}
        for name, mark in marks.items():
            self._restore(self._add(self.folder.path(name), now), mark)
        for path in [path for path in listed if path not in self._entries]:
            self._unprobed.append(self._add(path, now))
        for path in self._gone.intersection(listed) if self._gone else ():
            if self._entries[path].refresh(now):
                self.reconsider(self._entries[path])
        self._listed = True

    def _add(self, path: str, now: float) -> Entry:
        self._guard.tell(FOLDER)
        entry = Entry(path, self.folder.name(path), signature=signature_of(path), changed_at=now)
        if not self._listed and entry.signature:
            # Nothing is known of the time before the start but what the file system says.
            entry.changed_at -= max(time.time() - entry.signature[1] / 1e9, 0.0)
        self._entries[path] = entry
        return entry

    def _restore(self, entry: Entry, mark: Mark) -> None:
        """A file that was left, and has the size that it had then, is not opened."""
        entry.reported, entry.order_ns = mark.reported, mark.start_ns
        if mark.start_ns:
            entry.acquisition = self._acquisitions[mark.start_ns]
            if entry.signature or entry.acquisition.home is None or mark.size:
                entry.acquisition.home = entry
        if entry.signature is None and mark.size >= 0:
            entry.resting = True
            self._gone.add(entry.path)
        elif mark.size > 0 and entry.signature and entry.signature[0] == mark.size:
            # If only the time differs, as in a copy of the folder, the round gets to it without haste.
            entry.signature, entry.unverified = (mark.size, mark.mtime_ns), True
            self.rest(entry)
        else:
            self._unprobed.append(entry)

    def _watch(self, now: float) -> None:
        """Look at the files left last, and at two others in turn, so that the cost is fixed."""
        self._round = self._round or [e for e in self._entries.values() if e.path not in self._gone]
        watched = [*self._recent, *self._round[-2:]]
        del self._round[-2:]
        for entry in watched:
            if entry.dropped or not (entry.resting or entry.path in self._failing):
                continue
            if entry.refresh(now) and entry.signature:
                entry.retry_at = now
                if entry.resting:
                    self.reconsider(entry)
            elif entry.resting and entry.signature is None:
                self._gone.add(entry.path)
        for entry in [entry for entry in self._failing.values() if entry.retry_at <= now]:
            self._unprobed.append(self._failing.pop(entry.path))

    def _probe(self, entry: Entry, now: float) -> None:
        if entry.dropped:
            return
        self._guard.tell(FOLDER)
        entry.refresh(now)
        try:
            self._guard.enter(entry)
            start_ns = format_of(entry.path).read_start_ns(Path(entry.path), self._timezone)
            # Queueing every file of a folder that has been copied would interrupt the live one each time.
            known = entry.unverified and start_ns == entry.start_ns and entry not in self._recent
            entry.unverified = False
            growing = format_of(entry.path).growing
            if known and growing and ends_at(Path(entry.path), self._timezone, entry.position):
                entry.resting = True
                self.items.append(entry.mark())
                return
        except InputError as error:
            self.fail(entry, error, now)
            return
        if start_ns != entry.start_ns:
            if entry.acquisition.home is entry:
                entry.acquisition.home = None
            entry.acquisition = self._acquisitions.setdefault(start_ns, Acquisition(start_ns))
            entry.order_ns, entry.reported = start_ns, False
            self._adopt(entry)
        if entry.acquisition.ignored:
            self._ignore(entry)
        else:
            entry.queued_at = now
            self.put_back(entry)

    def _adopt(self, entry: Entry) -> None:
        """Under a new name, or in a copy, an acquisition goes on from where it was."""
        twin = entry.acquisition.home
        if twin is not None and signature_of(twin.path) is not None:
            self._moves.setdefault("copied", []).append((twin.path, entry.path))
            return
        entry.acquisition.home = entry
        if twin is not None:
            self._moves.setdefault("renamed", []).append((twin.path, entry.path))
            twin.dropped, twin.resting, twin.signature = True, True, None
            self._entries.pop(twin.path, None)
            self._failing.pop(twin.path, None)
            self._gone.discard(twin.path)
            self.items += [twin.mark(), entry.mark()]

    def _report_moves(self) -> None:
        """One event for all, since a folder that is renamed takes thousands of files with it."""
        for how, moves in self._moves.items():
            (old, new), more = moves[0], f" (and {len(moves) - 1:,} more files)" if moves[1:] else ""
            what = f"was renamed to {new}" if how == "renamed" else f"begins at the same instant as {new}"
            message = f"{old}: {what}{more}. They count as one acquisition, and each spectrum is read once"
            self.items.append(
                Event(f"file_{how}", time.time_ns(), message, {"path": new, "count": len(moves)})
            )
        self._moves.clear()

    def _ignore(self, entry: Entry) -> None:
        entry.acquisition.ignored = entry.resting = True
        self.items.append(entry.mark())

    def _choose_first(self) -> None:
        """Once, when the order is first known: leave out what came before the starting point."""
        if not (self._newest_only or self._unknown_before_ns):
            return
        first_ns = self._unknown_before_ns or max((entry.start_ns for entry in self._queue), default=0)
        older = [entry for entry in self._queue if entry.start_ns < first_ns]
        self._queue = sorted(entry for entry in self._queue if entry.start_ns >= first_ns)
        for entry in older:
            self._ignore(entry)
        self.items.append(Mark(""))
        if older and self._unknown_before_ns:
            message = (
                f"the list of files read is missing, so {len(older):,} older than the current one are taken "
                "as read. If any was copied in since the last run, use ptrstream process on it"
            )
            self.items.append(Event("source", time.time_ns(), message, {"count": len(older)}))
        self._newest_only, self._unknown_before_ns = False, 0
