"""How likely an ion formula is in air, before its mass is looked at.

A formula gets a penalty, which is minus the natural logarithm of its prior probability: one with a penalty
of 3 is 20 times rarer than one of 0. All weights are empirical, and our own judgement.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import IonFormula, parse_ion
from ptrstream.model import Floats, Ints

VALENCE = {"C": 4, "Si": 4, "N": 3, "P": 3, "B": 3, "O": 2, "S": 2} | dict.fromkeys(
    ("H", "F", "Cl", "Br", "I", "Na", "K"), 1
)

SOURCE_NAMES = {
    "H3O+": "hydronium",
    "H5O2+": "water_cluster",
    "H7O3+": "water_cluster_2",
    "H9O4+": "water_cluster_3",
    "NO+": "no_ion",
    "O2+": "o2_ion",
}
_COMMON = {
    1: (
        *("H2O+", "H3N+", "N2+", "HN2+", "HO2+", "CO2+", "CHO2+", "H6NO+", "H2NO2+", "H2O3+", "H4O2+"),
        *("CH3+", "C2H3+", "C3H3+", "CH7O2+", "C2H9O2+", "CH5O3+", "C6H6+", "C7H7+", "C7H8+"),
        # Internal standards, and what an inlet sheds.
        *("C6H6Cl+", "C6H5Cl2+", "C6H5I+", "C6H5I2+", "C6H4I2+", "FeH6O4+"),
        *("C6H19O3Si3+", "C7H21O4Si4+", "C8H25O4Si4+", "C9H27O5Si5+", "C12H37O6Si6+"),
    ),
    -1: (
        *("O2-", "O3-", "Cl-", "NO2-", "NO3-", "CO3-", "CHO2-", "CHO3-", "C2H3O2-", "HO4S-", "H2NO4-"),
        *("HN2O6-", "H2N3O9-", "Br-", "Br2-", "H2BrO-", "I-", "I2-", "I3-", "H2IO-", "CH2IO2-", "HINO3-"),
        *("H3O8S2-", "H2NO7S-", "O5S-", "CH3O3S-", "IO3-", "Br3-"),
    ),
}
ADDUCT_FAMILIES = {
    "NO3-": ("NO3-", "H2NO4-", "HN2O6-", "H2N3O9-"),
    "Br-": ("Br-", "H2BrO-", "Br2-", "Br3-"),
    "I-": ("I-", "H2IO-", "I2-", "I3-"),
}
"""Reagent anions, each with the ions that its source makes."""
# The penalties for the first atom of an element, and for each further one.
_RARE = {"S": (3.2, 1.2), "Cl": (3.6, 0.6), "Si": (4.5, 0.2), "F": (2.5, 0.1)}
_OTHER_ELEMENT = (2.0, 0.5)
# The penalties of the ions in the lists. Being negative, they make these likelier than any other.
_SOURCE_ION, _KNOWN_ION = -4.0, -1.5

# The penalties for each atom, or for each double-bond equivalent (DBE), beyond the usual.
_PER_OXYGEN, _PER_EXCESS_OXYGEN = 0.15, 0.9
_PER_NITROGEN, _PER_FURTHER_NITROGEN, _PER_NITROGEN_OVER_CARBON = 1.3, 1.2, 1.0
_PER_HIGH_DBE, _HIGH_DBE_POWER, _PER_EXCESS_DBE = 0.6, 0.8, 0.7
_PER_SILOXANE_CARBON = 0.7
# What is usual: the oxygens and the DBE per carbon with a margin, and the DBE in all.
_OXYGEN_PER_CARBON, _OXYGEN_PER_CARBON_WITH_ADDUCT, _DBE_PER_CARBON, _MARGIN = 0.6, 1.0, 0.7, 1.5
_HIGH_DBE = 5.0
# The penalties for a kind of formula.
_RADICAL, _RADICAL_WITH_ADDUCT, _NO_HYDROGEN, _NO_CARBON = 3.5, 2.0, 2.0, 3.0
_FULLY_LABELLED, _PARTLY_LABELLED, _PER_LABEL = 1.0, 1.5, 0.7


@cache
def common_ions(polarity: int) -> tuple[tuple[IonFormula, float], ...]:
    """Return the ions that are known to occur, each with its penalty."""
    penalty = dict.fromkeys(_COMMON[1 if polarity > 0 else -1], 0.0 if polarity > 0 else _KNOWN_ION)
    if polarity > 0:
        penalty |= {peak.ion: _KNOWN_ION for peak in built_in_peaks() if peak.ion} | dict.fromkeys(
            SOURCE_NAMES, _SOURCE_ION
        )
    return tuple((parse_ion(ion), value) for ion, value in penalty.items())


def adduct_ions(adducts: tuple[str, ...], polarity: int) -> dict[IonFormula, float]:
    """Return the adducts themselves and what their sources make, each with its penalty."""
    ions = (parse_ion(ion) for adduct in adducts for ion in ADDUCT_FAMILIES.get(adduct, (adduct,)))
    return {ion: _SOURCE_ION for ion in ions if ion.charge * polarity > 0}


def label_penalty(labelled: Ints, atoms: Ints) -> Floats:
    """Return the penalty for `labelled` of an element's `atoms`. It is infinite if there are too few atoms.

    A label is mostly on all atoms of an element, or on one or two.
    """
    penalty = np.where(
        labelled == atoms,
        _FULLY_LABELLED,
        _PARTLY_LABELLED + _PER_LABEL * np.minimum(labelled, atoms - labelled + 1),
    )
    return np.where(labelled > atoms, np.inf, penalty * (labelled > 0))


def formula_penalty(
    counts: Mapping[str, Ints], dbe: Floats, polarity: int, *, adduct: bool = False
) -> Floats:
    """Return the penalty of each formula. It is infinite for one that cannot hold together.

    Args:
        counts: The number of atoms by element, each of the shape (formulas,).
        dbe: The double-bond equivalents, shape (formulas,).
        adduct: The formulas are those of molecules that take an adduct, and not of ions.
    """
    c, h, n, o = (counts[symbol] for symbol in "CHNO")
    si = counts.get("Si", np.zeros_like(c))
    # Acids and nitrates, which a proton would break up, are seen as anions or with an adduct.
    soft_ionisation = polarity < 0 or adduct
    free_o = np.maximum(o - si - (3 * n if soft_ionisation else n), 0)
    # Ions attach best to highly oxidised molecules.
    o_per_c = _OXYGEN_PER_CARBON_WITH_ADDUCT if adduct else _OXYGEN_PER_CARBON
    excess_o = np.maximum(free_o - o_per_c * c - _MARGIN, 0.0)
    penalty: Floats = _PER_OXYGEN * free_o + _PER_EXCESS_OXYGEN * excess_o
    further_n = (0.0 if soft_ionisation else _PER_FURTHER_NITROGEN) * np.maximum(n - 1, 0)
    penalty += _PER_NITROGEN * n + further_n + _PER_NITROGEN_OVER_CARBON * np.maximum(n - c, 0)
    high_dbe = np.maximum(dbe - _HIGH_DBE, 0.0)
    excess_dbe = np.maximum(dbe - _DBE_PER_CARBON * c - _MARGIN, 0.0)
    penalty += _PER_HIGH_DBE * high_dbe**_HIGH_DBE_POWER + _PER_EXCESS_DBE * excess_dbe
    # Peroxy radicals are much of what adducts are used for.
    penalty += _RADICAL_WITH_ADDUCT * (dbe % 1.0 != 0.0) if adduct else _RADICAL * (dbe % 1.0 == 0.0)
    penalty += _NO_HYDROGEN * (h + counts.get("F", 0) == 0) + _NO_CARBON * (c == 0)
    for symbol, atoms in counts.items():
        if symbol not in ("C", "H", "N", "O"):
            first, further = _RARE.get(symbol, _OTHER_ELEMENT)
            penalty += np.where(atoms > 0, first + further * (atoms - 1), 0.0)
    # Silicon comes as methyl siloxanes: about one oxygen and two methyl groups to each atom.
    penalty += (si > 0) * (
        np.abs(o - si) + _PER_SILOXANE_CARBON * np.abs(c - 2 * si) + np.maximum(dbe - _MARGIN, 0.0)
    )
    most_o = 2 * (c + si) + 3 * (n + counts.get("P", 0)) + 4
    impossible = (dbe > c + n + si + 1.5) | (o > most_o) | (h > 4 * (c + n + o + si) + 3)
    return np.where(impossible | (sum(counts.values()) == h), np.inf, penalty)
