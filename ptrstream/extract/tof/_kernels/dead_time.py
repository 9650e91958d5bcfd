"""Apply the dead-time correction of `tof/dead_time.py` block by block, and only where it is needed.

Kernels take their arrays out of the tuples before they loop. numba counts the references to each array in
a tuple that is passed on, and in an inner loop that costs as much as the work.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import (
    WIDTH,
    Vector,
    elements_of,
    keep_first,
    larger,
    largest_of,
    load,
    load_before,
    prefetch,
    repeat,
    running_totals,
    size_of,
    store,
    total_of,
)
from ptrstream.extract.tof._kernels.sums import BLOCK, SAMPLES_AHEAD, sum_between
from ptrstream.extract.tof.counts import (
    SAMPLES_AFTER_WINDOW,
    SAMPLES_BEFORE_WINDOW,
    SATURATED,
    CorrectedSpectrum,
    RawSpectrum,
)
from ptrstream.extract.tof.dead_time import (
    LIGHT_LOAD,
    MODERATE_LOAD,
    blocking_counts,
    correct_samples,
    light_load_factor,
    moderate_load_factor,
)
from ptrstream.model import Singles

# Weights start from this, so that a weighted mean over empty blocks is not 0 / 0.
_TINY_WEIGHT = 1e-30


@kernel
def correct_range(raw: RawSpectrum, corrected: CorrectedSpectrum, low: float, high: float) -> None:
    """Correct the blocks that a window from position `low` to `high` reads, and write them to `corrected`.

    A block that has been corrected already is skipped, so ranges may overlap and come in any order.
    """
    samples, scale, extractions, dead_samples, extending_samples, is_corrected = raw
    ions, block_sums, factors, bad_bits = corrected
    if not (high > 0.0 and low < ions.size):
        return
    reach, share = _reach(dead_samples)
    per_extraction = 1.0 / extractions if extractions else 0.0
    first = int(max(low - SAMPLES_BEFORE_WINDOW, 0.0)) // BLOCK
    stop = int(min(high + SAMPLES_AFTER_WINDOW, ions.size - 1.0)) // BLOCK + 1
    block_load = sum_between(block_sums, max(first - reach, 0), first) * per_extraction

    # The full formula needs the corrected ions of one extending dead time before a block. If those take the
    # full formula too, they need earlier ones. So go back until a block needs nothing.
    needed = (extending_samples + BLOCK - 1) // BLOCK
    earliest = first + 1 - needed
    while first > 0:
        if not is_corrected[first] and block_load + block_sums[first] * per_extraction >= MODERATE_LOAD:
            earliest = first - needed
        if first <= earliest:
            break
        first -= 1
        block_load -= (block_sums[first] - _value_or_zero(block_sums, first - reach)) * per_extraction

    for block in range(first, stop):
        start, own_load = block * BLOCK, block_sums[block] * per_extraction
        block_load += own_load - _value_or_zero(block_sums, block - reach) * per_extraction
        if is_corrected[block]:
            continue
        is_corrected[block] = 1
        if block_load < LIGHT_LOAD or not extractions:
            factor = light_load_factor(blocking_counts(block_load - own_load, own_load) * share)
            factors[block] = factor
            _scale_block(samples, ions, start, repeat(factor * scale))
            continue
        if block_load < MODERATE_LOAD:
            total = _correct_moderate_block(samples, ions, start, scale, per_extraction, dead_samples)
        else:
            total, saturated = correct_samples(raw, ions, start, start + BLOCK)
            if saturated:
                bad_bits[block] |= SATURATED
        factors[block] = total / block_sums[block] if block_sums[block] > 0.0 else 1.0


@kernel
def correct_all(raw: RawSpectrum, corrected: CorrectedSpectrum) -> None:
    """Correct a whole spectrum. This is faster than `correct_range`, as it takes eight blocks at a time."""
    samples, scale, extractions, dead_samples, _, is_corrected = raw
    ions, block_sums, factors, _ = corrected
    for first in range(0, factors.size, WIDTH):
        if _store_light_factors(block_sums, is_corrected, extractions, dead_samples, first, factors):
            for k in range(WIDTH):
                block, start = np.uint64(first + k), (first + k) * BLOCK
                is_corrected[block] = 1
                prefetch(samples, start + SAMPLES_AHEAD)
                prefetch(ions, start + SAMPLES_AHEAD)
                _scale_block(samples, ions, start, repeat(factors[block] * np.float32(scale)))
        else:
            correct_range(raw, corrected, *_window_of_eight_blocks(first))


@inlined_kernel
def add_corrected(raw: RawSpectrum, corrected: CorrectedSpectrum, add_to: Singles) -> None:
    """Add the ions of `correct_all` to `add_to`. Blocks with a light load are not written to `corrected`."""
    samples, scale, extractions, dead_samples, _, is_corrected = raw
    ions, block_sums, factors, _ = corrected
    for first in range(0, factors.size, WIDTH):
        if _store_light_factors(block_sums, is_corrected, extractions, dead_samples, first, factors):
            for k in range(WIDTH):
                start, factor = (first + k) * BLOCK, factors[np.uint64(first + k)] * np.float32(scale)
                prefetch(samples, start + SAMPLES_AHEAD)
                prefetch(add_to, start + SAMPLES_AHEAD)
                for at in (start, start + WIDTH):
                    store(add_to, at, load(add_to, at) + load(samples, at) * factor)
        else:
            correct_range(raw, corrected, *_window_of_eight_blocks(first))
            for at in range(first * BLOCK, min((first + WIDTH) * BLOCK, ions.size), WIDTH):
                store(add_to, at, load(add_to, at) + load(ions, at))


@inlined_kernel
def light_window_factor(
    block_sums: Singles, extractions: float, dead_samples: int, low: float, high: float
) -> float:
    """Return one factor that corrects the sum of a window, or NaN if its load is too high for that.

    It is the mean factor of the window's blocks, weighted by their counts. The window, from position `low`
    to `high`, must lie inside the spectrum.
    """
    if not extractions:
        return 1.0
    reach, share = _reach(dead_samples)
    first = int(low - SAMPLES_BEFORE_WINDOW) // BLOCK
    stop = int(high + SAMPLES_AFTER_WINDOW) // BLOCK + 1
    if first < reach or stop + WIDTH > block_sums.size:
        return math.nan
    most_counts = weighted = repeat(0.0)
    weights = repeat(_TINY_WEIGHT)
    for at in range(first, stop, WIDTH):
        earlier, own = _earlier_counts(block_sums, at, reach), load_before(block_sums, at, stop)
        most_counts = larger(keep_first(earlier, stop - at) + own, most_counts)
        weights = weights + size_of(own)
        weighted = weighted + size_of(own) * blocking_counts(earlier, own)
    if not largest_of(most_counts) < LIGHT_LOAD * extractions:
        return math.nan
    return light_load_factor(share * total_of(weighted) / (total_of(weights) * extractions))


@inlined_kernel
def mean_factor(block_sums: Singles, factors: Singles, low: float, high: float) -> float:
    """Return the mean correction factor of a window that has been corrected, weighted by its ions."""
    weights = weighted = _TINY_WEIGHT
    for block in range(int(low) // BLOCK, int(high) // BLOCK + 1):
        ions = abs(block_sums[block]) * factors[block]
        weights, weighted = weights + ions, weighted + ions * factors[block]
    return weighted / weights


@inlined_kernel
def _reach(dead_samples: int) -> tuple[int, float]:
    """Return how many blocks make up the load of a block, itself included, and a share of their counts.

    Whole blocks span more than the dead time. If their counts are spread evenly, that share lies within it.
    """
    reach = dead_samples // BLOCK + 2
    return reach, (dead_samples + 0.5) / ((reach - 0.5) * BLOCK)


@inlined_kernel
def _window_of_eight_blocks(first: int) -> tuple[float, float]:
    """Return the edges for which `correct_range` corrects the eight blocks from `first` on."""
    return first * BLOCK + SAMPLES_BEFORE_WINDOW, (first + WIDTH) * BLOCK - 1.0 - SAMPLES_AFTER_WINDOW


@inlined_kernel
def _earlier_counts(block_sums: Singles, first: int, reach: int) -> Vector:
    """Return, for each of eight blocks, the counts in the earlier blocks that are part of its load."""
    counts = repeat(0.0)
    for back in range(1, reach):
        counts = counts + load(block_sums, first - back)
    return counts


@inlined_kernel
def _store_light_factors(
    block_sums: Singles,
    is_corrected: NDArray[np.uint8],
    extractions: float,
    dead_samples: int,
    first: int,
    factors: Singles,
) -> bool:
    """If eight blocks all have a light load and are not corrected yet, store their factors and say so."""
    reach, share = _reach(dead_samples)
    if first < reach or first > block_sums.size - WIDTH:
        return False
    per_extraction = 1.0 / extractions if extractions else 0.0
    own = load(block_sums, first) * per_extraction
    earlier = _earlier_counts(block_sums, first, reach) * per_extraction
    none_corrected = largest_of(load_before(is_corrected, first, first + WIDTH)) == 0.0
    is_light = none_corrected & (largest_of(earlier + own) < LIGHT_LOAD)
    if is_light:
        store(factors, first, light_load_factor(blocking_counts(earlier, own) * share))
    return is_light


@inlined_kernel
def _scale_block(samples: Singles, ions: Singles, start: int, factor: Vector) -> None:
    store(ions, start, load(samples, start) * factor)
    store(ions, start + WIDTH, load(samples, start + WIDTH) * factor)


@inlined_kernel
def _correct_moderate_block(
    samples: Singles, ions: Singles, start: int, scale: float, per_extraction: float, dead_samples: int
) -> float:
    """Correct the block at sample `start` with `moderate_load_factor`, and return its ions."""
    total = repeat(0.0)
    earlier_at_start = repeat(sum_between(samples, max(start - dead_samples, 0), start))
    for at in (start, start + WIDTH):
        own = load(samples, at)
        # From one sample to the next, one count enters the dead time and one leaves it.
        change = own - _load_or_zeros(samples, at - dead_samples)
        earlier = earlier_at_start + (running_totals(change) - change)
        arrived = own * scale * moderate_load_factor(blocking_counts(earlier, own) * (scale * per_extraction))
        store(ions, at, arrived)
        total, earlier_at_start = total + arrived, earlier_at_start + total_of(change)
    return float(total_of(total))


@inlined_kernel
def _value_or_zero(values: Singles, at: int) -> float:
    return np.float64(values[np.uint64(at)]) if at >= 0 else 0.0


@inlined_kernel
def _load_or_zeros(samples: Singles, at: int) -> Vector:
    """Like `load`, with zeros for what lies before the spectrum."""
    if at >= 0:
        return load(samples, at)
    return elements_of(
        (
            0.0,
            _value_or_zero(samples, at + 1),
            _value_or_zero(samples, at + 2),
            _value_or_zero(samples, at + 3),
            _value_or_zero(samples, at + 4),
            _value_or_zero(samples, at + 5),
            _value_or_zero(samples, at + 6),
            _value_or_zero(samples, at + 7),
        )
    )
