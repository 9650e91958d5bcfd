import tempfile
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.model import Flag, Origin, Quality
from tests.support.exported import Site, method, numbers, result
from tests.support.simulated import run_signals, scenario


def test_ppb_is_the_ratio_of_the_mean_signals(tmp_path):
    # 100 ions on 1e6 reagent ions, then 30 on 1e5: 130 on 1.1e6, where the mean of the ratios would be 2.
    results = [
        result(0, 1.0, instrument={"reagent_cps": 1e6}),
        result(1, 3.0, instrument={"reagent_cps": 1e5}),
    ]
    table = Site(tmp_path, results).csv("--average", "10", "--values", "ppb,ppb_err")
    assert numbers(table["a_ppb"]) == pytest.approx([1.3 / 1.1])
    assert numbers(table["a_ppb_err"]) == pytest.approx([np.hypot(0.1, 0.03) / 1.1])
    assert (table["time_end"], table["spectra"]) == (["2024-06-01T12:00:02.000000Z"], ["2"])


@pytest.mark.parametrize(
    "used", ['{"normalisation": {"method": "none"}}', '{"instrument": {"preset": "vocus"}}']
)
def test_without_normalisation_only_the_duration_counts(tmp_path, used):
    plain = method("a", settings=used)
    results = [
        result(0, 1.0, of=plain, instrument={"reagent_cps": 1e6}),
        result(1, 5.0, of=plain, instrument={"reagent_cps": 1e5}, duration_s=3.0),
    ]
    assert Site(tmp_path, results).csv("--average", "1min")["a_ppb"] == ["4"]


@pytest.mark.parametrize("reagent_cps", [1e5, 1e6, 3e7])
def test_averages_scatter_about_the_truth_as_their_errors_say(tmp_path, reagent_cps):
    ions = [{"name": "acetone", "ion": "C3H7O+", "ppb": 300}, {"name": "benzene", "ion": "C6H7+", "ppb": 1}]
    played = run_signals(scenario(ions, spectra=2000, source={"cps": reagent_cps}))
    table = Site(tmp_path, played.results).csv("--average", "20s", "--values", "ppb,ppb_err")
    for name in ("acetone", "benzene"):
        ppb, error = numbers(table[f"{name}_ppb"]), numbers(table[f"{name}_ppb_err"])
        assert ppb.mean() == pytest.approx(played.truth(name, "inlet_ppb").mean(), rel=0.03)
        assert 0.75 < ppb.std() / error.mean() < 1.25


def test_detection_limits_fall_with_the_root_of_the_spectra_that_have_a_value(tmp_path):
    two, ones = method("a", "b"), np.ones(2, np.float32)
    first = Quality(10 * ones, np.full(2, Origin.STANDARD, np.uint8), ones / 10, ones, ones, 2 * ones, 0, 0)
    second = replace(first, sensitivity=20 * ones, origin=np.full(2, Origin.CURVE, np.uint8))
    results = [
        result(s, [1, 2 if s < 4 else np.nan], of=two, quality=second if s > 7 else first) for s in range(16)
    ]
    data = Site(tmp_path, results).netcdf("--average", "60")
    np.testing.assert_allclose(data.ppb, [[1, 2]])
    np.testing.assert_allclose(data.lod_ppb, [[1 / 4, 1 / 2]])
    np.testing.assert_allclose(data.lod_counting_ppb, [[2 / 4, 2 / 2]])
    np.testing.assert_allclose(data.sensitivity, [[15, 10]])
    assert data.origin.values.tolist() == [[Origin.CURVE, Origin.STANDARD]]


def test_settling_and_excluded_spectra_are_left_out_and_calibration_levels_stay_apart(tmp_path):
    levels = [
        (99, Flag.SETTLING),
        (10, 0),
        (99, Flag.EXCLUDED),
        (12, Flag.AXIS_HELD),
        (99, Flag.SETTLING),
        (20, 0),
    ]
    results = [result(s, ppb, mode="calibration", flags=Flag(flags)) for s, (ppb, flags) in enumerate(levels)]
    table = Site(tmp_path, results).csv("--average", "1h")
    assert (table["a_ppb"], table["flags"]) == (["11", "20"], ["axis_held", ""])


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(["ambient", "zero"]), max_size=30), st.integers(1, 10))
def test_no_average_crosses_a_period_or_a_mode_that_is_not_exported(modes, period_s):
    modes = ["ambient", *modes]
    results = [result(s, s, mode=mode) for s, mode in enumerate(modes)]
    runs = groupby(results, lambda r: (r.mode, r.time_ns // (period_s * 10**9)))
    expected = [np.mean([r.ppb[0] for r in run]) for (mode, _), run in runs if mode == "ambient"]
    with tempfile.TemporaryDirectory() as folder:
        table = Site(Path(folder), results).csv("--average", str(period_s), "--modes", "Ambient")
    assert numbers(table["a_ppb"]) == pytest.approx(expected, rel=1e-6)
