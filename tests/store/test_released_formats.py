"""Stores that released versions wrote. The archives never change, and later versions must open them."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from ptrstream import Origin, StoreReader
from ptrstream.store.migrations import MIGRATIONS
from tests.cli.commands import call, read_csv, started
from tests.store.fixtures.make import CONFIG, PEAKS, PPB, SPECTRA, contents, record
from tests.support.servers import wait_for


@pytest.fixture(params=range(1, len(MIGRATIONS) + 1))
def folder(request, tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "fixtures" / f"{request.param}.zip") as archive:
        archive.extractall(tmp_path)
    (tmp_path / "peaks.csv").write_text(PEAKS, "utf-8")
    (tmp_path / "ptrstream.toml").write_text(CONFIG, "utf-8")
    return tmp_path


def as_written(folder):
    return json.loads((folder / "contents.json").read_text("utf-8"))


def test_it_opens_whole(folder):
    found = contents(folder / "store")
    assert found == as_written(folder)
    assert len(found["live"]) == len(found["final"]) == SPECTRA
    assert {"zero", "calibration", "plume", "alarm", "mark"} <= {event[0] for event in found["events"]}


def test_it_is_finalized_again_exported_and_reported(capsys, folder):
    config, out = folder / "ptrstream.toml", folder / "out.csv"
    assert call(capsys, "finalize", config)[0] == 0
    assert call(capsys, "report", config, "--out", folder / "report.html")[0] == 0
    assert call(capsys, "export", config, "--out", out, "--modes", "ambient")[0] == 0
    for name, ppb in PPB.items():
        values = [float(row[f"{name}_ppb"]) for row in read_csv(out) if row[f"{name}_ppb"]]
        assert np.median(values) == pytest.approx(ppb, rel=0.05)


def test_a_daemon_carries_on_with_its_zero_and_calibration(folder):
    record(folder / "raw/c.h5", range(SPECTRA, SPECTRA + 10))

    def later():
        with StoreReader(folder / "store") as store:
            return list(store.results())[SPECTRA:]

    with started(folder / "log", "run", folder / "ptrstream.toml"):
        wait_for(lambda: len(later()) == 10, "the new spectra")
    assert contents(folder / "store")["live"][:SPECTRA] == as_written(folder)["live"]
    assert later()[-1].quality.origin[0] == Origin.STANDARD
    assert np.mean([result.ppb[0] for result in later()]) == pytest.approx(PPB["acetone"], rel=0.05)
