"""Shifting a spectrum onto another mass axis, against plain numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof._kernels.shift import add_shifted
from ptrstream.extract.tof.counts import BLOCK, MISSING, SATURATED

BLOCKS = 19
SAMPLES = np.arange(BLOCKS * BLOCK)


def shifted(ions, scale, offset):
    total, none_bad = np.zeros(ions.size, np.float32), np.zeros(BLOCKS, np.uint8)
    add_shifted(total, none_bad, ions.astype(np.float32), none_bad, scale, offset)
    return total


@given(st.integers(0, 2**32), st.floats(-310, 310))
def test_each_sample_is_the_cubic_through_its_four_neighbours_or_nothing(seed, offset):
    ions, whole = np.random.default_rng(seed).random(SAMPLES.size), int(np.floor(offset))
    expected = np.zeros(ions.size)
    for i in SAMPLES[(SAMPLES + whole >= 1) & (SAMPLES + whole < ions.size - 2)]:
        cubic = np.polyfit([-1, 0, 1, 2], ions[i + whole - 1 : i + whole + 3], 3)
        expected[i] = np.polyval(cubic, offset - whole)
    np.testing.assert_allclose(shifted(ions, 1.0, offset), expected, atol=1e-6)


@given(st.floats(-5e-4, 5e-4), st.floats(-20, 20))
def test_a_stretched_peak_keeps_its_ions_and_its_width(stretch, offset):
    ions = np.exp(-0.5 * ((SAMPLES - 192.0) / 2.0) ** 2)
    total = shifted(ions, 1.0 + stretch, offset)
    centre = np.average(SAMPLES, weights=total)
    assert total.sum() == pytest.approx(ions.sum(), rel=1e-5)
    assert centre == pytest.approx((192.0 - offset) / (1.0 + stretch), abs=0.02)
    assert np.average((SAMPLES - centre) ** 2, weights=total) == pytest.approx(4.0, rel=1e-4)


def test_the_mask_moves_with_the_samples_and_stays_inside():
    ions, (bad_bits, total_bad_bits) = np.zeros(SAMPLES.size, np.float32), np.zeros((2, BLOCKS), np.uint8)
    bad_bits[[1, 9]], total_bad_bits[7] = MISSING, SATURATED
    add_shifted(ions.copy(), total_bad_bits, ions, bad_bits, 1.0, 2.0 * BLOCK)
    assert {k: bits for k, bits in enumerate(total_bad_bits) if bits} == {0: MISSING, 7: MISSING | SATURATED}
