import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream import Event, Flag
from ptrstream.alarms import sliding_window
from ptrstream.alarms.lateness import LatenessTracker
from ptrstream.alarms.memory import RuleMemory
from ptrstream.store import alarms
from tests.alarms.harness import AlarmHarness

LEVEL = {"level": {"name": "high", "ion": "Benzene", "above_ppb": 10, "for_s": 5}, "hold_off_s": 10}
SHIFT = {"average": {"name": "shift", "ion": "benzene", "above_ppb": 100}, "off": "rule_blind"}
HEALTHY = {"reagent_cps": 1e6, "o2_ratio": 0.02, "e_n_td": 130, "pressure_mbar": 2.3, "temperature_c": 60}
HOUR = 3600


@pytest.fixture
def make_rules(tmp_path, monkeypatch):
    made = []

    def make(*arguments, **sections):
        made.append(AlarmHarness(tmp_path / str(len(made)), monkeypatch, *arguments, **sections))
        return made[-1]

    yield make
    for one in made:
        one.store.close()


def test_a_level_must_hold_and_a_flicker_is_one_alarm(make_rules):
    rules = make_rules(LEVEL)
    for start, end, ppb in [(0, 4, 20), (4, 10, 1), (10, 20, 20), (20, 29, 1), (29, 30, 20), (30, 50, 1)]:
        rules.play(start, end, ppb)
        rules.restart()
    assert rules.changes == [("high", "raised", 14), ("high", "cleared", 39)]
    assert len({event.data["id"] for event in rules.alarms}) == 1


def test_only_settled_air_counts_and_each_inlet_by_itself(make_rules):
    rules = make_rules(LEVEL)
    rules.play(0, 10, 20, mode="calibration")
    rules.play(10, 20, 20, flags=Flag.SETTLING)
    rules.play(20, 23, 20)
    rules.play(23, 40, 1, mode="roof")
    rules.play(40, 42, math.nan, ion_flags=[0, Flag.SATURATED])
    rules.play(42, 80, 0, mode="zero")
    assert rules.changes == [("high", "raised", 41)]


def test_an_interference_raises_no_level_alarm_but_a_warning_if_it_lasts(make_rules):
    rules, spoilt = make_rules(LEVEL), [0, Flag.INTERFERENCE]
    rules.play(0, 30, 80, ion_flags=spoilt)
    rules.play(30, 200, 1, ion_flags=spoilt)
    assert rules.changes == []
    rules.play(200, 270, 80, ion_flags=spoilt)
    rules.restart()
    rules.play(270, 290, 20)
    assert rules.changes == [
        ("rule_blind", "raised", 259),
        ("high", "raised", 274),
        ("rule_blind", "cleared", 279),
    ]
    assert "80 ppb (interference), which is probably too high" in rules.alarms[0].message


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"ion_flags": [0, Flag.SATURATED]}, "is 20 ppb or more (saturated), above"),
        (
            {"ion_flags": [0, Flag.NONLINEAR | Flag.INTERFERENCE]},
            "is 20 ppb (nonlinear, interference), above",
        ),
        ({"flags": Flag.INTERFERENCE}, "is 20 ppb, above"),
    ],
)
def test_other_doubts_do_not_silence_a_level_alarm(make_rules, fields, told):
    rules = make_rules(LEVEL)
    rules.play(0, 10, 20, **fields)
    assert rules.changes == [("high", "raised", 4)]
    assert told in rules.alarms[0].message


def test_a_saturated_value_below_the_limit_clears_no_alarm(make_rules):
    rules = make_rules(LEVEL)
    rules.play(0, 10, 20)
    rules.play(10, 80, 5, ion_flags=[0, Flag.SATURATED])
    assert rules.changes == [("high", "raised", 4), ("rule_blind", "raised", 69)]


def test_an_average_leaves_out_an_interference_and_names_a_saturation(make_rules):
    rules = make_rules(SHIFT)
    rules.play(0, 7 * HOUR, 10, 600)
    rules.play(7 * HOUR, 8 * HOUR, 5_000, 600, ion_flags=[0, Flag.INTERFERENCE])
    assert rules.changes == []
    rules.play(8 * HOUR, 9 * HOUR, 5_000, 600, ion_flags=[0, Flag.SATURATED])
    (alarm,) = rules.alarms
    assert (alarm.data["flags"], "averages at least" in alarm.message) == ("saturated", True)


