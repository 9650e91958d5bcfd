import contextlib
import dataclasses
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.formats.files import open_file
from ptrstream.formats.wire.spectrum import MAX_HEADER_BYTES, TOPIC, Decoder, encode
from ptrstream.model import MAX_SAMPLES, Flag, InputError, MassAxis, Peak, Reagent, Setup, Spectrum
from tests.support.instrument_files import facts

MINIMAL = {"run": "r", "seq": 3, "time_ns": 1_700_000_000_123_456_789, "duration_s": 1, "dtype": "uint16"}
SETUP = Setup(
    detector="tdc",
    polarity=-1,
    sample_interval_s=1e-10,
    dead_time_s=1.5e-8,
    dead_time_corrected=True,
    scale_known=False,
    recorded=((0, 1), (2, 3)),
    peaks=(Peak("äcetone", 59.049, "C3H7O+", 3.25, 59.0, 59.1, 2.0, 30.0, True), Peak("x", 60.0)),
    transmission=((21.0, 0.1), (59.0, 1 / 3)),
    reagents=(Reagent(21.022, 500.0),),
    reactor_channels=(("voltage_v", "U[V]"),),
)
FULL = Spectrum(
    "r", 1, 2, 0.1, np.ones(3, np.float32), 0.3, 9, MassAxis(8e3, -2e2, 0.499), {}, SETUP, Flag(32769)
)


def message(samples=b"\x01\x00\x00\x01", **changes):
    return [b"ptrstream.spectrum.v1", json.dumps({**MINIMAL, **changes}).encode(), samples]


@given(
    run=st.text(max_size=20) | st.just(',"ptrstream_setup":{}}'),
    time_ns=st.integers(0, 2**63 - 1),
    dtype=st.sampled_from(["float32", "uint16", "uint32"]),
    channels=st.dictionaries(st.text(max_size=8) | st.just("ptrstream_setup"), st.floats(), max_size=5),
    setup=st.sampled_from([SETUP, Setup()]),
)
def test_a_round_trip_loses_nothing(run, time_ns, dtype, channels, setup):
    samples = np.array([0, 1, 65535], dtype)
    sent = dataclasses.replace(
        FULL, run=run, time_ns=time_ns, samples=samples, channels=channels, setup=setup
    )
    decoder, frames = Decoder(), encode(sent)
    json.loads(frames[1], parse_constant=pytest.fail)
    assert facts(decoder.decode(frames)) == facts(decoder.decode(frames)) == facts(sent)


@pytest.mark.parametrize("name", ["ionicon-breath.h5", "tofdaq-cims.h5"])
def test_a_real_file_loses_nothing(real_data, name):
    decoder = Decoder()
    with open_file(real_data / name) as file:
        assert all(facts(decoder.decode(encode(spectrum))) == facts(spectrum) for spectrum in file)


def test_a_minimal_header_with_unknown_keys_is_enough():
    spectrum = Decoder().decode(message(setup="theirs", flags=["x"], extractions=2.5e4, channels={"v": True}))
    assert (spectrum.run, spectrum.seq, spectrum.time_ns) == ("r", 3, MINIMAL["time_ns"])
    assert spectrum.samples.tolist() == [1, 256]
    assert (spectrum.ions_per_unit, spectrum.axis, spectrum.setup) == (1, None, Setup())
    assert (spectrum.extractions, spectrum.channels) == (25_000, {"v": 1.0})


def test_a_foreign_sender_may_write_nan_and_leave_out_the_exponent():
    spectrum = Decoder().decode(message(channels={"a": math.nan, "b": None}, calibration={"a": 9, "b": -1}))
    assert np.isnan(list(spectrum.channels.values())).all()
    assert spectrum.axis == MassAxis(9, -1, 0.5)


def test_samples_at_an_odd_address_are_aligned():
    assert Decoder().decode(message(memoryview(b"-\x01\x00\x00\x01")[1:])).samples.flags.aligned


