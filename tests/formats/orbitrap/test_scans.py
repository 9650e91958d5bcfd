import json
import math
import socket
import sys
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.config import load_config
from ptrstream.formats.files import find_files, open_file
from ptrstream.formats.spectrum_file import DamagedSpectrum
from ptrstream.formats.wire.record import Packer, Unpacker
from ptrstream.formats.wire.spectrum import MAX_POINTS, TOPIC, Decoder, encode
from ptrstream.model import Flag, InputError, Setup, Spectrum
from tests.cli.commands import call
from tests.support.scan_files import MZ, START_NS, content, mzml, scan, term


def read(path, **options):
    with open_file(path, **options) as file:
        return list(file)


def test_the_velos_file_holds_bromine_and_proves_its_zone(real_data):
    spectra = read(real_data / "orbitrap-velos.raw", timezone=timezone(timedelta(hours=9)))
    assert [(s.seq, s.setup.polarity, s.centroided, s.flags) for s in spectra] == [
        (seq, -1, False, 0) for seq in range(77)
    ]
    first = spectra[0]
    assert first.mz[first.samples.argmax()] == pytest.approx(159.835, abs=1e-3)
    # The operator named the acquisition "20210122 1028", two hours east of Greenwich.
    assert f"{datetime.fromtimestamp(first.time_ns / 1e9, UTC):%Y%m%d %H%M}" == "20210122 0828"


def test_the_nitrate_file_has_only_local_time(real_data):
    path = real_data / "orbitrap-nitrate.raw"
    (first, _), (zoned, _) = read(path), read(path, timezone=timezone(timedelta(hours=2)))
    assert first.mz[first.samples.argmax()] == pytest.approx(61.9884, abs=1e-4)
    assert first.setup.resolution_at_200 == 120_000
    assert (first.flags, zoned.flags) == (Flag.TIME_ZONE_ASSUMED, 0)
    assert first.time_ns - zoned.time_ns == 7200 * 10**9


@pytest.mark.parametrize("share", [0.001, 0.5, 0.99, 0.997])
@pytest.mark.parametrize("full_size", [False, True])
def test_half_a_raw_file_is_refused(real_data, tmp_path, share, full_size):
    whole = (real_data / "orbitrap-velos.raw").read_bytes()
    part = whole[: int(len(whole) * share)]
    (tmp_path / "a.raw").write_bytes(part.ljust(len(whole) * full_size, b"\0"))
    with pytest.raises(InputError, match="incomplete"):
        read(tmp_path / "a.raw")


def test_mzml_gives_its_survey_scans_without_the_network(tmp_path, monkeypatch):
    tried = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *place, **_: tried.append(place) or [])
    scans = [scan(0), scan(1, level=2), scan(2, sign=1, mode="centroid", packed=False), scan(3, mz=[])]
    spectra = read(mzml(tmp_path / "a.mzML", scans))
    assert [(s.seq, s.time_ns - START_NS, s.setup.polarity, s.centroided) for s in spectra] == [
        (0, 0, -1, False),
        (1, 6 * 10**9, 1, True),
        (2, 9 * 10**9, -1, False),
    ]
    assert [s.duration_s for s in spectra] == pytest.approx([3, 3, 3])
    assert (spectra[1].mz.tolist(), spectra[1].samples.tolist()) == (MZ.tolist(), [3] * 5)
    assert spectra[0].setup is spectra[2].setup
    assert spectra[0].setup.resolution_at_200 == 120_000
    assert not tried


@pytest.mark.parametrize(("mz", "centroided"), [([62, 80, 125, 188], True), ([62, 62.1, 62.2, 62.3], False)])
def test_centroids_that_are_called_a_profile_are_recognised(tmp_path, mz, centroided):
    assert read(mzml(tmp_path / "a.mzML", [scan(0, mz=mz)]))[0].centroided is centroided


@pytest.mark.parametrize("start", ["2024-06-01T12:00:00", None])
def test_a_doubtful_start_is_flagged_and_noted(tmp_path, start):
    with open_file(mzml(tmp_path / "a.mzML", start=start)) as file:
        assert next(iter(file)).flags == Flag.TIME_ZONE_ASSUMED
        assert "start time" in file.notes[0]


@pytest.mark.parametrize(
    "change",
    [
        ("<binary>", "<binary>AAAA"),
        ('Length="5"', 'Length="6"'),
        ("negative scan", "other"),
        ("UO:0000031", "UO:0000001"),
        ("zlib compression", "MS-Numpress linear prediction compression"),
    ],
)
def test_a_damaged_scan_costs_only_itself(tmp_path, change):
    with open_file(mzml(tmp_path / "a.mzML", [scan(0), scan(1).replace(*change), scan(2)])) as file:
        items = list(file.salvage())
    assert list(map(type, items)) == [Spectrum, DamagedSpectrum, Spectrum]
    assert "a.mzML: spectrum 1: " in str(items[1].error)


