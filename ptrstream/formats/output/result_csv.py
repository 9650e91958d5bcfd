"""Write results as CSV: one header row, then one row per spectrum."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.ion_columns import OutputIonColumns
from ptrstream.formats.output.number_text import FLAG_BYTES, FLAG_NAMES, NUMBER_BYTES, put_cells
from ptrstream.formats.output.plain_text import iso_time, one_line
from ptrstream.model import ConfigError, Flag, Ints, Method, Origin, Quality, Result

_QUALITY_VALUES = ("lod_ppb", "lod_counting_ppb", "accuracy", "sensitivity", "background_ppb", "origin")
VALUES = ("ppb", "cps", "ppb_err", "cps_err", "flags", *_QUALITY_VALUES)
_ORIGIN_CELLS = {origin.value: origin.name.lower().encode() if origin else b"" for origin in Origin}
_LEADING = ("time", "mode", "flags", "cal_a", "cal_b", "cal_exponent", "cal_residual_ppm")


def parse_values(text: str) -> tuple[str, ...]:
    """Split a list such as ``ppb,ppb_err`` into its names, and check them."""
    values = tuple(dict.fromkeys(word.strip().lower() for word in text.split(",")))
    for value in values:
        if value not in VALUES:
            raise ConfigError(f"--values: {value!r} is not one of {', '.join(VALUES)}")
    return values


class ResultCsv:
    """This writes results to `file`. If the ion list changes, the columns are those of all the lists."""

    def __init__(self, file: OutputFile, values: Sequence[str], report: Callable[[str], None]) -> None:
        """With no `values`, the first result decides between ppb and cps. `report` gets any warnings."""
        self.rows = 0
        self._file = file
        self._values = tuple(values)
        self._report = report
        self._columns = OutputIonColumns()
        self._method: Method | None = None
        self._places: Ints | slice = slice(None)
        self._widths: list[tuple[int, int]] = []  # (first row, number of ions), each time it grows
        self._chose_cps = False
        self._quality: Quality | None = None
        self._origins: list[bytes] = []

    def write(self, result: Result) -> None:
        """Write one row."""
        if not self._values:
            lacking = result.flags & (Flag.NO_REACTOR | Flag.INTENSITY)
            self._chose_cps = bool(lacking) and not np.isfinite(result.ppb).any()
            self._values = ("cps",) if self._chose_cps else ("ppb",)
        elif self._chose_cps and np.isfinite(result.ppb).any():
            self._chose_cps = False
            self._report(f"{result.run}: has ppb, but the CSV began in cps; add --values ppb,cps for both")
        if result.method is not self._method:
            self._set_columns(result)
        if result.quality is not self._quality:
            self._set_quality_cells(result.quality)
        flags_row = -1
        for row, value in enumerate(self._values):
            if value == "flags":
                flags_row = row
                self._flags[self._places] = result.ion_flags
            elif value not in _QUALITY_VALUES:
                self._numbers[row, self._places] = getattr(result, value)
        length = put_cells(self._buffer, self._numbers, self._flags, flags_row, *FLAG_NAMES)
        cells: bytes | memoryview = self._buffer[:length].data
        if "origin" in self._values:
            # No number or flag holds a comma, and the kernel has left these cells empty.
            parts = bytes(cells).split(b",")
            parts[1 + self._values.index("origin") :: len(self._values)] = self._origins
            cells = b",".join(parts)
        self._file.write(b"".join((_leading_cells(result), cells, b"\n")))
        self.rows += 1

    def finish(self) -> None:
        """Give the header and the early rows any columns that came later."""
        if len(self._widths) < 2:
            return
        widths, padding = dict(self._widths), b""
        lines = self._file.start_over()
        next(lines)
        self._file.write(self._header())
        for row, line in enumerate(lines):
            if row in widths:
                padding = b"," * ((len(self._columns.ions) - widths[row]) * len(self._values))
            self._file.write(line[:-1] + padding + b"\n")

    def _set_quality_cells(self, quality: Quality | None) -> None:
        """Fill the cells that stay the same until the quality changes."""
        self._quality = quality
        for row, value in enumerate(self._values):
            if value == "origin":
                codes = np.zeros(len(self._columns.ions), dtype=np.uint8)
                codes[self._places] = Origin.NONE if quality is None else quality.origin
                self._origins = [_ORIGIN_CELLS[code] for code in codes.tolist()]
            elif value in _QUALITY_VALUES:
                self._numbers[row, self._places] = np.nan if quality is None else getattr(quality, value)

    def _set_columns(self, result: Result) -> None:
        before = len(self._columns.ions)
        previous = np.arange(before)[self._places]
        places = self._columns.places(result.method)
        count = len(self._columns.ions)
        if self._method is None:
            self._file.write(self._header())
        elif set(places) != set(previous) and _chemistry(result.method) == _chemistry(self._method):
            self._report(
                f"{result.run}: the ion list changes ({count - before} new, "
                f"{len(set(previous) - set(places))} gone); the CSV has columns for all, empty where "
                "an ion is not listed. Use --peaks for one list throughout"
            )
        if self._method is None or count > before:
            self._widths.append((self.rows, count))
        self._method = result.method
        self._places = slice(None) if np.array_equal(places, np.arange(count)) else places
        self._numbers = np.full((len(self._values), count), np.nan, dtype=np.float32)
        self._flags = np.zeros(count, dtype=np.uint32)
        self._buffer = np.empty(self._numbers.size * (NUMBER_BYTES + 1) + count * FLAG_BYTES, dtype=np.uint8)
        self._set_quality_cells(result.quality)

    def _header(self) -> bytes:
        names = (text_cell(f"{name}_{value}") for name in self._columns.ions for value in self._values)
        return (",".join((*_LEADING, *names)) + "\n").encode()


def _chemistry(method: Method) -> str:
    return method.basis.chemistry if method.basis else ""


def _leading_cells(result: Result) -> bytes:
    axis = result.axis
    calibration = ",," if axis is None else f"{float(axis.a)!r},{float(axis.b)!r},{float(axis.exponent)!r}"
    residual = f"{result.residual_ppm:.7g}" if math.isfinite(result.residual_ppm) else ""
    cells = (iso_time(result.time_ns), text_cell(result.mode), result.flags.text, calibration, residual)
    return ",".join(cells).encode()


@functools.lru_cache(maxsize=64)
def text_cell(text: str) -> str:
    """Return a cell of one line, which a spreadsheet shows as text and never runs as a formula."""
    text = one_line(text)
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = "'" + text
    if ";" in text:
        # Where the list separator is a semicolon, Excel starts a new cell there, quoted or not.
        first, *rest = text.split(";")
        guarded = (
            "'" + part if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in rest
        )
        text = ";".join((first, *guarded))
    if any(mark in text for mark in ',;"'):
        text = '"' + text.replace('"', '""') + '"'
    return text
