"""The sums over one node of the baseline, against plain numpy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof._kernels.baseline import sum_node, sum_node_below


@given(st.integers(0, 2**32), st.integers(1, 60), st.sampled_from([0.0, 0.02, 0.5]))
def test_a_node_with_empty_regions_and_bad_blocks_up_to_the_end_of_the_spectrum(seed, size, share_bad):
    rng = np.random.default_rng(seed)
    sums, bad_bits = (
        rng.integers(-5, 50, size).astype(np.float32),
        (rng.random(size) < share_bad).astype(np.uint8),
    )
    edges = np.sort([*rng.integers(0, size + 1, 7), size]).reshape(4, 2)
    blocks = np.concatenate([np.arange(*pair) for pair in edges[1:]])

    def expected(limit):
        kept = blocks[(bad_bits[blocks] == 0) & (sums[blocks] <= limit)]
        return kept.size, kept.sum(), sums[kept].sum(), sums[kept].max(initial=0)

    assert sum_node(sums, bad_bits, edges, 1, 4, bool(bad_bits.any())) == expected(np.inf)
    assert sum_node_below(sums, bad_bits, edges, 1, 4, 25.0) == expected(25.0)
