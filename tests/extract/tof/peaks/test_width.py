"""The width curve, on peaks whose true widths are known."""

import numpy as np
import pytest

from ptrstream.extract.tof.peaks.finder import MeasuredPeaks
from ptrstream.extract.tof.peaks.width import fit_width, judge_peaks

MZ = np.geomspace(20, 250, 150)
FLIGHT = 7000 * np.sqrt(MZ)
RESOLUTIONS = {
    "fixed spread in time": 5000 / np.sqrt(1 + 20 / MZ),
    "power law": 4000 * (MZ / 100) ** 0.2,
    "steep for light ions": 5000 / np.sqrt(1 + (35 / MZ) ** 3),
    "best in the middle": 5000 / (1 + 0.1 * np.log(MZ / 70) ** 2),
}


def peaks_with(fwhm, area):
    no = np.zeros(MZ.size, np.bool_)
    return MeasuredPeaks(FLIGHT, np.full(MZ.size, 0.02), fwhm, np.full(MZ.size, 0.005), area, no, no)


@pytest.mark.parametrize("name", RESOLUTIONS)
def test_blends_do_not_widen_the_curve(name):
    rng, true = np.random.default_rng(1), 0.5 * FLIGHT / RESOLUTIONS[name]
    excess = (rng.random(MZ.size) < 0.6) * rng.exponential(0.1, MZ.size)
    peaks = peaks_with(true * np.exp(excess + rng.normal(0, 0.005, MZ.size)), np.full(MZ.size, 5e4))
    width = fit_width(peaks, 0.0, np.ones(MZ.size))
    assert np.sqrt(np.mean((width.fwhm(FLIGHT) / true - 1) ** 2)) < 0.01
    one_ion = judge_peaks(peaks, width, 0.0, np.ones(MZ.size)).one_ion
    assert np.median(one_ion[excess == 0]) > 0.8
    assert one_ion[excess > 0.07].max() < 0.05


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_the_tallest_peaks_do_not_set_the_curve(factor):
    true, is_tall = 0.5 * FLIGHT / RESOLUTIONS["fixed spread in time"], (MZ < 21) | (np.abs(MZ - 59) < 2)
    peaks = peaks_with(true * np.where(is_tall, factor, 1), np.where(is_tall, 1e8, 5e4))
    np.testing.assert_allclose(fit_width(peaks, 0.0, np.ones(MZ.size)).fwhm(FLIGHT), true, rtol=0.01)
