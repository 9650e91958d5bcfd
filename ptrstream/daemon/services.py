"""The parts that run beside the engine. One that fails starts again, and stops no other."""

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable, Collection

from ptrstream.config import Config
from ptrstream.config.affects import Affects, declared_effects
from ptrstream.model import Event, Spectrum, cause_of
from ptrstream.sinks.configured import open_followers
from ptrstream.sources.outside.channels import OutsideChannels
from ptrstream.status import Monitor
from ptrstream.store.database import StoreUnwritable
from ptrstream.web.api.live import Live
from ptrstream.web.server import serve

FIRST_RESTART_S = 1.0
LAST_RESTART_S = 30.0
_END_S = 2.0
_PARTS = {"sinks": Affects.SINKS, "outside": Affects.OUTSIDE, "web": Affects.WEB}


class Services:
    def __init__(
        self, config: Config, monitor: Monitor, record: Callable[[Event], Awaitable[None]], live: Live
    ) -> None:
        """Reads the secrets, so that a missing one stops the start, but connects to nothing yet."""
        self._config = config
        self._monitor = monitor
        self._record = record
        self._live = live
        self._followers = {follower.name: follower for follower in open_followers(config, record)}
        self._outside = OutsideChannels(config)
        self._tasks: dict[str, list[asyncio.Task[None]]] = {}
        self._finishing = False
        config.web.read_token()

    def start(self, parts: Collection[str] = ("sinks", "outside", "web")) -> None:
        if "sinks" in parts:
            for name in self._followers:
                self.keep_running("sinks", name, functools.partial(self._follow, name))
        if "outside" in parts and self._config.outside:
            self.keep_running("outside", "outside channels", lambda: self._outside.run(self._record))
        if "web" in parts:
            self.keep_running("web", "the web server", lambda: serve(self._config, self._monitor, self._live))

    def join(self, spectrum: Spectrum) -> Spectrum:
        return self._outside.join(spectrum)

    def wake(self) -> None:
        for follower in self._followers.values():
            follower.wake()

    async def change(self, new: "Services", sections: Collection[str]) -> None:
        """Take over those parts of `new`, which was never started, that the changed sections concern."""
        effects = declared_effects(type(self._config))
        parts = {part for part, flag in _PARTS.items() if any(flag in effects[name] for name in sections)}
        await self.cancel(parts, _END_S)
        self._config = self._monitor.config = new._config
        if "sinks" in parts:
            self._followers = new._followers
        if "outside" in parts:
            self._outside = new._outside
        self.start(parts)

    async def drain(self, timeout_s: float) -> None:
        """Let the sinks catch up."""
        self._finishing = True
        for follower in self._followers.values():
            follower.finish()
        if sending := self._tasks.get("sinks"):
            await asyncio.wait(sending, timeout=timeout_s)

    async def cancel(self, parts: Collection[str] | None, timeout_s: float) -> None:
        """None stands for all parts."""
        names = list(self._tasks if parts is None else parts)
        tasks = [task for part in names for task in self._tasks.pop(part, [])]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=timeout_s)

    def keep_running(self, part: str, name: str, work: Callable[[], Awaitable[None]]) -> None:
        self._tasks.setdefault(part, []).append(asyncio.create_task(self.restart(name, work)))

    async def _follow(self, name: str) -> None:
        if name not in self._followers:
            fresh = open_followers(self._config, self._record)
            self._followers[name] = next(follower for follower in fresh if follower.name == name)
        try:
            await self._followers[name].run()
        except Exception:
            # A follower runs once.
            self._followers.pop(name, None)
            raise

    async def restart(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        """Run `work` again after each failure, until it returns."""
        wait_s, reported = FIRST_RESTART_S, ""
        while not self._finishing:
            try:
                await work()
                return
            except StoreUnwritable:
                # The outbox raises the alarm, and the disk may have room again at any moment.
                wait_s = FIRST_RESTART_S
            except Exception as error:
                if (cause := cause_of(error)) != reported:
                    reported = cause
                    message = f"{name} failed, and starts again: {cause}"
                    await self._record(Event("part_failed", time.time_ns(), message, {"part": name}))
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, LAST_RESTART_S)
