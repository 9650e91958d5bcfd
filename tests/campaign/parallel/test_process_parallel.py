import functools
import socket
import sys

import numpy as np
import pytest

from ptrstream.campaign.parallel import cluster as dask_runner
from ptrstream.campaign.parallel import plan, signals
from ptrstream_sim.scenario import built_in
from tests.benchmarks.parallel_agreement import differences
from tests.campaign.parallel import tasks
from tests.cli.commands import call, read_csv, simulated_file

VALUES = ("--values", "cps,cps_err,ppb")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shorten_lead_in(monkeypatch, spectra):
    monkeypatch.setattr(plan, "LEAD_IN_SPECTRA", spectra)
    monkeypatch.setattr(plan, "LEAD_IN_S", 0.0)


def test_a_cluster_that_loses_a_worker_agrees_with_the_serial_run(capsys, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    shorten_lead_in(monkeypatch, 550)
    detector = built_in("demo").detector.model_copy(update={"samples": 104_000})
    for start, count in ((0, 1100), (1100, 200)):
        simulated_file(tmp_path / f"raw/{9000 - start}.h5", count, start, detector=detector)
    assert call(capsys, "process", "raw", "--out", "serial.csv", *VALUES)[0] == 0
    killer = functools.partial(tasks.kill_first_worker, tmp_path / "killed")
    monkeypatch.setattr(signals, "extract", killer)
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        flags = ("--scheduler", cluster.scheduler_address)
        status, _, err = call(capsys, "process", "raw", "--out", "o.csv", *VALUES, *flags)
    assert status == 0, err
    assert (tmp_path / "killed").exists() and not (tmp_path / "o.csv.work").exists()
    apart = differences(tmp_path / "serial.csv", tmp_path / "o.csv")
    assert not apart[:1100].any()
    assert 0 < np.abs(apart[1100:]).max() < 0.1


def test_a_crashing_file_costs_no_neighbour_and_a_rerun_resumes(capsys, tmp_path, monkeypatch):
    shorten_lead_in(monkeypatch, 3)
    for number, name in enumerate(("a", "bad", "c")):
        simulated_file(tmp_path / f"raw/{name}.h5", start=3 * number)
    (tmp_path / "raw/junk.h5").write_bytes(b"junk")
    command = ("process", "raw", "--out", "o.csv", "--jobs", "2", *VALUES)
    with monkeypatch.context() as patch:
        patch.setattr(signals, "extract", tasks.crash_on_bad)
        status, _, err = call(capsys, *command)
    assert status == 1
    assert [int(row["time"][17:19]) for row in read_csv(tmp_path / "o.csv")] == [0, 1, 2, 6, 7, 8]
    failed = [line for line in err if line.startswith("ptrstream: ")]
    assert len(failed) == 2 and "junk.h5" in failed[0] and "bad.h5" in failed[1]

    (tmp_path / "raw/junk.h5").unlink()
    (tmp_path / "raw/bad.h5").unlink()
    (tmp_path / "raw/c.h5").unlink()
    status, _, err = call(capsys, *command)
    assert status == 0 and any(line.startswith("Resumed") for line in err)
    assert not (tmp_path / "o.csv.work").exists()
    assert call(capsys, "process", "raw", "--out", "serial.csv", *VALUES)[0] == 0
    assert (tmp_path / "o.csv").read_bytes() == (tmp_path / "serial.csv").read_bytes()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--jobs", "0"), "from 1 to"),
        (("--jobs", "2", "--scheduler", "tcp://127.0.0.1:1"), "exclude"),
        (("--scheduler", "tcp://127.0.0.1:1"), 'pip install ".[dask]"'),
        (("--finalize", "--like-vendor"), "exclude"),
    ],
)
def test_bad_usage_gets_one_line(capsys, tmp_path, monkeypatch, flags, cause):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = call(capsys, "process", simulated_file(tmp_path / "a.h5", 1), "--out", "o.csv", *flags)
    assert (status, len(err)) == (2, 1) and cause in err[0]


def test_an_absent_scheduler_gets_one_line(capsys, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(dask_runner, "_CONNECT_S", 0.3)
    raw = simulated_file(tmp_path / "a.h5", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, _, err = call(capsys, "process", raw, "--out", "o.csv", "--scheduler", address)
    assert (status, err) == (1, [f"ptrstream: {address}: no Dask scheduler answers there"])
