"""Read ion formulas as people write them, and compute their m/z.

molmass has a parser too, but it also reads abbreviations, peptides and mixtures, so a typing error
or a vendor's label can come out as a valid formula. This one reads elements only.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from ptrstream.chem.elements import ELECTRON_MASS, SYMBOLS, atom_mass
from ptrstream.model import InputError

MAX_FORMULA_LENGTH = 200
MAX_ATOMS = 2_000

# How well a label must agree with its m/z. This leaves room for three decimals and a forgotten electron.
_LOOSE_MZ, _LOOSE_RELATIVE_MZ = 0.0011, 20e-6
# A label without a charge must match closely, as only the electron's mass separates cation and anion.
_TIGHT_MZ = 6e-5

_Counts = dict[tuple[str, int], int]

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TO_ASCII = str.maketrans(
    "₀₁₂₃₄₅₆₇₈₉" + _SUPERSCRIPTS + "⁺₊⁻₋\u2212\u2013\u2010\u2011·•∙⋅",
    "0123456789" * 2 + "++------....",
)
_RAISED_ISOTOPE = re.compile(f"([{_SUPERSCRIPTS}]+)([A-Z][a-z]?)")
_TOKEN = re.compile(
    r"(?:[\[(](?P<number>[1-9][0-9]{0,2})(?P<isotope>[A-Z][a-z]?)[\])]"
    r"|(?P<element>[A-Z][a-z]?)|(?P<close>[\])]))(?P<count>[0-9]*)"
    r"|(?P<open>[\[(])"
    # A digit after a gap could be a count or a mass number ("H3O 18+"), so it is not read.
    r"|[\s._+]+(?![0-9])"
)
_PLAIN_WORD = re.compile(r"^[a-z0-9]|[a-z]{2}")
_CHARGE = re.compile(r"(\++|-+)\.?$")
_CLUSTER = re.compile(r"([^+-]+)([+-])\s*([.(][^+-]+)")


@dataclass(frozen=True, slots=True)
class IonFormula:
    """An ion's formula and exact m/z, with the electron's mass taken into account."""

    text: str
    """The formula in Hill order, with the charge last."""
    mz: float
    charge: int
    atoms: tuple[tuple[str, int, int], ...]
    """(element, mass number or 0 if unlabelled, count)."""

    @property
    def labelled(self) -> bool:
        return any(mass_number for _, mass_number, _ in self.atoms)


@lru_cache(maxsize=32_768)
def parse_ion(text: str) -> IonFormula:
    """Read ``C3H7O+``, ``C3H6OH+``, ``(C3H6O)H+``, ``H3O+(H2O)``, ``H3[18O]+`` or ``NO3-``."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"an ion formula has at most {MAX_FORMULA_LENGTH} characters")
    try:
        body, charge = _split_charge(_to_ascii(text))
        counts = _count_atoms(body)
    except ValueError as error:
        raise InputError(f"{text!r} is not an ion formula such as C3H7O+: {error}") from None
    if not charge:
        protonated = _make_ion({**counts, ("H", 0): counts.get(("H", 0), 0) + 1}, 1)
        raise InputError(
            f"{text!r} has no charge: write the ion that is detected, "
            f"such as {protonated.text} for the protonated molecule"
        )
    return _make_ion(counts, charge)


@lru_cache(maxsize=32_768)
def ion_from_label(label: str, mz: float) -> str | None:
    """Return the ion that a vendor's label spells, but only if its m/z agrees with `mz`."""
    if len(label) > MAX_FORMULA_LENGTH:
        return None
    label = label.strip(" *")
    # Ionicon names an isotopologue by a mass number after the element: "H3O 18+".
    if isotope := re.fullmatch(r"(.*)([A-Z][a-z]?) ([0-9]+)([+-])", label):
        label = isotope.expand(r"\1[\3\2]\4")
    for word in dict.fromkeys([label, *re.split(r"[\s_,;:]+", label)]):
        if _PLAIN_WORD.search(word):
            continue
        if word.startswith("(") and word.endswith(("+)", "-)")):
            word = word[1:-1]
        loose = _LOOSE_MZ + _LOOSE_RELATIVE_MZ * mz
        for ending, tolerance in (("", loose), ("H+", loose), ("+", _TIGHT_MZ), ("-", _TIGHT_MZ)):
            with suppress(InputError):
                ion = parse_ion(word + ending)
                if abs(ion.mz - mz) <= tolerance:
                    return ion.text
                if not ending:
                    break
    return None


