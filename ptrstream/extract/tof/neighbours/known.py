"""Where the listed ions and the common ions should lie under a peak model, and how sure that is.

Limits for which no reason is given are empirical.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.chem.common_ions import COMMON_FORMULAS, FRAGMENT_FORMULAS, SOURCE_FORMULAS
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.nearest import nearest
from ptrstream.extract.tof.neighbours.peak_table import (
    CARBON_13_MZ,
    COMMON,
    ESTIMATED_ISOTOPOLOGUE_ERROR,
    ISOTOPOLOGUE_ERROR,
    LISTED,
    UNUSED,
    ListedLines,
    PeakTable,
    estimated_carbon_13,
)
from ptrstream.extract.tof.neighbours.shape_table import FIRST_U
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Floats, Ints, Mask, Peak

# An m/z without a formula is off by this much, and by its rounding, which is 0.3 of its last digit.
_TYPED_ERROR_PPM, _TABLE_ERROR_PPM = 10.0, 25.0
_LARGEST_PLACE_ERROR_FWHM = 0.2
# An isotopologue this close to a listed peak that may be that very isotopologue is not subtracted from it.
_SAME_ION_FWHM = 0.3
# The place of a common ion is exact, so it is told from a listed one down to this distance. The listed one
# must be as exact: its error counts so many times.
_LEAST_COMMON_DISTANCE_FWHM, _PLACE_ERRORS = 0.12, 3.0
# Another ion may lie under a common one. Where that is clear of the listed ions, it may move by up to this.
_BLEND_SHIFT = 0.1

LIGHTEST_ORGANIC_MZ = 25.5
"""Lighter ions come from the source, and are known. Their narrow peaks have the least sure shape."""


@dataclass(frozen=True, slots=True, eq=False)
class ListFacts:
    """What the fits need to know of a peak list, whatever the instrument."""

    has_formula: Mask
    """(listed peaks,) is False also for a labelled isotopologue."""
    lacks_isotopologues: Mask
    """(listed peaks,) whether an ion has no formula, and is neither a source ion nor an isotopologue."""
    parent_carbon_13: Floats
    """(listed peaks,) the likely 13C abundance of an ion whose isotopologue would lie at each."""
    mz_error: Floats
    """(listed peaks,)"""
    is_positive: bool
    """The common ions are there only among positive ions."""
    common_mz: Floats
    common_carbon_13: Floats

    @classmethod
    def of(cls, peaks: Sequence[Peak], pattern: IonPattern, polarity: int) -> ListFacts:
        """`pattern` is that of `peaks`."""
        common_mz = np.array([parse_ion(ion).mz for ion in COMMON_FORMULAS])
        carbon_13 = [_carbon_13(ion) if ion in FRAGMENT_FORMULAS else 0.0 for ion in COMMON_FORMULAS]
        is_typed = np.array([peak.ion is None for peak in peaks], np.bool_)
        others = np.sort(np.concatenate([common_mz[: len(SOURCE_FORMULAS)], pattern.mz + CARBON_13_MZ]))
        is_other = np.abs(others[nearest(others, pattern.mz)] - pattern.mz) < 0.002
        return cls(
            has_formula=np.array([bool(peak.ion and "[" not in peak.ion) for peak in peaks], np.bool_),
            lacks_isotopologues=is_typed & ~is_other & (polarity > 0),
            parent_carbon_13=np.array([estimated_carbon_13(mz - CARBON_13_MZ) for mz in pattern.mz]),
            mz_error=np.array([_mz_error(peak, mz) for peak, mz in zip(peaks, pattern.mz, strict=True)]),
            is_positive=polarity > 0,
            common_mz=common_mz,
            common_carbon_13=np.array(carbon_13),
        )


@dataclass(frozen=True, slots=True, eq=False)
class KnownPeaks:
    """The listed ions, and after them the common ones, where the mass axis puts them."""

    model: PeakModel
    pattern: IonPattern
    """Of the listed ions alone."""
    carrier: Ints
    """(listed peaks,) see `Windows.carrier`."""
    rising: Ints
    """The listed peaks that are no plain sums, by rising m/z."""
    has_formula: Mask
    parent_carbon_13: Floats
    table: PeakTable
    lines: ListedLines

    @property
    def is_light(self) -> Mask:
        """(listed peaks,) whether each is lighter than any organic ion."""
        return self.pattern.mz < LIGHTEST_ORGANIC_MZ

    def axis_error_at(self, x: Floats) -> Floats:
        """Return the error of the mass axis at each place, in widths."""
        return _axis_error(self.model, x)

    def is_measured_itself(self, x: Floats) -> Mask:
        """Return whether a listed peak may be the very isotopologue that lies at each of these places."""
        return is_near(
            self.model, x, self.table.x[self.rising[~self.has_formula[self.rising]]], _SAME_ION_FWHM
        )


def known_peaks(
    facts: ListFacts, pattern: IonPattern, windows: Windows, model: PeakModel, width_error: float
) -> KnownPeaks:
    """`pattern` has the listed ions where the power law puts them, and `windows` are laid out for it."""
    exponent, listed = model.axis.exponent, pattern.mz.size
    mz = np.concatenate([pattern.mz, model.correction.apparent_mz(facts.common_mz)])
    x, carbon_13_x = mz**exponent, (mz + CARBON_13_MZ) ** exponent
    rising = np.flatnonzero(windows.carrier >= 0)
    rising = rising[np.argsort(x[rising], kind="stable")]
    unnamed_x = x[rising[~facts.has_formula[rising]]]
    is_subtracted = ~is_near(model, carbon_13_x, unnamed_x, _SAME_ION_FWHM)

    kind = np.full(x.size, UNUSED)
    kind[rising] = LISTED
    matters = is_near(model, x, x[rising], -FIRST_U) | is_near(model, carbon_13_x, x[rising], 2.0)
    relative_error = np.concatenate([facts.mz_error, np.zeros(facts.common_mz.size)]) / mz
    fwhm = width_at(model, x)
    place_error = np.minimum(relative_error * exponent * x / fwhm, _LARGEST_PLACE_ERROR_FWHM)
    room = (_LEAST_COMMON_DISTANCE_FWHM + _PLACE_ERRORS * place_error) * fwhm
    for peak in listed + np.flatnonzero(matters[listed:] & facts.is_positive):
        if not ((np.abs(x - x[peak]) < room) & (kind != UNUSED)).any():
            kind[peak] = COMMON
    if rising.size:
        distance = np.abs(x[rising][nearest(x[rising], x)] - x) / fwhm
        place_error[listed:] = np.clip(_BLEND_SHIFT * (distance[listed:] - _SAME_ION_FWHM), 0.0, _BLEND_SHIFT)
    table = PeakTable(
        kind=kind,
        x=x,
        stretch=np.zeros(x.size),
        place_error=place_error,
        axis_error=_axis_error(model, x),
        width_error=np.full(x.size, width_error),
        carbon_13=np.concatenate([np.zeros(listed), facts.common_carbon_13]) * is_subtracted,
        carbon_13_x=carbon_13_x,
    )

    given = np.flatnonzero(windows.carrier[pattern.line_peak] >= 0)
    guessed = rising[(facts.lacks_isotopologues & is_subtracted[:listed])[rising]]
    line_x = np.concatenate([pattern.line_mz[given] ** exponent, carbon_13_x[guessed]])
    abundance = np.concatenate([pattern.line_abundance[given], [estimated_carbon_13(m) for m in mz[guessed]]])
    error = np.repeat([ISOTOPOLOGUE_ERROR, ESTIMATED_ISOTOPOLOGUE_ERROR], [given.size, guessed.size])
    by_x = np.argsort(line_x, kind="stable")
    parent = np.concatenate([pattern.line_peak[given], guessed])
    lines = ListedLines(line_x[by_x], parent[by_x], abundance[by_x], error[by_x], listed)
    return KnownPeaks(
        model, pattern, windows.carrier, rising, facts.has_formula, facts.parent_carbon_13, table, lines
    )


def width_at(model: PeakModel, x: Floats) -> Floats:
    """Return the width of a peak at each place. Both are in ``mz**exponent``."""
    return model.width.fwhm(model.axis.a * x) / model.axis.a


def one_carbon_13_lower(model: PeakModel, x: Floats) -> Floats:
    """Return the places of the ions whose 13C isotopologues lie at `x`."""
    exponent = model.axis.exponent
    return np.maximum(x ** (1.0 / exponent) - CARBON_13_MZ, 0.0) ** exponent


def is_near(model: PeakModel, x: Floats, rising: Floats, widths: float) -> Mask:
    """Return whether each place `x` lies within so many `widths` of one of the places `rising`."""
    if not rising.size:
        return np.zeros(x.size, np.bool_)
    return np.abs(rising[nearest(rising, x)] - x) < widths * width_at(model, x)


def _axis_error(model: PeakModel, x: Floats) -> Floats:
    exponent = model.axis.exponent
    error_ppm = model.correction.error_ppm_at(x ** (1.0 / exponent))
    return np.minimum(1e-6 * error_ppm * exponent * x / width_at(model, x), _LARGEST_PLACE_ERROR_FWHM)


def _carbon_13(ion: str) -> float:
    mz = parse_ion(ion).mz
    return sum(abundance for heavier, abundance in isotopologues(ion) if heavier - mz < 1.5)


def _mz_error(peak: Peak, exact_mz: float) -> float:
    """Return how far a listed m/z may be from that of its ion. An unnamed peak is a source ion."""
    if peak.ion or not peak.name or exact_mz != peak.mz:
        return 0.0
    decimals = next((digits for digits in range(5) if peak.mz == round(peak.mz, digits)), 5)
    error_ppm = _TYPED_ERROR_PPM if peak.low is None else _TABLE_ERROR_PPM
    return float(np.hypot(0.3 * 10.0**-decimals, 1e-6 * error_ppm * peak.mz))
