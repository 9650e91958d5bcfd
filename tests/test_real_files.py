"""What the real instrument files are known to hold."""

import h5py
import numpy as np
import pytest

from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.formats.files import open_file
from ptrstream.model import Flag, Peak

CULTURES = ["ionicon-culture-1.h5", "ionicon-culture-2.h5"]
IONICON = [*CULTURES, "ionicon-breath.h5"]


def process(path, config=None, **options):
    engine = Engine(config, **options)
    with open_file(path) as file:
        spectra = list(file.spectra())
    return spectra, [engine.process(spectrum) for spectrum in spectra]


def trace(results, ion, values="ppb"):
    place = [listed.ion for listed in results[0].method.ions].index(ion)
    return np.array([getattr(result, values)[place] for result in results])


@pytest.mark.parametrize("name", CULTURES)
def test_like_vendor_is_within_two_percent_of_the_vendor(real_data, name):
    _, results = process(real_data / name, like_vendor=True)
    with h5py.File(real_data / name) as file:
        vendor = file["PTR-Concentration/TwData"][:].reshape(-1, 324)[1 : len(results)]
        masses = file["PeakData/PeakTable"]["mass"]
    for ion in ("C3H7O+", "C5H9+"):
        theirs = vendor[:, np.abs(masses - parse_ion(ion).mz).argmin()]
        assert abs(np.median(trace(results, ion)[:-1] / theirs) - 1) < 0.02


@pytest.mark.parametrize("name", IONICON)
def test_ions_that_are_not_calibrants_are_within_10_ppm(real_data, name):
    config = Config.model_validate({"mass_axis": {"calibrants": ["H3[18O]+", "C5H9+", "C3H9O2+"]}})
    spectra, results = process(real_data / name, config)
    total = np.sum([spectrum.samples for spectrum in spectra], axis=0)
    errors = []
    for ion in ("C3H5O+", "C4H9+", "C2H5O2+", "C4H7O+", "C5H11+", "C4H9O+", "C6H9+", "C6H11+", "C5H11O+"):
        expected = np.mean([result.axis.index(parse_ion(ion).mz) for result in results])
        near = np.arange(round(expected) - 8, round(expected) + 9)
        upper_half = np.maximum(total[near] - total[near].max() / 2, 0)
        errors.append(2e6 * (upper_half @ near / upper_half.sum() / expected - 1))
    assert np.median(np.abs(errors)) <= 10


@pytest.mark.parametrize("name", CULTURES)
def test_acetone_leaves_the_linear_range_in_the_cultures(real_data, name):
    spectra, results = process(real_data / name)
    acetone = trace(results, "C3H7O+")
    assert 10 < np.median(acetone[:6]) < 20
    assert acetone.max() > 3000
    nonlinear = trace(results, "C3H7O+", "ion_flags") & Flag.NONLINEAR > 0
    assert nonlinear[acetone > 3000].all()
    assert not nonlinear[acetone < 100].any()
    stored_error_ppm = 1e6 * abs(spectra[-1].axis.mz(results[-1].axis.index(69.07)) / 69.07 - 1)
    assert 60 < stored_error_ppm < 175
    assert not any(result.flags & (Flag.AXIS_HELD | Flag.UNCALIBRATED) for result in results)


def test_the_breath_file_has_two_plumes_and_isoprenes_isotope_ratio(real_data):
    ions = [parse_ion(ion) for ion in ("C3H7O+", "C5H9+")]
    peaks = [*(Peak(ion.text, ion.mz, ion.text) for ion in ions), Peak("heavy", 70.073)]
    _, results = process(real_data / "ionicon-breath.h5", peaks=peaks)
    for ion in ions:
        high = trace(results, ion.text) > 0.1 * trace(results, ion.text).max()
        starts = np.flatnonzero(np.diff(high.astype(int)) > 0) + 1
        assert len(starts) == 2
        assert starts[0] in (8, 9)
    ratio = trace(results, None, "cps").sum() / trace(results, "C5H9+", "cps").sum()
    assert ratio == pytest.approx(0.052, abs=0.003)


def test_the_cims_file_gives_the_vendors_sums_and_keeps_its_axis(real_data):
    path = real_data / "tofdaq-cims.h5"
    spectra, plain = process(path, like_vendor=True)
    with h5py.File(path) as file:
        per_extraction = file["PeakData/PeakData"][:].reshape(36, -1)[:32]
    ions = np.array([result.cps * result.duration_s for result in plain])
    np.testing.assert_allclose(ions, per_extraction * 16_000, rtol=1e-5, atol=1e-6)
    _, results = process(path)
    for spectrum, result in zip(spectra, results, strict=True):
        assert result.axis == spectrum.axis
        assert Flag.UNCALIBRATED | Flag.NO_REACTOR in result.flags
        assert np.isnan(result.ppb).all()
    tallest = ions.sum(axis=0).argmax()
    window = spectra[0].setup.peaks[tallest]
    low, high = (round(spectra[0].axis.index(mz)) for mz in (window.low, window.high))
    total = sum(spectrum.samples[low:high] * spectrum.ions_per_unit for spectrum in spectra)
    above_baseline = ions[:, tallest].sum() - np.median(total) * total.size
    assert sum(result.cps[tallest] for result in results) == pytest.approx(above_baseline, rel=0.02)


@pytest.mark.parametrize("name", CULTURES)
def test_acetone_is_flagged_wherever_its_isotope_ratio_is_far_too_low(real_data, name):
    """Above 1,000 ppb, the 13C ratio of acetone in these files is about 2% for a natural 3.3%."""
    _, results = process(real_data / name)
    is_high = trace(results, "C3H7O+") > 1000
    assert is_high.sum() > 5
    assert (trace(results, "C3H7O+", "ion_flags")[is_high] & Flag.NONLINEAR).all()
