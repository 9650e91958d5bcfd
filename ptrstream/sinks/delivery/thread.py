"""The base of a `SinkTask` that runs on a thread of its own.

The thread's event loop is a selector loop on every system, as MQTT needs. It has no other work, so an alarm
is never delayed by the rest of the daemon.
"""

import asyncio
import contextlib
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any

from ptrstream.model import Event
from ptrstream.mqtt.loop import private_loop
from ptrstream.sinks.delivery.task import Answer, RecordEvent, wait_for_event
from ptrstream.store.database import StoreError

_IDLE_CHECK_S = 0.5
_CLOSE_S = 0.5


class ThreadedTask(ABC):
    """Runs `_work` on its own thread. The public methods are called on the daemon's event loop."""

    def __init__(self, name: str, record_event: RecordEvent | None) -> None:
        self.name = name
        self._record_event = record_event
        self._new_rows = asyncio.Event()
        self._finishing = asyncio.Event()
        self._reports: list[Future[None]] = []
        self._task: asyncio.Task[Any] | None = None
        self._cancelled = self._finish_asked = False

    def wake(self) -> None:
        self._call_on_thread(self._new_rows.set)

    def finish(self) -> None:
        self._finish_asked = True
        self._call_on_thread(self._finishing.set)
        self.wake()

    async def run(self) -> None:
        await self._run_on_thread(self._work)

    @abstractmethod
    async def send_pending_events(self) -> Answer: ...

    @abstractmethod
    async def _work(self) -> None:
        """Do the work of `run`. This is called on the task's own thread."""

    async def _run_on_thread[T](self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        self._daemon_loop = asyncio.get_running_loop()
        outcome: Future[T] = Future()
        outcome.set_running_or_notify_cancel()

        async def begin() -> T:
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

        # Python does not wait for such a thread, so a connection attempt that hangs cannot delay an exit.
        thread = threading.Thread(target=run, name="ptrstream-notifier", daemon=True)
        thread.start()
        try:
            value = await asyncio.wrap_future(outcome)
        except asyncio.CancelledError:
            self._cancelled = True
            if self._task is not None:
                self._call_on_thread(self._task.cancel)
            await asyncio.to_thread(thread.join, _CLOSE_S)
            raise
        await asyncio.gather(*map(asyncio.wrap_future, self._reports))
        return value

    def _call_on_thread(self, call: Callable[[], object]) -> None:
        if self._task is not None:
            with contextlib.suppress(RuntimeError):  # Its loop has ended.
                self._task.get_loop().call_soon_threadsafe(call)

    def _report(self, kind: str, text: str) -> None:
        """Hand an event to the daemon. This never waits, so that a report cannot delay an alarm."""
        event = Event(kind, time.time_ns(), f"{self.name} {text}", {"sink": self.name})

        async def record() -> None:
            # The daemon reports a failing store itself.
            with contextlib.suppress(StoreError):
                if self._record_event is not None:
                    await self._record_event(event)

        if not self._cancelled:
            self._reports = [report for report in self._reports if not report.done()]
            self._reports.append(asyncio.run_coroutine_threadsafe(record(), self._daemon_loop))

    async def _wait_for_new_rows(self) -> None:
        # Other processes write to the store too, and wake nobody.
        await wait_for_event(self._new_rows, _IDLE_CHECK_S)
