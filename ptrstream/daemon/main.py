"""Starts the parts, changes their settings, and stops them in time."""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import Callable

from ptrstream.config import Config
from ptrstream.daemon.keeper import Keeper
from ptrstream.daemon.pipeline import EngineThread, Pipeline, Switch
from ptrstream.daemon.receiver import Receiver
from ptrstream.daemon.recorder import Listeners, Recorder
from ptrstream.daemon.services import Services
from ptrstream.daemon.settings import Settings, SettingsFiles
from ptrstream.daemon.systemd import keep_alive
from ptrstream.engine import Engine
from ptrstream.model import Event, Result, cause_of
from ptrstream.sinks.configured import sink_names
from ptrstream.sources import Source, open_source
from ptrstream.status import Monitor
from ptrstream.store.database import StoreError, connect, naming_errors
from ptrstream.store.delivery import backlog
from ptrstream.store.lock import StoreLock
from ptrstream.store.log import Store
from ptrstream.web.api.live import Live

# Seconds after a stop at which the wait for each step ends.
_STORED_BY_S = 2.5
_SENT_BY_S = 2.5
_CANCELLED_BY_S = 3.0
_CLOSED_BY_S = 3.5
_LOOK_S = 0.5
_ALARM_LOOK_S = 1.0
_SOURCE_END_S = 2.0


