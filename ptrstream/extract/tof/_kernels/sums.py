"""Sums over samples, with vector instructions."""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import (
    WIDTH,
    Vector,
    larger,
    largest_of,
    load,
    load_before,
    prefetch,
    repeat,
    size_of,
    store,
    total_of,
    totals_of,
    zero_from,
)
from ptrstream.model import Singles

BLOCK = 2 * WIDTH
"""The number of samples in a block. The kernels take a block as exactly two vectors."""

SAMPLES_AHEAD = 512
"""How far ahead a pass over a spectrum prefetches. The processor alone stops at each page of memory."""

LARGE_SAMPLE = 2.0**16
"""In ions. A smaller sample can be subtracted from a float32 sum again, with no rounding that matters."""

SPIKE_FACTOR = 2.0
"""No peak that is over 1.3 samples wide has a sample this many times as large as its neighbours together."""

NO_SUM: Singles = np.zeros(0, np.float32)
"""Pass this where a spectrum is not to be added to any sum."""

# Memory serves several places at once faster than one after another, so a pass reads this many parts of the
# spectrum side by side.
_STREAMS = 3


@inlined_kernel
def sum_between(values: Singles, first: int, stop: int) -> float:
    """Return ``values[first:stop].sum()`` as a float32, for a short range that lies inside `values`."""
    even, odd, at = repeat(0.0), repeat(0.0), first
    while at + 2 * WIDTH < stop:
        even, odd = even + load(values, at), odd + load(values, at + WIDTH)
        at += 2 * WIDTH
    even, odd = even + load_before(values, at, stop), odd + load_before(values, at + WIDTH, stop)
    return float(total_of(even + odd))


@inlined_kernel
def absolute_sum(values: Singles) -> float:
    """Return ``np.abs(values).sum()`` as a float32."""
    total = repeat(0.0)
    for at in range(0, values.size, WIDTH):
        total = total + size_of(load_before(values, at, min(at + WIDTH, values.size)))
    return float(total_of(total))


def sum_blocks(samples: Singles, scale: float, block_sums: Singles) -> float:
    """Like `sum_and_add`, without adding the samples to a sum."""
    read_only = samples.view()  # As recorded samples are. numba would compile again for a writable array.
    read_only.setflags(write=False)
    return sum_and_add(read_only, scale, block_sums, NO_SUM)


def sum_and_add(samples: Singles, scale: float, block_sums: Singles, add_to: Singles) -> float:
    """Like `sum_and_screen`, for a caller that needs only the first of its results."""
    return sum_and_screen(samples, scale, block_sums, add_to, math.inf)[0]


@kernel
def sum_and_screen(
    samples: Singles, scale: float, block_sums: Singles, add_to: Singles, least_ions: float
) -> tuple[float, float, float]:
    """Sum each block of a spectrum. In the same pass, look for spikes and add it to a sum of spectra.

    The pass waits for memory, so doing all this here costs less than a second pass would.

    Args:
        samples: (samples,) the spectrum, in its recorded unit.
        scale: ions per recorded unit.
        block_sums: (blocks,) receives the ions in each block.
        add_to: (samples,) in ions, or `NO_SUM`. A sample that is NaN or reaches `LARGE_SAMPLE` is not added.
        least_ions: blocks whose sums are all nearer to 0 than this may be left out of the last two results.
            Most blocks are, which makes the search nearly free.

    Returns:
        ``np.abs(block_sums).sum()``, which is not finite if any sample is not. Then the largest block sum,
        and the largest spike outside the first and the last block, both in ions and at least 0. A spike is
        by how much a sample lies below zero, or above `SPIKE_FACTOR` times the sum of its two neighbours.
    """
    blocks = min(samples.size // BLOCK, block_sums.size)
    adding, factor = add_to.size == samples.size, repeat(scale)
    totals = largest = spikes = repeat(0.0)
    blocks_per_stream = blocks // (_STREAMS * WIDTH) * WIDTH
    for offset in range(0, blocks_per_stream, WIDTH):
        for stream in range(_STREAMS):
            first = offset + stream * blocks_per_stream
            for k in range(WIDTH):
                prefetch(samples, (first + k) * BLOCK + SAMPLES_AHEAD)
                if adding:
                    _add_small_samples(add_to, samples, first + k, factor)
            sums = _eight_block_sums(samples, first) * factor
            store(block_sums, first, sums)
            totals = totals + size_of(sums)
            if largest_of(size_of(sums)) >= least_ions:
                largest = larger(sums, largest)
                for block in range(max(first, 1), min(first + WIDTH, blocks - 1)):
                    spikes = larger(_spikes(samples, block), spikes)
    total = float(total_of(totals))
    for block in range(_STREAMS * blocks_per_stream, blocks):
        block_sums[block] = total_of(_add_halves(samples, block)) * np.float32(scale)
        total += abs(block_sums[block])
        largest = larger(repeat(block_sums[block]), largest)
        if adding:
            _add_small_samples(add_to, samples, block, factor)
        if 0 < block < blocks - 1:
            spikes = larger(_spikes(samples, block), spikes)
    return total, float(largest_of(largest)), float(largest_of(spikes)) * scale


@inlined_kernel
def _spikes(samples: Singles, block: int) -> Vector:
    """Return the larger spike of each two samples of a block that lie `WIDTH` apart."""
    start = block * BLOCK
    left, right = load(samples, start), load(samples, start + WIDTH)
    above_left = left - (load(samples, start - 1) + load(samples, start + 1)) * SPIKE_FACTOR
    above_right = right - (load(samples, start + WIDTH - 1) + load(samples, start + WIDTH + 1)) * SPIKE_FACTOR
    return larger(larger(above_left, above_right), larger(repeat(0.0) - left, repeat(0.0) - right))


@inlined_kernel
def _add_halves(samples: Singles, block: int) -> Vector:
    return load(samples, block * BLOCK) + load(samples, block * BLOCK + WIDTH)


@inlined_kernel
def _eight_block_sums(samples: Singles, first: int) -> Vector:
    return totals_of(
        (
            _add_halves(samples, first),
            _add_halves(samples, first + 1),
            _add_halves(samples, first + 2),
            _add_halves(samples, first + 3),
            _add_halves(samples, first + 4),
            _add_halves(samples, first + 5),
            _add_halves(samples, first + 6),
            _add_halves(samples, first + 7),
        )
    )


@inlined_kernel
def _add_small_samples(add_to: Singles, samples: Singles, block: int, factor: Vector) -> None:
    start = block * BLOCK
    for at in (start, start + WIDTH):
        store(add_to, at, load(add_to, at) + zero_from(load(samples, at) * factor, repeat(LARGE_SAMPLE)))


@inlined_kernel
def prefetch_window(samples: Singles, low: float) -> None:
    """Ask the processor to load the samples from position `low` on, which a later step will sum.

    Windows lie too far apart for the processor to predict, and a spectrum does not fit in its fast caches.
    """
    if 0.0 < low < samples.size:
        for block in range(WIDTH):
            prefetch(samples, int(low) + block * BLOCK)
