"""Sending part of the store again. It works beside a running daemon, since sending twice does no harm."""

import asyncio
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import InputError
from ptrstream.sinks.delivery.packing import pack, times_of
from ptrstream.sinks.delivery.protocol import Batch, Feed, Sink, Unavailable
from ptrstream.sinks.delivery.worker import SinkWorker
from ptrstream.store.delivery_record import Span

_TRIES = 6
_DURING = "time_ns >= ? AND time_ns < ?"


class Resend:
    """Runs once. The counts are of rows, by log."""

    def __init__(self, sink: Sink, store_path: Path, say: Callable[[str], None]) -> None:
        self.done: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()
        self.cause = ""
        self._sink = sink
        self._say = say
        self._said: set[str] = set()
        self._lane = SinkWorker(sink, store_path, self._say_once)

    async def run(
        self, period: tuple[int, int], *, set_aside_only: bool = False, forget: bool = False
    ) -> None:
        """Send the rows of `period`, or with `forget` only count them as taken."""
        lane = self._lane
        try:
            await lane.open()
            for feed in lane.feeds:
                for span in await lane.call(self._spans, feed, period, set_aside_only):
                    if forget:
                        await lane.call(self._settle, feed, Batch(span, []))
                    else:
                        await self._send_span(feed, span)
        finally:
            await lane.close()
            await self._sink.close()

    def _spans(self, feed: Feed, period: tuple[int, int], set_aside_only: bool) -> list[Span]:
        """Whole units that have a row in `period`."""
        ledger, spans = self._lane.ledger, []
        first, last = ledger.during(feed.log, *period)
        for within in ledger.set_aside(feed.log) if set_aside_only else [Span(1, ledger.newest(feed.log))]:
            rest = Span(max(within.first, first), min(within.last, last))
            # A clock that stepped back leaves rows of other times in between.
            while start := ledger.find(feed.log, rest, last=False, where=_DURING, values=period):
                outside = f"NOT ({_DURING})"
                stop = ledger.find(feed.log, Span(start, rest.last), last=False, where=outside, values=period)
                end = ledger.find(feed.log, Span(start, stop - 1 if stop else rest.last), last=True)
                spans.append(Span(feed.unit(start, within).first, feed.unit(end, within).last))
                rest = Span(spans[-1].last + 1, rest.last)
        return spans

    async def _send_span(self, feed: Feed, span: Span) -> None:
        lane = self._lane
        rest = span
        while rest.first <= rest.last:
            parcel = await lane.call(pack, lane.ledger, feed, rest, self._sink.batch_bytes)
            await self._send(feed, parcel)
            await lane.call(self._settle, feed, parcel)
            rest = Span(parcel.span.last + 1, rest.last)
        if parcel_again := await lane.call(self._closed_meanwhile, feed, span):
            await self._send(feed, parcel_again)

    def _closed_meanwhile(self, feed: Feed, span: Span) -> Batch | None:
        """Part of an open period may have overwritten the whole, which the daemon sent in the meantime."""
        ledger = self._lane.ledger
        unit = feed.unit(span.last, Span(span.first, ledger.newest(feed.log)))
        return pack(ledger, feed, unit, self._sink.batch_bytes) if unit.last > span.last else None

    async def _send(self, feed: Feed, parcel: Batch) -> None:
        lane, tries = self._lane, 0
        while True:
            size = parcel.size
            try:
                await self._sink.send(parcel)
                return lane.succeeded()
            except Unavailable as failure:
                tries = tries + 1 if parcel.size == size else 0
                if tries == _TRIES:
                    times = await lane.call(times_of, lane.ledger, feed.log, parcel.span)
                    place = f"; stopped at the {feed.log} of {iso_time(times[0])}" if times else ""
                    raise InputError(f"{self._sink.name} takes no data ({failure}){place}") from None
                self._say_once(f"takes no data ({failure}); retrying")
                await asyncio.sleep(max(lane.failed(), failure.retry_after_s))

    def _settle(self, feed: Feed, parcel: Batch) -> None:
        ledger = self._lane.ledger
        ledger.settle(feed.log, parcel.span, parcel.refusal)
        (self.done if parcel.refusal is None else self.refused)[feed.log] += ledger.count(
            feed.log, parcel.span
        )
        self.cause = parcel.refusal or self.cause

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._say(f"{self._sink.name} {text}")
