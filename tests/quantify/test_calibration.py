import dataclasses
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, carry_over, load_state, restore_records
from ptrstream.model import Flag, Origin
from ptrstream.quantify.quantifier import Quantifier
from ptrstream_sim.instrument import Instrument
from tests.support.calibrated_day import IN_STANDARD, LEFT_OUT, MODES, coverage, day, worst_hour
from tests.support.simulated import run_signals, scenario

IONS = [
    {"name": name, "ion": ion, "k": k, "ppb": 10, "background_ppb": 1, "calibration_ppb": 20}
    for name, ion, k in [("methanol", "CH5O+", 2.2), ("acetone", "C3H7O+", 3.2), ("benzene", "C6H7+", 1.9)]
]
NAMES = [ion["name"] for ion in IONS]
CONFIG = {"modes": MODES, "standard": {"ppb": dict.fromkeys(NAMES, 20)}}
VOCUS = CONFIG | {"instrument": {"preset": "vocus"}}
ZERO = {"mode": "zero", "start_s": 0, "duration_s": 20, "every_s": 60}


def cycles(*delivered, ions=IONS, valves=None, **settings):
    """A minute each: 20 s of zero, 20 s of the standard, and 20 s of ambient air."""
    valves = valves or [
        ZERO,
        *(
            {"mode": "calibration", "start_s": 60 * n + 20, "duration_s": 20, "delivered": share}
            for n, share in enumerate(delivered)
        ),
    ]
    defaults = {"spectra": 60 * len(delivered), "source": {"cps": 2e8}, "reactor": {"efficiency": 0.7}}
    return scenario(ions, valves=valves, **defaults | settings)


def applied(done):
    return [event.data["applied"] for event in done.events("calibration")]


def worst(done, rows=slice(-15, None)):
    return max(abs(done.error(name, rows)) for name in NAMES)


def test_a_single_point_gives_sensitivity_origin_accuracy_and_age():
    done = run_signals(cycles(1), CONFIG)
    assert worst(done) < 0.01
    assert [done.quality("acetone", "origin", row) for row in (39, 40)] == [Origin.KINETICS, Origin.STANDARD]
    assert [bool(done.results[row].ion_flags[1] & Flag.NO_CALIBRATION) for row in (39, 40)] == [True, False]
    assert done.quality("acetone", "accuracy") == pytest.approx(0.05, abs=0.001)
    assert done.results[50].instrument["calibration_age_s"] == pytest.approx(10)


def diluted(flows, **settings):
    steps = [
        {"mode": "calibration", "start_s": 20 + 20 * n, "duration_s": 20, **flow}
        for n, flow in enumerate(flows)
    ]
    ions = [ion | {"calibration_ppb": 1000} for ion in IONS]
    return cycles(
        1, ions=ions, valves=[ZERO | {"every_s": None}, *steps], spectra=40 + 20 * len(flows), **settings
    )


def flows(flow="Standard flow", dilution="Dilution flow"):
    return CONFIG | {"standard": {"ppb": dict.fromkeys(NAMES, 1000), "flow": flow, "dilution_flow": dilution}}


def test_flows_as_numbers():
    assert worst(run_signals(diluted([{"flow_sccm": 100}]), flows(100, 1000))) < 0.01


def test_several_levels_from_noisy_flow_channels_each_with_its_own_settling():
    def noisy(signals):
        flow = signals.channels["Standard flow [sccm]"] + 0.02 * (-1) ** signals.seq
        return dataclasses.replace(signals, channels={**signals.channels, "Standard flow [sccm]": flow})

    done = run_signals(diluted([{"flow_sccm": flow} for flow in (100, 30, 10, 0)]), flows(), change=noisy)
    assert [event.data["steps"] for event in done.events("calibration")] == [4]
    assert done.flagged(Flag.SETTLING) == [row for row in range(120) if row % 20 < 5]
    assert worst(done) < 0.01


def test_a_saturated_level_is_left_out():
    def saturate(signals):
        top = 40 <= signals.seq < 60
        return dataclasses.replace(
            signals, cps=signals.cps / (1 + top), ion_flags=signals.ion_flags + top * Flag.SATURATED.value
        )

    assert (
        worst(run_signals(diluted([{"flow_sccm": 20}, {"flow_sccm": 200}]), flows(), change=saturate)) < 0.01
    )


