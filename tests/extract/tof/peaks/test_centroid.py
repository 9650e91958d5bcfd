import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof._kernels.centroid import gaussian_moments
from ptrstream.extract.tof.peaks.centroid import (
    SIGMA_PER_FWHM,
    find_centre,
    slope_and_curvature,
    width_and_area,
)


@given(st.integers(0, 2**32), st.floats(0, 999), st.floats(1, 300))
def test_slope_and_curvature_are_the_gaussian_weighted_sums_up_to_either_end(seed, centre, fwhm):
    ions = np.random.default_rng(seed).normal(5.0, 10.0, 1000).astype(np.float32)
    d = (np.arange(ions.size) - centre) / max(0.3 * fwhm, 0.8)
    weight = np.exp(-0.5 * d * d) * (np.abs(d) <= 4.0)
    factors = d * weight, (1.0 - d * d) * weight
    expected = [factor @ ions for factor in factors] + [factor**2 @ np.abs(ions) for factor in factors]
    # Rounding decides on a sample that lies just at the reach.
    at_reach = np.abs(ions[np.abs(np.abs(d) - 4.0) < 1e-9]).sum() * 15.0 * math.exp(-8.0)
    tolerance = 1e-4 * (weight @ np.abs(ions)) + at_reach
    assert slope_and_curvature(ions, centre, fwhm) == pytest.approx(expected, abs=tolerance)


@given(st.floats(900, 1100), st.floats(3, 200), st.floats(-0.4, 0.4))
def test_a_gaussian_on_a_baseline_gives_its_centre_width_and_area(centre, fwhm, start):
    below = [0.5 * math.erf((i - 0.5 - centre) / (fwhm * SIGMA_PER_FWHM * 2**0.5)) for i in range(2001)]
    ions = (1e6 * np.diff(below) + 20.0).astype(np.float32)
    found, _ = find_centre(ions, centre + start * fwhm, fwhm, 1.0)
    width, _, area = width_and_area(ions, found, 1.2 * fwhm, 1.0)
    assert found == pytest.approx(centre, abs=1e-3 * fwhm)
    assert (width, area) == pytest.approx((fwhm, 1e6), rel=2e-3)


@given(st.integers(0, 2**32), st.integers(1, 200), st.floats(-30, 230), st.floats(0.7, 40), st.floats(-5, 5))
def test_the_fast_moments_are_the_plain_sums_even_beyond_the_ends(seed, length, centre, sigma, baseline):
    ions = np.random.default_rng(seed).normal(5.0, 10.0, length).astype(np.float32)
    i = np.arange(length)
    d = (i - centre) / sigma
    w = np.exp(-0.5 * d * d) * (i >= centre - 4.0 * sigma) * (i <= centre + 4.0 * sigma)
    expected = [(w * d**n) @ (ions - baseline) for n in range(3)]
    expected += [(w * factor) ** 2 @ np.abs(ions) for factor in (d, 1.0 - d * d)]
    tolerance = 1e-4 * ((w * (1.0 + d * d)) @ (np.abs(ions) + abs(baseline))) + 1e-30
    assert gaussian_moments(ions, centre, sigma, baseline) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("value", [0.0, -3.0, np.nan, np.inf])
def test_a_spectrum_without_a_peak_gives_nan(value):
    ions = np.full(200, value, np.float32)
    assert np.isnan([*find_centre(ions, 100.0, 8.0, 1.0), *width_and_area(ions, 100.0, 8.0, 1.0)]).all()
