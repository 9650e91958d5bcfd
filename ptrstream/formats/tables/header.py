"""Work out what a column of a count-rate table holds, from its heading."""

import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

from ptrstream.chem.formula import parse_ion
from ptrstream.formats.peak_lists.peaks import MAX_NAME_LENGTH, clean_name
from ptrstream.model import CHEMISTRY_MARK, MAX_MZ, InputError

_RATE = r"cps|c/s|hz|1/s|s-1|(?:ions?|counts?|cts)(?: ?/ ?s(?:ec)?| per s(?:econd)?| ?s-1)"
_OTHER = r"ncps|pp[mbt]v?|(?:raw )?counts|cts|mv(?:/extraction)?|ions?(?: ?/ ?| per )ex[a-z.]*|ppb_err|flags"
_UNIT = re.compile(
    rf"(.+?)(?:[ _,/]+|[ _]*[(\[] *)(?:(?P<error>cps_err)|(?P<rate>{_RATE})|(?P<other>{_OTHER})) *[)\]]?",
    re.IGNORECASE,
)
_MASS = re.compile(
    r"(?:m ?[/_.]? ?[zq]|mass|amu|m|x)?[ _=:.]*([0-9]+(?:[.,_][0-9]+)?)(?: ?(?:th|amu|da|u))?"
    r"(?:(?:[ _:]+|(?=\())(?:- )?(?P<label>[^0-9 ].*))?",
    re.IGNORECASE,
)
_LABEL_FIRST = re.compile(r"(.+?)[ _]+[(\[]?(m ?/?[zq]?[ _=]*[0-9]+(?:[.,][0-9]+)?)[)\]]?", re.IGNORECASE)
_TIME = re.compile(r"time|date|datum|zeit|heure|fecha|hora|aika|^(t|utc|igor|unix|epoch)(?![a-z-])|^tseries")
_ELAPSED = re.compile(r"^rel|elapsed|dwell|duration|reaction|cycle|dead|zone")


class Heading(NamedTuple):
    """What the heading of one column says."""

    text: str
    name: str
    """The heading without the unit and the reagent ion."""
    unit: str = ""
    """``rate``, ``error``, ``other``, or empty where the heading gives none that is known."""
    mz: float | None = None
    ion: str | None = None
    chemistry: str = ""


def read_heading(cell: str) -> Heading:
    """Find the unit, the m/z, the ion and the reagent ion in a heading, as far as it names them."""
    text = clean_name(cell)[:MAX_NAME_LENGTH]
    name, unit, chemistry = re.sub(r"^'(?=[=+@-])", "", text), "", ""
    if found := _UNIT.fullmatch(name):
        name, unit = found[1].strip(), str(found.lastgroup)
        if CHEMISTRY_MARK in name[1:]:
            name, _, chemistry = name.rpartition(CHEMISTRY_MARK)
    mass = _MASS.fullmatch(name)
    if not mass and (labelled := _LABEL_FIRST.fullmatch(name)):
        mass = _MASS.fullmatch(labelled[2])
    # "2 butanone" and "3_way_valve" begin with a number too, and "M1" or "x2" is no ion of a PTR.
    if mass and mass["label"] and name[0].isdigit() and mass[1].isdigit():
        mass = None
    mz = float(re.sub("[,_]", ".", mass[1])) if mass else None
    if mz is not None and not 10 <= mz <= MAX_MZ:
        mz = None
    ion = _ion(mass["label"] or "" if mass else name)
    if ion and (mz is None or abs(parse_ion(ion).mz - mz) < 0.5):
        return Heading(text, name, unit, parse_ion(ion).mz, ion, chemistry)
    return Heading(text, name, unit, mz, None, chemistry)


def is_time(cell: str) -> bool:
    """Return whether a heading names a date or a time of day, and not an elapsed time."""
    text = unicodedata.normalize("NFKC", cell[:100]).lower().lstrip("# ")
    return bool(_TIME.search(text)) and not _ELAPSED.search(text)


def _ion(text: str) -> str | None:
    text = text.strip("'* ")
    for word in (text, text[1:-1] if text[:1] in "([" else "", *re.split("[ _]", text)):
        with suppress(InputError):
            # A channel such as "U+" or "HV-" must not pass for an ion.
            atoms = (ion := parse_ion(word)).atoms
            if sum(count for *_, count in atoms) > 1 and {"C", "H", "N", "O"} & {atom[0] for atom in atoms}:
                return ion.text if word not in ("HV+", "HV-") else None
    return None
