"""The parts that run beside the engine: sinks, outside channels and the web server."""

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable, Collection

from ptrstream._support.retry import Backoff
from ptrstream.config import Config
from ptrstream.config.affects import Affects, declared_effects
from ptrstream.model import Event, Spectrum, cause_of
from ptrstream.sinks.registry import create_tasks
from ptrstream.sources.outside.channels import OutsideChannels
from ptrstream.status import StatusMonitor
from ptrstream.store.database import StoreUnwritable
from ptrstream.web.api.live import LiveSpectrum
from ptrstream.web.server import serve

_FIRST_RESTART_S = 1.0
_LONGEST_RESTART_S = 30.0
_CANCEL_WAIT_S = 2.0
_PARTS = {"sinks": Affects.SINKS, "outside": Affects.OUTSIDE, "web": Affects.WEB}
"""The parts that restart when a section that affects them changes."""


class Services:
    """Runs groups of named tasks, called parts. A task that fails starts again, and stops no other."""

    def __init__(
        self,
        config: Config,
        monitor: StatusMonitor,
        record: Callable[[Event], Awaitable[None]],
        live: LiveSpectrum,
    ) -> None:
        """Read the secrets, so that a missing one stops the start. Nothing connects yet."""
        self._config = config
        self._monitor = monitor
        self._record = record
        self._live = live
        self._sinks = {sink.name: sink for sink in create_tasks(config, record)}
        self._outside = OutsideChannels(config)
        self._tasks: dict[str, list[asyncio.Task[None]]] = {}
        self._finishing = False
        config.web.read_token()

    def start(self, parts: Collection[str] = tuple(_PARTS)) -> None:
        """Start the given parts."""
        if "sinks" in parts:
            for name in self._sinks:
                self.keep_running("sinks", name, functools.partial(self._run_sink, name))
        if "outside" in parts and self._config.outside:
            self.keep_running("outside", "outside channels", lambda: self._outside.run(self._record))
        if "web" in parts:
            self.keep_running("web", "the web server", lambda: serve(self._config, self._monitor, self._live))

    def add_outside_channels(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum with the values of the outside channels at its time."""
        return self._outside.join(spectrum)

    def wake(self) -> None:
        """Let the sinks know that the store has new entries."""
        for sink in self._sinks.values():
            sink.wake()

    async def change(self, new: Services, sections: Collection[str]) -> None:
        """Restart the parts that the changed `sections` affect, taking them from `new`, which never ran."""
        effects = declared_effects(type(self._config))
        parts = {part for part, flag in _PARTS.items() if any(flag in effects[name] for name in sections)}
        await self.cancel(parts, _CANCEL_WAIT_S)
        self._config = self._monitor.config = new._config
        if "sinks" in parts:
            self._sinks = new._sinks
        if "outside" in parts:
            self._outside = new._outside
        self.start(parts)

    async def drain(self, timeout_s: float) -> None:
        """Let the sinks send what is left, for at most `timeout_s`."""
        self._finishing = True
        for sink in self._sinks.values():
            sink.finish()
        if sending := self._tasks.get("sinks"):
            await asyncio.wait(sending, timeout=timeout_s)

    async def cancel(self, parts: Collection[str] | None, timeout_s: float) -> None:
        """Cancel the tasks of `parts`, or of all parts if that is None."""
        names = list(self._tasks if parts is None else parts)
        tasks = [task for part in names for task in self._tasks.pop(part, [])]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=timeout_s)

    def keep_running(self, part: str, name: str, work: Callable[[], Awaitable[None]]) -> None:
        """Start `work` as a task of `part`. `name` stands for it in messages."""
        self._tasks.setdefault(part, []).append(asyncio.create_task(self.retry(name, work)))

    async def _run_sink(self, name: str) -> None:
        if name not in self._sinks:
            fresh = create_tasks(self._config, self._record)
            self._sinks[name] = next(sink for sink in fresh if sink.name == name)
        try:
            await self._sinks[name].run()
        except Exception:
            # A sink's task runs only once, so the next try needs a new one.
            self._sinks.pop(name, None)
            raise

    async def retry(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        """Run `work` again after each failure, until it returns."""
        backoff, reported = Backoff(_FIRST_RESTART_S, _LONGEST_RESTART_S), ""
        while not self._finishing:
            try:
                await work()
                return
            except StoreUnwritable:
                # The outbox raises the alarm, and the disk may have room again at any moment.
                backoff.reset()
            except Exception as error:
                if (cause := cause_of(error)) != reported:
                    reported = cause
                    message = f"{name} failed, and starts again: {cause}"
                    await self._record(Event("part_failed", time.time_ns(), message, {"part": name}))
            await asyncio.sleep(backoff.failed())
