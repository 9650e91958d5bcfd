"""Keeps the store's summaries up with its results, on a thread and a connection of its own."""

import asyncio
import contextlib
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ptrstream.status import Monitor
from ptrstream.store.database import StoreError, StoreUnwritable, connect, naming_errors, store_file
from ptrstream.store.history import summaries as history

IDLE_S = 2.0
_LEAST_RESULTS = 32
"""Each step writes its summaries anew, and a reader takes this many from the results at no cost."""


class _Summariser:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._connection: sqlite3.Connection | None = None

    def step(self) -> bool:
        self._connection = self._connection or connect(self._file, write=True)
        with naming_errors(self._file):
            return history.step(self._connection, _LEAST_RESULTS)

    def close(self) -> None:
        if self._connection:
            self._connection.close()


async def summarise(store_path: Path, monitor: Monitor) -> None:
    """Runs until cancelled."""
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
            # Resting as long as it worked leaves a backlog half a core at most.
            await asyncio.sleep(min(time.monotonic() - began_s, IDLE_S) if worked else IDLE_S)
    finally:
        closing = loop.run_in_executor(thread, summariser.close)
        thread.shutdown(wait=False)
        await asyncio.shield(closing)
