"""Turn a peak list into arrays: each ion, and every isotopologue that it puts into the spectrum."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.isotopes import isotopologues
from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.model import Floats, Ints, Mask, Peak

# A listed peak is taken for an isotopologue of another if that is at least this abundant, and this close in
# m/z. The tolerance is wider for a peak that is listed without a formula. All four are empirical.
_LEAST_LISTED_ABUNDANCE = 3e-4
_LABELLED_TOLERANCE_MZ = 1e-4
_UNLABELLED_TOLERANCE_MZ, _UNLABELLED_RELATIVE_TOLERANCE = 7e-4, 1e-5
# Rounding to two decimals moves an m/z by up to 0.005.
_ROUNDING_MZ = 0.0051


@dataclass(frozen=True, slots=True, eq=False)
class IonPattern:
    """The listed peaks and their lines. A line is a listed peak itself, or one of its isotopologues."""

    mz: Floats
    """(peaks,) in the order of the list."""
    low: Floats
    """(peaks,) the lower m/z of the window that the list gives, or NaN."""
    high: Floats
    """(peaks,) its upper m/z, or NaN."""
    summed: Mask
    """(peaks,) whether the list asks for the plain sum of the window."""
    rank: Ints
    """(peaks,) of peaks that cannot be separated, the one with the lowest rank carries their sum.

    ``rank % peaks`` is the index of the peak.
    """
    line_peak: Ints
    """(lines,) the index of the peak that each line belongs to."""
    line_mz: Floats
    """(lines,)"""
    line_abundance: Floats
    """(lines,) relative to the listed peak."""
    line_stretch: Floats
    """(lines,) how much wider each is than the width curve says, as a share of that width."""

    @property
    def is_main_line(self) -> Mask:
        """(lines,) whether each line is the listed peak itself."""
        return np.asarray(self.line_mz == self.mz[self.line_peak])

    def moved(self, to_mz: Callable[[Floats], Floats]) -> IonPattern:
        """Return the pattern with every m/z replaced by what `to_mz` makes of it."""
        return replace(
            self, mz=to_mz(self.mz), low=to_mz(self.low), high=to_mz(self.high), line_mz=to_mz(self.line_mz)
        )


def build_pattern(peaks: Sequence[Peak], reagents: Collection[int]) -> IonPattern:
    """Return the pattern of a peak list. `reagents` are indices of peaks that must keep their own value."""
    mz = _exact_masses(peaks)
    lines = [(k, exact, 1.0) for k, exact in enumerate(mz.tolist())]
    lines += [(k, *line) for k, peak in enumerate(peaks) if peak.ion for line in isotopologues(peak.ion)]
    line_peak, line_mz, abundance = np.array(lines).reshape(-1, 3).T
    line_peak = line_peak.astype(np.int64)
    keep = ~_is_listed_itself(peaks, line_peak, line_mz, abundance)
    return IonPattern(
        mz=mz,
        low=np.array([np.nan if peak.low is None else peak.low for peak in peaks]),
        high=np.array([np.nan if peak.high is None else peak.high for peak in peaks]),
        summed=np.array([peak.summed for peak in peaks], np.bool_),
        rank=_ranks(peaks, reagents),
        line_peak=line_peak[keep],
        line_mz=line_mz[keep],
        line_abundance=abundance[keep],
        line_stretch=np.zeros(keep.sum()),
    )


def _is_listed_itself(peaks: Sequence[Peak], line_peak: Ints, line_mz: Floats, abundance: Floats) -> Mask:
    """Return which lines to drop, because a listed isotopologue is measured and must not be subtracted.

    It may be listed with an isotope label, or by its m/z alone. Its own isotopologues are dropped too, as
    they are among those of its parent. The first ``len(peaks)`` lines are the peaks themselves.
    """
    is_isotopologue = np.arange(line_peak.size) >= len(peaks)
    candidates = np.flatnonzero(is_isotopologue & (abundance >= _LEAST_LISTED_ABUNDANCE))
    candidates = candidates[np.argsort(line_mz[candidates], kind="stable")]
    candidate_mz = line_mz[candidates]
    drop = np.zeros(line_peak.size, np.bool_)
    for k, peak in enumerate(peaks):
        if peak.summed or (peak.ion and "[" not in peak.ion):
            continue
        tolerance = _UNLABELLED_TOLERANCE_MZ + _UNLABELLED_RELATIVE_TOLERANCE * peak.mz
        if peak.ion:
            tolerance = _LABELLED_TOLERANCE_MZ
        first, stop = np.searchsorted(candidate_mz, (peak.mz - tolerance, peak.mz + tolerance))
        if (matches := candidates[first:stop]).size:
            drop[matches[abundance[matches].argmax()]] = True
            drop[is_isotopologue & (line_peak == k)] = True
    return drop


def _ranks(peaks: Sequence[Peak], reagents: Collection[int]) -> Ints:
    """Rank the reagent ions first, then common ions, then others with a formula, each in the list's order."""
    common = {peak.ion for peak in built_in_peaks()}
    groups = [
        0 if k in reagents else 1 if peak.ion in common else 2 if peak.ion else 3
        for k, peak in enumerate(peaks)
    ]
    return np.array(groups, np.int64) * len(peaks) + np.arange(len(peaks))


def _exact_masses(peaks: Sequence[Peak]) -> Floats:
    """Return the m/z of each peak. One with two decimals stands for the one common ion that rounds to it.

    Two decimals can be half a peak width off. If most of the list has more decimals, an m/z is taken to be
    round by chance, unless it is that of a source ion.
    """
    mz = np.array([peak.mz for peak in peaks], np.float64)
    without_formula = [k for k, peak in enumerate(peaks) if peak.name and not (peak.ion or peak.summed)]
    rounded = [k for k in without_formula if peaks[k].mz == round(peaks[k].mz, 2)]
    common = {ion.mz for ion in SOURCE_IONS}
    if 2 * len(rounded) > len(without_formula):
        common |= {peak.mz for peak in built_in_peaks()}
    known = np.unique(np.round(list(common), 6))
    for k in rounded:
        if (near := known[np.abs(known - mz[k]) < _ROUNDING_MZ]).size == 1:
            mz[k] = near[0]
    return mz
