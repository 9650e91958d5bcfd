"""The how-to is followed word for word, and then each command is run on files of the new kind."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ptrstream.formats import readers
from ptrstream.formats.files import find_files, open_file
from ptrstream.model import InputError
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario, built_in
from tests.manual.pages import blocks

PAGE = "docs/developing/adding-a-reader.md"
SPECTRA = 6

# Every Python process imports this at its start, child processes too. It lets the package find the new reader
# and the changed registry. A whole copy of the package would have to compile its kernels again.
USE_CHANGED_FILES = """
import importlib.util, pathlib, sys

class ChangedFiles:
    def find_spec(name, *_):
        path = pathlib.Path(__file__).with_name(name + ".py")
        return importlib.util.spec_from_file_location(name, path) if "." in name and path.exists() else None

sys.meta_path.insert(0, ChangedFiles)
"""
FOLLOW_FOLDER = f"""
import asyncio, contextlib, pathlib
from ptrstream.model import Spectrum
from ptrstream.sources.files.source import FileSource

async def main():
    seen = []
    async with contextlib.aclosing(FileSource(pathlib.Path("raw"), False, 0.1, None).stream()) as items:
        while len(seen) < {SPECTRA}:
            item = await anext(items)
            assert isinstance(item, Spectrum), item
            seen.append(f"{{item.run}}{{item.seq}}")
    print(*seen)

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def spectra():
    scenario = Scenario.model_validate(built_in("demo").model_dump(exclude_unset=True) | {"spectra": SPECTRA})
    return [spectrum for spectrum, _ in Instrument(scenario).run()]


@pytest.fixture
def python(tmp_path, monkeypatch, spectra):
    """A function that runs Python with the reader added, beside a folder with two files for that reader."""
    reader, test, line = (text for kind in ("py", "text") for _, text in blocks(kind, PAGE))
    registry = Path(readers.__file__).read_text("utf-8").replace("READERS = (\n", "READERS = (\n" + line)
    files = {"ptrstream.formats.npz": reader, "ptrstream.formats.readers": registry, "test_npz": test}
    for name, text in (files | {"sitecustomize": USE_CHANGED_FILES}).items():
        (tmp_path / f"{name}.py").write_text(text, "utf-8")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *map(os.path.abspath, sys.path)]))

    (tmp_path / "raw").mkdir()
    for name, part in (("b", spectra[:3]), ("a", spectra[3:])):
        np.savez(
            tmp_path / "raw" / name,
            counts=[spectrum.samples * spectrum.ions_per_unit for spectrum in part],
            time_ns=[spectrum.time_ns for spectrum in part],
            duration_s=part[0].duration_s,
            calibration=[part[0].axis.a, part[0].axis.b],
        )
        os.utime(tmp_path / "raw" / f"{name}.npz", (1e9, 1e9))

    def run(*arguments, status=0):
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=900)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_the_test_on_the_page_passes(python):
    python("-c", "import pathlib, test_npz; test_npz.test_the_spectra_are_read_as_saved(pathlib.Path())")


def test_the_folder_source_reads_the_files_in_order(python):
    assert python("-c", FOLLOW_FOLDER).strip() == "b0 b1 b2 a0 a1 a2"


@pytest.mark.parametrize("options", [(), ("--jobs", "2")])
def test_process(python, tmp_path, options):
    python("-m", "ptrstream", "process", "raw", "--out", "out.csv", "--values", "cps", *options)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8").splitlines()))
    assert len(rows) == SPECTRA
    assert all(float(row["acetone_cps"]) > 0 for row in rows)


def test_inspect(python):
    said = python("-m", "ptrstream", "inspect", "raw/a.npz")
    assert "numpy archive" in said and "3 of " in said


def test_survey(python, tmp_path):
    python("-m", "ptrstream", "survey", "raw", "--out", "peaks.csv")
    assert "C3H7O+" in (tmp_path / "peaks.csv").read_text("utf-8")


def test_replay(python, tmp_path):
    python("-m", "ptrstream", "replay", "raw", "--folder", "out", "--speed", "max")
    counts = []
    for path in find_files([tmp_path / "out"]):
        with open_file(path) as file:
            counts.append(len(file))
    assert sum(counts) == SPECTRA


def test_a_half_written_file_gets_one_line(python, tmp_path):
    (tmp_path / "half.npz").write_bytes((tmp_path / "raw/a.npz").read_bytes()[:1000])
    (line,) = python("-m", "ptrstream", "inspect", "half.npz", status=1).splitlines()
    assert "half.npz: damaged, incomplete or of another format" in line


def test_a_reader_that_cannot_be_imported_is_named():
    with pytest.raises(InputError, match=r"a\.x: reading it needs no_such_library"):
        readers.FileFormat((".x",), "no_such_library:Reader").open(Path("a.x"), None)


def test_finding_files_loads_no_library_of_a_reader():
    program = (
        "import sys, ptrstream.formats.files; print({'h5py', 'pyteomics', 'opentfraw'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
