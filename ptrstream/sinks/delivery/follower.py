"""Carries the store to one sink, for as long as that takes.

Two lanes run side by side. The live one sends the newest rows, and enters what it passes over as owed.
The other works off what is owed, and gives way to the live one, which never waits for it.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from ptrstream.model import Event
from ptrstream.sinks.delivery.packing import pack, times_of
from ptrstream.sinks.delivery.protocol import Batch, Feed, Sink, Unavailable
from ptrstream.sinks.delivery.reports import Reports
from ptrstream.sinks.delivery.worker import SinkWorker
from ptrstream.sinks.waiting import wait
from ptrstream.store.database import StoreUnwritable
from ptrstream.store.delivery_record import Span

_IDLE_LOOK_S = 1.0
_GIVE_WAY_S = 1.0
"""No longer, since on a link with a long round trip the live lane is never idle."""


class Follower:
    """Delivers at least once: the store's entries change only after the sink has answered."""

    def __init__(self, sink: Sink, store_path: Path, record: Callable[[Event], Awaitable[None]]) -> None:
        self.name = sink.name
        self._sink = sink
        self._reports = Reports(sink.name, record)
        self._live = SinkWorker(sink, store_path, self._reports.notice)
        self._behind = SinkWorker(sink, store_path, self._reports.notice)
        self._news = asyncio.Event()
        self._finishing = asyncio.Event()
        # Set by the live lane once current values are through, and cleared by any failure.
        self._current = asyncio.Event()
        self._owing = asyncio.Event()
        self._live_idle = asyncio.Event()
        self._recent_turn = True
        self._live_ended = False
        self._given_up = False
        self._quiet_until = 0.0
        self._last_growth: dict[str, tuple[int, float]] = {}

    def wake(self) -> None:
        """The store has something new."""
        self._news.set()

    def finish(self) -> None:
        """Make `run` return once it has caught up, or has failed once more."""
        self._finishing.set()
        self._news.set()

    async def run(self) -> None:
        tasks = [asyncio.create_task(self._follow_live()), asyncio.create_task(self._fill_in())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await asyncio.gather(self._live.close(), self._behind.close(), self._sink.close())
            await self._reports.flush(last=True)

    async def _follow_live(self) -> None:
        lane = self._live
        while not self._live_ended:
            self._news.clear()
            self._live_idle.clear()
            last_try = self._finishing.is_set()
            try:
                await lane.open()
                # Going to the lane's thread costs more than a look, so all feeds share one visit.
                looks = await lane.call(self._look_at_all, last_try)
                for feed, look in zip(lane.feeds, looks, strict=True):
                    if feed is not lane.feeds[0] and self._news.is_set():
                        look = await lane.call(self._look, feed, last_try)
                    await self._send_newest(feed, *look)
            except (Unavailable, StoreUnwritable) as failure:
                self._current.clear()
                await self._back_off(lane, failure)
                self._live_ended = self._given_up = last_try
                continue
            await self._reports.flush()
            self._current.set()
            self._live_ended = last_try
            if last_try or not self._news.is_set():
                self._live_idle.set()
            if not last_try:
                await wait(self._news, _IDLE_LOOK_S)
        self._current.set()
        self._owing.set()

    async def _send_newest(self, feed: Feed, head: int, parcel: Batch | None, unshown: Span | None) -> None:
        lane = self._live
        if parcel is not None:
            await self._send_while_it_moves(parcel)
            await lane.call(lane.ledger.advance, feed.log, head, parcel.span, feed.period_ns, parcel.refusal)
            if parcel.span.first > head + 1:
                self._owing.set()
            head = parcel.span.last
            await self._answered(lane, feed, parcel)
        if unshown is not None:
            # The head stays, so the whole period goes out, or is set aside, once it is closed.
            parcel = await lane.call(pack, lane.ledger, feed, unshown, self._sink.batch_bytes)
            await self._send_while_it_moves(parcel)
            await lane.call(lane.ledger.show, feed.log, head, unshown.last, feed.period_ns)
            await self._answered(lane, feed, parcel)

    def _look_at_all(self, last_try: bool) -> list[tuple[int, Batch | None, Span | None]]:
        return [self._look(feed, last_try) for feed in self._live.feeds]

    def _look(self, feed: Feed, last_try: bool) -> tuple[int, Batch | None, Span | None]:
        """The head, the newest closed units after it, and the open unit if it is not to wait any longer."""
        ledger = self._live.ledger
        head, shown = ledger.head(feed.log)
        newest = ledger.newest(feed.log)
        closed = max(feed.closed_through(newest), head)
        parcel = None
        if closed > head:
            parcel = pack(ledger, feed, Span(head + 1, closed), self._sink.batch_bytes, newest=True)
        if feed.log not in self._last_growth or self._last_growth[feed.log][0] != newest:
            self._last_growth[feed.log] = newest, time.monotonic()
        stalled = time.monotonic() - self._last_growth[feed.log][1] > feed.period_ns / 1e9
        due = newest > max(closed, shown) and (last_try or stalled)
        return head, parcel, Span(closed + 1, newest) if due else None

    async def _send_while_it_moves(self, parcel: Batch) -> None:
        """Starting afresh after every failure might never get a whole spectrum over a bad link."""
        while True:
            size = parcel.size
            try:
                return await self._send(parcel)
            except Unavailable as failure:
                if parcel.size == size or self._finishing.is_set():
                    raise
                self._live.succeeded()
                await self._back_off(self._live, failure)

    async def _fill_in(self) -> None:
        lane = self._behind
        batch: tuple[Feed, Batch] | None = None
        while True:
            await self._current.wait()
            if self._given_up:
                return
            self._owing.clear()
            last_look, last_try = self._live_ended, self._finishing.is_set()
            try:
                await lane.open()
                if batch := batch or await lane.call(self._next_owed):
                    feed, parcel = batch
                    await wait(self._live_idle, _GIVE_WAY_S)
                    await self._send(parcel)
                    await lane.call(lane.ledger.settle, feed.log, parcel.span, parcel.refusal)
                    batch = None
                    await self._answered(lane, feed, parcel)
                    continue
            except (Unavailable, StoreUnwritable) as failure:
                await self._back_off(lane, failure)
                if last_try:
                    return
                if not self._live_ended:
                    self._current.clear()
                    self._news.set()
                continue
            await self._reports.up(lane)
            if last_look:
                return
            await self._owing.wait()

    def _next_owed(self) -> tuple[Feed, Batch] | None:
        ledger = self._behind.ledger
        # By turns: a hiccup's gap closes at once, and retention is still freed from the old end.
        self._recent_turn = not self._recent_turn
        # Events come last among the feeds, and first here: they are few, and explain the rest.
        for feed in reversed(self._behind.feeds):
            if owed := ledger.owed(feed.log, newest=self._recent_turn):
                return feed, pack(ledger, feed, owed, self._sink.batch_bytes)
        return None

    async def _send(self, parcel: Batch) -> None:
        if (wait_s := self._quiet_until - time.monotonic()) > 0:
            await wait(self._finishing, wait_s)
            if self._finishing.is_set():
                raise _AskedToWait
        await self._sink.send(parcel)

    async def _answered(self, lane: SinkWorker, feed: Feed, parcel: Batch) -> None:
        lane.succeeded()
        await self._reports.up(lane)
        if parcel.refusal is not None:
            self._reports.refused(
                await lane.call(times_of, lane.ledger, feed.log, parcel.span), parcel.refusal
            )
        await self._reports.flush()

    async def _back_off(self, lane: SinkWorker, failure: Unavailable | StoreUnwritable) -> None:
        if isinstance(failure, Unavailable) and not isinstance(failure, _AskedToWait):
            self._quiet_until = max(self._quiet_until, time.monotonic() + failure.retry_after_s)
            await self._reports.down(lane, str(failure))
        await wait(self._finishing, max(lane.failed(), self._quiet_until - time.monotonic()))


class _AskedToWait(Unavailable):
    """The follower is finishing before the time that the sink has named. That has been reported already."""

    def __init__(self) -> None:
        super().__init__("asked to wait")
