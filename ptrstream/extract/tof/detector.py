"""Turn recorded samples into ions, as the kind of detector demands."""

from __future__ import annotations

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.config import Config
from ptrstream.extract.tof.counts import (
    BLOCK,
    MISSING,
    NO_SUM,
    SATURATED,
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    sum_and_add,
    unrecorded_marks,
)
from ptrstream.extract.tof.dead_time import correct_all
from ptrstream.model import NO_FLAGS, Flag, Samples, Singles, Spectrum

DEFAULT_DEAD_TIME_NS = 15.0
"""PTRwid's default (Holzinger 2015, Sect. 2.1.7)."""

_LARGEST_TOTAL = 1e17


class Detector:
    """Owns the buffers of the spectrum at hand."""

    SCRATCH = ("counts", "_filled")

    def __init__(self, config: Config, first: Spectrum) -> None:
        setup, instrument = first.setup, config.instrument
        self.notices: list[str] = []
        kind = instrument.detector or setup.detector
        if kind is None:
            self.notices.append(
                "the data do not say which detector they come from, so an ADC is assumed and no dead time "
                'is corrected; set instrument.detector to "tdc" or "adc"'
            )
        self.counts_ions = kind == "tdc" and setup.scale_known
        self.scale_known = setup.scale_known
        self._flags = NO_FLAGS if setup.scale_known else Flag.SCALE_UNKNOWN
        self._extractions = instrument.extractions
        self._dead: tuple[int, int] | None = None
        self._wanted = kind == "tdc" and not setup.dead_time_corrected
        interval_ns = instrument.sample_interval_ns or (setup.sample_interval_s or 0.0) * 1e9
        if self._wanted and setup.scale_known and interval_ns:
            dead_ns = instrument.dead_time_ns
            if dead_ns is None:
                dead_ns = setup.dead_time_s * 1e9 if setup.dead_time_s else DEFAULT_DEAD_TIME_NS
            extending = round(instrument.extending_dead_time_ns / interval_ns)
            self._dead = (min(max(round(dead_ns / interval_ns), extending), first.samples.size), extending)
        if self._wanted and not (self._dead and (self._extractions or first.extractions)):
            self.notices.append(
                "dead time cannot be corrected without the count scale, the sample interval and the number "
                "of extractions; set instrument.sample_interval_ns and instrument.extractions"
            )
        self._unrecorded = unrecorded_marks(first.samples.size, setup.recorded)
        self.counts = CorrectedSpectrum.empty(first.samples.size)
        self._filled = np.zeros_like(self._unrecorded)

    def record(self, spectrum: Spectrum, onto: Singles = NO_SUM) -> tuple[RawSpectrum, Flag]:
        """Take a spectrum in. `counts` then has its block sums, and its ions once they are filled.

        `onto` is as for `sum_and_add`.
        """
        counts, flags, scale = self.counts, self._flags, float(spectrum.ions_per_unit)
        samples = as_kernel_samples(spectrum.samples, counts.ions.size)
        total = _start(samples, scale, counts, self._unrecorded, self._filled, onto)
        if spectrum.samples.dtype == np.uint16:
            counts.marks[np.flatnonzero(samples == 0xFFFF) // BLOCK] |= SATURATED
        if not total < _LARGEST_TOTAL:
            bad = ~(np.abs(counts.block_sums) < _LARGEST_TOTAL / counts.marks.size)
            samples = as_kernel_samples(
                np.where(np.repeat(bad, BLOCK), np.float32(0.0), samples), samples.size
            )
            counts.block_sums[bad] = 0.0
            counts.marks[bad] |= MISSING
            flags |= Flag.BAD_SAMPLES
        extractions = self._extractions or spectrum.extractions
        if self._dead and extractions:
            return RawSpectrum(samples, scale, float(extractions), *self._dead, self._filled), flags
        if self._wanted:
            flags |= Flag.DEAD_TIME_UNKNOWN
        return RawSpectrum(samples, scale, 0.0, 0, 0, self._filled), flags

    def correct_all(self, recorded: RawSpectrum) -> None:
        correct_all(recorded, self.counts)


@kernel
def _start(
    samples: Singles,
    scale: float,
    counts: CorrectedSpectrum,
    unrecorded: BadSampleMask,
    filled: BadSampleMask,
    onto: Singles,
) -> float:
    marks = counts.marks
    for block in range(marks.size):
        marks[block] = unrecorded[block]
        filled[block] = 0
    return sum_and_add(samples, scale, counts.block_sums, onto)


def as_kernel_samples(samples: Samples, size: int) -> Singles:
    """Read-only float32, whatever the source gave, since numba compiles anew for each kind of array."""
    if samples.size < size:
        samples = np.zeros(size, np.float32)
    view = samples[:size].astype(np.float32, order="C", copy=False)
    view.setflags(write=False)
    return view
