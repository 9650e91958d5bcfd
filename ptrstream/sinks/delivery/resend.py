"""Send part of the store again. This works beside a running daemon, since sending twice does no harm."""

import asyncio
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import InputError
from ptrstream.sinks.delivery.protocol import Batch, Feed, Sink, Unavailable
from ptrstream.sinks.delivery.worker import SinkWorker
from ptrstream.store.delivery.record import Span
from ptrstream.store.delivery.spans import first_span_during, times_of

_TRIES = 6
"""After this many tries in a row without progress, the sink counts as down."""


class Resend:
    """Sends a time range to one sink. It can run once.

    Afterwards `done` and `refused` hold the number of rows of each log, and `cause` the last refusal.
    """

    def __init__(self, sink: Sink, store_path: Path, say: Callable[[str], None]) -> None:
        self.done: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()
        self.cause = ""
        self._sink = sink
        self._say = say
        self._said: set[str] = set()
        self._worker = SinkWorker(sink, store_path, self._say_once)

    async def run(
        self, period: tuple[int, int], *, set_aside_only: bool = False, forget: bool = False
    ) -> None:
        """Send the rows of `period`, which is a start and an end in nanoseconds.

        With `set_aside_only`, send only rows that the sink has refused before. With `forget`, send nothing
        and only record them as taken. Raises `InputError` if the sink is down.
        """
        worker = self._worker
        try:
            await worker.open()
            for feed in worker.feeds:
                for span in await worker.call(self._spans, feed, period, set_aside_only):
                    if forget:
                        await worker.call(self._record_sent, feed, Batch(span, []))
                    else:
                        await self._send_span(feed, span)
        finally:
            await worker.close()
            await self._sink.close()

    def _spans(self, feed: Feed, period: tuple[int, int], set_aside_only: bool) -> list[Span]:
        """Return the spans of the whole groups that have a row in `period`."""
        delivery, spans = self._worker.delivery, []
        first, last = delivery.during(feed.log, *period)
        for within in (
            delivery.set_aside(feed.log) if set_aside_only else [Span(1, delivery.newest(feed.log))]
        ):
            rest = Span(max(within.first, first), min(within.last, last))
            # A clock that stepped back leaves rows of other times in between.
            while rows := first_span_during(delivery, feed.log, rest, period):
                start, end = feed.group_of(rows.first, within), feed.group_of(rows.last, within)
                spans.append(Span(start.first, end.last))
                rest = Span(spans[-1].last + 1, rest.last)
        return spans

    async def _send_span(self, feed: Feed, span: Span) -> None:
        worker = self._worker
        rest = span
        while rest.first <= rest.last:
            batch = await worker.call(worker.batch, feed, rest)
            await self._send(feed, batch)
            await worker.call(self._record_sent, feed, batch)
            rest = Span(batch.span.last + 1, rest.last)
        if again := await worker.call(self._grown_group, feed, span):
            await self._send(feed, again)

    def _grown_group(self, feed: Feed, span: Span) -> Batch | None:
        """Return the last group of `span` again, if it has gained rows in the meantime.

        The daemon may have sent the whole group, which our part of it would then have overwritten.
        """
        delivery = self._worker.delivery
        group = feed.group_of(span.last, Span(span.first, delivery.newest(feed.log)))
        return self._worker.batch(feed, group) if group.last > span.last else None

    async def _send(self, feed: Feed, batch: Batch) -> None:
        worker, tries = self._worker, 0
        while True:
            size = batch.size
            try:
                await self._sink.send(batch)
                return worker.backoff.reset()
            except Unavailable as failure:
                tries = tries + 1 if batch.size == size else 0
                if tries == _TRIES:
                    times = await worker.call(times_of, worker.delivery, feed.log, batch.span)
                    place = f"; stopped at the {feed.log} of {iso_time(times[0])}" if times else ""
                    raise InputError(f"{self._sink.name} takes no data ({failure}){place}") from None
                self._say_once(f"takes no data ({failure}); retrying")
                await asyncio.sleep(max(worker.backoff.failed(), failure.retry_after_s))

    def _record_sent(self, feed: Feed, batch: Batch) -> None:
        delivery = self._worker.delivery
        delivery.settle(feed.log, batch.span, batch.refusal)
        counts = self.done if batch.refusal is None else self.refused
        counts[feed.log] += delivery.count(feed.log, batch.span)
        self.cause = batch.refusal or self.cause

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._say(f"{self._sink.name} {text}")
