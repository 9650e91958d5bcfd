"""The ions that a spectrum is matched against to find its mass axis.

The library holds the peak list, common ions and CxHyO0-5N0-1 formulas. Each kind of ion has an empirical
weight, and the ions of one nominal mass share the chance of being the peak there by those weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.model import Floats, Mask, Peak

UNEXPLAINED_CHANCE = 0.4
"""The chance that a peak is no ion of the library. It is empirical."""
CHANCE_BAND_MZ = 0.2
"""Peaks of any spectrum gather in about this much of each unit of m/z, so lying there proves nothing."""

# By polarity: ions that are among the largest signals of some instrument. The search starts from them.
_LANDMARKS = {
    1: (
        *("H3O+", "H3[18O]+", "H5O2+", "H5O[18O]+", "H7O3+", "NO+", "O2+", "H4N+"),
        *("CH5O+", "C2H5O+", "C3H7O+", "C5H9+", "C6H7+", "C7H9+"),
    ),
    -1: ("O2-", "Cl-", "NO2-", "C2H3O2-", "CO3-", "NO3-", "Br-", "[81Br]-", "HN2O6-", "I-", "H2IO-"),
}
# Source ions and the internal standards of Yuan 2017, Sect. 2.3.1, step IV.
_COMMON_IONS = {
    1: (
        *("H2O+", "HN2+", "N2+", "O[18O]+", "N[18O]+", "H6NO+", "H7O2[18O]+", "H9O4+", "C3H9O2+"),
        *("FeH6O4+", "C6H5Cl2+", "C6H4Cl3+", "C6H5I+", "C6H5I2+", "C9H27O5Si5+", "C10H31O5Si5+"),
    ),
    -1: ("[37Cl]-", "CHO2-", "CHO3-", "HO4S-", "H2NO4-", "H2N3O9-", "I2-", "I3-", "CH2IO2-", "HINO3-"),
}
# So many of the user's calibrants serve as landmarks too. Each one adds many guesses to the search.
_MAX_OWN_LANDMARKS = 8
# The relative error of an m/z that the list gives without a formula.
_TYPED_MZ_REL_ERR = 1e-5
# Two masses within this distance, plus so many of their errors, are one ion.
_SAME_ION_MZ, _SAME_ION_SIGMAS = 1e-4, 3.0
_MIN_MZ_FOR_13C = 40
# Organic ions lie at about this multiple of their nominal mass.
_MZ_PER_NOMINAL_MASS = 1.0005
# The weight of an unknown ion at every nominal mass, so that a lone rare formula does not become likely.
_UNKNOWN_ION_WEIGHT = 0.3


class IonLibrary(NamedTuple):
    """Candidate ions by rising m/z. All arrays but `landmarks` are (ions,)."""

    mz: Floats
    mz_rel_err: Floats
    prior: Floats
    """The chance that a peak at this nominal mass is this ion."""
    known: Mask
    """The ion is common or listed, not a formula that is merely possible."""
    calibrant: Mask
    """The axis may be fitted to this ion."""
    landmarks: Floats
    """The m/z that the search starts from."""


class _IonGroup(NamedTuple):
    mz: Sequence[float] | Floats
    weight: float
    mz_rel_err: float = 0.0
    known: bool = True
    calibrant: bool = False


def build_library(peaks: Sequence[Peak], calibrants: Sequence[float], polarity: int) -> IonLibrary:
    """Build the library for one peak list.

    Args:
        peaks: the peak list.
        calibrants: the m/z that the user names as calibrants. If there are any, other ions only help to
            find them.
        polarity: 1 or -1.
    """
    landmarks = [parse_ion(ion).mz for ion in _LANDMARKS[polarity]]
    common = [parse_ion(ion).mz for ion in _COMMON_IONS[polarity]]
    if polarity > 0:
        common += [peak.mz for peak in built_in_peaks()]
    listed = [peak.mz for peak in peaks if peak.ion]
    # An m/z with two decimals or fewer is a label, not a mass.
    typed = [peak.mz for peak in peaks if not (peak.ion or peak.summed) and peak.mz != round(peak.mz, 2)]
    step_13c = parse_ion("[13C]+").mz - parse_ion("C+").mz
    with_13c = [mz + step_13c for mz in landmarks + listed + common if mz > _MIN_MZ_FOR_13C]
    any_may_calibrate = not calibrants
    mz, weight, mz_rel_err, known, calibrant = _merge(
        _IonGroup(calibrants, weight=8.0, calibrant=True),
        _IonGroup(landmarks, weight=4.0, calibrant=any_may_calibrate),
        _IonGroup(listed, weight=2.0, calibrant=any_may_calibrate),
        _IonGroup(common, weight=1.0, calibrant=any_may_calibrate),
        _IonGroup(typed, weight=2.0, mz_rel_err=_TYPED_MZ_REL_ERR, calibrant=any_may_calibrate),
        _IonGroup(with_13c, weight=0.3, known=False, calibrant=any_may_calibrate),
        _IonGroup(_organic_ions(polarity), weight=0.03, known=False, calibrant=any_may_calibrate),
    )
    nominal = np.unique(np.rint(mz / _MZ_PER_NOMINAL_MASS), return_inverse=True)[1]
    weight_at_nominal = np.bincount(nominal, weight)[nominal] + _UNKNOWN_ION_WEIGHT
    prior = (1.0 - UNEXPLAINED_CHANCE) * weight / weight_at_nominal
    all_landmarks = np.unique([*landmarks, *calibrants[:_MAX_OWN_LANDMARKS]])
    return IonLibrary(mz, mz_rel_err, prior, known > 0, calibrant > 0, all_landmarks)


def _merge(*groups: _IonGroup) -> Floats:
    """Return a row for each field and a column for each ion. An ion of two groups stays in the first."""
    table = np.empty((len(_IonGroup._fields), 0))
    for group in groups:
        mz = np.unique(np.round(np.array(group.mz), 7))
        if table.size:
            nearest = np.rint(np.interp(mz, table[0], np.arange(table.shape[1]))).astype(np.int64)
            mz = mz[np.abs(table[0, nearest] - mz) > _SAME_ION_MZ + _SAME_ION_SIGMAS * group.mz_rel_err * mz]
        table = np.hstack([table, np.vstack([mz, np.outer(group[1:], np.ones(mz.size))])])
        table = table[:, np.argsort(table[0], kind="stable")]
    return np.ascontiguousarray(table)


def _organic_ions(polarity: int) -> Floats:
    """Return the m/z of closed-shell CxHyO0-5N0-1 ions, the kind that Holzinger 2015 (Sect. 2.1.3) matches.

    They have up to 25 carbons and 8 double-bond equivalents (DBE), and a proton more or less.
    """
    c, dbe, o, n = np.meshgrid(np.arange(1, 26), np.arange(9), np.arange(6), np.arange(2), indexing="ij")
    h = 2 * c + 2 + n - 2 * dbe + polarity
    carbon_ion = parse_ion("C+").mz
    hydrogen, oxygen, nitrogen, carbon = (parse_ion(f"C{x}+").mz - carbon_ion for x in "HONC")
    electron = carbon - carbon_ion
    mz = c * carbon + h * hydrogen + o * oxygen + n * nitrogen - polarity * electron
    plausible = (h >= 1) & (dbe <= 0.7 * c + 1) & (o <= c + 1)
    return np.asarray(mz[plausible])
