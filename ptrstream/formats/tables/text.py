"""Read the lines of a delimited text file of any size, one at a time."""

import csv
import re
from collections.abc import Generator
from pathlib import Path

from ptrstream._support.text_file import unicode_encoding
from ptrstream.model import InputError

MAX_LINE_CHARACTERS = 4_000_000
DELIMITERS = "\t;,|"

_HEAD_BYTES = 400
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def table_lines(path: Path) -> Generator[tuple[int, str]]:
    """Yield each line that holds more than separators, with its number."""
    try:
        with path.open("rb") as raw:
            head = raw.read(_HEAD_BYTES)
        if head.startswith(_NOT_TEXT):
            raise InputError(f"{path}: is a workbook or an archive; save the table as CSV")
        encoding = unicode_encoding(head) or "utf-8"
        with path.open(
            encoding=encoding, errors="surrogateescape" if encoding == "utf-8" else "replace"
        ) as file:
            number = 0
            while line := file.readline(MAX_LINE_CHARACTERS + 1):
                number += 1
                if len(line) > MAX_LINE_CHARACTERS:
                    limit = f"{MAX_LINE_CHARACTERS:,} characters"
                    raise InputError(f"{path}, line {number}: is longer than the limit of {limit}")
                # DOS tools end a file with Ctrl-Z, and joined files carry a byte-order mark in the middle.
                line = _from_code_page(line).replace("\ufeff", "").rstrip("\n\x1a\0")
                if "\0" in line:
                    raise InputError(f"{path}, line {number}: is not text")
                if line.strip(DELIMITERS + ' "\xa0'):
                    yield number, line
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def split_line(line: str, delimiter: str) -> list[str]:
    """Split a line into cells. A cell never spans lines, so a stray quotation mark costs only one row."""
    if delimiter == " " and '"' not in line:
        return re.split(" {2,}", line.strip()) if re.search("[0-9] [0-9]+:", line) else line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _from_code_page(line: str) -> str:
    """Decode a line that is not UTF-8 as Windows-1252."""
    if line.isascii() or not re.search("[\udc80-\udcff]", line):
        return line
    return line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
