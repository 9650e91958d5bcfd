"""Send everything in the store to one sink, however long the sink is down.

Two workers run side by side. The live worker sends the newest rows, and enters the rows that it skips in
the sink's backlog. The backlog worker sends those. It gives way to the live worker, so current values never
wait behind old ones.
"""

import asyncio
import time
from pathlib import Path
from typing import NamedTuple

from ptrstream.sinks.delivery.protocol import Batch, Feed, Sink, Unavailable
from ptrstream.sinks.delivery.reports import SinkReports
from ptrstream.sinks.delivery.task import Answer, RecordEvent, wait_for_event
from ptrstream.sinks.delivery.worker import SinkWorker
from ptrstream.store.database import StoreError, StoreUnwritable
from ptrstream.store.delivery.progress import EVENTS
from ptrstream.store.delivery.record import Span
from ptrstream.store.delivery.spans import times_of

_IDLE_CHECK_S = 1.0
"""Seconds between checks of the store, if nobody calls `wake`."""
_GIVE_WAY_S = 1.0
"""The longest that the backlog waits for the live worker, which on a slow link is never idle."""


class _NewRows(NamedTuple):
    """What the live worker has to send from one feed."""

    head: int
    """The id of the last row that has been sent, or entered in the backlog."""
    batch: Batch | None
    """The newest complete groups after the head."""
    unfinished: Span | None
    """The group that is still open, if it is to be sent now, because spectra have stopped coming."""


