"""Run a source's blocking work on a thread, so that the event loop only waits."""

import asyncio
import collections
import contextlib
import queue
import threading
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import Future

from ptrstream.model import Event, Spectrum

Batch = list[Spectrum | Event]
_CLOSE_WAIT_S = 1.0


async def batches(
    step: Callable[[], Batch], stop: threading.Event, close: Callable[[], None] = lambda: None
) -> AsyncGenerator[Spectrum | Event]:
    """Yield the items that `step` returns. It is called again, on one thread, when they are used up.

    `step` may block until `stop` is set. The thread is a daemon, so that a hanging network share cannot keep
    the process from ending.
    """
    requests: queue.SimpleQueue[Future[Batch] | None] = queue.SimpleQueue()
    closed: Future[None] = Future()
    closed.set_running_or_notify_cancel()

    def serve() -> None:
        try:
            while (request := requests.get()) is not None:
                if request.set_running_or_notify_cancel():
                    try:
                        request.set_result(step())
                    except Exception as error:
                        request.set_exception(error)
                del request
        finally:
            close()
            closed.set_result(None)

    async def take() -> collections.deque[Spectrum | Event]:
        request: Future[Batch] = Future()
        requests.put(request)
        return collections.deque(await asyncio.wrap_future(request))

    threading.Thread(target=serve, name="source", daemon=True).start()
    try:
        while True:
            items = await take()
            while items:
                yield items.popleft()
    finally:
        stop.set()
        requests.put(None)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(closed), _CLOSE_WAIT_S)
