"""Read the cells of a count-rate table as numbers, in whichever locale they were written."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ptrstream.formats.peak_lists.numbers import is_empty, read_number
from ptrstream.model import Floats

_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL = re.compile(r"[+\u2212-]?(?:[0-9]*|[0-9]{1,3}(?:[.,' \xa0\u202f][0-9]{3})+)([.,])[0-9]+(?:[eE].+)?")
_THOUSANDS = re.compile(r"[+-]?[0-9]{1,3}([.,])[0-9]{3}(?:\1[0-9]{3})+")
_SWITCH = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_LARGEST = 1e30


def proven_mark(cell: str) -> str | None:
    """Return the decimal mark, if this cell can be read with only one of the two."""
    if len(cell) > 40 or cell.isdigit() or _AMBIGUOUS.fullmatch(cell):
        return None
    if grouped := _THOUSANDS.fullmatch(cell):
        return "." if grouped[1] == "," else ","
    return found[1] if (found := _DECIMAL.fullmatch(cell)) else None


def is_ambiguous(cell: str) -> bool:
    """Return whether a cell is like 1.500 or 1,500, where the mark may separate thousands."""
    return bool(_AMBIGUOUS.fullmatch(cell))


def read_cells(cells: Sequence[str], mark: str) -> tuple[Floats, list[int]]:
    """Return the values, with NaN where unknown, and the positions of cells that hold other text."""
    faults: list[int] = []
    try:
        if mark == "," and "." in "".join(cells):
            raise ValueError
        values = np.array([float(cell.replace(mark, ".") or "nan") for cell in cells])
    except ValueError:
        values = np.full(len(cells), np.nan)
        for place, cell in enumerate(cells):
            try:
                values[place] = _number(cell, mark)
            except ValueError:
                faults.append(place)
    values[~(np.abs(values) < _LARGEST)] = np.nan
    return values, faults


def _number(cell: str, mark: str) -> float:
    cell = cell.removeprefix("'").replace("\u2212", "-")
    if is_empty(cell) or cell.lower().lstrip("+-") == "inf":
        return math.nan
    if cell.lower() in _SWITCH:
        return _SWITCH[cell.lower()]
    if is_ambiguous(cell) and mark not in cell:
        return float(re.sub("[.,]", "", cell))
    return -read_number(cell[1:]) if cell.startswith("-") else read_number(cell)
