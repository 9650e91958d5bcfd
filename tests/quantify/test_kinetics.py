import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.model import Flag, Peak
from ptrstream.quantify.reactor import Reactor
from ptrstream.quantify.reagent import ReagentAverage, ReagentSum
from ptrstream.quantify.transmission import pchip, transmission
from tests.support.simulated import run, scenario

IONS = [
    {"name": "acetone", "ion": "C3H7O+", "ppb": 100, "k": 3.0},
    {"name": "benzene", "ion": "C6H7+", "ppb": 100, "k": 1.97},
    {"name": "monoterpenes", "ion": "C10H17+", "ppb": 100},
]
CURVE = [[21, 0.1], [34, 0.4], [79, 0.8], [181, 1.0]]
REACTOR = {"length_cm": 9.5, "voltage_v": 600, "pressure_mbar": 2.3, "temperature_c": 60}


def conditions(reactor, channels=None):
    channels = channels or {}
    return Reactor(Config.model_validate({"reactor": reactor}), (), channels, Notices()).read(channels)[0]


def test_taipales_drift_tube():
    found = conditions({"length_cm": 9.5, "voltage_v": 450, "pressure_mbar": 2.0, "temperature_c": 50})
    assert round(found.e_n_td) == 106
    assert found.reaction_time_s == pytest.approx(120e-6, abs=1e-6)


def test_the_length_comes_from_the_instruments_own_readings_whatever_the_config_overrides():
    channels = {"Udrift[V]": 450, "p-Drift[mbar]": 2.0, "T-Drift[°C]": 50, "E/N[Td]": 105.67}
    assert conditions({}, channels).length_cm == pytest.approx(9.5, abs=0.01)
    doubled = conditions({"pressure_mbar": 4.0}, channels)
    assert (doubled.length_cm, doubled.e_n_td) == pytest.approx((9.5, 105.67 / 2), abs=0.02)


@pytest.mark.parametrize("reading", [0.0, np.nan, 230.0])
def test_a_pressure_that_cannot_be_gives_no_conditions(reading):
    reactor = {**REACTOR, "pressure_mbar": "imr P"}
    assert conditions(reactor, {"IMR p [mbar]": 2.3}).pressure_mbar == 2.3
    assert conditions(reactor, {"IMR p [mbar]": reading}) is None


@given(st.integers(0, 2**32), st.integers(1, 9))
def test_the_curve_meets_its_points_never_overshoots_and_is_held_beyond_them(seed, size):
    rng = np.random.default_rng(seed)
    x, y = np.cumsum(rng.uniform(1, 50, size)), rng.integers(1, 6, size) / 5
    np.testing.assert_allclose(pchip(x, y, x), y, atol=1e-12)
    np.testing.assert_allclose(pchip(x, y, np.array([0.5, 1e4])), y[[0, -1]], atol=1e-12)
    for k in range(size - 1):
        between = pchip(x, y, np.linspace(x[k], x[k + 1], 21))
        assert (np.diff(between) * np.sign(y[k + 1] - y[k]) >= -1e-12).all()
        assert np.ptp(between) == pytest.approx(abs(y[k + 1] - y[k]), abs=1e-12)


def test_transmission():
    assert transmission((), np.array([84.0])) / transmission((), np.array([21.0])) == pytest.approx(2)
    np.testing.assert_allclose(transmission(CURVE, np.array([10, 34, 79, 500.0])), [0.1, 0.4, 0.8, 1.0])
    assert transmission(CURVE, np.array([21.022]), nominal=True) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("settings", "config"),
    [
        ({}, {}),
        ({"transmission": CURVE, "source": {"cps": 5e6}}, {}),
        # Bright enough that the reagent's average does not trail so fast a fall.
        (
            {
                "source": {"cps": 5e6, "cluster_ratio": 0.5, "change_per_min": -0.8},
                "stored": {"reagents": False},
            },
            {},
        ),
        (
            {"transmission": CURVE, "stored": {"transmission": False, "reactor": False}},
            {"transmission": {"points": CURVE}, "reactor": REACTOR},
        ),
    ],
)
def test_ppb_agrees_with_the_simulated_truth(settings, config):
    done = run(scenario(IONS, **settings), config)
    for ion in IONS:
        assert abs(done.bias(ion["name"], "ppb")) < 0.02


