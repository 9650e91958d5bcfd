"""The file source as the daemon sees it: a reading process that is kept alive, and a position."""

from __future__ import annotations

import collections
import contextlib
import itertools
import threading
import time
from collections.abc import AsyncGenerator
from datetime import tzinfo
from pathlib import Path
from typing import Any

from ptrstream.model import Event, Spectrum
from ptrstream.sources.files.hazards import FOLDER, Place, Strikes
from ptrstream.sources.files.journal import Ledger, Mark
from ptrstream.sources.files.reader_process import ReaderLost, ReaderProcess
from ptrstream.sources.worker import Batch, batches

HANG_S = 20.0
"""How long one step of reading may take."""
_LONGEST_PAUSE_S = 30.0
_MOST_STUCK_READERS = 3
_SAME_TROUBLE_S = 600.0


class FileSource:
    replayable = True

    def __init__(
        self,
        root: Path,
        newest_only: bool,
        poll_s: float,
        timezone: tzinfo | None,
        ledger: Path | None = None,
    ) -> None:
        """`ledger` is a file for the list of what has been read, which otherwise ends with this object."""
        offset = None if timezone is None else timezone.utcoffset(None)
        zone = getattr(timezone, "key", None if offset is None else offset.total_seconds())
        self._orders = {"root": str(root), "newest_only": newest_only, "poll_s": poll_s, "timezone": zone}
        self._ledger_file = ledger
        self._ledger: Ledger | None = None
        self._strikes = Strikes()
        self._position = ""

    def position(self) -> str:
        return self._position

    def acknowledge(self, position: str) -> None:
        """The files stay where they are."""

    def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event, None]:
        self._position = position or ""
        return self._stream(position)

    async def _stream(self, position: str | None) -> AsyncGenerator[Spectrum | Event, None]:
        stop = threading.Event()
        supervisor = _Supervisor(self._orders, self._strikes, stop)
        positions: collections.deque[str] = collections.deque()
        ledger: Ledger | None = None

        def step() -> Batch:
            nonlocal ledger
            items: list[Spectrum | Event | Mark] = []
            if ledger is None:
                ledger = self._ledger = Ledger(self._ledger_file, position, self._ledger)
                if not ledger.understood:
                    message = "the saved position is not one in files, so reading begins as on a first start"
                    items.append(Event("source", time.time_ns(), message))
            batch: Batch = []
            for item in items or supervisor.take(ledger):
                if isinstance(item, Mark):
                    ledger.note(item)
                else:
                    batch.append(item)
                    positions.append(ledger.position())
            if batch and not stop.is_set():
                ledger.save()
            return batch

        async with contextlib.aclosing(batches(step, stop, supervisor.close)) as stream:
            async for item in stream:
                self._position = positions.popleft()
                yield item


class _Supervisor:
    def __init__(self, orders: dict[str, Any], strikes: Strikes, stop: threading.Event) -> None:
        self._orders = orders
        self._strikes = strikes
        self._stop = stop
        self._reader: ReaderProcess | None = None
        self._stuck: list[ReaderProcess] = []
        self._pause_s = 0.0
        self._lost_at = -1e18
        self._told: set[bool] = set()

    def take(self, ledger: Ledger) -> list[Spectrum | Event | Mark]:
        try:
            reader = self._reader = self._reader or self._start(ledger)
            items = reader.take(self._stop) if reader else []
        except ReaderLost as loss:
            return [*self._lose(loss, self._reader.place if self._reader else FOLDER)]
        for item, following in itertools.pairwise(items):
            if isinstance(item, Mark) and isinstance(following, Spectrum):
                self._strikes.forgive(item.path, item.rows)
                self._pause_s = 0.0
        return items

    def close(self) -> None:
        if self._reader is not None:
            self._reader.kill()
            self._stuck.append(self._reader)
            self._reader = None

    def _start(self, ledger: Ledger) -> ReaderProcess | None:
        self._stuck = [reader for reader in self._stuck if not reader.is_gone]
        # A process that waits for a dead share may outlast any signal, and they must not pile up.
        crowded = len(self._stuck) >= _MOST_STUCK_READERS
        if self._stop.wait(1.0 if crowded else self._pause_s) or crowded:
            return None
        try:
            orders = {**self._orders, "past": ledger.past(), "hazards": self._strikes.hazards()}
            return ReaderProcess(orders, HANG_S)
        except OSError as error:
            raise ReaderLost(f"it cannot be started: {error.strerror or error}") from None

    def _lose(self, loss: ReaderLost, place: Place) -> list[Event]:
        self.close()
        self._strikes.add(place, loss.hangs)
        if place == FOLDER and not loss.hangs:
            self._pause_s = min(max(2 * self._pause_s, 0.1), _LONGEST_PAUSE_S)
        now = time.monotonic()
        if now - self._lost_at > _SAME_TROUBLE_S:
            self._told.clear()
        self._lost_at = now
        if loss.hangs in self._told:
            return []
        self._told.add(loss.hangs)
        path = str(Path(self._orders["root"], place[0]))
        what = "hangs, as on a share that is down" if loss.hangs else "crashed"
        message = (
            f"{path}: {f'spectrum {place[1]}: ' if place[1] >= 0 else ''}the reader {what} ({loss}). "
            "It starts again where it was, as often as needed"
        )
        return [
            Event("reader_hung" if loss.hangs else "reader_crashed", time.time_ns(), message, {"path": path})
        ]
