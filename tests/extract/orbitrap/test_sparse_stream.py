import csv
import dataclasses
import itertools
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from ptrstream.chem.formula import parse_ion
from ptrstream.cli import main
from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, carry_over, load_state, spectrum_view
from ptrstream.extract.orbitrap.peak_shape import local_maxima
from ptrstream.extract.orbitrap.sparse_peaks import match
from ptrstream.formats.files import open_file
from ptrstream.model import Flag, Peak, Result
from ptrstream_sim.sparse import SparseInstrument, SparseScenario

NITRATE = {"NO3-": 1e6, "HN2O6-": 3e5, "H2N3O9-": 2e4}
AIR = {"HO4S-": 5e3, "C10H14NO10-": 2e3}


def scans(ions=NITRATE | AIR, **settings):
    ions = [{"name": ion, "ion": ion, "intensity": height} for ion, height in ions.items()]
    scenario = SparseScenario.model_validate({"ions": ions, "spectra": 12, **settings})
    return [spectrum for spectrum, _ in SparseInstrument(scenario).run()]


def run(spectra, peaks=None, **config):
    engine = Engine(Config.model_validate(config), peaks=peaks)
    outcomes = [*map(engine.process, spectra), *engine.finish()]
    return [outcome for outcome in outcomes if isinstance(outcome, Result)]


def column(results, name, values="cps"):
    return np.array([getattr(r, values)[[ion.name for ion in r.method.ions].index(name)] for r in results])


@pytest.mark.parametrize("centroided", [False, True])
def test_a_drift_of_2_ppm_is_calibrated_to_under_half_a_ppm(centroided):
    drift = {"ppm": 2, "ppm_per_hour": 30, "jitter_ppm": 0.05}
    results = run(scans(drift=drift, centroided=centroided, spectra=40), orbitrap={"tolerance_ppm": 0.5})
    for ion, height in AIR.items():
        assert column(results, ion) == pytest.approx(height, rel=0.05)
    assert all(result.residual_ppm < 0.5 and Flag.INTENSITY in result.flags for result in results)
    assert [round(reagent.mz) for reagent in results[0].method.reagents] == [62, 125, 188]
    assert np.isnan(column(results, "HO4S-", "ppb")).all()


def test_the_calibration_is_held_and_flagged_while_the_locks_are_gone():
    drift = {"ppm": 4}
    results = run([*scans(AIR)[:1], *scans(drift=drift)[1:6], *scans(AIR, drift=drift)[6:]])
    states = [result.flags & (Flag.UNCALIBRATED | Flag.AXIS_HELD) for result in results]
    assert states == [Flag.UNCALIBRATED] + [0] * 5 + [Flag.AXIS_HELD] * 6
    assert column(results, "HO4S-") == pytest.approx(5e3, rel=0.05)


@pytest.mark.parametrize(
    ("gap_s", "before"),
    [(0, {"Br2-": 1e6, "I2-": 1e6}), (3600, {"NO3-": 1e9, "Br2-": 1e9, "I2-": 1e9})],
    ids=["other ions", "a gap"],
)
def test_lock_masses_of_the_past_do_not_bend_the_calibration(gap_s, before):
    later = scans(
        drift={"ppm": 2}, start=datetime(2024, 6, 1, 12, 0, 12, tzinfo=UTC) + timedelta(seconds=gap_s)
    )
    results = run([*scans(before, drift={"ppm": -3}), *later])[12:]
    assert {result.flags for result in results} == {Flag.INTENSITY}
    assert column(results, "C10H14NO10-") == pytest.approx(AIR["C10H14NO10-"], rel=0.05)


def test_an_ion_beyond_a_new_scan_range_is_empty_and_not_zero():
    later = scans(mz_range=(50, 200), start=datetime(2024, 6, 2, tzinfo=UTC))
    assert np.isnan(column(run([*scans(), *later])[12:], "C10H14NO10-")).all()


@pytest.mark.parametrize("settings", [{"average_scans": 5}, {"average_s": 5}])
def test_averages_cross_files_and_the_last_is_not_lost(settings):
    spectra = [dataclasses.replace(one, run=f"file{one.seq // 3}") for one in scans()]
    results = run(spectra, orbitrap=settings)
    assert [result.duration_s for result in results] == [5, 5, 2]
    assert [result.time_ns for result in results] == [one.time_ns for one in spectra[::5]]
    assert column(results, "HO4S-") == pytest.approx(5e3, rel=0.03)
    assert column(results, "HO4S-", "cps_err")[0] == pytest.approx(100 / 5**0.5, rel=0.2)


