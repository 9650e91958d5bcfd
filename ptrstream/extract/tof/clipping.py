"""Find the ceiling at which an ADC clips, from the flat top of the tallest peak, and mask what reaches it.

A file of floats does not state its ceiling, and two things can show it:

- The tallest samples are exactly equal, in one spectrum or in several in a row, more often than by chance.
  This also finds a narrow peak that clips in only one or two samples.
- The top of the tallest peak is flatter than that of any two overlapping peaks. A sum over many extractions
  has such a top, with rounded edges, because some extractions clip and others do not.

The ceiling is remembered until a spectrum exceeds it. The constants are empirical, unless they give a reason.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.simd import WIDTH, larger, largest_of, load
from ptrstream.extract.tof.counts import BLOCK, SATURATED, CorrectedSpectrum
from ptrstream.model import Singles

# A lower peak, in units of the variance-to-mean ratio, is too noisy to show a flat top.
_LEAST_IONS = 100.0
# Equal samples show a ceiling once their chance is below this.
_LARGEST_CHANCE = 1e-4
# Two samples with a standard deviation of s steps are equal with a chance of this over s: 1 / sqrt(4 pi).
_CHANCE_OF_A_TIE = 0.28
# Samples that are not whole numbers of ions are taken to have steps of this share of an ion.
_FINE_STEP = 1e-3
# Samples above this share of the tallest belong to its top. Noise must be well below the difference.
_TOP_SHARE, _LEAST_IONS_FOR_SHAPE = 0.97, 1e4
# The top of one peak has 0.21 of its width at half height, and that of two equal peaks at most 0.53.
_FLAT_SHARE_OF_WIDTH, _LEAST_FLAT_SAMPLES = 0.58, 3
# From this share of the ceiling on, a sample has lost ions: under a sharp edge, and under a rounded one.
_SHARP_SHARE, _ROUNDED_SHARE = 0.9995, 0.6
# The edge is rounded if most tops have a sample just under the ceiling. Older tops fade by this factor.
_FADING = 0.9
# While there is no ceiling and the largest block stays within this share, only a few spectra in a row are
# looked at in each cycle. That saves time.
_STEADY_SHARE, _SPECTRA_IN_A_ROW, _CYCLE_SPECTRA = 0.02, 6, 64
# The search for the tallest sample skips this many low blocks in one step.
_BLOCKS_AT_ONCE = 8 * WIDTH


class PeakTop(NamedTuple):
    """The tallest sample of a spectrum, in the recorded unit, and the peak around it."""

    height: float
    equal: int
    """The number of samples in the whole spectrum that are exactly as tall."""
    flat: int
    """The number of samples in a row that belong to the top."""
    just_under: int
    """How many of those are under a sharp edge."""
    width: int
    """The number of samples in a row above half its height."""
    flank: float
    """The first sample before the top."""


class Ceiling:
    """The height at which the detector clips, as far as the spectra have shown it."""

    def __init__(self) -> None:
        self.height = math.inf
        """In the recorded unit."""
        self._duration_s = 0.0
        self._last_top = (0.0, 0.0)
        self._equal_so_far = 0
        self._rounded_vote = 0.0
        self._steady_block, self._steady_spectra = 0.0, 0

    def mask(
        self,
        samples: Singles,
        scale: float,
        spectrum: CorrectedSpectrum,
        largest_block: float,
        duration_s: float,
        variance_to_mean: float,
        scale_known: bool,
    ) -> None:
        """Set `SATURATED` in the mask of `spectrum` wherever its `samples` reach the ceiling.

        Args:
            samples: (samples,) in the recorded unit, of which each has `scale` ions.
            largest_block: the largest of the block sums, in ions.
        """
        if abs(duration_s - self._duration_s) > (1.0 - _TOP_SHARE) * duration_s:
            self.height, self._duration_s = math.inf, duration_s  # It is a sum over other extractions.
        if largest_block < _LEAST_IONS * variance_to_mean or not self._is_due(largest_block):
            return
        top = PeakTop(*_tallest_peak(samples, spectrum.block_sums, largest_block))
        # A spectrum that repeats its flank too is a copy, or has no noise.
        repeats = top.height == self._last_top[0] and top.flank != self._last_top[1]
        self._equal_so_far = top.equal + (self._equal_so_far if repeats else 0)
        self._last_top = top.height, top.flank
        is_flat = _is_flat(top, top.height * scale / variance_to_mean)
        if is_flat or (
            self._equal_so_far > 1 and self._ties_are_no_chance(top, scale, variance_to_mean, scale_known)
        ):
            is_rounded = self._equal_so_far == 1 or (is_flat and top.just_under > 0)
            self._rounded_vote = _FADING * self._rounded_vote + (1.0 if is_rounded else -1.0)
            self.height = top.height
        if self.height == math.inf:
            return

        is_rounded = self._rounded_vote > 0.0
        least = self.height * (_ROUNDED_SHARE if is_rounded else _SHARP_SHARE)
        # Negative noise beside a sample can make its block smaller than itself.
        blocks = np.flatnonzero(spectrum.block_sums >= 0.5 * least * scale)
        tall = samples.reshape(-1, BLOCK)[blocks]
        highest = self.height / _TOP_SHARE if is_rounded else self.height
        # One sample too high may be wild, if others still stop at the ceiling.
        if top.height > highest and np.count_nonzero(tall == self.height) < 2:
            self.height, self._rounded_vote = math.inf, 0.0
        else:
            spectrum.bad_bits[blocks[tall.max(axis=1) >= least]] |= SATURATED

    def _is_due(self, largest_block: float) -> bool:
        """Return whether to look at this spectrum. A steady peak that has not clipped hardly will."""
        if abs(largest_block - self._steady_block) > _STEADY_SHARE * largest_block:
            self._steady_block, self._steady_spectra = largest_block, 0
        self._steady_spectra += 1
        return self.height < math.inf or self._steady_spectra % _CYCLE_SPECTRA <= _SPECTRA_IN_A_ROW

    def _ties_are_no_chance(
        self, top: PeakTop, scale: float, variance_to_mean: float, scale_known: bool
    ) -> bool:
        ions, flank_ions = top.height * scale, top.flank * scale
        if ions < _LEAST_IONS * variance_to_mean:
            return False
        step = variance_to_mean
        if scale_known and not math.isclose(flank_ions, round(flank_ions), rel_tol=1e-6):
            step = scale if top.flank.is_integer() else _FINE_STEP
        chance = min(_CHANCE_OF_A_TIE * step / math.sqrt(variance_to_mean * ions), 1.0)
        return chance ** (self._equal_so_far - 1) < _LARGEST_CHANCE


def _is_flat(top: PeakTop, ions: float) -> bool:
    """Return whether a top is too flat for any peak. A row of n samples spans between n - 1 and n + 1."""
    is_long = top.flat >= _LEAST_FLAT_SAMPLES and top.flat - 1 >= _FLAT_SHARE_OF_WIDTH * top.width
    return is_long and ions >= _LEAST_IONS_FOR_SHAPE


@kernel
def _tallest_peak(
    samples: Singles, block_sums: Singles, largest_block: float
) -> tuple[float, int, int, int, int, float]:
    """Return the fields of `PeakTop`. numba takes longer to return a named tuple than to find them."""
    # The tallest sample is at least the mean of the largest block, and so is about the sum of its own block.
    least, blocks = np.float32(0.5 * largest_block / BLOCK), block_sums.size
    height, at, equal = np.float32(0.0), 0, 0
    for first in range(0, blocks, _BLOCKS_AT_ONCE):
        if first + _BLOCKS_AT_ONCE <= blocks:
            sums = load(block_sums, first)
            for offset in range(WIDTH, _BLOCKS_AT_ONCE, WIDTH):
                sums = larger(load(block_sums, first + offset), sums)
            if largest_of(sums) < least:
                continue
        for block in range(first, min(first + _BLOCKS_AT_ONCE, blocks)):
            for i in range(block * BLOCK, (block + 1) * BLOCK if block_sums[block] >= least else 0):
                if samples[i] > height:
                    height, at, equal = samples[i], i, 0
                equal += samples[i] == height

    start, stop, just_under = at, at + 1, 0
    while start > 0 and samples[start - 1] >= _TOP_SHARE * height:
        start -= 1
    while stop < samples.size and samples[stop] >= _TOP_SHARE * height:
        stop += 1
    for i in range(start, stop):
        just_under += samples[i] < _SHARP_SHARE * height
    flat, flank = stop - start, np.float64(samples[max(start - 1, 0)])
    while start > 0 and samples[start - 1] >= 0.5 * height:
        start -= 1
    while stop < samples.size and samples[stop] >= 0.5 * height:
        stop += 1
    return np.float64(height), int(equal), flat, int(just_under), stop - start, flank
