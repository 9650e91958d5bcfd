import dataclasses
import math

import pytest
from pydantic import ValidationError

from ptrstream.config import Config
from ptrstream.model import Flag
from tests.support.simulated import run_signals, scenario

IONS = [{"name": "acetone", "ion": "C3H7O+", "ppb": 5, "calibration_ppb": 200}]


def mode_letters(modes, **channels):
    """The first letter of each spectrum's mode, in upper case while it settles; and the run."""
    size = len(next(iter(channels.values())))

    def with_channels(signals):
        now = {
            name: float(values[signals.seq])
            for name, values in channels.items()
            if values[signals.seq] is not None
        }
        return dataclasses.replace(signals, channels={**signals.channels, **now})

    done = run_signals(scenario(IONS, spectra=size), {"modes": modes}, change=with_channels)
    return letters(done), done


def letters(done):
    return "".join(r.mode[0].upper() if Flag.SETTLING in r.flags else r.mode[0] for r in done.results)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"channel": "v", "equals": 1}, "azaa"),
        ({"channel": "V", "above": 1}, "aazz"),
        ({"channel": "v", "below": 1}, "zaaa"),
        ({"channel": "v", "above": 0.5, "below": 2.5}, "azza"),
        ({"channel": "v", "above": 0.5, "all": [{"channel": "w", "equals": 0}]}, "azaz"),
        ({"every_s": 3, "start_s": 1, "duration_s": 1}, "azaa"),
        ({"every_s": 2, "duration_s": 1, "channel": "v", "above": 1}, "aaza"),
    ],
)
def test_each_kind_of_rule(rule, expected):
    assert mode_letters([{"name": "Zero", **rule}], v=[0, 1, 2, 3], w=[0, 0, 1, 0])[0] == expected


def test_the_first_rule_wins_and_an_inlet_without_one_is_the_default():
    modes = [
        {"name": "tower", "channel": "v", "above": 1},
        {"name": "zero", "channel": "v", "above": 0},
        {"name": "ground"},
    ]
    assert mode_letters(modes, v=[0, 1, 2])[0] == "gzt"


def test_a_mode_from_an_ions_own_signal():
    scene = scenario(IONS, spectra=6, valves=[{"mode": "calibration", "start_s": 2, "duration_s": 2}])
    done = run_signals(scene, {"modes": [{"name": "calibration", "ion": "acetone", "above": 2000}]})
    assert letters(done) == "aaccaa"


def test_a_mode_set_by_hand_overrides_the_rules():
    modes = [{"name": "zero", "channel": "v", "equals": 1}]
    assert mode_letters(modes, v=[0, 1, 1, 0], **{"mark:bag": [None, None, 1, None]})[0] == "azba"


def test_settling_follows_each_switch_and_the_way_back():
    modes = [
        {"name": "zero", "channel": "v", "equals": 1, "settle_s": 2},
        {"name": "tower", "channel": "v", "equals": 2, "settle_s": 1},
    ]
    assert mode_letters(modes, v=[0, 1, 1, 1, 0, 0, 0, 2, 2, 0, 0])[0] == "aZZzAAaTtAa"


def test_a_start_or_a_gap_within_a_zero_settles_again():
    scene = scenario(IONS, valves=[{"mode": "zero", "start_s": 0, "duration_s": 999}])
    config = {"modes": [{"name": "zero", "channel": "Valve monitor", "equals": 1, "settle_s": 2}]}
    done = run_signals(scene, config, rows=[*range(5), 30, 200, 201, 202])
    assert letters(done) == "ZZzzzzZZz"
    assert len(done.events("zero")) == 1


def test_an_unknown_reading_keeps_the_mode_and_says_so():
    text, done = mode_letters([{"name": "zero", "channel": "v", "equals": 1}], v=[1, math.nan, None, 0])
    assert text == "zzza"
    assert done.flagged(Flag.MODE_UNKNOWN) == [1, 2]
    assert any("names the channel 'v'" in message for message in done.messages)


@pytest.mark.parametrize(
    "rule",
    [
        {"channel": "v"},
        {"equals": 1},
        {"ion": "acetone", "equals": 1},
        {"channel": "v", "above": 2, "below": 1},
        {"every_s": 10},
        {"every_s": 10, "duration_s": 10},
    ],
)
def test_half_a_rule_is_refused(rule):
    with pytest.raises(ValidationError):
        Config.model_validate({"modes": [{"name": "zero", **rule}]})
