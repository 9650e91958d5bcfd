"""The ions that chemical ionisation commonly gives: reagent ions, lock masses and default lists."""

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks, match
from ptrstream.model import Floats, Peak

_REAGENT_FAMILIES = (
    ("NO3-", "HN2O6-", "H2N3O9-"),
    ("I-", "H2IO-"),
    ("Br-", "H2BrO-"),
    ("C2H3O2-", "C4H7O4-"),
    ("H3O+", "H5O2+", "H7O3+"),
    ("H4N+", "H6NO+", "H8NO2+"),
    ("CH5N2O+", "C2H9N4O2+"),
    ("C4H12N+",),
)
"""Each family is a reagent ion and its clusters."""
_OTHER_LOCK_MASSES = (
    *("[81Br]-", "Br2-", "Br[81Br]-", "[81Br]2-", "Br3-", "I2-", "I3-", "C16H31O2-", "C18H35O2-"),
    # Acetone, a phthalate and the cyclic siloxanes of laboratory air.
    *("C3H7O+", "C16H23O4+", "C10H31O5Si5+", "C12H37O6Si6+"),
)
_DEFAULT_ANIONS = (
    *("CHO2-", "NO2-", "CO3-", "C3H3O3-", "C3H5O3-", "CH3O3S-", "HO4S-", "C3H3O4-", "O5S-", "C6H4NO3-"),
    *("H2NO7S-", "IO3-", "H3O8S2-", "CH2IO2-", "HINO3-", "IN2O5-", "ClINO2-"),
    *("C10H14NO10-", "C10H14NO12-", "C10H16NO12-", "C10H15N2O11-", "C10H16NO13-", "C10H14NO14-"),
)
_MIN_REAGENT_SHARE = 0.05
"""A family counts as the reagent only if it is above this share of the highest peak. Empirical."""


def _common_ions(polarity: int) -> list[str]:
    ions = (*(ion for family in _REAGENT_FAMILIES for ion in family), *_OTHER_LOCK_MASSES)
    return [ion for ion in ions if parse_ion(ion).charge * polarity > 0]


def common_lock_mz(polarity: int) -> Floats:
    """Return the sorted m/z of the lock masses that are used if the config names none."""
    return np.sort([parse_ion(ion).mz for ion in _common_ions(polarity)])


def default_peaks(polarity: int) -> tuple[Peak, ...]:
    """Return the peak list that is used if neither the user nor the file gives one."""
    if polarity > 0:
        return built_in_peaks()
    ions = sorted(map(parse_ion, (*_common_ions(polarity), *_DEFAULT_ANIONS)), key=lambda ion: ion.mz)
    return tuple(Peak(ion.text, ion.mz, ion.text) for ion in ions)


def recognise_reagents(peaks: SparsePeaks, polarity: int, tolerance_ppm: float) -> tuple[float, ...]:
    """Find the strongest family of reagent ions among the peaks.

    Returns the m/z of its members that have a peak, or nothing if no family is strong enough.
    """
    best: tuple[float, ...] = ()
    best_height = _MIN_REAGENT_SHARE * peaks.height.max(initial=0.0)
    for family in (family for family in _REAGENT_FAMILIES if parse_ion(family[0]).charge * polarity > 0):
        mz = np.array([parse_ion(ion).mz for ion in family])
        matched = match(peaks, mz, tolerance_ppm)
        if (height := peaks.height[matched[matched >= 0]].sum()) > best_height:
            best, best_height = tuple(mz[matched >= 0].tolist()), height
    return best


def rounding_mz(mz: float) -> float:
    """Return how far a typed m/z may be from the true one: half of its last decimal, or 0 beyond four."""
    return next((0.5 * 10.0**-digits for digits in range(5) if mz == round(mz, digits)), 0.0)


def reagent_polarity(mz: float) -> int | None:
    """Return the polarity of the known reagent ion at a typed m/z, or None if that is not certain."""
    ions = (parse_ion(ion) for family in _REAGENT_FAMILIES for ion in family)
    signs = {ion.charge for ion in ions if abs(ion.mz - mz) <= max(2 * rounding_mz(mz), 1e-4)}
    return signs.pop() if len(signs) == 1 else None


def exact_reagent_mz(mz: float, polarity: int) -> float:
    """Return the exact m/z of the common ion at a typed m/z. If there is none, return the typed m/z."""
    near = [
        ion.mz for ion in map(parse_ion, _common_ions(polarity)) if abs(ion.mz - mz) <= 2 * rounding_mz(mz)
    ]
    return min(near, key=lambda known: abs(known - mz), default=mz)
