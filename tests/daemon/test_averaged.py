import pytest

from ptrstream_sim.sparse import SparseInstrument, SparseScenario
from tests.daemon.station import FakeSource, Station, contents, settings_for
from tests.support.servers import wait_for


def test_an_average_outlives_a_restart_and_hides_no_gap(tmp_path):
    scenario = SparseScenario.model_validate({"spectra": 30, "ions": [{"ion": "NO3-", "intensity": 1e6}]})
    scans = [scan for scan, _ in SparseInstrument(scenario).run() if not 7 <= scan.seq < 17]
    settings = settings_for(tmp_path, orbitrap={"average_scans": 5})
    # The scan after the gap gives no result, and is the last before the stop.
    with Station(settings, FakeSource(scans[:8])) as station:
        station.wait_for_event("time_gap")
    with Station(settings, tape := FakeSource(scans)) as station:
        wait_for(lambda: station.results and station.results[-1].seq == 29, "the last average")
    results, events = contents(tmp_path)
    assert tape.starts == ["8"]
    assert [(result.seq, result.instrument["scans"]) for result in results] == [
        (n, 5) for n in (4, 19, 24, 29)
    ]
    assert [result.instrument["reagent_cps"] for result in results] == pytest.approx([1e6] * 4, rel=0.02)
    assert [event.type for event in events if event.type in ("time_gap", "length_changed")] == ["time_gap"]