def test_broken_xml_far_into_a_file_costs_one_scan(tmp_path):
    scans = list(map(scan, range(200)))
    scans[150] = scans[150].replace("</scanList>", "</scan")
    with open_file(mzml(tmp_path / "a.mzML", scans)) as file:
        assert [item.seq for item in file.salvage() if isinstance(item, DamagedSpectrum)] == [150]


def test_terms_may_come_from_a_shared_group(tmp_path):
    negative = term(1000129, "negative scan")
    path = mzml(tmp_path / "a.mzML", [scan(0).replace(negative, '<referenceableParamGroupRef ref="g"/>')])
    group = f'<referenceableParamGroup id="g">{negative}</referenceableParamGroup>'
    head = f"<referenceableParamGroupList>{group}</referenceableParamGroupList><run "
    path.write_text(path.read_text(encoding="utf-8").replace("<run ", head), encoding="utf-8")
    assert read(path)[0].setup.polarity == -1


def test_broken_xml_near_the_start_is_refused(tmp_path):
    with pytest.raises(InputError, match="damaged"):
        read(mzml(tmp_path / "a.mzML", [scan(0), scan(1).replace("</scanList>", "</scan"), scan(2)]))


@pytest.mark.parametrize("name", ["a.raw", "a.mzML"])
@pytest.mark.parametrize("data", [b"", b"text" * 2000, b"<mzML><run></mzML>", None])
def test_a_bad_file_gets_one_line(tmp_path, capsys, name, data):
    if data is not None:
        (tmp_path / name).write_bytes(data)
    status, _, lines = call(capsys, "inspect", tmp_path / name)
    assert status
    assert len(lines) == 1
    assert name in lines[0]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyteomics.mzml", None)
    with pytest.raises(InputError, match=r"pip install .*\[orbitrap\]"):
        read(mzml(tmp_path / "a.mzML"))


def test_inspect_init_and_replay(tmp_path, capsys):
    path = mzml(tmp_path / "in" / "a.mzML", 5, start="2024-06-01T12:00:00")
    assert "120000 at m/z 200" in call(capsys, "inspect", path)[1]
    assert call(capsys, "init", path, "--out", tmp_path / "a.toml")[0] == 0
    assert load_config(tmp_path / "a.toml").source.kind == "files"
    options = ("--folder", tmp_path / "out", "--speed", "max", "--spectra-per-file", 2)
    assert call(capsys, "replay", path, *options)[0] == 0
    files = find_files([tmp_path / "out"])
    assert len(files) == 3
    assert [content(s) for file in files for s in read(file)] == list(map(content, read(path)))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(1, 6000), max_size=20), st.sampled_from([1, -1]), st.booleans())
def test_messages_and_records_lose_nothing(mz, polarity, centroided):
    setup, values = Setup(polarity=polarity, resolution_at_200=1e5), np.array(mz, np.float32)
    sent = Spectrum("a", 0, 1, 1.0, values, setup=setup, mz=np.sort(mz), centroided=centroided)
    assert content(Decoder().decode(encode(sent))) == content(sent)
    assert content(Unpacker(Decoder()).unpack(Packer().pack(sent, ""))) == content(sent)


def foreign(mz=(62, 63), count=2, **changes):
    header = {"run": "a", "seq": 0, "time_ns": 1, "duration_s": 1, "dtype": "float32"}
    header |= {"mz_dtype": "float64", "polarity": -1.0, **changes}
    return [TOPIC, json.dumps(header).encode(), bytes(4 * count), np.array(mz, "<f8").tobytes()]


def test_a_foreign_sender_needs_two_more_keys():
    spectrum = Decoder().decode(foreign())
    assert (spectrum.mz.tolist(), spectrum.setup.polarity) == ([62, 63], -1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mz": (63, 62)}, "rising"),
        ({"mz": (62, math.nan)}, "finite"),
        ({"count": 3}, "not 3 float64"),
        ({"count": MAX_POINTS + 1}, "limited"),
        ({"polarity": None}, "polarity"),
        ({"mz_dtype": None}, "mz_dtype"),
    ],
)
def test_a_bad_sparse_message_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Decoder().decode(foreign(**changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"<scan>": "<scan>" + term(1000127, "centroid spectrum")},
        {term(1000515, "intensity array"): term(1000786, "non-standard data array", "intensity array")},
        {"<run ": '<referenceableParamGroup id="unused"><cvParam/></referenceableParamGroup><run '},
        {"<binaryDataArrayList>": "", "</binaryDataArrayList>": ""},
    ],
)
def test_an_oddly_written_mzml_reads_like_a_plain_one(tmp_path, changes):
    path = mzml(tmp_path / "a.mzML")
    expected, text = list(map(content, read(path))), path.read_text("utf-8")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, "utf-8")
    assert list(map(content, read(path))) == expected