def _to_ascii(text: str) -> str:
    text = text.strip()
    if not text.isascii():
        text = _RAISED_ISOTOPE.sub(r"[\1\2]", text).replace("²⁺", "++").replace("²⁻", "--")
        if re.search(f"[{_SUPERSCRIPTS}](?![{_SUPERSCRIPTS}]*[A-Z])", text):
            raise ValueError("a raised number belongs before an element")
        text = text.translate(_TO_ASCII)
    return text


def _split_charge(text: str) -> tuple[str, int]:
    if cluster := _CLUSTER.fullmatch(text):
        text = cluster.expand(r"\1\3\2")
    if re.search(r"^\[[A-Z(].*\][0-9][+-]$", text) and text.count("[") == 1:
        raise ValueError("write a double charge as ++")
    sign = _CHARGE.search(text)
    if not sign:
        if "+" in text:
            raise ValueError("the charge belongs at the end")
        return text, 0
    return text[: sign.start()], len(sign[1]) * (1 if sign[1][0] == "+" else -1)


def _count_atoms(body: str) -> _Counts:
    groups: list[_Counts] = [{}]
    position = 0
    while position < len(body):
        token = _TOKEN.match(body, position)
        if not token:
            raise ValueError(f"cannot read {body[position:]!r}")
        position = token.end()
        if token["open"]:
            groups.append({})
        elif token["count"] is not None:
            if token["count"].startswith("0"):
                raise ValueError("a count starts with 0; is the letter O meant?")
            if token["close"] and len(groups) == 1:
                raise ValueError("a bracket is not opened")
            part = groups.pop() if token["close"] else {_atom(token): 1}
            for atom, count in part.items():
                groups[-1][atom] = groups[-1].get(atom, 0) + count * int(token["count"] or 1)
    if len(groups) > 1:
        raise ValueError("a bracket is not closed")
    counts = groups[0]
    total = sum(counts.values())
    if not 0 < total <= MAX_ATOMS:
        raise ValueError(f"it must have 1 to {MAX_ATOMS} atoms")
    # Catches C3H70+, which would otherwise be a valid formula at the wrong m/z.
    hydrogens = counts.get(("H", 0), 0)
    if hydrogens > 4 * (total - hydrogens) + 3:
        raise ValueError("it has too many hydrogens; is a 0 meant to be the letter O?")
    return counts


def _atom(token: re.Match[str]) -> tuple[str, int]:
    symbol = token["element"] or token["isotope"]
    mass_number = int(token["number"] or 0)
    if symbol == "D" and not mass_number:
        return "H", 2
    if symbol not in SYMBOLS:
        raise ValueError(f"{symbol} is not an element")
    if atom_mass(symbol, mass_number) is None:
        raise ValueError(f"{mass_number}{symbol} is not a natural isotope")
    return symbol, mass_number


def _make_ion(counts: _Counts, charge: int) -> IonFormula:
    first = {"C": 0, "H": 1} if any(symbol == "C" for symbol, _ in counts) else {}
    order = sorted(counts, key=lambda atom: (first.get(atom[0], 2), atom))
    atoms = tuple((symbol, number, counts[symbol, number]) for symbol, number in order)
    text = "".join(
        (f"[{number}{symbol}]" if number else symbol) + (str(count) if count > 1 else "")
        for symbol, number, count in atoms
    )
    mass = sum((atom_mass(symbol, number) or 0.0) * count for symbol, number, count in atoms)
    mz = (mass - charge * ELECTRON_MASS) / abs(charge)
    return IonFormula(text + ("+" if charge > 0 else "-") * abs(charge), mz, charge, atoms)
