"""What is a plume, and what is said of it."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.engine import capture_state, carry_over, load_state
from tests.support.plume_air import NAMES, announced, at, engine, events, feed, plumes, signals, steady

BENZENE, TOLUENE, ACETONE = map(NAMES.index, ("benzene", "toluene", "acetone"))


def bell(spectra, centre, width):
    return np.exp(-0.5 * ((np.arange(spectra) - centre) / width) ** 2)


def car(spectra=200):
    cps = steady(spectra)
    cps[100:120, BENZENE] += 2_000
    cps[100:120, TOLUENE] += 4_000
    return cps


@pytest.mark.parametrize(("level", "slow_noise", "least"), [(1_000, 0.0, 0.99), (10_000, 0.1, 0.95)])
def test_five_sigma_plumes_are_reported_within_three_spectra(level, slow_noise, least):
    assert announced(level, 100, 1, slow_noise) >= least


def test_ions_that_rise_together_are_one_plume_of_the_true_size():
    (seq, onset), (_, closed) = events(car(), engine(reactor={}))
    plume = closed.data
    assert (seq, onset.type, onset.data["ions"]) == (100, "plume_onset", ["toluene", "benzene"])
    assert (plume["id"], plume["start"], plume["end"]) == (onset.data["id"], at(100), at(120))
    assert (list(plume["ions"]), plume["tracer"], plume["ended"]) == (
        ["toluene", "benzene"],
        "toluene",
        "fell",
    )
    benzene = plume["ions"]["benzene"]
    assert benzene["unit"] == "cps"
    assert benzene["background"] == pytest.approx(1_000, rel=0.03)
    assert benzene["area"] == pytest.approx(40_000, rel=0.03)
    assert benzene["peak"] - benzene["background"] == pytest.approx(benzene["enhancement"], rel=1e-4)
    assert benzene["ratio"] == pytest.approx(0.5, abs=3 * benzene["ratio_err"])
    json.dumps(plume, allow_nan=False)


def test_the_error_of_a_ratio_is_honest():
    cps = steady(100 + 100 * 60)
    shape = sum(bell(len(cps), 130 + 100 * k, 4) for k in range(60))
    cps[:, BENZENE] += 300 * shape
    cps[:, TOLUENE] += 1_000 * shape
    found = [plume["ions"]["benzene"] for plume in plumes(cps, engine(reactor={}))]
    assert len(found) == 60
    pulls = np.array([(ion["ratio"] - 0.3) / ion["ratio_err"] for ion in found])
    assert abs(pulls.mean()) < 0.5
    assert 0.65 < pulls.std() < 1.35


def test_a_channel_is_the_tracer_and_position_and_wind_are_given():
    cps, seconds = steady(200), np.arange(200)
    cps[:, BENZENE] += 20_000 * bell(200, 110, 3)
    channels = {
        "CO [ppb]": 120 + 400 * bell(200, 110, 3) * (seconds > 100),
        "latitude": 40 + 0.001 * seconds,
        "longitude": np.full(200, -105.0),
        "wind_speed": np.full(200, 4.0),
        "wind_direction": np.where(seconds % 2, 340.0, 20.0),
    }
    (plume,) = plumes(cps, engine(reactor={}, tracer="co"), channels=channels)
    assert plume["tracer"] == "CO [ppb]"
    assert plume["ions"]["benzene"]["ratio"] == pytest.approx(50, rel=0.03)
    assert (plume["peak_time"], plume["position"]) == (at(110), {"latitude": 40.11, "longitude": -105.0})
    assert plume["wind"]["speed"] == pytest.approx(4 * np.cos(np.radians(20)), rel=0.01)
    assert min(plume["wind"]["direction"], 360 - plume["wind"]["direction"]) < 2


def test_only_watched_ions_start_a_plume_and_the_tracer_need_not_be_one():
    cps = car(300)
    cps[200:220, TOLUENE] += 4_000
    (plume,) = plumes(cps, engine(reactor={}, ions=["C6H7+"], tracer="93.07"))
    assert plume["tracer"] == "toluene"
    assert plume["ions"]["benzene"]["ratio"] == pytest.approx(0.5, rel=0.04)
    assert plumes(cps, engine(enabled=False)) == []


def test_a_tracer_that_did_not_rise_gives_no_ratio():
    (plume,) = plumes(car(), engine(tracer="acetone"))
    assert {ion["ratio"] for ion in plume["ions"].values()} == {None}


def test_names_that_are_not_in_the_data_are_reported_once():
    messages = [event.message for _, event in events(steady(20), engine(ions=["benzen"], tracer="CO"))]
    assert [message.split(",")[0] for message in messages] == [
        "plumes.ions names 'benzen'",
        "plumes.tracer names 'CO'",
    ]


def test_a_step_becomes_the_background():
    cps = steady(900)
    cps[100:, BENZENE] = 3_000
    cps[600:610, BENZENE] += 5 * np.sqrt(3_000)
    step, later = plumes(cps, engine(reactor={}))
    assert (step["ended"], later["ended"], later["start"]) == ("step", "fell", at(600))
    assert later["ions"]["benzene"]["background"] == pytest.approx(3_000, rel=0.03)


def test_a_step_down_becomes_the_background():
    cps = steady(700)
    cps[100:, BENZENE] = 300
    cps[600:610, BENZENE] += 200
    assert [plume["start"] for plume in plumes(cps)] == [at(600)]


@pytest.mark.parametrize(("width", "height"), [(30, 1_000), (60, 1_000), (120, 10_000)])
def test_the_background_does_not_climb_into_a_slow_plume(width, height):
    cps = steady(1_500)
    cps[:, BENZENE] += height * bell(1_500, 800, width)
    (plume,) = plumes(cps, engine(reactor={}))
    assert plume["ended"] == "fell"
    assert plume["ions"]["benzene"]["area"] == pytest.approx(height * width * np.sqrt(2 * np.pi), rel=0.15)


def test_a_late_ion_joins_but_an_unrelated_rise_is_its_own_plume():
    cps = steady(500)
    cps[100:340, BENZENE] += 2_000
    cps[110:340, TOLUENE] += 500
    cps[250:260, ACETONE] += 500
    inner, outer = plumes(cps)
    assert (list(inner["ions"]), inner["start"], inner["end"]) == (["acetone"], at(250), at(260))
    assert (list(outer["ions"])[:2], outer["end"]) == (["benzene", "toluene"], at(340))


def test_sticky_tails_neither_merge_plumes_nor_start_one():
    cps = steady(400)
    for start in (100, 125):
        cps[start : start + 15, [ACETONE, BENZENE]] += 50_000, 20_000
        cps[start + 15 :, BENZENE] += 8_000 * np.exp(-np.arange(385 - start) / 20)
    assert [plume["start"] for plume in plumes(cps)] == [at(100), at(125)]


@pytest.mark.parametrize("duration_s", [0.1, 10.0])
def test_other_rates_of_spectra(duration_s):
    (plume,) = plumes(car(1_000), duration_s=duration_s)
    assert plume["start"] == at(100 * duration_s)
    # One spectrum of noise in twenty looks like more of the plume.
    assert plume["end"] in (at(120 * duration_s), at(121 * duration_s))


def test_a_plume_that_is_open_at_the_end_is_reported():
    (plume,) = plumes(car()[:110])
    assert (plume["ended"], plume["end"]) == ("interrupted", at(110))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 130))
def test_a_saved_state_carries_on_with_the_same_events(cut):
    rows, first, second = list(signals(car(140))), engine(), engine()
    before = feed(first, rows[:cut])
    assert load_state(second, capture_state(first)())
    assert before + feed(second, rows[cut:]) == feed(engine(), rows)


def test_new_settings_end_an_open_plume_and_keep_the_backgrounds():
    cps = car()
    cps[150:160, BENZENE] += 200
    rows, old, new = list(signals(cps)), engine(), engine(ions=["benzene", "acetone"])
    feed(old, rows[:119])
    assert not load_state(new, capture_state(old)())
    carry_over(old, new)
    found = [event.data for _, event in feed(new, rows[119:]) if event.type == "plume"]
    assert [(plume["start"], plume["ended"]) for plume in found] == [
        (at(100), "interrupted"),
        (at(150), "fell"),
    ]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([0.0, 0.3, 50.0, 1e4, 1e7]), st.integers(0, 3), st.integers(1, 12)),
        min_size=1,
        max_size=20,
    )
)
def test_every_onset_is_closed_once_whatever_the_air_does(stretches):
    levels, valves, lengths = zip(*stretches, strict=True)
    cps = steady(sum(lengths), 50.0)
    cps[:, BENZENE], cps[:, ACETONE] = np.repeat(levels, lengths), np.repeat(levels, lengths)[::-1]
    found = [event for _, event in events(cps, valve=np.repeat(valves, lengths))]
    begun, closed = ([e.data["id"] for e in found if e.type == kind] for kind in ("plume_onset", "plume"))
    assert sorted(closed) == begun == sorted(set(begun))
    json.dumps([dict(event.data) for event in found], allow_nan=False)
