"""A peak list as arrays: each ion, and every isotopologue that it puts into the spectrum."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.isotopes import isotopologues
from ptrstream.chem.source_ions import SOURCE_IONS
from ptrstream.model import Floats, Ints, Mask, Peak

_LEAST_LISTED_ABUNDANCE = 3e-4
_ROUNDING = 0.0051


@dataclass(frozen=True, slots=True, eq=False)
class IonPattern:
    """Arrays per peak, in the list's order, and per line: a peak itself or one of its isotopologues."""

    mz: Floats
    low: Floats
    high: Floats
    """NaN where the list gives no window."""
    summed: Mask
    rank: Ints
    """Of peaks that cannot be separated, the lowest rank carries their sum."""
    line_peak: Ints
    line_mz: Floats
    line_abundance: Floats


def build_pattern(peaks: Sequence[Peak], reagents: Collection[int]) -> IonPattern:
    """`reagents` are the places in `peaks` that must never be merged into a neighbour."""
    mz = _exact_masses(peaks)
    lines = [(k, exact, 1.0) for k, exact in enumerate(mz.tolist())]
    lines += [(k, *line) for k, peak in enumerate(peaks) if peak.ion for line in isotopologues(peak.ion)]
    owner, line_mz, abundance = np.array(lines).reshape(-1, 3).T
    owner = owner.astype(np.int64)
    minor = np.arange(owner.size) >= mz.size

    # An isotopologue that is listed itself, by label or by m/z alone, is measured and not subtracted.
    keep = np.ones(owner.size, np.bool_)
    candidates = np.flatnonzero(minor & (abundance >= _LEAST_LISTED_ABUNDANCE))
    candidates = candidates[np.argsort(line_mz[candidates], kind="stable")]
    candidate_mz = line_mz[candidates]
    for k, peak in enumerate(peaks):
        if peak.summed or (peak.ion and "[" not in peak.ion):
            continue
        reach = 1e-4 if peak.ion else 7e-4 + 1e-5 * peak.mz
        same = candidates[slice(*np.searchsorted(candidate_mz, (peak.mz - reach, peak.mz + reach)))]
        if same.size:
            keep[same[abundance[same].argmax()]] = False
            keep[minor & (owner == k)] = False

    common = {peak.ion for peak in built_in_peaks()}
    tier = [
        0 if k in reagents else 1 if peak.ion in common else 2 if peak.ion else 3
        for k, peak in enumerate(peaks)
    ]
    return IonPattern(
        mz=mz,
        low=np.array([np.nan if peak.low is None else peak.low for peak in peaks]),
        high=np.array([np.nan if peak.high is None else peak.high for peak in peaks]),
        summed=np.array([peak.summed for peak in peaks], np.bool_),
        rank=np.array(tier, np.int64) * mz.size + np.arange(mz.size),
        line_peak=owner[keep],
        line_mz=line_mz[keep],
        line_abundance=abundance[keep],
    )


def _exact_masses(peaks: Sequence[Peak]) -> Floats:
    """An m/z of two decimals can be half a width off, so it stands for the one common ion that rounds to it.

    Among m/z with more decimals it is taken to be round by chance, unless it is that of a source ion.
    """
    mz = np.array([peak.mz for peak in peaks], np.float64)
    typed = [k for k, peak in enumerate(peaks) if peak.name and not (peak.ion or peak.summed)]
    rounded = [k for k in typed if peaks[k].mz == round(peaks[k].mz, 2)]
    common = {ion.mz for ion in SOURCE_IONS}
    if 2 * len(rounded) > len(typed):
        common |= {peak.mz for peak in built_in_peaks()}
    known = np.unique(np.round(list(common), 6))
    for k in rounded:
        if (near := known[np.abs(known - mz[k]) < _ROUNDING]).size == 1:
            mz[k] = near[0]
    return mz
