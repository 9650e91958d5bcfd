"""Decide whether a row may have the name of a compound, or only that of its formula.

A formula that fits an m/z is a guess, and a name hides that. So a row is named after the compound that its
ion usually is only if a second, independent sign agrees with the mass: the ion's own isotopologue.
"""

from collections.abc import Sequence
from functools import cache

from ptrstream.campaign.survey.attribution import AssignedPeak
from ptrstream.chem.candidates.prior import SOURCE_NAMES
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion

# The formula must have this confidence, and must lie within so many times the precision.
_MIN_CONFIDENCE, _MAX_ERROR_SIGMAS = 0.95, 3.0
# A hidden neighbour of a few percent moves a peak by this much more.
_PULL_FWHM = 0.03
# In a real file, a detector beyond its range has changed the size of an isotopologue by this factor.
_MAX_SIZE_FACTOR = 1.7


def usual_compound(ion: str | None) -> str:
    """Return the name of the compound that gives this ion in air, or an empty text."""
    return _built_in_names().get(ion, "")


def proven_names(assigned: Sequence[AssignedPeak]) -> dict[str | None, str]:
    """Return the name of each ion that may have one. The ions of the source are always what they seem."""
    names: dict[str | None, str] = dict(SOURCE_NAMES.items())
    for one in assigned:
        parent = one.parent
        if not (parent and parent.ion and usual_compound(parent.ion)):
            continue
        allowed_mz = (
            _MAX_ERROR_SIGMAS * 1e-6 * parent.precision_ppm * parent.mz + _PULL_FWHM * parent.peak.fwhm
        )
        is_sure = (
            parent.confidence >= _MIN_CONFIDENCE and abs(parent.mz - parse_ion(parent.ion).mz) < allowed_mz
        )
        has_its_size = 1.0 / _MAX_SIZE_FACTOR < one.over_expected < _MAX_SIZE_FACTOR or parent.peak.saturated
        if is_sure and has_its_size:
            names[parent.ion] = usual_compound(parent.ion)
    return names


@cache
def _built_in_names() -> dict[str | None, str]:
    return {peak.ion: peak.name for peak in built_in_peaks()}
