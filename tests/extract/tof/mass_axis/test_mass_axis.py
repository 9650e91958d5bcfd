import dataclasses

import numpy as np
import pytest

from ptrstream.model import Flag
from tests.support.simulated import AIR, run, scenario

DOUBTFUL = Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS
TDC = {"kind": "tdc", "samples": 250_000, "sample_interval_ns": 0.1}


def assert_on_axis(done, rows=slice(None), within_ppm=15):
    for mz in (33.0, 79.0, 137.0):
        errors = done.mass_error_ppm(mz)[rows]
        assert np.abs(errors).max() < within_ppm
        assert abs(np.median(errors)) < 5


@pytest.mark.parametrize(
    "axis",
    [
        {"stored_error_ppm": 170},
        {"stored_error_ppm": -30_000},
        {"stored": False},
        {"stored": False, "b": -20_000.0, "a": 9000.0},
        {"drift_ppm_per_min": 200},
    ],
)
def test_the_axis_is_right_from_the_first_spectrum(axis):
    done = run(scenario(axis=axis))
    assert not done.flagged(DOUBTFUL)
    assert_on_axis(done)
    assert 0.3 < np.median([result.residual_ppm for result in done.results]) < 10


def test_it_starts_by_itself_with_saturated_reagent_ions_and_no_list():
    done = run(
        scenario(detector=TDC, axis={"a": 19_000.0, "stored": False}, stored={"peaks": False}, spectra=10)
    )
    assert_on_axis(done)
    assert abs(done.bias("toluene")) < 0.03


@pytest.mark.parametrize("jump", [{"ppm": 60}, {"ppm": -300}, {"ppm": 2000}, {"ppm": -20_000, "samples": 40}])
def test_the_axis_is_found_again_in_the_spectrum_of_a_jump(jump):
    done = run(scenario(axis={"jumps": [{"at_s": 15, **jump}]}))
    assert not done.flagged(DOUBTFUL)
    assert_on_axis(done)


def test_the_exponent_is_freed_only_where_the_calibrants_span_enough():
    axis = {"exponent": 0.4995, "stored": False}
    wide = run(scenario(axis=axis))
    assert wide.results[-1].axis.exponent == pytest.approx(0.4995, abs=5e-5)
    assert_on_axis(wide, slice(5, None))
    narrow = run(scenario(axis=axis), {"mass_axis": {"calibrants": [ion["ion"] for ion in AIR[1:6]]}})
    assert {result.axis.exponent for result in narrow.results} == {0.5}
    assert narrow.results[-1].instrument["calibrants"] <= 5


def test_the_last_good_axis_is_held_and_flagged_while_the_source_is_off():
    done = run(scenario(spectra=80, source={"off": [{"start_s": 10, "duration_s": 35}]}))
    assert done.flagged(DOUBTFUL) == done.flagged(Flag.AXIS_HELD) == list(range(10, 45))
    assert_on_axis(done)
    assert np.isnan([result.residual_ppm for result in done.results[10:45]]).all()
    states = [
        event.data["state"] for result in done.results for event in result.events if event.type == "mass_axis"
    ]
    assert states == ["axis_held", "calibrated"]


def test_calibrants_that_vanish_or_are_overlapped_do_not_move_the_axis():
    ions = [{"name": ion["name"], "ion": ion["ion"], "ppb": 60} for ion in AIR]
    ions.append({"name": "intruder", "mz": 137.1325 * (1 + 1.2e-4), "cps": 0, "listed": False})
    scene = scenario(
        ions,
        spectra=45,
        plumes=[{"start_s": 10, "duration_s": 10, "shape": "square", "add": {"intruder": 20_000}}],
        valves=[{"start_s": 25, "duration_s": 10, "mode": "zero"}],
    )
    done = run(scene)
    assert not done.flagged(DOUBTFUL)
    assert_on_axis(done)


def test_few_counts_lengthen_the_sum():
    ions = [{**ion, "cps": ion["cps"] / 5} for ion in AIR]
    done = run(
        scenario(ions, duration_s=0.1, spectra=150, source={"cps": 2e5}, axis={"stored_error_ppm": 100})
    )
    assert not done.flagged(DOUBTFUL)
    assert_on_axis(done, slice(50, None))


def test_peaks_that_match_nothing_leave_the_stored_axis_in_place():
    for seed in range(8):
        masses = np.random.default_rng(seed).uniform(15, 250, 40)
        ions = [{"mz": float(mz), "cps": 5000, "listed": False} for mz in masses]
        done = run(scenario(ions, spectra=2, source={"cps": 0}, axis={"stored_error_ppm": 50}))
        assert done.flagged(Flag.UNCALIBRATED) == [0, 1]
        np.testing.assert_allclose(np.abs(done.mass_error_ppm(100.0)), 50, atol=0.1)


def test_with_no_axis_at_all_values_are_empty_until_one_is_found():
    done = run(scenario(spectra=8, axis={"stored": False}, source={"off": [{"start_s": 0, "duration_s": 4}]}))
    assert done.flagged(DOUBTFUL) == done.flagged(Flag.NO_AXIS) == [0, 1, 2, 3]
    assert np.isnan(done.column("acetone")[:4]).all()
    assert abs(done.bias("acetone", rows=slice(4, None))) < 0.02


def test_an_uncalibrated_run_follows_the_stored_axis():
    def moved(spectrum):
        return dataclasses.replace(
            spectrum, axis=dataclasses.replace(spectrum.axis, b=float(spectrum.seq // 2))
        )

    done = run(scenario([], spectra=6, source={"cps": 0}), change=moved)
    assert [result.axis.b for result in done.results] == [0, 0, 1, 1, 2, 2]