@pytest.mark.parametrize("of_reagent", [False, True])
def test_a_level_with_an_interference_is_left_out(of_reagent):
    def spoil(signals):
        if not 40 <= signals.seq < 60:
            return signals
        if of_reagent:
            return dataclasses.replace(
                signals, reagent_cps=signals.reagent_cps * 1.1, flags=Flag.INTERFERENCE
            )
        flags = signals.ion_flags | Flag.INTERFERENCE.value
        return dataclasses.replace(signals, cps=signals.cps * 1.1, ion_flags=flags)

    done = run_signals(diluted([{"flow_sccm": 20}, {"flow_sccm": 200}]), flows(), change=spoil)
    assert applied(done) == [True]
    assert worst(done) < 0.01


def test_a_zero_with_an_interference_gives_that_ion_no_background():
    def spoil(signals):
        spoilt = (np.arange(signals.cps.size) == 2) & (signals.seq < 20)
        flags = signals.ion_flags | (spoilt * Flag.INTERFERENCE.value).astype(np.uint32)
        return dataclasses.replace(signals, cps=np.where(spoilt, 5, 1) * signals.cps, ion_flags=flags)

    last = run_signals(cycles(1), CONFIG, change=spoil).results[-1]
    assert [bool(flags & Flag.NO_ZERO) for flags in last.ion_flags[:3].tolist()] == [False, False, True]


def test_levels_that_are_not_on_a_line_are_refused():
    levels = [{"flow_sccm": 10}, {"flow_sccm": 30}, {"flow_sccm": 100, "delivered": 0.6}]
    done = run_signals(diluted(levels), flows())
    assert applied(done) == [False]
    assert "not on a line" in done.events("calibration_rejected")[0].message


def test_a_compound_that_has_not_settled_is_refused_alone():
    done = run_signals(cycles(1, ions=[IONS[0] | {"sticky_s": 40, "ppb": 0}, *IONS[1:]]), CONFIG)
    assert done.events("calibration_rejected")[0].data == {"compounds": ["methanol"]}
    assert done.quality("acetone", "origin") == Origin.STANDARD


@pytest.mark.parametrize("config", [CONFIG, VOCUS])
@pytest.mark.parametrize("share", [0, 0.1, 3])
def test_an_implausible_later_calibration_is_on_record_and_not_applied(config, share):
    done = run_signals(cycles(1, share), config)
    assert applied(done) == [True, False]
    assert len(done.events("calibration_rejected")) == 1
    assert worst(done) < 0.01


@pytest.mark.parametrize("share", [0, 0.1, 10])
def test_an_implausible_first_calibration_leaves_kinetics_and_does_not_block_the_next(share):
    done = run_signals(cycles(share, 1, transmission=[[19, 1], [200, 2]]), CONFIG)
    assert applied(done) == [False, True]
    assert done.error("acetone", slice(45, 60)) == pytest.approx(-0.3, abs=0.01)
    assert worst(done) < 0.01


def test_a_vocus_judges_its_first_calibration_by_the_laboratorys():
    per_ppb = {name: run_signals(cycles(1)).truth(name)[30] / 21 for name in NAMES}
    done = run_signals(cycles(0.1, 1), VOCUS | {"sensitivity": {"laboratory": per_ppb}})
    assert applied(done) == [False, True]


def test_a_lasting_change_is_taken_the_third_time_but_a_blocked_line_never():
    assert applied(run_signals(cycles(1, 0.4, 0.4, 0.4, 0.4), CONFIG)) == [True, False, False, True, True]
    assert applied(run_signals(cycles(1, 0.1, 0.1, 0.1, 1), CONFIG)) == [True, False, False, False, True]
    assert applied(run_signals(cycles(0.1, 0.1, 0.1), CONFIG)) == [False] * 3


@pytest.mark.parametrize(("config", "at_once"), [(CONFIG, True), (VOCUS, False)])
def test_a_calibration_before_the_first_zero_is_corrected_by_it(config, at_once):
    valves = [
        {"mode": "calibration", "start_s": 0, "duration_s": 20},
        ZERO | {"start_s": 40, "every_s": None},
    ]
    done = run_signals(cycles(1, valves=valves, spectra=80), config)
    assert (done.quality("acetone", "origin", 30) == Origin.STANDARD) == at_once
    assert worst(done) < 0.01


