"""The dead-time correction on a simulated TDC, which follows each ion."""

import dataclasses

import pytest

from ptrstream.model import Flag, Peak
from tests.support.simulated import AIR, run, scenario

TDC = {"kind": "tdc", "samples": 250_000, "sample_interval_ns": 0.1}
AXIS = {"a": 19_000.0}
EXTRACTIONS = 25_000


def test_three_ions_per_extraction_and_a_small_peak_in_their_shadow_are_recovered():
    ions = [
        *AIR,
        {"name": "tall", "mz": 87.0441, "cps": 2.9 * EXTRACTIONS},
        {"name": "shaded", "mz": 87.1301, "cps": 3000},
    ]
    done = run(scenario(ions, detector=TDC, axis=AXIS, spectra=40))
    assert abs(done.bias("tall")) < 0.02
    assert abs(done.bias("shaded")) < 0.04
    scatter = (done.column("tall") - done.truth("tall")).std()
    assert done.column("tall", "cps_err").mean() == pytest.approx(scatter, rel=0.35)


def test_a_peak_beyond_repair_is_flagged_and_spares_its_neighbours():
    peaks = [
        Peak("H3O+", 19.01784, "H3O+"),
        Peak("H3[18O]+", 21.02209, "H3[18O]+"),
        Peak("acetone", 59.04914, "C3H7O+"),
    ]
    done = run(scenario(detector=TDC, axis=AXIS), peaks=peaks)
    assert (done.column("H3O+", "ion_flags") & Flag.SATURATED).all()
    assert len(done.flagged(Flag.SATURATED)) == 30
    for name in ("H3[18O]+", "acetone"):
        assert not (done.column(name, "ion_flags") & Flag.SATURATED).any()
        assert abs(done.bias(name)) < 0.02


def test_a_tdc_that_cannot_be_corrected_says_so_and_the_config_can_mend_it():
    scene = scenario(detector=TDC, axis=AXIS, spectra=10)

    def bare(spectrum):
        return dataclasses.replace(spectrum, extractions=None)

    done = run(scene, change=bare)
    assert len(done.flagged(Flag.DEAD_TIME_UNKNOWN)) == 10
    assert any("instrument.extractions" in message for message in done.messages)
    assert done.bias("acetone") < -0.15
    assert abs(run(scene, {"instrument": {"extractions": EXTRACTIONS}}, change=bare).bias("acetone")) < 0.02


def test_an_unnamed_detector_counts_as_an_adc_with_one_warning():
    done = run(scenario(stored={"detector": False}, spectra=5))
    assert sum("instrument.detector" in message for message in done.messages) == 1
    assert abs(done.bias("acetone")) < 0.02
