"""Place an ion in the plots of mass defect, van Krevelen and oxidation state (Yuan 2017, Sect. 3.3)."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ptrstream.chem.elements import atom_mass
from ptrstream.chem.formula import parse_ion
from ptrstream.model import Ion

NO_FORMULA = "no formula"
FAMILIES = ("CH", "CHO", "with N", "other organic", "inorganic", NO_FORMULA)
_VALENCE = {"C": 4, "Si": 4, "N": 3, "P": 3, "B": 3, "H": 1, "F": 1, "Cl": 1, "Br": 1, "I": 1}
_USUAL_DEFECT_PER_MZ = 0.0004
"""It lies halfway between the mass defects of alkanes and of highly oxidised ions."""


class AtomCounts(NamedTuple):
    """The carbon, hydrogen and oxygen atoms in a molecule, or their sums over a mixture."""

    c: float
    h: float
    o: float

    @property
    def h_to_c(self) -> float:
        return self.h / self.c

    @property
    def o_to_c(self) -> float:
        return self.o / self.c

    @property
    def oxidation_state(self) -> float:
        """The oxidation state of carbon, as ``2 O/C - H/C`` (Yuan 2017, Sect. 3.3)."""
        return 2.0 * self.o_to_c - self.h_to_c


def mass_defect(ion: Ion) -> float:
    """Return the exact m/z less the nominal one. Without a formula, the nominal m/z is estimated."""
    if not ion.ion:
        return ion.mz - round(ion.mz * (1.0 - _USUAL_DEFECT_PER_MZ))
    formula = parse_ion(ion.ion)
    nominal = sum(round(atom_mass(symbol, number) or 0.0) * count for symbol, number, count in formula.atoms)
    return formula.mz - nominal / abs(formula.charge)


def family(ion: Ion) -> str:
    """Return the one of `FAMILIES` that the elements of an ion put it in."""
    if not ion.ion:
        return NO_FORMULA
    symbols = {symbol for symbol, _, _ in parse_ion(ion.ion).atoms}
    if "C" not in symbols:
        return "inorganic"
    if symbols - {"C", "H", "O", "N"}:
        return "other organic"
    return "with N" if "N" in symbols else "CHO" if "O" in symbols else "CH"


def neutral(ion: Ion, by_proton_transfer: bool) -> AtomCounts | str:
    """Return the atoms of the compound that `ion` is made from, or the reason why none can be plotted."""
    if not ion.ion:
        return NO_FORMULA
    formula = parse_ion(ion.ion)
    atoms = Counter({symbol: count for symbol, _, count in formula.atoms})
    if not atoms["C"]:
        return "no carbon"
    if formula.labelled:
        return "isotopologue"
    if formula.charge != 1 or not by_proton_transfer:
        return "not made by proton transfer"
    if ion.name.lower().endswith(("fragment", "cluster")):
        return "fragment or cluster"
    # This is twice the number of rings and double bonds. It is odd for MH+, and even for the M+ of
    # charge transfer.
    unsaturation = 2 + sum((_VALENCE.get(symbol, 2) - 2) * count for symbol, count in atoms.items())
    proton = unsaturation % 2
    if unsaturation + proton < 0 or atoms["H"] < proton:
        return "fragment or cluster"
    return AtomCounts(atoms["C"], atoms["H"] - proton, atoms["O"])


def mixture(parts: Iterable[tuple[AtomCounts, float]]) -> AtomCounts:
    """Add up the atoms of compounds, each weighted by its abundance."""
    weighted = [[count * abundance for count in elements] for elements, abundance in parts]
    return AtomCounts(*map(sum, zip(*weighted, strict=True)))
