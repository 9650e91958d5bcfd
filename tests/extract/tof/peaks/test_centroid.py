import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.extract.tof.peaks.centroid import SIGMA_PER_FWHM, locate, slope_and_bend, width_and_area


@given(st.integers(0, 2**32), st.floats(0, 999), st.floats(1, 300))
def test_slope_and_bend_are_the_gaussian_weighted_sums_up_to_either_end(seed, centre, fwhm):
    ions = np.random.default_rng(seed).normal(5.0, 10.0, 1000).astype(np.float32)
    d = (np.arange(ions.size) - centre) / max(0.3 * fwhm, 0.8)
    weight = np.exp(-0.5 * d * d) * (np.abs(d) <= 4.0)
    factors = d * weight, (1.0 - d * d) * weight
    expected = [factor @ ions for factor in factors] + [factor**2 @ np.abs(ions) for factor in factors]
    # Rounding decides on a sample that lies just at the reach.
    at_reach = np.abs(ions[np.abs(np.abs(d) - 4.0) < 1e-9]).sum() * 15.0 * math.exp(-8.0)
    tolerance = 1e-4 * (weight @ np.abs(ions)) + at_reach
    assert slope_and_bend(ions, centre, fwhm) == pytest.approx(expected, abs=tolerance)


@given(st.floats(900, 1100), st.floats(3, 200), st.floats(-0.4, 0.4))
def test_a_gaussian_on_a_level_gives_its_centre_width_and_area(centre, fwhm, start):
    below = [0.5 * math.erf((i - 0.5 - centre) / (fwhm * SIGMA_PER_FWHM * 2**0.5)) for i in range(2001)]
    ions = (1e6 * np.diff(below) + 20.0).astype(np.float32)
    found, _ = locate(ions, centre + start * fwhm, fwhm, 1.0)
    width, _, area = width_and_area(ions, found, 1.2 * fwhm, 1.0)
    assert found == pytest.approx(centre, abs=1e-3 * fwhm)
    assert (width, area) == pytest.approx((fwhm, 1e6), rel=2e-3)
