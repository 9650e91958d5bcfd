"""A plume names every ion that rose, whatever its flags, and a flagged value spoils nothing else."""

import numpy as np
import pytest

from ptrstream.engine import capture_state, load_state
from ptrstream.model import Flag
from tests.support.plume_air import NAMES, at, engine, events, feed, plumes, signals, steady

ACETONITRILE, ACETONE, BENZENE, TOLUENE = map(NAMES.index, ("acetonitrile", "acetone", "benzene", "toluene"))


def traffic(spectra=200):
    """Return rates with a plume of benzene and twice as much toluene, and flags that are all clear."""
    cps = steady(spectra)
    cps[100:120, BENZENE] += 2_000
    cps[100:120, TOLUENE] += 4_000
    return cps, np.zeros(cps.shape, np.uint32)


def test_the_largest_rise_comes_first_and_is_the_one_in_the_message():
    cps, _ = traffic()
    cps[110, ACETONE] += 20_000
    *_, (_, event) = events(cps, engine(reactor={}))
    assert list(event.data["ions"]) == ["acetone", "toluene", "benzene"]
    told = float(event.message.split("the strongest rose by ")[1].split()[0])
    assert told == pytest.approx(20_000, rel=0.03)


@pytest.mark.parametrize("flag", [Flag.SATURATED, Flag.NONLINEAR, Flag.SATURATED | Flag.INTERFERENCE])
def test_an_ion_beyond_the_detectors_range_is_named_with_its_flags(flag):
    cps, flags = traffic()
    cps[100:120, ACETONE], flags[100:120, ACETONE] = 50_000, flag
    (_, onset), (_, event) = events(cps, engine(reactor={}), ion_flags=flags)
    acetone, benzene = event.data["ions"]["acetone"], event.data["ions"]["benzene"]
    assert onset.data["ions"][0] == next(iter(event.data["ions"])) == "acetone"
    for text in (onset.message, onset.data["ion_flags"]["acetone"], event.message, acetone["flags"]):
        assert all(one.text in text for one in flag)
    assert acetone["lower_limit"] == ("lower limit" in event.message) == (Flag.SATURATED in flag)
    assert (event.data["tracer"], acetone["ratio"], benzene["lower_limit"]) == ("toluene", None, False)
    assert benzene["ratio"] == pytest.approx(0.5, rel=0.04)


def test_the_small_neighbour_of_a_saturated_peak_is_no_lower_limit():
    cps, flags = traffic()
    cps[100:120, ACETONE] = 500_000
    flags[100:120, [ACETONE, BENZENE]] = Flag.SATURATED
    (plume,) = plumes(cps, ion_flags=flags)
    assert [name for name, ion in plume["ions"].items() if ion["lower_limit"]] == ["acetone"]


def test_a_ratio_comes_from_the_spectra_in_which_the_tracer_was_not_saturated():
    cps, shape = steady(250), np.exp(-0.5 * ((np.arange(250) - 140) / 8) ** 2)
    cps[:, BENZENE] += 10_000 * shape
    cps[:, TOLUENE] += 40_000 * shape
    flags = (cps > 20_000) * Flag.SATURATED.value
    (plume,) = plumes(np.minimum(cps, 20_000), engine(reactor={}, tracer="toluene"), ion_flags=flags)
    assert plume["ions"]["benzene"]["ratio"] == pytest.approx(0.25, rel=0.04)


def test_an_interference_is_reported_in_a_plume_but_does_not_change_its_source_or_end():
    cps, flags = traffic()
    cps[100:110, ACETONITRILE] += 100_000
    assert plumes(cps)[0]["source"]["name"] == "biomass burning"
    flags[100:110, ACETONITRILE] = Flag.INTERFERENCE
    (_, onset), (_, event) = events(cps, ion_flags=flags)
    assert onset.data["ions"] == ["toluene", "benzene"]
    assert "acetonitrile (interference)" in event.message
    assert [event.data[key] for key in ("end", "tracer")] == [at(120), "toluene"]
    assert (event.data["source"]["name"], event.data["ions"]["acetonitrile"]["ratio"]) == ("traffic", None)


