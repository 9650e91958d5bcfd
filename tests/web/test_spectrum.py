import json
import math

import numpy as np
import pytest

from ptrstream.engine import Engine, capture_state, load_state, spectrum_view
from ptrstream.web.api.json_text import encode
from ptrstream.web.api.spectrum import spectrum
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, scenario


def drawn(engine, low=0.0, high=math.inf, points=1500):
    return json.loads(encode(spectrum(spectrum_view(engine), low, high, points)), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def played():
    return list(Instrument(scenario(spectra=12)).run())


@pytest.fixture(scope="module")
def engine(played):
    engine = Engine()
    for recorded, _ in played:
        engine.process(recorded)
    return engine


def test_the_fit_lies_on_the_peak_and_holds_its_true_rate(engine, played):
    found = drawn(engine, 58.9, 59.2)
    (acetone,) = [peak for peak in found["peaks"] if peak["name"] == "acetone"]
    mz, signal, fit = (np.array(found[key]) for key in ("mz", "signal", "fit"))
    assert acetone["low"] < mz[signal.argmax()] < acetone["high"]
    assert sum(acetone["curve"]["signal"]) == pytest.approx(played[-1][1].cps["acetone"], rel=0.04)
    assert np.all(np.abs(signal - fit) < 5 * np.sqrt(fit + 1) + 0.03 * fit.max())
    assert not found["decimated"]


def test_decimation_loses_no_peak(engine):
    whole = drawn(engine, points=1000)
    assert whole["decimated"]
    assert len(whole["mz"]) <= 1000
    for ion in AIR:
        (peak,) = [peak for peak in whole["peaks"] if peak["name"] == ion["name"]]
        assert max(drawn(engine, peak["low"], peak["high"])["signal"]) in whole["signal"]
    assert drawn(engine, 1e6, 1e300)["mz"] == []


def test_looking_changes_no_result_and_no_state(played):
    watched, unwatched = Engine(), Engine()
    assert spectrum_view(watched) is None
    for recorded, _ in played:
        seen, unseen = watched.process(recorded), unwatched.process(recorded)
        for values in ("cps", "cps_err", "ppb", "ion_flags"):
            np.testing.assert_array_equal(getattr(seen, values), getattr(unseen, values))
        drawn(watched)
    before = capture_state(watched)()
    drawn(watched, 58.9, 59.2)
    assert capture_state(watched)() == before


def test_a_view_outlives_the_next_spectrum_but_no_restart(engine, played):
    restored = Engine()
    assert load_state(restored, capture_state(engine)())
    assert spectrum_view(restored) is None
    restored.process(played[0][0])
    late, signal = spectrum_view(restored), spectrum_view(restored).signal
    restored.process(played[1][0])
    np.testing.assert_array_equal(late.signal, signal)
