"""Read numbers from cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"\+?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([., '\u2019\xa0\u202f])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")
_EMPTY = frozenset(["", "-", "\u2013", "\u2014", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"])


def is_empty(cell: str) -> bool:
    """Return whether a cell is blank, or says "no value" as R, pandas, Excel or people do."""
    return cell.lower() in _EMPTY


def decimal_marks(small: Iterable[str], any_size: Iterable[str]) -> set[str]:
    """Return the marks that some cell proves to be decimal marks.

    The cells in `small` cannot have a thousands separator.
    """
    proof = [*small, *(cell for cell in any_size if not _AMBIGUOUS.fullmatch(cell))]
    return {
        mark for cell in proof if len(cell) < 40 and _PLAIN.fullmatch(cell) for mark in ".," if mark in cell
    }


def read_number(cell: str, marks: set[str] | None = None) -> float:
    """Read a number, or raise ValueError.

    With `marks`, the decimal marks of the file, 1,500 or 1.500 is refused if it may also be fifteen hundred.
    """
    text = cell.replace("\u2212", "-").removeprefix("'")
    if len(text) < 40:
        if marks is not None and (ambiguous := _AMBIGUOUS.fullmatch(text)) and marks != {ambiguous[1]}:
            whole, decimal = text.replace(ambiguous[1], ""), text.replace(",", ".") + "0"
            raise ValueError(f"{cell!r} is ambiguous: write {whole} or {decimal}")
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(text.replace(grouped[1], "").replace(",", "."))
    raise ValueError(f"{cell[:40]!r} is not a number")
