"""The one thread on which the engine runs and the results are stored."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_HUNG_S = 300.0
"""Work that takes longer than this counts as hung. It is more than a small computer needs to compile."""


class EngineThread:
    """Runs functions one after the other on a single thread, and notices if one hangs."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "ptrstream-engine")
        self._busy_since_s: float | None = None

    async def run[T](self, work: Callable[[], T]) -> T:
        """Run `work` on the thread, and return its result."""

        def timed() -> T:
            self._busy_since_s = time.monotonic()
            try:
                return work()
            finally:
                self._busy_since_s = None

        return await asyncio.get_running_loop().run_in_executor(self._executor, timed)

    def is_alive(self) -> bool:
        """Return False if work hangs. A silent instrument or a full disk does not count as a hang."""
        since_s = self._busy_since_s
        return since_s is None or time.monotonic() - since_s < _HUNG_S

    def end_with(self, work: Callable[[], None]) -> asyncio.Future[None]:
        """Run `work` as the last function, and then end the thread."""
        last = asyncio.wrap_future(self._executor.submit(work))
        self._executor.shutdown(wait=False)
        return last
