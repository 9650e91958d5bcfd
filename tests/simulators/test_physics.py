"""The synthetic instrument against closed forms and published numbers."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from ptrstream_sim.chemistry import e_n_td, reaction_time_s, transmission
from ptrstream_sim.detector import count_with_dead_time, draw_arrivals
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.peak_shape import Profile
from ptrstream_sim.scenario import Reactor, Scenario

BARE = {"source": {"cps": 0}, "baseline": {"cps": 0, "behind_peaks": 0}}
EXACT = {**BARE, "detector": {"noise": False}}


def measure(seq=0, **settings):
    return Instrument(Scenario(**settings)).measure(seq)


def ions_between(spectrum, axis, low_mz, high_mz):
    window = slice(round(axis.index(low_mz)), round(axis.index(high_mz)))
    return spectrum.samples[window].sum(dtype=np.float64) * spectrum.ions_per_unit


def fwhm(values):
    top, index = values.argmax(), np.arange(len(values))
    left = np.interp(values[top] / 2, values[: top + 1], index[: top + 1])
    return np.interp(values[top] / 2, values[top:][::-1], index[top:][::-1]) - left


def test_taipales_reactor_gives_106_td_and_120_us():
    reactor = Reactor(length_cm=9.5, voltage_v=450, pressure_mbar=2.0, temperature_c=50)
    assert round(e_n_td(reactor)) == 106
    assert round(reaction_time_s(reactor) * 1e6) == 120


def test_reagent_factors_are_taipales():
    """His 487 and 243 are relative to the main isotopologue; ours are to all of them."""
    _, truth = measure(transmission=[(1, 1), (100, 1)])
    assert truth.cps["H3O+"] / truth.cps["H3[18O]+"] == pytest.approx(487, abs=1)
    assert truth.cps["H5O2+"] / truth.cps["H5O[18O]+"] == pytest.approx(243, abs=1)
    factors = [reagent.factor for reagent in Instrument(Scenario()).setup.reagents]
    assert factors == pytest.approx([487 / 0.9972, 243 / 0.9946], abs=1)


def test_taipales_equation_4_gives_the_mixing_ratio_back():
    spectrum, truth = measure(
        ions=[{"ion": "C3H7O+", "ppb": 10, "k": 3.0}],
        reactor={"voltage_v": 450, "pressure_mbar": 2.0, "temperature_c": 50},
        transmission=[(19, 0.2), (21, 0.2), (37, 0.4), (39, 0.4), (59, 0.8), (62, 0.8)],
        baseline=BARE["baseline"],
        detector={"noise": False},
    )
    product = ions_between(spectrum, truth.axis, 58.5, 62.5) / 0.8
    primary = ions_between(spectrum, truth.axis, 18.5, 21.5) / 0.2
    primary += ions_between(spectrum, truth.axis, 36.5, 39.5) / 0.4
    air_per_cm3 = 6.02214e23 * 200 / (8.31446 * 323.15) / 1e6
    time_s = 9.5**2 * air_per_cm3 / (2.8 * 2.68678e19 * 450)
    assert product / primary / (3e-9 * time_s) / air_per_cm3 * 1e9 == pytest.approx(10, rel=5e-4)


def test_much_sample_uses_up_the_reagent_as_in_equation_1():
    reactor = {"voltage_v": 450, "pressure_mbar": 2.0, "temperature_c": 50}
    ions, flat = [{"mz": 60, "ppb": 1e5}], [(1, 1), (100, 1)]
    _, truth = measure(ions=ions, reactor=reactor, transmission=flat, source={"cluster_ratio": 0})
    left = math.exp(-2e-9 * 1e-4 * 4.4827e16 * 119.5e-6)
    assert truth.cps["H3O+"] == pytest.approx(1e6 * left, rel=1e-3)
    assert truth.cps["60"] == pytest.approx(1e6 / 0.9972 * (1 - left), rel=1e-3)
    assert truth.cps["O2+"] == 2e4


def test_transmission_passes_through_its_points_and_is_level_beyond():
    points = ((21, 0.1), (59, 0.6), (181, 1.0))
    assert transmission(points, np.array([10, 21, 59, 181, 500])) == pytest.approx([0.1, 0.1, 0.6, 1, 1])
    light, heavy = transmission((), np.array([25.0, 100.0]))
    assert heavy / light == 2


def test_isotopologues_keep_their_fine_structure():
    spectrum, truth = measure(
        **{**EXACT, "detector": {"noise": False, "samples": 500_000, "sample_interval_ns": 0.05}},
        ions=[{"ion": "C2H4N+", "cps": 1e6}],
        axis={"a": 70_000},
        shape={"kind": "gaussian", "resolution": 60_000},
        transmission=[(1, 1), (100, 1)],
    )
    for mz, share in [(42.03383, 1), (43.03086, 0.00364 / 0.99636), (43.03718, 2 * 0.0107 / 0.9893)]:
        assert ions_between(spectrum, truth.axis, mz - 0.0015, mz + 0.0015) == pytest.approx(
            1e6 * share, rel=5e-3
        )


@given(st.floats(40, 60), st.floats(0.3, 12))
def test_a_gaussian_is_integrated_over_each_sample(apex, width):
    spectrum = np.zeros(100)
    Profile("gaussian", 0).add(spectrum, np.array([apex]), np.array([width]), np.array([1.0]))
    edges = stats.norm.cdf(np.arange(101) - 0.5, apex, width / math.sqrt(8 * math.log(2)))
    assert spectrum == pytest.approx(np.diff(edges), abs=2e-6)


@pytest.mark.parametrize("skew", [0.05, 0.7, 5])
def test_the_tailed_shape_is_an_exponentially_modified_gaussian(skew):
    shape = stats.exponnorm(skew)
    mode = optimize.minimize_scalar(lambda x: -shape.pdf(x), bounds=(-1, 4), options={"xatol": 1e-9}).x
    left, right = (
        optimize.brentq(lambda x: shape.pdf(x) - shape.pdf(mode) / 2, mode, mode + side) for side in (-9, 30)
    )
    spectrum = np.zeros(400)
    Profile("tailed", skew).add(spectrum, np.array([60.3]), np.array([10.0]), np.array([1.0]))
    edges = shape.cdf(mode + (np.arange(401) - 0.5 - 60.3) * (right - left) / 10)
    assert spectrum == pytest.approx(np.diff(edges), abs=1e-5)


@pytest.mark.parametrize("kind", ["gaussian", "two_sided", "tailed"])
def test_area_apex_and_width_are_as_asked(kind):
    spectrum, _ = measure(
        seq=60,
        **EXACT,
        ions=[{"mz": 100, "cps": 5000}],
        axis={"a": 7100, "b": -300, "exponent": 0.502},
        shape={"kind": kind, "resolution": 500, "knee_mz": 21, "resolution_change_per_min": -0.1},
    )
    flight = 7100 * 100**0.502
    assert spectrum.samples.sum() == pytest.approx(5000, rel=1e-5)
    assert spectrum.samples.argmax() == round(flight - 300)
    assert fwhm(spectrum.samples) == pytest.approx(0.502 * flight / (500 * 0.9 / 1.1), rel=1e-3)


def test_a_two_sided_peak_splits_its_area_by_its_widths():
    spectrum = np.zeros(200)
    Profile("two_sided", 0.5).add(spectrum, np.array([99.5]), np.array([10.0]), np.array([1.0]))
    assert spectrum[100:].sum() / spectrum[:100].sum() == pytest.approx(1.5, rel=2e-3)


def test_the_hump_lies_700_ppm_to_the_left():
    spectrum, truth = measure(**EXACT, ions=[{"mz": 250, "cps": 1e5}], shape={"hump": 0.006})
    at_hump = spectrum.samples[round(truth.axis.index(250 * (1 - 700e-6)))]
    assert at_hump / spectrum.samples.max() == pytest.approx(0.006, rel=0.02)
    assert spectrum.samples.sum() == pytest.approx(1e5, rel=1e-5)


def test_a_peak_at_the_end_of_the_spectrum_is_cut_and_not_piled_up():
    spectrum = np.zeros(50)
    apexes = np.array([-0.5, 49.5, -1e6, 1e12])
    Profile("gaussian", 0).add(spectrum, apexes, np.full(4, 4.0), np.ones(4))
    assert [spectrum[:25].sum(), spectrum[25:].sum()] == pytest.approx([0.5, 0.5])


def test_the_baseline_rises_behind_a_peak():
    baseline = {"cps": 1200, "behind_peaks": 0.01, "decay_us": 0.25}
    spectrum, truth = measure(**{**EXACT, "baseline": baseline}, ions=[{"mz": 50, "cps": 1e6}])
    apex = round(truth.axis.index(50.0))
    assert spectrum.samples[apex - 100] == pytest.approx(0.01)
    assert spectrum.samples[apex + 1000] == pytest.approx(0.01 + 1e4 / 1000 / math.e, rel=3e-3)


@pytest.mark.parametrize("mean", [0.02, 1.0, 3.9, 30.0])
def test_arrivals_are_poisson_and_independent(mean):
    counts = draw_arrivals(np.full(400_000, mean), np.random.default_rng(1))
    found = np.bincount(counts)
    expected = len(counts) * stats.poisson.pmf(np.arange(len(found)), mean)
    assert (np.abs(found - expected) < 4 * np.sqrt(expected) + 2).all()
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 4 / math.sqrt(len(counts))


def test_pulse_heights_add_to_the_variance_but_not_to_the_mean():
    detector = {"pulse_spread": 0.5, "ions_per_unit": 0.125}
    spectrum, _ = measure(source={"cps": 0}, baseline={"cps": 240_000}, detector=detector)
    ions = spectrum.samples * spectrum.ions_per_unit
    assert ions.mean() == pytest.approx(2, rel=0.01)
    assert ions.var() == pytest.approx(2 * (1 + 0.5**2), rel=0.02)


@pytest.mark.parametrize("per_extraction", [0.1, 1.6, 30])
def test_a_tdc_counts_at_most_one_ion_of_a_peak_in_each_extraction(per_extraction):
    extractions = 100_000
    ions = [{"mz": 59, "cps": per_extraction * 25_000}]
    spectrum, _ = measure(**BARE, detector={"kind": "tdc"}, ions=ions, duration_s=4)
    hit = 1 - math.exp(-per_extraction)
    assert spectrum.extractions == extractions
    assert spectrum.samples.sum() == pytest.approx(
        extractions * hit, abs=4 * math.sqrt(extractions * hit * (1 - hit)) + 5
    )


@pytest.mark.parametrize(
    ("non_extending", "extending", "live"),
    [(0, 0, 1), (50, 0, 1 / (1 + 50 * -math.expm1(-0.02))), (0, 50, math.exp(-50 * 0.02))],
)
def test_a_steady_stream_meets_the_textbook_dead_time_laws(non_extending, extending, live):
    rng = np.random.default_rng(2)
    arrivals = draw_arrivals(np.full(20_000, 0.02 * 2000), rng)
    counts = count_with_dead_time(arrivals, 2000, non_extending, extending, rng)
    assert counts[1000:].mean() / 2000 == pytest.approx(-math.expm1(-0.02) * live, rel=0.005)


def test_the_published_correction_recovers_a_peak_and_the_one_in_its_shadow():
    """The combined formula of Titzmann 2010, as used by Holzinger 2015."""
    ions = [{"mz": 59.0, "cps": 40_000}, {"mz": 59.08, "cps": 5000}]
    spectrum, truth = measure(**BARE, detector={"kind": "tdc"}, ions=ions, duration_s=40)
    counted, extractions, dead, extending = spectrum.samples.astype(float), spectrum.extractions, 60, 5
    start, split, stop = (round(truth.axis.index(mz)) for mz in (58.9, 59.06, 59.2))
    true = np.zeros(len(counted))
    for i in range(start, stop):
        live = (extractions - counted[i - dead : i - extending].sum()) / math.exp(
            true[i - extending : i].sum() / extractions
        )
        true[i] = -extractions * math.log(1 - counted[i] / live)
    assert counted[split:].sum() < 0.25 * 5000 * 40
    assert true[:split].sum() == pytest.approx(40_000 * 40, rel=0.005)
    assert true[split:].sum() == pytest.approx(5000 * 40, rel=0.02)
