"""A thread that reads the store for a sink, so that the event loop never waits for the disk."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ptrstream._support.retry import Backoff
from ptrstream.sinks.delivery.feeds import fill_batch
from ptrstream.sinks.delivery.protocol import Batch, Feed, Sink
from ptrstream.store.delivery.record import DeliveryRecord, Span

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 10.0


class SinkWorker:
    """What one stream of batches needs: a thread, a connection to the store, feeds, and a retry pause."""

    delivery: DeliveryRecord
    """Exists after `open`. Use it only through `call`."""

    def __init__(self, sink: Sink, store_path: Path, notice: Callable[[str], None]) -> None:
        self.feeds: list[Feed] = []
        self.backoff = Backoff(FIRST_RETRY_S, LONGEST_RETRY_S)
        self._sink = sink
        self._store_path = store_path
        self._notice = notice
        self._thread = ThreadPoolExecutor(1, "ptrstream-sink")

    async def call[T](self, work: Callable[..., T], *arguments: object) -> T:
        """Run ``work(*arguments)`` on the worker's thread."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)

    def batch(self, feed: Feed, within: Span, newest: bool = False) -> Batch:
        """Fill a batch of the size that the sink wants. Use it only through `call`."""
        return fill_batch(self.delivery, feed, within, self._sink.batch_bytes, newest=newest)

    async def open(self) -> None:
        """Connect to the store and make the feeds, unless that is done already."""
        if not self.feeds:
            await self.call(self._open)

    async def close(self) -> None:
        """Stop any reading, and close the connection to the store."""
        if self.feeds:
            self.delivery.abandoned = True
        # This runs on the thread, so that it comes after any work whose caller was cancelled.
        try:
            await self.call(lambda: self.delivery.close() if self.feeds else None)
        finally:
            self._thread.shutdown(wait=False)

    def _open(self) -> None:
        self.delivery = DeliveryRecord(self._store_path, self._sink.name)
        self.feeds = self._sink.feeds(self.delivery, self._notice)
