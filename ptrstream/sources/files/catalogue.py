"""Keep the files of a folder in the order of acquisition, and decide which must be looked at."""

import collections
import heapq
import time
from datetime import tzinfo
from pathlib import Path

from ptrstream.formats.hdf5.layout import NoSpectra
from ptrstream.formats.hdf5.vendors import ends_at
from ptrstream.formats.readers import format_of
from ptrstream.model import Event, InputError
from ptrstream.sources.files.crashes import FOLDER, CrashGuard
from ptrstream.sources.files.folder_scan import FolderScan
from ptrstream.sources.files.journal import FileProgress, ReaderItems, ReadingHistory
from ptrstream.sources.files.watched_file import RETRY_S, Acquisition, WatchedFile, signature_of

_BUSY_BAD_FILE_S = 60.0
"""An unreadable HDF5 file that keeps changing is reported after this time."""
_EMPTY_FILE_S = 600.0
"""A file without spectra is reported when it has not changed for this time."""
_UNFINISHED_FILE_S = 30.0
"""The same for an unreadable file of a format that can be read only when it is complete."""
_LONGEST_RETRY_S = 300.0
_PROBES_PER_STEP = 200
_RECENT_FILES = 4


class FileCatalogue:
    """All known files. Each is waiting to be probed, failing, queued, being read, or idle.

    To probe a file is to read its start time, which gives its place in the queue.
    """

    def __init__(
        self,
        root: Path,
        newest_only: bool,
        timezone: tzinfo | None,
        history: ReadingHistory,
        guard: CrashGuard,
    ) -> None:
        self.items: ReaderItems = []
        """Events and progress records, which the owner takes and clears."""
        self.folder = FolderScan(root, self.items.append, lambda: guard.heartbeat(FOLDER))
        self._timezone = timezone
        self._guard = guard
        self._entries: dict[str, WatchedFile] = {}
        self._acquisitions = {start_ns: Acquisition(start_ns, run) for start_ns, run in history.runs}
        self._unprobed: collections.deque[WatchedFile] = collections.deque()
        self._failing: dict[str, WatchedFile] = {}
        self._queue: list[WatchedFile] = []
        self._recent: collections.deque[WatchedFile] = collections.deque(maxlen=_RECENT_FILES)
        self._still_to_check: list[WatchedFile] = []
        self._gone: set[str] = set()
        self._moves: dict[str, list[tuple[str, str]]] = {}
        self._listed = False
        self._records = {progress.path: progress for progress in history.records if progress.path}
        self._newest_only = newest_only and not any(not m.path or m.rows for m in history.records)
        self._unknown_before_ns = history.unknown_before_ns
        self.folder.expects_files = any(progress.size for progress in self._records.values())
        for progress in history.records:
            if progress.path and progress.start_ns:
                known = self._acquisitions.setdefault(progress.start_ns, Acquisition(progress.start_ns))
                known.run, known.rows = progress.run or known.run, max(known.rows, progress.rows)
                known.ignored, known.stalled_at = progress.ignored, progress.stalled_at

    @property
    def busy(self) -> bool:
        """Whether files remain to be probed, so that the order is not known yet."""
        return bool(self._unprobed)

    @property
    def head(self) -> WatchedFile | None:
        """The first file in the queue."""
        while self._queue and self._queue[0].dropped:
            heapq.heappop(self._queue)
        return self._queue[0] if self._queue else None

    def update(self, now: float, active: WatchedFile | None) -> None:
        """Look for new and changed files, and probe some. `active` is the file that is being read."""
        if not self._unprobed:
            listed = self.folder.files(now, active.path if active else None)
            if not self.folder.reachable:
                return
            if listed is not None:
                self._take_listing(listed, now)
            self._check_for_changes(now)
        for _ in range(min(len(self._unprobed), _PROBES_PER_STEP)):
            self._probe(self._unprobed.popleft(), now)
        if not self._unprobed:
            self._choose_first()
            self._report_moves()

    def pop(self, now: float) -> WatchedFile | None:
        """Take the next file from the queue. Wait a moment if a file that is being created may be earlier."""
        head = self.head
        if head is None:
            return None
        unsure = any(now - (entry.failing_since or now) < RETRY_S for entry in self._failing.values())
        if unsure and now - head.queued_at < RETRY_S:
            return None
        return heapq.heappop(self._queue)

    def put_back(self, entry: WatchedFile) -> None:
        """Put a file into the queue."""
        heapq.heappush(self._queue, entry)

    def promote_head(self, before: WatchedFile) -> None:
        """Give the first file in the queue a place in the order just ahead of `before`."""
        entry = heapq.heappop(self._queue)
        entry.order_ns = before.order_ns - 1
        self.put_back(entry)

    def set_idle(self, entry: WatchedFile) -> None:
        """Leave a file alone until it changes."""
        entry.idle = True
        self._remember(entry)

    def reconsider(self, entry: WatchedFile) -> None:
        """Have a file probed again, because it has changed."""
        entry.idle = False
        self._gone.discard(entry.path)
        self._unprobed.append(entry)

    def fail(self, entry: WatchedFile, error: InputError, now: float) -> None:
        """Set a file aside, to be tried ever more rarely, and report it once when the error has lasted."""
        if entry.failing_since is None:
            entry.failing_since = now
            self._remember(entry)
        failing_s, unchanged_s = now - entry.failing_since, now - entry.changed_at
        if entry.signature is None and not Path(entry.path).is_symlink():
            if failing_s >= RETRY_S:
                self._give_up(entry)
                return
            self.folder.list_soon()
        elif not format_of(entry.path).growing:
            # Such a file is unreadable for as long as it is written, so only the time since then counts.
            failing_s = min(failing_s, unchanged_s)
            if unchanged_s >= _UNFINISHED_FILE_S and failing_s >= RETRY_S:
                self._report(entry, f"{error}. The file is set aside until it can be read")
        elif isinstance(error, NoSpectra):
            if unchanged_s >= _EMPTY_FILE_S:
                self._report(entry, f"{error}. The file is set aside until it can be read")
        elif failing_s >= (RETRY_S if entry.is_unchanged(now) else _BUSY_BAD_FILE_S):
            self._report(entry, f"{error}. The file is set aside until it can be read")
        entry.retry_at = now + min(0.1 * failing_s, _LONGEST_RETRY_S)
        self._failing[entry.path] = entry

    def _give_up(self, entry: WatchedFile) -> None:
        self.set_idle(entry)
        self._gone.add(entry.path)
        # A file that went away before it had a spectrum was a temporary one, or has been renamed.
        if entry.start_ns and not entry.acquisition.ignored:
            entry.reported = False
            lost = f"Spectra read from it: {entry.position:,}; any others are lost unless it returns"
            self._report(entry, f"{entry.path}: deleted, or moved out of the folder. {lost}")
        elif entry.reported:
            self.items.append(entry.progress())

    def _report(self, entry: WatchedFile, message: str) -> None:
        if not entry.reported:
            entry.reported = True
            self.items += [entry.progress(), Event("bad_file", time.time_ns(), message, {"path": entry.path})]

    def _remember(self, entry: WatchedFile) -> None:
        if entry not in self._recent:
            self._recent.append(entry)

    def _take_listing(self, listed: list[str], now: float) -> None:
        records, self._records = self._records, {}
        for name, progress in records.items():
            self._restore(self._add(self.folder.path(name), now), progress)
        for path in [path for path in listed if path not in self._entries]:
            self._unprobed.append(self._add(path, now))
        for path in self._gone.intersection(listed) if self._gone else ():
            if self._entries[path].refresh(now):
                self.reconsider(self._entries[path])
        self._listed = True

    def _add(self, path: str, now: float) -> WatchedFile:
        self._guard.heartbeat(FOLDER)
        entry = WatchedFile(path, self.folder.name(path), signature=signature_of(path), changed_at=now)
        if not self._listed and entry.signature:
            # Nothing is known of the time before the start but what the file system says.
            entry.changed_at -= max(time.time() - entry.signature[1] / 1e9, 0.0)
        self._entries[path] = entry
        return entry

    def _restore(self, entry: WatchedFile, progress: FileProgress) -> None:
        """Apply the journal to a file. If it was left and still has the same size, it is not opened."""
        entry.reported, entry.order_ns = progress.reported, progress.start_ns
        if progress.start_ns:
            entry.acquisition = self._acquisitions[progress.start_ns]
            if entry.signature or entry.acquisition.main_file is None or progress.size:
                entry.acquisition.main_file = entry
        if entry.signature is None and progress.size >= 0:
            entry.idle = True
            self._gone.add(entry.path)
        elif progress.size > 0 and entry.signature and entry.signature[0] == progress.size:
            # If only the time differs, as in a copy of the folder, the regular check finds that later.
            entry.signature, entry.unverified = (progress.size, progress.mtime_ns), True
            self.set_idle(entry)
        else:
            self._unprobed.append(entry)

    def _check_for_changes(self, now: float) -> None:
        """Check the files that were left last, and two others in turn, so that the cost is fixed."""
        self._still_to_check = self._still_to_check or [
            e for e in self._entries.values() if e.path not in self._gone
        ]
        watched = [*self._recent, *self._still_to_check[-2:]]
        del self._still_to_check[-2:]
        for entry in watched:
            if entry.dropped or not (entry.idle or entry.path in self._failing):
                continue
            if entry.refresh(now) and entry.signature:
                entry.retry_at = now
                if entry.idle:
                    self.reconsider(entry)
            elif entry.idle and entry.signature is None:
                self._gone.add(entry.path)
        for entry in [entry for entry in self._failing.values() if entry.retry_at <= now]:
            self._unprobed.append(self._failing.pop(entry.path))

    def _probe(self, entry: WatchedFile, now: float) -> None:
        if entry.dropped:
            return
        self._guard.heartbeat(FOLDER)
        entry.refresh(now)
        try:
            self._guard.enter(entry)
            start_ns = format_of(entry.path).read_start_ns(Path(entry.path), self._timezone)
            # Queueing every file of a folder that has been copied would interrupt the live one each time.
            known = entry.unverified and start_ns == entry.start_ns and entry not in self._recent
            entry.unverified = False
            growing = format_of(entry.path).growing
            if known and growing and ends_at(Path(entry.path), self._timezone, entry.position):
                entry.idle = True
                self.items.append(entry.progress())
                return
        except InputError as error:
            self.fail(entry, error, now)
            return
        if start_ns != entry.start_ns:
            if entry.acquisition.main_file is entry:
                entry.acquisition.main_file = None
            entry.acquisition = self._acquisitions.setdefault(start_ns, Acquisition(start_ns))
            entry.order_ns, entry.reported = start_ns, False
            self._link_rename_or_copy(entry)
        if entry.acquisition.ignored:
            self._ignore(entry)
        else:
            entry.queued_at = now
            self.put_back(entry)

    def _link_rename_or_copy(self, entry: WatchedFile) -> None:
        """If this file is a renamed or copied one, let its acquisition go on from where it was."""
        other = entry.acquisition.main_file
        if other is not None and signature_of(other.path) is not None:
            self._moves.setdefault("copied", []).append((other.path, entry.path))
            return
        entry.acquisition.main_file = entry
        if other is not None:
            self._moves.setdefault("renamed", []).append((other.path, entry.path))
            other.dropped, other.idle, other.signature = True, True, None
            self._entries.pop(other.path, None)
            self._failing.pop(other.path, None)
            self._gone.discard(other.path)
            self.items += [other.progress(), entry.progress()]

    def _report_moves(self) -> None:
        """Report all moves in one event, since a renamed folder may hold thousands of files."""
        for how, moves in self._moves.items():
            (old, new), more = moves[0], f" (and {len(moves) - 1:,} more files)" if moves[1:] else ""
            what = f"was renamed to {new}" if how == "renamed" else f"begins at the same instant as {new}"
            message = f"{old}: {what}{more}. They count as one acquisition, and each spectrum is read once"
            self.items.append(
                Event(f"file_{how}", time.time_ns(), message, {"path": new, "count": len(moves)})
            )
        self._moves.clear()

    def _ignore(self, entry: WatchedFile) -> None:
        entry.acquisition.ignored = entry.idle = True
        self.items.append(entry.progress())

    def _choose_first(self) -> None:
        """When the order is first known, leave out the files before the starting point."""
        if not (self._newest_only or self._unknown_before_ns):
            return
        first_ns = self._unknown_before_ns or max((entry.start_ns for entry in self._queue), default=0)
        older = [entry for entry in self._queue if entry.start_ns < first_ns]
        self._queue = sorted(entry for entry in self._queue if entry.start_ns >= first_ns)
        for entry in older:
            self._ignore(entry)
        self.items.append(FileProgress(""))
        if older and self._unknown_before_ns:
            message = (
                f"the list of files read is missing, so {len(older):,} older than the current one are taken "
                "as read. If any was copied in since the last run, use ptrstream process on it"
            )
            self.items.append(Event("source", time.time_ns(), message, {"count": len(older)}))
        self._newest_only, self._unknown_before_ns = False, 0
