"""The compiled screen for rises, against the same test in plain numpy."""

import numpy as np
import pytest

from ptrstream.extract.tof._kernels.screen import sum_and_read_ahead
from ptrstream.extract.tof.counts import BLOCK, MISSING, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.extract.unlisted.screen import find_risen_ranges

LENGTH = 3008


@pytest.mark.parametrize("length", [1, 7, 8, 17, 40])
def test_the_fast_sum_is_the_plain_one_up_to_the_last_value(length):
    values = np.random.default_rng(length).random(length, np.float32)
    for first in range(length):
        assert sum_and_read_ahead(values, first, length) == pytest.approx(values[first:].sum(), rel=1e-5)


@pytest.mark.parametrize(("fwhm", "shift"), [(2.0, 0), (6.0, 5), (21.0, -40)])
def test_ranges_surround_the_bins_with_a_significant_rise(fwhm, shift):
    rng, short = np.random.default_rng(5), CorrectedSpectrum.empty(LENGTH)
    rate = np.full(LENGTH, 4.0)
    rate[1000:1010] = 500.0
    steady = np.roll(rng.poisson(10.0 * rate), shift).astype(np.float32)
    for place in (1, 150, 700, 720, 2000, LENGTH - 130, LENGTH - 4):
        rate[place : place + 3] += 100.0
    short.ions[:] = rng.poisson(rate)
    short.bad_bits[2000 // BLOCK] = MISSING

    size = int(fwhm / 2 + 0.5)
    starts = np.arange(max(-shift, 0), LENGTH - size - max(shift, 0), size)
    samples = starts[:, None] + np.arange(size)
    seen, usual = short.ions[samples].sum(axis=1) / 1.5, 0.1 * steady[samples + shift].sum(axis=1) / 1.5
    n, m = np.convolve(seen, [1, 1])[:-1], np.convolve(usual, [1, 1])[:-1] + 1.0
    rise = n - m > 0.1 * m + 0.4 * np.abs(np.diff(usual, prepend=0.0))
    rise &= 2 * (n * np.log(np.maximum(n, 1e-9) / m) - (n - m)) > 5.0**2
    rise &= (starts - 4 * size >= 2) & (starts + 4 * size < LENGTH - 3)
    rise &= (starts + 4 * size < 2000) | (starts - 4 * size >= 2000 + BLOCK)
    expected = np.zeros(LENGTH, bool)
    for start in starts[rise]:
        expected[max(start - int(6 * fwhm), 0) : start + int(6 * fwhm)] = True

    grid = np.full(LENGTH // WIDTH_GRID_STEP + 1, fwhm)
    ranges = find_risen_ranges(short, 0, steady, (1.0, float(shift)), 0.1, grid, 1.5, 5.0)
    assert len(ranges) == 3
    assert ranges.ravel().tolist() == np.flatnonzero(np.diff(expected, prepend=False, append=False)).tolist()
