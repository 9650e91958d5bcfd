"""Starts the parts of the daemon, changes their settings, and stops them in time."""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import Callable

from ptrstream.config import Config
from ptrstream.config.affects import Affects, settings_differ
from ptrstream.daemon.engine_thread import EngineThread
from ptrstream.daemon.maintenance import StoreMaintenance
from ptrstream.daemon.pipeline import Pipeline, SettingsChange
from ptrstream.daemon.receiver import SourceReceiver
from ptrstream.daemon.recorder import Listeners, Recorder
from ptrstream.daemon.services import Services
from ptrstream.daemon.settings import DaemonSettings, SettingsFiles
from ptrstream.daemon.systemd import keep_alive
from ptrstream.engine import Engine
from ptrstream.model import Event, Result, cause_of
from ptrstream.sinks.registry import sink_names
from ptrstream.sources import Source, open_source
from ptrstream.status import StatusMonitor
from ptrstream.store.database import StoreError, as_store_error, connect
from ptrstream.store.delivery.progress import backlog
from ptrstream.store.lock import StoreLock
from ptrstream.store.writer import Store
from ptrstream.web.api.live import LiveSpectrum

# The deadline of each step of a stop, in seconds after the stop began.
_STORED_BY_S = 2.5
_SENT_BY_S = 2.5
_CANCELLED_BY_S = 3.0
_CLOSED_BY_S = 3.5

_SETTINGS_CHECK_S = 0.5
"""Seconds between checks of the config files for changes."""
_ALARM_CHECK_S = 1.0
_SOURCE_CANCEL_WAIT_S = 2.0


