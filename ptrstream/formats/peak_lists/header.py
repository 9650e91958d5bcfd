"""Find the header row of a peak list, and what its columns mean."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from ptrstream.formats.peak_lists.numbers import is_empty

NumberedRow = tuple[int, list[str]]
"""The line or row number, and the trimmed cells."""

MAX_TITLE_ROWS = 100
NO_HEADER = "no header row with a column 'ion' or 'mz'; the first row could be: name,ion,mz,k"

# Where a list has two spellings of a column, such as a neutral `formula` beside `ion`, the earlier wins.
_SPELLINGS = {
    "name": ("name", "compound", "compoundname", "species", "label", "peakname", "substance", "voc"),
    "ion": ("ion", "ionformula", "production"),
    "formula": ("formula", "sumformula", "chemicalformula", "molecularformula"),
    "mz": ("mz", "mq", "ionmz", "exactmz", "ionmass", "exactmass", "mass", "center", "centre"),
    "k": ("k", "krate", "kptr", "rateconstant", "ratecoefficient", "reactionrate", "kvalue"),
    "low": ("low", "lower", "lowerlimit", "lowmz", "mzlow", "mzmin", "lowerintegrationlimit"),
    "high": ("high", "upper", "upperlimit", "highmz", "mzhigh", "mzmax", "upperintegrationlimit"),
    "multiplier": ("multiplier",),
    "sensitivity": ("sensitivity",),
    "fraction": ("fraction", "ionfraction", "branchingratio"),
    "cluster_weight": ("clusterweight",),
    "polarizability_a3": ("polarizabilitya3", "polarisabilitya3", "polarizability", "polarisability"),
    "dipole_d": ("dipoled", "dipolemomentd", "dipolemoment", "dipole"),
}
_MEANING = {word: (column, rank) for column, words in _SPELLINGS.items() for rank, word in enumerate(words)}
_MASS_UNIT = "th|da|u|amu|mz|mq"
_UNITS = {
    "mz": _MASS_UNIT,
    "low": _MASS_UNIT,
    "high": _MASS_UNIT,
    "k": r"(x?(1e|10|e)0?9)?(cm3(molec(ule)?s?1?)?s(ec)?1?(molec(ule)?s?1?)?)?",
    "sensitivity": r"ncps(per)?ppbv?1?",
    "fraction": "01",
    "polarizability_a3": r"(a|å|angstrom|ångström)3|x?(1e|10)24cm3",
    "dipole_d": "d|debye",
}
_EXPECTED = {
    "k": "1e-9 cm3/s",
    "sensitivity": "ncps/ppb",
    "fraction": "parts of 1",
    "polarizability_a3": "cubic angstrom",
    "dipole_d": "debye",
}


def is_header(cells: Sequence[str]) -> bool:
    """Return whether a row has the heading of a column that identifies an ion."""
    return any(_meaning(cell)[0] in ("ion", "formula", "mz") for cell in cells)


def header_score(cells: Sequence[str]) -> int:
    """Count the known columns that a row names. The score is 0 if none of them identifies an ion."""
    return len({_meaning(cell)[0] for cell in cells} - {None}) if is_header(cells) else 0


def find_header(rows: Sequence[NumberedRow]) -> int | None:
    """Return the index of the best header among the first rows. A title may hold "mass" too."""
    scores = [header_score(cells) for _, cells in rows[:MAX_TITLE_ROWS]]
    return scores.index(max(scores)) if any(scores) else None


def with_units(header: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """Return the headings with their units, if the row `below` them holds units. If not, return None."""
    units = [cell.strip("()[] ") for cell in below]
    headings = list(header)
    for position, (heading, unit) in enumerate(zip(header, units, strict=False)):
        column = _meaning(heading)[0]
        if is_empty(unit) or column is None:
            continue
        if column in ("name", "ion", "formula"):
            if not (position == 0 and unit.lower() in ("unit", "units")):
                return None
        elif not _could_be_a_unit(column, unit):
            return None
        elif not _split(heading)[1]:
            headings[position] = f"{heading} [{unit}]"
    return headings


def _could_be_a_unit(column: str, cell: str) -> bool:
    if column == "mz":
        return bool(re.fullmatch(_MASS_UNIT, _split(cell)[0]))
    # A number has no letter but the e of its exponent.
    return bool(re.search(r"[^\W\d_eE]", cell))


def columns_of(cells: Sequence[str]) -> dict[str, int]:
    """Return the position of each known column. Raises ValueError if one could be misread or missed."""
    found: dict[str, list[tuple[int, int]]] = {}
    for position, cell in enumerate(cells):
        column, rank = _meaning(cell)
        if column is not None:
            found.setdefault(column, []).append((rank, position))
    columns = {}
    for column, candidates in found.items():
        (rank, position), *others = sorted(candidates)
        if others and others[0][0] == rank:
            raise ValueError(f"there are two columns for {column}")
        unit = _split(cells[position])[1]
        if unit and column in _UNITS and not re.fullmatch(_UNITS[column], unit):
            expected = _EXPECTED.get(column, "m/z")
            raise ValueError(f"column {cells[position]!r} must be in {expected}; convert it, or rename it")
        columns[column] = position
    optional = ("multiplier", "sensitivity", "cluster_weight", "polarizability_a3")
    absent = {_SPELLINGS[column][0]: column for column in optional if column not in columns}
    for cell in cells:
        for meant in difflib.get_close_matches(_split(cell)[0], absent, n=1, cutoff=0.89):
            raise ValueError(f"unknown column {cell!r}; did you mean {absent[meant]}?")
    return columns


def _meaning(cell: str) -> tuple[str | None, int]:
    """Return the column that a heading names, or None, and the rank of its spelling."""
    return _MEANING.get(_split(cell)[0], (None, 0))


def _split(cell: str) -> tuple[str, str]:
    """Return the letters and digits of a heading, and those of its unit."""
    text = unicodedata.normalize("NFKC", cell[:100]).lower()
    heading, *unit = re.split(
        r"[(\[]|(?<=^k)[ _/,]+(?=x?1|e-9|cm)|(?<=^sensitivity)[ _/]+(?=n?cps)", text, maxsplit=1
    )
    return re.sub(r"[\W_]", "", heading), re.sub(r"[\W_]", "", "".join(unit))
