"""Decide which peaks to extract: the list, and the reagent ions whether it has them or not."""

from collections.abc import Sequence
from dataclasses import dataclass

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.source_ions import CLUSTER, HYDRONIUM, SOURCE_IONS
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import USUAL_REAGENTS, reagent_ion
from ptrstream.model import Peak, Reagent, Setup

# Vendors round the m/z of a reagent ion, sometimes to a whole number. These are the ions that it may mean.
REAGENT_IONS = (
    "H3[18O]+",
    "H5O[18O]+",
    "H5O[17O]+",
    "[15N]O+",
    "O[18O]+",
    "H3O+",
    "H5O2+",
    "H7O3+",
    "H4[15N]+",
)
_NEGATIVE_IONS = ("O2-", "Cl-", "NO2-", "C2H3O2-", "CO3-", "NO3-", "Br-", "HO4S-", "HN2O6-", "I-", "H2IO-")
# A listed peak this close to a reagent or source ion is that ion.
_SAME_ION_MZ = 0.003


@dataclass(frozen=True, slots=True)
class Targets:
    """The peaks that an extractor integrates."""

    peaks: tuple[Peak, ...]
    """The list, then the reagent and source ions that it lacks."""
    reagents: tuple[int, ...]
    """The index of each reagent ion in `peaks`."""
    source_ions: tuple[int, ...]
    """The index of each of `SOURCE_IONS` in `peaks`. Empty if they are not measured."""


def default_list(setup: Setup, like_vendor: bool) -> tuple[Peak, ...]:
    """Return the peak list for a user who gave none.

    This is the file's own table if that names ions. Otherwise it is a built-in list for the polarity.
    """
    if setup.peaks and (like_vendor or setup.polarity < 0 or not all(peak.summed for peak in setup.peaks)):
        return setup.peaks
    if setup.polarity < 0:
        return tuple(Peak(ion.text, ion.mz, ion.text) for ion in map(parse_ion, _NEGATIVE_IONS))
    return built_in_peaks()


def default_reagents() -> tuple[Reagent, ...]:
    """Return H3O+ and its water cluster, at their 18O isotopologues (Taipale 2008, Sect. 2.4.1)."""
    return Reagent(HYDRONIUM.mz, HYDRONIUM.factor), Reagent(CLUSTER.mz, CLUSTER.factor)


def given_reagents(config: Config, chemistry: str, stated: tuple[Reagent, ...]) -> tuple[Reagent, ...]:
    """Return the reagent ions of a chemistry, or none if `default_reagents` apply.

    The config comes first. Then come those that the instrument has `stated`, if they belong to this
    chemistry, and last the usual isotopologue of its reagent ion.
    """
    if config.reagent.ions:
        return tuple(Reagent(mz, factor) for mz, factor in config.reagent.ions)
    if stated and chemistry in ("", reagent_ion(stated[0].mz)):
        return stated
    return (Reagent(*USUAL_REAGENTS[chemistry]),) if chemistry in USUAL_REAGENTS else ()


def with_reagents(listed: Sequence[Peak], reagents: Sequence[Reagent], *, add_source_ions: bool) -> Targets:
    """Add the reagent ions to a peak list that lacks them, and on request the other ions of the source."""
    peaks, indices = list(listed), []
    source_mz = [ion.mz for ion in SOURCE_IONS] if add_source_ions else []
    for mz in [*(_exact_mz(reagent.mz) for reagent in reagents), *source_mz]:
        distance = [1.0 if peak.summed else abs(peak.mz - mz) for peak in peaks]
        if min(distance, default=1.0) < _SAME_ION_MZ:
            indices.append(distance.index(min(distance)))
        else:
            indices.append(len(peaks))
            nominal = mz == round(mz)
            window = (mz - 0.5, mz + 0.5) if nominal else (None, None)
            peaks.append(Peak("", mz, low=window[0], high=window[1], summed=nominal))
    return Targets(tuple(peaks), tuple(indices[: len(reagents)]), tuple(indices[len(reagents) :]))


def _exact_mz(mz: float) -> float:
    """Return the exact m/z of the reagent ion that a rounded `mz` means, or `mz` if that is unclear."""
    rounding = 0.5 if mz == round(mz) else 0.05 if mz == round(mz, 1) else 0.006
    near = [ion.mz for ion in map(parse_ion, REAGENT_IONS) if abs(ion.mz - mz) < rounding]
    # A setting that says 19 means H3O+, the first of the two.
    return near[0] if len(near) == 1 or (near and round(mz) == 19) else mz
