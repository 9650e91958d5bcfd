"""One stream of batches to a sink, with a thread and a connection to the store of its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from ptrstream.sinks.delivery.protocol import Feed, Sink
from ptrstream.store.delivery_record import DeliveryRecord

FIRST_RETRY_S = 0.25
LAST_RETRY_S = 10.0

_T = TypeVar("_T")


class SinkWorker:
    ledger: DeliveryRecord

    def __init__(self, sink: Sink, store_path: Path, notice: Callable[[str], None]) -> None:
        self.feeds: list[Feed] = []
        self._sink = sink
        self._store_path = store_path
        self._notice = notice
        self._thread = ThreadPoolExecutor(1, "ptrstream-sink")
        self._wait_s = 0.0

    async def call(self, work: Callable[..., _T], *arguments: object) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    async def open(self) -> None:
        """Does nothing once it has succeeded."""
        if not self.feeds:
            await self.call(self._open)

    async def close(self) -> None:
        if self.feeds:
            self.ledger.abandoned = True
        # On the thread, so that it comes after any work whose caller was cancelled.
        try:
            await self.call(lambda: self.ledger.close() if self.feeds else None)
        finally:
            self._thread.shutdown(wait=False)

    def failed(self) -> float:
        """How long to wait before the next try."""
        self._wait_s = min(max(2 * self._wait_s, FIRST_RETRY_S), LAST_RETRY_S)
        return self._wait_s

    def succeeded(self) -> None:
        self._wait_s = 0.0

    def _open(self) -> None:
        self.ledger = DeliveryRecord(self._store_path, self._sink.name)
        self.feeds = self._sink.feeds(self.ledger, self._notice)
