"""An event loop for a thread that does MQTT. This module loads no MQTT library."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


@contextlib.contextmanager
def private_loop() -> Iterator[asyncio.Runner]:
    """Make an event loop for the present thread, which may block while it connects.

    It is a selector loop, which aiomqtt needs and Windows does not give by default.
    """
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.get_loop().set_default_executor(_SameThreadExecutor())
        # aiomqtt leaves the cause of each lost connection in futures that nobody reads.
        runner.get_loop().set_exception_handler(lambda loop, context: None)
        yield runner


class _SameThreadExecutor(ThreadPoolExecutor):
    """Runs the work at once, on the calling thread.

    aiomqtt connects in the loop's executor. Python would wait for a real executor's threads at exit.
    """

    def submit(self, work: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(work(*args, **options))
        except Exception as error:
            future.set_exception(error)
        return future
