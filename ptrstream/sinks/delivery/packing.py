"""Filling a parcel from a feed."""

from ptrstream.sinks.delivery.protocol import Batch, Feed
from ptrstream.store.database import StoreError
from ptrstream.store.delivery_record import DeliveryRecord, Span

_MAX_ROWS = 1_000
"""Small units would otherwise keep current values waiting while a whole backlog is read."""


def pack(ledger: DeliveryRecord, feed: Feed, within: Span, size: int, *, newest: bool = False) -> Batch:
    """Whole units from one end of `within`, until they reach `size` bytes.

    The parcel's span also covers the ids around them that have no row.
    """
    parts: list[bytes] = []
    rest, refusal, rows = within, None, 0
    while size > 0 and rows < _MAX_ROWS:
        if not (row_id := ledger.find(feed.log, rest, last=newest)):
            rest = Span(within.first, within.first - 1) if newest else Span(within.last + 1, within.last)
            break
        unit = feed.unit(row_id, rest)
        rest = Span(rest.first, unit.first - 1) if newest else Span(unit.last + 1, rest.last)
        rows += unit.last - unit.first + 1
        try:
            parts.append(feed.encode(unit))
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


def times_of(ledger: DeliveryRecord, log: str, span: Span) -> list[int]:
    """The times of the first and last rows in `span`, if it has any."""
    ends = (ledger.columns(log, ledger.find(log, span, last=last), "time_ns") for last in (False, True))
    return [row[0] for row in ends if row is not None]
