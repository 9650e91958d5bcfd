"""Seek the ions that the list lacks. Nothing here bears on a value.

The extractor's long sum skips spectra and dilutes a plume. So ions that rise are sought in short sums of
every spectrum, and those that are always there in a sum of some minutes, made of the short ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import (
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    sum_and_add,
    sum_blocks,
)
from ptrstream.extract.tof.dead_time import correct_all
from ptrstream.extract.tof.peaks.shape import cell_sums
from ptrstream.extract.tof.running_sum import RunningSum, index_transform
from ptrstream.extract.unlisted.listed_model import Known
from ptrstream.extract.unlisted.log import MOST_IN_EVENT, UnlistedIon, UnlistedLog
from ptrstream.extract.unlisted.residual_fit import measure
from ptrstream.extract.unlisted.residual_peaks import (
    CORE,
    ResidualPeaks,
    find_leftovers,
    first_sought,
    sigmas,
)
from ptrstream.extract.unlisted.screen import risen_stretches
from ptrstream.extract.unlisted.short_sum import EARLY_SUMS, Summed
from ptrstream.model import Floats, Ints, MassAxis, Peak

_STEADY_S = 240.0
_LOOKS_PER_STEADY = 8
_RISE, _RISE_SIGMAS = 2.0, 5.0
# Its windows do not sit on the peaks, so the screen must pass a little less.
_SCREEN_SIGMAS = 4.7
_MOST_FITS = MOST_IN_EVENT + 6


class UnlistedPeakSearch:
    """For one length of spectrum."""

    SCRATCH = ("_recent",)

    def __init__(self, length: int) -> None:
        self._recent = CorrectedSpectrum.empty(length)
        self._steady = RunningSum(length)
        self._steady_s = 0.0
        self._looks = 0

    def look(self, summed: Summed, known: Known, peaks: Sequence[Peak], log: UnlistedLog) -> None:
        """At a short sum, which then joins the steady one."""
        recent, steady, axis = self._recent, self._steady, summed.axis
        _correct(summed.recorded, summed.marks, recent)
        if steady.axis:
            log.add_risen(*self._risen(summed, steady.axis, known, peaks, log))
        if steady.axis and (steady.axis.exponent != axis.exponent or abs(axis.a / steady.axis.a - 1) > 4e-4):
            steady.clear()
            self._steady_s = 0.0
        steady.add_batch(recent, axis)
        self._steady_s += summed.seconds
        if self._steady_s > _STEADY_S and self._looks > EARLY_SUMS:
            steady.fade()
            self._steady_s *= 0.5
        self._looks += 1

    def look_at_steady(self, known: Known, peaks: Sequence[Peak], log: UnlistedLog) -> None:
        if self._steady.axis and log.wants_steady:
            left = find_leftovers(self._steady.total(), self._steady.axis, known)
            log.add_steady(
                *_finds(left, np.arange(left.centre.size), known, peaks, log, self._steady_s, None)
            )

    def _risen(
        self, summed: Summed, steady_axis: MassAxis, known: Known, peaks: Sequence[Peak], log: UnlistedLog
    ) -> tuple[list[UnlistedIon], int]:
        recent, axis, share = self._recent, summed.axis, summed.seconds / max(self._steady_s, 1e-9)
        grid, frame = known.lesson.fwhm_grid, index_transform(axis, steady_axis)
        least = _SCREEN_SIGMAS * math.sqrt(1.0 + share)
        first = first_sought(axis, recent.ions.size)
        stretches = risen_stretches(
            recent, first, self._steady.samples, frame, share, grid, known.unit, least
        )
        if axis.exponent != steady_axis.exponent:
            stretches = np.array([[first, recent.ions.size]], np.int64)
        if not stretches.size:
            return [], 0
        sum_blocks(recent.ions, 1.0, recent.block_sums)
        recent.boost.fill(1.0)
        left = find_leftovers(recent, axis, known, stretches)
        if not left.centre.size:
            return [], 0
        usual = cell_sums(self._steady.total(), CORE, steady_axis.index(axis.mz(left.centre)), left.fwhm)
        risen = np.flatnonzero(_has_risen(left, share * np.nan_to_num(usual[:, 0]), share, known.unit))
        return _finds(left, risen, known, peaks, log, summed.seconds, summed.span_ns)


@kernel
def _correct(recorded: RawSpectrum, marks: BadSampleMask, counts: CorrectedSpectrum) -> None:
    for block in range(marks.size):
        counts.marks[block] = marks[block]
    sum_and_add(recorded.samples, 1.0, counts.block_sums, counts.ions[:0])
    correct_all(recorded, counts)


def is_steady_due(looks: int) -> bool:
    """Whether the steady sum is searched after so many short ones."""
    return looks in (2, 4) or not looks % _LOOKS_PER_STEADY


def _has_risen(left: ResidualPeaks, expected: Floats, share: float, unit: float) -> Floats:
    clear = sigmas((left.ions + left.background) / unit, expected / unit) > _RISE_SIGMAS * math.sqrt(
        1 + share
    )
    return np.asarray(clear & (left.ions > _RISE * (expected - left.background)))


def _finds(
    left: ResidualPeaks,
    chosen: Ints,
    known: Known,
    peaks: Sequence[Peak],
    log: UnlistedLog,
    seconds: float,
    span_ns: tuple[int, int] | None,
) -> tuple[list[UnlistedIon], int]:
    """The strongest that are news, and how many more there may be."""
    mz = left.axis.mz(left.centre)
    fwhm_mz = left.axis.mz(left.centre + left.fwhm) - mz
    chosen = chosen[~log.was_told(mz[chosen], fwhm_mz[chosen])]
    finds = []
    for which in chosen[:_MOST_FITS].tolist():
        seen = measure(left, which, known)
        if seen and not _is_halogen_line(seen.mz, seen.fwhm_mz, left.ions[which], mz, left.ions):
            spoils = "" if seen.spoilt is None else peaks[seen.spoilt].name
            finds.append(UnlistedIon(seen, seen.ions / seconds, spoils, span_ns))
    return finds, max(chosen.size - _MOST_FITS, 0)


def _is_halogen_line(mz: float, fwhm_mz: float, ions: float, others_mz: Floats, others: Floats) -> bool:
    """Whether it is the 37Cl or 81Br form of another leftover peak."""
    parent = np.abs(mz - others_mz - 1.9975) < 0.0005 + 0.25 * fwhm_mz
    return bool((parent & (ions > 0.15 * others) & (ions < 1.15 * others)).any())
