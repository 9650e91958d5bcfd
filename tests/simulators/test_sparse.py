"""The simulated Orbitrap."""

import numpy as np
import pytest

from ptrstream_sim.sparse import SparseInstrument, SparseScenario
from tests.cli.commands import call, read_csv

QUIET = {"peaks": 0, "relative": 0}


def scans(**settings):
    return list(SparseInstrument(SparseScenario.model_validate({"spectra": 1, **settings})).run())


@pytest.mark.parametrize(("mz", "resolution"), [(50.5, 278_611), (200, 140_000), (450, 93_333)])
def test_resolution_falls_as_the_root_of_mz(mz, resolution):
    [(spectrum, _)] = scans(ions=[{"mz": mz, "intensity": 1e4}], noise=QUIET)
    sigma = np.sqrt(np.average((spectrum.mz - mz) ** 2, weights=spectrum.samples))
    assert mz / (2.35482 * sigma) == pytest.approx(resolution, rel=1e-3)
    assert (np.diff(spectrum.mz) > 0).all()


def test_centroids_show_the_isotopologues_and_the_drift():
    ions, drift = [{"ion": "Br2-", "intensity": 1e4}], {"ppm": 2, "ppm_per_100_mz": 1}
    [(spectrum, _)] = scans(ions=ions, noise=QUIET, drift=drift, centroided=True)
    # 79Br is 78.9183376 and 50.69%, 81Br 80.9162897 and 49.31%.
    exact = np.array([157.8366752, 159.8346273, 161.8325794]) + 0.0005486
    assert 1e6 * (spectrum.mz / exact - 1) == pytest.approx([1.578, 1.598, 1.618], abs=0.02)
    assert spectrum.samples == pytest.approx([1e4, 19_456, 9_463], rel=1e-3)


def test_noise_lies_at_all_mass_defects():
    [(spectrum, _)] = scans(noise={"peaks": 5000}, centroided=True)
    defect = spectrum.mz % 1
    assert np.mean((defect > 0.5) & (defect < 0.8)) == pytest.approx(0.3, abs=0.02)


def test_an_ion_shows_only_in_its_polarity():
    ions = [{"ion": "I-", "intensity": 5}, {"ion": "Cs+", "intensity": 5}]
    made = scans(spectra=2, ions=ions, noise=QUIET, polarity="alternating", centroided=True)
    assert [(s.setup.polarity, s.mz.round().tolist()) for s, _ in made] == [(-1, [127]), (1, [133])]


def test_the_command_writes_mzml_and_its_truth(capsys, tmp_path):
    from ptrstream import open_file

    scenario, out, truth = tmp_path / "s.toml", tmp_path / "s.mzML", tmp_path / "t.csv"
    scenario.write_text('analyser = "orbitrap"\nspectra = 3\nions = [{ion = "I-", intensity = 5e3}]', "utf-8")
    assert call(capsys, "simulate", scenario, "--out", tmp_path / "s.h5")[0] != 0
    assert call(capsys, "simulate", scenario, "--out", out, "--truth", truth)[0] == 0
    assert [row["I-_cps"] for row in read_csv(truth)] == ["5000"] * 3
    with open_file(out) as file:
        for read, (made, _) in zip(
            file, scans(spectra=3, ions=[{"ion": "I-", "intensity": 5e3}]), strict=True
        ):
            assert (read.time_ns, read.setup.polarity) == (made.time_ns, -1)
            assert np.array_equal(read.mz, made.mz)
            assert np.array_equal(read.samples, made.samples)
