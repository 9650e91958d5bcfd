"""Zeros, standards, plumes and reprocessing on the intensities of both polarities, against the truth."""

import json
import re

import numpy as np
import pytest
import xarray

from ptrstream import StoreReader
from ptrstream.config import load_config
from ptrstream.daemon.settings import SettingsFiles
from ptrstream.model import Flag
from ptrstream_sim.sparse import SparseInstrument
from ptrstream_sim.sparse_scenario import load_sparse
from tests.cli.commands import call
from tests.daemon.station import FakeSource, Station
from tests.support.exported import ARCHIVE, ICT
from tests.support.servers import wait_for

SCENARIO = """
analyser = "orbitrap"
spectra = 400
polarity = "alternating"
reagent = "NO3-"
source_change_per_min = -0.03
drift = { ppm = 2.0 }
noise = { peaks = 60 }
ions = [
  { ion = "NO3-", intensity = 1e7 },
  { ion = "CH5N2O+", intensity = 4e6 },
  { ion = "C10H14NO10-", intensity = 5e4 },
  { ion = "C5H8NO7-", intensity = 5e4 },
  { name="phenol", ion="C6H5N2O6-", ppb=1, sensitivity=2e3, background_ppb=1, calibration_ppb=5 },
  { name="amine", ion="C3H10N+", ppb=2, sensitivity=1e3, background_ppb=1, calibration_ppb=8 },
]
valves = [
  { mode = "zero", start_s = 40, duration_s = 40 },
  { mode = "calibration", start_s = 80, duration_s = 40 },
]
plumes = [
  { start_s = 300, duration_s = 40, shape = "square", add = { phenol = 3, amine = 4, "C10H14NO10-" = 1e5 } },
]
"""
CONFIG = """
[source]
kind = "files"
path = "raw"
[peaks]
list = "anions.csv"
[reagent]
ions = [[61.98837, 1]]
[standard.ppb]
phenol = 5
[[modes]]
name = "zero"
channel = "Valve monitor []"
equals = 1
settle_s = 2
[[modes]]
name = "calibration"
channel = "Valve monitor []"
equals = 2
settle_s = 2
[[chemistries]]
name = "positive"
peaks.list = "cations.csv"
reagent.ions = [[61.0396, 1]]
standard.ppb = { amine = 8 }
"""
COUNTS = re.compile(r"\bn?cps\b|counts per second|counting (error|statistics)|count rate", re.IGNORECASE)
DISCLAIMERS = re.compile(
    r"not a count(ing error| rate)|not from counting statistics|cps is an intensity"
    r"|counting errors, where ions are counted"
)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The config's path, and the truth by time."""
    folder = tmp_path_factory.mktemp("both")
    for name, text in (
        ("s.toml", SCENARIO),
        ("c.toml", CONFIG + ARCHIVE),
        ("anions.csv", "name,ion\nphenol,C6H5N2O6-\nmonomer,C10H14NO10-\n"),
        ("cations.csv", "name,ion\namine,C3H10N+\n"),
    ):
        (folder / name).write_text(text, "utf-8")
    played = list(SparseInstrument(load_sparse(folder / "s.toml")).run())
    tape = FakeSource(replayable=False)
    tape.items.extend(spectrum for spectrum, _ in played)
    with Station(SettingsFiles(folder / "c.toml").read(), tape) as station:
        wait_for(lambda: len(station.results) == len(played), "all results")
    return folder / "c.toml", {spectrum.time_ns: truth for spectrum, truth in played}


def stored(config):
    with StoreReader(load_config(config).store.path) as store:
        return list(store.results()), list(store.events())


def test_each_polarity_has_its_own_zero_and_standard(measured):
    config, truths = measured
    results, events = stored(config)
    reported = [
        (e.type, e.data.get("chemistry")) for e in events if e.type.startswith(("zero", "calibration"))
    ]
    assert reported == [
        ("zero", None),
        ("zero", "positive"),
        ("calibration", None),
        ("calibration", "positive"),
    ]
    for name, own in (("phenol", results[124::2]), ("amine@positive", results[125::2])):
        assert {(r.method.ions[0].name, r.flags) for r in own} == {(name, Flag.INTENSITY)}
        true = [truths[r.time_ns].ppb[name.partition("@")[0]] for r in own]
        assert [r.ppb[0] for r in own] == pytest.approx(true, rel=0.1)
        assert np.mean([r.ppb[0] for r in own]) == pytest.approx(np.mean(true), rel=0.02)


def test_each_polarity_sees_the_whole_plume(measured):
    plumes = [event.data for event in stored(measured[0])[1] if event.type == "plume"]
    assert len(plumes) == 2
    ions = plumes[0]["ions"] | plumes[1]["ions"]
    # The source has fallen by 15% to 17% during the plume.
    true = {"phenol": (3, "ppb"), "amine@positive": (4, "ppb"), "monomer": (0.84e5, "a.u.")}
    assert {name: (ion["enhancement"], ion["unit"]) for name, ion in ions.items()} == {
        name: (pytest.approx(rise, rel=0.1), unit) for name, (rise, unit) in true.items()
    }


def test_reprocessing_reaches_the_scans_before_the_standard_and_nothing_says_counts(measured, capsys):
    config, truths = measured
    folder = config.parent
    for arguments in (
        ("finalize", config),
        ("export", config, "--out", folder / "a.nc"),
        ("export", config, "--out", folder / "mean.nc", "--average", "20s"),
        ("export", config, "--out", folder / ICT, "--values", "ppb,cps,cps_err,sensitivity,lod_counting_ppb"),
        ("report", config, "--out", folder / "r.html"),
    ):
        outcome = call(capsys, *arguments)
        assert outcome[0] == 0, outcome
    for file, first in (("a.nc", 40), ("mean.nc", 4)):
        with xarray.open_dataset(folder / file) as archive:
            ppb = dict(zip(archive.ion_name.values.tolist(), archive.ppb.values[:first].T, strict=True))
            assert archive.spectra.values[:first].sum() == 40
        truth = truths[min(truths)].ppb
        assert np.nanmean(ppb["phenol"]) == pytest.approx(truth["phenol"], rel=0.03)
        assert np.nanmean(ppb["amine@positive"]) == pytest.approx(truth["amine"], rel=0.03)

    events = stored(config)[1]
    assert {"unlisted_ions", "plume", "alarm"} <= {event.type for event in events}
    report = (folder / "r.html").read_text("utf-8")
    assert "duty cycle" not in report
    header = (folder / ICT).read_text("ascii")
    with xarray.open_dataset(folder / "mean.nc") as archive:
        words = [*archive.attrs.values(), *(archive[name].attrs.get("long_name") for name in archive)]
    for text in (json.dumps([event.message for event in events]), report, header, str(words)):
        text = DISCLAIMERS.sub("", text)
        assert [text[max(m.start() - 60, 0) : m.end() + 30] for m in COUNTS.finditer(text)] == []
