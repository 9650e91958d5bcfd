"""The correction of an axis that is no power law, and its error, against the simulator's truth."""

import numpy as np
import pytest

from ptrstream.chem.formula import parse_ion
from ptrstream.extract.ion_pattern import build_pattern
from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum
from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.extract.tof.peaks.model import fit_peak_model
from ptrstream_sim.instrument import Instrument
from tests.benchmarks.peak_model import measure
from tests.support.simulated import AIR, run, scenario

MANY = [
    {"ion": f"C{carbons}H{2 * carbons + hydrogens}{oxygens}+", "cps": 30_000 / carbons}
    for carbons in range(2, 13)
    for hydrogens, oxygens in [(1, "O"), (-1, ""), (1, "O2"), (3, "O")]
]
# No ion lies at any of these.
BETWEEN = np.arange(30.5, 200, 5.0)


def model_of(scene, spectra=1, **earlier):
    """Return the peak model of the first spectra of a scenario, and how far off it puts each m/z, in ppm."""
    instrument = Instrument(scene)
    measured = [instrument.measure(seq) for seq in range(spectra)]
    total, true_axis = CorrectedSpectrum.empty(scene.detector.samples), measured[0][1].axis
    total.ions[:] = sum(spectrum.samples for spectrum, _ in measured)
    total.block_sums[:] = total.ions.reshape(-1, BLOCK).sum(axis=1)
    peaks = instrument.setup.peaks
    pattern, library = build_pattern(peaks, ()), build_library(peaks, (), 1)
    model = fit_peak_model(
        total, pattern, library, 1.0, dead_samples=0, width=None, tracked=None, hints=[true_axis], **earlier
    )

    def off_ppm(mz):
        apparent = true_axis.mz(model.axis.index(model.correction.apparent_mz(mz)))
        return 1e6 * (apparent / mz - 1) - instrument.wiggle_ppm(mz)

    return model, off_ppm


@pytest.mark.parametrize(("ppm", "cycles", "resolution"), [(40, 1.5, 5000), (40, 5, 5000), (80, 3, 10_000)])
def test_a_wiggle_is_corrected_from_the_first_spectrum_while_the_axis_drifts(ppm, cycles, resolution):
    axis = {"wiggle_ppm": ppm, "wiggle_cycles": cycles, "drift_ppm_per_min": 300, "stored_error_ppm": 100}
    scene = scenario(MANY, spectra=12, axis=axis, shape={"resolution": resolution})
    first, last = measure(scene, (1, 12), mz=BETWEEN)
    assert first.axis_fwhm < 0.02
    assert last.axis_fwhm < 0.01
    assert max(first.axis_in_errors, last.axis_in_errors) < 1.5
    assert last.axis_ppm < last.residual_ppm < 5


def test_a_wiggle_costs_no_calibrants_and_no_signal():
    straight, bent = (
        run(scenario(MANY, spectra=6, axis={"wiggle_ppm": ppm, "wiggle_cycles": 3})) for ppm in (0, 60)
    )
    fewest = [min(result.instrument["calibrants"] for result in done.results) for done in (straight, bent)]
    assert fewest[1] >= fewest[0] - 1
    assert max(abs(bent.bias(ion["ion"])) for ion in MANY) < 0.03


@pytest.mark.parametrize("ions", [AIR, MANY])
@pytest.mark.parametrize("duration_s", [0.03, 3.0])
def test_a_power_law_gets_no_correction(ions, duration_s):
    for seed in range(3):
        model, _ = model_of(scenario(ions, seed=seed, duration_s=duration_s))
        assert not model.correction.shift_ppm.any()
        assert model.axis.exponent == 0.5


@pytest.mark.parametrize("phase", np.arange(6) / 6)
def test_with_few_calibrants_the_error_and_the_residual_own_up_to_a_wiggle(phase):
    scene = scenario(axis={"wiggle_ppm": 40, "wiggle_phase": phase}, shape={"kind": "gaussian"})
    model, off_ppm = model_of(scene, 4)
    listed = np.array([parse_ion(ion["ion"]).mz for ion in AIR])
    for mz in (listed, BETWEEN):
        assert (np.abs(off_ppm(mz)) < 3 * model.correction.error_ppm_at(mz)).all()
    assert np.sqrt(np.mean(off_ppm(BETWEEN[listed[-1] > BETWEEN]) ** 2)) < 2 * model.calibrants.residual_ppm


@pytest.mark.parametrize("host", ["C3H7O+", "C10H17+"])
@pytest.mark.parametrize(("widths", "share"), [(0.2, 1.0), (-0.4, 0.5), (0.6, 3.0)])
def test_a_calibrant_that_a_hidden_neighbour_pulls_does_not_bend_the_axis(host, widths, share):
    cps, mz = next(ion["cps"] for ion in AIR if ion["ion"] == host), parse_ion(host).mz
    hidden = {"mz": mz * (1 + widths / 5000), "cps": share * cps, "listed": False}
    model, off_ppm = model_of(scenario([*AIR, hidden], shape={"kind": "gaussian"}), 4)
    assert not model.correction.shift_ppm.any()
    assert np.abs(off_ppm(np.array([33.0, 59.0, 137.0]))).max() < 4


def test_the_correction_outlasts_zero_air():
    settings = {"axis": {"wiggle_ppm": 40, "wiggle_cycles": 3}, "shape": {"kind": "gaussian"}}
    in_air, _ = model_of(scenario(MANY, **settings))
    zero_air = scenario([{**ion, "cps": ion["cps"] * (ion["ion"] == "C3H7O+")} for ion in MANY], **settings)
    kept, off_ppm = model_of(zero_air, correction=in_air.correction)
    assert np.abs(off_ppm(BETWEEN)).max() < 8
    assert (np.abs(off_ppm(BETWEEN)) < 3 * kept.correction.error_ppm_at(BETWEEN)).all()


def test_a_correction_that_no_longer_holds_is_dropped():
    bent, _ = model_of(scenario(MANY, axis={"wiggle_ppm": 40, "wiggle_cycles": 3}))
    model, _ = model_of(scenario(), correction=bent.correction)
    assert not model.correction.shift_ppm.any()
