import csv
import datetime
import io
import os
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import MAX_PEAKS, ConfigError, Peak

ROWS = [
    ["name", "ion", "mz", "k", "low", "high", "multiplier", "sensitivity", "note"],
    ["acétone", "C3H6OH+", 59.049, 3.25, 59.02, 59.08, None, 25.125, "a, b; c"],
    ["1,3-unknown", None, 101.125, None, None, None, 1.125, None, "two\nlines"],
    ["m107", None, 107, None, None, None, None, None, None],
]
PEAKS = (
    Peak("acétone", pytest.approx(59.0491, abs=1e-4), "C3H7O+", 3.25, 59.02, 59.08, sensitivity=25.125),
    Peak("1,3-unknown", 101.125, multiplier=1.125),
    Peak("m107", 107, low=106.5, high=107.5, summed=True),
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="p.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return read_peak_list(tmp_path / name)

    return read


def as_csv(rows, delimiter=",", mark=".", newline="\r\n"):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows(
        [str(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    return out.getvalue().replace("\r\n", newline)


def as_xlsx(*sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("mark", ".,")
def test_every_locale_gives_the_same_peaks(read, encoding, delimiter, mark):
    assert read(as_csv(ROWS, delimiter, mark), encoding) == PEAKS


@pytest.mark.parametrize("newline", ["\n", "\r", "\r\r\n"])
def test_titles_comments_and_empty_rows(read, newline):
    rows = [
        ["Peaks, spring; v2"],
        ["mass", "see below"],
        [],
        ROWS[0],
        [None] * 9,
        ["# off", "NO+"],
        *ROWS[1:],
    ]
    assert read(as_csv(rows, ";", ",", newline)) == PEAKS
    assert read("sep=;" + newline + as_csv(rows, ";", ",", newline)) == PEAKS


@pytest.mark.parametrize(
    "text",
    [
        "Compound,M/Z,Formula,k (10⁻⁹ cm³ s⁻¹)\nacetone,59.05,C₃H₇O⁺,3.25",
        " NAME , Mass [Th], formula, k_rate\nacetone, 59.049, C3H6O, 3.25",
        "name,formula,ion,mass,m/z,k [cm3/s]\nacetone,C3H6O,C3H7O+,58.04,59,3.25e-9",
        "name;ion;k;multiplier\nacetone;(C3H6O)H+;3,25E-09;NA",
        "name,ion,k_1e-9_cm3_s\nacetone,C3H7O+,3.25",
    ],
)
def test_headers_and_units(read, text):
    assert read(text) == (Peak("acetone", pytest.approx(59.0491, abs=1e-4), "C3H7O+", 3.25),)


def test_a_single_column(read):
    assert [(p.name, p.mz) for p in read("mz\n59,049\n69")] == [("m59.049", 59.049), ("m69", 69)]
    assert [p.name for p in read("ion\nC3H6OH+")] == ["C3H7O+"]


def test_repeated_names_stay_unique(read):
    peaks = read("name,mz\na,59.049\na,69\na,69\na_69,70")
    assert [peak.name for peak in peaks] == ["a_59.049", "a_69_2", "a_69_3", "a_69"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,ion,mz\n\nacetone,C3H7O+,59.013", "line 3: C3H7O\\+ is at m/z 59.0491, but mz says 59.013"),
        ("name,ion\nacetone,C3H6O", "line 2: .*no charge.*C3H7O\\+"),
        ("name,formula,mass\nacetone,C3H6O,58.042", "no charge"),
        ("name,mz\nacetone,", "needs an ion or an mz"),
        ("name,mz\nacetone,59,049", "more cells"),
        ("name,mz,k\nacetone,59,05", "decimals of the cell before"),
        ("name,mz\nacetone,59049", "outside the range"),
        ("name,mz\nacetone,inf", "not a number"),
        ("mz,k\n59,2e-15", "1e-9 cm3/s"),
        ("mz,k (1e-10 cm3/s)\n59,19", "line 1: .*must be in 1e-9"),
        ("mz,sensitivity (cps/ppb)\n59,900", "ncps/ppb"),
        ("mz,low (ppm),high (ppm)\n59,50,70", "must be in m/z"),
        ("mz,sensitivty\n59,20", "did you mean sensitivity"),
        ("mz,k,K\n59,2,3", "two columns"),
        ("mz,low\n59,58", "go together"),
        ("mz,low,high\n59,60,61", "does not hold"),
        ('mz,multiplier\n59.049,"1,500"', "ambiguous"),
        ("mz;multiplier\n59;1.500", "ambiguous"),
        ('mz,name\n59,"a\n69,b\n', "line 2: a quotation mark"),
        ("acetone,59.049", "no header"),
        ("name,mz\n", "no peaks"),
        ("", "no peaks"),
        (b"\x89HDF\r\n\x1a\n", "instrument file"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"PK\x03\x04broken", "damaged"),
        pytest.param("mz\n" + "59.1\n" * (MAX_PEAKS + 1), "limit of 10000", id="many"),
        pytest.param(" " * 10_000_001, "limit of 10 MB", id="large"),
    ],
)
def test_faults_name_file_line_and_cause(read, text, message):
    with pytest.raises(ConfigError, match=message) as caught:
        read(text)
    assert "p.csv" in str(caught.value)


@pytest.mark.skipif(os.name == "nt", reason="Windows takes its own code page")
@pytest.mark.parametrize(("word", "encoding"), [("ацетон", "cp1251"), ("丙酮", "gbk"), ("アセトン", "cp932")])
def test_an_unknown_code_page_matters_only_in_a_name(read, word, encoding):
    assert read(f"name,mz,note\na,59.049,{word}", encoding) == (Peak("a", 59.049),)
    with pytest.raises(ConfigError, match=r"line 2: .*UTF-8"):
        read(f"name,mz\n{word},59.049", encoding)


def test_a_workbook_with_notes_and_a_title(read):
    assert read(as_xlsx([["notes"], ["mass"]], [["Title"], [], *ROWS]), name="p.xlsx") == PEAKS


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ([[["mz", "k"], [59, "=1+2"]]], "sheet 'Sheet1', row 2: k: '=1\\+2' is not a number"),
        ([[["mz", "k"], [59, datetime.date(2024, 3, 2)]]], "not a number"),
        ([ROWS, ROWS], "both hold a list"),
        ([[["nothing"]]], "no header"),
    ],
)
def test_workbook_faults(read, sheets, message):
    with pytest.raises(ConfigError, match=message):
        read(as_xlsx(*sheets), name="p.xlsx")


def test_a_zip_bomb_is_not_unpacked(read):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 21_000_000)
    with pytest.raises(ConfigError, match="unpacks to more"):
        read(out.getvalue(), name="p.xlsx")


@given(
    st.integers(0, 200), st.integers(0, 9), st.binary(max_size=4), st.sampled_from(["csv", "ipt", "ionipt"])
)
def test_a_damaged_list_gives_peaks_or_one_line(tmp_path_factory, at, cut, noise, suffix):
    data = {
        "csv": as_csv(ROWS),
        "ipt": "a\t59.049\t59\t59.1\t1\t2\n" * 5,
        "ionipt": '[{"mode":3,"low":58,"high":60,"border_peak":{"center":59},"peak":[{"center":59.05}]}]',
    }[suffix].encode()
    path = tmp_path_factory.mktemp("list") / f"p.{suffix}"
    at %= len(data)
    path.write_bytes(data[:at] + noise + data[at + cut :])
    try:
        peaks = read_peak_list(path)
    except ConfigError as error:
        assert str(error).isprintable()
    else:
        assert len({peak.name for peak in peaks}) == len(peaks) > 0


def test_columns_for_compounds_without_a_standard(tmp_path):
    header = "ion;Fraction;cluster weight;Polarizability (Å³);dipole moment [D]\n"
    (tmp_path / "p.csv").write_text(header + "C6H7+;0,9;0;10,3;0\nC3H7O+;;;;\n", encoding="utf-8")
    given, plain = read_peak_list(tmp_path / "p.csv")
    assert (given.fraction, given.cluster_weight, given.polarizability_a3, given.dipole_d) == (
        0.9,
        0,
        10.3,
        0,
    )
    assert (plain.fraction, plain.cluster_weight, plain.polarizability_a3, plain.dipole_d) == (None,) * 4
    for row, message in (("C6H7+;90;;;", "fraction: 90 is outside"), ("C6H7+;;;10,3;", "go together")):
        (tmp_path / "p.csv").write_text(header + row, encoding="utf-8")
        with pytest.raises(ConfigError, match=message):
            read_peak_list(tmp_path / "p.csv")


@pytest.mark.parametrize(
    "units",
    [
        [None, None, "-", "-", "-", "-", "-", "-", None],
        ["Units", None, "[Th]", "(1e-9 cm3/s)", "Th", "Th", None, "ncps/ppb", "text"],
    ],
)
def test_a_row_of_units_below_the_header(read, units):
    rows = [ROWS[0], units, *ROWS[1:]]
    assert read(as_csv(rows)) == read(as_xlsx(rows), name="p.xlsx") == PEAKS


@pytest.mark.parametrize(
    ("row", "cause"),
    [(",Th,cps/ppb", "line 1: .* must be in ncps/ppb"), (",,5", "line 2"), (",about 59,", "line 2")],
)
def test_another_unit_or_a_broken_first_peak_is_not_passed_over(read, row, cause):
    with pytest.raises(ConfigError, match=cause):
        read(f"name,mz,sensitivity\n{row}\nacetone,59.049,20\n")


def test_the_path_may_be_text(tmp_path):
    (tmp_path / "list.csv").write_text("name,ion\nbenzene,C6H7+\n", "utf-8")
    assert [peak.ion for peak in read_peak_list(str(tmp_path / "list.csv"))] == ["C6H7+"]