def test_a_retuned_reactor_flags_the_old_sensitivities():
    def retune(signals):
        return (
            dataclasses.replace(signals, channels={**signals.channels, "Udrift[V]": 450.0, "E/N[Td]": 94.7})
            if signals.seq >= 50
            else signals
        )

    done = run_signals(cycles(1), CONFIG, change=retune)
    assert [bool(done.results[row].ion_flags[1] & Flag.NO_CALIBRATION) for row in (49, 50)] == [False, True]


def test_what_is_under_way_at_the_end_of_the_data_is_evaluated():
    stage = Quantifier(Config.model_validate(CONFIG), False)
    assert stage.finish() == ()
    run_signals(cycles(1, spectra=35), stage=stage)
    assert [event.type for event in stage.finish()] == ["calibration"]
    assert stage.finish() == ()


def engine(config=CONFIG):
    return Engine(Config.model_validate(config))


def play(engine, rows):
    return run_signals(cycles(1, 0.1, 1), stage=engine._quantification, rows=rows)


@pytest.mark.parametrize("cut", [12, 32, 72])
def test_a_state_saved_within_a_zero_or_calibration_gives_identical_results(cut):
    first, second = engine(), engine()
    play(first, range(cut))
    assert load_state(second, capture_state(first)())
    for a, b in zip(*(play(each, range(cut, 180)).results for each in (first, second)), strict=True):
        assert (a.ppb.tobytes(), a.ppb_err.tobytes(), a.flags, a.events) == (
            b.ppb.tobytes(),
            b.ppb_err.tobytes(),
            b.flags,
            b.events,
        )


def test_records_survive_a_restart_as_json():
    first, second = engine(), engine()
    events = [event for result in play(first, range(110)).results for event in result.events]
    restore_records(
        second, [dataclasses.replace(e, data=json.loads(json.dumps(e.data, allow_nan=False))) for e in events]
    )
    a, b = (play(each, range(110, 120)) for each in (first, second))
    np.testing.assert_array_equal(a.column("acetone", "ppb"), b.column("acetone", "ppb"))
    assert b.results[0].instrument["calibration_age_s"] == pytest.approx(70)


@pytest.mark.parametrize(
    ("change", "kept"),
    [({"sensitivity": {"method": "kinetics"}}, True), ({"normalisation": {"method": "none"}}, False)],
)
def test_new_settings_keep_the_records_that_still_hold(change, kept):
    old, new = engine(), engine(CONFIG | change)
    play(old, range(45))
    carry_over(old, new)
    done = play(new, range(45, 60))
    assert worst(done) < 0.01 if kept else np.isnan(done.column("acetone", "ppb")).all()


def test_a_calibration_without_a_pressure_does_not_serve_with_one():
    old, new = engine(), engine(CONFIG | {"reactor": {"pressure_mbar": 2.3}})
    scene = cycles(1, stored={"reactor": False})
    assert worst(run_signals(scene, stage=old._quantification)) < 0.01
    carry_over(old, new)
    assert np.isnan(new.process_signals(Instrument(scene).signals(59)[0]).ppb).all()


@pytest.mark.parametrize("settings", [{}, {"efficiency": 1.3, "stored_is_wrong": True}])
def test_a_simulated_day(settings):
    done = day(60, **settings)
    assert worst_hour(done, IN_STANDARD)[0] < 0.03
    assert worst_hour(done, LEFT_OUT)[0] < 0.08


def test_precision_is_honest():
    for kind, shares in coverage(2000).items():
        assert shares.mean() == pytest.approx(0.68, abs=0.03), kind


def test_the_manuals_configs_calibrate_the_simulator():
    page = (Path(__file__).parents[2] / "docs/guide/calibration.md").read_text(encoding="utf-8")
    configs = [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert all(Config.model_validate(config) for config in configs)
    ionicon, vocus = (config for config in configs if "instrument" in config)
    ions = [ion | {"calibration_ppb": 1000} for ion in IONS]
    valves = [
        {"mode": "zero", "start_s": 0, "duration_s": 120},
        {"mode": "calibration", "start_s": 120, "duration_s": 120, "flow_sccm": 20},
    ]

    def as_ionicon(signals):
        valve = signals.channels["Valve monitor []"]
        return dataclasses.replace(
            signals, channels={**signals.channels, "DO1": float(valve > 0), "DO2": float(valve == 2)}
        )

    scene = cycles(1, ions=ions, valves=valves, spectra=300)
    assert worst(run_signals(scene, ionicon, change=as_ionicon)) < 0.01
    assert worst(run_signals(scene, vocus)) < 0.01
