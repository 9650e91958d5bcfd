"""The slow work on the store: writing checkpoints, and deleting results that are past the limits."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ptrstream.config import Config
from ptrstream.config.sections.store import StoreConfig
from ptrstream.model import Event
from ptrstream.sinks.registry import sink_names
from ptrstream.store import checkpoints, retention
from ptrstream.store.checkpoints import StreamPosition
from ptrstream.store.database import StoreUnwritable, as_store_error, connect

_RETENTION_EVERY_S = 2.0
_BETWEEN_STEPS_S = 0.005
_REPORT_EVERY_S = 3600.0
_SINK_GRACE_S = 60.0
"""A sink still counts for this long after it has left the config, which may have been saved only in part."""


class StoreMaintenance:
    """Does the slow work on a thread and a connection of its own, so that the engine need not wait."""

    def __init__(self, file: Path, config: Config, record: Callable[[Event], Awaitable[None]]) -> None:
        self.config = config
        self._file = file
        self._record = record
        self._connection = connect(file, write=True)
        self._thread = ThreadPoolExecutor(1, "ptrstream-maintenance")
        self._sinks_seen_s: dict[str, float] = {}
        self._unsent = 0
        self._unsent_reported_s = self._held_s = -math.inf

    async def save_checkpoint(self, stream_position: StreamPosition, pack: Callable[[], bytes]) -> None:
        """Write the source's position, and the engine's state as `pack` returns it.

        Packing always runs on this one thread, so each checkpoint can reuse the memory of the last.
        """
        await asyncio.get_running_loop().run_in_executor(
            self._thread, lambda: checkpoints.write(self._connection, self._file, stream_position, pack())
        )

    async def enforce_limits(self) -> None:
        """Keep the store within the limits of [store], until cancelled."""
        loop = asyncio.get_running_loop()
        while True:
            limits, now_s = self.config.store, time.monotonic()
            self._sinks_seen_s |= dict.fromkeys(sink_names(self.config), now_s)
            sinks = [name for name, seen_s in self._sinks_seen_s.items() if now_s - seen_s < _SINK_GRACE_S]
            more = False
            if limits.max_age_days is not None or limits.max_size_gb is not None:
                step = await loop.run_in_executor(self._thread, self._delete_some, limits, sinks)
                await self._report(step)
                more = step.more
            await asyncio.sleep(_BETWEEN_STEPS_S if more else _RETENTION_EVERY_S)

    async def close(self) -> None:
        """Close the connection, once the work in hand is done."""
        closing = asyncio.get_running_loop().run_in_executor(self._thread, self._connection.close)
        self._thread.shutdown(wait=False)
        await asyncio.shield(closing)

    async def report_unsent(self) -> None:
        """Record an event if results have been deleted before every sink had them."""
        if count := self._unsent:
            self._unsent, self._unsent_reported_s = 0, time.monotonic()
            message = f"results deleted before every sink had them, as store.drop_unsent allows: {count}"
            await self._record(Event("unsent_dropped", time.time_ns(), message, {"count": count}))

    def _delete_some(self, limits: StoreConfig, sinks: list[str]) -> retention.RetentionStep:
        # The outbox raises the alarm.
        with contextlib.suppress(StoreUnwritable), as_store_error(self._file):
            return retention.step(self._connection, limits, sinks, time.time_ns())
        return retention.RetentionStep(more=False)

    async def _report(self, step: retention.RetentionStep) -> None:
        now_s = time.monotonic()
        self._unsent += step.unsent
        if not step.more and now_s - self._unsent_reported_s >= _REPORT_EVERY_S:
            await self.report_unsent()
        if step.held and now_s - self._held_s >= _REPORT_EVERY_S:
            message = "the store is past its limit, but keeps the results that a sink has yet to take"
            await self._record(Event("retention_held", time.time_ns(), message))
        if step.held:
            self._held_s = now_s
