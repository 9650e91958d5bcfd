"""Read peak lists from Excel workbooks."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from ptrstream.formats.peak_lists.columns import peaks_from_rows
from ptrstream.formats.peak_lists.delimited import MAX_COLUMNS, MAX_LINES, MAX_ROWS
from ptrstream.formats.peak_lists.header import (
    MAX_TITLE_ROWS,
    NO_HEADER,
    NumberedRow,
    find_header,
    header_score,
)
from ptrstream.model import MAX_PEAKS, ConfigError, Peak

MAX_UNPACKED_MB = 20
MAX_TAGS = 1_000_000
"""openpyxl needs some hundred bytes for each XML tag, and a cell with a value has four tags."""
MAX_CELLS = 10_000_000
"""This counts the empty cells too, which openpyxl creates up to the last cell of a row."""


def read_xlsx(data: bytes, path: Path) -> list[Peak]:
    """Return the peaks in a workbook's bytes. `path` is only for messages."""
    try:
        data = _uncompressed(data, path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            title, rows = list_sheet(data, path)
    except ConfigError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise ConfigError(f"{path}: is damaged, or is not an .xlsx workbook") from None
    return peaks_from_rows(rows, f"{path}, sheet {title!r}, row")


def _uncompressed(data: bytes, path: Path) -> bytes:
    """Unpack a workbook within the limits. Each member is read by its size, or zipfile would read on."""
    tags, plain = 0, io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(plain, "w") as copy:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MB * 1_000_000:
            raise ConfigError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_MB} MB")
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("no workbook is packed so, and no size would bound it")
            with archive.open(member) as file:
                content = file.read(member.file_size)
            tags += content.count(b"<")
            if tags > MAX_TAGS:
                raise ConfigError(f"{path}: has too many cells (over {MAX_TAGS} XML tags); save it as CSV")
            copy.writestr(member.filename, content)
    return plain.getvalue()


def list_sheet(data: bytes, path: Path) -> tuple[str, list[NumberedRow]]:
    """Find the one visible sheet that holds a peak list, and return its title and its rows."""
    values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    scores = {}
    for sheet in values.worksheets:
        if sheet.sheet_state == "visible":
            top = _rows(sheet, formulas[sheet.title], MAX_TITLE_ROWS, path)
            if (start := find_header(top)) is not None:
                scores[sheet.title] = header_score(top[start][1])
    if not scores:
        raise ConfigError(f"{path}: {NO_HEADER}")
    # A sheet of notes may hold a lone word like "mass"; two real headers leave the choice open.
    titles = [title for title, score in scores.items() if score > 1] or list(scores)
    if len(titles) > 1:
        raise ConfigError(f"{path}: sheets {titles[0]!r} and {titles[1]!r} both hold a list; hide one")
    return titles[0], _rows(values[titles[0]], formulas[titles[0]], None, path)


def _rows(values: Any, formulas: Any, last_row: int | None, path: Path) -> list[NumberedRow]:
    # The size that a sheet declares can be too small, which would drop rows, or vast.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(
        values.iter_rows(max_row=last_row),
        formulas.iter_rows(max_row=last_row, values_only=True),
        strict=True,
    )
    rows: list[NumberedRow] = []
    cell_count = 0
    for number, (saved, typed) in enumerate(pairs, 1):
        cell_count += len(saved)
        if cell_count > MAX_CELLS:
            raise ConfigError(f"{path}: spans more than the limit of {MAX_CELLS} cells; save it as CSV")
        cells = [_text(cell, entry) for cell, entry in zip(saved[:MAX_COLUMNS], typed, strict=False)]
        if any(cells):
            rows.append((number, cells))
        if len(rows) > MAX_ROWS or number > MAX_LINES:
            raise ConfigError(f"{path}: has more than the limit of {MAX_PEAKS} peaks")
    return rows


def _text(cell: Any, typed: object) -> str:
    if cell.value is None:
        # A formula that no spreadsheet has computed yet must not pass for an empty cell.
        return "" if typed is None or cell.data_type in ("s", "str") else str(typed)
    if isinstance(cell.value, float):
        # A fourth decimal keeps 1.125 from being taken for a number with a thousands mark.
        text = repr(cell.value)
        return text + "0" if len(text.partition(".")[2]) == 3 and "e" not in text else text
    return str(cell.value).strip()
