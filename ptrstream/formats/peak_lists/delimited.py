"""Split delimited text into rows, with whichever separator the spreadsheet's locale chose."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ptrstream.formats.peak_lists.header import MAX_TITLE_ROWS, NO_HEADER, NumberedRow, header_score
from ptrstream.model import MAX_PEAKS, ConfigError

MAX_ROWS = 2 * MAX_PEAKS
"""This leaves room for titles and comments."""
MAX_LINES = 2**20
"""This is a whole Excel sheet, which is saved with its empty rows if they are formatted."""
MAX_COLUMNS = 256


def csv_rows(text: str, path: Path) -> tuple[list[NumberedRow], str]:
    """Return the rows that are not empty, and the separator that gives the best header."""
    declared = re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() - 1 :]
    scores = {}
    # On a tie the header has one column. Then a comma in a cell is a decimal mark, so it goes last.
    for delimiter in declared[1] if declared else ";\t,|":
        scores[delimiter] = 0
        with suppress(ConfigError):
            for _, cells in islice(split_rows(text[:100_000], delimiter, path), MAX_TITLE_ROWS):
                score = header_score(cells)
                scores[delimiter] = max(scores[delimiter], score and 2 * score + (len(cells) > 1))
    delimiter = max(scores, key=lambda delimiter: scores[delimiter])
    rows = list(split_rows(text, delimiter, path))
    if rows and not scores[delimiter]:
        raise ConfigError(f"{path}, line {rows[0][0]}: {NO_HEADER}")
    return rows, delimiter


def split_rows(text: str, delimiter: str, path: Path) -> Iterator[NumberedRow]:
    """Yield the rows that are not empty. `path` is only for messages."""
    if text.count("\n") > MAX_LINES:
        raise ConfigError(f"{path}: has more than the limit of {MAX_LINES} lines")
    lines = io.StringIO(text).readlines()
    line = 1
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
        count = 0
        for cells in reader:
            if "".join(cells).strip():
                count += 1
                if count > MAX_ROWS:
                    raise ConfigError(f"{path}: has more than the limit of {MAX_PEAKS} peaks")
                if reader.line_num > line:
                    _check_quotes("".join(lines[line - 1 : reader.line_num]), cells)
                yield line, [cell.strip() for cell in cells[:MAX_COLUMNS]]
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise ConfigError(f"{path}, line {line}: {error}") from None


def _check_quotes(text: str, cells: list[str]) -> None:
    """Refuse a stray quotation mark, which would join the rows below it into one cell."""
    for cell in cells:
        if "\n" in cell and '"' + cell.replace('"', '""') + '"' not in text:
            raise ValueError("a quotation mark is not closed")
