"""Zeros and averages of ions that give far less than one count a spectrum, whose errors are mostly 0."""

import numpy as np
import pytest

from ptrstream.products.averages.mean import average
from ptrstream.quantify.calibration.settled_spectra import PeriodConditions, SettledSpectra
from ptrstream.quantify.zeros import detection_limit
from ptrstream.quantify.zeros.zero import evaluate_zero
from tests.support.results import method_of, result_of

IONS = 3000
BASELINE = 0.002


def sparse_signals(spectra, mean_ions, pulse_spread):
    """Return (spectra, IONS) the net ions of an ADC, and their unbiased errors."""
    rng = np.random.default_rng(1)
    counts, spread = rng.poisson(mean_ions + BASELINE, (spectra, IONS)), pulse_spread**2
    heights = rng.gamma(counts / spread, spread)
    return heights - BASELINE, np.sqrt((1 + spread) * heights + 1e-9)


def zero_of(signals, errors, exponential=()):
    period = SettledSpectra(0, IONS)
    for second, (signal, error) in enumerate(zip(signals, errors, strict=True)):
        period.add(second * 10**9, signal, error, PeriodConditions(0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0))
    return evaluate_zero(period, [str(k) for k in range(IONS)], exponential)


@pytest.mark.parametrize("pulse_spread", [0.1, 2.0])
def test_a_zero_has_no_bias_and_scatters_as_its_error_says(pulse_spread):
    zero = zero_of(*sparse_signals(120, 0.1, pulse_spread))
    assert zero.signal.mean() == pytest.approx(0.1, rel=0.05)
    assert zero.signal.std() / np.sqrt(np.mean(zero.error**2)) == pytest.approx(1, abs=0.1)


def test_spectra_without_an_error_do_not_break_the_fit_of_a_decay():
    signals = np.zeros((40, IONS))
    signals[:6] = np.array([60, 22, 8, 3, 1, 0])[:, None]
    assert zero_of(signals, np.sqrt(signals), exponential=[0]).signal[0] == pytest.approx(0, abs=0.1)


def test_no_detection_limit_is_below_one_ion():
    zero = zero_of(*sparse_signals(60, 0.03, 0.1))
    assert np.median(2 * zero.scatter) < 0.5
    assert detection_limit.from_scatter(zero.scatter, np.ones(IONS)).min() == 1


def test_an_average_scatters_as_its_error_says():
    method = method_of(*map(str, range(IONS)))
    rows = enumerate(zip(*sparse_signals(60, 0.05, 1.0), strict=True))
    mean = average(result_of(seq, method, cps=cps, cps_err=error) for seq, (cps, error) in rows)
    assert mean.cps.std() / np.sqrt(np.mean(mean.cps_err**2)) == pytest.approx(1, abs=0.05)
