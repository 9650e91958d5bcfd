"""The baseline (Holzinger 2015, Sect. 2.1.4; Yuan 2017, Sect. 2.3.1, step II).

Where the spectrum is free of peaks is learnt from a sum. The level there is measured in each
spectrum, so that it follows the tail that a plume leaves behind its peak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import WIDTH, add, larger, largest_of, load_before, repeat, total_of
from ptrstream.extract.tof.counts import BLOCK, BadSampleMask, CorrectedSpectrum, any_marked
from ptrstream.extract.tof.peaks.finder import GRID
from ptrstream.model import Floats, Ints, MassAxis, Singles

# In peak widths.
_CLEAR_OF_PEAKS = 8.0
_LEAST_CLEARANCE = 1.5
_NODE_LENGTH = 12.0
# Where most organic ions fall, whether listed or not.
_MASS_PER_NOMINAL = 1.0005


class PeakFreeRegions(NamedTuple):
    """Peak-free stretches as ``mz**exponent``, so that they move with the axis, grouped into nodes."""

    low: Floats
    high: Floats
    node_start: Ints


class Baseline(NamedTuple):
    """The baseline of one spectrum, per sample, at its nodes."""

    position: Floats
    level: Floats
    variance: Floats


def find_peak_free_regions(
    marks: BadSampleMask, axis: MassAxis, fwhm_grid: Floats, peaks: Floats
) -> PeakFreeRegions:
    """In each unit of m/z, take the blocks that lie farthest from the sample positions `peaks`."""
    length = marks.size * BLOCK
    top = min(float(axis.mz(float(length))), length / BLOCK)
    nominal = axis.index(np.arange(1.0, top + 1.0) * _MASS_PER_NOMINAL)
    taken = np.sort(np.concatenate([peaks, nominal, [-np.inf, np.inf]]))
    units = np.unique(np.clip(np.concatenate([[0], nominal // BLOCK, [marks.size]]), 0, marks.size))
    low, high, node_start = _choose(marks, fwhm_grid, taken, units.astype(np.int64))
    return PeakFreeRegions((low - axis.b) / axis.a, (high - axis.b) / axis.a, node_start)


@kernel
def _choose(
    marks: BadSampleMask, fwhm_grid: Floats, taken: Floats, units: Ints
) -> tuple[Floats, Floats, Ints]:
    clearance = np.empty(marks.size)
    after = 1
    for block in range(marks.size):
        middle = (block + 0.5) * BLOCK
        while taken[after] < middle:
            after += 1
        distance = min(taken[after] - middle, middle - taken[after - 1]) - 0.5 * BLOCK
        clearance[block] = -1.0 if marks[block] else distance / fwhm_grid[block * BLOCK // GRID]
    low, high = np.empty(marks.size), np.empty(marks.size)
    node_start = np.zeros(marks.size + 1, np.int64)
    gaps = nodes = 0
    node_length = 0.0
    for unit in range(units.size - 1):
        widest = 0.0
        for block in range(units[unit], units[unit + 1]):
            widest = max(widest, clearance[block])
        needed = max(min(_CLEAR_OF_PEAKS, 0.6 * widest), _LEAST_CLEARANCE)
        for block in range(units[unit], units[unit + 1]):
            if clearance[block] < needed:
                continue
            start = float(block * BLOCK)
            if gaps == node_start[nodes] or high[gaps - 1] != start:
                low[gaps] = start
                gaps += 1
            high[gaps - 1] = start + BLOCK
            node_length += BLOCK
            if node_length >= max(_NODE_LENGTH * fwhm_grid[block * BLOCK // GRID], 8.0 * BLOCK):
                nodes += 1
                node_start[nodes] = gaps
                node_length = 0.0
    if gaps > node_start[nodes]:
        nodes += 1
        node_start[nodes] = gaps
    return low[:gaps].copy(), high[:gaps].copy(), node_start[: nodes + 1].copy()


@kernel
def measure_baseline(
    counts: CorrectedSpectrum, gaps: PeakFreeRegions, a: float, b: float, unit: float, dead_share: float
) -> Baseline:
    """The mean of each node, less any peak that has appeared in it since the gaps were learnt.

    `dead_share` is the part of the time that one count in every sample would leave the detector dead.
    """
    size = gaps.node_start.size - 1
    position, level, variance = levels = Baseline(np.empty(size), np.empty(size), np.empty(size))
    nodes = _fill_levels(counts.block_sums, counts.marks, gaps, a, b, unit, dead_share, levels)
    return Baseline(position[:nodes], level[:nodes], variance[:nodes])


@kernel
def _fill_levels(
    sums: Singles,
    marks: BadSampleMask,
    gaps: PeakFreeRegions,
    a: float,
    b: float,
    unit: float,
    dead_share: float,
    levels: Baseline,
) -> int:
    """Returns the number of nodes that have a level."""
    nodes, has_marks = 0, any_marked(marks)
    for node in range(gaps.node_start.size - 1):
        blocks, middle, total, largest, marked = _whole_node(sums, marks, has_marks, gaps, node, a, b)
        if marked:
            blocks, middle, total, largest = _sound_part(sums, marks, gaps, node, a, b, math.inf)
        for _ in range(7):
            # Most nodes hold so few counts that their limit needs no working out.
            if largest <= 5.0 * unit:
                break
            mean = abs(total) / max(blocks, 1)
            limit = 1.2 * mean + 5.0 * math.sqrt(unit * mean) + 5.0 * unit
            if largest <= limit:
                break
            blocks, middle, total, largest = _sound_part(sums, marks, gaps, node, a, b, limit)
        if blocks:
            per_sample = 1.0 / (blocks * BLOCK)
            mean = total * per_sample
            levels.position[nodes] = (middle * BLOCK * per_sample + 0.5) * BLOCK - 0.5
            levels.level[nodes] = mean / max(1.0 - mean * dead_share, 0.1)
            levels.variance[nodes] = abs(mean) * per_sample
            nodes += 1
    return nodes


@inlined_kernel
def _blocks_of(gaps: PeakFreeRegions, gap: int, a: float, b: float, size: int) -> tuple[int, int]:
    first = max(int((a * gaps.low[np.uint64(gap)] + b) / BLOCK + 0.5), 0)
    return first, max(min(int((a * gaps.high[np.uint64(gap)] + b) / BLOCK + 0.5), size), first)


@inlined_kernel
def _whole_node(
    sums: Singles, marks: BadSampleMask, has_marks: bool, gaps: PeakFreeRegions, node: int, a: float, b: float
) -> tuple[int, int, float, float, bool]:
    """As `_sound_part`, of all its blocks; and whether any of them is marked."""
    blocks = twice_middle = 0
    part = heights = marked = repeat(0.0)
    for gap in range(gaps.node_start[node], gaps.node_start[node + 1]):
        first, stop = _blocks_of(gaps, gap, a, b, sums.size)
        blocks += stop - first
        twice_middle += (stop - first) * (first + stop - 1)
        at = first
        while at < stop:
            values = load_before(sums, at, stop)
            part, heights = add(part, values), larger(values, heights)
            if has_marks:
                marked = larger(load_before(marks, at, stop), marked)
            at += WIDTH
    any_mark = has_marks and largest_of(marked) > 0.0
    return blocks, twice_middle >> 1, float(total_of(part)), float(largest_of(heights)), any_mark


@inlined_kernel
def _sound_part(
    sums: Singles, marks: BadSampleMask, gaps: PeakFreeRegions, node: int, a: float, b: float, limit: float
) -> tuple[int, int, float, float]:
    """Of a node's sound blocks up to `limit`: the number, the sum of places, the total and the largest."""
    blocks = middle = 0
    total = largest = 0.0
    for gap in range(gaps.node_start[node], gaps.node_start[node + 1]):
        first, stop = _blocks_of(gaps, gap, a, b, sums.size)
        for block in range(first, stop):
            if not marks[block] and sums[block] <= limit:
                blocks += 1
                middle += block
                total += sums[block]
                largest = max(largest, float(sums[block]))
    return blocks, middle, total, largest
