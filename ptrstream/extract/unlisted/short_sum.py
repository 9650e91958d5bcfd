"""The sum of the last few spectra, every one of them, in which the lookout seeks ions that rise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import (
    BLOCK,
    LARGE_SAMPLE,
    NO_SUM,
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    sum_and_add,
)
from ptrstream.extract.tof.detector import as_kernel_samples
from ptrstream.extract.tof.peaks.width import PeakWidth
from ptrstream.extract.tof.running_sum import index_transform
from ptrstream.model import MassAxis, Singles, Spectrum

EARLY_SUMS = 8
_SPECTRA, _MOST_SPECTRA = 8, 32
# Looks are dear. The first ones come sooner, or a plume in the first minute would pass for steady.
_LEAST_S, _LEAST_EARLY_S = 15.5, 2.0
_JUMP_WIDTHS, _JUMP_PLACES = 0.15, (0.3, 1.0)


class Summed(NamedTuple):
    recorded: RawSpectrum
    """Dead time is corrected in the sum: near enough for a search, and a small part of the work."""
    marks: BadSampleMask
    axis: MassAxis
    span_ns: tuple[int, int]
    seconds: float


class ShortSum:
    """For one length of spectrum. It keeps no spectrum, and no sum that it has handed out.

    Each spectrum is put onto `ions` by the extractor's first pass over it, before anyone can know whether it
    belongs there. Then it is either taken back or kept.
    """

    def __init__(self) -> None:
        self.handed_out = 0
        self._ions: Singles | None = None
        self._marks: BadSampleMask | None = None
        self._axes: list[MassAxis] = []
        self._allowed_shift = (0.0, 0.0)
        self._dead = (0, 0)
        self._start_ns = self._end_ns = 0
        self._seconds = self._extractions = 0.0

    @property
    def ions(self) -> Singles:
        return NO_SUM if self._ions is None else self._ions

    @property
    def is_full(self) -> bool:
        least_s = _LEAST_EARLY_S if self.handed_out < EARLY_SUMS else _LEAST_S
        return len(self._axes) >= (_SPECTRA if self._seconds >= least_s else _MOST_SPECTRA)

    def has_jumped(self, axis: MassAxis) -> bool:
        """Whether a spectrum on `axis` would smear the peaks of the sum."""
        if self._ions is None:
            return False
        first = self._axes[0]
        scale, offset = index_transform(first, axis)
        stretch, (low, high) = (scale - 1.0) * self._ions.size, self._allowed_shift
        return (
            first.exponent != axis.exponent
            or abs(stretch * _JUMP_PLACES[0] + offset) > low
            or abs(stretch * _JUMP_PLACES[1] + offset) > high
        )

    def take_back(self, spectrum: Spectrum) -> None:
        if self._ions is not None:
            samples = as_kernel_samples(spectrum.samples, self._ions.size)
            unused_sums = np.empty(samples.size // BLOCK, np.float32)
            sum_and_add(samples, -float(spectrum.ions_per_unit), unused_sums, self._ions)

    def keep(
        self,
        recorded: RawSpectrum,
        counts: CorrectedSpectrum,
        axis: MassAxis,
        span_ns: tuple[int, int],
        width: PeakWidth,
    ) -> None:
        if self._ions is None or self._marks is None:
            self._ions, self._marks = recorded.samples * np.float32(recorded.scale), counts.marks.copy()
            low, high = width.fwhm(self._ions.size * np.array(_JUMP_PLACES) - axis.b).tolist()
            self._allowed_shift = _JUMP_WIDTHS * low, _JUMP_WIDTHS * high
            self._start_ns = span_ns[0]
        else:
            _add_the_rest(
                self._ions, self._marks, recorded.samples, recorded.scale, counts.block_sums, counts.marks
            )
        self._axes.append(axis)
        self._dead, self._end_ns = (recorded.dead, recorded.extending), span_ns[1]
        self._extractions += recorded.extractions
        self._seconds += 1e-9 * (span_ns[1] - span_ns[0])

    def hand_out(self) -> list[Summed]:
        """The sum, unless it is empty. A new one begins."""
        if self._ions is None or self._marks is None:
            return []
        a, b = (
            sum(part) / len(part) for part in zip(*((axis.a, axis.b) for axis in self._axes), strict=True)
        )
        self._ions.flags.writeable = False
        summed = Summed(
            RawSpectrum(self._ions, 1.0, self._extractions, *self._dead, np.zeros_like(self._marks)),
            self._marks,
            MassAxis(a, b, self._axes[-1].exponent),
            (self._start_ns, self._end_ns),
            self._seconds,
        )
        self.handed_out += 1
        self._ions = self._marks = None
        self._axes, self._seconds, self._extractions = [], 0.0, 0.0
        return [summed]


@kernel
def _add_the_rest(
    ions: Singles,
    all_marks: BadSampleMask,
    samples: Singles,
    scale: float,
    block_sums: Singles,
    marks: BadSampleMask,
) -> None:
    """The marks, and the samples that `sum_and_add` has left out."""
    # Negative noise beside a large sample can make its block smaller than itself.
    suspect, any_suspect = np.float32(0.5 * LARGE_SAMPLE), False
    for block in range(marks.size):
        all_marks[block] |= marks[block]
        any_suspect |= abs(block_sums[block]) >= suspect
    for block in range(marks.size if any_suspect else 0):
        if abs(block_sums[block]) >= suspect:
            for i in range(block * BLOCK, (block + 1) * BLOCK):
                seen = samples[i] * np.float32(scale)
                if abs(seen) >= LARGE_SAMPLE:
                    ions[i] += seen
