"""The forwarder's records and messages: exact when intact, refused in one line when not."""

import json
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ptrstream.formats.wire import session as wire_session
from ptrstream.formats.wire.record import MAX_TEXT_BYTES, BrokenRecord, Packer, Unpacker
from ptrstream.formats.wire.session import (
    MessageKind,
    RecordAssembler,
    SessionMessage,
    SessionRequest,
    parse_message,
    parse_request,
    pieces,
)
from ptrstream.formats.wire.spectrum import Decoder, encode
from ptrstream.model import MAX_SAMPLES, Event, InputError, MassAxis, Peak, Setup, Spectrum
from tests.support.instrument_files import facts

SETUP = Setup("tdc", peaks=tuple(Peak(f"m{mz}", mz + 0.01) for mz in range(20, 23)), recorded=((0, 1),))
HEAD = struct.Struct("<IIIB")


def spectrum(samples, setup=SETUP, channels=None):
    return Spectrum("a", 1, 10**18, 0.1, samples, 2.0, 100, MassAxis(5.0, 1.0), channels or {"U": 6.0}, setup)


def record(text, counts=(0, 0, 0), packed=b""):
    stream = zlib.compressobj(1)
    text = stream.compress(text) + stream.flush(zlib.Z_SYNC_FLUSH)
    return HEAD.pack(len(text), *counts) + text + packed


def mutated(data):
    def apply(edits):
        result = bytearray(data)
        for at, cut, patch in edits:
            result[at : at + cut] = patch
        return bytes(result)

    tokens = st.sampled_from([b"1e999", b"-1", b"null", b"[" * 2_000, b"9" * 5_000, b'"', b"\n", b"\xff" * 4])
    edit = st.tuples(st.integers(0, len(data)), st.integers(0, 4), st.binary(max_size=4) | tokens)
    return st.lists(edit, min_size=1, max_size=3).map(apply)


def refusal(parse, data):
    try:
        parse(data)
    except InputError as error:
        return str(error)
    return ""


@given(
    st.lists(
        st.tuples(
            arrays(st.sampled_from(["f4", "u2", "u4"]), st.integers(1, 70)),
            st.sampled_from([SETUP, Setup(), None]),
            st.text(),
        ),
        max_size=5,
    )
)
def test_a_session_restores_every_bit_and_position(items):
    packer, unpacker = Packer(), Unpacker(Decoder())
    for samples, setup, text in items:
        sent = spectrum(samples, setup) if setup else Event("note", 5, text, {"path": text})
        got = unpacker.unpack(packer.pack(sent, text))
        assert facts(got) == facts(sent) if setup else got == sent
        assert unpacker.position == text


def test_what_repeats_is_not_sent_again():
    setup = Setup(peaks=tuple(Peak(f"m{n}", 20 + n / 7) for n in range(2_000)))
    item = spectrum(np.zeros(600_000, np.float32), setup, {f"Channel {n} [V]": n / 7 for n in range(200)})
    packer = Packer()
    first, _, later = (len(packer.pack(item, "position")) for _ in range(3))
    assert later < 500 < 10_000 < first


def test_pieces_join_in_order_and_within_the_limit(monkeypatch):
    data, assembler = bytes(range(256)) * 64, RecordAssembler()
    parts = [SessionMessage(kind, 1, number, body) for number, (kind, body) in enumerate(pieces(data))]
    assert [assembler.add(parse_message(part.frames())) for part in parts] == [None, data]
    with pytest.raises(BrokenRecord, match="out of turn"):
        assembler.add(parts[1])
    monkeypatch.setattr(wire_session, "MAX_RECORD_BYTES", 100)
    with pytest.raises(BrokenRecord, match="over the limit"):
        RecordAssembler().add(parts[0])


@pytest.mark.parametrize("counts", [None, (MAX_SAMPLES + 1, 0, 4), (8, 8, 4), (8, 2**31, 4), (8, 8, 255)])
def test_a_bomb_is_refused_before_it_is_inflated(counts):
    zeros = bytes(40_000_000)
    bomb = record(b'""\n{}\n', counts, zlib.compress(zeros, 1)) if counts else record(zeros)
    tracemalloc.start()
    try:
        with pytest.raises(BrokenRecord):
            Unpacker(Decoder()).unpack(bomb)
        assert tracemalloc.get_traced_memory()[1] < (1_000_000 if counts else 3 * MAX_TEXT_BYTES)
    finally:
        tracemalloc.stop()


INTACT = Packer().pack(spectrum(np.arange(40, dtype=np.uint16)), "17")
TEXT_END = HEAD.size + HEAD.unpack_from(INTACT)[0]
INTACT_TEXT = zlib.decompressobj().decompress(INTACT[HEAD.size : TEXT_END])
EVENT_TEXT = (
    b'"1"\n' + json.dumps({"type": "a", "time_ns": 1, "message": "b", "data": {"c": 1}}).encode() + b"\n"
)
FRAMES = encode(spectrum(np.arange(40, dtype=np.uint16)))
PARSERS = {
    "record": (INTACT, lambda data: Unpacker(Decoder()).unpack(data)),
    "text": (
        INTACT_TEXT,
        lambda data: Unpacker(Decoder()).unpack(
            record(data, HEAD.unpack_from(INTACT)[1:], INTACT[TEXT_END:])
        ),
    ),
    "event": (EVENT_TEXT, lambda data: Unpacker(Decoder()).unpack(record(data))),
    "header": (FRAMES[1], lambda data: Decoder().decode([FRAMES[0], data, FRAMES[2]])),
    "ask": (SessionRequest(daemon="d" * 16, position="1", timezone="UTC").body(), parse_request),
    "head": (
        SessionMessage(MessageKind.ACK, 1).frames()[1],
        lambda data: parse_message([wire_session.TOPIC, data, b""]),
    ),
}


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=80)
@given(data=st.data())
def test_damage_gives_a_value_or_one_short_line(name, data):
    intact, parse = PARSERS[name]
    assert refusal(parse, intact) == ""
    message = refusal(parse, data.draw(mutated(intact)))
    assert message.isprintable()
    assert len(message) < 400
