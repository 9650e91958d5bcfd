"""The kernels that fit one region, against plain numpy and scipy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from ptrstream.extract.tof._kernels.misfit import add_up_shares, sum_bins
from ptrstream.extract.tof.integrate import poisson_variance
from ptrstream.extract.tof.neighbours.expected import TEST_EDGES
from ptrstream.extract.tof.neighbours.local_fit import AREA, BIN_FWHM, BINS, REACH_FWHM, SHIFT
from ptrstream.extract.tof.neighbours.peak_table import LISTED, ListedLines, PeakTable, estimated_carbon_13
from ptrstream.extract.tof.neighbours.regions import COUNTS, VARIANCE_TO_MEAN, examine_region
from ptrstream.extract.tof.neighbours.shape_table import FIRST_U, LAST_U, ShapeTable
from ptrstream.extract.tof.window_sum import window_sum

SIGMA = 1 / np.sqrt(8 * np.log(2))
U = np.linspace(FIRST_U, LAST_U, round(32 * (LAST_U - FIRST_U)) + 1)
GAUSSIAN = ShapeTable(ndtr(U / SIGMA), np.gradient(ndtr(U / SIGMA), U), 1e9, 0.0, 0.0, 1e9)
EDGES = np.arange(BINS + 1) * BIN_FWHM - REACH_FWHM


def examine(counts):
    """Examine a region with one listed peak at its centre, whose place and width are exact."""
    bins = np.zeros((4, BINS))
    bins[COUNTS], bins[VARIANCE_TO_MEAN] = counts, 1.0
    table = PeakTable(np.array([LISTED]), np.array([100.0]), *np.zeros((6, 1)))
    lines = ListedLines(table.x, np.zeros(1, np.int64), np.ones(1), np.zeros(1), 1)
    return examine_region(bins, 100.0, 1.0, 0, table, lines, np.array([counts.sum()]), 1e12, GAUSSIAN, 22.0)


def shares(place):
    return np.diff(ndtr((EDGES - place) / SIGMA))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(0.5, 3), st.sampled_from([-1, 1]), st.floats(0.1, 10))
def test_a_neighbour_is_found_with_its_place_and_area(distance, side, ratio):
    found = examine(1e4 * (shares(0) + ratio * shares(side * distance)))
    value = found.peaks.value
    assert found.rows == found.known_rows + 1 == 3
    assert found.peaks.place[2] + value[2, SHIFT] == pytest.approx(side * distance, abs=0.02)
    assert value[1:3, AREA] == pytest.approx([1e4, ratio * 1e4], rel=0.04)


def test_noise_alone_gives_no_neighbour_and_the_error_of_counting():
    rng = np.random.default_rng(1)
    fits = [examine(rng.poisson(400 * shares(0)).astype(float)) for _ in range(300)]
    assert sum(fit.rows > fit.known_rows for fit in fits) <= 1
    assert np.mean([fit.peaks.error[1, AREA] for fit in fits]) == pytest.approx(20, rel=0.05)
    assert np.mean([fit.peaks.value[1, AREA] for fit in fits]) == pytest.approx(400, rel=0.02)


def test_the_bins_of_the_quick_test_are_window_sums():
    samples, out = np.random.default_rng(2).poisson(50, 256).astype(np.float32), np.empty(8)
    sum_bins(samples, 100.3, 11.7, TEST_EDGES, 2.0, out)
    edges = 100.3 + 11.7 * TEST_EDGES
    assert out == pytest.approx([2 * window_sum(samples, *edges[k : k + 2])[0] for k in range(8)], rel=1e-5)


def test_the_expected_bins_are_a_matrix_product():
    rng = np.random.default_rng(3)
    table, source, ions = rng.random((6, 2, 8), np.float32), rng.integers(0, 4, 6), rng.uniform(0, 100, 4)
    out = np.empty(16, np.float32)
    add_up_shares(table.ravel(), source, 1, 5, ions, out)
    area = ions[source[1:5]]
    assert out == pytest.approx(np.concatenate([area @ table[1:5, 0], area**2 @ table[1:5, 1]]), rel=1e-5)


@pytest.mark.parametrize("mean", [0.02, 0.3, 2, 20])
def test_the_variance_of_few_ions_is_never_zero_and_right_on_average(mean):
    variances = [
        poisson_variance(float(count), mean) for count in np.random.default_rng(4).poisson(mean, 50_000)
    ]
    assert min(variances) > 0
    assert np.mean(variances) == pytest.approx(mean, rel=0.08)


@pytest.mark.parametrize(
    ("mz", "carbons"), [(59.049, 3), (69.070, 5), (93.070, 7), (137.132, 10), (61.028, 2)]
)
def test_the_isotopologue_of_an_unknown_ion_is_estimated_within_twice_its_error(mz, carbons):
    assert estimated_carbon_13(mz) == pytest.approx(0.0108 * carbons, rel=0.6)
