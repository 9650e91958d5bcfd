"""Read a table of count rates: find its header, work out its formats, and yield its rows."""

import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from ptrstream.config import Config
from ptrstream.formats.tables.header import Heading, is_time, read_heading
from ptrstream.formats.tables.numbers import is_ambiguous, proven_mark
from ptrstream.formats.tables.text import DELIMITERS, split_line, table_lines
from ptrstream.formats.tables.times import TimeStampReader, date_orders, is_stamp, needs_order, number_format
from ptrstream.model import MAX_PEAKS, InputError

MAX_COLUMNS = 6 * MAX_PEAKS
MAX_TITLE_LINES = 200
_STEP_ROWS = 101
"""The time step is the median over this many rows at the start."""
_OWN_TEXT = ("mode", "flags")


class TableRow(NamedTuple):
    """One row of a table, with its time."""

    line: int
    time_ns: int
    zone_assumed: bool
    cells: list[str]


class BadLine(NamedTuple):
    """This takes the place of a row that cannot be read."""

    line: int
    cause: str


class TraceTable:
    """A table with a time and several count rates in each row. Any other file raises InputError."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self._settings = path, config.tables
        self._header_line, self._delimiter, self._header, self._time = self._find_header()
        self.headings: list[Heading] = [read_heading(cell) for cell in self._header]
        self.values = [k for k, cell in enumerate(self._header) if cell and k not in self._time]
        """The positions of the columns that have a heading and are not the time."""
        in_utc = any(re.search("utc|gmt", self._header[k], re.IGNORECASE) for k in self._time)
        in_utc &= not any(re.search("(utc|gmt) ?[+-]", self._header[k], re.IGNORECASE) for k in self._time)
        self._zone = config.instrument.model_copy(update={"timezone": "UTC"} if in_utc else {}).tzinfo
        head = [self._stamp(cells) for _, cells in itertools.islice(self._cells(), _STEP_ROWS)]
        self._format = self._number_format(head)
        self._order = self._date_order(head[0])
        self.mark = self._settings.decimal or self._decimal_mark()
        """The decimal mark."""
        times = [
            row.time_ns for row in itertools.islice(self.rows(), _STEP_ROWS) if isinstance(row, TableRow)
        ]
        steps = [later - earlier for earlier, later in itertools.pairwise(times)]
        self.start_ns = times[0] if times else 0
        self.step_s = statistics.median_low(steps) * 1e-9 if steps else None
        if self.step_s is not None and self.step_s <= 0:
            cause = "repeat, as when a spreadsheet drops the seconds" if self.step_s == 0 else "run backwards"
            raise InputError(f"{path}: the times {cause}; each row needs a later time than the one above")

    def rows(self) -> Iterator[TableRow | BadLine]:
        """Read the file from its start, and yield each row below the header."""
        clock, width = TimeStampReader(self._format, self._order, self._zone), len(self._header)
        for line, cells in self._cells():
            if len(cells) < width or any(cells[width:]):
                yield BadLine(line, f"has {len(cells)} cells, but the header has {width}")
                continue
            try:
                yield TableRow(line, clock.read(self._stamp(cells)), clock.zone_assumed, cells)
            except ValueError as error:
                yield BadLine(line, str(error))

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        first = None
        for number, line in table_lines(self.path):
            cells = split_line(line, self._delimiter) if number >= self._header_line[0] else []
            first = first or cells
            # Joined files repeat their header.
            if number > self._header_line[1] and cells != first and not line.lstrip('" ').startswith("#"):
                yield number, cells

    def _stamp(self, cells: Sequence[str]) -> str:
        return _joined(cells, self._time)

    def _find_header(self) -> tuple[tuple[int, int], str, list[str], tuple[int, ...]]:
        """Find the line above the first row that has a time, or two lines if the second holds units.

        Returns the first and last line of the header, the delimiter, the headings, and the columns of the
        time.
        """
        above: list[tuple[int, str]] = []
        with closing(table_lines(self.path)) as lines:
            for number, line in itertools.islice(lines, MAX_TITLE_LINES):
                for delimiter in sorted(DELIMITERS + " ", key=lambda mark: mark == " "):
                    cells = split_line(line, delimiter) if delimiter in line else []
                    if len(cells) > MAX_COLUMNS:
                        limit = f"the limit of {MAX_COLUMNS:,} columns"
                        raise InputError(f"{self.path}, line {number}: has more than {limit}")
                    for depth in range(1, min(len(above), 2) + 1 if cells else 0):
                        header = _headings([text for _, text in above[-depth:]], delimiter)
                        if 2 <= len(header) <= len(cells) and (time := _time_columns(header, cells)):
                            if depth == 1 and len(above) > 1 and _are_units(header):
                                continue
                            return (above[-depth][0], above[-1][0]), delimiter, header, time
                above = [*above[-1:], (number, line)]
                if any(map(is_stamp, re.split(r'[\t;,|"]', line[:200])[:1])) and len(above) > 1:
                    break
        raise InputError(
            f"{self.path}: is no table of count rates: it needs a header row above rows of as many cells, "
            "with a column of dates and times, or of Unix, Igor, Excel or MATLAB times"
        )

    def _number_format(self, head: list[str]) -> str | None:
        found = number_format(head[0])
        if self._settings.time_format or found != "excel":
            return self._settings.time_format or found
        days = []
        for stamp in head:
            with suppress(ValueError):
                days.append(float(stamp.replace(",", ".")))
        if len(days) > 1 and statistics.median_low(b - a for a, b in itertools.pairwise(days)) >= 0.05:
            raise InputError(
                f"{self.path}: the time {head[0]} may be seconds since midnight, which give no date; "
                'if it is a date of Excel, set tables.time_format = "excel"'
            )
        return found

    def _date_order(self, first: str) -> str:
        if self._settings.date_order:
            return self._settings.date_order
        orders = date_orders(first)
        for _, cells in self._cells():
            if not needs_order(first, orders):
                break
            orders = orders & date_orders(self._stamp(cells)) or orders
        if needs_order(first, orders):
            choices = " or ".join(f'"{order}"' for order in sorted(orders))
            raise InputError(
                f"{self.path}: the date in {first!r} is ambiguous; set tables.date_order to {choices}"
            )
        return min(orders)

    def _decimal_mark(self) -> str:
        numeric = [k for k in self.values if self._header[k].lower() not in _OWN_TEXT]
        doubt = None
        for line, cells in self._cells():
            for cell in (cells[k] for k in numeric if k < len(cells)):
                if mark := proven_mark(cell):
                    return mark
                # A semicolon hints at a locale in which 1.500 is fifteen hundred.
                if not doubt and is_ambiguous(cell) and ("," in cell or self._delimiter == ";"):
                    doubt = f"line {line}: {cell!r}"
        if doubt:
            raise InputError(f'{self.path}, {doubt} is ambiguous; set tables.decimal to "." or ","')
        return "."


def _headings(lines: list[str], delimiter: str) -> list[str]:
    names, *units = (split_line(line.lstrip("# "), delimiter) for line in lines)
    while names and not names[-1]:
        names.pop()
    if units and not _are_units(units[0]):
        return []
    for k, unit in enumerate(units[0][: len(names)] if units else ()):
        names[k] += f" [{unit.strip('()[]')}]" if unit.strip("()[]-") else ""
    return names


def _are_units(cells: list[str]) -> bool:
    if all(re.fullmatch(r"-?|[(\[].*[)\]]", cell) and not read_heading(cell).ion for cell in cells[1:]):
        return True
    units = [read_heading(f"x [{cell.strip('()[]')}]") for cell in cells]
    return any(unit.unit in ("rate", "other") and unit.name == "x" for unit in units)


def _joined(cells: Sequence[str], places: Sequence[int]) -> str:
    return " ".join(" ".join(cells[k].removeprefix("'") for k in places if k < len(cells)).split())


def _time_columns(header: list[str], cells: list[str]) -> tuple[int, ...]:
    """Return the column of the time, or those of a date and a time of day.

    Only the first column can be the time without a heading that says so.
    """
    if any(map(is_stamp, header[:3])) or any(is_stamp(_joined(header, (k, k + 1))) for k in range(2)):
        return ()
    named = [k for k, cell in enumerate(header) if is_time(cell)]
    pairs = [(a, b) for a, b in itertools.permutations(named[:6], 2) if ":" in cells[b]]
    singles = [(k,) for k in sorted(named, key=lambda k: "utc" not in header[k].lower())]
    if not named and read_heading(header[0]).mz is None:
        singles = [(0,)]
    return next((places for places in (*pairs, *singles) if is_stamp(_joined(cells, places))), ())
