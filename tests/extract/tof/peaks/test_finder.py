"""The compiled scan for peaks, against the same filter in plain numpy."""

import numpy as np
import pytest

from ptrstream.extract.tof.counts import BLOCK, SATURATED, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP, find_peaks, measure_peaks


def spectrum_with(centres, areas, fwhm, length, seed=0):
    spectrum = CorrectedSpectrum.empty(length)
    u = (np.arange(spectrum.ions.size)[:, None] - np.array(centres)) / fwhm
    expected = 0.5 ** (4.0 * u * u) @ np.array(areas) / (1.0645 * fwhm) + 3.0
    spectrum.ions[:] = np.random.default_rng(seed).poisson(expected)
    return spectrum, np.full(length // WIDTH_GRID_STEP + 1, float(fwhm))


@pytest.mark.parametrize("fwhm", [2, 4, 9, 30])
@pytest.mark.parametrize("length", [BLOCK, 1008, 5000])
def test_peaks_are_the_significant_maxima_of_core_less_flanks(fwhm, length):
    rng = np.random.default_rng(length + fwhm)
    centres = [0.0, *rng.uniform(0, length, 12), length - 1.0]
    spectrum, grid = spectrum_with(centres, 10 ** rng.uniform(1, 5, 14), fwhm, length)
    size = max(int(fwhm / 4 + 0.5), 1)
    bins = spectrum.ions[: (spectrum.ions.size - 1) // size * size].reshape(-1, size).sum(axis=1, dtype=float)
    # Element k belongs to the nine bins that end with bin k.
    core = np.convolve(bins, [0, 0, 0, 1, 1, 1, 0, 0, 0])[: bins.size]
    flanks = np.convolve(bins, [1, 1, 1, 0, 0, 0, 1, 1, 1])[: bins.size]
    curvature = core - flanks / 2
    significant = (curvature > 0.12 * core) & (curvature**2 > 20 * 1.5 * (core + flanks / 4))
    k = np.arange(9, bins.size - 1)
    k = k[significant[k] & (curvature[k] >= curvature[k - 1]) & (curvature[k] > curvature[k + 1])]

    found = find_peaks(spectrum, grid, 1.5)
    np.testing.assert_array_equal(found.centre, (k - 3.5) * size - 0.5)
    np.testing.assert_array_equal(found.strength, curvature[k])


def test_ranges_give_the_peaks_that_the_whole_spectrum_has_there():
    spectrum, _ = spectrum_with([500.3, 1500.7, 2600.1, 3700.9], [1e4] * 4, 12, 4096)
    grid = np.array([8.0, 11.0, 14.0, 19.0, 19.0])
    whole = find_peaks(spectrum, grid, 1.0)
    part = find_peaks(spectrum, grid, 1.0, np.array([[1401, 1600], [3603, 3800]]))
    np.testing.assert_array_equal(part, np.array(whole)[:, [1, 3]])


def test_a_range_that_ends_on_a_tall_peak_puts_no_peak_into_the_next():
    spectrum, grid = spectrum_with([500.0, 1500.0], [1e7, 1e4], 12, 2048)
    whole = find_peaks(spectrum, grid, 1.0).centre
    for first in range(1470, 1500):
        part = find_peaks(spectrum, grid, 1.0, np.array([[400, 503], [first, 1600]])).centre
        assert np.isin(part, whole).all()


def test_saturated_and_crowded_peaks_are_marked():
    centres = [300.0, 700.0, 1200.0, 1225.0]
    spectrum, grid = spectrum_with(centres, [1e5, 1e5, 1e5, 2e4], 10, 2048)
    spectrum.bad_bits[700 // BLOCK] = SATURATED
    peaks = measure_peaks(spectrum, find_peaks(spectrum, grid, 1.0), grid, 1.0)
    assert peaks.centre == pytest.approx(centres, abs=0.3)
    assert peaks.fwhm[0] == pytest.approx(10, rel=0.02)
    assert peaks.damaged.tolist() == [False, True, False, False]
    assert peaks.crowded.tolist() == [False, False, False, True]
