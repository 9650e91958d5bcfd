"""What the instrument does to itself is no plume."""

import numpy as np
import pytest

from ptrstream.model import Flag
from tests.support.plume_air import MODES, at, engine, false_plumes, plumes, steady
from tests.support.simulated import AIR, run, scenario

SECONDS = np.arange(900)


def test_hours_of_drift_valves_and_rare_ions():
    assert false_plumes(3 * 3600, seed=7) == []


@pytest.mark.parametrize("level", [0.0, 0.1, 0.5, 0.9, 1.1, 2.0])
@pytest.mark.parametrize("seconds", [10, 400])
def test_a_fault_of_the_source(level, seconds):
    source = np.where((SECONDS >= 200) & (200 + seconds > SECONDS), level, 1.0)
    assert plumes(steady(900, np.geomspace(1, 30_000, 10)), source=source) == []


def test_an_ion_that_falls_and_comes_back():
    cps = steady(400)
    cps[100:200] = 200
    assert plumes(cps) == []


@pytest.mark.parametrize("flag", [Flag.AXIS_HELD, Flag.NO_AXIS])
def test_a_lost_axis_interrupts_a_plume_and_makes_none(flag):
    cps, lost = steady(900), (SECONDS >= 200) & (SECONDS < 260)
    cps[190:200, 3] = 3_000
    cps[lost, 5] = 3_000
    (plume,) = plumes(cps, flags=lost * flag.value)
    assert (plume["start"], plume["end"], plume["ended"]) == (at(190), at(200), "interrupted")


def test_a_gap_interrupts_a_plume():
    cps = steady(900)
    cps[190:200, 3] = 3_000
    (plume,) = plumes(cps, seconds=SECONDS + 600 * (SECONDS >= 200))
    assert (plume["end"], plume["ended"]) == (at(200), "interrupted")


def test_each_inlet_has_its_own_background():
    valve = 3 * (SECONDS // 60 % 2)
    cps = steady(900) * np.where(valve, 5, 1)[:, None]
    cps[500:510, 3] += 500
    cps[560:570, 3] += 500
    assert [(p["mode"], p["start"]) for p in plumes(cps, valve=valve)] == [
        ("ambient", at(500)),
        ("roof", at(560)),
    ]


@pytest.mark.parametrize("gas", [0.0, 50_000.0])
def test_sticky_ions_after_a_valve_without_a_settling_time(gas):
    cps, valve = steady(900, 5_000), ((SECONDS >= 200) & (SECONDS < 300)) * (2 if gas else 1)
    cps[200:300] = gas
    cps[300:] += (gas - 5_000) * np.exp(-np.arange(600)[:, None] / np.geomspace(1, 40, 10))
    cps[800:810, 3] += 500
    modes = [{**mode, "settle_s": 0} for mode in MODES]
    assert [plume["start"] for plume in plumes(cps, engine(modes), valve=valve)] == [at(800)]


def test_a_plume_that_uses_up_the_reagent_is_a_plume():
    cps, during = steady(900), (SECONDS >= 200) & (SECONDS < 230)
    cps[during, 3] = 1e12
    (plume,) = plumes(cps, source=np.where(during, 2e-6, 1.0))
    assert (plume["start"], plume["end"], next(iter(plume["ions"]))) == (at(200), at(230), "acetone")


@pytest.mark.parametrize("kind", ["adc", "tdc"])
def test_fitting_the_peak_shape_makes_no_plume_beside_a_large_peak(kind):
    ions = [*AIR, {"mz": 59.013, "cps": 100}, {"mz": 59.073, "cps": 30}, {"mz": 69.034, "cps": 50}]
    ions[2] = {**ions[2], "cps": 10_000 if kind == "tdc" else 300_000}
    assert run(scenario(ions, spectra=140, detector={"kind": kind})).events("plume_onset") == []


def test_a_saturating_plume_in_whole_spectra_has_the_true_background():
    ions = [*AIR[:2], *AIR[3:], {"name": "acetone", "ion": "C3H7O+", "ppb": 2.0, "k": 3.0}]
    added = [{"start_s": 20, "duration_s": 10, "shape": "square", "add": {"acetone": 3_000}}]
    done = run(scenario(ions, spectra=45, detector={"kind": "tdc"}, plumes=added))
    (plume,) = (event.data for event in done.events("plume"))
    assert done.flagged(Flag.SATURATED | Flag.NONLINEAR)
    assert (plume["start"], plume["end"], plume["ions"]["acetone"]["unit"]) == (at(20), at(30), "ppb")
    assert plume["ions"]["acetone"]["background"] == pytest.approx(2.0, rel=0.1)
