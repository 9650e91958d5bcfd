import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.extract.orbitrap.average import PeakSum, add_scan, mean_peaks
from ptrstream.extract.orbitrap.calibration import fit_calibration
from ptrstream.extract.orbitrap.noise import denoise, noise_levels
from ptrstream.extract.orbitrap.peak_fit import find_peaks
from ptrstream.extract.orbitrap.peak_shape import measure_resolution
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks, match
from ptrstream_sim.sparse import SparseInstrument, SparseScenario

RESOLUTION = 140_000.0


def profile(centres, heights):
    width = centres[0] / (RESOLUTION * (200 / centres[0]) ** 0.5)
    mz = centres[0] + width * np.arange(-4.1, 8, 0.25)
    shapes = 0.5 ** (4 * ((mz[:, None] - centres) / width) ** 2)
    return mz, shapes @ heights


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(60, 700), st.floats(0.7, 3), st.floats(0.2, 5))
def test_overlapped_peaks_are_separated(mz, widths_apart, ratio):
    centres = mz + np.array([0, widths_apart]) * mz / (RESOLUTION * (200 / mz) ** 0.5)
    heights = np.array([1000, 1000 * ratio])
    found = find_peaks(*profile(centres, heights), RESOLUTION, near=centres)
    assert found.mz == pytest.approx(centres, rel=0.2e-6)
    assert found.height == pytest.approx(heights, rel=0.02)


@pytest.mark.parametrize("mz", [62.0, 200.0, 600.0])
def test_resolution_is_brought_to_mz_200(mz):
    assert measure_resolution(*profile(np.array([mz]), np.ones(1))) == pytest.approx(RESOLUTION)


def test_the_levels_and_the_three_treatments_are_the_paper_s():
    band = [1.0, 2, 3, 4, 5, 6, 7, 8, 9, 500]
    peaks = SparsePeaks(np.array([*(100.6 + np.arange(10)), 200.0, 201.0]), np.array([*band, 9.9, 10.1]))
    levels = noise_levels(peaks)
    assert (levels.mean, levels.sigma, levels.discriminator) == ([4], [2], [10])
    assert denoise(peaks, levels, "remove").height.tolist() == [500, 10.1]
    assert denoise(peaks, levels, "subtract").height == pytest.approx([496, 6.1])
    assert denoise(peaks, levels, "keep").height.size == 12


def test_a_false_lock_mass_is_dropped():
    mz = np.array([62.0, 125, 188, 255, 283])
    calibration = fit_calibration(mz, np.array([2.0, 2, -6, 2, 2]))
    assert calibration.ppm(mz) == pytest.approx(2)


def test_half_an_hour_removes_the_noise_and_keeps_the_signals():
    ions = [
        {"name": f"i{n}", "mz": 80.02 + 11 * n, "intensity": float(height)}
        for n, height in enumerate(np.geomspace(0.05, 1e4, 50))
    ]
    scenario = SparseScenario.model_validate(
        {"ions": ions, "spectra": 900, "duration_s": 2, "centroided": True}
    )
    total = PeakSum()
    for spectrum, truth in SparseInstrument(scenario).run():  # noqa: B007
        total = add_scan(total, SparsePeaks(spectrum.mz, spectrum.samples.astype(float)), RESOLUTION)
    mean = mean_peaks(total)
    levels = noise_levels(mean)
    kept = denoise(mean, levels)
    above = truth.signal_intensity > 1.01 * levels.at(truth.signal_mz)[2]
    removed = 1 - (kept.mz.size - above.sum()) / (mean.mz.size - len(ions))
    print(f"removed {removed:.4f} of {mean.mz.size}; {above.sum()} signals above")
    assert removed > 0.97
    # A single scan would lose all below 100.
    assert above[truth.signal_intensity > 2].all()
    assert (match(kept, truth.signal_mz[above], 2.0) >= 0).all()
