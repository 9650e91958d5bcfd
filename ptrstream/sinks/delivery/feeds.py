"""The store's logs as units for a sink: each event, each result, or the mean of each period."""

from collections.abc import Callable
from dataclasses import replace

from ptrstream.model import Event, Flag, Method, Result
from ptrstream.products.averages.mean import average
from ptrstream.sinks.delivery.protocol import Feed
from ptrstream.store.delivery import EVENTS, RESULTS
from ptrstream.store.delivery_record import DeliveryRecord, Span

_OTHER_GROUP = "time_ns < ? OR time_ns >= ? OR mode != ? OR method_id != ?"


class _EachRow:
    period_ns = 0

    def closed_through(self, newest: int) -> int:
        return newest

    def unit(self, row_id: int, within: Span) -> Span:
        return Span(row_id, row_id)


class Events(_EachRow):
    log = EVENTS

    def __init__(self, ledger: DeliveryRecord, encode: Callable[[Event, int, Method | None], bytes]) -> None:
        self._ledger = ledger
        self._encode = encode

    def encode(self, unit: Span) -> bytes:
        events = self._ledger.events_in(unit)
        return b"".join(self._encode(e, rank, self._ledger.method_at(e.time_ns)) for e, rank in events)


class Results(_EachRow):
    log = RESULTS

    def __init__(self, ledger: DeliveryRecord, encode: Callable[[Result], bytes]) -> None:
        self._ledger = ledger
        self._encode = encode

    def encode(self, unit: Span) -> bytes:
        return b"".join(map(self._encode, self._ledger.results_in(unit)))


class WithQuality:
    """Adds the quality of a result where that is new, and again in each `every_s` of the clock.

    The log alone says where, so batches and restarts change nothing, and qualities that alternate with
    the reagent ion are not sent at each switch.
    """

    def __init__(
        self, feed: Feed, ledger: DeliveryRecord, encode: Callable[[Result], bytes], every_s: int
    ) -> None:
        self.log, self.period_ns = feed.log, feed.period_ns
        self._feed = feed
        self._ledger = ledger
        self._encode = encode
        self._every_ns = every_s * 10**9

    def closed_through(self, newest: int) -> int:
        return self._feed.closed_through(newest)

    def unit(self, row_id: int, within: Span) -> Span:
        return self._feed.unit(row_id, within)

    def encode(self, unit: Span) -> bytes:
        due = self._ledger.first_with_quality(unit, self._every_ns)
        return b"".join((self._feed.encode(unit), *map(self._encode, due)))


class Averages:
    """A unit is a run of rows with one period, mode and method.

    Units follow from the log alone, so they are the same however delivery was interrupted.
    """

    log = RESULTS

    def __init__(self, ledger: DeliveryRecord, encode: Callable[[Result], bytes], period_ns: int) -> None:
        self.period_ns = period_ns
        self._ledger = ledger
        self._encode = encode
        self._open = Span(1, 1)

    def closed_through(self, newest: int) -> int:
        # Only the rows since the last look are scanned, and that of the last look to join them on.
        first = self.unit(newest, Span(self._open.last, newest)).first
        self._open = Span(self._open.first if first == self._open.last else first, max(newest, 1))
        return self._open.first - 1

    def unit(self, row_id: int, within: Span) -> Span:
        row = self._ledger.columns(self.log, row_id, "time_ns, mode, method_id")
        if row is None:
            return Span(row_id, row_id)
        group = (*self._period(row["time_ns"]), row["mode"], row["method_id"])
        find = self._ledger.find
        before = find(self.log, Span(within.first, row_id), last=True, where=_OTHER_GROUP, values=group)
        after = find(self.log, Span(row_id, within.last), last=False, where=_OTHER_GROUP, values=group)
        return Span(before + 1 if before else within.first, after - 1 if after else within.last)

    def encode(self, unit: Span) -> bytes:
        mean = average(r for r in self._ledger.results_in(unit) if Flag.SETTLING not in r.flags)
        if mean is None:
            return b""
        start_ns, end_ns = self._period(mean.time_ns)
        # Only the first mean of a period bears its start: a later one would overwrite it. Where retention
        # has removed the row before this one, nobody can tell that it is the first.
        first = self._ledger.during(self.log, start_ns, end_ns).first
        intact = first == 1 or self._ledger.count(self.log, Span(first - 1, first - 1)) == 1
        is_first = first >= unit.first and intact
        return self._encode(replace(mean, time_ns=start_ns) if is_first else mean)

    def _period(self, time_ns: int) -> tuple[int, int]:
        start_ns = time_ns - time_ns % self.period_ns
        return max(start_ns, -(2**63)), min(start_ns + self.period_ns, 2**63 - 1)
