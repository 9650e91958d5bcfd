"""Read the store for a sink: each event, each result, or each window of results. Fill batches from that."""

from collections.abc import Callable
from itertools import chain

from ptrstream.model import Event, Method, Result
from ptrstream.products.windows import Window, period_at
from ptrstream.sinks.delivery.protocol import Batch, Feed
from ptrstream.store.database import StoreError
from ptrstream.store.delivery.progress import EVENTS, RESULTS
from ptrstream.store.delivery.record import DeliveryRecord, Span
from ptrstream.store.delivery.spans import begins_period, window_around

_MAX_BATCH_ROWS = 1_000
"""Without this limit, small rows would keep current values waiting while a whole backlog is read."""


class _RowByRow:
    """The part of a `Feed` that makes each row a group of its own."""

    period_ns = 0

    def closed_through(self, newest: int) -> int:
        return newest

    def group_of(self, row_id: int, within: Span) -> Span:
        return Span(row_id, row_id)


class ResultFeed(_RowByRow):
    """Encodes each result."""

    log = RESULTS

    def __init__(self, delivery: DeliveryRecord, encode: Callable[[Result], bytes]) -> None:
        self._delivery = delivery
        self._encode = encode

    def encode(self, group: Span) -> bytes:
        return b"".join(map(self._encode, self._delivery.results_in(group)))


class EventFeed(_RowByRow):
    """Encodes each event.

    `encode` gets the event, the number of earlier events with the same type and time, and the method of the
    results at that time, if there are any.
    """

    log = EVENTS

    def __init__(
        self, delivery: DeliveryRecord, encode: Callable[[Event, int, Method | None], bytes]
    ) -> None:
        self._delivery = delivery
        self._encode = encode

    def encode(self, group: Span) -> bytes:
        return b"".join(
            self._encode(event, earlier, self._delivery.method_at(event.time_ns))
            for event, earlier in self._delivery.events_in(group)
        )


class WindowFeed:
    """Encodes each window of results. This is how a sink sends a product, such as the mean of each minute.

    The windows are those of `cut_windows`. They are found by row id, from the store alone, so they are the
    same however delivery was interrupted.
    """

    log = RESULTS

    def __init__(self, delivery: DeliveryRecord, encode: Callable[[Window], bytes], period_ns: int) -> None:
        self.period_ns = period_ns
        self._delivery = delivery
        self._encode = encode
        self._open_window = Span(1, 1)

    def closed_through(self, newest: int) -> int:
        # Only the rows since the last call are scanned, and the last row of that call, to join them to it.
        known = self._open_window
        first = self.group_of(newest, Span(known.last, newest)).first
        self._open_window = Span(known.first if first == known.last else first, max(newest, 1))
        return self._open_window.first - 1

    def group_of(self, row_id: int, within: Span) -> Span:
        return window_around(self._delivery, row_id, within, self.period_ns)

    def encode(self, group: Span) -> bytes:
        results = self._delivery.results_in(group)
        if (first := next(results, None)) is None:
            return b""
        start_ns, end_ns = period_at(first.time_ns, self.period_ns)
        is_first = begins_period(self._delivery, group, start_ns, end_ns)
        return self._encode(Window(start_ns, end_ns, chain([first], results), is_first))


class FeedWithQuality:
    """Adds to a feed the quality of a result where that is new, and again in each `every_s` of the clock.

    The store alone decides where, so batches and restarts change nothing. Qualities that alternate with the
    reagent ion are not sent again at each switch.
    """

    def __init__(
        self, feed: Feed, delivery: DeliveryRecord, encode: Callable[[Result], bytes], every_s: int
    ) -> None:
        self.log, self.period_ns = feed.log, feed.period_ns
        self._feed = feed
        self._delivery = delivery
        self._encode = encode
        self._every_ns = every_s * 10**9

    def closed_through(self, newest: int) -> int:
        return self._feed.closed_through(newest)

    def group_of(self, row_id: int, within: Span) -> Span:
        return self._feed.group_of(row_id, within)

    def encode(self, group: Span) -> bytes:
        due = self._delivery.first_with_quality(group, self._every_ns)
        return b"".join((self._feed.encode(group), *map(self._encode, due)))


def fill_batch(
    delivery: DeliveryRecord, feed: Feed, within: Span, size: int, *, newest: bool = False
) -> Batch:
    """Encode whole groups of rows until they reach `size` bytes.

    They are taken from the old end of `within`, or with `newest` from its new end. The batch's span also
    covers the ids around them that have no row.
    """
    parts: list[bytes] = []
    rest, refusal, rows = within, None, 0
    while size > 0 and rows < _MAX_BATCH_ROWS:
        if not (row_id := delivery.find(feed.log, rest, last=newest)):
            rest = Span(within.first, within.first - 1) if newest else Span(within.last + 1, within.last)
            break
        group = feed.group_of(row_id, rest)
        rest = Span(rest.first, group.first - 1) if newest else Span(group.last + 1, rest.last)
        rows += group.last - group.first + 1
        try:
            parts.append(feed.encode(group))
            size -= len(parts[-1])
        except StoreError:
            raise
        except Exception as error:  # One damaged row must not hold up all after it.
            refusal = f"it cannot be encoded: {type(error).__name__}: {error}"[:300]
        if rest.first > rest.last:
            break
    span = Span(rest.last + 1, within.last) if newest else Span(within.first, rest.first - 1)
    payload = b"".join(reversed(parts) if newest else parts)
    return Batch(span, [payload] if payload else [], refusal)
