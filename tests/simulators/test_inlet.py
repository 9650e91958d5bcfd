"""What happens to compounds in the simulated inlet and reactor."""

import math

import pytest
from pydantic import ValidationError

from ptrstream_sim.instrument import Instrument
from tests.support.simulated import scenario

PINENE = {"name": "pinene", "mz": 137, "ppb": 1}
FLAT = [[19, 1], [200, 1]]


def truth(ions, seq=0, **settings):
    return Instrument(scenario(ions, transmission=FLAT, **settings)).signals(seq)[1]


def test_fragments_efficiency_and_humidity_scale_the_products():
    whole = truth([PINENE]).cps["pinene"]
    split = truth([PINENE | {"fragments": {"81": 0.4}}, {"name": "81", "mz": 81, "ppb": 0}]).cps
    assert (split["pinene"], split["81"]) == pytest.approx((0.6 * whole, 0.4 * whole))
    drifted = truth([PINENE], 60, reactor={"efficiency": 0.7, "efficiency_change_per_min": -0.1})
    assert drifted.cps["pinene"] == pytest.approx(0.63 * whole, rel=1e-4)
    assert truth([PINENE | {"humidity_loss": 3}]).cps["pinene"] == pytest.approx(whole / 4, rel=1e-4)


def test_benzene_does_not_react_with_the_cluster():
    benzene = [{"ion": "C6H7+", "ppb": 1}]
    dry, humid = (truth(benzene, source={"cluster_ratio": ratio}).cps["C6H7+"] for ratio in (0, 1))
    assert dry == humid > 0


def test_a_sticky_compound_decays_whatever_the_order_of_asking():
    valves = [{"mode": "zero", "start_s": 1, "duration_s": 99}]
    instrument = Instrument(scenario([PINENE | {"sticky_s": 10}], valves=valves))
    found = [instrument.signals(seq)[1].ppb["pinene"] for seq in (20, 10, 30)]
    assert found == pytest.approx([math.exp(-2), math.exp(-1), math.exp(-3)])


def test_a_diluted_standard_of_which_half_arrives():
    valves = [{"mode": "calibration", "start_s": 0, "duration_s": 9, "flow_sccm": 250, "delivered": 0.5}]
    found = truth([PINENE | {"calibration_ppb": 1000, "background_ppb": 1}], valves=valves)
    assert (found.inlet_ppb["pinene"], found.ppb["pinene"]) == pytest.approx((100, 101))


@pytest.mark.parametrize("fragments", [{"unlisted": 0.1}, {"pinene": 0.6, "81": 0.6}])
def test_impossible_fragments_are_refused(fragments):
    with pytest.raises(ValidationError):
        scenario([PINENE | {"fragments": fragments}, {"name": "81", "mz": 81, "ppb": 0}])
