import dataclasses
import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.extract.tof.dead_time import add_all, correct_range, light_factor
from ptrstream.extract.tof.detector import Detector
from ptrstream.model import Flag, Peak, Setup, Spectrum
from tests.support.simulated import AIR, run, scenario

TDC = {"kind": "tdc", "samples": 250_000, "sample_interval_ns": 0.1}
AXIS = {"a": 19_000.0}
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
    recorded, counts = detector.record(spectrum)[0], detector.counts
    # Out of order, as the tracker and the windows ask for their parts.
    correct_range(recorded, counts, 375.0, 390.0)
    correct_range(recorded, counts, 305.0, 310.0)
    detector.correct_all(recorded)
    expected = published_formula(
        seen.astype(float), EXTRACTIONS, round(dead_ns * 10), round(extending_ns * 10)
    )
    np.testing.assert_allclose(counts.ions, expected, rtol=4e-3)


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
    np.testing.assert_allclose(detector.counts.ions, expected, rtol=4e-3)


@given(st.integers(0, 2**32), st.floats(-4, -0.3), st.floats(0, 975), st.sampled_from([0.0, 1.3, 6.0]))
@example(0, -0.5, 415.0, 6.0)  # Its extending dead time reaches back into blocks that need no filling.
def test_a_sum_takes_the_published_formula_whatever_spectrum_came_before(seed, power, centre, extending_ns):
    peak = 10**power * EXTRACTIONS * np.exp(-0.5 * ((np.arange(976.0) - centre) / 6) ** 2) / 15
    seen = np.random.default_rng(seed).poisson(peak + 0.1).astype(np.float32)
    setup = Setup(detector="tdc", sample_interval_s=1e-10)
    spectrum = Spectrum("r", 0, 0, 1.0, seen, extractions=EXTRACTIONS, setup=setup)
    config = Config.model_validate({"instrument": {"extending_dead_time_ns": extending_ns}})
    detector, total = Detector(config, spectrum), np.full(seen.size, 2.0, np.float32)
    detector.counts.ions[:] = 0.1 * EXTRACTIONS
    add_all(detector.record(spectrum)[0], detector.counts, total)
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
    detector.counts.ions[:] = 0.01 * EXTRACTIONS
    recorded = detector.record(spectrum)[0]
    correct_range(recorded, detector.counts, centre + behind, centre + behind + 20.0)
    detector.correct_all(recorded)
    expected = published_formula(seen.astype(float), EXTRACTIONS, 150, round(extending_ns * 10))
    np.testing.assert_allclose(detector.counts.ions, expected, rtol=4e-3)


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
    recorded, window = detector.record(spectrum)[0], slice(round(centre) - 14, round(centre) + 14)
    factor = light_factor(recorded, detector.counts.block_sums, window.start - 0.5, window.stop - 0.5)
    if math.isnan(factor):
        assert seen.sum() > 0.003 * EXTRACTIONS
    else:
        expected = published_formula(seen.astype(float), EXTRACTIONS, round(dead_ns * 10), 13)
        assert factor * seen[window].sum() == pytest.approx(expected[window].sum(), rel=3e-3)


def test_three_ions_per_extraction_and_a_small_peak_in_their_shadow_are_recovered():
    ions = [
        *AIR,
        {"name": "tall", "mz": 87.0441, "cps": 2.9 * EXTRACTIONS},
        {"name": "shaded", "mz": 87.1301, "cps": 3000},
    ]
    done = run(scenario(ions, detector=TDC, axis=AXIS, spectra=40))
    assert abs(done.bias("tall")) < 0.02
    assert abs(done.bias("shaded")) < 0.04
    scatter = (done.column("tall") - done.truth("tall")).std()
    assert done.column("tall", "cps_err").mean() == pytest.approx(scatter, rel=0.35)


def test_a_peak_beyond_repair_is_flagged_and_spares_its_neighbours():
    peaks = [
        Peak("H3O+", 19.01784, "H3O+"),
        Peak("H3[18O]+", 21.02209, "H3[18O]+"),
        Peak("acetone", 59.04914, "C3H7O+"),
    ]
    done = run(scenario(detector=TDC, axis=AXIS), peaks=peaks)
    assert (done.column("H3O+", "ion_flags") & Flag.SATURATED).all()
    assert len(done.flagged(Flag.SATURATED)) == 30
    for name in ("H3[18O]+", "acetone"):
        assert not (done.column(name, "ion_flags") & Flag.SATURATED).any()
        assert abs(done.bias(name)) < 0.02


def test_a_tdc_that_cannot_be_corrected_says_so_and_the_config_can_mend_it():
    scene = scenario(detector=TDC, axis=AXIS, spectra=10)

    def bare(spectrum):
        return dataclasses.replace(spectrum, extractions=None)

    done = run(scene, change=bare)
    assert len(done.flagged(Flag.DEAD_TIME_UNKNOWN)) == 10
    assert any("instrument.extractions" in message for message in done.messages)
    assert done.bias("acetone") < -0.15
    assert abs(run(scene, {"instrument": {"extractions": EXTRACTIONS}}, change=bare).bias("acetone")) < 0.02


def test_an_unnamed_detector_counts_as_an_adc_with_one_warning():
    done = run(scenario(stored={"detector": False}, spectra=5))
    assert sum("instrument.detector" in message for message in done.messages) == 1
    assert abs(done.bias("acetone")) < 0.02
