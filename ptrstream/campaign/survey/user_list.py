"""Read the list that a survey merges into, cell by cell as the user has it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from ptrstream._support.text_file import decode, read_bytes
from ptrstream.formats.peak_lists.delimited import csv_rows
from ptrstream.formats.peak_lists.header import columns_of, find_header
from ptrstream.formats.peak_lists.read import MAX_LIST_MB, read_peak_list
from ptrstream.model import Peak

_VENDOR_COLUMNS = ("name", "ion", "mz", "k", "low", "high", "multiplier")
# A comment starts with #, but a name such as #12 or a spreadsheet's error such as #N/A or #REF! is none.
_COMMENT = re.compile(r"#(?![0-9]|N/A|[A-Z/0]+[!?])")


@dataclass(frozen=True, slots=True)
class UserList:
    """A peak list as rows of text, so that it can be written again unchanged."""

    titles: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    peaks: dict[int, Peak] = field(default_factory=dict)
    """The peak of each row, by its index in `rows`. A comment has none."""
    delimiter: str = ","
    decimal_mark: str = "."


def read_user_list(path: Path) -> UserList:
    """Read any kind of peak list. A vendor's table becomes rows of our own columns."""
    peaks = read_peak_list(path)
    data = read_bytes(path, MAX_LIST_MB)
    if data.startswith(b"PK\x03\x04"):
        from ptrstream.formats.peak_lists.workbook import list_sheet  # openpyxl is slow to import

        numbered, delimiter = list_sheet(data, path)[1], ","
    elif path.suffix.lower() in (".ipt", ".ionipt", ".json"):
        values = ([getattr(peak, column) for column in _VENDOR_COLUMNS] for peak in peaks)
        rows = [["" if value is None else str(value) for value in row] for row in values]
        return UserList([], list(_VENDOR_COLUMNS), rows, dict(enumerate(peaks)))
    else:
        numbered, delimiter = csv_rows(decode(data, path), path)
    start = find_header(numbered) or 0
    cells = [row for _, row in numbered]
    header = cells[start]
    rows = [row for row in cells[start + 1 :] if row != header]
    peak_rows = [k for k, row in enumerate(rows) if not _COMMENT.match(row[0])]
    numeric = [k for column, k in columns_of(header).items() if column not in ("name", "ion", "formula")]
    decimal_commas = any("," in rows[row][k] for row in peak_rows for k in numeric if k < len(rows[row]))
    header = header + [""] * (max(len(rows[row]) for row in peak_rows) - len(header))
    if delimiter not in ";\t|" or (len(header) == 1 and not decimal_commas):
        delimiter = ","
    by_row = dict(zip(peak_rows, peaks, strict=True))
    return UserList(cells[:start], header, rows, by_row, delimiter, "," if decimal_commas else ".")
