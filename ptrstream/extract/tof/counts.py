"""The two forms of a spectrum that the steps share: as recorded, and corrected for dead time.

A spectrum is divided into blocks of `BLOCK` samples. Many steps need only the sum of each block, which is
much faster to read. The few samples after the last whole block are left out.

A position in a spectrum is a fractional sample index. Sample i reaches from i - 0.5 to i + 0.5.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.sums import BLOCK as BLOCK
from ptrstream.model import Singles

BadSampleMask = NDArray[np.uint8]
"""(blocks,) 0 for a good block, else the bits `SATURATED` and `MISSING`."""

SATURATED = 1
"""The detector was beyond the range that can be corrected."""
MISSING = 2
"""A sample was not recorded, or is not a usable number."""

# A window sum reads a few samples beyond its edges. These must lie inside the spectrum too.
SAMPLES_BEFORE_WINDOW = 2.0
SAMPLES_AFTER_WINDOW = 3.0


class RawSpectrum(NamedTuple):
    """A spectrum as it was recorded, with all that is needed to correct it for dead time."""

    samples: Singles
    """(samples,) in the recorded unit. Read-only."""
    scale: float
    """Ions per recorded unit."""
    extractions: float
    """The number of extractions that were summed. It is 0 where there is no dead time to correct."""
    dead_samples: int
    """The non-extending dead time, in samples."""
    extending_samples: int
    """The extending dead time, in samples."""
    is_corrected: NDArray[np.uint8]
    """(blocks,) 1 for each block that has been written to `CorrectedSpectrum.ions`."""

    @classmethod
    def of_sum(cls, total: CorrectedSpectrum) -> RawSpectrum:
        """Return a sum of spectra, whose dead time is corrected already, in the form of a recorded one."""
        samples = total.ions.view()
        # The kernels are compiled for read-only samples. Writable ones would compile them a second time.
        samples.flags.writeable = False
        return cls(samples, 1.0, 0.0, 0, 0, np.ones_like(total.bad_bits))


class CorrectedSpectrum(NamedTuple):
    """A spectrum, or a sum of spectra, in ions.

    Most samples of a single spectrum are never read. So its `ions` and `dead_time_factors` are valid only
    where `correct_range` or `correct_all` has written them.
    """

    ions: Singles
    """(samples,) corrected for dead time."""
    block_sums: Singles
    """(blocks,) the ions in each block. For a single spectrum they are not corrected for dead time."""
    dead_time_factors: Singles
    """(blocks,) the dead-time correction factor: corrected ions over recorded counts."""
    bad_bits: BadSampleMask

    @classmethod
    def empty(cls, length: int) -> CorrectedSpectrum:
        """Return a spectrum of zeros, for `length` recorded samples."""
        blocks = max(length // BLOCK, 1)
        per_block = (np.zeros(blocks, np.float32), np.ones(blocks, np.float32), np.zeros(blocks, np.uint8))
        return cls(np.zeros(blocks * BLOCK, np.float32), *per_block)


def mask_unrecorded(length: int, recorded: tuple[tuple[int, int], ...] | None) -> BadSampleMask:
    """Return `MISSING` for each block that is not wholly inside one of the `recorded` ranges of samples."""
    bad_bits = np.full(max(length // BLOCK, 1), MISSING, np.uint8)
    for start, stop in recorded or ((0, length),):
        bad_bits[math.ceil(start / BLOCK) : min(stop, length) // BLOCK] = 0
    return bad_bits


@kernel
def any_bad(bad_bits: BadSampleMask) -> bool:
    """Return whether any block is bad. Most spectra have none, which saves a check for each window."""
    largest = np.uint8(0)
    for block in range(bad_bits.size):
        largest = max(largest, bad_bits[block])
    return bool(largest)


@inlined_kernel
def lies_inside(blocks: int, low: float, high: float) -> bool:
    """Return whether the window from position `low` to `high` can be summed in a spectrum of `blocks`."""
    return low >= SAMPLES_BEFORE_WINDOW and high < blocks * BLOCK - SAMPLES_AFTER_WINDOW


@inlined_kernel
def bad_bits_between(bad_bits: BadSampleMask, low: float, high: float) -> int:
    """Return the bits of all blocks from position `low` to `high`, or `MISSING` beyond the spectrum."""
    if not lies_inside(bad_bits.size, low, high):
        return MISSING
    found = 0
    for block in range(math.floor(low) // BLOCK, math.ceil(high) // BLOCK + 1):
        found |= bad_bits[block]
    return found
