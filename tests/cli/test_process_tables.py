import csv
import math
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.campaign.process.run import BatchRun, ProcessOptions
from ptrstream.cli.progress import Progress
from ptrstream.formats.tables.times import TimeStampReader, number_format

REACTOR = "[reactor]\nlength_cm = 9.5\nvoltage_v = 450\npressure_mbar = 2.0\ntemperature_c = 50\n"
PEAKS = "name,ion,mz,k\nketone,,59.049,3\n"
# Taipale 2008, Eq. 3, with the paper's 120 us at 2.0 hPa and 50 C: 1500 cps on 10,000 x 487.
PPB = 1e9 * 1500 / (3e-9 * 120e-6 * 4.483e16 * 4.87e6)
START = "2024-06-14T10:00:00.000000Z"


@pytest.fixture
def process(tmp_path, capsys):
    def process(table, config="", peaks=PEAKS, encoding="utf-8", ok=True, values="ppb,cps,cps_err"):
        (tmp_path / "t.csv").write_bytes(table.encode(encoding))
        (tmp_path / "c.toml").write_text(REACTOR + config, encoding="utf-8")
        (tmp_path / "p.csv").write_text(peaks or "", encoding="utf-8")
        listed = tmp_path / "p.csv" if peaks else None
        run = BatchRun(ProcessOptions(tmp_path / "o.csv", tmp_path / "c.toml", listed, values), Progress())
        assert run.write([tmp_path / "t.csv"]) == ok
        process.said = capsys.readouterr().err
        process.text = (tmp_path / "o.csv").read_text(encoding="utf-8-sig") if ok else ""
        return list(csv.DictReader(process.text.splitlines()))

    return process


def table(header="time,m21,m59", times=("2024-06-14T10:00:00Z", "2024-06-14T10:00:04Z"), cells="10000,1500"):
    return header + "\n" + "".join(f"{time},{cells}\n" for time in times)


@pytest.mark.parametrize(
    "heading", ["m59", "m/z 59", "M59 (cps)", "59", "mz59.00", "Ketone", "acetone (m59)"]
)
def test_a_quadrupole_has_a_flat_transmission_and_shares_its_time(process, heading):
    row = process(table(f"time,m21,{heading}"))[0]
    assert float(row["ketone_ppb"]) == pytest.approx(PPB, rel=0.015)
    assert float(row["ketone_cps_err"]) == pytest.approx(math.sqrt(1500 / 2))


def test_dwell_times_give_the_errors(process):
    rows = process(table(), "[tables]\ndwell_s = 1\ndwell_by_mz = [[21, 0.1]]", peaks=None)
    assert [float(rows[0][f"m{mz}_cps_err"]) for mz in (21, 59)] == pytest.approx([1e5**0.5, 1500**0.5])


def test_the_duty_cycle_is_corrected_exactly_once(process):
    header = "t_start,H3[18O]+,C3H6OH+"
    raw = process(table(header))[0]
    cells = f"{10000 * (100 / 21.022) ** 0.5},{1500 * (100 / 59.049) ** 0.5}"
    corrected = process(table(header, cells=cells), "[tables]\nduty_cycle_mz = 100")[0]
    for row in (raw, corrected):
        assert float(row["ketone_ppb"]) == pytest.approx(PPB * (21.022 / 59.049) ** 0.5, rel=0.015)
        assert float(row["ketone_cps_err"]) == pytest.approx(math.sqrt(1500 / 4), rel=1e-4)


@pytest.mark.parametrize(
    "times",
    [
        ("1718359200", "1718359204"),
        ("1718359200000", "1718359204000"),
        ("3801204000", "3801204004"),
        ("45457.4166666667", "45457.4167129630"),
        ("739417.4166666667", "739417.4167129630"),
        ("14.06.2024 10:00:00", "14.06.2024 10:00:04"),
        ("6/14/2024 10:00 AM", "6/14/2024 1:00 PM"),
        ("14-Jun-2024 10:00:00", "14-Jun-2024 10:00:04"),
        ("2024-06-14 12:00:00+02:00", "2024-06-14 12:00:04+02:00"),
    ],
)
def test_times(process, times):
    assert process(table(times=times))[0]["time"] == START


@given(st.integers(700_000_000_000, 2_500_000_000_000))
def test_every_count_of_time_is_told_by_its_size(ms):
    iso = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=ms)).isoformat()
    for text in (iso, str(ms), f"{ms / 1e3 + 2_082_844_800:.3f}", f"{ms / 864e5 + 25_569:.10f}"):
        assert TimeStampReader(number_format(text), "ymd", None).read(text) == ms * 10**6


