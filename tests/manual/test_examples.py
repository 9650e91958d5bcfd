"""The manual's examples, run on a simulated station. Hosts and ports in them are replaced by our own."""

import contextlib
import json
import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
import zmq

from ptrstream import Engine, load_config, read_peak_list
from ptrstream.cli import main
from ptrstream.formats.wire.spectrum import Decoder
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario, built_in
from ptrstream_sim.writers import write_file
from tests.cli.commands import call, simulated, started
from tests.manual.pages import PAGES, blocks, command_lines
from tests.support.servers import free_port, wait_for
from tests.support.surveyed_orbitrap import IODIDE, record, scenario

SPECTRA = 90
STATION = """
[source]
path = '{folder}/raw'
[peaks]
list = '{folder}/list.csv'
[store]
path = '{folder}/store'
[[modes]]
name = "zero"
channel = "Valve monitor []"
equals = 1
settle_s = 1
[[modes]]
name = "calibration"
channel = "Valve monitor []"
equals = 2
settle_s = 1
[standard.ppb]
acetone = 20
benzene = 20
[alarms]
no_data_s = 3600
[web]
port = {port}
[[influxdb]]
url = "{url}"
database = "{database}"
[export]
pi_name = "Station, Operator"
organization = "Example"
mission = "Manual"
revision = "RA"
data_id = "PTR"
location_id = "hut"
"""
# How a command that runs until it is stopped shows that it is at work.
ENDLESS = {
    r"run ": lambda said: "Storing results" in said,
    r"demo": lambda said: "acetone" in said,
    r"forward .*--zmq": lambda said: "127.0.0.1" in said,
    r"replay .*--loop": lambda said: "127.0.0.1" in said,
    r"simulate .*--now": lambda _: any(Path("raw").glob("*/*.h5")),
}


@pytest.fixture(scope="module")
def station(tmp_path_factory, influxd):
    """A daemon that has stored a zero, a calibration and a plume, and goes on running."""
    folder, port, database = tmp_path_factory.mktemp("station"), free_port(), influxd.new_database_name()
    valves = [
        {"mode": "zero", "start_s": 0, "duration_s": 10},
        {"mode": "calibration", "start_s": 10, "duration_s": 10},
    ]
    plumes = [{"start_s": 55, "duration_s": 10, "add": {"benzene": 6, "toluene": 14}}]
    changes = {"spectra": SPECTRA, "valves": valves, "plumes": plumes}
    scene = Scenario.model_validate(built_in("demo").model_dump(exclude_unset=True) | changes)
    (folder / "raw").mkdir()
    write_file(folder / "raw/first.h5", [spectrum for spectrum, _ in Instrument(scene).run()], "tofdaq")
    listed = (f"{ion.name},{ion.ion},{ion.k}\n" for ion in scene.ions if ion.listed)
    (folder / "list.csv").write_text("".join(["name,ion,k\n", *listed]), "utf-8")
    config = folder / "station.toml"
    config.write_text(STATION.format(folder=folder, port=port, url=influxd.url, database=database), "utf-8")
    with started(folder / "log", "run", config) as daemon:

        def is_delivered():
            assert daemon.poll() is None, (folder / "log").read_text("utf-8")
            return len(influxd.query(database, "SELECT cps FROM voc WHERE ion = 'acetone'")) == SPECTRA

        wait_for(is_delivered, "the spectra")
        assert main(["finalize", str(config), "--send"]) == 0
        yield SimpleNamespace(folder=folder, port=port, database=database)