def test_an_average_ends_where_the_valve_moves():
    spectra = [dataclasses.replace(one, channels={"valve": float(one.seq >= 3)}) for one in scans()]
    results = run(
        spectra, orbitrap={"average_s": 60}, modes=[{"name": "zero", "channel": "valve", "equals": 1}]
    )
    assert [(result.mode, result.duration_s) for result in results] == [("ambient", 3), ("zero", 9)]


def test_scans_of_an_unknown_valve_state_do_not_pass_for_ambient_air():
    valve = [0.0] * 4 + [np.nan] * 4 + [0.0] * 4
    spectra = [dataclasses.replace(one, channels={"valve": valve[one.seq]}) for one in scans()]
    results = run(
        spectra, orbitrap={"average_s": 60}, modes=[{"name": "zero", "channel": "valve", "equals": 1}]
    )
    assert [Flag.MODE_UNKNOWN in result.flags for result in results] == [False, True, False]


@pytest.mark.parametrize("test", [{"equals": 1}, {"above": 0.5, "below": 1.5}])
def test_valve_positions_on_both_sides_of_the_zero_do_not_average_to_a_zero(test):
    spectra = [dataclasses.replace(one, channels={"valve": 2.0 * (one.seq >= 6)}) for one in scans()]
    results = run(spectra, orbitrap={"average_s": 60}, modes=[{"name": "zero", "channel": "valve", **test}])
    assert {result.mode for result in results} == {"ambient"}
    assert sum(result.duration_s for result in results) == 12


def test_settling_does_not_spoil_a_whole_average():
    spectra = [dataclasses.replace(one, channels={"valve": float(1 <= one.seq < 6)}) for one in scans()]
    zero = {"name": "zero", "channel": "valve", "equals": 1, "settle_s": 2}
    results = run(spectra, orbitrap={"average_s": 60}, modes=[zero])
    assert [(result.mode, result.duration_s, Flag.SETTLING in result.flags) for result in results] == [
        *(("ambient", 1, False), ("zero", 2, True), ("zero", 3, False)),
        *(("ambient", 2, True), ("ambient", 4, False)),
    ]


def test_polarities_never_mix():
    spectra = scans(NITRATE | AIR | {"CH5N2O+": 4e5, "C3H7O+": 7e3}, polarity="alternating")
    peaks = [Peak("acid", 96.9601, "HO4S-"), Peak("acetone", 59.0491, "C3H7O+")]
    both = run(spectra, peaks, orbitrap={"average_s": 6})
    assert column(both[::2], "acid") == pytest.approx([5e3] * 2, rel=0.03)
    assert column(both[1::2], "acetone@positive") == pytest.approx([7e3] * 2, rel=0.03)
    assert np.isnan([column(both[::2], "acetone"), column(both[1::2], "acid@positive")]).all()
    positive = run(spectra, peaks, orbitrap={"polarity": "positive"})
    assert column(positive, "acetone") == pytest.approx([7e3] * 6, rel=0.05)


