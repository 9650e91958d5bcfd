"""Sum the blocks of one node of the baseline, for `tof/baseline.py`.

Both functions take the same description of the node, and return the same four numbers.

Args:
    block_sums: (blocks,) ions.
    bad_bits: (blocks,) the bad-sample mask. Bad blocks are left out.
    edges: (regions, 2) the first block of each peak-free region, and the block after its last.
    first_region, stop_region: the rows of `edges` that make up the node.

Returns:
    The number of blocks, the sum of their indices, their total ions, and the ions of the largest (0 or more).
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel
from ptrstream._support.simd import WIDTH, larger, largest_of, load_before, repeat, total_of
from ptrstream.extract.tof.counts import BadSampleMask
from ptrstream.model import Ints, Singles


@inlined_kernel
def sum_node_below(
    block_sums: Singles,
    bad_bits: BadSampleMask,
    edges: Ints,
    first_region: int,
    stop_region: int,
    limit: float,
) -> tuple[int, int, float, float]:
    """Sum the good blocks of a node that hold at most `limit` ions."""
    blocks = index_sum = 0
    total = largest = 0.0
    for region in range(first_region, stop_region):
        for block in range(edges[region, 0], edges[region, 1]):
            if not bad_bits[block] and block_sums[block] <= limit:
                blocks += 1
                index_sum += block
                total += block_sums[block]
                largest = max(largest, np.float64(block_sums[block]))
    return blocks, index_sum, total, largest


@inlined_kernel
def sum_node(
    block_sums: Singles,
    bad_bits: BadSampleMask,
    edges: Ints,
    first_region: int,
    stop_region: int,
    has_bad_blocks: bool,
) -> tuple[int, int, float, float]:
    """Sum all good blocks of a node. `has_bad_blocks` may be False only if the whole spectrum has none."""
    blocks = twice_index_sum = 0
    totals = largest = bad = repeat(0.0)
    for region in range(first_region, stop_region):
        at, stop = edges[np.uint64(region), 0], edges[np.uint64(region), 1]
        blocks += stop - at
        twice_index_sum += (stop - at) * (at + stop - 1)
        while at < stop:
            values = load_before(block_sums, at, stop)
            totals, largest = totals + values, larger(values, largest)
            if has_bad_blocks:
                bad = larger(load_before(bad_bits, at, stop), bad)
            at += WIDTH
    if has_bad_blocks and largest_of(bad) > 0.0:
        return sum_node_below(block_sums, bad_bits, edges, first_region, stop_region, math.inf)
    return blocks, twice_index_sum >> 1, np.float64(total_of(totals)), np.float64(largest_of(largest))
