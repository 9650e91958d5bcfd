"""Prepare each recorded spectrum for the later steps: repair what the detector has spoilt, and mask the rest.

The methods are in `wild_samples`, `clipping`, `response` and `noise`. The constants are empirical, unless
they give a reason.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import kernel
from ptrstream.config import Config
from ptrstream.extract.tof._kernels.banded import propagate
from ptrstream.extract.tof._kernels.dead_time import correct_all
from ptrstream.extract.tof._kernels.sums import NO_SUM, absolute_sum, sum_and_add, sum_and_screen
from ptrstream.extract.tof.clipping import Ceiling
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
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.extract.tof.peaks.model import PeakModel
from ptrstream.extract.tof.response import Afterpulse, DetectorResponse
from ptrstream.extract.tof.response_fit import fit_response
from ptrstream.extract.tof.running_sum import RunningSum
from ptrstream.extract.tof.wild_samples import find_wild_samples, wild_limit
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import NO_FLAGS, Flag, FlagBits, Floats, MassAxis, Samples, Singles, Spectrum

DEFAULT_DEAD_TIME_NS = 15.0
"""PTRwid's default (Holzinger 2015, Sect. 2.1.7)."""

LARGEST_TOTAL_IONS = 1e17
"""No real spectrum has so many ions, and the square of this number still fits in a float32."""

_FULL_UINT16 = np.iinfo(np.uint16).max
# A shorter spectrum does not show what its noise is like, so no sample of it is called wild.
_LEAST_SAMPLES = 1000
# The response is fitted again when the sum has this many times the ions behind the last fit. That number
# fades with each fit of the peak model, so that about every fifth one brings a new response.
_RESPONSE_GROWTH, _RESPONSE_FADING = 1.9, 0.87
# What is left of the response is harmless up to this share of a value, plus so many of its errors.
_HARMLESS_SHARE, _HARMLESS_SIGMAS = 0.025, 2.0


