"""Each fault of the synthetic instrument against its definition."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pydantic import ValidationError

from ptrstream.chem.formula import parse_ion
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario, with_one_13c

ACETONE = parse_ion("C3H7O+").mz
INTERVAL_NS = 0.25


def measure(cps=1e5, *, detector=(), seq=0, **settings):
    """Return the ions in each sample, and the truth. By default there is acetone alone, without noise."""
    settings = {
        "duration_s": 2,
        "ions": [{"ion": "C3H7O+", "cps": cps}],
        "source": {"cps": 0},
        "baseline": {"cps": 0, "behind_peaks": 0},
        "detector": {"noise": False, "ions_per_unit": 0.5, **dict(detector)},
        **settings,
    }
    spectrum, truth = Instrument(Scenario(**settings)).measure(seq)
    return spectrum.samples.astype(np.float64) * spectrum.ions_per_unit, truth


def around(truth, mz, reach=40):
    centre = round(truth.axis.index(mz))
    return slice(centre - reach, centre + reach + 1)


def moments(ions, window):
    """Return the area, the centre and the standard deviation of what lies in a window, in samples."""
    index, area = np.arange(window.start, window.stop), ions[window].sum()
    centre = index @ ions[window] / area
    return area, centre, np.sqrt((index - centre) ** 2 @ ions[window] / area)


def heavy_ratio(ions, truth):
    return ions[around(truth, ACETONE + 1.003)].sum() / ions[around(truth, ACETONE)].sum()


@pytest.mark.parametrize("gain", [0.5, 1.8])
def test_the_gain_has_changed_by_half_at_nonlinear_cps(gain):
    linear, truth = measure()
    top, window = linear.argmax(), around(truth, ACETONE)
    detector = {"nonlinear_gain": gain, "nonlinear_cps": linear[top] / 2}  # the spectrum takes 2 s
    bent, _ = measure(detector=detector)
    assert bent[top] / linear[top] == pytest.approx((1 + gain) / 2)
    assert measure(1e8, detector=detector)[0][top] / linear[top] == pytest.approx(1000 * gain, rel=1e-4)
    assert measure(100, detector=detector)[0][top] / linear[top] == pytest.approx(1e-3, rel=1e-4)
    # A rising gain does what the real culture files show: the 13C ratio falls, and the peak narrows.
    assert np.sign(heavy_ratio(linear, truth) - heavy_ratio(bent, truth)) == np.sign(gain - 1)
    assert np.sign(moments(linear, window)[2] - moments(bent, window)[2]) == np.sign(gain - 1)


def test_clipping_gives_a_flat_top_and_leaves_the_rest():
    linear, _ = measure()
    clipped, _ = measure(detector={"clip_cps": 3000})
    assert (linear > 6000).sum() > 3
    np.testing.assert_allclose(clipped, np.minimum(linear, 6000), rtol=1e-6)


def test_an_echo_is_a_delayed_copy():
    plain, truth = measure()
    delay = 400.3
    echoed, _ = measure(detector={"echo": 0.01, "echo_delay_ns": delay * INTERVAL_NS})
    window = around(truth, ACETONE)
    area, centre, _ = moments(plain, window)
    echo_area, echo_centre, _ = moments(echoed - plain, slice(window.start + 400, window.stop + 400))
    assert echo_area == pytest.approx(0.01 * area, rel=1e-3)
    assert echo_centre - centre == pytest.approx(delay, abs=0.02)
    np.testing.assert_array_equal(measure(detector={"echo": 0.01, "echo_delay_ns": 1e6})[0], plain)


def test_a_tdc_counts_an_echo_as_whole_pulses():
    detector = {"kind": "tdc", "noise": True, "ions_per_unit": 1, "echo": 0.1, "echo_delay_ns": 50}
    ions, truth = measure(200, detector=detector, duration_s=50)
    window = around(truth, ACETONE)
    assert (ions == np.round(ions)).all()
    assert ions[window.start + 200 : window.stop + 200].sum() == pytest.approx(1000, abs=4 * 32)


def test_an_undershoot_is_a_negative_exponential():
    plain, truth = measure()
    change = measure(detector={"undershoot": 0.02, "undershoot_ns": 100 * INTERVAL_NS})[0] - plain
    behind = around(truth, ACETONE).stop + 20
    assert change.sum() == pytest.approx(-0.02 * plain.sum(), rel=1e-4)
    assert change[behind] < 0
    assert change[behind + 100] / change[behind] == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("negative", [1.0, 0.25])
def test_wild_samples_have_their_number_size_and_sign(negative):
    detector = {"wild_samples": 400, "wild_ions": 1000, "wild_negative": negative}
    ions, _ = measure(0, detector=detector)
    wild = ions[ions != 0]
    assert len(wild) == pytest.approx(400, abs=80)
    assert np.percentile(np.abs(wild), [2, 50, 98]) == pytest.approx([520, 1000, 1480], abs=100)
    assert (wild < 0).mean() == pytest.approx(negative, abs=0.09)
    assert not np.array_equal(measure(0, detector=detector, seq=1)[0] != 0, ions != 0)


def test_pulse_heights_add_their_spread_to_the_variance():
    detector = {"noise": True, "pulse_spread": 1.5}
    ions, _ = measure(0, detector=detector, baseline={"cps": 120_000, "behind_peaks": 0})
    assert ions.mean() == pytest.approx(2, rel=0.02)
    assert ions.var() / ions.mean() == pytest.approx(1 + 1.5**2, rel=0.04)


@pytest.mark.parametrize("widening", [0.4, -0.3])
def test_a_peak_has_widened_by_half_at_widening_cps(widening):
    plain, truth = measure(shape={"resolution": 2000})
    changed, _ = measure(shape={"resolution": 2000, "widening": widening, "widening_cps": 1e5})
    for mz, factor in ((ACETONE, 1 + widening / 2), (ACETONE + 1.003, 1 + widening * 0.032)):
        before, after = (moments(ions, around(truth, mz, 150)) for ions in (plain, changed))
        assert after[0] == pytest.approx(before[0], rel=1e-5)
        assert after[2] / before[2] == pytest.approx(factor, abs=0.004)


@pytest.mark.parametrize(("index", "ppm"), [(30_000, 0), (60_000, -40), (90_000, 0), (20_000, 20)])
def test_the_wiggle_is_a_sine_along_the_spectrum(index, ppm):
    mz = ((index + 1500) / 7000) ** 2
    settings = {"ions": [{"mz": mz, "cps": 1e5}], "shape": {"kind": "gaussian"}}
    ions, truth = measure(axis={"wiggle_ppm": 40, "wiggle_cycles": 1, "wiggle_phase": 0.25}, **settings)
    seen_mz = truth.axis.mz(moments(ions, around(truth, mz))[1])
    assert 1e6 * (seen_mz / mz - 1) == pytest.approx(ppm, abs=0.05)


def test_an_unlisted_neighbour_brings_isotopologues_into_its_plume():
    neighbour = {"name": "x", "mz": 93.1, "cps": 0, "isotopes_like": "C7H9+", "listed": False}
    plume = {"start_s": 2, "duration_s": 2, "shape": "square", "add": {"x": 1e4}}
    settings = {"ions": [neighbour], "plumes": [plume], "transmission": [(1, 1), (200, 1)]}
    assert not measure(**settings)[0].any()
    assert not Instrument(Scenario(**settings, source={"cps": 0})).setup.peaks
    ions, truth = measure(seq=1, **settings)
    assert ions[around(truth, 93.1)].sum() == pytest.approx(2e4, rel=1e-4)
    assert ions[around(truth, 94.103)].sum() / 2e4 == pytest.approx(7 * 0.0108 + 9 * 0.000115, rel=0.01)


def test_the_sources_other_ions_are_unlisted_and_follow_the_source():
    source = {"other_ions": {"H3O+(H2O)3": 1e-3, "N2+": 2e-4}, "change_per_min": -0.5}
    ions, truth = measure(0, seq=30, source=source)
    assert truth.cps["H9O4+"] == pytest.approx(500)
    for mz, cps in ((73.0495, 500), (28.0056, 100), (75.0538, 500 * 4 * 0.00205)):
        assert ions[around(truth, mz)].sum() == pytest.approx(2 * cps, rel=0.02)
    assert [peak.name for peak in Instrument(Scenario(source=source)).setup.peaks] == [
        "H3[18O]+",
        "H5O[18O]+",
    ]


def test_an_unlisted_fragment_rises_with_its_parent_beside_the_reagents_isotopologue():
    ions = [
        {"ion": "C5H9+", "ppb": 100, "fragments": {"C3H3+": 0.2}},
        {"ion": "C3H3+", "ppb": 0, "listed": False},
    ]
    spectrum, truth = measure(ions=ions, source={}, transmission=[(1, 1), (200, 1)])
    # The parent loses more of its ions to its 13C isotopologues.
    assert truth.cps["C3H3+"] / truth.cps["C5H9+"] == pytest.approx(0.25 / 0.9893**2, rel=0.002)
    both = truth.cps["C3H3+"] + truth.cps["H5O[18O]+"]
    assert spectrum[around(truth, 39.028)].sum() == pytest.approx(2 * both, rel=0.002)


def test_a_listed_13c_isotopologue_has_a_row_and_a_truth():
    ions = [{"ion": "C3H7O+", "cps": 1e4, "listed_13c": True}]
    instrument = Instrument(Scenario(ions=ions, source={"cps": 0}, transmission=[(1, 1), (200, 1)]))
    _, heavy = instrument.setup.peaks
    assert heavy.mz - ACETONE == pytest.approx(1.003355, abs=1e-6)
    assert instrument.signals(0)[1].cps[heavy.name] == pytest.approx(1e4 * 3 * 0.0107 / 0.9893, rel=0.01)
    assert (with_one_13c("CH5O+"), with_one_13c("H4N+")) == ("[13C]H5O+", None)


def test_a_daily_cycle_peaks_at_its_hour():
    ions = [{"ion": "C5H9+", "ppb": 2, "daily_swing": 0.9, "daily_peak_hour": 14}]
    instrument = Instrument(Scenario(ions=ions, duration_s=60, start=datetime(2024, 6, 1, 8, tzinfo=UTC)))
    ppb = [instrument.truth(60 * hours)[1].ppb["C5H9+"] for hours in (0, 6, 18, 30)]
    assert ppb == pytest.approx([2, 3.8, 0.2, 3.8])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"detector": {"kind": "tdc", "clip_cps": 1e4}}, 'need kind = "adc"'),
        ({"source": {"other_ions": {"N2": 0.1}}}, "has no charge"),
        ({"source": {"other_ions": {"O2+": 0.1}}}, "other keys"),
        ({"source": {"other_ions": {"N2H+": 0.1, "HN2+": 0.1}}}, "twice"),
        ({"source": {"other_ions": {"N2+": 0.1}}, "ions": [{"ion": "N2+", "cps": 1}]}, "comes from"),
        ({"ions": [{"ion": "C6H7+", "cps": 1, "isotopes_like": "C7H9+"}]}, "given by mz"),
        ({"ions": [{"ion": "H4N+", "cps": 1, "listed_13c": True}]}, "has carbon"),
    ],
)
def test_a_fault_that_cannot_be_is_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Scenario(**settings)
