import contextlib
import re
import socket
import subprocess
import sys
import urllib.request
from importlib.metadata import version
from pathlib import Path

import numba
import pytest

import ptrstream
from ptrstream import Event, load_config
from ptrstream.cli.compile_progress import compile_progress
from ptrstream.cli.messages import EventLog
from ptrstream_sim.scenario import Stored
from tests.cli.commands import call, simulated_file, started
from tests.support.servers import wait_for

COMMANDS = [
    "demo",
    "init",
    "inspect",
    "run",
    "process",
    "status",
    "alarm",
    "mark",
    "resend",
    "forward",
    "survey",
    "finalize",
    "export",
    "report",
    "simulate",
    "replay",
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_version_and_help(capsys):
    assert call(capsys, "--version") == (0, f"ptrstream {version('ptrstream')}\n", [])
    status, out, _ = call(capsys, "--help")
    assert (status, re.findall(r"^  ([a-z]+)  ", out, re.MULTILINE)) == (0, COMMANDS)


@pytest.mark.parametrize("command", COMMANDS[:5])
def test_the_manual_has_every_option(capsys, command):
    manual = (Path(__file__).parents[2] / "docs/reference/commands.md").read_text(encoding="utf-8")
    status, out, _ = call(capsys, command, "--help")
    assert status == 0
    assert [option for option in re.findall(r"--[a-z-]+", out) if option not in manual] == []


@pytest.mark.parametrize(
    ("arguments", "expected", "cause"),
    [
        ("bogus", 2, "bogus"),
        ("demo --seconds nan", 2, "--seconds"),
        ("run absent.toml", 2, "absent.toml"),
        ("run empty.toml", 2, "no [source]"),
        ("run secret.toml", 2, "absent.txt"),
        ("run foreign.toml", 1, "not a ptrstream store"),
        ("inspect empty.toml", 1, "empty.toml"),
        ("inspect [bold]\x1b\n.h5", 1, "[bold]\\x1b"),
        ("init .", 1, "no HDF5 files"),
        ("alarm test empty.toml --json", 2, "--json goes only with list"),
        ("alarm list empty.toml --by me", 2, "--by goes only with ack"),
        ("forward --make-keys keys --state s", 2, "no other option"),
        ("simulate --example s.toml --truth t.csv", 2, "no other option"),
        ("simulate benchmark --example s.toml", 2, "none for benchmark"),
        ("finalize . --send", 2, "is a folder"),
        ("init . --out empty.toml", 2, "exists already"),
    ],
)
def test_mistakes_give_one_line(capsys, tmp_path, arguments, expected, cause):
    source = '[source]\npath = "raw"\n'
    files = {
        "empty.toml": "",
        "foreign.toml": source + '[store]\npath = "secret.toml"',
        "secret.toml": source + '[[influxdb]]\nurl = "http://127.0.0.1:1"\ndatabase = "d"\n'
        'token_file = "absent.txt"',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    status, _, [line] = call(capsys, *arguments.split(" "))
    assert (status, cause in line) == (expected, True)
    assert {path.name: path.read_text(encoding="utf-8") for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("terminal", [False, True])
def test_demo_shows_values_near_the_truth(capsys, monkeypatch, terminal):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    status, out, err = call(capsys, "demo", "--seconds", "0")
    assert (status, err, "\x1b[" in out) == (0, [], terminal)
    plain = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", out)
    ppb, error, truth = map(float, re.findall(r"acetone +59.049 +(\S+) +(\S+) +(\S+)", plain)[-1])
    assert abs(ppb - truth) < 4 * error < 1


def test_compiling_is_announced_once():
    said = []
    with compile_progress(said.append):
        assert said == []
        add = numba.njit(lambda x: x + 1)
        add(1), add(1.0)
    assert [text.split()[0] for text in said] == ["Compiling"]


def test_the_log_says_a_thing_once_and_caps_a_flood():
    lines = []
    log = EventLog(lines.append)
    for number in range(1_000):
        log(Event("note", number, "the same"))
        log(Event("gap", number, str(number)))
    assert lines.count("note: the same") == 1
    assert len(lines) == 22
    assert "store only" in lines[-1]


def test_inspect(capsys, real_data):
    status, out, _ = call(capsys, "inspect", real_data / "ionicon-culture-1.h5")
    assert status == 0
    for pattern in ("spectra +54 ", r"T-Drift\[°C\]", "length_cm = 9.09", "ppb +yes"):
        assert re.search(pattern, out)
    out = call(capsys, "inspect", real_data / "tofdaq-cims.h5")[1]
    assert re.search("polarity +negative", out)
    assert re.search("missing .*pressure_mbar", out)


@pytest.mark.parametrize(
    ("subfolder", "followed"),
    [("", ""), ("2024-06-01", ""), ("2024/06/01", ""), ("01.06.2024", ""), ("01", "01"), ("x2024", "x2024")],
)
def test_init_from_a_file_follows_the_folder_above_the_dates(capsys, tmp_path, subfolder, followed):
    folder = tmp_path / "Müller's #1 data"
    assert call(capsys, "init", simulated_file(folder / subfolder / "a.h5", 1))[0] == 0
    config = load_config("ptrstream.toml")
    assert (config.source.path, config.store.path) == (folder / followed, tmp_path / "store")


def test_init_keeps_the_store_out_of_the_instrument_s_folder(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(simulated_file(tmp_path / "raw/a.h5", 1).parent)
    (tmp_path / "raw/just opened.h5").touch()
    assert call(capsys, "init", ".")[0] == 0
    assert load_config("ptrstream.toml").store.path == tmp_path / "raw-store"
    assert not (tmp_path / "raw-store").exists()


def test_init_tries_whether_the_store_can_be_made(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(simulated_file(tmp_path / "raw/a.h5", 1).parent)
    (tmp_path / "home").mkdir()
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    (tmp_path / "raw-store").write_text("in the way", encoding="utf-8")
    assert call(capsys, "init", ".")[0] == 0
    assert load_config("ptrstream.toml").store.path == tmp_path / "home/raw-store"


def test_the_config_of_init_gives_a_page_at_the_address_that_run_prints(capsys, tmp_path):
    call(capsys, "init", simulated_file(tmp_path / "raw/a.h5", 1))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config, log = tmp_path / "ptrstream.toml", tmp_path / "log"
    text = config.read_text(encoding="utf-8")
    config.write_text(text.replace("port = 8050", f"port = {port}"), encoding="utf-8")
    address = f"http://127.0.0.1:{port}/"

    def has_a_page():
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with contextlib.suppress(OSError), direct.open(address) as answer:
            return b"<html" in answer.read()

    with started(log, "run", config):
        wait_for(lambda: f"The live page: {address}" in log.read_text(encoding="utf-8"), "the address")
        wait_for(has_a_page, "the page")


def test_process_reports_settings_that_its_inputs_do_not_use(capsys, tmp_path):
    Path("c.toml").write_text("[orbitrap]\naverage_s = 5\n[tables]\ndwell_s = 1\n", encoding="utf-8")
    Path("t.csv").write_text("time,m59\n2024-06-14T10:00Z,5\n2024-06-14T10:01Z,6\n", encoding="utf-8")
    status, _, said = call(capsys, "process", "t.csv", "--config", "c.toml", "--out", "o.csv", "--jobs", 2)
    assert (status, said[0]) == (0, "Count-rate tables are read in one process")
    assert [line.split(":")[0] for line in said if "no effect" in line] == ["[orbitrap]"]
    Path("s.toml").write_text('analyser = "orbitrap"\nspectra = 1\n', encoding="utf-8")
    call(capsys, "simulate", "s.toml", "--out", "s.mzML")
    status, _, [line] = call(capsys, "process", "s.mzML", "--out", "o.csv", "--like-vendor")
    assert (status, "does not apply to s.mzML" in line) == (2, True)


def uncommented(path):
    text = re.sub(r"^# (\w+ = |\[)", r"\1", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    Path("uncommented.toml").write_text(text, encoding="utf-8")
    return load_config("uncommented.toml")


def test_init_invents_no_reactor_values_and_its_examples_are_valid(capsys, tmp_path):
    call(capsys, "init", simulated_file(tmp_path / "raw/a.h5", 1, stored=Stored(reactor=False)))
    assert (tmp_path / "ptrstream.toml").read_text(encoding="utf-8").count("NEEDED") == 4
    assert load_config("ptrstream.toml").reactor == ptrstream.Config().reactor
    assert uncommented(tmp_path / "ptrstream.toml").reactor.pressure_mbar == 2.3


def test_the_example_config_loads_with_and_without_its_comments():
    example = Path(__file__).parents[2] / "deploy/station.toml"
    assert load_config(example).source.path == example.parent / "raw"
    assert [target.bucket for target in uncommented(example).influxdb] == [None, "forest"]


def test_the_public_api_is_complete_and_lazy():
    assert [getattr(ptrstream, name).__name__ for name in ptrstream.__all__] == ptrstream.__all__
    assert not hasattr(ptrstream, "Missing")
    script = "import sys, ptrstream; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