class Daemon:
    """Runs once. The callbacks must be quick; all but `on_status` are called on the engine's thread.

    With `files`, from which `settings` were read, it follows changes to them.
    """

    def __init__(
        self,
        settings: Settings | Config,
        source: Source,
        engine: Engine,
        *,
        on_event: Callable[[Event], None],
        on_result: Callable[[Result], None] = lambda _: None,
        on_status: Callable[[str], None] = lambda _: None,
        files: SettingsFiles | None = None,
    ) -> None:
        self._settings = settings if isinstance(settings, Settings) else Settings(settings)
        config = self._settings.config
        self._files = files
        self._wanted_store = config.store.path
        self._on_status = on_status
        monitor = self._monitor = Monitor(config, on_status)

        def tell_event(event: Event) -> None:
            monitor.on_event(event)
            on_event(event)

        def tell_result(result: Result) -> None:
            monitor.on_result(result)
            on_result(result)

        self._live = Live(lambda look: self._thread.do(lambda: look(self._recorder.engine)))
        self._services = Services(config, monitor, self._record, self._live)
        with contextlib.ExitStack() as opened:
            opened.callback(StoreLock(config.store.path).release)
            self._store = opened.enter_context(Store(config.store.path))
            listeners = Listeners(tell_event, tell_result, on_status)
            self._recorder = Recorder(self._settings, engine, self._store, listeners)
            place = self._recorder.start(source.replayable)
            self._keeper = Keeper(self._store.file, config, self._record)
            self._opened = opened.pop_all()
        self._thread = EngineThread()
        self._pipeline = Pipeline(self._thread, self._recorder, self._keeper, self._services, source)
        self._receiver = Receiver(source, place.position, self._pipeline.queue.put_nowait)
        self._receiving: asyncio.Task[None] | None = None
        self._source_was_changed = False
        self._ended = asyncio.Event()
        self._error: BaseException | None = None

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set or the source ends. What has been received by then is stored."""
        services = self._services
        self._start_receiving()
        services.start()
        services.keep_running("store", "retention", self._keeper.retain)
        services.keep_running("alarms", "the alarm rules", self._look_for_alarms)
        services.keep_running("watchdog", "the watchdog", lambda: keep_alive(self._thread.is_alive))
        if self._files is not None:
            services.keep_running("settings", "following the settings", self._follow_settings)
        recording = asyncio.create_task(self._pipeline.run())
        stopping = asyncio.create_task(stop.wait())
        for task in (recording, stopping):
            task.add_done_callback(self._end)
        try:
            await self._ended.wait()
        finally:
            await self._stop(recording, stop)
            stopping.cancel()
        if self._error is not None:
            raise self._error

    def _end(self, task: asyncio.Task[object]) -> None:
        if not task.cancelled():
            self._error = self._error or task.exception()
            self._ended.set()

    def _start_receiving(self) -> None:
        self._receiving = asyncio.create_task(self._receive(self._receiver))
        self._receiving.add_done_callback(self._end)

    async def _receive(self, receiver: Receiver) -> None:
        # A source that cannot work stops a start, where somebody is watching, but not a running daemon.
        if not self._source_was_changed:
            await receiver.run()
            return
        await self._services.restart("the source", receiver.run)

    async def _stop(self, recording: asyncio.Task[None], stop: asyncio.Event) -> None:
        if self._receiving is not None:
            self._receiving.cancel()
        await self._services.cancel(["settings", "store", "alarms"], 0)
        self._pipeline.finish()
        if not stop.is_set():
            # Nobody is waiting for the exit yet, so the engine may take its time.
            waiting: list[asyncio.Task[object]] = [recording, asyncio.create_task(stop.wait())]
            await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            waiting[1].cancel()
        began_s = time.monotonic()

        def left_s(by_s: float) -> float:
            return max(began_s + by_s - time.monotonic(), 0.0)

        reporting = asyncio.create_task(self._keeper.report_unsent())
        await asyncio.wait([recording, reporting], timeout=left_s(_STORED_BY_S))
        await self._services.drain(left_s(_SENT_BY_S))
        recording.cancel()
        await self._services.cancel(None, left_s(_CANCELLED_BY_S))
        last = [asyncio.create_task(self._keeper.close()), *filter(None, [self._receiving])]
        await asyncio.wait(last, timeout=left_s(_CANCELLED_BY_S))
        await asyncio.wait([self._thread.end_with(self._close)], timeout=left_s(_CLOSED_BY_S))

    async def _record(self, event: Event) -> None:
        """For the parts beside the engine. It does not wait for a full disk, which they may be emptying."""
        await self._thread.do(lambda: self._recorder.note(event))
        self._services.wake()

    async def _look_for_alarms(self) -> None:
        while True:
            await asyncio.sleep(_ALARM_LOOK_S)
            if await self._thread.do(self._recorder.look):
                self._services.wake()

    async def _follow_settings(self) -> None:
        assert self._files is not None
        while True:
            await asyncio.sleep(_LOOK_S)
            try:
                if (settings := await asyncio.to_thread(self._files.look)) is not None:
                    await self._change(settings)
            except Exception as error:
                message = f"{cause_of(error)}; the old settings stay in use, but mend it before a restart"
                await self._record(Event("settings_refused", time.time_ns(), message))

    async def _change(self, new: Settings) -> None:
        old = self._settings
        if (wanted := new.config.store.path) != old.config.store.path:
            store = new.config.store.model_copy(update={"path": old.config.store.path})
            new = dataclasses.replace(new, config=new.config.model_copy(update={"store": store}))
        if wanted not in (old.config.store.path, self._wanted_store):
            message = f"store.path needs a restart; until then results do not go to {wanted}"
            await self._record(Event("restart_needed", time.time_ns(), message, {"key": "store.path"}))
        self._wanted_store = wanted
        if not (sections := new.changes_from(old)):
            return
        # Whatever can refuse the new settings does so here, before any part has changed.
        engine = await asyncio.to_thread(new.new_engine)
        services = await asyncio.to_thread(Services, new.config, self._monitor, self._record, self._live)
        reopen = "source" in sections or new.config.instrument.timezone != old.config.instrument.timezone
        source = await asyncio.to_thread(open_source, new.config) if reopen else self._receiver.source

        self._settings, self._keeper.config = new, new.config
        if reopen and self._receiving is not None:
            self._receiving.cancel()
            await asyncio.wait([self._receiving], timeout=_SOURCE_END_S)
        self._pipeline.queue.put_nowait(Switch(new, engine, source))
        if reopen:
            position = self._receiver.position if new.source_identity() == old.source_identity() else None
            self._receiver = Receiver(source, position, self._pipeline.queue.put_nowait)
            self._source_was_changed = True
            self._start_receiving()
        await self._services.change(services, sections)
        message = f"new settings are in use: {', '.join(sections)}"
        await self._record(Event("settings_changed", time.time_ns(), message, {"sections": sections}))
        for warning in set(new.config.unused) - set(old.config.unused):
            self._on_status(warning)

    def _close(self) -> None:
        with self._opened, contextlib.suppress(StoreError), naming_errors(self._store.file):
            recorder = self._recorder
            recorder.close()
            known = f"; {recorder.known} more were in the store already" if recorder.known else ""
            self._on_status(f"Stopped. Spectra stored: {recorder.stored}{known}")
            with contextlib.closing(connect(self._store.file, write=False)) as connection:
                for name in sink_names(self._settings.config):
                    if waiting := backlog(connection, name):
                        self._on_status(f"Results that {name} gets on the next run: {waiting}")
