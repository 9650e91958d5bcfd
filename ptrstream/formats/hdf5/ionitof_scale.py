"""Infer the unit of IoniTOF's spectra, and whether they are already corrected for dead time.

IoniTOF states neither. So the first spectrum is compared with the count rates ("traces") that the vendor's
software made from it. The limits in this file are empirical.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from ptrstream.model import Floats, MassAxis, Singles

_UNIT_TOLERANCE = 1.25
"""A measured unit within this factor of cps, counts or counts per extraction is taken to be that."""
_MIN_IONS = 20
"""Peaks with fewer ions are too noisy for the comparison, and are used only if there are no others."""
_MAX_RATIO_SCATTER = 0.05
"""Any other unit counts as known only if the peaks agree on it within this share."""
_IMPOSSIBLE_LOAD, _SATURATED_LOAD = 1.02, 0.9
"""These are in ions per extraction within one dead time. A counter cannot give more than 1."""
_DEAD_TIME_SHARE = 0.9
"""The load is summed over this share of the dead time, so that the window is surely shorter."""
_NEGLIGIBLE_LOSS = 0.01
_ASSUMED_SCATTER = 0.5
"""The scatter of ``log(trace / sum) * sqrt(ions)``, where too few peaks show it."""
_MAD_TO_SIGMA = 1.5
_CLEAR_LOSS_SIGMAS = 6
_MIN_EXPLAINED_LOSS = 0.4
"""The traces count as corrected if they exceed the sums by more than this share of the expected loss."""


class ScaleEvidence(NamedTuple):
    """The first spectrum of a file, and what the vendor's software made of it."""

    samples: Singles
    """(samples,) The spectrum, in its unknown unit."""
    sums: Floats
    """(peaks,) The sum of `samples` over each window of the vendor's peak table."""
    traces_cps: Floats
    """(peaks,) The vendor's count rate for each window."""
    duration_s: float
    extractions: int | None
    dead_bins: float | None
    """The dead time, in samples."""


class IonitofScale(NamedTuple):
    """The result of `infer_scale`."""

    ions_per_unit: float
    known: bool
    """Whether there is evidence for `ions_per_unit`."""
    detector: Literal["tdc"] | None
    corrected: bool
    """Whether the spectra are already corrected for dead time."""
    notes: tuple[str, ...]


def window_sums(samples: Singles, axis: MassAxis, windows: Floats) -> Floats:
    """Sum a spectrum over m/z windows. A sample at an edge counts in part.

    Args:
        samples: (samples,) The spectrum.
        windows: (peaks, 2) The low and high m/z of each window.

    Returns:
        (peaks,) The sums, in the unit of `samples`.
    """
    total = np.r_[0.0, np.cumsum(np.where(np.isfinite(samples), samples, 0), dtype=np.float64)]
    edges = axis.index(np.clip(np.nan_to_num(windows), 0, 1e9)) + 0.5
    below: Floats = np.interp(edges, np.arange(len(total)), total)
    return below[:, 1] - below[:, 0]


def infer_scale(evidence: ScaleEvidence) -> IonitofScale:
    """Decide how many ions one unit of the spectrum is, and whether dead time is already corrected."""
    usable = (evidence.sums > 0) & (evidence.traces_cps > 0) & (evidence.traces_cps < 1e30)
    ions, sums = evidence.traces_cps[usable] * evidence.duration_s, evidence.sums[usable]
    if (ions >= _MIN_IONS).any():
        ions, sums = ions[ions >= _MIN_IONS], sums[ions >= _MIN_IONS]
    order = np.argsort(ions, kind="stable")
    ions, sums = ions[order], sums[order]
    values = evidence.samples[np.isfinite(evidence.samples) & (evidence.samples > 0)].astype(np.float64)

    if len(ions):
        ions_per_unit, known, notes = _unit_from_traces(evidence, ions, sums)
    else:
        ions_per_unit, known, notes = _unit_from_smallest_value(evidence, values)

    if _traces_are_corrected(evidence, ions, sums * ions_per_unit):
        return IonitofScale(ions_per_unit, known, "tdc", False, notes)
    load = _highest_load(evidence, ions_per_unit)
    if load > _IMPOSSIBLE_LOAD or not are_whole_numbers(values * ions_per_unit):
        # A counter gives whole numbers, and at most one per extraction and dead time.
        return IonitofScale(ions_per_unit, known, "tdc" if evidence.dead_bins else None, True, notes)
    if load > _SATURATED_LOAD or (evidence.dead_bins and len(values) and not len(ions)):
        return IonitofScale(ions_per_unit, known, "tdc", False, notes)
    note = (
        "nothing shows whether dead time is already corrected, so the spectra are used as stored: "
        'if it is not, set instrument.detector = "tdc"'
    )
    return IonitofScale(ions_per_unit, known, None, False, (*notes, note))


