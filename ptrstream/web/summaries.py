"""The task that keeps the store's summaries up to date, on a thread and a connection of its own."""

import asyncio
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ptrstream.status import StatusMonitor
from ptrstream.store.database import (
    Connection,
    StoreError,
    StoreUnwritable,
    as_store_error,
    connect,
    store_file,
)
from ptrstream.store.history import summaries

IDLE_S = 2.0
_MIN_RESULTS = 32
"""A step waits for this many results, because it rewrites its summaries. So few are fast to read directly."""


class _Summariser:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._connection: Connection | None = None

    def step(self) -> bool:
        self._connection = self._connection or connect(self._file, write=True)
        with as_store_error(self._file):
            return summaries.step(self._connection, _MIN_RESULTS)

    def close(self) -> None:
        if self._connection:
            self._connection.close()


async def summarise(store_path: Path, monitor: StatusMonitor) -> None:
    """Summarise new results until cancelled. A failure becomes a warning of `monitor`."""
    summariser, thread = _Summariser(store_file(store_path)), ThreadPoolExecutor(1, "ptrstream-history")
    loop = asyncio.get_running_loop()
    try:
        while True:
            began_s, worked = time.monotonic(), False
            try:
                # A full disk has an alarm of its own.
                with contextlib.suppress(StoreUnwritable):
                    worked = await loop.run_in_executor(thread, summariser.step)
                monitor.warn("history", None)
            except StoreError as error:
                monitor.warn("history", f"long ranges cannot be drawn: {error}")
            # Pausing for as long as the step took limits the work on a backlog to half a core.
            await asyncio.sleep(min(time.monotonic() - began_s, IDLE_S) if worked else IDLE_S)
    finally:
        closing = loop.run_in_executor(thread, summariser.close)
        thread.shutdown(wait=False)
        await asyncio.shield(closing)