class Daemon:
    """Follows a source and stores its results, until it is stopped. A daemon can run only once.

    The callbacks must be quick. `on_event` and `on_result` are called on the engine's thread. If `files` is
    given, `settings` must have been read from it, and the daemon takes up changes to those files.
    """

    def __init__(
        self,
        settings: DaemonSettings | Config,
        source: Source,
        engine: Engine,
        *,
        on_event: Callable[[Event], None],
        on_result: Callable[[Result], None] = lambda _: None,
        on_status: Callable[[str], None] = lambda _: None,
        files: SettingsFiles | None = None,
    ) -> None:
        self._settings = settings if isinstance(settings, DaemonSettings) else DaemonSettings(settings)
        config = self._settings.config
        self._files = files
        self._wanted_store = config.store.path
        self._on_status = on_status
        monitor = self._monitor = StatusMonitor(config, on_status)

        def report_event(event: Event) -> None:
            monitor.on_event(event)
            on_event(event)

        def report_result(result: Result) -> None:
            monitor.on_result(result)
            on_result(result)

        self._live = LiveSpectrum(lambda read: self._thread.run(lambda: read(self._recorder.engine)))
        self._services = Services(config, monitor, self._record_event, self._live)
        with contextlib.ExitStack() as opened:
            opened.callback(StoreLock(config.store.path).release)
            self._store = opened.enter_context(Store(config.store.path))
            listeners = Listeners(report_event, report_result, on_status)
            self._recorder = Recorder(self._settings, engine, self._store, listeners)
            stream_position = self._recorder.start(source.replayable)
            self._maintenance = StoreMaintenance(self._store.file, config, self._record_event)
            self._opened = opened.pop_all()
        self._thread = EngineThread()
        self._pipeline = Pipeline(self._thread, self._recorder, self._maintenance, self._services, source)
        self._receiver = SourceReceiver(source, stream_position.position, self._pipeline.queue.put_nowait)
        self._receiving: asyncio.Task[None] | None = None
        self._source_was_changed = False
        self._ended = asyncio.Event()
        self._error: BaseException | None = None

    async def run(self, stop: asyncio.Event) -> None:
        """Run until `stop` is set or the source ends. All that has been received by then is stored."""
        services = self._services
        self._start_receiving()
        services.start()
        services.keep_running("store", "retention", self._maintenance.enforce_limits)
        services.keep_running("alarms", "the alarm rules", self._check_alarms)
        services.keep_running("watchdog", "the watchdog", lambda: keep_alive(self._thread.is_alive))
        if self._files is not None:
            services.keep_running("settings", "following the settings", self._follow_settings)
        recording = asyncio.create_task(self._pipeline.run())
        stopping = asyncio.create_task(stop.wait())
        for task in (recording, stopping):
            task.add_done_callback(self._on_task_done)
        try:
            await self._ended.wait()
        finally:
            await self._stop(recording, stop)
            stopping.cancel()
        if self._error is not None:
            raise self._error

    def _on_task_done(self, task: asyncio.Task[object]) -> None:
        if not task.cancelled():
            self._error = self._error or task.exception()
            self._ended.set()

    def _start_receiving(self) -> None:
        self._receiving = asyncio.create_task(self._receive(self._receiver))
        self._receiving.add_done_callback(self._on_task_done)

    async def _receive(self, receiver: SourceReceiver) -> None:
        # A source that cannot work ends the daemon at its start, when somebody is watching. If it comes from
        # a change of the config, it is tried again.
        if not self._source_was_changed:
            await receiver.run()
            return
        await self._services.retry("the source", receiver.run)

    async def _stop(self, recording: asyncio.Task[None], stop: asyncio.Event) -> None:
        """Store what is in the queue, let the sinks catch up, and close the store, each by its deadline."""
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

        reporting = asyncio.create_task(self._maintenance.report_unsent())
        await asyncio.wait([recording, reporting], timeout=left_s(_STORED_BY_S))
        await self._services.drain(left_s(_SENT_BY_S))
        recording.cancel()
        await self._services.cancel(None, left_s(_CANCELLED_BY_S))
        last = [asyncio.create_task(self._maintenance.close()), *filter(None, [self._receiving])]
        await asyncio.wait(last, timeout=left_s(_CANCELLED_BY_S))
        await asyncio.wait([self._thread.end_with(self._close)], timeout=left_s(_CLOSED_BY_S))

    async def _record_event(self, event: Event) -> None:
        """Store an event from a part other than the engine.

        This does not wait while the disk is full, because the caller may be the part that frees space.
        """
        await self._thread.run(lambda: self._recorder.add_event(event))
        self._services.wake()

    async def _check_alarms(self) -> None:
        while True:
            await asyncio.sleep(_ALARM_CHECK_S)
            if await self._thread.run(self._recorder.check_alarms):
                self._services.wake()

    async def _follow_settings(self) -> None:
        assert self._files is not None
        while True:
            await asyncio.sleep(_SETTINGS_CHECK_S)
            try:
                if (settings := await asyncio.to_thread(self._files.check)) is not None:
                    await self._change_settings(settings)
            except Exception as error:
                message = f"{cause_of(error)}; the old settings stay in use, but mend it before a restart"
                await self._record_event(Event("settings_refused", time.time_ns(), message))

    async def _change_settings(self, new: DaemonSettings) -> None:
        """Take up new settings, and restart only the parts that they affect."""
        old = self._settings
        if (wanted := new.config.store.path) != old.config.store.path:
            store = new.config.store.model_copy(update={"path": old.config.store.path})
            new = dataclasses.replace(new, config=new.config.model_copy(update={"store": store}))
        if wanted not in (old.config.store.path, self._wanted_store):
            message = f"store.path needs a restart; until then results do not go to {wanted}"
            await self._record_event(Event("restart_needed", time.time_ns(), message, {"key": "store.path"}))
        self._wanted_store = wanted
        if not (sections := new.changes_from(old)):
            return
        # Whatever can refuse the new settings does so here, before any part has changed.
        engine = await asyncio.to_thread(new.new_engine)
        services = await asyncio.to_thread(
            Services, new.config, self._monitor, self._record_event, self._live
        )
        reopen = settings_differ(old.config, new.config, Affects.SOURCE)
        reopen |= new.config.instrument.timezone != old.config.instrument.timezone
        source = await asyncio.to_thread(open_source, new.config) if reopen else self._receiver.source

        self._settings, self._maintenance.config = new, new.config
        if reopen and self._receiving is not None:
            self._receiving.cancel()
            await asyncio.wait([self._receiving], timeout=_SOURCE_CANCEL_WAIT_S)
        self._pipeline.queue.put_nowait(SettingsChange(new, engine, source))
        if reopen:
            position = self._receiver.position if new.source_identity() == old.source_identity() else None
            self._receiver = SourceReceiver(source, position, self._pipeline.queue.put_nowait)
            self._source_was_changed = True
            self._start_receiving()
        await self._services.change(services, sections)
        message = f"new settings are in use: {', '.join(sections)}"
        await self._record_event(Event("settings_changed", time.time_ns(), message, {"sections": sections}))
        for warning in set(new.config.unused) - set(old.config.unused):
            self._on_status(warning)

    def _close(self) -> None:
        with self._opened, contextlib.suppress(StoreError), as_store_error(self._store.file):
            recorder = self._recorder
            recorder.close()
            repeated = recorder.already_stored
            also = f"; {repeated} more were in the store already" if repeated else ""
            self._on_status(f"Stopped. Spectra stored: {recorder.stored}{also}")
            with contextlib.closing(connect(self._store.file, write=False)) as connection:
                for name in sink_names(self._settings.config):
                    if waiting := backlog(connection, name):
                        self._on_status(f"Results that {name} gets on the next run: {waiting}")