class Follower:
    """The `SinkTask` of a sink that takes results.

    Every row is delivered at least once: the store records it as sent only after the sink has answered.
    """

    def __init__(self, sink: Sink, store_path: Path, record_event: RecordEvent | None) -> None:
        self.name = sink.name
        self.sink = sink
        self._reports = SinkReports(sink.name, record_event)
        self._live = SinkWorker(sink, store_path, self._reports.notice)
        self._backlog = SinkWorker(sink, store_path, self._reports.notice)
        self._new_rows = asyncio.Event()
        self._finishing = asyncio.Event()
        # The live worker sets this once current values are through. Any failure clears it.
        self._up_to_date = asyncio.Event()
        self._backlog_grew = asyncio.Event()
        self._live_idle = asyncio.Event()
        self._newest_backlog_first = True
        self._live_ended = False
        self._given_up = False
        self._send_nothing_before = 0.0
        # For each log: the id of its newest row, and when that was first seen.
        self._last_growth: dict[str, tuple[int, float]] = {}

    def wake(self) -> None:
        self._new_rows.set()

    def finish(self) -> None:
        self._finishing.set()
        self._new_rows.set()

    async def run(self) -> None:
        tasks = [asyncio.create_task(self._send_live()), asyncio.create_task(self._send_backlog())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await self._close()
            await self._reports.flush(last=True)

    async def send_pending_events(self) -> Answer:
        # Nothing is recorded as sent. That is left to the daemon, and sending twice does no harm.
        worker = self._live
        try:
            await worker.open()
            feed = next(feed for feed in worker.feeds if feed.log == EVENTS)
            head, _ = await worker.call(worker.delivery.head, EVENTS)
            if (newest := await worker.call(worker.delivery.newest, EVENTS)) <= head:
                return Answer(self.name, True, "nothing was waiting")
            batch = await worker.call(lambda: worker.batch(feed, Span(head + 1, newest), newest=True))
            await self.sink.send(batch)
        except (Unavailable, StoreError) as failure:
            return Answer(self.name, False, str(failure))
        finally:
            await self._close()
        return Answer(self.name, not batch.refusal, batch.refusal or "took the newest events")

    async def _close(self) -> None:
        await asyncio.gather(self._live.close(), self._backlog.close(), self.sink.close())

    async def _send_live(self) -> None:
        worker = self._live
        while not self._live_ended:
            self._new_rows.clear()
            self._live_idle.clear()
            last_try = self._finishing.is_set()
            try:
                await worker.open()
                # A switch to the worker's thread costs more than a check, so all feeds are checked in one.
                found = await worker.call(self._check_all_feeds, last_try)
                for feed, rows in zip(worker.feeds, found, strict=True):
                    if feed is not worker.feeds[0] and self._new_rows.is_set():
                        rows = await worker.call(self._check_feed, feed, last_try)
                    await self._send_new_rows(feed, rows)
            except (Unavailable, StoreUnwritable) as failure:
                self._up_to_date.clear()
                await self._pause_after(failure, worker)
                self._live_ended = self._given_up = last_try
                continue
            await self._reports.flush()
            self._up_to_date.set()
            self._live_ended = last_try
            if last_try or not self._new_rows.is_set():
                self._live_idle.set()
            if not last_try:
                await wait_for_event(self._new_rows, _IDLE_CHECK_S)
        # Wake the backlog worker, so that it can end too.
        self._up_to_date.set()
        self._backlog_grew.set()

    def _check_all_feeds(self, last_try: bool) -> list[_NewRows]:
        return [self._check_feed(feed, last_try) for feed in self._live.feeds]

    def _check_feed(self, feed: Feed, last_try: bool) -> _NewRows:
        delivery = self._live.delivery
        head, sent_unfinished = delivery.head(feed.log)
        newest = delivery.newest(feed.log)
        closed = max(feed.closed_through(newest), head)
        batch = self._live.batch(feed, Span(head + 1, closed), newest=True) if closed > head else None
        if feed.log not in self._last_growth or self._last_growth[feed.log][0] != newest:
            self._last_growth[feed.log] = newest, time.monotonic()
        stalled = time.monotonic() - self._last_growth[feed.log][1] > feed.period_ns / 1e9
        due = newest > max(closed, sent_unfinished) and (last_try or stalled)
        return _NewRows(head, batch, Span(closed + 1, newest) if due else None)

    async def _send_new_rows(self, feed: Feed, rows: _NewRows) -> None:
        worker, (head, batch, unfinished) = self._live, rows
        if batch is not None:
            await self._send_while_progressing(batch)
            await worker.call(
                worker.delivery.advance, feed.log, head, batch.span, feed.period_ns, batch.refusal
            )
            if batch.span.first > head + 1:
                self._backlog_grew.set()
            head = batch.span.last
            await self._report_answer(worker, feed, batch)
        if unfinished is not None:
            # The head does not move, so the whole group is sent, or set aside, once it is complete.
            batch = await worker.call(worker.batch, feed, unfinished)
            await self._send_while_progressing(batch)
            await worker.call(worker.delivery.set_head, feed.log, head, unfinished.last, feed.period_ns)
            await self._report_answer(worker, feed, batch)

    async def _send_while_progressing(self, batch: Batch) -> None:
        """Try the same batch again, for as long as each try gets a part of it through.

        Starting with a new batch after every failure might never get a whole spectrum over a bad link.
        """
        while True:
            size = batch.size
            try:
                return await self._send(batch)
            except Unavailable as failure:
                if batch.size == size or self._finishing.is_set():
                    raise
                self._live.backoff.reset()
                await self._pause_after(failure, self._live)

    async def _send_backlog(self) -> None:
        worker = self._backlog
        current: tuple[Feed, Batch] | None = None
        while True:
            await self._up_to_date.wait()
            if self._given_up:
                return
            self._backlog_grew.clear()
            last_check, last_try = self._live_ended, self._finishing.is_set()
            try:
                await worker.open()
                if current := current or await worker.call(self._next_of_backlog):
                    feed, batch = current
                    await wait_for_event(self._live_idle, _GIVE_WAY_S)
                    await self._send(batch)
                    await worker.call(worker.delivery.settle, feed.log, batch.span, batch.refusal)
                    current = None
                    await self._report_answer(worker, feed, batch)
                    continue
            except (Unavailable, StoreUnwritable) as failure:
                await self._pause_after(failure, worker)
                if last_try:
                    return
                if not self._live_ended:
                    self._up_to_date.clear()
                    self._new_rows.set()
                continue
            await self._reports.up(worker)
            if last_check:
                return
            await self._backlog_grew.wait()

    def _next_of_backlog(self) -> tuple[Feed, Batch] | None:
        worker = self._backlog
        # The newest and the oldest gap take turns. The gap of a short outage then closes at once, and
        # retention can still delete from the old end.
        self._newest_backlog_first = not self._newest_backlog_first
        # Events are the last feed, but go first here: they are few, and they explain the rest.
        for feed in reversed(worker.feeds):
            if unsent := worker.delivery.backlog_span(feed.log, newest=self._newest_backlog_first):
                return feed, worker.batch(feed, unsent)
        return None

    async def _send(self, batch: Batch) -> None:
        if (wait_s := self._send_nothing_before - time.monotonic()) > 0:
            await wait_for_event(self._finishing, wait_s)
            if self._finishing.is_set():
                raise _AskedToWait
        await self.sink.send(batch)

    async def _report_answer(self, worker: SinkWorker, feed: Feed, batch: Batch) -> None:
        worker.backoff.reset()
        await self._reports.up(worker)
        if batch.refusal is not None:
            times_ns = await worker.call(times_of, worker.delivery, feed.log, batch.span)
            self._reports.refused(times_ns, batch.refusal)
        await self._reports.flush()

    async def _pause_after(self, failure: Unavailable | StoreUnwritable, worker: SinkWorker) -> None:
        if isinstance(failure, Unavailable) and not isinstance(failure, _AskedToWait):
            allowed_at = time.monotonic() + failure.retry_after_s
            self._send_nothing_before = max(self._send_nothing_before, allowed_at)
            await self._reports.down(worker, str(failure))
        wait_s = max(worker.backoff.failed(), self._send_nothing_before - time.monotonic())
        await wait_for_event(self._finishing, wait_s)


class _AskedToWait(Unavailable):
    """The follower must finish before the time that the sink has named. The outage is reported already."""

    def __init__(self) -> None:
        super().__init__("asked to wait")
