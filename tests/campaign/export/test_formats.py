import json
import os
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ptrstream.campaign.export import to_netcdf
from ptrstream.model import Flag, Origin
from tests.support.exported import ARCHIVE, Site, method, numbers, read_icartt, result
from tests.support.simulated import AIR, run_signals, scenario

ZEROS = {"name": "zero", "channel": "Valve monitor []", "equals": 1, "settle_s": 2}


@pytest.fixture(scope="module")
def played():
    scene = scenario(spectra=120, valves=[{"mode": "zero", "start_s": 15, "duration_s": 30}])
    return run_signals(scene, {"modes": [ZEROS]})


@pytest.mark.parametrize("average", ["1", "20s"])
def test_three_readers_get_the_same_values(tmp_path, played, average):
    site = Site(tmp_path, played.results)
    options = ("--average", average, "--modes", "ambient", "--channels", "e_n_td,valve monitor")
    table = site.csv(*options, "--values", "ppb,ppb_err,lod_ppb")
    data, archive = site.netcdf(*options), site.icartt(*options)
    for place, name in enumerate(ion["name"] for ion in AIR):
        assert data.ion_name[place] == name
        for quantity, ending in (("ppb", ""), ("ppb_err", "_err"), ("lod_ppb", "_LOD")):
            np.testing.assert_array_equal(archive.data[name + ending], numbers(table[f"{name}_{quantity}"]))
            np.testing.assert_allclose(archive.data[name + ending], data[quantity][:, place], rtol=6e-7)
        np.testing.assert_array_equal(archive.data[f"{name}_flags"], data.ion_flags[:, place])
    assert np.isfinite(data.lod_ppb[-1]).all()
    np.testing.assert_array_equal(archive.times, data.time)
    np.testing.assert_array_equal([np.datetime64(t[:-1]) for t in table["time_end"]], data.time_bounds[:, 1])
    np.testing.assert_allclose(archive.data["e_n_td"], data.channel_e_n_td)
    assert archive.variables["e_n_td"].units == "Td"
    assert data.channel_valve_monitor.long_name == "Valve monitor []"


def test_netcdf_holds_the_stored_numbers_and_says_how_they_were_made(tmp_path, played):
    data = Site(tmp_path, played.results).netcdf("--ions", "C6H7+,Acetone")
    assert data.ion_name.values.tolist() == ["acetone", "benzene"]
    np.testing.assert_array_equal(data.ppb[:, 1], played.column("benzene", "ppb"))
    assert data.sensitivity[-1, 1] == played.quality("benzene", "sensitivity")
    masks = dict(zip(data.flags.flag_meanings.split(), data.flags.flag_masks, strict=True))
    assert np.flatnonzero(data.flags & masks["settling"]).tolist() == [15, 16, 45, 46]
    assert [data.mode.flag_meanings.split()[code] for code in data.mode.values[14:16]] == ["ambient", "zero"]
    assert (data.origin == Origin.KINETICS).all()
    assert json.loads(data.method_settings.item(data.method_index.item(0)))["modes"][0]["settle_s"] == 2
    assert (data.attrs["values"], data.attrs["institution"]) == ("live", "A University")
    assert "license" not in data.attrs


def test_icartt_has_only_air_unless_asked_and_invents_no_metadata(tmp_path, played):
    site = Site(tmp_path, played.results)
    archive = site.icartt()
    assert archive.data["Time_Start"].tolist() == [43_200 + s for s in (*range(15), *range(47, 120))]
    assert (archive.version, archive.PIName, archive.dataIntervalCode) == ("V02_2016", "Doe, Jo", [0])
    assert archive.normalComments.keywords["PLATFORM"].data == ["N/A"]
    assert any(
        line.startswith("acetone: origin of the sensitivity kinetics") for line in archive.specialComments
    )
    zeros = site.icartt("--modes", "zero")
    assert (len(zeros.times), zeros.dataIntervalCode) == (28, [1])


def test_icartt_marks_saturation_and_keeps_negative_values(tmp_path):
    results = [
        result(0, -0.5),
        result(1, 9, ion_flags=np.array([Flag.SATURATED], np.uint32)),
        result(2, np.inf),
    ]
    np.testing.assert_array_equal(Site(tmp_path, results).icartt().data["a"], [-0.5, -7777, np.nan])


def test_icartt_counts_on_past_midnight_or_makes_a_file_a_day(tmp_path):
    site = Site(tmp_path, [result(43_199 + s / 2, s, duration_s=0.5) for s in range(4)])
    assert site.icartt().data["Time_Stop"].tolist() == [86_399.5, 86_400, 86_400.5, 86_401]
    (tmp_path / "days").mkdir()
    assert site.run("days", "--format", "icartt") == 0
    first, second = sorted((tmp_path / "days").iterdir())
    assert (first.name, second.name) == ("TEST-PTR_VAN_20240601_R0.ict", "TEST-PTR_VAN_20240602_R0.ict")
    day = read_icartt(second)
    assert (day.dateOfCollection, day.data["Time_Start"].tolist()) == ((2024, 6, 2), [0, 0.5])
    assert day.data["a"].tolist() == [2, 3]


