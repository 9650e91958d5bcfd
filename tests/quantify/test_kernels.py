"""Each compiled kernel of the quantify stage against plain numpy."""

import numpy as np
import pytest

from ptrstream.quantify.normalise import _weighted_nansum
from ptrstream.quantify.reagent import (
    LONGEST_WINDOW_S,
    WANTED_ERROR,
    ReagentAverage,
    ReagentSum,
    steady_window,
)
from ptrstream.quantify.response import rows_to_ppb


def test_the_sum_of_the_product_ions_skips_unknown_values():
    rng = np.random.default_rng(0)
    cps, weights = rng.uniform(0, 1e4, (2, 843)).astype(np.float32)
    cps[rng.random(843) < 0.1] = np.nan
    assert _weighted_nansum(cps, weights) == pytest.approx(np.nansum(cps * weights, dtype=float), rel=1e-7)


@pytest.mark.parametrize("one_row_for_all", [False, True])
def test_ppb_and_its_error(one_row_for_all):
    rng = np.random.default_rng(1)
    cps, error = rng.uniform(1, 1e3, (2, 7, 20))
    normalisations = rng.uniform(0.01, 0.5, (7, 4))
    weights, background, sensitivity = rng.uniform(0.1, 2, (3, 1 if one_row_for_all else 7, 20))
    sensitivity[:, 3] = np.nan

    first_scale, clusters, total_error, first_error = normalisations.T[:, :, None]
    scale = first_scale / (1 + weights * clusters)
    reagent_error = first_error + (total_error - first_error) * np.minimum(weights, 1)
    ppb, ppb_err = rows_to_ppb(cps, error, normalisations, weights, background, sensitivity)
    np.testing.assert_allclose(ppb, (cps * scale - background) / sensitivity, rtol=1e-6)
    np.testing.assert_allclose(ppb_err, np.hypot(error, cps * reagent_error) * scale / sensitivity, rtol=1e-6)


@pytest.mark.parametrize("cps", [25, 400, 3e4])
def test_the_reagent_mean_is_over_the_shortest_window_with_enough_ions(cps):
    first, second = np.random.default_rng(2).poisson([0.8 * cps, 0.2 * cps], (700, 2)).T.astype(float)
    total, average = first + second, ReagentAverage()
    for k in range(700):
        found = average.add(k * 10**9, 1.0, ReagentSum(total[k], total[k], first[k], first[k]))
        enough = np.searchsorted(np.cumsum(total[k::-1]), WANTED_ERROR**-2) + 1
        window = slice(k + 1 - int(min(enough, k + 1, LONGEST_WINDOW_S)), k + 1)
        expected = [x for ions in (total[window], first[window]) for x in (ions.mean(), ions.sum() ** -0.5)]
        assert found == pytest.approx(expected)


@pytest.mark.parametrize(("cps", "duration_s"), [(21, 1.0), (430, 1.0), (4300, 0.1), (30, 7.0), (3e4, 1.0)])
def test_the_window_assumed_for_stored_results_is_that_of_the_running_mean(cps, duration_s):
    average, reagents = ReagentAverage(), ReagentSum(cps, cps / duration_s, cps, cps / duration_s)
    for k in range(400):
        mean = average.add(round(k * duration_s * 1e9), duration_s, reagents)
    window = steady_window(reagents.relative_error, duration_s)
    assert mean.error == pytest.approx(reagents.relative_error / window**0.5)
