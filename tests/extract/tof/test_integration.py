"""Count rates and their flags, on the simulated instrument."""

import dataclasses

import numpy as np
import pytest

from ptrstream.chem.formula import parse_ion
from ptrstream.model import Flag, Peak
from tests.support.simulated import AIR, run, scenario

RESOLUTION = 4500


def beside(mz, widths):
    return mz * (1 + widths / RESOLUTION)


def flags(done, name):
    return Flag(int(np.bitwise_or.reduce(done.column(name, "ion_flags")))) & ~Flag.K_ASSUMED


@pytest.mark.parametrize("shape", [{"kind": "gaussian"}, {"kind": "two_sided"}, {"skew": 1.5, "hump": 0.006}])
def test_half_the_ions_lost_and_100_ppm_of_drift(shape):
    """1.6 ions per extraction lose half: (1 - exp(-1.6)) / 1.6 = 0.5."""
    ions = [{**ion, "cps": 40_000} if ion["name"] == "acetone" else ion for ion in AIR]
    for name, mz, side in (("right", 87.0441, 1), ("left", 101.0597, -1)):
        ions += [
            {"name": f"big {name}", "mz": mz, "cps": 5000},
            {"name": name, "mz": beside(mz, 1.3 * side), "cps": 1000},
        ]
    done = run(
        scenario(
            ions,
            spectra=60,
            detector={"kind": "tdc", "samples": 250_000, "sample_interval_ns": 0.1},
            axis={"a": 19_000.0, "drift_ppm_per_min": 100},
            shape={"resolution": RESOLUTION, "knee_mz": 0, **shape},
            baseline={"cps": 20_000},
        )
    )
    for ion in AIR:
        assert abs(done.bias(ion["name"])) < 0.02
    for name in ("left", "right"):
        assert abs(done.bias(name)) < 0.05
    assert done.results[-1].instrument["resolution"] == pytest.approx(RESOLUTION, rel=0.03)
    assert not any(result.flags for result in done.results)


def test_the_shape_is_kept_current_while_the_peaks_widen():
    ions = [
        *AIR,
        {"name": "big", "mz": 87.0441, "cps": 10_000},
        {"name": "small", "mz": beside(87.0441, 1.6), "cps": 2000},
    ]
    done = run(
        scenario(ions, spectra=90, shape={"resolution": RESOLUTION, "resolution_change_per_min": -0.12})
    )
    assert abs(done.bias("small", rows=slice(60, None))) < 0.05
    assert abs(done.bias("benzene", rows=slice(60, None))) < 0.02


def test_counting_errors_are_honest():
    ions = [
        *AIR,
        {"name": "weak", "mz": 113.0597, "cps": 30},
        {"name": "near", "mz": beside(69.0699, 0.8), "cps": 800},
    ]
    done = run(scenario(ions, spectra=300, shape={"resolution": RESOLUTION}, baseline={"cps": 50_000}))
    for name in ("acetone", "weak", "near"):
        z = (done.column(name) - done.truth(name)) / done.column(name, "cps_err")
        assert z.std() == pytest.approx(1, abs=0.13)


def test_an_isotopologue_is_taken_off_its_neighbour_unless_it_is_listed_itself():
    ions = [*AIR, {"name": "pyrroline", "ion": "C4H8N+", "cps": 100}]
    scene = scenario(ions, detector={"noise": False}, spectra=2)
    assert abs(run(scene).bias("pyrroline")) < 0.03
    isoprene, labelled = parse_ion("C5H9+"), parse_ion("[13C]C4H9+")
    for listed in (Peak("heavy", labelled.mz, labelled.text), Peak("heavy", 70.073)):
        done = run(
            scenario(detector={"noise": False}, spectra=2),
            peaks=[Peak("light", isoprene.mz, "C5H9+"), listed],
        )
        # Five carbon atoms of 1.07 percent 13C each.
        assert done.column("heavy") / done.column("light") == pytest.approx(5 * 0.0107 / 0.9893, rel=0.02)


def test_ions_too_close_to_separate_are_one_flagged_sum():
    ions = [*AIR, {"name": "twin", "mz": beside(79.0542, -0.1), "cps": 1000}]
    done = run(scenario(ions))
    assert flags(done, "twin") == flags(done, "benzene") == Flag.UNRESOLVED
    assert np.isnan(done.column("twin")).all()
    assert done.column("benzene").mean() == pytest.approx(3000, rel=0.03)
    assert not flags(done, "toluene")


def test_a_long_chain_of_close_ions_does_not_blow_up():
    chain = [{"name": f"link {k}", "mz": beside(121.03, 0.43 * k), "cps": 1000} for k in range(9)]
    done = run(scenario([*AIR, *chain], shape={"resolution": RESOLUTION, "knee_mz": 0}))
    values = np.array([done.column(link["name"]) for link in chain])
    assert np.nanmin(values) > 0
    assert np.nansum(values, axis=0).mean() == pytest.approx(9000, rel=0.03)


def test_an_ion_on_the_tail_of_a_far_larger_one_is_flagged():
    ions = [
        *AIR,
        {"name": "big", "mz": 87.0441, "cps": 3e5},
        {"name": "small", "mz": beside(87.0441, 1.3), "cps": 100},
    ]
    done = run(scenario(ions, spectra=5))
    assert (flags(done, "small"), flags(done, "big")) == (Flag.OVERLAPPED, Flag(0))


def test_the_baseline_follows_a_plume_in_the_same_spectrum():
    ions = [
        *AIR,
        {"name": "behind", "mz": 63.0263, "cps": 300},
        {"name": "stranger", "mz": 62.55, "cps": 0, "listed": False},
    ]
    plume = {"start_s": 10, "duration_s": 3, "shape": "square", "add": {"acetone": 3e6, "stranger": 2e4}}
    scene = scenario(
        ions, spectra=16, plumes=[plume], baseline={"behind_peaks": 0.03}, detector={"noise": False}
    )
    assert np.abs(run(scene, like_vendor=True).column("behind")[10:13] - 300).min() > 200
    assert run(scene).column("behind") == pytest.approx(300, rel=0.05)


def test_a_nominal_mass_sums_all_that_lies_in_its_window():
    ions = [*AIR, {"name": "furan", "ion": "C4H5O+", "cps": 2000}]
    peaks = [Peak("m69", 69.0, low=68.5, high=69.5, summed=True), Peak("isoprene", 69.06988, "C5H9+")]
    done = run(scenario(ions), peaks=peaks)
    assert done.column("m69").mean() == pytest.approx(5000, rel=0.02)


def test_bad_samples_empty_their_own_ions_and_nothing_else():
    def spoil(spectrum):
        samples = spectrum.samples.astype(np.float32)
        if spectrum.seq == 3:
            samples[round(spectrum.axis.index(79.054))] = np.nan
        if spectrum.seq == 6:
            samples[:] = np.inf
        return dataclasses.replace(spectrum, samples=samples)

    done = run(scenario(spectra=12), change=spoil)
    assert done.flagged(Flag.BAD_SAMPLES) == [3, 6]
    assert np.flatnonzero(np.isnan(done.column("benzene"))).tolist() == [3, 6]
    assert np.flatnonzero(np.isnan(done.column("toluene"))).tolist() == [6]
    assert abs(done.bias("benzene", rows=slice(7, None))) < 0.04


def test_an_ion_beyond_the_spectrum_is_empty():
    done = run(scenario(spectra=1), peaks=[Peak("far", 900.5), Peak("acetone", 59.04914)])
    assert np.isnan(done.column("far")).all()
    assert flags(done, "far") == Flag.NOT_RECORDED
