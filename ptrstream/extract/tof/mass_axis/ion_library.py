"""The ions that a spectrum is matched against to find its mass axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.model import Floats, Mask, Peak

# Ions that are among the largest signals of some instrument. They seed the search.
_LANDMARKS = {
    1: (
        *("H3O+", "H3[18O]+", "H5O2+", "H5O[18O]+", "H7O3+", "NO+", "O2+", "H4N+"),
        *("CH5O+", "C2H5O+", "C3H7O+", "C5H9+", "C6H7+", "C7H9+"),
    ),
    -1: ("O2-", "Cl-", "NO2-", "C2H3O2-", "CO3-", "NO3-", "Br-", "[81Br]-", "HN2O6-", "I-", "H2IO-"),
}
# Source ions and the internal standards of Yuan 2017, Sect. 2.3.1, step IV.
_OTHERS = {
    1: (
        *("H2O+", "HN2+", "N2+", "O[18O]+", "N[18O]+", "H6NO+", "H7O2[18O]+", "H9O4+", "C3H9O2+"),
        *("FeH6O4+", "C6H5Cl2+", "C6H4Cl3+", "C6H5I+", "C6H5I2+", "C9H27O5Si5+", "C10H31O5Si5+"),
    ),
    -1: ("[37Cl]-", "CHO2-", "CHO3-", "HO4S-", "H2NO4-", "H2N3O9-", "I2-", "I3-", "CH2IO2-", "HINO3-"),
}
_TYPED_MASS_ERROR = 1e-5


class IonLibrary(NamedTuple):
    """Candidates in rising m/z."""

    mz: Floats
    mz_rel_err: Floats
    prior: Floats
    """The chance that a peak at this nominal mass is this ion."""
    known: Mask
    """Common or listed, as against a formula that is merely possible."""
    calibrant: Mask
    landmarks: Floats


def build_library(peaks: Sequence[Peak], calibrants: Sequence[float], polarity: int) -> IonLibrary:
    """Where the user names `calibrants`, all other ions only help to find them."""
    landmarks = [parse_ion(ion).mz for ion in _LANDMARKS[polarity]]
    common = [parse_ion(ion).mz for ion in _OTHERS[polarity]]
    if polarity > 0:
        common += [peak.mz for peak in built_in_peaks()]
    listed = [peak.mz for peak in peaks if peak.ion]
    # An m/z with two decimals or fewer is a label, not a mass.
    typed = [peak.mz for peak in peaks if not (peak.ion or peak.summed) and peak.mz != round(peak.mz, 2)]
    carbon_13 = parse_ion("[13C]+").mz - parse_ion("C+").mz
    own = not calibrants
    # (masses, weight, relative mass error, known, calibrant), the first of two that coincide wins.
    groups = (
        (np.array(calibrants), 8.0, 0.0, True, True),
        (np.array(landmarks), 4.0, 0.0, True, own),
        (np.array(listed), 2.0, 0.0, True, own),
        (np.array(common), 1.0, 0.0, True, own),
        (np.array(typed), 2.0, _TYPED_MASS_ERROR, True, own),
        (np.array([mz for mz in landmarks + listed + common if mz > 40]) + carbon_13, 0.3, 0.0, False, False),
        (_organic_ions(polarity), 0.03, 0.0, False, False),
    )
    table = np.empty((5, 0))
    for masses, *properties in groups:
        masses = np.unique(np.round(masses, 7))
        if table.size:
            near = np.rint(np.interp(masses, table[0], np.arange(table.shape[1]))).astype(np.int64)
            masses = masses[np.abs(table[0, near] - masses) > 1e-4 + 3.0 * properties[1] * masses]
        rows = np.vstack([masses, np.outer(properties, np.ones(masses.size))])
        table = np.hstack([table, rows])
        table = table[:, np.argsort(table[0], kind="stable")]
    mz, weight, error, known, calibrant = np.ascontiguousarray(table)
    nominal = np.unique(np.rint(mz / 1.0005), return_inverse=True)[1]
    prior = 0.6 * weight / (np.bincount(nominal, weight)[nominal] + 0.3)
    return IonLibrary(mz, error, prior, known > 0, calibrant > 0, np.unique([*landmarks, *calibrants[:8]]))


def _organic_ions(polarity: int) -> Floats:
    """Closed-shell CxHyO0-5N0-1 ions, the kind of library that Holzinger 2015 (Sect. 2.1.3) matches."""
    c, rings, o, n = np.meshgrid(np.arange(1, 26), np.arange(9), np.arange(6), np.arange(2), indexing="ij")
    h = 2 * c + 2 + n - 2 * rings + polarity
    carbon = parse_ion("C+").mz
    hydrogen, oxygen, nitrogen, neutral_carbon = (parse_ion(f"C{x}+").mz - carbon for x in "HONC")
    electron = neutral_carbon - carbon
    mz: Floats = c * neutral_carbon + h * hydrogen + o * oxygen + n * nitrogen - polarity * electron
    result: Floats = mz[(h >= 1) & (rings <= 0.7 * c + 1) & (o <= c + 1)]
    return result
