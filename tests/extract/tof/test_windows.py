"""Window sums and the matrix of overlaps, against plain numpy."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from ptrstream.config import Config
from ptrstream.extract.tof.baseline import Baseline
from ptrstream.extract.tof.counts import BLOCK, MISSING
from ptrstream.extract.tof.detector import Detector
from ptrstream.extract.tof.window_sum import sum_windows, window_sum
from ptrstream.extract.tof.windows import MatrixLines, _overlap_matrix
from ptrstream.model import Setup, Spectrum

SEEDS = st.integers(0, 2**32)


def plain_weights(size, low, high):
    """The weight of each sample in a window: the cubic through the cumulative sum, at both edges."""
    cumulative = np.tri(size + 1, size, -1)

    def before(edge):
        i = int(edge + 0.5)
        return np.polyval(np.polyfit([-1, 0, 1, 2], cumulative[i - 1 : i + 3], 3), edge + 0.5 - i)

    return before(high) - before(low)


@given(st.floats(20, 21), st.floats(1.8, 8), st.floats(-1.5, 0), st.floats(0.01, 1.5))
def test_a_fractional_window_holds_the_integral_of_a_gaussian(centre, sigma, low, high):
    def before(x):
        return 0.5 * math.erf((x - centre) / sigma / math.sqrt(2))

    ions = np.diff([before(i - 0.5) for i in range(49)]).astype(np.float32)
    low, high = centre + low * sigma, centre + high * sigma
    total, _ = window_sum(ions, low, high)
    assert total == pytest.approx(before(high) - before(low), abs=3e-3)


@given(SEEDS, st.floats(2, 44.9), st.floats(2, 44.9))
def test_a_window_of_any_width_has_the_weights_of_the_cubic(seed, one, other):
    ions, (low, high) = np.random.default_rng(seed).poisson(9.0, 48).astype(np.float32), sorted((one, other))
    weights = plain_weights(ions.size, low, high)
    assert window_sum(ions, low, high) == pytest.approx((weights @ ions, weights**2 @ ions), abs=1e-4)


@given(SEEDS, st.floats(-4, -0.5))
def test_windows_in_any_order_hold_the_corrected_ions_above_the_baseline(seed, power):
    rng, size = np.random.default_rng(seed), 60 * BLOCK
    peak = 10**power * 25_000 * np.exp(-0.5 * ((np.arange(size) - 400) / 6) ** 2) / 15
    setup = Setup(detector="tdc", sample_interval_s=1e-10, recorded=((0, 800),))
    seen = rng.poisson(peak + 0.2).astype(np.float32)
    spectrum = Spectrum("r", 0, 0, 1.0, 2 * seen, ions_per_unit=0.5, extractions=25_000, setup=setup)
    detector = Detector(Config(), spectrum)
    low = np.array([-50.0, 790.0, 5000.0, 385.0, *rng.uniform(2, 760, 6)])
    baseline = Baseline(np.array([100.0]), np.array([0.2]), np.array([0.0]))
    net, _, bad_bits = sum_windows(
        detector.record(spectrum)[0], detector.corrected, baseline, (low - 3) / 2, (low + 27) / 2, 2.0, 3.0
    )
    assert bad_bits.tolist() == [MISSING] * 3 + [0] * 7
    detector.correct_all(detector.record(spectrum)[0])
    expected = [window_sum(detector.corrected.ions, edge, edge + 30.0)[0] for edge in low[3:]]
    np.testing.assert_allclose(net[3:] + 30 * 0.2, expected, rtol=3e-3, atol=1e-3)


@given(SEEDS, st.integers(1, 25))
def test_the_matrix_holds_the_share_of_each_line_in_each_window(seed, rows):
    rng, knots = np.random.default_rng(seed), np.linspace(-5, 5, 201)
    centre = np.cumsum(rng.uniform(0.5, 3.0, rows))
    low, high = centre - 0.2, centre + 0.2
    column = np.tile(np.arange(rows), 2)
    x, abundance = np.append(centre, centre + 9.0), np.append(np.ones(rows), rng.uniform(0.01, 0.2, rows))
    lines = MatrixLines(column, x, np.full(x.size, 0.8), abundance)
    band, lower = _overlap_matrix(low, high, lines, knots, ndtr(2.355 * knots))
    shares = abundance * (ndtr(2.355 * (high[:, None] - x) / 0.8) - ndtr(2.355 * (low[:, None] - x) / 0.8))
    matrix = np.array([np.pad(band[row], (row, rows - row))[lower : lower + rows] for row in range(rows)])
    np.testing.assert_allclose(matrix, shares[:, :rows] + shares[:, rows:], atol=1e-5)
