"""The peak shape and the bins that it is made from, against plain numpy and a known shape."""

import numpy as np
import pytest
from scipy.stats import exponnorm

from ptrstream.extract.tof.counts import BLOCK, SATURATED, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import FoundPeaks
from ptrstream.extract.tof.peaks.shape import KNOTS, fit_shape, ions_in_bins


def ions_before(ions, position):
    """Return the cubic through the four nearest points of the cumulative sum."""
    edges = int(position + 0.5) + np.arange(-1, 3)
    cumulative = np.concatenate([[0.0], np.cumsum(ions, dtype=float)])
    return np.polyfit(edges - 0.5 - position, cumulative[edges], 3)[-1]


@pytest.mark.parametrize("fwhm", [1.0, 3.7, 14.0])
def test_bins_are_differences_of_the_cumulative_sum_or_nan_where_samples_are_bad(fwhm):
    rng, spectrum = np.random.default_rng(1), CorrectedSpectrum.empty(40 * BLOCK)
    spectrum.ions[:] = rng.poisson(20.0, spectrum.ions.size)
    spectrum.bad_bits[30] = SATURATED
    centre = np.array([*rng.uniform(150, 350, 3), 0.0, 30.5 * BLOCK, 40.0 * BLOCK])
    bins = ions_in_bins(spectrum, KNOTS, centre, np.full(centre.size, fwhm))
    expected = np.diff([[ions_before(spectrum.ions, c + u * fwhm) for u in KNOTS] for c in centre[:3]])
    np.testing.assert_allclose(bins[:3], expected, atol=1e-3)
    assert np.isnan(bins[3:, np.searchsorted(KNOTS, 0.0)]).all()


def test_a_tail_is_measured_and_a_hidden_neighbour_is_not():
    true, fwhm, centre = exponnorm(0.8, scale=0.4), 10.0, np.arange(300.3, 4000, 300)
    spectrum = CorrectedSpectrum.empty(4400)
    u = (np.arange(spectrum.ions.size + 1)[:, None] - 0.5 - [*centre, centre[0] + 3 * fwhm]) / fwhm
    expected = np.diff(true.cdf(u), axis=0) @ [*[1e5] * centre.size, 3e4] + 2.0
    spectrum.ions[:] = np.random.default_rng(2).poisson(expected)
    ones = np.ones(centre.size)
    shape = fit_shape(spectrum, FoundPeaks(centre, ones), centre, fwhm * ones, 2.0 * ones, ones, 1.0)
    assert not shape.assumed
    np.testing.assert_allclose(shape.cumulative, true.cdf(KNOTS), atol=0.003)
