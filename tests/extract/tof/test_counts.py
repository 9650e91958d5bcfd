"""The bad-sample mask."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof.counts import BLOCK, MISSING, SATURATED, any_bad, bad_bits_between, mask_unrecorded


@given(st.integers(0, 100), st.integers(0, 120))
def test_a_block_is_missing_unless_all_its_samples_were_recorded(start, stop):
    recorded = (np.arange(96) >= start) & (np.arange(96) < stop)
    expected = np.where(recorded.reshape(-1, BLOCK).all(axis=1), 0, MISSING)
    np.testing.assert_array_equal(mask_unrecorded(100, ((start, stop),)), expected)


def test_a_bad_block_is_found_wherever_it_is():
    assert not any_bad(np.zeros(70, np.uint8))
    assert all(any_bad(bad_bits) for bad_bits in np.eye(70, dtype=np.uint8))


@given(st.floats(2, 76.9), st.floats(2, 76.9))
def test_a_window_has_the_bits_of_every_sample_that_it_touches(one, other):
    bad_bits, (low, high) = np.array([0, SATURATED, 0, MISSING, 0], np.uint8), sorted((one, other))
    touched = np.repeat(bad_bits, BLOCK)[int(np.floor(low)) : int(np.ceil(high)) + 1]
    assert bad_bits_between(bad_bits, low, high) == np.bitwise_or.reduce(touched)


def test_a_window_at_either_end_of_the_spectrum_is_missing():
    for low, high in [(1.9, 10.0), (10.0, 77.0), (np.nan, np.nan)]:
        assert bad_bits_between(np.zeros(5, np.uint8), low, high) == MISSING
