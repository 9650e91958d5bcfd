"""Spectra from a second, plainer simulator, with so few peaks that errors of the model do not average out."""

import numpy as np
import pytest
from scipy.special import ndtr

from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.model import Flag, MassAxis, Peak, Spectrum

AXIS = MassAxis(9000.0, -2000.0)
RESOLUTION = 4000
SAMPLES = 110_000
SPECTRA = 12
DOUBTFUL = Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS | Flag.SHAPE_ASSUMED

HYDRONIUM, CLUSTER, METHANOL, ACETONE, ISOPRENE, TOLUENE, TERPENES = (
    parse_ion(ion).mz for ion in ("H3[18O]+", "H5O[18O]+", "CH5O+", "C3H7O+", "C5H9+", "C7H9+", "C10H17+")
)
AIR = {HYDRONIUM: 2e4, CLUSTER: 5e3, METHANOL: 2e4, ACETONE: 2e4, ISOPRENE: 1e4, TOLUENE: 1e4}


def beside(mz, widths):
    return round(mz * (1 + widths / RESOLUTION), 4)


def measure(ions, *, tail=0.0, stored=AXIS, decimals=4):
    """The results, and each ion's rates over its true one, with 100 ppm of drift."""
    rng = np.random.default_rng(1)
    peaks = [Peak(f"m{mz}", round(mz, decimals)) for mz in ions]
    engine = Engine(Config.model_validate({"instrument": {"detector": "adc"}}), peaks=peaks)
    results = []
    for seq in range(SPECTRA):
        expected = np.full(SAMPLES, 0.02)
        for mz, cps in ions.items():
            flight = AXIS.a * (1 + 50e-6 * seq / SPECTRA) * mz**0.5
            first = int(flight + AXIS.b) - 100
            z = (first - 0.5 + np.arange(201) - flight - AXIS.b) * 2.3548 * 2 * RESOLUTION / flight
            expected[first : first + 200] += cps * np.diff(
                (1 - tail) * ndtr(z) + tail * ndtr((z - 1.4) / 1.8)
            )
        samples = rng.poisson(expected).astype(np.float32)
        results.append(engine.process(Spectrum("run", seq, seq * 10**9, 1.0, samples, axis=stored)))
    ratios = np.array([result.cps for result in results]) / list(ions.values())
    return results, dict(zip(ions, ratios.T, strict=True))


@pytest.mark.parametrize("tail", [0.0, 0.15])
@pytest.mark.parametrize(("widths", "share"), [(1.3, 0.2), (-1.3, 0.2), (0.9, 1.0)])
def test_shoulders_on_the_strongest_peaks_are_not_taken_for_their_shape(widths, share, tail):
    large = {ACETONE: 1e5, TOLUENE: 1e5, TERPENES: 1e5}
    small = {beside(mz, widths): share * cps for mz, cps in large.items()}
    results, ratios = measure({HYDRONIUM: 2e4, CLUSTER: 5e3, ISOPRENE: 1e4} | large | small, tail=tail)
    assert not any(result.flags & DOUBTFUL for result in results)
    for mz, ratio in ratios.items():
        assert ratio.mean() == pytest.approx(
            1, abs=0.05 if mz in small or (share == 1 and mz in large) else 0.02
        )


def test_masses_of_two_decimals_stand_for_common_ions():
    _, ratios = measure(AIR, decimals=2)
    assert [ratio.mean() for ratio in ratios.values()] == pytest.approx([1] * len(AIR), abs=0.02)


def test_two_ions_calibrate_a_spectrum_that_has_no_others():
    results, ratios = measure({HYDRONIUM: 2e4, ACETONE: 2e4}, stored=MassAxis(AXIS.a * (1 - 50e-6), AXIS.b))
    assert not any(result.flags & DOUBTFUL for result in results)
    assert [ratio.mean() for ratio in ratios.values()] == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("stored", [MassAxis(1e7, 5e5), MassAxis(1.0, 0.0)])
def test_a_stored_axis_that_no_instrument_has_counts_as_none(stored):
    _, ratios = measure(AIR, stored=stored)
    np.testing.assert_allclose(list(ratios.values()), 1, atol=0.08)
    results, ratios = measure({100.5: 1e4}, stored=stored)
    assert all(result.flags & Flag.NO_AXIS for result in results)
    assert np.isnan(ratios[100.5]).all()


def test_the_error_of_an_ion_on_the_flank_of_a_merged_group_covers_its_unknown_shares():
    group = {121.03: 100, beside(121.03, 0.2): 5e4}
    results, _ = measure(AIR | group | {beside(121.03, 1.3): 2e3})
    for result in results:
        assert result.ion_flags[-2] & Flag.UNRESOLVED
        assert abs(result.cps[-1] - 2e3) < 4 * result.cps_err[-1]
        assert not result.ion_flags[0] & Flag.OVERLAPPED
