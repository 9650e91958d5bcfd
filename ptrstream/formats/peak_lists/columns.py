"""Check the rows of a user's peak list, from CSV or a workbook, and turn them into peaks."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from ptrstream._support.text_file import GARBLED, GARBLED_HINT
from ptrstream.chem.formula import IonFormula, ion_from_label, parse_ion
from ptrstream.formats.peak_lists.header import NO_HEADER, NumberedRow, columns_of, find_header, with_units
from ptrstream.formats.peak_lists.numbers import decimal_marks, is_empty, read_number
from ptrstream.formats.peak_lists.peaks import MAX_NAME_LENGTH, clean_name, completed
from ptrstream.model import MAX_MZ, MAX_PEAKS, ConfigError, InputError, Peak

_RANGES = {
    "mz": (1.0, MAX_MZ),
    "low": (0.1, MAX_MZ + 1),
    "high": (0.1, MAX_MZ + 1),
    "k": (0.001, 20.0),
    "multiplier": (1e-9, 1e9),
    "sensitivity": (1e-9, 1e9),
    "fraction": (1e-4, 1.0),
    "cluster_weight": (0.0, 10.0),
    "polarizability_a3": (0.1, 500.0),
    "dipole_d": (0.0, 20.0),
}
_ANY_SIZE = ("multiplier", "sensitivity")
"""In these columns a number may have a thousands separator."""


def peaks_from_rows(rows: Sequence[NumberedRow], where: str, delimiter: str | None = None) -> list[Peak]:
    """Find the header among `rows`, and return a peak for each row below it.

    A message names the place as `where` and the row's number. `delimiter` is None for a workbook.
    """
    if not rows:
        return []
    start = find_header(rows)
    number, header = rows[start or 0]
    try:
        if start is None:
            raise ValueError(NO_HEADER)
        body = rows[start + 1 :]
        headings = with_units(header, body[0][1]) if body else None
        columns = columns_of(headings or header)
        records: list[tuple[int, dict[str, str]]] = []
        for number, cells in body[1:] if headings else body:
            if cells == header or re.match(r"#(?![0-9]|N/A|[A-Z/0]+[!?])", cells[0]):
                continue
            if delimiter is not None and any(cells[len(header) :]):
                raise ValueError("has more cells than the header; put quotes around a cell with a separator")
            if len(records) == MAX_PEAKS:
                raise ValueError(f"the list has more than the limit of {MAX_PEAKS} peaks")
            records.append((number, {column: cells[i] for column, i in columns.items() if i < len(cells)}))
        marks = decimal_marks(
            (record.get(column, "") for _, record in records for column in ("mz", "low", "high", "k")),
            (record.get(column, "") for _, record in records for column in _ANY_SIZE),
        )
        # Semicolons hint at a locale in which 1.500 is fifteen hundred.
        marks = marks or (set() if delimiter == ";" and len(header) > 1 else {"."})
        peaks = []
        for number, record in records:  # noqa: B007 (the message below names the row)
            peaks.append(_peak(record, marks))
    except (ValueError, InputError) as error:
        raise ConfigError(f"{where} {number}: {error}") from None
    return peaks


def _peak(record: Mapping[str, str], marks: set[str]) -> Peak:
    name = clean_name(record.get("name", ""))
    if GARBLED in name:
        raise ValueError(f"the name {GARBLED_HINT}")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"the name is longer than the limit of {MAX_NAME_LENGTH} characters")
    cells = {column: cell for column, cell in record.items() if not is_empty(cell)}
    values = {column: _value(column, cells[column], marks) for column in _RANGES if column in cells}
    ion = _ion(cells, name, values.get("mz"))
    if ion is None and "mz" not in values:
        raise ValueError(f"{name!r} needs an ion or an mz" if name else "the row needs an ion or an mz")
    mz = parse_ion(ion).mz if ion else values["mz"]
    if mz > MAX_MZ:
        raise ValueError(f"{ion} is above the limit of m/z {MAX_MZ:g}")
    low, high = values.get("low"), values.get("high")
    if (low is None) != (high is None):
        raise ValueError("low and high go together")
    if low is not None and high is not None and not (low <= mz <= high and low < high):
        raise ValueError(f"the window from low {low:g} to high {high:g} does not hold m/z {mz:.4f}")
    if ("polarizability_a3" in values) != ("dipole_d" in values):
        raise ValueError("polarizability_a3 and dipole_d go together; write 0 for no dipole moment")
    numbers: dict[str, Any] = values | {"mz": mz}
    return completed(Peak(name, ion=ion, **numbers))


def _value(column: str, cell: str, marks: set[str]) -> float:
    try:
        value = read_number(cell, marks if column in _ANY_SIZE else None)
    except ValueError as error:
        raise ValueError(f"{column}: {error}") from None
    # In a comma-separated file, 59,05 without quotes spills its decimals into the next column.
    if column != "mz" and re.fullmatch("0[0-9]+", cell):
        raise ValueError(
            f"{column}: {cell!r} looks like the decimals of the cell before; use a decimal point"
        )
    low, high = _RANGES[column]
    # The plausible ranges in cm3/s and in 1e-9 cm3/s lie far apart, so the unit is certain.
    if column == "k" and low <= value * 1e9 <= high:
        return float(f"{value * 1e9:.12g}")
    if not low <= value <= high:
        unit = " (in 1e-9 cm3/s)" if column == "k" else ""
        raise ValueError(f"{column}: {cell} is outside the range of {low:g} to {high:g}{unit}")
    return value


def _ion(cells: Mapping[str, str], name: str, mz: float | None) -> str | None:
    text = cells.get("ion") or cells.get("formula")
    if text is None:
        return ion_from_label(name, mz) if mz else None
    # A column called formula often holds the neutral molecule. The m/z can prove it protonated.
    if mz and "ion" not in cells:
        with suppress(InputError):
            if _agrees(protonated := parse_ion(text + "H+"), mz):
                return protonated.text
    ion = parse_ion(text)
    if mz and not _agrees(ion, mz):
        raise ValueError(f"{ion.text} is at m/z {ion.mz:.4f}, but mz says {mz:.10g}; mend or empty one")
    return ion.text


def _agrees(ion: IonFormula, mz: float) -> bool:
    """Allow half a unit of the last decimal given, a forgotten electron, and 50 ppm for a measured m/z."""
    decimals = len(f"{mz:.6f}".rstrip("0").partition(".")[2])
    return abs(ion.mz - mz) <= 0.5 * 10.0**-decimals + 0.0006 + 50e-6 * mz
