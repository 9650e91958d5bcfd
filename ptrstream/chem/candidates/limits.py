"""The limits on what a formula may hold (Cai 2021, Sect. 2.5), and how they are read from the options."""

import re
from dataclasses import dataclass

from ptrstream.chem.candidates.prior import VALENCE
from ptrstream.chem.elements import isotopes_of
from ptrstream.chem.formula import MAX_ATOMS, parse_ion
from ptrstream.model import ConfigError, InputError

_MOST_LABELS, _MOST_ADDUCTS = 2, 8
_RANGE = r"(?:([0-9]{1,4})-)?([0-9]{1,4})"


@dataclass(frozen=True, slots=True)
class FormulaLimits:
    """The limits of a search for formulas."""

    elements: tuple[tuple[str, int, int], ...] = (
        ("C", 0, 60),
        ("H", 0, 124),
        ("N", 0, 4),
        ("O", 0, 18),
        ("S", 0, 3),
        ("Si", 0, 10),
        ("Cl", 0, 4),
    )
    """(element, least, most) in the ion less its adduct."""
    dbe: tuple[float, float] = (0.0, 20.0)
    """Double-bond equivalents of the neutral molecule."""
    radicals: bool = True
    """Whether ions that break the nitrogen rule are offered too. They rank lower."""
    adducts: tuple[str, ...] = ()
    """Ions that may be attached to a neutral molecule."""
    labels: tuple[tuple[str, int], ...] = ()
    """(element, mass number) of isotopes that any number of that element's atoms may be."""


DEFAULT_LIMITS = FormulaLimits()


def read_limits(elements: str, dbe: str, nitrogen_rule: bool, adducts: str, labels: str) -> FormulaLimits:
    """Read the limits from the command-line options of the same names. An empty one leaves the default."""
    return FormulaLimits(
        _read_elements(elements),
        _read_dbe(dbe),
        not nitrogen_rule,
        _read_adducts(adducts),
        _read_labels(labels),
    )


def _words(text: str) -> list[str]:
    return list(dict.fromkeys(text.replace(",", " ").split()))


def _check_element(option: str, symbol: str) -> None:
    if symbol not in VALENCE:
        raise ConfigError(f"{option}: {symbol} is not one of {', '.join(sorted(VALENCE))}")


def _read_elements(text: str) -> tuple[tuple[str, int, int], ...]:
    given: dict[str, tuple[int, int]] = {}
    for word in _words(text):
        if not re.fullmatch(f"(?:[A-Z][a-z]?{_RANGE})+", word):
            raise ConfigError(f"--elements: cannot read {word!r}; write Br2 for up to two, or C5-20")
        for symbol, least, most in re.findall(f"([A-Z][a-z]?){_RANGE}", word):
            _check_element("--elements", symbol)
            if symbol in given:
                raise ConfigError(f"--elements: {symbol} is given twice")
            if not int(least or 0) <= int(most) <= MAX_ATOMS // 10:
                raise ConfigError(
                    f"--elements: the counts of {symbol} must rise, to {MAX_ATOMS // 10} at most"
                )
            given[symbol] = int(least or 0), int(most)
    ranges = {symbol: (least, most) for symbol, least, most in DEFAULT_LIMITS.elements} | given
    return tuple((symbol, least, most) for symbol, (least, most) in ranges.items())


def _read_dbe(text: str) -> tuple[float, float]:
    if not text:
        return DEFAULT_LIMITS.dbe
    found = re.fullmatch(_RANGE, text.strip())
    if not found or int(found[1] or 0) > int(found[2]):
        raise ConfigError(f"--dbe: cannot read {text!r}; write 8 for up to eight, or 2-8")
    return float(found[1] or 0), float(found[2])


def _read_adducts(text: str) -> tuple[str, ...]:
    if text.strip().casefold() == "none":
        return ()
    try:
        ions = [parse_ion(word) for word in _words(text)]
    except InputError as error:
        # The parser's advice on a missing charge is to add a proton, which no adduct wants.
        cause = str(error).partition(": write the ion")[0]
        raise ConfigError(f"--adducts: {cause}; write them as in NO3-,Br- or NH4+") from None
    for ion in ions:
        if abs(ion.charge) != 1:
            raise ConfigError(f"--adducts: {ion.text} is not singly charged")
    if len(ions) > _MOST_ADDUCTS:
        raise ConfigError(f"--adducts: give at most {_MOST_ADDUCTS}")
    return tuple(ion.text for ion in ions)


def _read_labels(text: str) -> tuple[tuple[str, int], ...]:
    labels = []
    for word in _words(text):
        found = re.fullmatch(r"\[?([0-9]{1,3})([A-Z][a-z]?)\]?", "2H" if word == "D" else word)
        if not found:
            raise ConfigError(f"--labels: cannot read {word!r}; write an isotope such as 13C, 15N, 18O or 2H")
        _check_element("--labels", found[2])
        if int(found[1]) not in [isotope.mass_number for isotope in isotopes_of(found[2])[1:]]:
            raise ConfigError(f"--labels: {word} is not one of the rarer natural isotopes of {found[2]}")
        labels.append((found[2], int(found[1])))
    if len(labels) > min(_MOST_LABELS, len(dict(labels))):
        raise ConfigError(f"--labels: give at most {_MOST_LABELS} isotopes, of different elements")
    return tuple(labels)