def test_states_in_the_store(make_rules):
    rules = make_rules(LEVEL)
    rules.play(0, 10, 20)
    (alarm,) = alarms.current(rules.store.connection)
    assert not alarms.acknowledge(rules.store.file, "other", "Aino")
    assert all(alarms.acknowledge(rules.store.file, alarm["id"], by) for by in ("Aino", "Bo"))
    assert [(one["state"], one["by"]) for one in alarms.current(rules.store.connection)] == [
        ("acknowledged", "Aino")
    ]
    rules.restart()
    rules.play(10, 30, 1)
    assert alarms.current(rules.store.connection) == []
    assert [event.data["state"] for event in rules.store.events()] == ["raised", "cleared", "acknowledged"]
    rules.play(30, 40, 20)
    rules.restart({})
    assert [one["state"] for one in alarms.current(rules.store.connection)] == ["cleared"]


def test_an_eight_hour_average_outlasts_restarts_and_a_new_threshold(make_rules):
    rules = make_rules(SHIFT | {"average": SHIFT["average"] | {"above_ppb": 5000}})
    rules.play(0, 8 * HOUR, 50, 60)
    rules.restart(SHIFT)
    # 50 + 200 t / 8 h passes 100 after 2 h, and falls back to it when only 2 h of the 3 are left.
    rules.play(8 * HOUR, 11 * HOUR, 250, 60)
    rules.restart()
    rules.play(11 * HOUR, 18 * HOUR, 50, 60)
    assert [time_s for *_, time_s in rules.changes] == pytest.approx([10 * HOUR, 17 * HOUR], abs=120)


def test_a_gap_is_neither_clean_air_nor_more_of_the_same(make_rules):
    short = make_rules(SHIFT)
    short.play(0, HOUR, 500, 60)
    short.play(7 * HOUR, 7 * HOUR + 600, 500, 60)
    assert short.changes == []
    short.play(7 * HOUR + 600, 8 * HOUR, 500, 60)
    assert short.changes == [("shift", "raised", 7 * HOUR + 36 * 60)]
    assert "at least" in short.alarms[0].message
    most = make_rules(SHIFT)
    most.play(0, 3 * HOUR, 105, 60)
    most.play(4 * HOUR, 8 * HOUR, 105, 60)
    assert [(event.data["ppb"], event.data["coverage"]) for event in most.alarms] == [(105, 0.75)]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 100), min_size=1, max_size=8))
def test_the_binned_sum_is_the_exact_one_within_a_bin(levels):
    memory, values = RuleMemory({}), [level for level in levels for _ in range(131)]
    for second, value in enumerate(values):
        integral, seconds = sliding_window.add(memory, "key", 600, second + 1.0, 1.0, value)
    assert seconds == pytest.approx(min(len(values), 600))
    assert integral == pytest.approx(sum(values[-600:]), abs=100 * 600 / 240)


def test_a_rule_without_its_ion_does_not_stay_silent(make_rules):
    rules = make_rules({"level": {"ion": "benzen", "above_ppb": 1}})
    rules.play(0, 2000, 5, 100)
    assert "not in the peak list" in rules.events[0].message
    assert rules.changes == [("rule_blind", "raised", 1700)]


def plume(kind, time_s):
    return (Event(kind, time_s * 10**9, "benzene rises", {"id": "p", "mode": "ambient"}),)


def test_a_plume_alarm_comes_with_the_onset_and_goes_after_the_end(make_rules):
    rules = make_rules()
    rules.play(0, 1, events=plume("plume_onset", 0))
    rules.play(1, 20)
    rules.play(20, 21, events=plume("plume", 20))
    rules.play(21, 30)
    assert rules.changes == [("plume", "raised", 0), ("plume", "cleared", 24)]


def test_a_backlog_is_late_and_a_fault_that_lasts_is_raised_again(make_rules):
    rules = make_rules(LEVEL)
    rules.now_s = 300
    rules.play(0, 1, live=False, events=plume("plume_onset", 0))
    rules.play(1, 2, live=False, events=plume("plume", 1))
    rules.play(2, 300, 20, live=False)
    assert all(event.data["late"] for event in rules.events[:-1])
    assert (rules.changes[-1], rules.alarms[-1].data["late"]) == (("high", "raised", 239), False)
    assert [alarm["id"] for alarm in alarms.current(rules.store.connection)] == [rules.alarms[-1].data["id"]]


