"""The compiled steps of the mass axis, against plain numpy."""

import numpy as np
import pytest

from ptrstream.extract.tof.mass_axis.fit import fit_axis
from ptrstream.extract.tof.mass_axis.search import _update_filter
from ptrstream.extract.tof.mass_axis.tracker import _fade_and_add, _FadingSums, _measure_calibrants

A, B = 7000.0, -1500.0


@pytest.mark.parametrize("seed", range(5))
def test_the_axis_is_the_least_squares_line_through_the_calibrants_that_agree(seed):
    rng = np.random.default_rng(seed)
    root, counting_err = np.sort(rng.uniform(4, 16, 10)), rng.uniform(0.02, 0.2, 10)
    systematic_err, fwhm = np.full(10, 0.1), 1.2 * root
    centre = A * root + B + rng.normal(0.0, 0.5 * counting_err) + 0.15 * (-1.0) ** np.arange(10)
    absent, wrong = rng.choice(10, 2, replace=False)
    centre[absent], centre[wrong] = np.nan, centre[wrong] + 5.0
    fit = fit_axis(root, centre, counting_err, systematic_err, fwhm, A + 3.0, B, B)

    use = ~np.isin(np.arange(10), (absent, wrong))
    # The origin is one more point, with an error of 2 samples and none from counting.
    x, y = np.append(root[use], 0.0), np.append(centre[use], B)
    error = np.append(np.hypot(counting_err, systematic_err)[use], 2.0)
    solver = np.linalg.pinv(np.vander(x, 2) / error[:, None]) / error
    a, b = solver @ y
    line_var = (np.vander(root, 2) @ solver) ** 2 @ np.append(counting_err[use], 0.0) ** 2
    squares = np.sum(((a * x + b - y) / error)[:-1] ** 2) * 8 / 6 - np.sum(
        (counting_err[use] / error[:-1]) ** 2
    )
    residual = np.sqrt(max(squares, 0.0)) / np.linalg.norm(a * x / error)
    move = np.abs(((a - A - 3.0) * root + b - B) / fwhm).max()
    assert fit == pytest.approx((a, b, 8, 9, np.sqrt(np.mean(line_var / fwhm**2)), move, residual), rel=1e-6)


@pytest.mark.parametrize("present", [0, 1])
def test_too_few_calibrants_leave_the_origin_where_it_was(present):
    root, ones = np.array([5.0, 9.0]), np.ones(2)
    centre = np.where(np.arange(2) < present, (A + 1.0) * root + B, np.nan)
    fit = fit_axis(root, centre, 0.1 * ones, 0.1 * ones, 8.0 * ones, A, B, B)
    assert (fit.a, fit.b, fit.agreeing) == pytest.approx((A + present, B, present))
    assert np.isnan(fit.relative_misfit)


def test_each_fading_sum_moves_with_its_calibrant():
    rng, length = np.random.default_rng(3), 21
    moved, usable = np.array([0, 3, -3, 30, -30, 1, 1]), np.array([True] * 6 + [False])
    ions, old = rng.random(200, np.float32), rng.random((7, length), np.float32)
    sums = _FadingSums(old.copy(), np.full(7, 90), np.array([4.0] * 5 + [0.0] * 2))
    factor = 0.75 * (sums.spectra > 0)
    assert _fade_and_add(sums, ions, 100.2 + moved, usable, 0.75) == 4.0
    for k, padded in enumerate(np.pad(old, ((0, 0), (90, 90)))):
        window = slice(90 + moved[k], 90 + moved[k] + length)
        np.testing.assert_allclose(
            sums.ions[k], usable[k] * (factor[k] * padded[window] + ions[window]), 1e-6
        )
    assert sums.first.tolist() == (90 + moved).tolist()
    assert sums.spectra.tolist() == [4.0] * 5 + [1.0, 0.0]


def test_empty_sums_give_no_centre_and_no_change_of_width():
    sums = _FadingSums(np.zeros((2, 81), np.float32), np.zeros(2, np.int64), np.ones(2))
    centre, _, widths_changed = _measure_calibrants(sums, np.full(2, 40.0), np.full(2, 8.0), 1.0)
    assert np.isnan(centre).all()
    assert not widths_changed


@pytest.mark.parametrize("x", [0.0, 1.0, 7.7])
def test_the_filter_makes_a_kalman_update(x):
    rng = np.random.default_rng(4)
    state, half = rng.normal(size=3), rng.normal(size=(3, 3))
    covariance, row = half @ half.T, np.array([x, 1.0, np.log(x**x)])
    gain = covariance @ row / (row @ covariance @ row + 0.3**2)
    expected = state + gain * (5.0 - row @ state), covariance - np.outer(gain, row @ covariance)
    _update_filter(state, covariance, np.empty(3), x, 5.0, 0.3)
    np.testing.assert_allclose(state, expected[0])
    np.testing.assert_allclose(covariance, expected[1], atol=1e-12)
