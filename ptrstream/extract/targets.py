"""Decide which peaks to extract: the list, and the reagent ions whether it has them or not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.source_ions import CLUSTER, HYDRONIUM, SOURCE_IONS
from ptrstream.config import Config
from ptrstream.config.sections.chemistries import USUAL_REAGENTS, reagent_ion
from ptrstream.model import Peak, Reagent, Setup

# Reagent settings round their masses, at times to whole numbers.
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
_SAME_ION = 0.003


@dataclass(frozen=True, slots=True)
class Targets:
    peaks: tuple[Peak, ...]
    """The list, then the reagent and source ions that it lacks."""
    reagents: tuple[int, ...]
    """The place of each reagent ion in `peaks`."""
    source_ions: tuple[int, ...]
    """Likewise for `SOURCE_IONS`, where they are watched."""


def default_list(setup: Setup, like_vendor: bool) -> tuple[Peak, ...]:
    """The file's own table if it names ions, else the built-in list, which is of no use for anions."""
    if setup.peaks and (like_vendor or setup.polarity < 0 or not all(peak.summed for peak in setup.peaks)):
        return setup.peaks
    if setup.polarity < 0:
        return tuple(Peak(ion.text, ion.mz, ion.text) for ion in map(parse_ion, _NEGATIVE_IONS))
    return built_in_peaks()


def default_reagents() -> tuple[Reagent, ...]:
    """H3O+ and its water cluster from their 18O isotopologues (Taipale 2008, Sect. 2.4.1)."""
    return Reagent(HYDRONIUM.mz, HYDRONIUM.factor), Reagent(CLUSTER.mz, CLUSTER.factor)


def given_reagents(config: Config, chemistry: str, stated: tuple[Reagent, ...]) -> tuple[Reagent, ...]:
    """The config's, else the instrument's if they are of this chemistry, else the usual; none for H3O+."""
    if config.reagent.ions:
        return tuple(Reagent(mz, factor) for mz, factor in config.reagent.ions)
    if stated and chemistry in ("", reagent_ion(stated[0].mz)):
        return stated
    return (Reagent(*USUAL_REAGENTS[chemistry]),) if chemistry in USUAL_REAGENTS else ()


def with_reagents(listed: Sequence[Peak], reagents: Sequence[Reagent], *, watch_source: bool) -> Targets:
    peaks, places = list(listed), []
    watched = [ion.mz for ion in SOURCE_IONS] if watch_source else []
    for mz in [*(_exact(reagent.mz) for reagent in reagents), *watched]:
        distance = [1.0 if peak.summed else abs(peak.mz - mz) for peak in peaks]
        if min(distance, default=1.0) < _SAME_ION:
            places.append(distance.index(min(distance)))
        else:
            places.append(len(peaks))
            nominal = mz == round(mz)
            window = (mz - 0.5, mz + 0.5) if nominal else (None, None)
            peaks.append(Peak("", mz, low=window[0], high=window[1], summed=nominal))
    return Targets(tuple(peaks), tuple(places[: len(reagents)]), tuple(places[len(reagents) :]))


def _exact(mz: float) -> float:
    reach = 0.5 if mz == round(mz) else 0.05 if mz == round(mz, 1) else 0.006
    near = [ion.mz for ion in map(parse_ion, REAGENT_IONS) if abs(ion.mz - mz) < reach]
    # A setting that says 19 means H3O+, the first of the two.
    return near[0] if len(near) == 1 or (near and round(mz) == 19) else mz
