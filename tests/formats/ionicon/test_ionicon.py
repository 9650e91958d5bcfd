"""Ionicon's messages against the simulator's truth, and against damage."""

import json
import math
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.formats.ionicon.cycle import MAX_PAYLOAD_BYTES, read_cycle
from ptrstream.formats.ionicon.settings import read_settings
from ptrstream.model import InputError, Reagent
from ptrstream.sources.ionicon.cycles import CyclePosition
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.writers.ionicon_payload import cycle_payload, settings_payload
from tests.support.ionicon_messages import decode, fuzz, payloads, simulated
from tests.support.simulated import Run, scenario

pytestmark = pytest.mark.filterwarnings("error")
ANALOG = {"kind": "adc", "ions_per_unit": 0.125, "pulse_spread": 0.4}


def assert_same_ions(found, wanted):
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one.samples * one.ions_per_unit, other.samples * other.ions_per_unit, 1e-6)


@pytest.mark.parametrize("detector", [{"kind": "tdc"}, ANALOG])
@pytest.mark.parametrize("duration_s", [1.0, 0.1, 0.333, 5.0])
def test_a_cycle_keeps_ions_times_channels_and_settings(detector, duration_s):
    wanted = simulated(detector=detector, duration_s=duration_s)
    found, events = decode([settings_payload(wanted[0].setup), *payloads(wanted)])
    assert events == []
    assert_same_ions(found, wanted)
    for one, other in zip(found, wanted, strict=True):
        assert (one.time_ns, one.duration_s, one.axis) == (other.time_ns, duration_s, other.axis)
        assert {name: one.channels[name] for name in other.channels} == pytest.approx(other.channels)
        assert one.setup is found[0].setup
    for name in ("reagents", "transmission", "reactor_channels", "scale_known"):
        assert getattr(found[0].setup, name) == getattr(wanted[0].setup, name)
    assert found[0].setup.dead_time_corrected == (detector is ANALOG)


def test_the_engine_finds_the_true_ppb_in_the_stream():
    scene = scenario([{"name": "acetone", "ion": "C3H7O+", "ppb": 50, "k": 3.0}], detector={"kind": "adc"})
    spectra, truths = zip(*Instrument(scene).run(), strict=True)
    found, _ = decode([settings_payload(spectra[0].setup), *payloads(spectra)])
    engine = Engine(Config())
    run = Run(
        [engine.process(replace(s, setup=replace(s.setup, peaks=spectra[0].setup.peaks))) for s in found],
        truths,
    )
    assert abs(run.bias("acetone", "ppb")) < 0.03


def in_counts(spectrum):
    payload, samples = payloads([spectrum])[0], (spectrum.samples * spectrum.ions_per_unit).astype(">f4")
    return payload[:52] + samples.tobytes() + payload[52 + samples.nbytes :]


def without_peaks(spectra):
    return [replace(spectrum, setup=replace(spectrum.setup, peaks=())) for spectrum in spectra]


def test_the_traces_show_that_spectra_are_in_counts():
    wanted = simulated(detector=ANALOG, duration_s=0.2)
    assert_same_ions(decode(map(in_counts, wanted))[0], wanted)


def test_a_unit_without_evidence_is_flagged_until_it_is_configured():
    wanted = without_peaks(simulated(detector=ANALOG, duration_s=0.2))
    found, events = decode(map(in_counts, wanted))
    assert not any(spectrum.setup.scale_known for spectrum in found)
    assert sum("source.unit" in event.message for event in events) == 1
    found, _ = decode(map(in_counts, wanted), unit="counts")
    assert all(spectrum.setup.scale_known for spectrum in found)
    assert_same_ions(found, wanted)


def test_jitter_does_not_make_raw_counts_look_corrected():
    wanted = simulated(20, {"kind": "tdc"}, duration_s=0.1)
    jitter_s = np.random.default_rng(1).uniform(0, 0.008, 20)
    found, _ = decode(cycle_payload(s, s.seq + 1, s.seq * 0.1 + jitter_s[s.seq]) for s in wanted)
    assert {(s.duration_s, s.setup.dead_time_corrected) for s in found} == {(0.1, False)}


