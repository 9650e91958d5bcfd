"""Runs a coroutine until Ctrl-C or SIGTERM asks it to stop, on every platform."""

import asyncio
import os
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable

from ptrstream.cli.messages import say

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
_TICK_S = 0.2
_SAME_SIGNAL_S = 1.0
_SLOW_STOP_S = 2.0
_DEADLINE_S = 4.0
_LAST_MESSAGE_S = 0.1

_Work = Callable[[asyncio.Event], Awaitable[None]]


def run_until_stopped(work: _Work) -> None:
    """Run `work`. The first signal sets the event that `work` is given, and a second one exits at once."""
    # zmq.asyncio cannot use the loop that Windows has by default.
    factory = asyncio.SelectorEventLoop if sys.platform == "win32" else None
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    try:
        with asyncio.Runner(loop_factory=factory) as runner:
            runner.run(_with_signals(work))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


async def _with_signals(work: _Work) -> None:
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()
    first_at: float | None = None

    def on_signal() -> None:
        nonlocal first_at
        # A wrapper such as make or timeout passes on a signal that this process has already had.
        if first_at is None:
            first_at = loop.time()
            stop.set()
            loop.call_later(_SLOW_STOP_S, say, "Finishing the work in hand; Ctrl-C again exits at once")
        elif loop.time() - first_at > _SAME_SIGNAL_S:
            say("ptrstream: stopped at once; what is in the store is safe")
            os._exit(1)

    def tick() -> None:
        loop.call_later(_TICK_S, tick)

    try:
        for number in _SIGNALS:
            loop.add_signal_handler(number, on_signal)
    except NotImplementedError:
        for number in _SIGNALS:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(on_signal))
        # On Windows a signal does not end the loop's wait, and handlers run only between waits.
        tick()
    await work(stop)


def with_deadline(work: _Work) -> _Work:
    """Wrap `work`, so that the process ends within 5 s of a request to stop, even if something hangs."""

    async def watched(stop: asyncio.Event) -> None:
        async def arm() -> None:
            await stop.wait()
            # This is never cancelled: on exit, Python waits for threads that compile or hang on a share.
            threading.Thread(target=_exit_at_deadline, name="stop-deadline", daemon=True).start()

        arming = asyncio.create_task(arm())
        try:
            await work(stop)
        finally:
            arming.cancel()

    return watched


def _exit_at_deadline() -> None:
    time.sleep(_DEADLINE_S)
    # Standard error may be a pipe that nobody reads.
    text = "ptrstream: stopped without waiting for work that hangs; what is in the store is safe"
    writer = threading.Thread(target=say, args=(text,), daemon=True)
    writer.start()
    writer.join(_LAST_MESSAGE_S)
    os._exit(0)
