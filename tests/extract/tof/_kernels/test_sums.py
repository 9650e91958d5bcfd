"""The sums that use vector instructions, against numpy's, at every length and alignment."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof._kernels.sums import (
    BLOCK,
    LARGE_SAMPLE,
    NO_SUM,
    SPIKE_FACTOR,
    absolute_sum,
    sum_and_add,
    sum_and_screen,
    sum_between,
    sum_blocks,
)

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


def test_a_range_takes_in_nothing_beside_it():
    for size in range(1, 27):
        values = whole_numbers(size, size)
        for first in range(size + 1):
            for stop in range(size + 1):
                assert sum_between(values, first, stop) == values[first:stop].sum()


def test_the_absolute_sum_takes_in_nothing_beside_the_array():
    for size in range(27):
        values = whole_numbers(size, size)
        assert absolute_sum(values) == np.abs(values).sum()


@given(SEEDS, st.integers(1, 80))
def test_all_samples_are_added_but_large_ones_and_nan(seed, blocks):
    samples, total = whole_numbers(seed, blocks * BLOCK), whole_numbers(seed + 1, blocks * BLOCK)
    odd = [np.nan, np.inf, 2 * LARGE_SAMPLE, -2 * LARGE_SAMPLE, 2 * LARGE_SAMPLE - 2]
    samples[np.random.default_rng(seed).choice(samples.size, len(odd), replace=False)] = odd
    expected = total + np.where(np.abs(0.5 * samples) < LARGE_SAMPLE, 0.5 * samples, 0.0)
    sums = np.empty(blocks, np.float32)
    sum_and_add(samples, 0.5, sums, total)
    np.testing.assert_array_equal(total, expected)
    np.testing.assert_array_equal(sums, 0.5 * samples.reshape(blocks, BLOCK).sum(axis=1))


@given(SEEDS, st.integers(3, 80))
def test_the_largest_block_and_the_largest_spike(seed, blocks):
    samples = whole_numbers(seed, blocks * BLOCK)
    samples.setflags(write=False)
    inner = np.arange(BLOCK, samples.size - BLOCK)
    above = samples[inner] - SPIKE_FACTOR * (samples[inner - 1] + samples[inner + 1])
    _, largest, spike = sum_and_screen(samples, 0.5, np.empty(blocks, np.float32), NO_SUM, 0.0)
    assert largest == 0.5 * max(samples.reshape(blocks, BLOCK).sum(axis=1).max(), 0)
    assert spike == 0.5 * max(above.max(), -samples[inner].min(), 0)
