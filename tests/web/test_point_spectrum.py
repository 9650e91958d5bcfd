"""Spectra that are lists of points, in the API and on the page, against the simulator's truth."""

import json
import math
import re
import socket
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, spectrum_view
from ptrstream.web.api.json_text import encode
from ptrstream.web.api.spectrum import spectrum
from ptrstream_sim.sparse import SparseInstrument, SparseScenario
from tests.daemon.station import FakeSource, Station, settings_for
from tests.support.servers import wait_for
from tests.web.test_page import assert_sound_layout, browser, go, pick, saved, visit  # noqa: F401

IONS = {"NO3-": 1e6, "HN2O6-": 3e5, "HO4S-": 5e3, "C5H8NO7-": 2e4, "CH5N2O+": 4e5, "C3H7O+": 7e3}
ACID_MZ = 96.96010


def played(**settings):
    ions = [{"ion": ion, "intensity": height} for ion, height in IONS.items()]
    scenario = {"ions": ions, "spectra": 8, "drift": {"ppm": 4}, **settings}
    return [scan for scan, _ in SparseInstrument(SparseScenario.model_validate(scenario)).run()]


def fed(scans, **orbitrap):
    engine = Engine(Config.model_validate({"orbitrap": orbitrap}))
    for scan in scans:
        engine.process(scan)
    return engine


def drawn(engine, low=0.0, high=math.inf, points=1500):
    return json.loads(encode(spectrum(spectrum_view(engine), low, high, points)), parse_constant=pytest.fail)


def test_a_profile_is_calibrated_and_its_fit_lies_on_it():
    found = drawn(fed(played()), ACID_MZ - 0.004, ACID_MZ + 0.004)
    [acid] = found["peaks"]
    assert not found["sticks"]
    assert (acid["low"], acid["high"]) == pytest.approx(ACID_MZ * (1 + np.array([-2e-6, 2e-6])), abs=1e-5)
    assert np.average(found["mz"], weights=found["signal"]) == pytest.approx(ACID_MZ, rel=0.5e-6)
    assert max(acid["curve"]["signal"]) == pytest.approx(IONS["HO4S-"], rel=0.04)
    assert found["fit"] == pytest.approx(found["signal"], abs=0.01 * IONS["HO4S-"])
    # The simulated noise peaks are 100 high, give or take 20.
    assert all(100 < level < 160 for level in found["threshold"]["signal"])


@pytest.mark.parametrize(
    ("centroided", "scans", "shown"), [(True, 1, 1), (False, 3, 3), (False, 100, 8)], ids=str
)
def test_centroids_and_averages_are_sticks_and_few_points_lose_no_peak(centroided, scans, shown):
    engine = fed(played(centroided=centroided), average_scans=scans)
    before = capture_state(engine)()
    close, whole = drawn(engine, ACID_MZ - 0.004, ACID_MZ + 0.004), drawn(engine, points=100)
    assert (close["sticks"], close["spectra"], close["fit"]) == (True, shown, None)
    assert whole["decimated"]
    assert len(whole["mz"]) <= 100
    assert sorted(whole["signal"])[-2:] == pytest.approx([3e5, 1e6], rel=0.04)
    assert max(close["signal"]) in whole["signal"]
    assert drawn(engine, 1e6, 1e300)["mz"] == []
    assert capture_state(engine)() == before


def test_the_page_draws_both_polarities_and_speaks_of_no_counts(browser, tmp_path):  # noqa: F811
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    tape = FakeSource(replayable=False)
    tape.items.extend(played(polarity="alternating", start=datetime.now(UTC) - timedelta(seconds=8)))

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with Station(settings_for(tmp_path / "store", web={"port": port}), tape) as station:
        station.until_stored(7)
        wait_for(listens, "the port")
        with visit(browser, SimpleNamespace(address=f"http://127.0.0.1:{port}/"), "desktop") as page:
            page.locator("#unit").select_option(label="intensity")
            expect(page.locator("#traces-plot")).to_contain_text("a.u.")
            go(page, "spectrum")
            expect(page.locator("#spectrum-plot")).to_contain_text("intensity, a.u.")
            assert max(float(row["signal_cps"]) for row in saved(page, "spectrum")) == pytest.approx(
                1e6, rel=0.04
            )
            for query, name, height in (("HO4S", "HO4S-", 5e3), ("acetone", "acetone@positive", 7e3)):
                pick(page, "spectrum", query)
                row = page.locator("#spectrum-peaks tr", has_text=name)
                assert float(row.locator("td").nth(3).inner_text()) == pytest.approx(height, rel=0.04)
                expect(page.locator("#spectrum-plot .js-fill")).to_have_count(1)
            assert_sound_layout(page)
            for view, text in (
                ("unlisted", "a.u."),
                ("health", "not counts"),
                ("calibration", ""),
                ("spectrum", "noise threshold"),
                ("traces", "a.u."),
            ):
                go(page, view)
                expect(page.locator(f"#{view}")).to_contain_text(text)
                assert not re.search(r"\b[nM]?cps", page.locator(f"#{view}").inner_text())
