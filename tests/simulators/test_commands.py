"""``ptrstream simulate`` and ``ptrstream replay`` as a user runs them."""

import csv
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zmq

from ptrstream.cli import main
from ptrstream.formats.files import find_files, open_file
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.formats.wire.spectrum import Decoder
from ptrstream_sim.scenario import built_in, load_scenario

SCENARIO = 'spectra = 5\n[[ions]]\nname = "=acetone"\nion = "C3H7O+"\nppb = 5\n'


@pytest.fixture(autouse=True)
def in_a_folder_with_a_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(SCENARIO, encoding="utf-8")


def ptrstream(line):
    return main(line.split())


def launch(line):
    return subprocess.Popen(
        [sys.executable, "-m", "ptrstream", *line.split()], stderr=subprocess.PIPE, text=True
    )


def read(name):
    spectra = []
    for path in find_files([Path(name)]):
        with open_file(path) as file:
            spectra.extend(file)
    return spectra


def truth_rows():
    with Path("t.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("layout", ["tofdaq", "ionitof"])
def test_simulate_writes_a_file_and_its_truth(layout):
    before_ns = time.time_ns() - 10**6
    assert ptrstream(f"simulate s.toml --out a.h5 --truth t.csv --now --layout {layout}") == 0
    with open_file("a.h5") as file:
        assert (file.layout, len(file)) == (layout, 5)
        assert file.start_ns >= before_ns
    rows = truth_rows()
    assert [row["time"] for row in rows] == [iso_time(spectrum.time_ns) for spectrum in read("a.h5")]
    assert (rows[0]["mode"], rows[0]["cal_a"], rows[0]["'=acetone_ppb"]) == ("ambient", "7000.0", "5")


def test_the_example_is_the_demo():
    assert ptrstream("simulate --example e.toml") == 0
    assert load_scenario(Path("e.toml")) == built_in("demo")


def test_replay_keeps_the_layout_and_rolls_over(capsys):
    ptrstream("simulate s.toml --out a.h5 --layout ionitof")
    assert "no place for: the peak table's k" in capsys.readouterr().err
    assert ptrstream("replay a.h5 --folder raw --speed max --spectra-per-file 2") == 0
    paths = find_files([Path("raw")])
    with open_file(paths[0]) as file:
        assert (len(paths), file.layout) == (3, "ionitof")
    for found, wanted in zip(read("raw"), read("a.h5"), strict=True):
        assert found.time_ns == wanted.time_ns and np.array_equal(found.samples, wanted.samples)


def test_replay_delivers_everything_over_zmq_before_it_exits():
    ptrstream("simulate s.toml --out a.h5")
    with launch("replay a.h5 --zmq tcp://127.0.0.1:* --speed max") as player, zmq.Context() as context:
        try:
            with context.socket(zmq.SUB) as socket:
                socket.rcvtimeo = 30_000
                socket.subscribe(b"")
                socket.connect(player.stderr.readline().split()[-1])
                assert player.wait(30) == 0
                for wanted in read("a.h5"):
                    found = Decoder().decode(socket.recv_multipart())
                    assert found.setup == wanted.setup and np.array_equal(found.samples, wanted.samples)
        finally:
            player.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.parametrize("line", ["replay a.h5 --loop --speed 50", "simulate demo --speed 10 --truth t.csv"])
def test_ctrl_c_leaves_whole_files(line):
    ptrstream("simulate s.toml --out a.h5")
    with launch(f"{line} --folder raw --spectra-per-file 5") as player:
        try:
            while len(list(Path("raw").glob("*/*.h5"))) < 3:
                assert player.poll() is None
                time.sleep(0.02)
            player.send_signal(signal.SIGINT)
            said = player.communicate(timeout=30)[1]
        finally:
            player.kill()
    times = [spectrum.time_ns for spectrum in read("raw")]
    assert (player.returncode, said.splitlines()[-1]) == (0, f"Wrote {len(times)} spectra to raw")
    assert set(np.diff(times)) == {10**9}
    assert "--truth" not in line or len(truth_rows()) == len(times)


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("simulate", 2, "give one of"),
        ("simulate --out a.h5 --folder raw", 2, "give one of"),
        ("simulate --out s.toml", 2, "never overwritten"),
        ("simulate --out a.h5 --truth s.toml", 2, "never overwritten"),
        ("simulate --example s.toml", 2, "never overwritten"),
        ("simulate --out a.h5 --truth a.h5", 2, "same file"),
        ("simulate --out nowhere/a.h5", 2, "does not exist"),
        ("simulate missing.toml --out a.h5", 2, "missing.toml"),
        ("simulate --out a.h5 --speed -1", 2, "--speed"),
        ("simulate --out a.h5 --speed nan", 2, "--speed"),
        ("simulate --out a.h5 --layout raw", 2, "--layout"),
        ("simulate --out a.h5 --spectra-per-file 3", 2, "only with --folder"),
        ("simulate --zmq nonsense --truth t.csv", 2, "cannot bind"),
        ("simulate --folder s.toml", 2, "not a folder"),
        ("simulate s.toml --folder s.toml/raw", 1, "cannot be written"),
        ("replay s.toml", 2, "give either"),
        ("replay s.toml --folder raw", 1, "s.toml"),
        ("replay missing.h5 --folder raw", 1, "missing.h5"),
        ("replay . --folder raw", 1, "no HDF5 files"),
    ],
)
def test_a_mistake_gets_one_line_and_touches_nothing(capsys, line, status, said):
    assert ptrstream(line) == status
    (message,) = [text for text in capsys.readouterr().err.splitlines() if not text.startswith("Compiling")]
    assert said in message
    assert [path.name for path in Path().iterdir()] == ["s.toml"]
    assert Path("s.toml").read_text(encoding="utf-8") == SCENARIO


def test_a_scenario_may_be_typed_as_a_config_is():
    Path("s.toml").write_text(SCENARIO + 'k = 2,5\n[detector]\nkind = "TDC"\n', encoding="utf-8")
    scenario = load_scenario(Path("s.toml"))
    assert (scenario.ions[0].k, scenario.detector.kind) == (2.5, "tdc")
    Path("s.toml").write_text('analyser = "Orbitrap"\npolarity = "Positive"\nspectra = 1', encoding="utf-8")
    assert ptrstream("simulate s.toml --out s.mzML") == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[detector]\ndead_time_ns = 20", 'need kind = "tdc"'),
        ('[shape]\nkind = "gaussian"\nskew = 2', "symmetric"),
        ("[axis]\na = 7,000", "line 2: axis.a"),
        ('name = ""', "name: must not be empty"),
    ],
)
def test_a_key_that_would_be_ignored_or_misread_is_refused(capsys, text, cause):
    Path("s.toml").write_text(text, encoding="utf-8")
    assert ptrstream("simulate s.toml --out s.h5") == 2
    assert cause in capsys.readouterr().err
