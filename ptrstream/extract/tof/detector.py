"""Prepare each recorded spectrum for the later steps: find its bad samples, and its dead times."""

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import kernel
from ptrstream.config import Config
from ptrstream.extract.tof._kernels.banded import propagate
from ptrstream.extract.tof._kernels.dead_time import correct_all
from ptrstream.extract.tof._kernels.sums import NO_SUM, sum_and_add
from ptrstream.extract.tof.counts import (
    BLOCK,
    MISSING,
    SATURATED,
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    mask_unrecorded,
)
from ptrstream.extract.tof.noise import DetectorNoise
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.running_sum import RunningSum
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import NO_FLAGS, Flag, FlagBits, MassAxis, Samples, Singles, Spectrum

DEFAULT_DEAD_TIME_NS = 15.0
"""PTRwid's default (Holzinger 2015, Sect. 2.1.7)."""

LARGEST_TOTAL_IONS = 1e17
"""No real spectrum has so many ions, and the square of this number still fits in a float32."""

_FULL_UINT16 = np.iinfo(np.uint16).max


class Detector:
    """Knows the kind of detector and its dead times, and holds the arrays of the current spectrum."""

    SCRATCH = ("corrected", "_is_corrected")

    def __init__(self, config: Config, first: Spectrum) -> None:
        setup, instrument = first.setup, config.instrument
        self.notices: list[str] = []
        kind = instrument.detector or setup.detector
        if kind is None:
            self.notices.append(
                "the data do not say which detector they come from, so an ADC is assumed and no dead time "
                'is corrected; set instrument.detector to "tdc" or "adc"'
            )
        self.scale_known = setup.scale_known
        """Whether the number of ions per recorded unit is known."""
        self.counts_ions = kind == "tdc" and setup.scale_known
        """Whether the samples are counts of single ions, whose variance equals their mean."""
        self.noise = DetectorNoise(setup.scale_known)
        self._fwhm_grid = np.zeros(0)
        self._flags = NO_FLAGS if setup.scale_known else Flag.SCALE_UNKNOWN
        self._extractions = instrument.extractions
        self._needs_correction = kind == "tdc" and not setup.dead_time_corrected
        self._dead_times = _dead_times_in_samples(config, first) if self._needs_correction else None
        if self._needs_correction and not (self._dead_times and (self._extractions or first.extractions)):
            self.notices.append(
                "dead time cannot be corrected without the count scale, the sample interval and the number "
                "of extractions; set instrument.sample_interval_ns and instrument.extractions"
            )
        self._unrecorded = mask_unrecorded(first.samples.size, setup.recorded)
        self.corrected = CorrectedSpectrum.empty(first.samples.size)
        """The current spectrum. The next call of `record` overwrites it."""
        self._is_corrected = np.zeros_like(self._unrecorded)

    def record(self, spectrum: Spectrum, add_to: Singles = NO_SUM) -> tuple[RawSpectrum, Flag]:
        """Make `spectrum` the current one: sum its blocks, and mask its bad samples.

        Dead time is corrected later, and only for the samples that a step reads.

        Args:
            add_to: (samples,) a sum to which the uncorrected ions are added on the way (see `sum_and_add`).

        Returns:
            The spectrum in the form that kernels take, and the flags that concern all of it.
        """
        corrected, flags, scale = self.corrected, self._flags, float(spectrum.ions_per_unit)
        samples = as_kernel_samples(spectrum.samples, corrected.ions.size)
        total = _reset_and_sum_blocks(
            samples,
            scale,
            corrected.block_sums,
            corrected.bad_bits,
            self._unrecorded,
            self._is_corrected,
            add_to,
        )
        if spectrum.samples.dtype == np.uint16:
            corrected.bad_bits[np.flatnonzero(samples == _FULL_UINT16) // BLOCK] |= SATURATED
        if not total < LARGEST_TOTAL_IONS:  # This is also true for NaN.
            samples = self._without_bad_blocks(samples)
            flags |= Flag.BAD_SAMPLES
        extractions = self._extractions or spectrum.extractions
        raw = RawSpectrum(samples, scale, 0.0, 0, 0, self._is_corrected)
        if self._dead_times and extractions:
            raw = RawSpectrum(samples, scale, float(extractions), *self._dead_times, self._is_corrected)
        elif self._needs_correction:
            flags |= Flag.DEAD_TIME_UNKNOWN
        if not self.counts_ions:
            if self.noise.needs_first_guess:
                self.correct_all(raw)
                self.noise.guess_from(corrected)
            self.noise.add(corrected, spectrum.duration_s)
        return raw, flags

    def learn(
        self, raw: RawSpectrum, running_sum: RunningSum, model: PeakModel | None, add_to: Singles
    ) -> RawSpectrum:
        """Call this before each fit of the peak model, with the model so far. Return the current spectrum."""
        if model:
            self._fwhm_grid = model.fwhm_grid
        return raw

    def add_doubts(
        self,
        windows: Windows,
        axis: MassAxis,
        duration_s: float,
        cps: Singles,
        cps_err: Singles,
        ion_flags: FlagBits,
    ) -> None:
        """Add to the errors of the current spectrum what counting does not explain. Arrays are (peaks,)."""
        if self.noise.electronic_variance:
            variance = self.noise.electronic_variance * axis.a * (windows.high - windows.low)
            added = np.sqrt(propagate(windows.inverse, windows.lower, variance)) / duration_s
            cps_err[windows.peak] = np.hypot(cps_err[windows.peak], added)

    def correct_all(self, raw: RawSpectrum) -> None:
        """Correct every sample of the current spectrum for dead time."""
        correct_all(raw, self.corrected)

    def _without_bad_blocks(self, samples: Singles) -> Singles:
        """Mask the blocks whose sum is NaN or far too large, and return the samples with zeros there."""
        _, block_sums, _, bad_bits = self.corrected
        bad = ~(np.abs(block_sums) < LARGEST_TOTAL_IONS / block_sums.size)
        block_sums[bad] = 0.0
        bad_bits[bad] |= MISSING
        return as_kernel_samples(np.where(np.repeat(bad, BLOCK), np.float32(0.0), samples), samples.size)


def _dead_times_in_samples(config: Config, first: Spectrum) -> tuple[int, int] | None:
    """Return the non-extending and the extending dead time, or None if they cannot be corrected for."""
    setup, instrument = first.setup, config.instrument
    interval_ns = instrument.sample_interval_ns or (setup.sample_interval_s or 0.0) * 1e9
    if not (setup.scale_known and interval_ns):
        return None
    dead_ns = instrument.dead_time_ns
    if dead_ns is None:
        dead_ns = setup.dead_time_s * 1e9 if setup.dead_time_s else DEFAULT_DEAD_TIME_NS
    extending_samples = round(instrument.extending_dead_time_ns / interval_ns)
    return min(max(round(dead_ns / interval_ns), extending_samples), first.samples.size), extending_samples


@kernel
def _reset_and_sum_blocks(
    samples: Singles,
    scale: float,
    block_sums: Singles,
    bad_bits: BadSampleMask,
    unrecorded: BadSampleMask,
    is_corrected: NDArray[np.uint8],
    add_to: Singles,
) -> float:
    for block in range(bad_bits.size):
        bad_bits[block] = unrecorded[block]
        is_corrected[block] = 0
    return sum_and_add(samples, scale, block_sums, add_to)


def as_kernel_samples(samples: Samples, size: int) -> Singles:
    """Return the first `size` samples as read-only float32, since numba compiles anew for each array type."""
    if samples.size < size:
        samples = np.zeros(size, np.float32)
    view = samples[:size].astype(np.float32, order="C", copy=False)
    view.setflags(write=False)
    return view
