"""Cut results into windows, from which products are computed.

A product is a function that takes one `Window` and returns one row, or None if the window gives none. It
reads no file and keeps no result, so the export and the sinks can both call it. See
docs/developing/adding-a-product.md.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

from ptrstream.model import Result


@dataclass(frozen=True, slots=True)
class Window:
    """Consecutive results that lie in one period of the clock, and have the same mode and method.

    Because the method is the same, the arrays of all results have the same ions in the same order. A period
    in which the mode or the method changes has several windows.
    """

    start_ns: int
    """The start of the period, in Unix nanoseconds."""
    end_ns: int
    """The end of the period, which is not part of it."""
    results: Iterator[Result]
    """At least one. They can be read only once, and only until the next window is asked for."""
    is_first: bool
    """Whether this is the first window of its period."""


def period_at(time_ns: int, period_ns: int) -> tuple[int, int]:
    """Return the start and the end of the period that holds `time_ns`.

    Periods start at multiples of their length since 1970, UTC. So they do not depend on the range asked for.
    """
    start_ns = time_ns - time_ns % period_ns
    return start_ns, start_ns + period_ns


def by_period[Item](
    items: Iterable[Item], period_ns: int, time_ns_of: Callable[[Item], int]
) -> Iterator[tuple[tuple[int, int], Iterator[Item]]]:
    """Group consecutive items by the period that holds their time. Yield ``(start_ns, end_ns), items``."""
    return groupby(items, lambda item: period_at(time_ns_of(item), period_ns))


def cut_windows(results: Iterable[Result], period_ns: int) -> Iterator[Window]:
    """Cut results, in the order of their times, into windows. An empty period gives no window."""
    for (start_ns, end_ns), in_period in by_period(results, period_ns, lambda result: result.time_ns):
        for number, (_, alike) in enumerate(groupby(in_period, lambda result: (result.mode, result.method))):
            yield Window(start_ns, end_ns, alike, is_first=number == 0)
