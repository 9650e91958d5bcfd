"""The sums that use vector instructions, against numpy's, at every length and alignment."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof.baseline import PeakFreeRegions, measure_baseline
from ptrstream.extract.tof.counts import BLOCK, MISSING, CorrectedSpectrum, sum_between, sum_blocks

SEEDS = st.integers(0, 2**32)


def whole_numbers(seed, size):
    """Their sums are exact in any order. What lies around them in memory would spoil any sum."""
    padded = np.full(size + 33, np.nan, np.float32)
    padded[17 : 17 + size] = np.random.default_rng(seed).integers(-1000, 1000, size)
    return padded[17 : 17 + size]


@given(SEEDS, st.integers(1, 40))
def test_block_sums(seed, blocks):
    samples, sums = whole_numbers(seed, blocks * BLOCK), np.full(blocks + 8, 7.0, np.float32)
    expected = 0.5 * samples.reshape(blocks, BLOCK).sum(axis=1)
    assert sum_blocks(samples, 0.5, sums[:blocks]) == np.abs(expected).sum()
    np.testing.assert_array_equal(sums, [*expected, *[7.0] * 8])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_sample_shows_in_the_total_wherever_it_is(bad):
    for place in range(11 * BLOCK):
        samples = np.ones(11 * BLOCK, np.float32)
        samples[place] = bad
        assert not sum_blocks(samples, 1.0, np.empty(11, np.float32)) < 1e30


def test_a_stretch_takes_in_nothing_beside_it():
    for size in range(1, 27):
        values = whole_numbers(size, size)
        for first in range(size + 1):
            for stop in range(size + 1):
                assert sum_between(values, first, stop) == values[first:stop].sum()


@given(SEEDS, st.integers(1, 30), st.integers(0, 29))
def test_a_level_leaves_out_a_peak_and_a_missing_block_up_to_the_end_of_the_spectrum(seed, blocks, first):
    counts, rng = CorrectedSpectrum.empty((first + blocks + 2) * BLOCK), np.random.default_rng(seed)
    counts.block_sums[:] = rng.integers(20, 30, counts.marks.size)
    peak, missing = first + rng.choice(blocks + 2, 2, replace=False)
    counts.block_sums[peak], counts.marks[missing] = 1e4, MISSING
    gaps = PeakFreeRegions(np.array([first * float(BLOCK)]), np.array([1e4]), np.array([0, 1]))
    kept = [block for block in range(first, counts.marks.size) if block not in (peak, missing)]
    position, level, _ = measure_baseline(counts, gaps, 1.0, 0.0, 1.0, 0.0)
    assert level == pytest.approx([counts.block_sums[kept].mean() / BLOCK])
    assert position == pytest.approx([(np.mean(kept) + 0.5) * BLOCK - 0.5])
