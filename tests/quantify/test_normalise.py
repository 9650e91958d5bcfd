import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.model import Flag, Origin
from tests.support.calibrated_day import MODES
from tests.support.simulated import run_signals, scenario

IONS = [
    {"name": "acetone", "ion": "C3H7O+", "k": 3.0, "ppb": 10, "calibration_ppb": 20},
    {"name": "benzene", "ion": "C6H7+", "k": 1.9, "ppb": 10, "calibration_ppb": 20},
]
EXACT = {"noise": False}
CALIBRATED = {"modes": MODES[1:], "standard": {"ppb": {"acetone": 20, "benzene": 20}}}
VALVES = [{"mode": "calibration", "start_s": 5, "duration_s": 15}]


@settings(max_examples=15)
@given(st.floats(0, 2), st.floats(1.5, 3.5), st.floats(1e6, 1e8))
def test_neither_clusters_nor_pressure_nor_the_source_move_the_result(cluster_ratio, pressure_mbar, cps):
    source = {"cluster_ratio": cluster_ratio, "cps": cps}
    done = run_signals(
        scenario(IONS, spectra=1, detector=EXACT, source=source, reactor={"pressure_mbar": pressure_mbar})
    )
    assert [done.error("acetone"), done.error("benzene")] == pytest.approx([0, 0], abs=0.005)


@pytest.mark.parametrize(("ppb", "depleted"), [(100, False), (10_000, True), (60_000, True)])
def test_the_exact_form_holds_when_the_reagent_is_used_up(ppb, depleted):
    done = run_signals(
        scenario([IONS[0] | {"ppb": ppb}, IONS[1]], spectra=1, detector=EXACT, source={"cluster_ratio": 0})
    )
    assert [done.error("acetone"), done.error("benzene")] == pytest.approx([0, 0], abs=0.005)
    assert bool(done.flagged(Flag.REAGENT_DEPLETED)) == depleted
    assert done.results[0].instrument["depletion"] == pytest.approx(1 - done.truth("H3O+")[0] / 1e6, rel=0.01)


def test_a_vocus_needs_no_reagent_ions_and_has_no_ppb_before_a_calibration():
    def without_reagent(signals):
        return dataclasses.replace(signals, reagent_cps=signals.reagent_cps * 0)

    scene = scenario(
        IONS, detector=EXACT, valves=VALVES, reactor={"efficiency": 30}, stored={"reactor": False}
    )
    done = run_signals(scene, CALIBRATED | {"instrument": {"preset": "vocus"}}, change=without_reagent)
    assert np.isnan(done.column("acetone", "ppb")[:20]).all()
    assert done.results[0].ion_flags[0] & Flag.NO_CALIBRATION
    assert abs(done.error("acetone", slice(25, None))) < 0.02
    assert done.quality("acetone", "origin") == Origin.STANDARD
    assert done.quality("acetone", "sensitivity") == pytest.approx(done.truth("acetone")[10] / 20, rel=1e-3)
    assert not done.results[-1].flags


def test_an_internal_standard_takes_out_a_drift_that_the_reagent_does_not_show():
    ions = [*IONS, {"name": "marker", "ion": "C6H4Cl2H+", "ppb": 0, "background_ppb": 500}]
    scene = scenario(
        ions, spectra=120, detector=EXACT, valves=VALVES, reactor={"efficiency_change_per_min": -0.15}
    )
    assert run_signals(scene, CALIBRATED).error("acetone", slice(100, None)) < -0.2
    internal = run_signals(scene, CALIBRATED | {"normalisation": {"method": "internal", "ion": "marker"}})
    assert abs(internal.error("acetone", slice(100, None))) < 0.01


@pytest.mark.parametrize("name", ["acetone", "benzene"])
def test_precision_includes_the_reagent_ions_that_a_compound_reacts_with(name):
    ions = [ion | {"ppb": 1000} for ion in IONS]
    done = run_signals(scenario(ions, spectra=2500, source={"cps": 5e6, "cluster_ratio": 1.0}))
    assert done.column(name, "ppb").std() == pytest.approx(done.column(name, "ppb_err").mean(), rel=0.05)
