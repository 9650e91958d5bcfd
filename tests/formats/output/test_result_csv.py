import csv
import json
import math
import os
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.formats.output.event_json import event_line
from ptrstream.formats.output.file import OutputFile
from ptrstream.formats.output.result_csv import ResultCsv, parse_values
from ptrstream.model import ConfigError, Event, Flag, InputError, MassAxis, Origin
from tests.support.results import START_NS, method_of, quality_of, result_of

NAN = math.nan


def written(folder, results, values=()):
    said = []
    with OutputFile(folder / "out.csv") as file:
        table = ResultCsv(file, values, said.append)
        for result in results:
            table.write(result)
        table.finish()
        file.commit()
    with (folder / "out.csv").open(encoding="utf-8", newline="") as text:
        return list(csv.reader(text)), said


def test_the_documented_layout(tmp_path):
    result = result_of(
        time_ns=START_NS + 1_234_567,
        flags=Flag.AXIS_HELD | Flag.SATURATED,
        axis=MassAxis(np.float64(7000.123456789012), -1500.000000001, 0.4999999999),
        residual_ppm=2.5,
        ppb=[-0.125, NAN],
        ion_flags=[0, Flag.UNRESOLVED | Flag.K_ASSUMED],
    )
    written(tmp_path, [result, result_of(1, axis=None)], ("ppb", "flags", "cps_err"))
    assert (tmp_path / "out.csv").read_bytes().decode().split("\n") == [
        "time,mode,flags,cal_a,cal_b,cal_exponent,cal_residual_ppm,"
        "acetone_ppb,acetone_flags,acetone_cps_err,benzene_ppb,benzene_flags,benzene_cps_err",
        "2024-06-01T12:00:00.001234Z,ambient,saturated;axis_held,7000.123456789012,-1500.000000001,"
        "0.4999999999,2.5,-0.125,,25,,unresolved;k_assumed,25",
        "2024-06-01T12:00:01.000000Z,ambient,,,,,,1.5,,25,2.5,,25",
        "",
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


@pytest.mark.parametrize(
    ("flags", "ppb", "column"),
    [
        (Flag.NO_REACTOR, [NAN, NAN], "acetone_cps"),
        (Flag.NO_REACTOR, [NAN, 1.0], "acetone_ppb"),
        (Flag.NO_AXIS, [NAN, NAN], "acetone_ppb"),
    ],
)
def test_default_values(tmp_path, flags, ppb, column):
    rows, _ = written(tmp_path, [result_of(flags=flags, ppb=ppb)])
    assert rows[0][7] == column


def test_ppb_that_comes_too_late_is_pointed_out_once(tmp_path):
    _, said = written(
        tmp_path, [result_of(flags=Flag.NO_REACTOR, ppb=[NAN, NAN]), result_of(1), result_of(2)]
    )
    assert len(said) == 1
    assert "--values ppb,cps" in said[0]


def test_values_option():
    assert parse_values(" CPS, ppb,cps") == ("cps", "ppb")
    with pytest.raises(ConfigError, match="'ppt' is not one of ppb, cps"):
        parse_values("ppb,ppt")


def test_a_changed_ion_list_loses_nothing_and_mixes_nothing_up(tmp_path):
    first = method_of("a", "b", mz=[50, 60])
    reordered = method_of("b", "a", mz=[60.001, 50])
    other = method_of("c", "b", "a", mz=[70, 60, 50.036])
    results = [result_of(0, first), result_of(1, reordered), result_of(2, other), result_of(3, first)]
    rows, said = written(tmp_path, results)
    assert [row[7:] for row in rows] == [
        ["a_ppb", "b_ppb", "c_ppb", "a_50.036_ppb"],
        ["0.5", "1.5", "", ""],
        ["2.5", "1.5", "", ""],
        ["", "3.5", "2.5", "4.5"],
        ["3.5", "4.5", "", ""],
    ]
    assert len(said) == 2
    assert "2 new, 1 gone" in said[0]


def test_names_stay_text(tmp_path):
    names = ["=1+1", "+x", " -x", "@x", "a;=b", '1,3-"diene"', "two\nlines", "\u03b1-pinene"]
    rows, _ = written(tmp_path, [result_of(0, method_of(*names), mode="=mode")])
    expected = ["'=1+1", "'+x", "' -x", "'@x", "a;'=b", '1,3-"diene"', "two\\nlines", "\u03b1-pinene"]
    assert rows[0][7:] == [f"{name}_ppb" for name in expected]
    assert rows[1][1] == "'=mode"


@given(names=st.lists(st.text(min_size=1), min_size=1, max_size=5, unique=True))
def test_any_names_give_a_rectangular_table(tmp_path_factory, names):
    rows, _ = written(tmp_path_factory.mktemp("csv"), [result_of(0, method_of(*names))])
    assert [len(row) for row in rows] == [7 + len(names)] * 2
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in rows[0])


def test_a_failure_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "out.csv").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), OutputFile(tmp_path / "out.csv") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"out.csv": b"old"}


@pytest.mark.parametrize("refusals", [2, 99])
def test_finished_work_outlasts_a_name_that_windows_holds(tmp_path, monkeypatch, refusals):
    replace, tries = type(tmp_path).replace, iter(range(100))

    def held(source, target):
        if next(tries) < refusals:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(type(tmp_path), "replace", held)
    monkeypatch.setattr("ptrstream.formats.output.file._FIRST_PAUSE_S", 0)
    with OutputFile(tmp_path / "out.csv") as file:
        file.write(b"hours")
        try:
            said = str(file.commit())
        except InputError as error:
            said = str(error)
    (kept,) = tmp_path.iterdir()
    assert (kept.read_bytes(), kept.name == "out.csv") == (b"hours", refusals == 2)
    assert said.endswith(kept.name)


@pytest.mark.parametrize(("name", "cause"), [("", "is a folder"), ("no/out.csv", "cannot be written")])
def test_impossible_outputs(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        OutputFile(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    with OutputFile(pipe) as file:
        file.write(b"rows")
        file.commit()
    assert pipe.is_fifo()
    reader.join()
    assert received == [b"rows"]


def test_an_event_is_one_line_of_strict_json():
    data = {"type": "other", "ions": {"a": np.float32(1.5), "b": NAN}}
    line = event_line(Event("plume", START_NS, "two\nlines", data))
    assert line.count(b"\n") == 1
    assert json.loads(line) == {
        "type": "plume",
        "time": "2024-06-01T12:00:00.000000Z",
        "message": "two\nlines",
        "ions": {"a": 1.5, "b": None},
    }


def test_quality_follows_its_ions_through_changes_of_list(tmp_path):
    other = method_of("benzene", mz=[51.0])
    first = quality_of(origin=np.array([Origin.ASSUMED_K, Origin.NONE], np.uint8))
    results = [
        result_of(0, quality=first, ion_flags=[Flag.K_ASSUMED, 0]),
        result_of(1, other, quality=quality_of(2, other)),
        result_of(2, quality=first),
        result_of(3),
    ]
    rows, _ = written(tmp_path, results, parse_values("lod_ppb,origin,flags,ppb"))
    assert rows[0][7:9] == ["acetone_lod_ppb", "acetone_origin"]
    assert [",".join(row[7:]) for row in rows[1:]] == [
        "0.125,assumed_k,k_assumed,0.5,0.125,,,1.5",
        ",,,,2,standard,,1.5",
        "0.125,assumed_k,,2.5,0.125,,,3.5",
        ",,,3.5,,,,4.5",
    ]
