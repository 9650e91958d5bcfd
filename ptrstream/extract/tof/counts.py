"""A spectrum in ions, with the coarse sums and marks that later steps share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import (
    WIDTH,
    Vector,
    add,
    load,
    load_before,
    multiply,
    prefetch,
    repeat,
    size_of,
    store,
    total_of,
    totals_of,
    zero_from,
)
from ptrstream.model import Singles

BLOCK = 16
SATURATED = 1
MISSING = 2
SAMPLES_AHEAD = 512
"""How far a pass over a spectrum prefetches. The processor's own foresight ends with each page of memory."""
LARGE_SAMPLE = 2.0**16
"""In ions. A smaller one can be taken out of a float32 sum again, and leave no trace that matters."""

_STREAMS = 3

NO_SUM: Singles = np.zeros(0, np.float32)

BadSampleMask = NDArray[np.uint8]


class CorrectedSpectrum(NamedTuple):
    """Whole blocks of `BLOCK` samples; the few samples after the last one are left out."""

    ions: Singles
    """After dead-time correction."""
    block_sums: Singles
    """Before it, where a single spectrum has one."""
    boost: Singles
    """Per block, the factor of that correction. It multiplies the variance of a count by as much again."""
    marks: BadSampleMask
    """Per block: `SATURATED`, `MISSING`."""

    @classmethod
    def empty(cls, length: int) -> CorrectedSpectrum:
        blocks = max(length // BLOCK, 1)
        per_block = (np.zeros(blocks, np.float32), np.ones(blocks, np.float32), np.zeros(blocks, np.uint8))
        return cls(np.zeros(blocks * BLOCK, np.float32), *per_block)


class RawSpectrum(NamedTuple):
    """A spectrum as it came. Most of it is never looked at, so `Counts.ions` is filled only on demand."""

    samples: Singles
    scale: float
    extractions: float
    """0 where there is no dead time to correct."""
    dead: int
    extending: int
    """The dead times, in samples."""
    filled: BadSampleMask


def unrecorded_marks(length: int, recorded: tuple[tuple[int, int], ...] | None) -> BadSampleMask:
    """`MISSING` for each block that the file does not hold whole."""
    marks = np.full(max(length // BLOCK, 1), MISSING, np.uint8)
    for start, stop in recorded or ((0, length),):
        marks[-(-start // BLOCK) : min(stop, length) // BLOCK] = 0
    return marks


@inlined_kernel
def _halves(samples: Singles, block: int) -> Vector:
    return add(load(samples, block * BLOCK), load(samples, block * BLOCK + WIDTH))


@inlined_kernel
def _eight_sums(samples: Singles, at: int) -> Vector:
    first = _halves(samples, at), _halves(samples, at + 1), _halves(samples, at + 2), _halves(samples, at + 3)
    at += 4
    last = _halves(samples, at), _halves(samples, at + 1), _halves(samples, at + 2), _halves(samples, at + 3)
    return totals_of(first + last)


@inlined_kernel
def _add_small(ions: Singles, samples: Singles, block: int, factor: Vector) -> None:
    start = block * BLOCK
    for at in (start, start + WIDTH):
        small = zero_from(multiply(load(samples, at), factor), repeat(LARGE_SAMPLE))
        store(ions, at, add(load(ions, at), small))


def sum_blocks(samples: Singles, scale: float, block_sums: Singles) -> float:
    """Fill `block_sums`, and return the total of their sizes."""
    return sum_and_add(samples, scale, block_sums, NO_SUM)


@kernel
def sum_and_add(samples: Singles, scale: float, block_sums: Singles, onto: Singles) -> float:
    """`sum_blocks`; and unless `onto` is `NO_SUM`, add to it each sample that is no NaN or `LARGE_SAMPLE`.

    The pass waits for memory, so adding here costs less than a pass of its own.
    """
    blocks = min(samples.size // BLOCK, block_sums.size)
    factor, sizes = repeat(scale), repeat(0.0)
    # Memory serves several places at once faster than one after another.
    part = blocks // (_STREAMS * WIDTH) * WIDTH
    for first in range(0, part, WIDTH):
        for stream in range(_STREAMS):
            at = first + stream * part
            for block in range(WIDTH):
                prefetch(samples, (at + block) * BLOCK + SAMPLES_AHEAD)
                if onto.size == samples.size:
                    _add_small(onto, samples, at + block, factor)
            sums = multiply(_eight_sums(samples, at), factor)
            store(block_sums, at, sums)
            sizes = add(sizes, size_of(sums))
    total = float(total_of(sizes))
    for block in range(_STREAMS * part, blocks):
        block_sums[block] = total_of(_halves(samples, block)) * np.float32(scale)
        total += abs(block_sums[block])
        if onto.size == samples.size:
            _add_small(onto, samples, block, factor)
    return total


@inlined_kernel
def sum_between(values: Singles, first: int, stop: int) -> float:
    """For a short stretch inside `values`."""
    part, other, at = repeat(0.0), repeat(0.0), first
    while at + 2 * WIDTH < stop:
        part, other = add(part, load(values, at)), add(other, load(values, at + WIDTH))
        at += 2 * WIDTH
    part, other = add(part, load_before(values, at, stop)), add(other, load_before(values, at + WIDTH, stop))
    return float(total_of(add(part, other)))


@kernel
def any_marked(marks: BadSampleMask) -> bool:
    """Most spectra have no mark at all, and one pass costs less than asking for each window."""
    found = np.uint8(0)
    for block in range(marks.size):
        found = max(found, marks[block])
    return bool(found)


@inlined_kernel
def lies_inside(marks: BadSampleMask, low: float, high: float) -> bool:
    return low >= 2.0 and high < marks.size * BLOCK - 3.0


@inlined_kernel
def bad_bits_between(marks: BadSampleMask, low: float, high: float) -> int:
    """The marks of all blocks that the sample range touches; `MISSING` beyond the spectrum."""
    if not lies_inside(marks, low, high):
        return MISSING
    found = 0
    for block in range(math.floor(low) // BLOCK, math.ceil(high) // BLOCK + 1):
        found |= marks[block]
    return found
