"""The unit of an IoniTOF file's spectra, and whether dead time was already corrected in them."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from ptrstream.model import Floats, MassAxis, Singles

_UNIT_TOLERANCE = 1.25
_MIN_IONS = 20


class Evidence(NamedTuple):
    """The first spectrum of a file, and what the vendor made of it."""

    samples: Singles
    sums: Floats
    """Of `samples`, over each window of the vendor's peak table."""
    traces_cps: Floats
    duration_s: float
    extractions: int | None
    dead_bins: float | None


class Scale(NamedTuple):
    ions_per_unit: float
    known: bool
    detector: Literal["tdc"] | None
    corrected: bool
    notes: tuple[str, ...]


def window_sums(samples: Singles, axis: MassAxis, windows: Floats) -> Floats:
    """The sum between each (low, high) m/z, with the edge samples in part."""
    total = np.r_[0.0, np.cumsum(np.where(np.isfinite(samples), samples, 0), dtype=np.float64)]
    edges = axis.index(np.clip(np.nan_to_num(windows), 0, 1e9)) + 0.5
    below: Floats = np.interp(edges, np.arange(len(total)), total)
    return below[:, 1] - below[:, 0]


def settle(evidence: Evidence) -> Scale:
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
        ions_per_unit, known, notes = _unit_from_steps(evidence, values)

    if _traces_are_corrected(evidence, ions, sums * ions_per_unit):
        return Scale(ions_per_unit, known, "tdc", False, notes)
    load = _peak_load(evidence, ions_per_unit)
    if load > 1.02 or not _whole(values * ions_per_unit):
        # A counter gives whole numbers, and at most one per extraction and dead time.
        return Scale(ions_per_unit, known, "tdc" if evidence.dead_bins else None, True, notes)
    if load > 0.9 or (evidence.dead_bins and len(values) and not len(ions)):
        return Scale(ions_per_unit, known, "tdc", False, notes)
    note = (
        "nothing shows whether dead time is already corrected, so the spectra are used as stored: "
        'if it is not, set instrument.detector = "tdc"'
    )
    return Scale(ions_per_unit, known, None, False, (*notes, note))


def _unit_from_traces(evidence: Evidence, ions: Floats, sums: Floats) -> tuple[float, bool, tuple[str, ...]]:
    """Dead time costs the weaker half of the peaks least, so they set the unit."""
    half = (len(ions) + 1) // 2
    weak = ions[:half] / sums[:half]
    measured = float(np.median(weak))
    after_loss = float(np.median(weak / _loss_factor(ions[:half], evidence.extractions)))
    # Counts per second, counts, or counts per extraction.
    units = (evidence.duration_s, 1.0, float(evidence.extractions or 1))
    miss, unit = min(
        (abs(math.log(ratio / unit)), unit) for unit in units for ratio in (measured, after_loss)
    )
    if miss < math.log(_UNIT_TOLERANCE):
        return unit, True, ()
    consistent = len(weak) > 1 and float(np.median(np.abs(weak / measured - 1))) < 0.05
    note = f"the spectra are in neither cps nor counts: TraceRaw makes one unit {measured:.4g} ions"
    return measured, consistent, (note,)


def _unit_from_steps(evidence: Evidence, values: Floats) -> tuple[float, bool, tuple[str, ...]]:
    """With no trace to compare, the smallest value of a counter's spectrum is one ion."""
    for unit in (evidence.duration_s, 1.0):
        if len(values) and _whole(values * unit) and round(values.min() * unit) == 1:
            return unit, True, ()
    note = "TraceRaw cannot confirm the unit of the spectra, which are taken to be in cps"
    return evidence.duration_s, evidence.duration_s == 1, (note,)


def _whole(counts: Floats) -> bool:
    return bool((np.abs(counts - np.rint(counts)) <= 2e-4 + 3e-7 * counts).all())


def _traces_are_corrected(evidence: Evidence, traced: Floats, counted: Floats) -> bool:
    """Whether the traces exceed the spectrum by what a counter loses, which then is still missing."""
    if not evidence.extractions or not len(traced):
        return False
    expected = np.log(_loss_factor(traced, evidence.extractions))
    found = np.log(traced / counted)
    # Peaks that lose next to nothing show how far traces and sums differ for other reasons.
    weak = expected < 0.01
    offset, scatter = 0.0, 0.5
    if weak.sum() >= 3:
        offset = float(np.median(found[weak]))
        scatter = 1.5 * float(np.median(np.abs(found[weak] - offset) * np.sqrt(counted[weak])))
    telling = expected > np.maximum(0.01, 6 * scatter / np.sqrt(counted))
    return bool(telling.any() and np.median((found[telling] - offset) / expected[telling]) > 0.4)


def _loss_factor(ions: Floats, extractions: int | None) -> Floats:
    """True over counted ions, for a peak shorter than the dead time: one count per extraction at most."""
    if not extractions:
        return np.ones_like(ions)
    return ions / extractions / -np.expm1(-ions / extractions)


def _peak_load(evidence: Evidence, ions_per_unit: float) -> float:
    """The most ions per extraction within one dead time; 0 if that cannot be told."""
    if not evidence.extractions or not evidence.dead_bins:
        return 0.0
    width = min(max(int(0.9 * evidence.dead_bins), 1), len(evidence.samples))
    finite = np.where(np.isfinite(evidence.samples), evidence.samples, 0)
    total = np.r_[0.0, np.cumsum(finite, dtype=np.float64)]
    return float((total[width:] - total[:-width]).max()) * ions_per_unit / evidence.extractions
