import numpy as np
import pytest

from ptrstream.config import Config
from ptrstream.extract.tof.detector import Detector
from ptrstream.model import Setup, Spectrum

SAMPLES = 32_000


def measured(baseline, spread, *, pulse=(1.0,), electronic=0.0, unit=1.0, dip=0.0):
    """Return the noise that a detector finds in 32 spectra with 150 peaks of 1 to 100,000 ions."""
    rng, position = np.random.default_rng(3), np.arange(-15, 16)
    expected = np.full(SAMPLES, float(baseline))
    for k, ions in enumerate(rng.permutation(np.geomspace(1, 1e5, 150))):
        expected[300 + 207 * k + position] += ions * np.exp(-0.5 * (position / 2.5) ** 2) / 6.27
    setup, detector = Setup(detector="adc", scale_known=unit == 1.0), None
    for seq in range(32):
        heights = rng.gamma(rng.poisson(expected) / spread**2, spread**2)
        samples = np.convolve(heights, pulse, "same") + rng.normal(0, electronic, SAMPLES)
        samples[:8000] -= dip * np.exp(-np.arange(8000) / 1000)
        spectrum = Spectrum("r", seq, seq * 10**9, 1.0, (unit * samples).astype(np.float32), setup=setup)
        detector = detector or Detector(Config(), spectrum)
        detector.record(spectrum)
    return detector.noise


@pytest.mark.parametrize("spread", [0.3, 2.0])
@pytest.mark.parametrize("baseline", [0, 0.01, 30])
def test_the_ratio_is_one_plus_the_squared_spread_of_the_pulses_at_any_baseline(baseline, spread):
    noise = measured(baseline, spread)
    assert noise.in_peaks == pytest.approx(1 + spread**2, rel=0.12)
    assert noise.electronic_variance == 0


@pytest.mark.parametrize("unit", [1e-3, 1.0])
def test_pulses_that_span_samples_and_an_unknown_scale(unit):
    noise = measured(0.01, 1.0, pulse=(0.1, 0.25, 0.3, 0.25, 0.1), unit=unit)
    assert noise.in_peaks == pytest.approx(2 * unit, rel=0.1)


@pytest.mark.parametrize("electronic", [0.2, 2.0])
def test_noise_of_the_electronics_is_kept_apart(electronic):
    noise = measured(0.01, 1.0, electronic=electronic)
    assert noise.in_peaks == pytest.approx(2, rel=0.2)
    assert noise.electronic_variance == pytest.approx(electronic**2, rel=0.15)


def test_a_deep_undershoot_is_not_taken_for_noise():
    noise = measured(1.0, 1.0, dip=1000)
    assert noise.in_peaks == pytest.approx(2, rel=0.15)
    assert noise.electronic_variance == 0
