"""Find single samples that no ions can have made, as after a bit error or a discharge, and replace them.

A sample is wild if it is far below zero while the samples beside it are not, or if it stands far above them
where every peak is several samples wide. It is replaced by the value of a smooth curve through its
neighbours. Where they do not tell that value well, its block is masked, which empties only the ions there.

The constants are empirical, unless they give a reason.
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.sums import SPIKE_FACTOR
from ptrstream.extract.tof.counts import BLOCK, MISSING, BadSampleMask
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.model import Floats, Singles

# No single pulse is this many times the variance-to-mean ratio: even with the widest spread of heights, the
# chance is under 1e-10.
_TALLEST_PULSE = 25.0
# The test on neighbours has three times the noise of one sample, so this is over six standard deviations.
_ELECTRONIC_SIGMAS = 20.0
# Where peaks are under 2 samples wide, or their width is not known yet, a spike must be steeper than usual.
# Where they are about one sample wide, no spike can be told from a peak.
_NARROW_FWHM, _STEEP_SPIKE_FACTOR, _NARROWEST_FWHM = 2.0, 8.0, 1.2
# An undershoot sets in gradually. Wild samples are at least this many times as negative as those beside them.
_ABRUPT_FACTOR = 6.0
# The curve through the neighbours is trusted if its logarithm bends no more than that of a Gaussian peak that
# is 2.6 samples wide.
_LARGEST_BEND = 0.4
# A TDC that fires in over this share of the extractions in one sample cuts the peak short by its dead time.
_BUSY_SHARE = 0.2


def wild_limit(variance_to_mean: float, electronic_variance: float) -> float:
    """Return the largest spike that noise can make, in ions. `sum_and_screen` says what a spike is."""
    return _TALLEST_PULSE * variance_to_mean + _ELECTRONIC_SIGMAS * math.sqrt(electronic_variance)


@kernel
def find_wild_samples(
    samples: Singles, limit: float, fwhm_grid: Floats, most_counts: float, bad_bits: BadSampleMask
) -> list[tuple[int, float]]:
    """Return the index and the replacement of each wild sample, and mask those that have no sound one.

    Args:
        samples: (samples,) in the recorded unit. All must be finite.
        limit: `wild_limit`, in that unit.
        fwhm_grid: the peak width in samples, for every `WIDTH_GRID_STEP` samples. It is empty if unknown.
        most_counts: what a TDC records in a sample if it fires in every extraction; 0 for an ADC.
        bad_bits: (blocks,) receives `MISSING`.
    """
    found = [(0, 0.0)][:0]
    i, last = 2, samples.size - 3
    while i <= last:
        value, stop = samples[i], i + 1
        if value < -limit:
            while stop <= last and samples[stop] < -limit:
                value, stop = max(value, samples[stop]), stop + 1
            is_wild = value < _ABRUPT_FACTOR * min(samples[i - 1], samples[stop], 0.0) - limit
            # The flank of a peak can fall into an undershoot in one step, but its step before was larger.
            is_wild &= samples[i - 1] - samples[i] > samples[i - 2] - samples[i - 1]
            is_wild &= samples[stop] - samples[stop - 1] > samples[stop + 1] - samples[stop]
        elif value > limit:
            factor = _spike_factor(fwhm_grid, i)
            is_wild = value > factor * abs(samples[i - 1] + samples[i + 1]) + limit
            is_wild &= not _BUSY_SHARE * most_counts < value <= most_counts
            # The wild one of these two may be the neighbour.
            is_wild &= min(samples[i - 1], samples[i + 1]) > -limit
        else:
            is_wild = False
        if is_wild:
            estimate, is_sound = _interpolate(samples, i, stop, limit)
            for k in range(i, stop):
                found.append((k, estimate))
                if not is_sound:
                    bad_bits[k // BLOCK] |= MISSING
        i = stop
    return found


@inlined_kernel
def _spike_factor(fwhm_grid: Floats, sample: int) -> float:
    fwhm = fwhm_grid[sample // WIDTH_GRID_STEP] if fwhm_grid.size else _NARROWEST_FWHM
    if fwhm < _NARROWEST_FWHM:
        return math.inf
    return _STEEP_SPIKE_FACTOR if fwhm < _NARROW_FWHM else SPIKE_FACTOR


@inlined_kernel
def _interpolate(samples: Singles, first: int, stop: int, limit: float) -> tuple[float, bool]:
    """Return a value for the samples from `first` up to `stop`, and whether it can be trusted.

    In a peak it lies on the cubic through the logarithms of four neighbours, which is exact for a Gaussian.
    """
    left, right = np.float64(samples[first - 1]), np.float64(samples[stop])
    if stop - first > 1 or max(left, right) < limit:
        return 0.5 * (left + right), bool(stop - first <= 2 and max(left, right) < limit)
    # The offset keeps the noise of a nearly empty sample out of the logarithm.
    offset = 0.5 * limit
    inner = math.log((max(left, 0.0) + offset) * (max(right, 0.0) + offset))
    outer = math.log((max(samples[first - 2], 0.0) + offset) * (max(samples[stop + 1], 0.0) + offset))
    bend = (inner - outer) / 6.0
    is_sound = abs(bend) <= _LARGEST_BEND
    return math.exp(0.5 * inner + bend * is_sound) - offset, is_sound
