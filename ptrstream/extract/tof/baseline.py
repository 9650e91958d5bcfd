"""Measure the baseline between the peaks (Holzinger 2015, Sect. 2.1.4; Yuan 2017, Sect. 2.3.1, step II).

1. `find_peak_free_regions` works on a sum of spectra. In each unit of m/z it takes the blocks that lie
   farthest from all peaks. Neighbouring regions are grouped into nodes, each long enough for a steady mean.
2. `measure_baseline` works on each spectrum, so the baseline follows the tail that a plume leaves behind its
   peak. The level of a node is the mean of its blocks. A block above `outlier_limit` holds a new peak, and
   is left out.
3. `subtract_baseline` draws a straight line from one node to the next, and takes it off each window's sum.

Widths are full widths at half maximum (FWHM). The constants are empirical, unless they give a reason.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, inlined_kernel, kernel
from ptrstream.extract.tof._kernels.baseline import sum_node, sum_node_below
from ptrstream.extract.tof.counts import BLOCK, MISSING, BadSampleMask, CorrectedSpectrum, any_bad
from ptrstream.extract.tof.dead_time import correct_even_level
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.model import Floats, Ints, Mask, MassAxis

# A block is peak-free if it lies this far from every peak.
_WANTED_DISTANCE_FWHM = 8.0
# In a crowded unit of m/z, this share of the largest distance is enough, down to the least distance.
_SHARE_OF_LARGEST_DISTANCE = 0.6
_LEAST_DISTANCE_FWHM = 1.5
# Most organic ions lie near this multiple of a nominal mass. A peak is assumed there, listed or not.
_MASS_PER_NOMINAL_MASS = 1.0005
# The peak-free samples of a node span at least both of these.
_NODE_LENGTH_FWHM = 12.0
_NODE_LENGTH_BLOCKS = 8

# The three terms of `outlier_limit`.
_OUTLIER_MEAN_FACTOR = 1.2
_OUTLIER_SIGMAS = 5.0
_OUTLIER_IONS = 5.0
# Without its outliers a node has a lower mean, and so a lower limit. This many rounds are made at most.
_MOST_OUTLIER_ROUNDS = 7


class PeakFreeRegions(NamedTuple):
    """The parts of a spectrum where the baseline is measured.

    The edges are ``mz**exponent``, so the regions move with the mass axis: a position is ``a * edge + b``.
    """

    low: Floats
    """(regions,) rising."""
    high: Floats
    """(regions,)"""
    node_start: Ints
    """(nodes + 1,) node k consists of the regions from ``node_start[k]`` up to ``node_start[k + 1]``."""


class Baseline(NamedTuple):
    """The baseline of one spectrum, at those nodes that have a good block."""

    position: Floats
    """(nodes,) in samples, rising."""
    level: Floats
    """(nodes,) in ions per sample."""
    variance: Floats
    """(nodes,) the counting variance of `level`, for a variance-to-mean ratio of 1."""


def find_peak_free_regions(
    bad_bits: BadSampleMask, axis: MassAxis, fwhm_grid: Floats, peaks: Floats
) -> PeakFreeRegions:
    """In each unit of m/z, choose the good blocks that lie farthest from all peaks.

    Args:
        bad_bits: (blocks,) the bad-sample mask of a sum of spectra.
        axis: the mass axis of that sum.
        fwhm_grid: the peak width in samples, with one value for each `WIDTH_GRID_STEP` samples.
        peaks: (peaks,) the positions to keep away from, in samples, in any order.
    """
    blocks = np.arange(bad_bits.size)
    fwhm = fwhm_grid[blocks * BLOCK // WIDTH_GRID_STEP]
    highest_mz = min(float(axis.mz(float(blocks.size * BLOCK))), blocks.size)
    nominal = axis.index(np.arange(1.0, highest_mz + 1.0) * _MASS_PER_NOMINAL_MASS)

    occupied = np.sort(np.concatenate([peaks, nominal, [-np.inf, np.inf]]))
    middle = (blocks + 0.5) * BLOCK
    after = np.searchsorted(occupied, middle)
    distance = np.minimum(occupied[after] - middle, middle - occupied[after - 1]) - 0.5 * BLOCK
    distance_fwhm = np.where(bad_bits, -1.0, distance / fwhm)

    unit_edges = np.concatenate([[0], np.clip(nominal // BLOCK, 0, blocks.size), [blocks.size]])
    unit_edges = np.unique(unit_edges).astype(np.int64)
    largest = np.maximum.reduceat(distance_fwhm, unit_edges[:-1])
    needed = np.clip(_SHARE_OF_LARGEST_DISTANCE * largest, _LEAST_DISTANCE_FWHM, _WANTED_DISTANCE_FWHM)
    free = blocks[distance_fwhm >= np.repeat(needed, np.diff(unit_edges))]

    starts_node = np.empty(free.size, np.bool_)
    _group_into_nodes(np.maximum(_NODE_LENGTH_FWHM * fwhm[free], _NODE_LENGTH_BLOCKS * BLOCK), starts_node)
    starts_region = starts_node | (np.diff(free, prepend=free[:1]) != 1)
    low, high = free[starts_region] * BLOCK, (free[np.roll(starts_region, -1)] + 1) * BLOCK
    node_start = np.append(np.flatnonzero(starts_node[starts_region]), low.size)
    return PeakFreeRegions((low - axis.b) / axis.a, (high - axis.b) / axis.a, node_start)


@kernel
def _group_into_nodes(wanted_samples: Floats, starts_node: Mask) -> None:
    """For each peak-free block in turn, note whether it starts a node: whether the last is long enough."""
    samples = 0
    for k in range(wanted_samples.size):
        starts_node[k] = samples == 0
        samples += BLOCK
        if samples >= wanted_samples[k]:
            samples = 0


@inlined_kernel
def outlier_limit(mean: float, variance_to_mean: float) -> float:
    """Return the most ions that a block of baseline can hold, in a node with `mean` ions per block.

    The first term allows for a slope across the node, and the second for counting noise. The third allows
    for the long tail of the Poisson distribution when the mean is small.
    """
    noise = math.sqrt(variance_to_mean * mean)
    return _OUTLIER_MEAN_FACTOR * mean + _OUTLIER_SIGMAS * noise + _OUTLIER_IONS * variance_to_mean


@kernel
def measure_baseline(
    spectrum: CorrectedSpectrum,
    regions: PeakFreeRegions,
    a: float,
    b: float,
    variance_to_mean: float,
    loss_per_count: float,
) -> Baseline:
    """Measure the mean of each node, without any peak that has appeared since the regions were chosen.

    Args:
        spectrum: only its block sums and its bad-sample mask are read.
        a, b: the mass axis of this spectrum, in samples.
        variance_to_mean: of the baseline. It is 1 for counted ions.
        loss_per_count: see `dead_time.loss_per_count`. It is 0 if the block sums need no correction.
    """
    block_sums, bad_bits, node_start = spectrum.block_sums, spectrum.bad_bits, regions.node_start
    edges = _edges_in_blocks(regions.low, regions.high, a, b, block_sums.size)
    has_bad_blocks, lowest_limit = any_bad(bad_bits), outlier_limit(0.0, variance_to_mean)
    nodes, found = node_start.size - 1, 0
    position, level, variance = np.empty(nodes), np.empty(nodes), np.empty(nodes)
    for node in range(nodes):
        first, stop = node_start[node], node_start[node + 1]
        blocks, index_sum, total, largest = sum_node(block_sums, bad_bits, edges, first, stop, has_bad_blocks)
        for _ in range(_MOST_OUTLIER_ROUNDS):
            if largest <= lowest_limit:  # This saves the square root for most nodes.
                break
            limit = outlier_limit(abs(total) / max(blocks, 1), variance_to_mean)
            if largest <= limit:
                break
            blocks, index_sum, total, largest = sum_node_below(
                block_sums, bad_bits, edges, first, stop, limit
            )
        if blocks:
            per_sample = 1.0 / (blocks * BLOCK)
            mean_block, mean = index_sum * BLOCK * per_sample, total * per_sample
            position[found] = (mean_block + 0.5) * BLOCK - 0.5
            level[found] = correct_even_level(mean, loss_per_count)
            variance[found] = abs(mean) * per_sample
            found += 1
    return Baseline(position[:found], level[:found], variance[:found])


@inlined_kernel
def _edges_in_blocks(low: Floats, high: Floats, a: float, b: float, blocks: int) -> Ints:
    """Return (regions, 2): the first block of each region on this mass axis, and the block after its last."""
    edges = np.empty((low.size, 2), np.int64)
    for region in range(low.size):
        first = max(int((a * low[region] + b) / BLOCK + 0.5), 0)
        edges[region, 0] = first
        edges[region, 1] = max(min(int((a * high[region] + b) / BLOCK + 0.5), blocks), first)
    return edges


@inlined_kernel
def subtract_baseline(
    baseline: Baseline, low: Floats, high: Floats, bad_bits: BadSampleMask, ions: Floats, variance: Floats
) -> None:
    """Take the baseline off the `ions` of each window, and add its error to their `variance`.

    The baseline is straight between two nodes, and level beyond the first and the last one.

    Args:
        low, high: (windows,) the edges, in samples. It is fastest if they mostly rise.
        bad_bits: (windows,) a window that is `MISSING` is left as it is.
        ions, variance: (windows,) changed in place.
    """
    position, level, level_variance = baseline
    after = 0
    for k in range(low.size if position.size else 0):
        if bad_bits[k] & MISSING:
            continue
        middle, samples = 0.5 * (low[k] + high[k]), high[k] - low[k]
        while after > 0 and position[after - 1] >= middle:
            after -= 1
        while after < position.size - 1 and position[after] < middle:
            after += 1
        before = max(after - 1, 0)
        t = min((middle - position[before]) / (position[after] - position[before]), 1.0) if after else 1.0
        ions[k] -= samples * ((1.0 - t) * level[before] + t * level[after])
        variance_there = (1.0 - t) * (1.0 - t) * level_variance[before] + t * t * level_variance[after]
        variance[k] += samples * samples * variance_there


@inlined_kernel
def baseline_level(baseline: Baseline, at: float) -> float:
    """Return the ions per sample at one position, on the line that `subtract_baseline` draws."""
    position, level, _ = baseline
    after = first_at_least(position, at)
    if after == 0 or after == position.size:
        return float(level[min(after, position.size - 1)]) if position.size else 0.0
    t = (at - position[after - 1]) / (position[after] - position[after - 1])
    return float((1.0 - t) * level[after - 1] + t * level[after])