def test_the_reagent_ion_decides_the_main_polarity_and_results_stay_in_order():
    spectra = scans(NITRATE | {"CH5N2O+": 4e5}, polarity="alternating", spectra=24)
    blocks = [one for one in spectra if one.seq % 2 != one.seq // 6 % 2]
    results = run(blocks, reagent={"ions": [[61.988, 1]]}, orbitrap={"average_scans": 2})
    assert [r.method.basis.chemistry for r in results] == ["positive", "positive", "", ""] * 2
    assert [r.instrument["scans"] for r in results] == [2, 1] * 4
    assert all(np.diff([r.time_ns for r in results]) > 0)
    assert np.isnan(results[0].ppb).all()
    assert Flag.NO_REAGENT in results[0].flags


def test_ppb_comes_from_a_given_sensitivity_and_the_reagent_ion():
    peaks = [Peak("acid", 96.9601, "HO4S-", sensitivity=2500.0), Peak("rounded", 96.96)]
    results = run(scans(source_change_per_min=-1), peaks, reagent={"ions": [[61.988, 1]]})
    assert column(results, "acid", "ppb").mean() == pytest.approx(2.0, rel=0.1)
    assert column(results, "rounded").tolist() == column(results, "acid").tolist()


def test_an_average_under_way_outlives_a_restart_and_a_new_config():
    config, spectra = Config.model_validate({"orbitrap": {"average_scans": 4}}), scans()
    first, second, third = Engine(config), Engine(config), Engine(Config())
    for spectrum in spectra[:6]:
        first.process(spectrum)
    assert load_state(second, capture_state(first)())
    # Of the last result; a restart keeps only the average under way.
    assert (spectrum_view(first).spectra, spectrum_view(second).spectra) == (4, 2)
    for spectrum in spectra[6:10]:
        ours, theirs = first.process(spectrum), second.process(spectrum)
        np.testing.assert_array_equal(ours and ours.cps, theirs and theirs.cps)
    carry_over(first, third)
    assert third.process(spectra[10]).time_ns == spectra[8].time_ns


def test_an_unlisted_ion_is_reported_once():
    results = run(scans(NITRATE | {"C5H8NO7-": 5e4}))
    reported = [
        ion["mz"] for r in results for e in r.events if e.type == "unlisted_ions" for ion in e.data["ions"]
    ]
    assert reported == pytest.approx([194.0306], abs=2e-4)


def test_empty_and_damaged_scans_give_no_false_zeros():
    good = scans()[0]
    empty = dataclasses.replace(good, mz=np.zeros(0), samples=np.zeros(0, np.float32))
    damaged = dataclasses.replace(good, samples=np.full_like(good.samples, np.nan))
    results = run([good, empty, damaged])
    assert np.isnan(column(results[1:], "NO3-")).all()
    assert Flag.BAD_SAMPLES in results[2].flags


def processed(path, tmp_path):
    # An ion reads 0 unless its calibrated peak is this close.
    (tmp_path / "c.toml").write_text("[orbitrap]\ntolerance_ppm = 1\n", encoding="utf-8")
    options = ["--out", str(tmp_path / "o.csv"), "--config", str(tmp_path / "c.toml")]
    assert not main(["process", str(path), *options])
    with (tmp_path / "o.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_velos_file_holds_bromine(real_data, tmp_path):
    rows = processed(real_data / "orbitrap-velos.raw", tmp_path)
    sums = np.array(
        [sum(float(row[f"{ion}_cps"]) for row in rows) for ion in ("Br2-", "Br[81Br]-", "[81Br]2-")]
    )
    assert len(rows) == 77
    file, vendor = (
        pytest.importorskip("opentfraw").RawFile(str(real_data / "orbitrap-velos.raw")),
        np.zeros(3),
    )
    for mz, heights in (np.array(file.peaks(number)) for number in range(1, 78)):
        vendor += [heights[np.abs(mz - line) < 0.002].max() for line in (157.837, 159.835, 161.833)]
    assert sums == pytest.approx(vendor, rel=0.02)
    assert np.round(sums / sums[0]).tolist() == [1, 2, 1]


def test_the_velos_profile_lies_on_the_vendors_centroids(real_data):
    """Both put Br2- 3 ppm low, so that is the instrument's error and not the reader's."""
    vendor = pytest.importorskip("opentfraw").RawFile(str(real_data / "orbitrap-velos.raw"))
    with open_file(real_data / "orbitrap-velos.raw") as file:
        for spectrum in itertools.islice(file, 0, None, 10):
            ours, _ = local_maxima(spectrum.mz, spectrum.samples.astype(float))
            mz, heights = np.array(vendor.peaks(spectrum.seq + 1))
            assert (match(ours, mz[np.argsort(-heights)[:10]], 0.2) >= 0).all()


def test_ions_of_the_velos_file_that_are_no_lock_masses_come_within_1_ppm(real_data):
    ions = ("C9H17O2-", "C10H19O2-", "C14H20O2-", "C15H21O2-")
    peaks = [Peak(ion, parse_ion(ion).mz, ion) for ion in ions]
    with open_file(real_data / "orbitrap-velos.raw") as file:
        [result] = run(list(file), peaks, orbitrap={"tolerance_ppm": 1, "average_scans": 77})
    assert (result.cps > 10 * result.cps_err).all()


def test_the_nitrate_file_holds_nitrate(real_data, tmp_path):
    rows = processed(real_data / "orbitrap-nitrate.raw", tmp_path)
    assert [float(row["NO3-_cps"]) > 0 for row in rows] == [True, True]


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="not both"):
        Config.model_validate({"orbitrap": {"average_s": 5, "average_scans": 5}})
