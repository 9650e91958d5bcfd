"""Cut the rows of an export into windows, and make one row of each.

An export cuts more finely than `cut_windows` does: also at each change of category or step, and after
settling. It also keeps two polarities apart, so that their alternating results do not end each other's
windows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

from ptrstream.campaign.export.row import ExportRow, second_polarity
from ptrstream.model import Result
from ptrstream.products.windows import Window, by_period

_Product = Callable[[Window], Result]


def averaged_rows(rows: Iterable[ExportRow], period_ns: int, product: _Product) -> Iterator[ExportRow]:
    """Yield one row for each segment in each period, in the order of their times."""
    for period, in_period in by_period(rows, period_ns, lambda row: row.result.time_ns):
        others: dict[str, list[ExportRow]] = {}
        averages = _average_segments(_main_polarity(in_period, others), period, product)
        for of_polarity in others.values():
            averages += _average_segments(of_polarity, period, product)
        yield from sorted(averages, key=lambda row: row.result.time_ns)


def _main_polarity(rows: Iterable[ExportRow], others: dict[str, list[ExportRow]]) -> Iterator[ExportRow]:
    """Yield the rows of the main polarity, without keeping them in memory. Collect the rest in `others`."""
    for row in rows:
        if polarity := second_polarity(row.result):
            others.setdefault(polarity, []).append(row)
        else:
            yield row


def _average_segments(
    rows: Iterable[ExportRow], period: tuple[int, int], product: _Product
) -> list[ExportRow]:
    segments = (segment for _, segment in groupby(rows, lambda row: row.segment))
    return [_average(segment, period, number == 0, product) for number, segment in enumerate(segments)]


def _average(
    rows: Iterable[ExportRow], period: tuple[int, int], is_first: bool, product: _Product
) -> ExportRow:
    last: ExportRow | None = None
    spectra = 0

    def results() -> Iterator[Result]:
        nonlocal last, spectra
        for last in rows:
            spectra += 1
            yield last.result

    mean = product(Window(*period, results(), is_first))
    assert last
    return replace(last, result=mean, spectra=spectra)
