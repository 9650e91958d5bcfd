"""Add up the last few spectra, every one of them, for the search for ions that rise."""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof._kernels.sums import LARGE_SAMPLE, NO_SUM, sum_and_add
from ptrstream.extract.tof.counts import BLOCK, BadSampleMask, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.detector import as_kernel_samples
from ptrstream.extract.tof.peaks.width import PeakWidth
from ptrstream.extract.tof.running_sum import index_transform
from ptrstream.model import MassAxis, Singles, Spectrum

EARLY_SUMS = 8
"""So many sums at the start are shorter. Otherwise a plume in the first minute would pass for steady."""

# A search takes time, so a sum must have both this many spectra and this duration, or else be at the limit.
_MIN_SPECTRA, _MAX_SPECTRA = 8, 32
_MIN_DURATION_S, _MIN_EARLY_DURATION_S = 15.5, 2.0
# A sum also ends when the axis has moved this far, at either of these shares of the spectrum's length.
_JUMP_FWHM, _JUMP_CHECKED_AT = 0.15, (0.3, 1.0)


class ClosedSum(NamedTuple):
    """A short sum that takes no more spectra, so that any thread can search it."""

    raw: RawSpectrum
    """Dead time is corrected in the sum, not in each spectrum. That is near enough for a search."""
    bad_samples: BadSampleMask
    axis: MassAxis
    """The mean axis of its spectra."""
    span_ns: tuple[int, int]
    """From the start of its first spectrum to the end of its last."""
    seconds: float


class ShortSum:
    """The short sum that is being filled, for spectra of one length.

    To save a pass over the spectrum, the extractor adds each one to `ions` while it first reads it. Only
    afterwards is it known whether the spectrum belongs there, so each needs a call of `keep` or `remove`.
    """

    def __init__(self) -> None:
        self.closed_sums = 0
        self._ions: Singles | None = None
        self._bad_samples: BadSampleMask | None = None
        self._axes: list[MassAxis] = []
        self._allowed_shift_samples = (0.0, 0.0)
        self._dead_samples = (0, 0)
        self._start_ns = self._end_ns = 0
        self._seconds = self._extractions = 0.0

    @property
    def ions(self) -> Singles:
        """The array that the next spectrum is added to. A new sum has none, and copies its first spectrum."""
        return NO_SUM if self._ions is None else self._ions

    @property
    def is_full(self) -> bool:
        min_duration_s = _MIN_EARLY_DURATION_S if self.closed_sums < EARLY_SUMS else _MIN_DURATION_S
        return len(self._axes) >= (_MIN_SPECTRA if self._seconds >= min_duration_s else _MAX_SPECTRA)

    def has_jumped(self, axis: MassAxis) -> bool:
        """Return whether a spectrum on `axis` would smear the peaks of the sum."""
        if self._ions is None:
            return False
        first = self._axes[0]
        scale, offset = index_transform(first, axis)
        stretch, (low, high) = (scale - 1.0) * self._ions.size, self._allowed_shift_samples
        return (
            first.exponent != axis.exponent
            or abs(stretch * _JUMP_CHECKED_AT[0] + offset) > low
            or abs(stretch * _JUMP_CHECKED_AT[1] + offset) > high
        )

    def remove(self, spectrum: Spectrum) -> None:
        """Subtract the spectrum that the extractor has just added."""
        if self._ions is not None:
            samples = as_kernel_samples(spectrum.samples, self._ions.size)
            unused_sums = np.empty(samples.size // BLOCK, np.float32)
            sum_and_add(samples, -float(spectrum.ions_per_unit), unused_sums, self._ions)

    def keep(
        self,
        raw: RawSpectrum,
        corrected: CorrectedSpectrum,
        axis: MassAxis,
        span_ns: tuple[int, int],
        width: PeakWidth,
    ) -> None:
        """Keep the spectrum that the extractor has just added, or start the sum with it."""
        if self._ions is None or self._bad_samples is None:
            self._ions, self._bad_samples = raw.samples * np.float32(raw.scale), corrected.bad_bits.copy()
            low, high = width.fwhm(self._ions.size * np.array(_JUMP_CHECKED_AT) - axis.b).tolist()
            self._allowed_shift_samples = _JUMP_FWHM * low, _JUMP_FWHM * high
            self._start_ns = span_ns[0]
        else:
            _finish_adding(
                self._ions,
                self._bad_samples,
                raw.samples,
                raw.scale,
                corrected.block_sums,
                corrected.bad_bits,
            )
        self._axes.append(axis)
        self._dead_samples, self._end_ns = (raw.dead_samples, raw.extending_samples), span_ns[1]
        self._extractions += raw.extractions
        self._seconds += 1e-9 * (span_ns[1] - span_ns[0])

    def close(self) -> list[ClosedSum]:
        """Return the sum, or nothing if it is empty, and begin a new one."""
        if self._ions is None or self._bad_samples is None:
            return []
        mean_a = sum(axis.a for axis in self._axes) / len(self._axes)
        mean_b = sum(axis.b for axis in self._axes) / len(self._axes)
        self._ions.flags.writeable = False
        none_corrected = np.zeros_like(self._bad_samples)
        closed = ClosedSum(
            RawSpectrum(self._ions, 1.0, self._extractions, *self._dead_samples, none_corrected),
            self._bad_samples,
            MassAxis(mean_a, mean_b, self._axes[-1].exponent),
            (self._start_ns, self._end_ns),
            self._seconds,
        )
        self.closed_sums += 1
        self._ions = self._bad_samples = None
        self._axes, self._seconds, self._extractions = [], 0.0, 0.0
        return [closed]


@kernel
def _finish_adding(
    ions: Singles,
    bad_in_sum: BadSampleMask,
    samples: Singles,
    scale: float,
    block_sums: Singles,
    bad_in_spectrum: BadSampleMask,
) -> None:
    """Add what the extractor left out: the bad-sample mask, and samples too large to be removed exactly."""
    # Negative noise beside a large sample can make its block smaller than itself.
    suspect, any_suspect = np.float32(0.5 * LARGE_SAMPLE), False
    for block in range(block_sums.size):
        bad_in_sum[block] |= bad_in_spectrum[block]
        any_suspect |= abs(block_sums[block]) >= suspect
    for block in range(block_sums.size if any_suspect else 0):
        if abs(block_sums[block]) >= suspect:
            for i in range(block * BLOCK, (block + 1) * BLOCK):
                value = samples[i] * np.float32(scale)
                if abs(value) >= LARGE_SAMPLE:
                    ions[i] += value
