"""The folder source as the daemon sees it: a reading process that is restarted, and a position."""

import collections
import contextlib
import dataclasses
import itertools
import threading
import time
from collections.abc import AsyncGenerator
from datetime import tzinfo
from pathlib import Path

from ptrstream._support.child_process import ChildLost, ChildProcess
from ptrstream._support.retry import Backoff
from ptrstream.model import Event, Setup, Spectrum
from ptrstream.sources.files.crashes import FOLDER, CrashCounter, ReadPlace
from ptrstream.sources.files.journal import FileProgress, Journal
from ptrstream.sources.worker import Batch, batches

HANG_S = 20.0
"""How long one step of reading may take."""
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 30.0
_KILL_WAIT_S = 0.3
_MAX_STUCK_READERS = 3
_REPORT_AGAIN_S = 600.0
"""A crash or a hang is reported again only after this long without any."""

_ReaderSettings = tuple[Path, bool, float, tzinfo | None]
"""The arguments `root`, `newest_only`, `poll_s` and `timezone` of `FileSource`."""


class FileSource:
    """The `Source` for the files in a folder, or for one file."""

    replayable = True

    def __init__(
        self,
        root: Path,
        newest_only: bool,
        poll_s: float,
        timezone: tzinfo | None,
        journal: Path | None = None,
    ) -> None:
        """`journal` is the file that lists what has been read. With None, that list is only in memory."""
        self._settings = root, newest_only, poll_s, timezone
        self._journal_file = journal
        self._journal: Journal | None = None
        self._crashes = CrashCounter()
        self._position = ""

    def position(self) -> str:
        return self._position

    def acknowledge(self, position: str) -> None:
        """Do nothing, because the files stay where they are."""

    def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event]:
        self._position = position or ""
        return self._stream(position)

    async def _stream(self, position: str | None) -> AsyncGenerator[Spectrum | Event]:
        stop = threading.Event()
        reader = _RestartingReader(self._settings, self._crashes, stop)
        positions: collections.deque[str] = collections.deque()
        journal: Journal | None = None

        def step() -> Batch:
            nonlocal journal
            items: list[Spectrum | Event | FileProgress] = []
            if journal is None:
                journal = self._journal = Journal(self._journal_file, position, self._journal)
                if not journal.understood:
                    message = "the saved position is not one in files, so reading begins as on a first start"
                    items.append(Event("source", time.time_ns(), message))
            batch: Batch = []
            for item in items or reader.take(journal):
                if isinstance(item, FileProgress):
                    journal.note(item)
                else:
                    batch.append(item)
                    positions.append(journal.position())
            if batch and not stop.is_set():
                journal.save()
            return batch

        async with contextlib.aclosing(batches(step, stop, reader.close)) as stream:
            async for item in stream:
                self._position = positions.popleft()
                yield item


class _RestartingReader:
    """This keeps a reading process running. After a crash or a hang, a new one goes on from the journal."""

    def __init__(self, settings: _ReaderSettings, crashes: CrashCounter, stop: threading.Event) -> None:
        self._settings = settings
        self._crashes = crashes
        self._stop = stop
        self._reader: ChildProcess | None = None
        self._stuck: list[ChildProcess] = []
        self._setup = Setup()
        self._backoff = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        self._pause_s = 0.0
        self._lost_at = -1e18
        self._reported: set[bool] = set()

    def take(self, journal: Journal) -> list[Spectrum | Event | FileProgress]:
        """Wait for the next items. The list is empty once `stop` is set."""
        try:
            reader = self._reader = self._reader or self._start(journal)
            message = reader.receive(self._stop) if reader else None
        except ChildLost as loss:
            return [*self._handle_loss(loss, (self._reader and self._reader.status) or FOLDER)]
        items: list[Spectrum | Event | FileProgress] = []
        for item in message or ():
            if isinstance(item, Setup):
                self._setup = item
            elif isinstance(item, Spectrum):
                items.append(dataclasses.replace(item, setup=self._setup))
            else:
                items.append(item)
        for item, following in itertools.pairwise(items):
            if isinstance(item, FileProgress) and isinstance(following, Spectrum):
                self._crashes.clear_before(item.path, item.rows)
                self._pause_s = 0.0
                self._backoff.reset()
        return items

    def close(self) -> None:
        if self._reader is not None:
            self._reader.kill(_KILL_WAIT_S)
            self._stuck.append(self._reader)
            self._reader = None

    def _start(self, journal: Journal) -> ChildProcess | None:
        self._stuck = [reader for reader in self._stuck if not reader.has_ended]
        # A process that waits for a dead share may outlast any signal, and they must not pile up.
        crowded = len(self._stuck) >= _MAX_STUCK_READERS
        if self._stop.wait(1.0 if crowded else self._pause_s) or crowded:
            return None
        try:
            reader = ChildProcess("ptrstream.sources.files.reader_child")
        except OSError as error:
            raise ChildLost(f"it cannot be started: {error.strerror or error}") from None
        reader.send((self._settings, journal.history(), self._crashes.sites()), HANG_S)
        return reader

    def _handle_loss(self, loss: ChildLost, place: ReadPlace) -> list[Event]:
        self.close()
        self._crashes.add(place, loss.hangs)
        if place == FOLDER and not loss.hangs:
            self._pause_s = self._backoff.failed()
        now = time.monotonic()
        if now - self._lost_at > _REPORT_AGAIN_S:
            self._reported.clear()
        self._lost_at = now
        if loss.hangs in self._reported:
            return []
        self._reported.add(loss.hangs)
        path = str(self._settings[0] / place[0])
        what = "hangs, as on a share that is down" if loss.hangs else "crashed"
        message = (
            f"{path}: {f'spectrum {place[1]}: ' if place[1] >= 0 else ''}the reader {what} ({loss}). "
            "It starts again where it was, as often as needed"
        )
        return [
            Event("reader_hung" if loss.hangs else "reader_crashed", time.time_ns(), message, {"path": path})
        ]
