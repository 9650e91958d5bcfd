"""Hands spectra to the engine's thread in order, pauses while the store is full, and takes checkpoints."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

from ptrstream.daemon.checkpoint_schedule import CheckpointSchedule
from ptrstream.daemon.engine_thread import EngineThread
from ptrstream.daemon.maintenance import StoreMaintenance
from ptrstream.daemon.receiver import ReceivedItem
from ptrstream.daemon.recorder import Recorder
from ptrstream.daemon.services import Services
from ptrstream.daemon.settings import DaemonSettings
from ptrstream.engine import Engine
from ptrstream.model import Event, Spectrum, cause_of
from ptrstream.sources import Source
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreUnwritable

_IDLE_CHECK_S = 1.0
_RETRY_S = 0.5
"""Seconds between tries to write to a store that is full."""
_WAKE_DELAY_S = 0.02
"""While more spectra are in the queue, the sinks are woken after at most this many seconds."""


class SettingsChange(NamedTuple):
    """New settings, with an engine and a source for them. It goes through the queue, between two spectra."""

    settings: DaemonSettings
    engine: Engine
    source: Source


class Pipeline:
    """Works through the queue of spectra, events and changes of settings. None in the queue ends it."""

    def __init__(
        self,
        thread: EngineThread,
        recorder: Recorder,
        maintenance: StoreMaintenance,
        services: Services,
        source: Source,
    ) -> None:
        self.queue: asyncio.Queue[ReceivedItem | SettingsChange | None] = asyncio.Queue()
        self._thread = thread
        self._recorder = recorder
        self._maintenance = maintenance
        self._services = services
        self._source = source
        self._schedule = CheckpointSchedule(time.monotonic(), source.replayable)
        self._saving: asyncio.Task[None] | None = None
        self._wake_timer: asyncio.TimerHandle | None = None
        self._failure = ""
        self._finishing = False

    def finish(self) -> None:
        """Make `run` return once it has stored what is in the queue, or at once if it cannot."""
        self._finishing = True
        self.queue.put_nowait(None)

    async def run(self) -> None:
        """Store each entry of the queue, until `finish` is called. Then take a last checkpoint."""
        while True:
            try:
                async with asyncio.timeout(_IDLE_CHECK_S):
                    entry = await self.queue.get()
            except TimeoutError:
                # Events may still wait for a disk that was full.
                await self._thread.run(self._recorder.flush)
                await self._checkpoint_if_due(time.monotonic())
                continue
            if entry is None:
                break
            if isinstance(entry, SettingsChange):
                await self._change_settings(entry)
            elif not await self._store_item(entry):
                return
        await self._thread.run(self._recorder.report_repeated_failures)
        await self._thread.run(self._recorder.flush)
        if self._schedule.has_unsaved_items or self._failure:
            await self._checkpoint()
        await self._wait_until_saved()

    async def _store_item(self, received: ReceivedItem) -> bool:
        """Store one item, waiting while the store is full. Return False if a stop ends that wait."""
        item, position, free_slots = received
        stored = await self._thread.run(
            lambda: self._recorder.process(item, position, self._services.add_outside_channels)
        )
        while not stored:
            self._services.wake()
            if self._finishing:
                return False
            await asyncio.sleep(_RETRY_S)
            stored = await self._thread.run(self._recorder.flush)
        self._wake_soon()
        free_slots.release()
        now_s = time.monotonic()
        self._schedule.count(now_s, item.duration_s if isinstance(item, Spectrum) else 0.0)
        if self._recorder.has_unsaved_record and not self._source.replayable:
            # If the state is older than the last zero or calibration, a restart cannot use it at all.
            self._schedule.make_due()
        await self._checkpoint_if_due(now_s)
        return True

    def _wake_soon(self) -> None:
        """Wake the sinks once for spectra that came together, since a request costs more than its lines."""
        if self.queue.empty():
            self._wake()
        elif self._wake_timer is None:
            self._wake_timer = asyncio.get_running_loop().call_later(_WAKE_DELAY_S, self._wake)

    def _wake(self) -> None:
        if self._wake_timer is not None:
            self._wake_timer.cancel()
            self._wake_timer = None
        self._services.wake()

    async def _change_settings(self, change: SettingsChange) -> None:
        await self._wait_until_saved()
        settings, engine, self._source = change
        await self._thread.run(
            lambda: self._recorder.change_settings(settings, engine, self._source.replayable)
        )
        # Before the next spectrum: the state in the last checkpoint is of no use with these settings.
        await self._checkpoint()
        await self._wait_until_saved()

    async def _checkpoint_if_due(self, now_s: float) -> None:
        if (self._saving is None or self._saving.done()) and self._schedule.is_due(now_s):
            await self._checkpoint()

    async def _checkpoint(self) -> None:
        """Take a checkpoint. The engine waits only for the copy of its state, and not for the disk."""
        await self._wait_until_saved()
        began_s = time.monotonic()
        try:
            snapshot = await self._thread.run(self._recorder.snapshot)
        except Exception as error:
            await self._report_failed_checkpoint(error)
        else:
            if snapshot is None:
                return
            self._saving = asyncio.create_task(self._save(*snapshot))
        self._schedule.saved(time.monotonic(), time.monotonic() - began_s)

    async def _save(self, stream_position: StreamPosition, pack: Callable[[], bytes]) -> None:
        try:
            await self._maintenance.save_checkpoint(stream_position, pack)
            if stream_position.position is not None:
                self._source.acknowledge(stream_position.position)
            self._failure = ""
        except Exception as error:
            await self._report_failed_checkpoint(error)

    async def _wait_until_saved(self) -> None:
        if self._saving is not None:
            await self._saving

    async def _report_failed_checkpoint(self, error: Exception) -> None:
        cause, before = cause_of(error), self._failure
        self._failure = cause
        # A full disk has its own alarm.
        if cause != before and not (isinstance(error, StoreUnwritable) and error.full):
            message = f"no checkpoint could be saved, so a restart goes further back: {cause}"
            event = Event("checkpoint_failed", time.time_ns(), message)
            with contextlib.suppress(RuntimeError):  # The thread has ended.
                await self._thread.run(lambda: self._recorder.add_event(event))
