"""Ions that the list lacks, against the simulator's truth."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.chem.formula import parse_ion
from ptrstream.cli.messages import EventLog
from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, carry_over, load_state
from ptrstream.extract.unlisted.log import UnlistedIon, UnlistedLog
from ptrstream.extract.unlisted.residual_fit import ResidualPeak
from ptrstream.formats.files import open_file
from ptrstream.model import Peak
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, run, scenario


def hidden(ion, cps):
    return {"name": ion, "ion": ion, "cps": cps, "listed": False}


def reported(events):
    return [ion for event in events if event.type == "unlisted_ions" for ion in event.data["ions"]]


def formulas(ions):
    return [ion["candidates"][0]["ion"] for ion in ions]


STEADY = {"C4H9O+": 3000, "C2H3O2+": 1500, "C6H6Cl+": 500, "C9H13+": 5}
SCENE = scenario(
    [*AIR, *(hidden(ion, cps) for ion, cps in STEADY.items()), hidden("C5H5O2+", 0)],
    spectra=110,
    shape={"hump": 0.006},
    axis={"drift_ppm_per_min": 40},
    plumes=[{"start_s": 75, "duration_s": 10, "shape": "square", "add": {"benzene": 3000, "C5H5O2+": 30}}],
)


@pytest.fixture(scope="module")
def found():
    return run(SCENE)


def test_each_is_reported_once_and_no_isotopologue_hump_or_source_ion_is(found):
    ions = reported(found.events("unlisted_ions"))
    assert formulas(ions) == [*STEADY, "C5H5O2+"]
    # The plume fills five of the 16 spectra of either sum.
    for ion, cps in zip(ions, [*STEADY.values(), 30 * 5 / 16], strict=True):
        assert ion["mz"] == pytest.approx(parse_ion(*formulas([ion])).mz, rel=1e-6 * ion["tolerance_ppm"])
        assert ion["cps"] == pytest.approx(cps, rel=0.05 if cps > 100 else 0.4)
        assert ion["spoils"] is None
    json.dumps(ions, allow_nan=False)


def test_one_that_lasts_ten_spectra_is_tied_to_its_plume(found):
    (plume,) = found.events("plume")
    assert [ion["plume"] for ion in reported(found.events("unlisted_ions"))] == [
        *[None] * 4,
        plume.data["id"],
    ]


def test_no_value_changes(found):
    plain = run(SCENE.model_copy(update={"spectra": 50}), {"unlisted": {"enabled": False}})
    assert not plain.events("unlisted_ions")
    for ours, theirs in zip(found.results, plain.results, strict=False):
        for name in ("cps", "cps_err", "ppb", "ion_flags"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_checkpoints_change_no_event(found):
    engine, events = Engine(), []
    for spectrum, _ in Instrument(SCENE).run():
        if spectrum.seq in (11, 16, 78, 83):
            saved, engine = capture_state(engine)(), Engine()
            assert load_state(engine, saved)
        events += engine.process(spectrum).events
    assert events == [event for result in found.results for event in result.events]


def test_other_settings_do_not_report_them_again():
    engine, events = Engine(), []
    for spectrum, _ in Instrument(SCENE.model_copy(update={"spectra": 70})).run():
        if spectrum.seq == 40:
            old, engine = engine, Engine(Config.model_validate({"plumes": {"step_s": 100}}))
            carry_over(old, engine)
        events += engine.process(spectrum).events
    assert formulas(reported(events)) == list(STEADY)


def test_one_that_rises_in_the_last_spectra_is_reported_at_the_end():
    engine = Engine()
    for spectrum, _ in Instrument(SCENE.model_copy(update={"spectra": 79})).run():
        engine.process(spectrum)
    events = engine.finish()
    assert [(*formulas([ion]), ion["plume"]) for ion in reported(events)] == [
        ("C5H5O2+", events[-1].data["id"])
    ]


def test_a_shoulder_names_the_ion_that_it_overlaps_and_is_taken_off_it():
    # At this resolution the two lie one width apart.
    found = run(scenario([*AIR, hidden("C6H5O+", 600)], spectra=20, shape={"resolution": 2800}))
    (ion,) = reported(found.events("unlisted_ions"))
    assert formulas([ion]) == ["C6H5O+"]
    assert ion["spoils"]["name"] == "toluene"
    assert 0.1 < ion["spoils"]["share"] < 0.5
    assert abs(found.bias("toluene", rows=slice(8, None))) < 0.03


@pytest.mark.parametrize("detector", [{"kind": "tdc"}, {"pulse_spread": 0.6}])
def test_a_whole_list_leaves_nothing_to_report(detector):
    plumes = [{"start_s": 40, "duration_s": 10, "add": {"acetone": 2e5, "toluene": 5e4}}]
    axis = {"jumps": [{"at_s": 28, "ppm": 300}]}
    scene = scenario(spectra=70, detector=detector, shape={"hump": 0.006}, plumes=plumes, axis=axis)
    assert not run(scene).events("unlisted_ions")


def test_the_peak_shape_is_recorded_once_and_not_logged(found):
    (event,) = found.events("peak_shape")
    data = {key: np.array(values) for key, values in event.data.items()}
    assert np.trapezoid(data["density"], data["u"]) == pytest.approx(1, abs=0.02)
    assert data["resolution"] == pytest.approx(5000 / np.sqrt(1 + 20 / data["mz"]), rel=0.06)
    lines = []
    EventLog(lines.append)(event)
    assert not lines


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_very_many_new_ions_give_few_events(seed):
    random, log, events = np.random.default_rng(seed), UnlistedLog(), []
    for number in range(75):
        peaks = [
            ResidualPeak(mz, 0.02, 1.0, 1e3, 50.0, None, 0.0) for mz in random.uniform(30, 200, 12).tolist()
        ]
        log.add_risen([UnlistedIon(peak, random.uniform(1, 1e4), "", (0, 1)) for peak in peaks], 0)
        events += log.events(number, 8.0, 1)
    masses = np.sort([ion["mz"] for ion in reported(events)])
    assert 0 < len(events) <= 15
    assert max(len(event.data["ions"]) for event in events) <= 10
    assert np.diff(masses).min() > 0.01


def test_real_breath_with_a_short_list(real_data):
    peaks = [Peak("acetone", parse_ion("C3H7O+").mz, "C3H7O+")]
    engine, events = Engine(peaks=peaks), []
    with open_file(real_data / "ionicon-breath.h5") as file:
        for spectrum in file.spectra():
            events += engine.process(spectrum).events
    events = [event for event in (*events, *engine.finish()) if event.type == "unlisted_ions"]
    assert len(events) <= 4
    (isoprene,) = [ion for ion in reported(events) if abs(ion["mz"] - 69.0699) < 0.003]
    assert formulas([isoprene]) == ["C5H9+"]
    assert isoprene["plume"]
    assert not [
        ion for ion in reported(events) if abs(ion["mz"] - 60.052) < 0.01 or abs(ion["mz"] - 70.073) < 0.01
    ]