@pytest.fixture
def desk(station, tmp_path, monkeypatch):
    """The user's folder, with all that the examples take for granted."""
    shutil.copy(station.folder / "station.toml", tmp_path)
    for name in ("raw", "campaign", "week2"):
        shutil.copytree(station.folder / "raw", tmp_path / name)
    (tmp_path / "archive").mkdir()
    (tmp_path / "traces.csv").write_text(blocks("csv", "docs/guide/tables.md")[0][1], "utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def fetch(arguments, station):
    url = re.sub(r"//[^/]+", f"//127.0.0.1:{station.port}", arguments[-1])
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
        assert reply.read()


def run_until_at_work(arguments, is_at_work):
    log = Path("endless.log")
    with started(log, *arguments) as process:
        wait_for(lambda: process.poll() is not None or is_at_work(log.read_text("utf-8")), arguments)
        assert process.poll() is None, log.read_text("utf-8")


def made_local(line, station, stack):
    line = re.sub(r"--zmq \S+", f"--zmq tcp://127.0.0.1:{free_port()}", line).replace("D:/Data", "raw")
    line = line.replace("store/", shlex.quote(str(station.folder / "store")))
    line = line.replace("--target forest", f"--target {station.database}")
    if "iodide/" in line:
        Path("iodide").mkdir()
        record(scenario(IODIDE, spectra=6), Path("iodide"))
    if "--scheduler" in line:
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        )
        line = re.sub(r"tcp://\S+", stack.enter_context(cluster).scheduler_address, line)
    if "--example" in line:  # Each starts a recipe of its own.
        for name in ("my.toml", "truth.csv"):
            Path(name).unlink(missing_ok=True)
    return line


@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(page) or blocks("python", page)])
def test_commands_and_programs(capsys, station, desk, page):
    for line in command_lines(page):
        with contextlib.ExitStack() as stack:
            program, *arguments = shlex.split(made_local(line, station, stack), comments=True)
            endless = [sign for start, sign in ENDLESS.items() if re.match(f"ptrstream {start}", line)]
            if program == "curl":
                fetch(arguments, station)
            elif program == "python":
                subprocess.run([sys.executable, *arguments], check=True)
            elif endless:
                run_until_at_work(arguments, *endless)
            else:
                status, out, said = call(capsys, *arguments)
                assert status == 0, (line, out, said)
    for _, program in blocks("python", page) if page != "docs/reference/zmq-messages.md" else ():
        exec(program.replace('"store"', repr(str(station.folder / "store"))), {})
        assert capsys.readouterr().out


def test_messages_are_understood():
    counts, mz = np.arange(2000), np.linspace(50, 500, 2000)
    with zmq.Context() as context, context.socket(zmq.PAIR) as socket, context.socket(zmq.PAIR) as daemon:
        socket.bind("inproc://manual")
        daemon.connect("inproc://manual")
        names = {
            "time": time,
            "json": json,
            "socket": socket,
            "counts": counts,
            "intensity": counts,
            "mz": mz,
        }
        spectra = []
        for _, program in blocks("python", "docs/reference/zmq-messages.md"):
            exec(program, names)
            spectra.append(Decoder().decode(daemon.recv_multipart()))
    dense, sparse = spectra
    assert dense.samples.tolist() == sparse.samples.tolist() == counts.tolist()
    assert sparse.mz.tolist() == mz.tolist()


def test_queries_find_data(station, influxd):
    queries = [query for _, text in blocks("sql") for query in text.splitlines()]
    assert queries
    for query in queries:
        if "time >" in query:
            query = query.replace("now()", "'2024-06-01T12:30:00Z'").replace(
                " WHERE ", " WHERE time < '2024-06-02' AND "
            )
        wait_for(lambda query=query: influxd.query(station.database, query), query, 20)


@pytest.mark.parametrize(("page", "text"), blocks("toml"), ids=[page for page, _ in blocks("toml")])
def test_settings_are_taken(tmp_path, page, text):
    if page == "docs/reference/simulator.md":
        assert Instrument(Scenario.model_validate(tomllib.loads(text))).measure(0)
        return
    (tmp_path / "station.toml").write_text(text, "utf-8")
    for name in re.findall(r'list = "(.*)"', text):
        (tmp_path / name).write_text(blocks("csv", "docs/guide/peak-lists.md")[0][1], "utf-8")
    config = load_config(tmp_path / "station.toml")
    assert np.isfinite(Engine(config).process(simulated(1)[0][0]).cps).any()


def test_the_peak_list_is_read(tmp_path):
    ((_, text),) = blocks("csv", "docs/guide/peak-lists.md")
    (tmp_path / "peaks.csv").write_text(text, "utf-8")
    assert [peak.ion for peak in read_peak_list(tmp_path / "peaks.csv")] == ["C6H7+", "C3H7O+", None, None]


def test_other_examples_are_well_formed():
    for _, text in blocks("json"):
        assert json.loads(text if text.startswith("{") else f"{{{text}}}")
    for _, text in blocks("yaml"):
        assert yaml.safe_load(text)
