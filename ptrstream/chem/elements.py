"""Masses and natural abundances of the isotopes, as molmass tabulates them."""

from functools import cache
from typing import NamedTuple

from molmass import ELECTRON, ELEMENTS

ELECTRON_MASS: float = ELECTRON.mass
SYMBOLS = frozenset(element.symbol for element in ELEMENTS)


class Isotope(NamedTuple):
    """One isotope. The mass is in Da, and the abundances of an element add up to 1."""

    mass_number: int
    mass: float
    abundance: float


@cache
def isotopes_of(symbol: str) -> tuple[Isotope, ...]:
    """Return the natural isotopes of an element, the most abundant first."""
    found = (Isotope(i.massnumber, i.mass, i.abundance) for i in ELEMENTS[symbol].isotopes.values())
    return tuple(sorted(found, key=lambda isotope: -isotope.abundance))


@cache
def atom_mass(symbol: str, mass_number: int) -> float | None:
    """Return an isotope's mass in Da, or None if it is not natural. Mass number 0 is the main isotope."""
    return next((i.mass for i in isotopes_of(symbol) if mass_number in (0, i.mass_number)), None)


def isotope_shift(symbol: str, mass_number: int) -> float:
    """Return the mass of a natural isotope less that of the most abundant one, in Da."""
    isotopes = isotopes_of(symbol)
    return next(i.mass for i in isotopes if i.mass_number == mass_number) - isotopes[0].mass
