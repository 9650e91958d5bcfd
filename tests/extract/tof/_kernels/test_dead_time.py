"""Each way to apply the dead-time correction, against the published formula in plain numpy."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.extract.tof._kernels.dead_time import (
    add_corrected,
    correct_range,
    light_window_factor,
    mean_factor,
)
from ptrstream.extract.tof.counts import BLOCK, RawSpectrum
from ptrstream.extract.tof.dead_time import correct_samples
from ptrstream.extract.tof.detector import Detector, as_kernel_samples
from ptrstream.model import Setup, Spectrum

EXTRACTIONS = 25_000


def published_formula(seen, extractions, dead, extending):
    ions = np.zeros(seen.size)
    for i in range(seen.size):
        edge = max(i - extending, 0)
        live = extractions - seen[max(i - dead, 0) : edge].sum()
        ions[i] = -extractions * math.log(1 - seen[i] * math.exp(ions[edge:i].sum() / extractions) / live)
    return ions


@given(st.integers(0, 2**32), st.floats(1e-4, 0.6), st.sampled_from([0.0, 1.3]), st.floats(2, 20))
def test_the_fast_paths_agree_with_the_published_formula(seed, load, extending_ns, dead_ns):
    x = np.arange(960.0)
    peaks = sum(share * np.exp(-0.5 * ((x - at) / 6) ** 2) / 15 for at, share in [(300, 1), (380, 0.02)])
    seen = np.random.default_rng(seed).poisson(peaks * load * EXTRACTIONS + 0.1).astype(np.float32)
    setup = Setup(detector="tdc", sample_interval_s=1e-10)
    spectrum = Spectrum("r", 0, 0, 1.0, seen, extractions=EXTRACTIONS, setup=setup)
    config = Config.model_validate(
        {"instrument": {"dead_time_ns": dead_ns, "extending_dead_time_ns": extending_ns}}
    )
    detector = Detector(config, spectrum)
    raw, corrected = detector.record(spectrum)[0], detector.corrected
    # Out of order, as the tracker and the windows ask for their parts.
    correct_range(raw, corrected, 375.0, 390.0)
    correct_range(raw, corrected, 305.0, 310.0)
    detector.correct_all(raw)
    expected = published_formula(
        seen.astype(float), EXTRACTIONS, round(dead_ns * 10), round(extending_ns * 10)
    )
    np.testing.assert_allclose(corrected.ions, expected, rtol=4e-3)


@given(st.integers(0, 2**32), st.floats(-4, -0.3), st.floats(0, 959), st.floats(2, 20))
def test_a_whole_spectrum_at_once_agrees_with_the_published_formula_up_to_either_end(
    seed, power, centre, dead_ns
):
    peak = 10**power * EXTRACTIONS * np.exp(-0.5 * ((np.arange(960.0) - centre) / 6) ** 2) / 15
    seen = np.random.default_rng(seed).poisson(peak + 0.1).astype(np.float32)
    setup = Setup(detector="tdc", sample_interval_s=1e-10)
    spectrum = Spectrum("r", 0, 0, 1.0, seen, extractions=EXTRACTIONS, setup=setup)
    detector = Detector(Config.model_validate({"instrument": {"dead_time_ns": dead_ns}}), spectrum)
    detector.correct_all(detector.record(spectrum)[0])
    expected = published_formula(seen.astype(float), EXTRACTIONS, round(dead_ns * 10), 13)
    np.testing.assert_allclose(detector.corrected.ions, expected, rtol=4e-3)


@given(st.integers(0, 2**32), st.floats(-4, -0.3), st.floats(0, 975), st.sampled_from([0.0, 1.3, 6.0]))
@example(0, -0.5, 415.0, 6.0)  # Its extending dead time reaches back into blocks that need no correction.
def test_a_sum_takes_the_published_formula_whatever_spectrum_came_before(seed, power, centre, extending_ns):
    peak = 10**power * EXTRACTIONS * np.exp(-0.5 * ((np.arange(976.0) - centre) / 6) ** 2) / 15
    seen = np.random.default_rng(seed).poisson(peak + 0.1).astype(np.float32)
    setup = Setup(detector="tdc", sample_interval_s=1e-10)
    spectrum = Spectrum("r", 0, 0, 1.0, seen, extractions=EXTRACTIONS, setup=setup)
    config = Config.model_validate({"instrument": {"extending_dead_time_ns": extending_ns}})
    detector, total = Detector(config, spectrum), np.full(seen.size, 2.0, np.float32)
    detector.corrected.ions[:] = 0.1 * EXTRACTIONS
    add_corrected(detector.record(spectrum)[0], detector.corrected, total)
    expected = published_formula(seen.astype(float), EXTRACTIONS, 150, round(extending_ns * 10))
    np.testing.assert_allclose(total - 2.0, expected, rtol=4e-3)


@given(st.floats(380, 420), st.floats(0, 200), st.sampled_from([1.3, 3.0, 6.0]))
def test_a_window_in_a_peaks_shadow_reads_nothing_of_the_spectrum_before(centre, behind, extending_ns):
    peak = 0.3 * EXTRACTIONS * np.exp(-0.5 * ((np.arange(960.0) - centre) / 3) ** 2) / 7.5
    seen = np.rint(peak + 1.0).astype(np.float32)
    setup = Setup(detector="tdc", sample_interval_s=1e-10)
    spectrum = Spectrum("r", 0, 0, 1.0, seen, extractions=EXTRACTIONS, setup=setup)
    config = Config.model_validate({"instrument": {"extending_dead_time_ns": extending_ns}})
    detector = Detector(config, spectrum)
    detector.corrected.ions[:] = 0.01 * EXTRACTIONS
    raw = detector.record(spectrum)[0]
    correct_range(raw, detector.corrected, centre + behind, centre + behind + 20.0)
    detector.correct_all(raw)
    expected = published_formula(seen.astype(float), EXTRACTIONS, 150, round(extending_ns * 10))
    np.testing.assert_allclose(detector.corrected.ions, expected, rtol=4e-3)


@given(st.integers(0, 2**32), st.floats(-4, -1), st.floats(300, 480), st.floats(2, 20))
def test_one_factor_for_a_window_agrees_with_the_published_formula_or_is_refused(
    seed, power, centre, dead_ns
):
    x = np.arange(960.0)
    peak = 10**power * EXTRACTIONS * np.exp(-0.5 * ((x - 300) / 6) ** 2) / 15
    seen = np.random.default_rng(seed).poisson(peak + 0.03).astype(np.float32)
    seen[round(centre)] += 1
    setup = Setup(detector="tdc", sample_interval_s=1e-10)
    spectrum = Spectrum("r", 0, 0, 1.0, seen, extractions=EXTRACTIONS, setup=setup)
    detector = Detector(Config.model_validate({"instrument": {"dead_time_ns": dead_ns}}), spectrum)
    raw, window = detector.record(spectrum)[0], slice(round(centre) - 14, round(centre) + 14)
    factor = light_window_factor(
        detector.corrected.block_sums,
        raw.extractions,
        raw.dead_samples,
        window.start - 0.5,
        window.stop - 0.5,
    )
    if math.isnan(factor):
        assert seen.sum() > 0.003 * EXTRACTIONS
    else:
        expected = published_formula(seen.astype(float), EXTRACTIONS, round(dead_ns * 10), 13)
        assert factor * seen[window].sum() == pytest.approx(expected[window].sum(), rel=3e-3)


@given(st.integers(0, 2**32), st.integers(0, 13), st.integers(13, 150), st.integers(0, 200))
def test_the_full_form_is_the_published_formula_from_any_sample_on(seed, extending, dead, split):
    seen = np.random.default_rng(seed).poisson(60.0, 200)
    samples, ions = as_kernel_samples(4 * seen, seen.size), np.zeros(seen.size, np.float32)
    raw = RawSpectrum(samples, 0.25, float(EXTRACTIONS), dead, extending, np.zeros(0, np.uint8))
    correct_samples(raw, ions, 0, split)
    total, saturated = correct_samples(raw, ions, split, seen.size)
    expected = published_formula(seen.astype(float), EXTRACTIONS, dead, extending)
    np.testing.assert_allclose(ions, expected, rtol=1e-6)
    assert (total, saturated) == (pytest.approx(expected[split:].sum()), False)


def test_the_mean_factor_of_a_window_is_weighted_by_the_ions_of_its_blocks():
    sums, factors = np.random.default_rng(1).uniform(1, 2, (2, 9)).astype(np.float32)
    expected = np.average(factors[2:6], weights=(sums * factors)[2:6])
    assert mean_factor(sums, factors, 2.5 * BLOCK, 5.5 * BLOCK) == pytest.approx(expected)
    assert mean_factor(0 * sums, factors, 2.5 * BLOCK, 5.5 * BLOCK) == 1.0
