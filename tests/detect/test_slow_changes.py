"""The ion source coming on and the daily cycle are no plumes, and they hide none."""

import numpy as np
import pytest

from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, load_state
from tests.support.plume_air import NAMES, at, daily_cycle, engine, events, feed, plumes, signals, steady

ISOPRENE, BENZENE = map(NAMES.index, ("isoprene", "benzene"))
LEVELS = np.geomspace(1, 30_000, 10)
SECONDS = np.maximum(np.arange(330) - 30, 0)
REAGENTS = {"precise": (10_000, 800), "weak": (200, 20), "only the cluster": (0, 900), "none": (0, 0)}


@pytest.mark.parametrize("reagent", REAGENTS)
@pytest.mark.parametrize(
    "source",
    [
        np.minimum(SECONDS / 10, 1) ** 2,
        np.where(SECONDS > 0, 1, 1 / 300),
        1 - 299 / 300 * np.exp(-SECONDS / 40),
        np.minimum(0.2 + SECONDS / 250, 1),
    ],
    ids=["from nothing", "at once", "warming up", "slowly"],
)
def test_the_source_coming_on_is_no_plume_and_hides_none(reagent, source):
    cps = steady(330, LEVELS)
    cps[310:320, BENZENE] *= 3
    found = events(cps, source=source, reagent_cps=REAGENTS[reagent])
    assert [(seq, event.data["ions"]) for seq, event in found if event.type == "plume_onset"] == [
        (310, ["benzene"])
    ]


@pytest.mark.parametrize("reagent", REAGENTS)
def test_a_plume_that_raises_every_ion_is_a_plume(reagent):
    cps = steady(100, 10 * LEVELS)
    # With no ion of the source in sight, only their different factors tell the plume.
    cps[60:80] *= np.tile([3, 30], 5) if reagent == "none" else 10
    (plume,) = plumes(cps, reagent_cps=REAGENTS[reagent])
    assert (plume["start"], len(plume["ions"])) == (at(60), 10)


def test_a_restart_while_the_source_comes_on_changes_nothing():
    cps = steady(120, LEVELS)
    cps[100:110, BENZENE] *= 3
    rows = list(signals(cps, source=np.minimum(0.2 + SECONDS[:120] / 25, 1), reagent_cps=(0, 900)))
    first, second = engine(), engine()
    assert not feed(first, rows[:40])
    assert load_state(second, capture_state(first)())
    assert feed(second, rows[40:]) == feed(first, rows[40:]) != []


def test_a_short_list_without_backgrounds_is_no_source_that_is_off():
    cps = np.zeros((100, 2))
    cps[60:80] = 500
    unnormalised = Engine(Config.model_validate({"normalisation": {"method": "none"}}))
    assert [plume["start"] for plume in plumes(cps, unnormalised, reagent_cps=(0, 0))] == [at(60)]


@pytest.mark.parametrize(
    ("hours", "duration_s", "night_cps", "fold", "shape", "turbulence"),
    [
        ((2, 22), 300, 10_000, 30, "sine", 0),
        ((2, 22), 60, 10_000, 30, "bell", 0),
        ((2, 22), 60, 100, 50, "sine", 0),
        ((2, 22), 60, 1, 30, "wave", 0),
        ((2, 22), 60, 1_000, 20, "sine", 0.2),
        ((3, 21), 60, 3, 20, "sine", 0),
        ((5, 8), 10, 100, 20, "sine", 0.05),
        ((5.9, 6.4), 1, 10_000, 30, "sine", 0),
        ((5.98, 6.04), 0.1, 100_000, 30, "sine", 0),
    ],
)
def test_a_daily_cycle_is_no_plume(hours, duration_s, night_cps, fold, shape, turbulence):
    cps = daily_cycle(hours, duration_s, night_cps, fold, shape, turbulence)
    assert events(cps, duration_s=duration_s) == []


@pytest.mark.parametrize("hour", [6.2, 7.0, 16.0])
@pytest.mark.parametrize("ion", [ISOPRENE, BENZENE])
def test_a_plume_on_top_of_a_daily_cycle_has_its_own_start_and_size(hour, ion):
    cps, start = daily_cycle((5, hour + 0.5), 60, 1_000, 30), round((hour - 5) * 60)
    level = cps[start, ion]
    cps[start : start + 3, ion] += 2 * level
    (plume,) = plumes(cps, engine(reactor={}), duration_s=60)
    assert (plume["start"], next(iter(plume["ions"]))) == (at(60 * start), NAMES[ion])
    assert plume["ions"][NAMES[ion]]["enhancement"] == pytest.approx(2 * level, rel=0.15)


@pytest.mark.parametrize("hour", [3.0, 8.0, 16.0])
def test_a_plume_that_is_smaller_than_the_climb_of_a_cycle_is_found_too(hour):
    cps, start = daily_cycle((1, hour + 1), 60, 1_000, 10), round((hour - 1) * 60)
    cps[start : start + 8, ISOPRENE] *= 1.15
    assert [plume["start"] for plume in plumes(cps, duration_s=60)] == [at(60 * start)]


def test_a_gentle_plume_is_announced_when_it_stops_climbing_also_after_a_restart():
    cps = steady(200)
    cps[:, BENZENE] += 500 * np.exp(-0.5 * ((np.arange(200) - 120) / 15) ** 2)
    rows, first, second = list(signals(cps, duration_s=10)), engine(reactor={}), engine(reactor={})
    assert not feed(first, rows[:110])
    assert load_state(second, capture_state(first)())
    (seq, onset), (_, event) = feed(second, rows[110:])
    assert onset.data["start"] < at(1_100)
    assert seq < 135
    assert event.data["ions"]["benzene"]["enhancement"] == pytest.approx(500, rel=0.25)