def test_the_setup_is_one_object_until_it_changes():
    decoder, frames = Decoder(), encode(FULL)
    reordered = [frames[0], json.dumps(json.loads(frames[1]), sort_keys=True).encode(), frames[2]]
    first = decoder.decode(frames).setup
    assert decoder.decode(frames).setup is decoder.decode(reordered).setup is first
    for change in ({"sample_interval_s": 2e-10}, {"reagents": ()}):
        changed = dataclasses.replace(SETUP, **change)
        assert decoder.decode(encode(dataclasses.replace(FULL, setup=changed))).setup == changed
    assert decoder.decode(message()).setup == Setup()


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (message()[:2], "3 frames"),
        ([b"other", *message()[1:]], "topic"),
        ([TOPIC, b"\xff", b"ab"], "Invalid JSON"),
        ([TOPIC, b"[]", b"ab"], "object"),
        ([TOPIC, b"[" * 100_000, b"ab"], "Invalid JSON"),
        ([TOPIC, b" " * (MAX_HEADER_BYTES + 1), b"ab"], "limit"),
        ([TOPIC, b"{}", b"ab"], "run: Field required"),
        (message(b""), "samples"),
        (message(b"abc"), "samples"),
        (message(bytes(2 * MAX_SAMPLES + 2)), "samples"),
        (message(seq=-1), "seq"),
        (message(seq=True), "seq"),
        (message(time_ns=2**63), "time_ns"),
        (message(duration_s=0), "duration_s"),
        (message(duration_s=math.nan), "duration_s"),
        (message(duration_s="1"), "duration_s"),
        (message(dtype="float64"), "dtype"),
        (message(ions_per_unit=0), "ions_per_unit"),
        (message(calibration={"a": -1, "b": 0}), "calibration.a"),
        (message(channels={"a\nb": "open"}), r"channels.a\\nb"),
        (message(channels=dict.fromkeys(map(str, range(5000)), 1)), "channels"),
        (message(ptrstream_setup={"polarity": 0}), "polarity"),
        (message(ptrstream_setup={"recorded": [[0, 3]]}), "recorded"),
        (message(ptrstream_setup={"recorded": [[1, 0]]}), "recorded"),
        (message(ptrstream_setup={"peaks": [{"name": "a", "mz": -1}]}), "peaks.0"),
        (message(ptrstream_setup={"peaks": [{"name": "a", "mz": 1e300}]}), "peaks.0"),
        (message(ptrstream_setup={"peaks": [{"name": "a", "mz": 9, "ion": "Xx+"}]}), "peaks.0"),
        (message(ptrstream_setup={"peaks": [{"name": "a", "mz": 9, "summed": True}]}), "peaks.0"),
        (message(ptrstream_setup={"peaks": [{"name": "a", "mz": 9}] * 2}), "repeats"),
        (message(ptrstream_setup={"peaks": [0] * 10_001}), "10,000"),
        (message(ptrstream_setup={"transmission": [[59, 1], [21, 1]]}), "transmission"),
        (message(ptrstream_setup={"reagents": [{"mz": 21, "factor": 0}]}), "reagents"),
        (message(ptrstream_setup={"reactor_channels": [["speed", "v"]]}), "reactor_channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_in_one_line_every_time(frames, cause):
    decoder = Decoder()
    for _ in range(2):
        with pytest.raises(InputError, match=cause) as refusal:
            decoder.decode(frames)
        assert "\n" not in str(refusal.value)
    assert facts(decoder.decode(encode(FULL))) == facts(FULL)


@given(st.integers(0, 700), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_header_leaves_the_decoder_usable(place, length, patch):
    decoder, (topic, header, samples) = Decoder(), encode(FULL)
    with contextlib.suppress(InputError):
        decoder.decode([topic, header[:place] + patch + header[place + length :], samples])
    assert facts(decoder.decode([topic, header, samples])) == facts(FULL)
