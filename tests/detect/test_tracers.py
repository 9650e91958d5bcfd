import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.detect.tracers import BUILT_IN, read_tracers
from ptrstream.model import ConfigError

TEXT = BUILT_IN.read_text(encoding="utf-8")
HEADER = "source,ion,role,min_ratio\n"


def read(folder, text, encoding="utf-8"):
    (folder / "mine.csv").write_bytes(text.encode(encoding))
    return read_tracers(folder / "mine.csv")


def test_every_built_in_row_cites_a_paper():
    rows = list(csv.DictReader(TEXT.splitlines()))
    assert len(rows) == len(read_tracers(None))
    assert all(row["reference"].startswith(("Yuan et al. 2017", "Jensen et al. 2023")) for row in rows)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        ("sep=;\n" + TEXT.replace(",", ";").replace(";0.", ";0,"), "cp1252"),
        ("Our tracers\n\n" + TEXT.replace(",", "\t").replace("min_ratio", "Min Ratio"), "utf-16"),
        (
            TEXT.replace(",0.1,", ",10%,").replace("traffic,toluene", "Traffic ,toluene") + ",,,\n# end\n",
            "utf-8",
        ),
    ],
    ids=["Excel", "German Excel", "Unicode text", "edited"],
)
def test_a_saved_copy_reads_the_same(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == read_tracers(None)


def test_three_columns_are_enough(tmp_path):
    (row,) = read(tmp_path, "ion,role,source\n(C2H6S)H+,Marker,sea\n")
    assert (row.source, row.compound, row.role, row.min_ratio) == ("sea", "C2H7S+", "marker", 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no header row"),
        (HEADER, "lists no tracers"),
        ("PK\x03\x04", "is a workbook"),
        (HEADER + "sea,C2H6S,marker", "line 2: 'C2H6S' has no charge"),
        (HEADER + "sea,C2H7S+,key", "line 2: role 'key' is not one of"),
        (HEADER + "sea,C2H7S+,expected", "line 2: the role expected needs a min_ratio"),
        (HEADER + ",C2H7S+,marker", "line 2: source is empty"),
        (HEADER + "sea,C2H7S+,marker,lots", "line 2: min_ratio 'lots' is not a number"),
        (HEADER + "sea,C2H7S+,marker,5", "line 2: min_ratio 5 is not between 0 and 1"),
        (HEADER + "sea,C2H7S+,marker,0,5", "line 2: a decimal comma"),
        (HEADER + "sea,C2H7S+,marker\nsee,C6H7+,against", "line 3: 'see' has no marker or tracer"),
        (HEADER + "Unknown,C2H7S+,marker", "line 2: 'unknown' is the answer"),
        ("source,ion,role,ratio\nsea,C2H7S+,marker,1", "line 1: write 'ratio' as min_ratio"),
        ("source,ion,role,ion\n", "line 1: has two columns 'ion'"),
        pytest.param(HEADER + "sea,C2H7S+,marker\n" * 1001, "limit of 1000 tracers", id="long"),
    ],
)
def test_a_fault_is_reported_in_one_line(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message) as caught:
        read(tmp_path, text)
    assert "mine.csv" in str(caught.value)
    assert "\n" not in str(caught.value)


@given(st.integers(0, len(TEXT)), st.text(max_size=8))
def test_a_damaged_table_is_read_or_refused(tmp_path_factory, at, junk):
    try:
        assert read(tmp_path_factory.mktemp("table"), TEXT[:at] + junk + TEXT[at + 3 :])
    except ConfigError as error:
        assert "\n" not in str(error)


def test_a_row_of_units_and_invisible_characters_are_passed_over(tmp_path):
    rows = read(tmp_path, HEADER + ",,,-\nsea,C2H7S+,marker\ns\u200bea\x1b,CH5O+,tracer\n")
    assert [row.source for row in rows] == ["sea", "sea"]