def test_where_k_comes_from_and_what_multiplier_and_sensitivity_do():
    peaks = [
        Peak("acetone", 59.04914, "C3H7O+", k=3.0, multiplier=2.0),
        Peak("benzene", 79.05423, "C6H7+"),
        Peak("monoterpenes", 137.13248, "C10H17+"),
        Peak("calibrated", 21.02209, sensitivity=10.0),
    ]
    done = run(scenario(IONS, source={"cluster_ratio": 0}), peaks=peaks)
    ions = done.results[0].method.ions
    assert [(ion.k, ion.k_source.partition(" ")[0]) for ion in ions[:3]] == [
        (3, "list"),
        (1.97, "Zhao"),
        (2, "assumed"),
    ]
    assert [bool(flags & Flag.K_ASSUMED) for flags in done.results[0].ion_flags] == [
        False,
        False,
        True,
        False,
    ]
    assert done.column("acetone", "ppb").mean() == pytest.approx(200, rel=0.02)
    # Taipale's Eqs. 6 and 9, for an ion that is 1/487 of the reagent signal.
    assert done.column("calibrated", "ppb").mean() == pytest.approx(1e6 / 487 * 2.0 / 2.3 / 10, rel=0.02)


def test_without_reactor_values_there_is_cps_and_one_message_with_the_keys():
    done = run(scenario(IONS, spectra=3, stored={"reactor": False}), {"reactor": {"voltage_v": 600}})
    assert done.flagged(Flag.NO_REACTOR) == [0, 1, 2]
    assert np.isnan(done.column("acetone", "ppb")).all()
    assert abs(done.bias("acetone")) < 0.03
    assert done.messages == [
        "no ppb from kinetics, only cps: "
        "set reactor.length_cm, reactor.pressure_mbar, reactor.temperature_c in the config"
    ]


def test_no_ppb_from_a_stale_reagent_signal():
    done = run(scenario(IONS, source={"off": [{"start_s": 10, "duration_s": 10}]}))
    assert done.flagged(Flag.NO_REAGENT) == list(range(10, 20))
    assert np.isnan(done.column("acetone", "ppb")[10:20]).all()
    assert abs(done.bias("acetone", "ppb", slice(20, None))) < 0.03


def test_a_new_transmission_setting_takes_effect_at_once():
    def halve(spectrum):
        points = (
            (21.0, 1.0),
            (50.0, 1.0 if spectrum.seq < 2 else 0.5),
            (200.0, 1.0 if spectrum.seq < 2 else 0.5),
        )
        return dataclasses.replace(spectrum, setup=dataclasses.replace(spectrum.setup, transmission=points))

    done = run(
        scenario(IONS, spectra=4, detector={"noise": False}, source={"cluster_ratio": 0}), change=halve
    )
    assert done.column("benzene", "ppb") / done.column("benzene", "ppb")[0] == pytest.approx(
        [1, 1, 2, 2], rel=0.01
    )
    assert done.results[0].method is done.results[1].method is not done.results[2].method


@given(st.floats(20, 1e5), st.sampled_from([0.1, 1.0, 7.0]))
def test_the_reagent_window_is_the_shortest_that_gives_one_percent_and_at_most_five_minutes(cps, duration_s):
    average = ReagentAverage()
    for k in range(round(320 / duration_s)):
        mean, error, *_ = average.add(
            round(k * duration_s * 1e9), duration_s, ReagentSum(*[cps, cps / duration_s] * 2)
        )
    spectra = min(np.ceil(1e4 / (cps * duration_s)), np.floor(300 / duration_s + 1e-6))
    assert mean == pytest.approx(cps)
    assert 1 / (error**2 * cps * duration_s) == pytest.approx(spectra, abs=1.001)