def _unit_from_traces(
    evidence: ScaleEvidence, ions: Floats, sums: Floats
) -> tuple[float, bool, tuple[str, ...]]:
    """Find the unit from the weaker half of the peaks, which lose least to dead time.

    Args:
        ions: (peaks,) The ions in each peak according to the traces, rising.
        sums: (peaks,) The spectrum's sum over each peak.

    Returns:
        The ions per unit, whether that is known, and any notes for the user.
    """
    half = (len(ions) + 1) // 2
    ratios = ions[:half] / sums[:half]
    measured = float(np.median(ratios))
    after_loss = float(np.median(ratios / _loss_factor(ions[:half], evidence.extractions)))
    # Counts per second, counts, or counts per extraction.
    units = (evidence.duration_s, 1.0, float(evidence.extractions or 1))
    log_distance, unit = min(
        (abs(math.log(ratio / unit)), unit) for unit in units for ratio in (measured, after_loss)
    )
    if log_distance < math.log(_UNIT_TOLERANCE):
        return unit, True, ()
    consistent = len(ratios) > 1 and float(np.median(np.abs(ratios / measured - 1))) < _MAX_RATIO_SCATTER
    note = f"the spectra are in neither cps nor counts: TraceRaw makes one unit {measured:.4g} ions"
    return measured, consistent, (note,)


def _unit_from_smallest_value(evidence: ScaleEvidence, values: Floats) -> tuple[float, bool, tuple[str, ...]]:
    """Find the unit without traces. In a counter's spectrum, the smallest value is one ion."""
    for unit in (evidence.duration_s, 1.0):
        if len(values) and are_whole_numbers(values * unit) and round(values.min() * unit) == 1:
            return unit, True, ()
    note = "TraceRaw cannot confirm the unit of the spectra, which are taken to be in cps"
    return evidence.duration_s, evidence.duration_s == 1, (note,)


def are_whole_numbers(counts: Floats) -> bool:
    """Return whether all counts are whole numbers, within the rounding of float32."""
    return bool((np.abs(counts - np.rint(counts)) <= 2e-4 + 3e-7 * counts).all())


def _traces_are_corrected(evidence: ScaleEvidence, traced: Floats, counted: Floats) -> bool:
    """Return whether the traces exceed the spectrum by what a counter loses to dead time.

    If they do, the vendor has corrected the traces but not the spectrum. Both arrays hold ions per peak.
    """
    if not evidence.extractions or not len(traced):
        return False
    expected = np.log(_loss_factor(traced, evidence.extractions))
    found = np.log(traced / counted)
    # Peaks that lose next to nothing show how far traces and sums differ for other reasons.
    low_loss = expected < _NEGLIGIBLE_LOSS
    offset, scatter = 0.0, _ASSUMED_SCATTER
    if low_loss.sum() >= 3:
        offset = float(np.median(found[low_loss]))
        scatter = _MAD_TO_SIGMA * float(
            np.median(np.abs(found[low_loss] - offset) * np.sqrt(counted[low_loss]))
        )
    informative = expected > np.maximum(_NEGLIGIBLE_LOSS, _CLEAR_LOSS_SIGMAS * scatter / np.sqrt(counted))
    return bool(
        informative.any()
        and np.median((found[informative] - offset) / expected[informative]) > _MIN_EXPLAINED_LOSS
    )


def _loss_factor(ions: Floats, extractions: int | None) -> Floats:
    """Return true over counted ions for peaks that are shorter than the dead time.

    Such a peak gives at most one count per extraction, so this follows from Poisson statistics.
    """
    if not extractions:
        return np.ones_like(ions)
    return ions / extractions / -np.expm1(-ions / extractions)


def _highest_load(evidence: ScaleEvidence, ions_per_unit: float) -> float:
    """Return the most ions per extraction within one dead time, or 0 if that is unknown."""
    if not evidence.extractions or not evidence.dead_bins:
        return 0.0
    width = min(max(int(_DEAD_TIME_SHARE * evidence.dead_bins), 1), len(evidence.samples))
    finite = np.where(np.isfinite(evidence.samples), evidence.samples, 0)
    total = np.r_[0.0, np.cumsum(finite, dtype=np.float64)]
    return float((total[width:] - total[:-width]).max()) * ions_per_unit / evidence.extractions
