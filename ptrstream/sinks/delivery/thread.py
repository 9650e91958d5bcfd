"""A follower on a thread of its own.

Its loop is a selector loop on every system, as MQTT needs, and is never busy with anything else.
"""

import asyncio
import contextlib
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from ptrstream.model import Event
from ptrstream.mqtt.client import private_loop
from ptrstream.sinks.waiting import wait
from ptrstream.store.database import StoreError

_IDLE_LOOK_S = 0.5
_CLOSE_S = 0.5

_T = TypeVar("_T")


class FollowerThread(ABC):
    """Runs `_work` on a thread of its own, with a follower's face towards the daemon."""

    def __init__(self, name: str, record: Callable[[Event], Awaitable[None]] | None) -> None:
        self.name = name
        self._record = record
        self._news = asyncio.Event()
        self._finishing = asyncio.Event()
        self._told: list[Future[None]] = []
        self._task: asyncio.Task[Any] | None = None
        self._cancelled = self._finish_asked = False

    def wake(self) -> None:
        """The store has something new."""
        self._there(self._news.set)

    def finish(self) -> None:
        """Make `run` return once it has caught up, or has failed once more."""
        self._finish_asked = True
        self._there(self._finishing.set)
        self.wake()

    async def run(self) -> None:
        await self._apart(self._work)

    @abstractmethod
    async def _work(self) -> None: ...

    async def _apart(self, work: Callable[[], Coroutine[Any, Any, _T]]) -> _T:
        self._home = asyncio.get_running_loop()
        outcome: Future[_T] = Future()
        outcome.set_running_or_notify_cancel()

        async def begin() -> _T:
            self._task = asyncio.current_task()
            if self._finish_asked:
                self._finishing.set()
            if self._cancelled:
                raise asyncio.CancelledError
            return await work()

        def run() -> None:
            try:
                with private_loop() as runner:
                    value = runner.run(begin())
                outcome.set_result(value)
            except BaseException as error:
                outcome.set_exception(error)

        # A daemon thread: a connection attempt that hangs cannot delay an exit.
        thread = threading.Thread(target=run, name="ptrstream-courier", daemon=True)
        thread.start()
        try:
            value = await asyncio.wrap_future(outcome)
        except asyncio.CancelledError:
            self._cancelled = True
            if self._task is not None:
                self._there(self._task.cancel)
            await asyncio.to_thread(thread.join, _CLOSE_S)
            raise
        await asyncio.gather(*map(asyncio.wrap_future, self._told))
        return value

    def _there(self, call: Callable[[], object]) -> None:
        if self._task is not None:
            with contextlib.suppress(RuntimeError):  # Its loop has ended.
                self._task.get_loop().call_soon_threadsafe(call)

    def _tell(self, kind: str, text: str) -> None:
        """Never waits, so that a report cannot delay an alarm."""
        event = Event(kind, time.time_ns(), f"{self.name} {text}", {"sink": self.name})

        async def record() -> None:
            # The daemon reports a failing store itself.
            with contextlib.suppress(StoreError):
                if self._record is not None:
                    await self._record(event)

        if not self._cancelled:
            self._told = [told for told in self._told if not told.done()]
            self._told.append(asyncio.run_coroutine_threadsafe(record(), self._home))

    async def _idle(self) -> None:
        # Other processes write to the store too, and wake nobody.
        await wait(self._news, _IDLE_LOOK_S)
