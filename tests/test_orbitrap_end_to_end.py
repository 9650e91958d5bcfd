"""Simulated mzML files go from a folder through the daemon into InfluxDB, an archive and a report."""

import os
import signal
from datetime import datetime

import pytest
import xarray

from ptrstream import StoreReader
from tests.cli.commands import call, read_csv, started
from tests.support.exported import ARCHIVE, ICT
from tests.test_end_to_end import logged, until

pytestmark = pytest.mark.skipif(os.name == "nt", reason="stops the daemon with a POSIX signal")
SCENARIO = """
analyser = "orbitrap"
spectra = 302
polarity = "alternating"
reagent = "NO3-"
drift = { ppm = 2.0 }
noise = { peaks = 100 }
ions = [
  { ion = "NO3-", intensity = 1e7 },
  { ion = "HN2O6-", intensity = 3e6 },
  { ion = "C10H14NO10-", intensity = 5e4 },
  { name = "nitrophenol", ion = "C6H5N2O6-", ppb = 0.01, sensitivity = 2e5 },
]
plumes = [{ start_s = 200, duration_s = 40, shape = "square", add = { nitrophenol = 0.1 } }]
"""
PEAKS = "name,ion,sensitivity\nnitrophenol,C6H5N2O6-,2e5\nmonomer,C10H14NO10-,\n"
CONFIG = """
[source]
kind = "files"
path = "raw"
[peaks]
list = "peaks.csv"
[orbitrap]
polarity = "negative"
average_scans = 2
[mass_axis]
calibrants = ["NO3-", "HN2O6-", "C10H14NO10-"]
[reagent]
ions = [[61.98837, 1]]
[[influxdb]]
url = "{url}"
database = "{database}"
"""
WHOLE_AVERAGES = 75


def test_mzml_files_arrive_whole(capsys, tmp_path, influxd):
    database, config, log = influxd.new_database_name(), tmp_path / "c.toml", tmp_path / "run.log"
    config.write_text(CONFIG.format(url=influxd.url, database=database) + ARCHIVE, "utf-8")
    (tmp_path / "s.toml").write_text(SCENARIO, "utf-8")
    (tmp_path / "peaks.csv").write_text(PEAKS, "utf-8")
    (raw := tmp_path / "raw").mkdir()

    def run(*arguments):
        outcome = call(capsys, *arguments)
        assert outcome[0] == 0, outcome
        return outcome

    def delivered():
        return len(influxd.query(database, "SELECT duration_s FROM instrument")) >= WHOLE_AVERAGES

    with started(log, "run", config) as daemon:
        until(daemon, log, logged(log, "Following"), "the daemon")
        # No multiple of the four scans that one average spans.
        run("simulate", tmp_path / "s.toml", "--folder", raw, "--speed", "max", "--spectra-per-file", "101")
        until(daemon, log, delivered, "all averages")
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait(60) == 0

    for name, options in (("o.csv", ()), ("jobs.csv", ("--jobs", "2"))):
        output = run(
            "process", raw, "--config", config, "--out", tmp_path / name, "--values", "ppb,cps", *options
        )
        assert str(output).count("read in one process") == bool(options)
    rows = read_csv(tmp_path / "o.csv")
    assert rows == read_csv(tmp_path / "jobs.csv")
    assert len(rows) == WHOLE_AVERAGES + 1
    assert {(row["flags"], row["monomer_ppb"]) for row in rows} == {("intensity", "")}
    truth = [0.11 if 50 <= place < 60 else 0.01 for place in range(len(rows))]
    assert [float(row["nitrophenol_ppb"]) for row in rows] == pytest.approx(truth, rel=0.05)
    points = influxd.query(database, "SELECT ppb, cps, flags FROM voc WHERE ion = 'nitrophenol'")
    assert [(point["time"] / 1e9, point["ppb"], point["cps"], point["flags"]) for point in points] == [
        (
            datetime.fromisoformat(row["time"]).timestamp(),
            *(float(row["nitrophenol_ppb"]), float(row["nitrophenol_cps"]), "intensity"),
        )
        for row in rows[:WHOLE_AVERAGES]
    ]

    with StoreReader(tmp_path / "store") as store:
        events = list(store.events())
    assert not [e for e in events if e.type in ("time_gap", "length_changed", "ion_source")]
    assert {event.data["rule"] for event in events if event.type == "alarm"} == {"plume"}
    [plume] = [event.data for event in events if event.type == "plume"]
    assert plume["ions"]["nitrophenol"]["enhancement"] == pytest.approx(0.1, rel=0.1)

    run("finalize", config)
    run("export", config, "--out", tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as archive:
        assert archive.cps.units == "1"
        assert "not a count rate" in archive.cps.long_name
        assert archive.ppb.values[:, 0] == pytest.approx(truth[:WHOLE_AVERAGES], rel=0.05)
    run("export", config, "--out", tmp_path / ICT, "--values", "ppb,cps")
    assert "nitrophenol_cps, arbitrary," in (tmp_path / ICT).read_text("ascii")
    run("report", config, "--out", tmp_path / "r.html")
    report = (tmp_path / "r.html").read_text("utf-8")
    assert "Intensities are not counts" in report
    assert "exact less nominal m/z" in report
    assert "No residual" not in report
