"""Peak lists that are damaged, or built to exhaust the reader."""

import io
import json
import random
import struct
import tracemalloc
import zipfile

import openpyxl
import pytest

from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import ConfigError

SHEET = "xl/worksheets/sheet1.xml"
PEAK = {"name": "acetone", "center": 59.049, "multiplier": 1, "k_rate": 3.0}
INTACT = {
    ".csv": b"name,ion,mz,k,low,high,multiplier\nacetone,(C3H6O)H+,59.049,3.0,59,59.1,1\nw,H3[18O]+,,,,,\n",
    ".ipt": b"acetone\t59.049\t59.0\t59.1\t1\t3.0\n(C6H6)H+\t79.054\t79.0\t79.1\t1\t2.0\n",
    ".ionipt": json.dumps(
        [{"mode": 3, "low": 58.5, "high": 59.5, "border_peak": PEAK, "peak": [PEAK]}]
    ).encode(),
}
TOKENS = [
    b"",
    b"0",
    b"1e999",
    b"-",
    b'"',
    b",",
    b"\t",
    b"\n",
    b"(" * 999,
    b"9" * 999,
    b"\xff",
    b"\\ud800",
    b"[]",
]


def members():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["name", "mz", "k"], ["acetone", 59.049, 3]):
        book.active.append(row)
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return file.getvalue()


def mutated(data, rng):
    result = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(result))
        result[at : at + rng.randrange(4)] = rng.choice(TOKENS)
    return bytes(result)


@pytest.mark.parametrize("suffix", [*INTACT, ".xlsx"])
def test_damage_gives_usable_peaks_or_one_line(tmp_path, suffix):
    rng, path, files = random.Random(suffix), tmp_path / f"list{suffix}", members()
    for _ in range(40 if suffix == ".xlsx" else 300):
        if suffix == ".xlsx":
            path.write_bytes(zipped({**files, SHEET: mutated(files[SHEET], rng)}))
        else:
            path.write_bytes(mutated(INTACT[suffix], rng))
        try:
            assert all(0 < peak.mz <= 10_000 and peak.name.isprintable() for peak in read_peak_list(path))
        except ConfigError as error:
            assert str(error).isprintable()
            assert len(str(error)) < len(str(path)) + 400


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_member_that_understates_its_size_is_not_inflated(tmp_path, method):
    data = bytearray(zipped({"[Content_Types].xml": bytes(30_000_000)}, method))
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 100)
    (path := tmp_path / "list.xlsx").write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(ConfigError, match="damaged"):
            read_peak_list(path)
        assert tracemalloc.get_traced_memory()[1] < 15_000_000
    finally:
        tracemalloc.stop()


def test_empty_cells_far_to_the_right_are_bounded(tmp_path):
    files = members()
    rows = "".join(f'<row r="{n}"><c r="XFD{n}"/></row>' for n in range(3, 5_000))
    files[SHEET] = files[SHEET].replace(b"</sheetData>", rows.encode() + b"</sheetData>")
    (path := tmp_path / "list.xlsx").write_bytes(zipped(files))
    with pytest.raises(ConfigError, match="cells"):
        read_peak_list(path)


def test_a_row_of_endless_cells_is_refused_unread(tmp_path):
    files = members()
    files[SHEET] = files[SHEET].replace(b"</row>", b"<c/>" * 1_000_000 + b"</row>", 1)
    (path := tmp_path / "list.xlsx").write_bytes(zipped(files))
    with pytest.raises(ConfigError, match="too many cells"):
        read_peak_list(path)
