"""Read Ionicon's peak tables: tab-separated ``.ipt`` and JSON ``.ionipt``."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ptrstream._support.text_file import GARBLED, GARBLED_HINT
from ptrstream.formats.peak_lists.delimited import split_rows
from ptrstream.formats.peak_lists.header import is_header
from ptrstream.formats.peak_lists.numbers import is_empty, read_number
from ptrstream.formats.peak_lists.peaks import VendorPeakRow, vendor_peak
from ptrstream.model import MAX_MZ, MAX_PEAKS, ConfigError, Peak

_SUM_WINDOW = 1
_FIT_SUB_PEAKS = 2


def read_ipt(text: str, path: Path) -> list[Peak]:
    """Read rows of label, centre, low, high, multiplier and k. The last two may be absent."""
    delimiter = next((mark for mark in "\t;" if mark in text), ",")
    peaks: list[Peak] = []
    for line, cells in split_rows(text, delimiter, path):
        is_title = not any(cells[1:]) and len(re.findall(r"\s[0-9]", cells[0])) < 3
        if not peaks and (is_title or is_header(cells[1:2]) or cells[0].startswith(("#", "sep="))):
            continue
        try:
            if len(cells) < 4 or any(cells[6:]):
                raise ValueError("expected label, centre, low, high, multiplier and k, separated by tabs")
            mz, low, high, multiplier, k = (_number(cell) for cell in [*cells, "", ""][1:6])
            peaks.append(_checked((cells[0], mz or 0.0, low, high, multiplier, k)))
        except ValueError as error:
            raise ConfigError(f"{path}, line {line}: {error}") from None
        if len(peaks) > MAX_PEAKS:
            break
    return peaks


def read_ionipt(text: str, path: Path) -> list[Peak]:
    """Read a JSON list. By its mode, an entry gives a summed window, its fitted peaks, or both."""
    try:
        entries = json.loads(text)
    except json.JSONDecodeError as error:
        cause = GARBLED_HINT if GARBLED in text else f"not valid JSON: {error.msg}"
        raise ConfigError(f"{path}, line {error.lineno}: {cause}") from None
    except RecursionError, ValueError:
        raise ConfigError(f"{path}: is nested too deeply, or holds a number that is too long") from None
    if not isinstance(entries, list):
        raise ConfigError(f"{path}: is not an Ionicon peak table, which is a JSON list")
    peaks = []
    for number, entry in enumerate(entries, 1):
        try:
            peaks += _entry_peaks(entry)
        except ValueError as error:
            raise ConfigError(f"{path}, entry {number}: {error}") from None
        if len(peaks) > MAX_PEAKS:
            break
    return peaks


def _entry_peaks(entry: Any) -> list[Peak]:
    mode = _number(_field(entry, "mode"))
    if mode is None or mode < 0 or not mode.is_integer():
        raise ValueError("mode must be a whole number")
    peaks = []
    if int(mode) & _SUM_WINDOW:
        low, high = _number(_field(entry, "low")), _number(_field(entry, "high"))
        if not (low and high):
            raise ValueError("a summed window needs low and high")
        peaks.append(replace(_json_peak(_field(entry, "border_peak"), low, high), summed=True))
    if int(mode) & _FIT_SUB_PEAKS:
        fitted = _field(entry, "peak") or []
        if not isinstance(fitted, list):
            raise ValueError("peak must be a list")
        for item in fitted[: MAX_PEAKS + 1]:
            # A sub-peak is one ion, even where its centre is a whole number.
            peaks.append(replace(_json_peak(item, None, None), low=None, high=None, summed=False))
    return peaks


def _json_peak(item: Any, low: float | None, high: float | None) -> Peak:
    mz = _number(_field(item, "center")) or 0.0
    name = str(item.get("name") or "")
    return _checked((name, mz, low, high, _number(item.get("multiplier")), _number(item.get("k_rate"))))


def _field(item: Any, key: str) -> Any:
    if not isinstance(item, dict) or key not in item:
        raise ValueError(f"{key} is missing")
    return item[key]


def _number(value: object) -> float | None:
    if value is None or is_empty(str(value).strip()):
        return None
    number = read_number(str(value).strip())
    if not math.isfinite(number):
        raise ValueError(f"{value} is too large")
    return number


def _checked(row: VendorPeakRow) -> Peak:
    """Make a peak, and refuse wrong values. Unlike a table inside a data file, this one can be edited."""
    label, mz, low, high, multiplier, k = row
    if GARBLED in str(label):
        raise ValueError(f"the name {GARBLED_HINT}")
    if not mz:
        raise ValueError("the centre is empty or 0")
    if not 0.5 <= mz <= MAX_MZ:
        raise ValueError(f"the centre {mz:g} is outside the range of 0.5 to {MAX_MZ:g}")
    if (low or high) and not 0 < (low or 0) < (high or 0):
        raise ValueError("low must be above 0 and below high")
    if (multiplier or 0) < 0 or (k or 0) < 0:
        raise ValueError("multiplier and k must not be negative")
    if k and k < 1e-6:
        raise ValueError(f"k is in 1e-9 cm3/s: write {k * 1e9:g}, not {k:g}")
    return vendor_peak(row)