def test_no_source_is_named_if_it_fits_only_because_a_saturated_ion_reads_low():
    cps, flags = steady(200), np.zeros((200, 10), np.uint32)
    cps[100:120, [ACETONE, BENZENE, ACETONITRILE]] += 20_000, 1_000, 5_000
    assert plumes(cps)[0]["source"]["name"] == "biomass burning"
    flags[100:120, ACETONE] = Flag.SATURATED
    assert plumes(cps, ion_flags=flags)[0]["source"]["name"] == "unknown"


@pytest.mark.parametrize("spectra", [1, 25, 400])
def test_an_interference_alone_starts_no_plume_and_hides_no_later_one(spectra):
    cps, flags = steady(spectra + 200), np.zeros((spectra + 200, 10), np.uint32)
    cps[100:-100, BENZENE], flags[100:-100, BENZENE] = 8_000, Flag.INTERFERENCE
    cps[-30:-20, BENZENE] = 20_000
    (plume,) = plumes(cps, engine(reactor={}), ion_flags=flags)
    assert plume["start"] == at(spectra + 170)
    assert plume["ions"]["benzene"]["background"] == pytest.approx(1_000, rel=0.05)


def test_what_is_left_when_the_neighbour_is_taken_off_is_a_plume_also_after_a_restart():
    cps, flags = steady(200), np.zeros((200, 10), np.uint32)
    cps[100:150, BENZENE] = 2_000
    cps[100:120, BENZENE], flags[100:120, BENZENE] = 9_000, Flag.INTERFERENCE
    rows, first, second = list(signals(cps, ion_flags=flags)), engine(reactor={}), engine(reactor={})
    assert not feed(first, rows[:110])
    assert load_state(second, capture_state(first)())
    (seq, _), (_, event) = feed(second, rows[110:])
    assert 120 <= seq <= 123
    assert event.data["ions"]["benzene"]["background"] == pytest.approx(1_000, rel=0.03)
    highest = max(row.cps[BENZENE] for row in rows[122:])
    assert event.data["ions"]["benzene"]["peak"] == pytest.approx(highest, rel=0.01)


def test_a_spoilt_reagent_ion_hides_no_plume():
    *_, (_, event) = events(traffic()[0], flags=Flag.INTERFERENCE.value)
    assert event.data["flags"] == "interference"
    assert "all values are flagged interference" in event.message


@pytest.mark.parametrize("before", ["plume", "fall"])
def test_an_ion_that_was_away_from_its_background_is_named_when_it_rises_again(before):
    cps, level = steady(330, 1_000), 10_000 if before == "plume" else 100
    cps[100:280, ACETONE] = level
    cps[100:280, TOLUENE] += 100_000 * (before == "plume")
    cps[220:240, BENZENE] += 400
    cps[220:240, ACETONE] += level * (2 if before == "plume" else 7)
    plume = next(plume for plume in plumes(cps, engine(reactor={})) if plume["start"] == at(220))
    assert list(plume["ions"]) == ["acetone", "benzene"]
    assert plume["ions"]["acetone"]["background"] == pytest.approx(level, rel=0.1)


def test_a_new_fit_during_one_plume_does_not_hide_the_ion_in_the_next_after_a_gap():
    cps, spectrum = steady(120), np.arange(120)
    cps[20:40, ACETONE] = cps[70:90, ACETONE] = 300_000
    cps[40:, ACETONE] += 1_000 * np.exp(-np.arange(80) / 40)
    refitted = (spectrum < 30) * Flag.SHAPE_ASSUMED.value
    found = plumes(cps, flags=refitted, seconds=spectrum + 1_400 * (spectrum >= 60))
    assert [(plume["start"], *plume["ions"]) for plume in found] == [
        (at(20), "acetone"),
        (at(1_470), "acetone"),
    ]
