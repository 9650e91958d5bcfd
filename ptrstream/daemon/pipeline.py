"""Feeds the engine's thread in order, pauses while the store is full, and takes checkpoints."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from ptrstream.daemon.keeper import Keeper
from ptrstream.daemon.receiver import Received
from ptrstream.daemon.recorder import Recorder
from ptrstream.daemon.schedule import Schedule
from ptrstream.daemon.services import Services
from ptrstream.daemon.settings import Settings
from ptrstream.engine import Engine
from ptrstream.model import Event, Spectrum, cause_of
from ptrstream.sources import Source
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreUnwritable

_IDLE_LOOK_S = 1.0
_RETRY_S = 0.5
_GATHER_S = 0.02
_HUNG_S = 300.0
"""Longer than a cold compile on a small computer."""
_T = TypeVar("_T")


class Switch(NamedTuple):
    settings: Settings
    engine: Engine
    source: Source


class EngineThread:
    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "ptrstream-engine")
        self._busy_since_s: float | None = None

    async def do(self, work: Callable[[], _T]) -> _T:
        def timed() -> _T:
            self._busy_since_s = time.monotonic()
            try:
                return work()
            finally:
                self._busy_since_s = None

        return await asyncio.get_running_loop().run_in_executor(self._executor, timed)

    def is_alive(self) -> bool:
        """A silent instrument or a full disk is no reason to restart; work that never ends is."""
        since_s = self._busy_since_s
        return since_s is None or time.monotonic() - since_s < _HUNG_S

    def end_with(self, work: Callable[[], None]) -> asyncio.Future[None]:
        last = asyncio.wrap_future(self._executor.submit(work))
        self._executor.shutdown(wait=False)
        return last


class Pipeline:
    def __init__(
        self, thread: EngineThread, recorder: Recorder, keeper: Keeper, services: Services, source: Source
    ) -> None:
        self.queue: asyncio.Queue[Received | Switch | None] = asyncio.Queue()
        self._thread = thread
        self._recorder = recorder
        self._keeper = keeper
        self._services = services
        self._source = source
        self._schedule = Schedule(time.monotonic(), source.replayable)
        self._saving: asyncio.Task[None] | None = None
        self._waking: asyncio.TimerHandle | None = None
        self._failure = ""
        self._finishing = False

    def finish(self) -> None:
        """Make `run` return once it has stored what is in the queue, or at once if it cannot."""
        self._finishing = True
        self.queue.put_nowait(None)

    async def run(self) -> None:
        while True:
            try:
                async with asyncio.timeout(_IDLE_LOOK_S):
                    entry = await self.queue.get()
            except TimeoutError:
                # Events may still wait for a disk that was full.
                await self._thread.do(self._recorder.flush)
                await self._checkpoint_if_due(time.monotonic())
                continue
            if entry is None:
                break
            if isinstance(entry, Switch):
                await self._switch(entry)
            elif not await self._take(entry):
                return
        await self._thread.do(self._recorder.end_failures)
        await self._thread.do(self._recorder.flush)
        if self._schedule.has_news or self._failure:
            await self._checkpoint()
        await self._saved()

    async def _take(self, received: Received) -> bool:
        item, position, room = received
        stored = await self._thread.do(lambda: self._recorder.take(item, position, self._services.join))
        while not stored:
            self._services.wake()
            if self._finishing:
                return False
            await asyncio.sleep(_RETRY_S)
            stored = await self._thread.do(self._recorder.flush)
        self._wake_soon()
        room.release()
        now_s = time.monotonic()
        self._schedule.count(now_s, item.duration_s if isinstance(item, Spectrum) else 0.0)
        if self._recorder.has_unsaved_record and not self._source.replayable:
            # Until then a crash costs all else that the engine has learnt.
            self._schedule.hurry()
        await self._checkpoint_if_due(now_s)
        return True

    def _wake_soon(self) -> None:
        """Spectra that came together go out together: a request costs more than the lines of one."""
        if self.queue.empty():
            self._wake()
        elif self._waking is None:
            self._waking = asyncio.get_running_loop().call_later(_GATHER_S, self._wake)

    def _wake(self) -> None:
        if self._waking is not None:
            self._waking.cancel()
            self._waking = None
        self._services.wake()

    async def _switch(self, switch: Switch) -> None:
        await self._saved()
        settings, engine, self._source = switch
        await self._thread.do(lambda: self._recorder.switch(settings, engine, self._source.replayable))
        # Before the next spectrum: the state in the last checkpoint is of no use with these settings.
        await self._checkpoint()
        await self._saved()

    async def _checkpoint_if_due(self, now_s: float) -> None:
        if (self._saving is None or self._saving.done()) and self._schedule.is_due(now_s):
            await self._checkpoint()

    async def _checkpoint(self) -> None:
        """Only taking the state holds up the engine. The wait for the disk goes on behind it."""
        await self._saved()
        began_s = time.monotonic()
        try:
            snapshot = await self._thread.do(self._recorder.snapshot)
        except Exception as error:
            await self._report(error)
        else:
            if snapshot is None:
                return
            self._saving = asyncio.create_task(self._save(*snapshot))
        self._schedule.saved(time.monotonic(), time.monotonic() - began_s)

    async def _save(self, place: StreamPosition, pack: Callable[[], bytes]) -> None:
        try:
            await self._keeper.save(place, await asyncio.to_thread(pack))
            if place.position is not None:
                self._source.acknowledge(place.position)
            self._failure = ""
        except Exception as error:
            await self._report(error)

    async def _saved(self) -> None:
        if self._saving is not None:
            await self._saving

    async def _report(self, error: Exception) -> None:
        cause, before = cause_of(error), self._failure
        self._failure = cause
        # A full disk has its own alarm.
        if cause != before and not (isinstance(error, StoreUnwritable) and error.full):
            message = f"no checkpoint could be saved, so a restart goes further back: {cause}"
            event = Event("checkpoint_failed", time.time_ns(), message)
            with contextlib.suppress(RuntimeError):  # The thread has ended.
                await self._thread.do(lambda: self._recorder.note(event))