def test_text_from_the_config_cannot_break_the_header(tmp_path):
    config = (
        ARCHIVE + 'comments = "Jyväskylä\\u2028REVISION: R9"\nrevision_notes = {RA = "Field", R0 = "Final"}'
    )
    keywords = Site(tmp_path, [result(0)], config).icartt().normalComments.keywords
    assert keywords["OTHER_COMMENTS"].data == ["Jyvaskyla REVISION: R9"]
    assert list(keywords)[-3:] == ["REVISION", "R0", "RA"]


def test_a_changing_list_gives_every_ion_its_own_column(tmp_path, monkeypatch):
    monkeypatch.setattr(to_netcdf, "_MAX_BLOCK_ROWS", 2)
    old, new = method(a=50, b=51), method(c=52, b=51, a=70)
    results = [result(s, [1, 2], of=old) for s in range(3)] + [result(3, [3, 4, 5], of=new)]
    site = Site(tmp_path, [*results, result(4, [1, 2], of=old, channels={"x": 7})])
    before, after = [1, 2, np.nan, np.nan], [np.nan, 4, 3, 5]
    expected = np.array([before, before, before, after, before])
    data, table, archive = site.netcdf(), site.csv("--channels", "x"), site.icartt()
    assert data.ion_name.values.tolist() == ["a", "b", "c", "a_70.000"]
    np.testing.assert_array_equal(data.ppb, expected)
    np.testing.assert_array_equal(data.ion_flags, np.isnan(expected) * Flag.NOT_RECORDED)
    np.testing.assert_array_equal(
        [numbers(table[f"{name}_ppb"]) for name in data.ion_name.values], expected.T
    )
    np.testing.assert_array_equal([archive.data[name] for name in ("a", "b", "c", "a_70_000")], expected.T)
    assert table["channel:x"] == ["", "", "", "", "7"]
    np.testing.assert_array_equal(site.netcdf("--average", "60").ppb, [before, after, before])
    assert site.csv("--ions", "c")["c_ppb"] == ["3"]


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text(min_size=1, max_size=40), min_size=1, max_size=6, unique=True))
@example(
    ["1,3-butadiene", "=cmd()", "a\nb\0", "\u03b1-pinene", "Time_Start", "x", "X", "x_err", "%d", "\ud800"]
)
@example(["long" * 20, "long" * 21, "file", "return", "# a", "R0"])
def test_any_names_come_through(names):
    values = np.arange(len(names)) + 1.0
    with tempfile.TemporaryDirectory() as folder:
        results = [result(s, values, of=method(*names), mode=names[0]) for s in range(2)]
        site = Site(Path(folder), results)
        data, archive, table = site.netcdf(), site.icartt("--values", "ppb"), site.csv()
    assert data.ppb.values[0].tolist() == list(archive.data[0])[6:] == values.tolist()
    assert all(re.fullmatch(r"[A-Za-z]\w{0,30}", name, re.ASCII) for name in archive.variables)
    assert list(archive.data[:].dtype.names) == list(archive.variables)
    assert not any(name.startswith(("=", "+", "-", "@")) for name in table)


def test_time_rises_in_an_archive_though_two_spectra_share_one(tmp_path, capsys):
    site = Site(tmp_path, [result(0), result(0, run="second"), result(1)])
    assert site.netcdf().time.size == 2
    assert "left out 1 of the rows" in capsys.readouterr().err
    assert len(site.csv()["time"]) == 3


def test_channels_have_the_units_that_udunits_reads_rightly(tmp_path):
    channels = {"T [\u00b0C]": 60.0, "p [mbar]": 2.2, "q [C]": 1.0}
    site = Site(tmp_path, [result(0, channels=channels, instrument={"e_n_td": 120.0})])
    data = site.netcdf("--channels", "T,p,q,e_n_td")
    units = [data[f"channel_{name}"].attrs.get("units") for name in ("T", "p", "q", "e_n_td")]
    assert units == ["degC", "mbar", None, "1e-21 V m2"]


def test_a_forbidden_folder_is_refused_before_tempfile_can_hang_in_it(tmp_path, monkeypatch, capsys):
    site, real_open = Site(tmp_path, [result(0)]), os.open
    (tmp_path / "daily").mkdir()

    def forbidding(path, *arguments, **options):
        if "daily" in str(path):
            raise PermissionError(13, "Permission denied")
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", forbidding)
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: pytest.fail("this hangs on Windows"))
    assert site.run("daily", "--format", "icartt") == 1
    assert "daily: cannot be written: Permission denied" in capsys.readouterr().err