def test_the_hour_that_comes_twice_stays_in_order(process):
    times = [f"2024-10-27 03:{minute}" for minute in (10, 30, 50, 10)]
    rows = process(table(times=times), '[instrument]\ntimezone = "Europe/Helsinki"')
    assert [row["time"][11:16] for row in rows] == ["00:10", "00:30", "00:50", "01:10"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheet_from_another_locale(process, encoding):
    text = (
        "Hyytiälä;;;\r\n\r\nDatum;Zeit;m21;m59\r\n;;cps;cps\r\n"
        "14.06.2024;10:00:00;10.000;1.500\r\n;;;\r\n14.06.2024;10:00:04;10.000;1,5\r\n"
    )
    rows = process(text, encoding=encoding)
    assert [row["ketone_cps"] for row in rows] == ["1500", "1.5"]
    assert (rows[0]["time"], "time_zone_assumed" in rows[0]["flags"]) == (START, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(times=("06/07/2024 10:00", "06/07/2024 10:01")), "tables.date_order"),
        (table(cells='10000,"1,500"'), "line 2: '1,500' is ambiguous"),
        (table(times=("43200", "43201")), "since midnight"),
        (table(times=("2024-06-14 10:00",) * 3), "drops the seconds"),
        (table(times=("2024-06-14 10:00",)), "tables.dwell_s"),
        (table("time,m21 (ppb),m59 (ppb)"), "no column of count rates"),
        (table("time,m59,M59"), "two columns"),
        (table() + "2024-06-14T10:00:08Z,100", "line 4: has 2 cells"),
        (table(cells="10000,over"), "line 2: 'over' under 'm59'"),
        (PEAKS, "no table of count rates"),
        pytest.param("x" * 4_000_001, "limit", id="long"),
    ],
)
def test_doubt_gets_a_message(process, text, message):
    process(text, ok=False)
    assert message in process.said
    assert "t.csv" in process.said


@pytest.mark.parametrize("units", ["", ",-,-,-,-,-\n", "[s],[cps],[cps],[cps],[ppb],[]\n"])
def test_what_else_is_said_of_an_ion_is_not_its_rate(process, units):
    header = f"time,m21,m59,m59 stdev,m59_ppb,m59_accuracy\n{units}".rstrip()
    assert process(table(header, cells="10000,1500,40,19,0.1"))[0]["ketone_cps"] == "1500"


def test_a_later_date_or_the_config_settles_the_order(process):
    assert process(table(times=("06/07/2024 10:00", "13/07/2024 10:00")))[0]["time"][:10] == "2024-07-06"
    rows = process(table(times=("06/07/2024 10:00", "06/07/2024 10:01")), '[tables]\ndate_order = "mdy"')
    assert rows[0]["time"][:10] == "2024-06-07"


@pytest.mark.parametrize(
    ("column", "states", "config"),
    [
        ("Valve []", ("1", "0"), '[[modes]]\nname = "zero"\nchannel = "valve"\nequals = 1'),
        ("mode", ("Zero", "ambient"), ""),
    ],
)
def test_a_zero_is_told_and_subtracted(process, column, states, config):
    rows = [f"{1718359200 + 4 * k},10000,{1900 if k >= 20 else 400},{states[k >= 20]}" for k in range(25)]
    rows = process("\n".join([f"time,m21,m59,{column}", *rows]), config)
    assert (rows[0]["mode"], rows[-1]["mode"]) == ("zero", "ambient")
    assert float(rows[-1]["ketone_ppb"]) == pytest.approx(PPB, rel=0.015)


def test_our_own_output_gives_the_same_again_for_each_reagent_ion(process, tmp_path):
    (tmp_path / "no.csv").write_text("name,mz,k\nm31,31,\nketone,88,1.5\n", encoding="utf-8")
    config = '[[chemistries]]\nname = "NO+"\nchannel = "no"\nequals = 1\npeaks.list = "no.csv"\nsettle_s = 0'
    cells = ["10000,1,1500,0,0"] * 2 + [f"1,{4.87e6 / 274},0,1500,1"] * 2
    text = "time,m21,m31,m59,m88,no\n" + "".join(f"{1718359200 + k},{c}\n" for k, c in enumerate(cells))
    first = process(text, config, PEAKS + "m21,,21,\n")
    again = process(process.text, config, PEAKS + "m21,,21,\n")
    for rows in (first, again):
        assert float(rows[0]["ketone_ppb"]) == pytest.approx(PPB, rel=0.015)
        assert float(rows[-1]["ketone@NO+_ppb"]) == pytest.approx(2 * PPB, rel=0.015)
        assert rows[-1]["ketone_ppb"] == rows[0]["ketone@NO+_ppb"] == ""
    assert again[0]["ketone_cps_err"] == first[0]["ketone_cps_err"]
