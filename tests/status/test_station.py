"""The real daemon, as its operator and its supervisor see it."""

import json
import socket
import sys
import tempfile
import urllib.request
from types import SimpleNamespace

import numpy as np
import pytest

from ptrstream_sim.chemistry import transmission
from ptrstream_sim.scenario import built_in
from tests.cli.commands import call, simulated_file, started
from tests.support.servers import free_port, wait_for

VALUES = ("resolution", "reagent_cps", "cluster_ratio", "o2_ratio", "no_ratio", "e_n_td")


@pytest.mark.skipif(sys.platform != "linux", reason="needs systemd's kind of socket")
def test_status_metrics_and_influxdb_agree(tmp_path, influxd, capsys, monkeypatch):
    simulated_file(tmp_path / "raw/a.h5", count=8)
    port, database, config = free_port(), influxd.new_database_name(), tmp_path / "c.toml"
    config.write_text(
        f'[source]\npath = "raw"\n[web]\nport = {port}\n'
        f'[[influxdb]]\nurl = "{influxd.url}"\ndatabase = "{database}"',
        encoding="utf-8",
    )

    def status():
        code, out, _ = call(capsys, "status", config, "--json")
        return SimpleNamespace(code=code, **json.loads(out))

    def all_sent():
        now = status()
        return now.spectra == 8 and not any(now.backlog.values()) and now

    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"{folder}/notify")
        manager.settimeout(120)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{folder}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "1000000")
        with started(tmp_path / "log", "run", config):
            assert [manager.recv(100), manager.recv(100)] == [b"READY=1", b"WATCHDOG=1"]
            shown = wait_for(all_sent, "the spectra to be stored and sent")
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://127.0.0.1:{port}/metrics") as response:
                lines = [line for line in response.read().decode().splitlines() if line[0] != "#"]

    metrics = {line.partition("{")[0]: float(line.rpartition(" ")[2]) for line in lines}
    point = influxd.query(database, "SELECT * FROM instrument")[-1]
    assert (shown.code, shown.running) == (0, True)
    for name in VALUES:
        assert getattr(shown, name) == metrics[f"ptrstream_{name}"] == point[name]
    assert shown.mass_residual_ppm == point["cal_residual_ppm"]
    # The scenario gives the ratio at the detector. One spectrum has 4% of counting noise.
    scenario = built_in("demo")
    hydronium, cluster = transmission(scenario.transmission, np.array([19.018, 37.028]))
    assert shown.cluster_ratio == pytest.approx(scenario.source.cluster_ratio * hydronium / cluster, rel=0.15)
    killed = status()
    assert (killed.code, killed.running, killed.last_spectrum) == (1, False, shown.last_spectrum)