@pytest.mark.parametrize("offset_s", [3600, 3e8])
@pytest.mark.parametrize(("batch", "live_by"), [(1, 5), (10, 40), (600, 2400)])
def test_a_live_stream_with_a_wrong_clock_is_not_late_for_long(offset_s, batch, live_by):
    lateness, late = LatenessTracker(), []
    for second in range(live_by + 2 * batch):
        now_s = (second // batch + 1) * batch + second % batch * 0.002
        late.append(lateness.is_late(now_s - second + offset_s, 1, batch * (second % batch == 0), now_s))
    assert late[0]
    assert not any(late[live_by + batch - 1 :: batch])


def test_a_backlog_with_stalls_stays_late():
    lateness, now_s = LatenessTracker(), 0.0
    for second in range(5000):
        waited_s = 0.001 if second % 500 else 20
        now_s += waited_s + (90 if second == 1 else 0.002)
        assert lateness.is_late(1e5 + now_s - second, 1, waited_s, now_s)


@pytest.mark.parametrize(
    ("rule", "change", "flags"),
    [
        ("reagent_low", {"reagent_cps": 4e5}, 0),
        ("reagent_low", {}, Flag.NO_REAGENT),
        ("impurity_high", {"o2_ratio": 0.9}, 0),
        ("mass_axis_lost", {}, Flag.NO_AXIS | Flag.NO_REAGENT),
        ("reactor_out_of_range", {"pressure_mbar": 1.7}, 0),
        ("reactor_out_of_range", {"e_n_td": math.nan}, 0),
        (None, {"reagent_cps": 4e5, "depletion": 0.6}, Flag.REAGENT_DEPLETED),
    ],
)
def test_faults_of_the_instrument(make_rules, rule, change, flags):
    for off in ([], [rule] if rule else []):
        rules = make_rules({"off": off})
        rules.play(0, 100, step_s=10, instrument=HEALTHY)
        rules.play(100, 200, step_s=10, instrument=HEALTHY | change, flags=Flag(flags))
        rules.play(200, 300, step_s=10, instrument=HEALTHY)
        assert rules.changes == ([(rule, "raised", 150), (rule, "cleared", 250)] if rule and not off else [])


def test_a_zero_is_overdue_after_three_turns_of_its_schedule(make_rules):
    rules = make_rules(modes=[{"name": "zero", "every_s": 600, "duration_s": 30}])
    rules.play(0, 2000, step_s=100)
    rules.play(2000, 2100, step_s=100, instrument={"zero_age_s": 0})
    assert rules.changes == [("zero_overdue", "raised", 1900), ("zero_overdue", "cleared", 2000)]


def test_a_slow_loss_of_sensitivity_adds_up(make_rules):
    rules = make_rules()
    for day, sensitivity in enumerate([20, 18, 16, 13, 19]):
        data = {"compounds": [{"name": "acetone", "sensitivity": sensitivity, "problem": ""}]}
        rules.play(day * 86_400, day * 86_400 + 1, events=(Event("calibration", 0, "", data),))
    assert rules.changes == [
        ("sensitivity_drift", "raised", 259_200),
        ("sensitivity_drift", "cleared", 345_600),
    ]
    assert "-35%" in rules.alarms[0].message


def test_silence_is_cleared_only_by_spectra_that_keep_coming(make_rules):
    rules = make_rules()
    for time_s in (0, 100, 200):
        rules.play(time_s, time_s + 1)
        rules.wait(99)
    assert rules.changes == [("no_data", "raised", 62)]
    for time_s in range(300, 370, 2):
        rules.play(time_s, time_s + 1)
        rules.wait(1)
    assert rules.changes[1:] == [("no_data", "cleared", 360)]


def test_a_sink_that_stays_down_and_a_low_disk(make_rules, monkeypatch):
    rules = make_rules({"off": "no data", "backlog_s": 30}, mqtt=[{"url": "mqtt://127.0.0.1:1"}])
    rules.monitor.on_event(
        Event("sink_down", 0, "it takes nothing", {"sink": rules.config.mqtt[0].sink_name})
    )
    rules.wait(40)
    monkeypatch.setattr("shutil.disk_usage", lambda _: (10**11, 0, 10**8))
    rules.wait(1)
    assert rules.changes == [("sink_backlog", "raised", 30), ("disk_low", "raised", 41)]
