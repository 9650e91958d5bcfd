"""Read the table of tracers, which says which ions speak for and against each source of plumes."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ptrstream._support.text_file import GARBLED, GARBLED_HINT, decode, read_bytes
from ptrstream.chem.formula import parse_ion
from ptrstream.formats.peak_lists.delimited import split_rows
from ptrstream.formats.peak_lists.header import MAX_TITLE_ROWS
from ptrstream.formats.peak_lists.numbers import decimal_marks, is_empty, read_number
from ptrstream.formats.peak_lists.peaks import clean_name
from ptrstream.model import ConfigError, InputError

BUILT_IN = Path(__file__).with_name("tracers.csv")
UNKNOWN = "unknown"
MAX_TRACERS = 1_000
_MAX_TABLE_MB = 1
_MAX_NAME_LENGTH = 80
_MAX_RATIO = 100.0
_ROLES = ("marker", "tracer", "expected", "against")
_NEEDED = ("source", "ion", "role")
_COLUMNS = (*_NEEDED, "compound", "min_ratio")


@dataclass(frozen=True, slots=True)
class Tracer:
    """One row of the table: the role of one ion for one source."""

    source: str
    compound: str
    ion: str
    mz: float
    role: str
    min_ratio: float
    """The least rise that counts, relative to the plume's strongest ion. For the role ``against``, it is
    relative to the source's own strongest marker or tracer."""


Tracers = tuple[Tracer, ...]


def read_tracers(path: Path | None) -> Tracers:
    """Read a CSV file of tracers, or the built-in one for None. A fault raises a one-line `ConfigError`."""
    path = path or BUILT_IN
    data = read_bytes(path, _MAX_TABLE_MB)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ConfigError(f"{path}: is a workbook; save the table of tracers as CSV")
    rows = _rows(decode(data, path), path)
    marks = decimal_marks((), (cells.get("min_ratio", "") for _, cells in rows))
    spellings: dict[str, str] = {}
    tracers = []
    for line, cells in rows:
        # "Traffic" and "traffic" as two sources would each have half the evidence.
        cells["source"] = spellings.setdefault(name_key(cells["source"]), cells["source"])
        try:
            tracers.append(_tracer(cells, marks))
        except (ValueError, InputError) as error:
            raise ConfigError(f"{path}, line {line}: {error}") from None
    for (line, _), tracer in zip(rows, tracers, strict=True):
        if not any(row.source == tracer.source and row.role in _ROLES[:2] for row in tracers):
            raise ConfigError(
                f"{path}, line {line}: {tracer.source!r} has no marker or tracer; is it misspelt?"
            )
    return tuple(tracers)


def name_key(name: str) -> str:
    """Return a form of the name for comparing, the same for ``C8 aromatics`` and ``c8_aromatics``."""
    return "_".join(name.casefold().replace("-", " ").replace("_", " ").split())


def _rows(text: str, path: Path) -> list[tuple[int, dict[str, str]]]:
    """Return the line number and the cells, by column, of each row below the header."""
    delimiter, header_line, header = _header(text, path)
    for column in _COLUMNS:
        if header.count(column) > 1:
            raise ConfigError(f"{path}, line {header_line}: has two columns {column!r}")
    # Passing over a misspelt min_ratio would make every trace count.
    for column in header:
        if "min_ratio" not in header and {"ratio", "minratio", "min"} & set(column.split("_")):
            raise ConfigError(f"{path}, line {header_line}: write {column[:40]!r} as min_ratio")
    rows: list[tuple[int, dict[str, str]]] = []
    for line, cells in split_rows(text, delimiter, path):
        if line <= header_line or cells[0].startswith("#") or list(map(name_key, cells)) == header:
            continue
        named = dict(zip(header, [*cells, *[""] * len(header)], strict=False))
        if not rows and all(is_empty(named[column]) for column in _NEEDED):
            continue  # A row of units.
        after = cells[header.index("min_ratio") + 1 :] if "min_ratio" in header else []
        if delimiter == "," and after and after[0].isdigit() and named["min_ratio"].isdigit():
            raise ConfigError(f"{path}, line {line}: a decimal comma splits min_ratio; write it with a point")
        rows.append((line, {column: clean_name(cell) for column, cell in named.items()}))
        if len(rows) > MAX_TRACERS:
            raise ConfigError(f"{path}: has more than the limit of {MAX_TRACERS} tracers")
    if not rows:
        raise ConfigError(f"{path}: lists no tracers")
    return rows


def _header(text: str, path: Path) -> tuple[str, int, list[str]]:
    """Return the delimiter, the line number of the header, and the names of the columns."""
    for delimiter in ",;\t|":
        with suppress(ConfigError):
            for line, cells in islice(split_rows(text[:100_000], delimiter, path), MAX_TITLE_ROWS):
                header = [name_key(cell.lstrip("#")) for cell in cells]
                if set(_NEEDED) <= set(header):
                    return delimiter, line, header
    raise ConfigError(f"{path}: has no header row with the columns source, ion and role")


def _tracer(cells: dict[str, str], marks: set[str]) -> Tracer:
    for column in _NEEDED:
        if not cells[column]:
            raise ValueError(f"{column} is empty")
    for column in ("source", "compound"):
        if GARBLED in cells.get(column, ""):
            raise ValueError(f"{column} {GARBLED_HINT}")
        if len(cells.get(column, "")) > _MAX_NAME_LENGTH:
            raise ValueError(f"{column} is longer than the limit of {_MAX_NAME_LENGTH} characters")
    if name_key(cells["source"]) == UNKNOWN:
        raise ValueError(f"{UNKNOWN!r} is the answer where no source fits, and cannot name one")
    role = cells["role"].lower()
    if role not in _ROLES:
        raise ValueError(f"role {cells['role'][:40]!r} is not one of {', '.join(_ROLES)}")
    formula = parse_ion(cells["ion"])
    ratio = _ratio(cells.get("min_ratio", ""), marks)
    if not 0 <= ratio <= (most := _MAX_RATIO if role == "against" else 1.0):
        raise ValueError(f"min_ratio {ratio:g} is not between 0 and {most:g}")
    if role == "expected" and not ratio:
        raise ValueError("the role expected needs a min_ratio, below which the ion counts as missing")
    compound = cells.get("compound", "")
    return Tracer(
        cells["source"],
        formula.text if is_empty(compound) else compound,
        formula.text,
        formula.mz,
        role,
        ratio,
    )


def _ratio(cell: str, marks: set[str]) -> float:
    if is_empty(cell):
        return 0.0
    try:
        return read_number(cell[:-1].strip(), marks) / 100 if cell.endswith("%") else read_number(cell, marks)
    except ValueError as error:
        raise ValueError(f"min_ratio {error}") from None