def test_a_lone_cycle_is_flagged_unless_the_duration_is_configured():
    messages = payloads(simulated(1, duration_s=0.2))
    assert not decode(messages)[0][0].setup.scale_known
    (spectrum,), _ = decode(messages, duration_s=0.2)
    assert (spectrum.duration_s, spectrum.setup.scale_known) == (0.2, True)


def test_the_index_channel_picks_the_setting():
    sets = [
        {"PriIonSetMasses": [mz, 0], "PriIonSetMultiplier": [f, 0]}
        for mz, f in ((21, 488), (0, 0), (31, 270))
    ]
    settings = json.dumps({"DataElement": {"Value": {"PISets": {"PiSets": sets}}}}).encode()
    spectra = [replace(s, channels={**s.channels, "PrimionIdx[]": s.seq}) for s in simulated(3)]
    found, _ = decode([settings, *payloads(spectra)])
    assert [s.setup.reagents for s in found] == [(Reagent(21, 488),), (), (Reagent(31, 270),)]


def test_gaps_repeats_idle_cycles_and_new_measurements():
    spectra = simulated(9)
    a, idle = payloads(spectra), cycle_payload(spectra[0], 0, 0)
    again = [cycle_payload(spectra[7], 1, 0), cycle_payload(spectra[8], 2, 1)]
    found, events = decode(
        [settings_payload(spectra[0].setup), a[1], a[2], a[2], a[5], idle, idle[:48], *again]
    )
    assert [s.seq for s in found] == [2, 3, 6, 1, 2]
    assert found[0].run == found[2].run != found[3].run == found[4].run
    assert [(e.type, e.data.get("missed")) for e in events] == [("gap", 2), ("idle", None), ("source", None)]


def test_a_measurement_that_began_while_nothing_listened_is_a_gap():
    spectra = simulated(2)
    last = CyclePosition("earlier", 1, spectra[0].time_ns - 10**11, 0.0)
    found, events = decode([cycle_payload(s, s.seq + 4, s.seq + 3) for s in spectra], last)
    assert found[0].run != "earlier"
    assert events[0].data["missed"] == 3
    assert "whatever followed cycle 1 of 'earlier'" in events[0].message


def test_every_cut_of_a_message_is_refused():
    (payload,) = payloads(simulated(1))
    for length in [*range(60), *range(len(payload) - 900, len(payload))]:
        with pytest.raises(InputError, match="are left"):
            read_cycle(payload[:length])


def test_counts_and_sizes_past_the_limits_allocate_nothing():
    (payload,) = payloads(simulated(1))
    names = payload[:48] + struct.pack(">if3i", 1, 1, 0, 0, 0) + bytes(72) + struct.pack(">i", 2**31 - 1)
    cases = {
        "needs 8,589,934,588 bytes": payload[:48] + struct.pack(">i", 2**31 - 1),
        "limit of 18,448 names": names + bytes(10**6),
        "more than the limit": bytes(MAX_PAYLOAD_BYTES + 1),
    }
    tracemalloc.start()
    try:
        for cause, case in cases.items():
            with pytest.raises(InputError, match=cause):
                read_cycle(case)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@given(st.binary(max_size=200) | st.sampled_from([b"[" * 100_000, b"9" * 10_000, b'{"DataElement": 1}']))
def test_noise_is_refused_in_one_line(payload):
    with pytest.raises(InputError, match=r"\A.+\Z"):
        read_settings(payload)
    with pytest.raises(InputError, match=r"\A.+\Z"):
        read_cycle(struct.pack(">4d", 1, 1, 3.8e9, 0) + payload)


def test_damaged_streams_give_valid_spectra_or_events():
    refused = 0
    for spectra, events in fuzz(seed=1, rounds=300):
        refused += any(event.type == "bad_message" for event in events)
        for spectrum in spectra:
            assert 0 < spectrum.time_ns < 2**63
            assert 0 < spectrum.duration_s < math.inf
            assert 0 < spectrum.ions_per_unit < math.inf
    assert 0 < refused < 300
