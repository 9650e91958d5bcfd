import errno
import io
import sys
import tempfile

import pytest

from ptrstream.cli import main
from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.formats.files import open_file
from tests.support.exported import ARCHIVE, ICT, Site, method, result


def test_the_plain_csv_is_that_of_process(tmp_path):
    raw, processed = tmp_path / "raw.h5", tmp_path / "processed.csv"
    scene = tmp_path / "scene.toml"
    scene.write_text('spectra = 5\n[[ions]]\nname = "acetone"\nion = "C3H7O+"\nppb = 5', encoding="utf-8")
    assert main(["simulate", str(scene), "--out", str(raw)]) == 0
    engine = Engine(Config())
    with open_file(raw) as spectra:
        site = Site(tmp_path, map(engine.process, spectra))
    for options in ([], ["--values", "ppb,cps_err,flags,origin,sensitivity"]):
        assert main(["process", str(raw), "--out", str(processed), *options]) == 0
        assert site.run("out.csv", *options) == 0
        assert (tmp_path / "out.csv").read_bytes() == processed.read_bytes()


def test_a_store_folder_will_do_and_a_name_may_hold_commas(tmp_path):
    Site(tmp_path, [result(s, of=method("1,3-butadiene", "a, b", "c", "d")) for s in range(5)])
    options = ["--ions", "1,3-butadiene,d", "--ions", "a, b", "--format", "CSV"]
    options += ["--start", "2024-06-01T14:00:01+02:00", "--end", "2024-06-01T12:00:03"]
    assert main(["export", str(tmp_path / "store"), "--out", str(tmp_path / "out.txt"), *options]) == 0
    header, *rows = (tmp_path / "out.txt").read_text(encoding="utf-8").splitlines()
    assert header.endswith('ppm,"1,3-butadiene_ppb","a, b_ppb",d_ppb')
    assert [row[17:19] for row in rows] == ["01", "02"]


@pytest.mark.parametrize("name", ["out.csv", "out.nc", ICT])
@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (["--start", "2030-01-01"], 1, "holds no results in this range"),
        (["--ions", "a,typo"], 2, "--ions: the data in this range have no 'typo'"),
        (["--modes", "zero"], 2, "have no 'zero'; there are 'ambient'"),
        (["--channels", "wind"], 2, "have no 'wind'"),
        (["--average", "0"], 2, "is not a period"),
        (["--average", "2d"], 2, "up to a day"),
        (["--format", "xlsx"], 2, "is not one of"),
    ],
)
def test_a_fault_is_one_line_and_leaves_the_old_file(tmp_path, capsys, name, options, status, cause):
    site = Site(tmp_path, [result(0)])
    (tmp_path / name).write_bytes(b"old")
    assert site.run(name, *options) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert (tmp_path / name).read_bytes() == b"old"
    assert {path.name for path in tmp_path.iterdir()} == {name, "ptr.toml", "store"}


@pytest.mark.parametrize("name", ["ptr.toml", "peaks.csv", "store/ptrstream.sqlite", "raw/a.h5"])
def test_inputs_are_never_overwritten(tmp_path, capsys, name):
    site = Site(tmp_path, [result(0)], '[peaks]\nlist = "peaks.csv"\n[source]\npath = "raw"')
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/a.h5").write_bytes(b"spectra")
    (tmp_path / "peaks.csv").write_bytes(b"name,mz\na,50\n")
    before = (tmp_path / name).read_bytes()
    assert site.run(name, "--format", "csv") == 2
    assert "is an input" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == before


class SmallDisk(io.BytesIO):
    def __init__(self, room):
        super().__init__()
        self.room = room

    def write(self, data):
        if self.tell() + len(data) > self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data)


@pytest.mark.parametrize(("name", "room"), [("out.nc", 0), ("out.nc", 30_000), (ICT, 50)])
def test_a_full_disk_is_one_line_and_leaves_no_file(tmp_path, capsys, monkeypatch, name, room):
    site = Site(tmp_path, [result(s) for s in range(3)])
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: SmallDisk(room))
    assert site.run(name) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot be written: No space left" in line
    assert {path.name for path in tmp_path.iterdir()} == {"ptr.toml", "store"}


def test_what_is_missing_is_named(tmp_path, capsys, monkeypatch):
    site = Site(tmp_path, [result(0)], '[export]\nmission = "TEST"')
    assert site.run(ICT) == 2
    assert "[export]: pi_name, organization, revision" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert site.run("out.nc") == 1
    assert 'pip install ".[netcdf]"' in capsys.readouterr().err
    site.config.write_text(ARCHIVE, encoding="utf-8")
    assert site.run("out.ict") == 0
    assert f"a name such as {ICT}" in capsys.readouterr().err