class Detector:
    """Knows the kind of detector and its dead times, and holds the arrays of the current spectrum."""

    SCRATCH = ("corrected", "_is_corrected", "_added", "_with_response", "_samples")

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
        self.response = DetectorResponse()
        self.afterpulse: Afterpulse | None = None
        self._ions_behind_response = 0.0
        self._ceiling = Ceiling()
        self._fwhm_grid = np.zeros(0)
        self._is_tdc = kind == "tdc"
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
        # The current samples: as added to the caller's sum, before the response was taken off, and after.
        self._added = self._with_response = self._samples = NO_SUM
        self._scale, self._is_repaired = 1.0, False

    def record(self, spectrum: Spectrum, add_to: Singles = NO_SUM) -> tuple[RawSpectrum, Flag]:
        """Make `spectrum` the current one: sum its blocks, repair its samples, and mask the bad ones.

        Dead time is corrected later, and only for the samples that a step reads.

        Args:
            add_to: (samples,) a sum to which the repaired ions are added on the way, without a correction
                for dead time (see `sum_and_screen`).

        Returns:
            The spectrum in the form that kernels take, and the flags that concern all of it.
        """
        corrected, flags, scale = self.corrected, self._flags, float(spectrum.ions_per_unit)
        # 1. Sum the blocks.
        samples = self._added = as_kernel_samples(spectrum.samples, corrected.ions.size)
        self._is_repaired = False
        total, largest_block, spike = _reset_and_sum_blocks(
            samples,
            scale,
            corrected.block_sums,
            corrected.bad_bits,
            self._unrecorded,
            self._is_corrected,
            add_to,
            # A wild sample shows in the sum of its block, even beside some ions or noise.
            0.5 * limit if (limit := self._wild_limit()) < math.inf else 0.0,
        )
        raw = RawSpectrum(samples, scale, 0.0, 0, 0, self._is_corrected)
        if self._dead_times and (extractions := self._extractions or spectrum.extractions):
            raw = RawSpectrum(samples, scale, float(extractions), *self._dead_times, self._is_corrected)
        elif self._needs_correction:
            flags |= Flag.DEAD_TIME_UNKNOWN
        if spectrum.samples.dtype == np.uint16:
            corrected.bad_bits[np.flatnonzero(samples == _FULL_UINT16) // BLOCK] |= SATURATED

        # 2. Replace wild samples, and empty the blocks that hold no usable numbers.
        if not total < LARGEST_TOTAL_IONS:  # This is also true for NaN.
            raw, has_bad_blocks = self._without_bad_blocks(raw, add_to)
            flags |= Flag.BAD_SAMPLES if has_bad_blocks else NO_FLAGS
            largest_block, spike = float(corrected.block_sums.max()), math.inf
        if not self.counts_ions and self.noise.needs_first_guess:
            self.correct_all(raw)
            self.noise.guess_from(corrected)
        if spike > self._wild_limit() and (samples := self._without_wild_samples(raw)) is not raw.samples:
            raw, largest_block = (
                self._replace_samples(raw, samples, add_to),
                float(corrected.block_sums.max()),
            )

        # 3. Mask what is clipped, and take off the echoes and the undershoot.
        if not self._needs_correction:
            self._ceiling.mask(
                raw.samples,
                scale,
                corrected,
                largest_block,
                spectrum.duration_s,
                self.noise.in_peaks,
                self.scale_known,
            )
        self._with_response = raw.samples
        if self.response:
            raw = self._without_response(raw, add_to)
        if not self.counts_ions:
            self.noise.add(corrected, spectrum.duration_s)
        self._samples, self._scale = raw.samples, scale
        return raw, flags

    def repaired(self, spectrum: Spectrum) -> Spectrum:
        """Return the current `spectrum` with the samples that `record` has added to the sum it was given."""
        return dataclasses.replace(spectrum, samples=self._added) if self._is_repaired else spectrum

    def learn(
        self, raw: RawSpectrum, running_sum: RunningSum, model: PeakModel | None, add_to: Singles
    ) -> RawSpectrum:
        """Fit the detector's response to the running sum, and take it off. Call this before each model fit.

        Args:
            raw, add_to: as in the last call of `record`.
            model: the peak model so far.

        Returns:
            The current spectrum, repaired anew if the response has changed.
        """
        if model:
            self._fwhm_grid = model.fwhm_grid
        self._ions_behind_response *= _RESPONSE_FADING
        if running_sum.ions <= _RESPONSE_GROWTH * self._ions_behind_response:
            return raw
        self._ions_behind_response = running_sum.ions
        total, earlier = running_sum.total(), self.response
        if earlier:
            earlier.add(total.ions, total.ions.copy())
            total = running_sum.total()
        self.response, self.afterpulse = fit_response(
            total, self.noise.in_peaks, has_undershoot=not self._is_tdc
        )
        if self.afterpulse:
            # From the ions of the sum to those of one spectrum.
            share = absolute_sum(self.corrected.block_sums) / running_sum.ions
            self.afterpulse = self.afterpulse._replace(least_ions=share * self.afterpulse.least_ions)
        if self.response:
            self.response.remove(total.ions)
        if earlier or self.response:
            raw = self._without_response(self._replace_samples(raw, self._with_response, add_to), add_to)
            self._samples = raw.samples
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
        """Add the noise of the electronics and of the response to the errors of the current spectrum.

        An ion gets `Flag.INTERFERENCE` if what may be left of the response matters to it. The arrays are
        (peaks,), and are changed in place.
        """
        has_response = bool(self.response or self.afterpulse)
        if not (windows.peak.size and (self.noise.electronic_variance or has_response)):
            return

        def error_cps(variance: Floats) -> Floats:
            return np.sqrt(propagate(windows.inverse, windows.lower, variance)) / duration_s

        low, high = axis.a * windows.low + axis.b, axis.a * windows.high + axis.b
        removed, left = self._response_in_windows(low, high) if has_response else np.zeros((2, low.size))
        # An echo that is made of single pulses has counting noise of its own.
        of_echoes = self.noise.in_peaks * np.maximum(removed, 0.0)
        added = error_cps(self.noise.electronic_variance * (high - low) + of_echoes)
        cps_err[windows.peak] = error = np.hypot(cps_err[windows.peak], added)
        matters = error_cps(left**2) > _HARMLESS_SHARE * np.abs(cps[windows.peak]) + _HARMLESS_SIGMAS * error
        ion_flags[windows.peak[matters]] |= Flag.INTERFERENCE.value

    def correct_all(self, raw: RawSpectrum) -> None:
        """Correct every sample of the current spectrum for dead time."""
        correct_all(raw, self.corrected)

    def _replace_samples(self, raw: RawSpectrum, samples: Singles, add_to: Singles) -> RawSpectrum:
        """Make `samples` those of the current spectrum, in its block sums and in `add_to` too."""
        samples, block_sums = as_kernel_samples(samples, samples.size), self.corrected.block_sums
        if add_to.size:
            sum_and_add(self._added, -raw.scale, block_sums, add_to)
        sum_and_add(samples, raw.scale, block_sums, add_to)
        self._is_corrected.fill(0)
        self._added, self._is_repaired = samples, True
        return raw._replace(samples=samples)

    def _without_bad_blocks(self, raw: RawSpectrum, add_to: Singles) -> tuple[RawSpectrum, bool]:
        """Mask and empty the blocks whose sum is NaN or far too large. Return whether there were any."""
        _, block_sums, _, bad_bits = self.corrected
        # A wild sample of any finite size can be replaced.
        if np.isfinite(raw.samples).all() and (samples := self._without_wild_samples(raw)) is not raw.samples:
            raw = self._replace_samples(raw, samples, add_to)
        bad = ~(np.abs(block_sums) < LARGEST_TOTAL_IONS / block_sums.size)
        block_sums[bad] = 0.0
        bad_bits[bad] |= MISSING
        samples = np.where(np.repeat(bad, BLOCK), np.float32(0.0), raw.samples)
        return raw._replace(samples=as_kernel_samples(samples, samples.size)), bool(bad.any())

    def _wild_limit(self) -> float:
        """Return the largest spike that is not wild, in ions. It is infinite while the noise is unknown."""
        noise = self.noise
        if self.corrected.ions.size < _LEAST_SAMPLES or not (self.scale_known or noise.is_measured):
            return math.inf
        return wild_limit(noise.in_peaks, noise.electronic_variance)

    def _without_wild_samples(self, raw: RawSpectrum) -> Singles:
        """Return a repaired copy of the samples, or the same array if none is wild."""
        limit, most_counts = self._wild_limit() / raw.scale, raw.extractions / raw.scale
        wild = find_wild_samples(raw.samples, limit, self._fwhm_grid, most_counts, self.corrected.bad_bits)
        if not wild:
            return raw.samples
        samples = raw.samples.copy()
        samples[[index for index, _ in wild]] = [value for _, value in wild]
        return samples

    def _without_response(self, raw: RawSpectrum, add_to: Singles) -> RawSpectrum:
        if raw.extractions:
            # The response follows the ions that arrived, and dead time hides a part of it in turn.
            self.correct_all(raw)
            added = np.zeros_like(raw.samples)
            self.response.add(added, self.corrected.ions)
            factors = np.maximum(self.corrected.dead_time_factors, 1.0) * np.float32(raw.scale)
            samples = raw.samples - (added.reshape(-1, BLOCK) / factors[:, None]).ravel()
        else:
            samples = raw.samples.copy()
            self.response.remove(samples)
        return self._replace_samples(raw, samples, add_to)

    def _response_in_windows(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the ions that were taken off each window, and how many may be left. Edges are in samples."""
        removed, left = np.zeros(low.size), np.zeros(low.size)
        recorded, (_, block_sums, _, bad_bits) = self._with_response, self.corrected
        # The first spectrum has no peak model yet, so half a usual window stands for the width.
        fwhm_grid = self._fwhm_grid
        if not fwhm_grid.size:
            fwhm_grid = np.full(recorded.size // WIDTH_GRID_STEP + 1, 0.5 * np.median(high - low))
        if self.response:
            edges = np.clip(np.stack([low, high], axis=1) + 0.5, 0, recorded.size - 1).astype(np.int64)
            removed += np.add.reduceat(recorded - self._samples, edges.ravel())[::2] * self._scale
            left += self.response.error * np.abs(removed)
            left += self._scale * self.response.left_by_saturated(
                low, high, recorded, bad_bits, fwhm_grid, self._is_tdc
            )
        if self.afterpulse:
            left += self.afterpulse.ions_in(low, high, recorded, block_sums, fwhm_grid)
        return removed, left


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
    least_ions: float,
) -> tuple[float, float, float]:
    for block in range(bad_bits.size):
        bad_bits[block] = unrecorded[block]
        is_corrected[block] = 0
    return sum_and_screen(samples, scale, block_sums, add_to, least_ions)


def as_kernel_samples(samples: Samples, size: int) -> Singles:
    """Return the first `size` samples as read-only float32, since numba compiles anew for each array type."""
    if samples.size < size:
        samples = np.zeros(size, np.float32)
    view = samples[:size].astype(np.float32, order="C", copy=False)
    view.setflags(write=False)
    return view
