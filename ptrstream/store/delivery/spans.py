"""Find the rows of a log that belong together, by their time, mode and method."""

from ptrstream.store.delivery.progress import RESULTS
from ptrstream.store.delivery.record import DeliveryRecord, Span

_DURING = "time_ns >= ? AND time_ns < ?"
_OTHER_WINDOW = "time_ns < ? OR time_ns >= ? OR mode != ? OR method_id != ?"


def window_around(delivery: DeliveryRecord, row_id: int, within: Span, period_ns: int) -> Span:
    """Return the consecutive results around `row_id` that share its period, mode and method."""
    row = delivery.columns(RESULTS, row_id, "time_ns, mode, method_id")
    if row is None:
        return Span(row_id, row_id)
    start_ns = row["time_ns"] - row["time_ns"] % period_ns
    window = (*_storable(start_ns, start_ns + period_ns), row["mode"], row["method_id"])
    before = delivery.find(RESULTS, Span(within.first, row_id), last=True, where=_OTHER_WINDOW, values=window)
    after = delivery.find(RESULTS, Span(row_id, within.last), last=False, where=_OTHER_WINDOW, values=window)
    return Span(before + 1 if before else within.first, after - 1 if after else within.last)


def begins_period(delivery: DeliveryRecord, results: Span, start_ns: int, end_ns: int) -> bool:
    """Return whether `results` are known to be the first ones from `start_ns` to `end_ns`.

    That cannot be known if retention has removed the row just before the period's first.
    """
    first = delivery.during(RESULTS, *_storable(start_ns, end_ns)).first
    nothing_removed = first == 1 or delivery.count(RESULTS, Span(first - 1, first - 1)) == 1
    return first >= results.first and nothing_removed


def first_span_during(
    delivery: DeliveryRecord, log: str, within: Span, period: tuple[int, int]
) -> Span | None:
    """Return the first consecutive rows in `within` whose times all lie in `period`, if there are any."""
    if not (first := delivery.find(log, within, last=False, where=_DURING, values=period)):
        return None
    after = delivery.find(log, Span(first, within.last), last=False, where=f"NOT ({_DURING})", values=period)
    return Span(first, delivery.find(log, Span(first, after - 1 if after else within.last), last=True))


def times_of(delivery: DeliveryRecord, log: str, span: Span) -> list[int]:
    """Return the times of the first and the last row in `span`, in ns. The list is empty if it has none."""
    ends = (delivery.columns(log, delivery.find(log, span, last=last), "time_ns") for last in (False, True))
    return [row[0] for row in ends if row is not None]


def _storable(start_ns: int, end_ns: int) -> tuple[int, int]:
    # SQLite's integers have 64 bits.
    return max(start_ns, -(2**63)), min(end_ns, 2**63 - 1)
