import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream._support import snapshot
from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, carry_over, load_state
from ptrstream.model import Flag, MassAxis, Peak
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, run, scenario

TROUBLE = {
    "axis": {"drift_ppm_per_min": 100, "jumps": [{"at_s": 3, "ppm": 900}]},
    "source": {"cps": 2e5, "off": [{"start_s": 5, "duration_s": 1}]},
}


def assert_same(one, other):
    for name in ("cps", "cps_err", "ppb", "ppb_err", "ion_flags", "residual_ppm"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    for name in ("axis", "flags", "mode", "events", "method", "instrument"):
        assert getattr(one, name) == getattr(other, name)


@pytest.mark.parametrize("kind", ["adc", "tdc"])
def test_an_engine_restored_before_every_spectrum_gives_the_same_results(kind):
    unbroken, resumed = Engine(), Engine()
    for spectrum, _ in Instrument(
        scenario(duration_s=0.2, spectra=45, detector={"kind": kind}, **TROUBLE)
    ).run():
        state, resumed = capture_state(resumed)(), Engine()
        assert load_state(resumed, state)
        assert_same(resumed.process(spectrum), unbroken.process(spectrum))


def test_state_is_refused_for_other_settings_and_when_damaged():
    engine = Engine()
    engine.process(Instrument(scenario()).measure(0)[0])
    state = capture_state(engine)()
    assert load_state(Engine(Config.model_validate({"instrument": {"name": "renamed"}})), state)
    assert not load_state(Engine(Config.model_validate({"reactor": {"length_cm": 9}})), state)
    assert not load_state(Engine(peaks=[Peak("x", 59.049)]), state)
    for damaged in (b"", state[:40], state[:-9], state[:900] + bytes([state[900] ^ 1]) + state[901:]):
        assert not load_state(Engine(), damaged)


def test_saved_bytes_can_name_only_the_engines_own_classes(monkeypatch):
    with pytest.raises(TypeError, match="cannot hold"):
        snapshot.dump(contextlib.ExitStack(), {})
    with monkeypatch.context() as patch:
        patch.setattr(snapshot, "_OWN_MODULES", ("contextlib",))
        foreign = snapshot.dump(contextlib.ExitStack(), {})
    with pytest.raises(ValueError, match="not a class of the engine"):
        snapshot.load(foreign, {})


LEAVES = (
    st.none()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text()
    | st.just(MassAxis(1.5, 2.0))
    | st.just(Flag(5))
)


@given(
    st.recursive(
        LEAVES, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers(), inner)
    )
)
def test_values_come_back_as_they_were(value):
    assert repr(snapshot.load(snapshot.dump(value, {}), {})) == repr(value)


def test_a_new_list_keeps_the_axis_that_the_spectrum_at_hand_could_not_give():
    instrument = Instrument(
        scenario(axis={"stored": False}, source={"off": [{"start_s": 3, "duration_s": 1}]})
    )
    old, new = Engine(), Engine(peaks=[Peak("toluene", 93.06988, "C7H9+")])
    for seq in range(3):
        last = old.process(instrument.measure(seq)[0])
    carry_over(old, new)
    held, found = (new.process(instrument.measure(seq)[0]) for seq in (3, 4))
    assert Flag.AXIS_HELD in held.flags
    assert held.axis.a == pytest.approx(last.axis.a, rel=1e-6)
    assert found.cps == pytest.approx([AIR[5]["cps"]], rel=0.1)


def test_the_source_ions_are_reported_relative_to_hydronium():
    source = {"cluster_ratio": 0.1, "o2_ratio": 0.02, "no_ratio": 0.003}
    flat = [[10, 1.0], [300, 1.0]]
    result = run(
        scenario([], spectra=2, source=source, transmission=flat, detector={"noise": False})
    ).results[-1]
    assert {key: result.instrument[key] for key in source} == pytest.approx(source, rel=0.02)


@pytest.mark.parametrize("last", [0.0, -0.0, 1e-40, np.nan])
def test_a_long_array_of_zeros_is_left_out_only_if_every_bit_is_zero(last):
    array = np.zeros((300, 1000), np.float32)
    array[-1, -1] = last
    back = snapshot.load(snapshot.dump(array, {}), {})
    assert (back.shape, back.dtype, back.tobytes()) == (array.shape, array.dtype, array.tobytes())
    assert back.flags.writeable


@given(st.lists(st.sampled_from([0, 1, 70_000, 131_072, 200_000]), max_size=5))
def test_arrays_of_any_sizes_come_back_and_a_cut_copy_is_refused(sizes):
    arrays = [np.arange(size) % 7 + number + 1 for number, size in enumerate(sizes)]
    data = snapshot.dump(arrays, {})
    for back, array in zip(snapshot.load(data, {}), arrays, strict=True):
        np.testing.assert_array_equal(back, array)
    with pytest.raises(ValueError):
        snapshot.load(data[:-1], {})
