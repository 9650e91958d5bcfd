"""Values beside peaks that are not listed, against the simulator's truth."""

import numpy as np
import pytest

from ptrstream.engine import Engine, capture_state, load_state
from ptrstream.model import Flag
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, run, scenario

RESOLUTION = 4500
SHAPE = {"resolution": RESOLUTION, "knee_mz": 0}
BENZENE_MZ = 79.0542


def hidden(name, cps, **ion):
    return {"name": name, "cps": cps, "listed": False, **ion}


def step(start_s, **add):
    return {"start_s": start_s, "duration_s": 1000, "shape": "square", "add": add}


def is_flagged(done, name):
    return done.column(name, "ion_flags") & ~np.uint32(Flag.K_ASSUMED) != 0


def is_wrong(done, name, unit="cps"):
    true = done.truth(name, unit)
    return np.abs(done.column(name, unit) - true) > 0.05 * true + 4 * done.column(name, f"{unit}_err")


def test_a_steady_equal_neighbour_gets_no_column_and_is_taken_off_from_the_first_spectrum():
    neighbour = hidden("neighbour", 2000, mz=BENZENE_MZ * (1 + 0.75 / RESOLUTION))
    done = run(scenario([*AIR, neighbour], shape=SHAPE))
    assert len(done.results[0].cps) == len(run(scenario(spectra=1)).results[0].cps)
    assert not is_wrong(done, "benzene").any()
    assert abs(done.bias("benzene")) < 0.03
    assert not is_flagged(done, "benzene")[3:].any()


def test_a_listed_ion_is_not_moved_onto_a_much_larger_neighbour():
    neighbour = hidden("neighbour", 200_000, mz=BENZENE_MZ * (1 - 0.45 / RESOLUTION))
    done = run(scenario([*AIR, neighbour], shape=SHAPE, spectra=5))
    assert not (is_wrong(done, "benzene") & ~is_flagged(done, "benzene")).any()


def plume_beside_benzene(widths):
    neighbour = hidden("neighbour", 0, mz=BENZENE_MZ * (1 + widths / RESOLUTION))
    return scenario([*AIR, neighbour], shape=SHAPE, spectra=50, plumes=[step(20, neighbour=20_000)])


@pytest.mark.parametrize("widths", [-0.75, 0.4, 0.75])
def test_a_neighbour_in_a_plume_never_passes_for_the_listed_ion(widths):
    done = run(plume_beside_benzene(widths), {"alarms": {}})
    assert not (is_wrong(done, "benzene") & ~is_flagged(done, "benzene")).any()
    assert not is_wrong(done, "benzene")[30:].any()
    # A closer neighbour of this size leaves so large an error that the value stays `overlapped`.
    assert abs(widths) < 0.75 or not is_flagged(done, "benzene")[30:].any()
    assert not done.events("plume_onset")


def test_a_neighbour_without_isotopologues_is_not_taken_for_a_detector_out_of_range():
    neighbour = hidden("neighbour", 0, mz=59.0491 * (1 + 0.75 / RESOLUTION))
    done = run(scenario([*AIR, neighbour], shape=SHAPE, spectra=40, plumes=[step(20, neighbour=12_000)]))
    assert not (is_wrong(done, "acetone") & ~is_flagged(done, "acetone")).any()
    assert not (is_wrong(done, "acetone") | is_flagged(done, "acetone"))[25:].any()


def test_a_restart_while_a_neighbour_is_being_placed_changes_nothing():
    steady, restarted = Engine(), Engine()
    for spectrum, _ in Instrument(plume_beside_benzene(0.6).model_copy(update={"spectra": 28})).run():
        if spectrum.seq > 18:
            state, restarted = capture_state(restarted)(), Engine()
            assert load_state(restarted, state)
        one, other = steady.process(spectrum), restarted.process(spectrum)
        for field in ("cps", "cps_err", "ion_flags"):
            np.testing.assert_array_equal(getattr(one, field), getattr(other, field))


def test_the_isotopologue_of_a_new_unlisted_ion_is_seen_although_it_has_the_same_place():
    """13C toluene lies 0.2 widths from aniline, and adds 7.6% of toluene to it."""
    ions = [
        *AIR[:5],
        AIR[6],
        {"name": "aniline", "ion": "C6H8N+", "cps": 300},
        hidden("toluene", 0, ion="C7H9+"),
    ]
    done = run(scenario(ions, shape={"resolution": 2300, "knee_mz": 0}, plumes=[step(20, toluene=20_000)]))
    assert not (is_wrong(done, "aniline") & ~is_flagged(done, "aniline")).any()


@pytest.mark.parametrize(("listed", "common", "cps"), [("C4H9O+", "H9O4+", 900), ("CH2N+", "N2+", 5000)])
def test_ions_of_the_source_are_taken_off_even_when_they_have_just_appeared(listed, common, cps):
    ions = [*AIR, {"name": "listed", "ion": listed, "cps": 500}, hidden("common", 0, ion=common)]
    done = run(scenario(ions, shape={"resolution": 3000}, plumes=[step(10, common=cps)]))
    assert not (is_wrong(done, "listed") | is_flagged(done, "listed"))[2:].any()
    assert done.bias("listed", rows=slice(10, None)) == pytest.approx(0, abs=0.1)


def test_the_fragment_of_isoprene_under_the_water_cluster_changes_no_mixing_ratio():
    ions = [*AIR, hidden("fragment", 0, ion="C3H3+")]
    done = run(scenario(ions, shape={"resolution": 3500}, spectra=40, plumes=[step(10, fragment=1500)]))
    ppb = done.column("acetone", "ppb")
    assert ppb[10:].mean() == pytest.approx(ppb[:10].mean(), rel=0.02)
    assert not is_flagged(done, "acetone").any()


def test_a_peak_that_widens_with_its_height_does_not_pass_for_its_weak_neighbour():
    weak = {"name": "weak", "mz": 69.0699 * (1 - 1.5 / RESOLUTION), "cps": 300}
    shape = SHAPE | {"widening": 0.25, "widening_cps": 50_000}
    done = run(scenario([*AIR, weak], shape=shape, spectra=40, plumes=[step(25, isoprene=200_000)]))
    for name in ("weak", "isoprene"):
        assert not (is_wrong(done, name) & ~is_flagged(done, name)).any()
    assert not is_flagged(done, "isoprene").any()


def test_a_peak_that_the_detector_has_distorted_is_not_cut_into_several_afterwards():
    detector = {"nonlinear_gain": 1.6, "nonlinear_cps": 3e4}
    plume = step(9, acetone=300_000) | {"duration_s": 6}
    done = run(scenario(detector=detector, plumes=[plume], source={"cps": 2e6}))
    assert is_flagged(done, "acetone")[9:15].all()
    assert abs(done.bias("acetone", rows=slice(15, None))) < 0.03


def test_the_error_of_a_weak_ion_grows_with_the_neighbour_that_is_taken_off_it():
    def scatter_and_error(tall_cps):
        weak = {"name": "weak", "mz": 87.0441 * (1 + 1.2 / RESOLUTION), "cps": 200}
        done = run(scenario([*AIR, {"name": "tall", "mz": 87.0441, "cps": tall_cps}, weak], shape=SHAPE))
        assert not (is_wrong(done, "weak") & ~is_flagged(done, "weak")).any()
        return done.column("weak").std(), done.column("weak", "cps_err").mean()

    scatter, error = scatter_and_error(200)
    assert error == pytest.approx(scatter, rel=0.35)
    scatter, error = scatter_and_error(300_000)
    assert error > scatter
