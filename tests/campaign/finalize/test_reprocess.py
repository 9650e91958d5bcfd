import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ptrstream.campaign.finalize.exclusions import Exclusions
from ptrstream.config import Config
from ptrstream.config.sections.finalize import ExclusionConfig
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import ConfigError, Flag
from ptrstream.quantify.quantifier import Quantifier
from tests.campaign.finalize.drifting import CONFIG, HOUR, changed, final, played, worst
from tests.support.calibrated_day import IN_STANDARD
from tests.support.simulated import Run


@pytest.fixture(scope="module")
def drifting():
    return played()


@pytest.fixture(scope="module")
def steady():
    return played(change_per_day=0)


def live(signals, truths, **config):
    stage = Quantifier(Config.model_validate(CONFIG | config), False)
    return Run([stage.process(one).result for one in signals], truths)


def between(signals, first, stop):
    return {"start": iso_time(signals[first].time_ns), "end": iso_time(signals[stop].time_ns)}


def test_final_values_are_closer_to_the_truth_than_live_ones(drifting):
    before, after = live(*drifting, sensitivity={}), final(*drifting, sensitivity={})
    rows = slice(40, 620)
    for name, *_ in IN_STANDARD:
        assert worst(after, name, rows) < 0.015 < 0.025 < worst(before, name, rows)
    # Before the first zero and calibration.
    assert worst(after, "acetone", slice(20)) < 0.02 < 0.1 < worst(before, "acetone", slice(20))
    assert all(r.flags & Flag.FINAL and not (r.ion_flags & Flag.NO_ZERO).any() for r in after.results)


def test_without_zeros_it_is_the_live_run(drifting):
    config = {"modes": [], "standard": {}, "compounds": [{"name": "sum", "ions": ["benzene", "toluene"]}]}
    for one, other in zip(live(*drifting, **config).results, final(*drifting, **config).results, strict=True):
        for name in ("ppb", "ppb_err", "cps", "cps_err", "ion_flags"):
            assert np.array_equal(getattr(one, name), getattr(other, name))


def test_a_decaying_background_is_followed(steady):
    signals, truths = steady
    start = 2 * truths[0].cps["acetone"]
    signals = [changed(s, "acetone", added_cps=start * np.exp(-s.seq / 50)) for s in signals]
    best, linear = (final(signals, truths, finalize={"background": form}) for form in ("best", "linear"))
    assert worst(best, "acetone", slice(40, 300)) < 0.02 < 0.1 < worst(linear, "acetone", slice(40, 300))
    assert best.messages[-1] == "backgrounds that are at times exponential: acetone"


def test_a_background_that_follows_the_humidity_is_found():
    signals, truths = played(change_per_day=0, humidity={"swing": 0.5, "period_s": 10_000})
    level = truths[0].cps["benzene"]
    signals = [changed(s, "benzene", added_cps=level * s.channels["Humidity []"]) for s in signals]
    best, linear = (
        final(signals, truths, humidity={"channel": "Humidity"}, finalize={"background": form})
        for form in ("best", "linear")
    )
    assert worst(best, "benzene") < 0.04 < 0.15 < worst(linear, "benzene")


@pytest.mark.parametrize("cause", ["gap", "reactor"])
def test_nothing_is_interpolated_across_a_break(steady, cause):
    def after_the_break(one):
        one = changed(one, None, 0.7)
        if cause == "gap":
            return dataclasses.replace(one, time_ns=one.time_ns + 5 * 3600 * 10**9)
        return dataclasses.replace(
            one, channels={**one.channels, "Udrift[V]": 500.0, "E/N[Td]": one.channels["E/N[Td]"] / 1.2}
        )

    signals, truths = steady
    done = final([s if s.seq < 5 * HOUR else after_the_break(s) for s in signals], truths)
    assert worst(done, "acetone") < 0.01


def test_an_excluded_calibration_is_empty_and_unused(steady):
    signals, truths = steady
    spoilt = [changed(s, None, 0.7) if 266 <= s.seq < 272 else s for s in signals]
    assert worst(final(spoilt, truths), "acetone") > 0.3
    done = final(spoilt, truths, finalize={"exclude": between(signals, 266, 269)})
    assert worst(done, "acetone") < 0.01
    assert done.flagged(Flag.EXCLUDED) == np.flatnonzero(np.isnan(done.column("acetone", "ppb"))).tolist()
    assert done.flagged(Flag.EXCLUDED) == [266, 267, 268]


def test_an_excluded_ion_takes_its_compounds_and_leaves_the_rest(steady):
    signals, truths = steady
    spoilt = [changed(s, "benzene", added_cps=10_000) if 240 <= s.seq < 300 else s for s in signals]
    compounds = [{"name": "sum", "ions": ["toluene", "benzene"]}]
    exclude = between(signals, 240, 300) | {"ions": "Benzene"}
    done = final(spoilt, truths, compounds=compounds, finalize={"exclude": exclude})
    for name in ("benzene", "sum"):
        assert np.flatnonzero(np.isnan(done.column(name, "ppb"))).tolist() == list(range(240, 300))
    assert (
        max(
            worst(done, "toluene"),
            worst(done, "benzene", slice(240)),
            worst(done, "benzene", slice(300, None)),
        )
        < 0.02
    )
    with pytest.raises(ConfigError, match="names 'benzol'"):
        final(signals, truths, finalize={"exclude": {"ions": "benzol"}})


def test_a_standard_may_differ_by_period(steady):
    signals, truths = steady
    # From the sixth hour on, the cylinder has 30 ppb of acetone. The background is 0.4 ppb.
    richer = [
        changed(s, "acetone", 30.4 / 20.4) if s.seq > 6 * HOUR and t.mode == "calibration" else s
        for s, t in zip(signals, truths, strict=True)
    ]
    period = {"start": iso_time(signals[6 * HOUR].time_ns), "ppb": {"acetone": 30, "toluene": 20}}
    assert worst(final(richer, truths), "acetone") > 0.3
    done = final(richer, truths, finalize={"standards": period})
    assert max(worst(done, name) for name in ("acetone", "toluene", "benzene")) < 0.02


def test_a_bad_first_calibration_is_not_the_reference(steady):
    signals, truths = steady
    done = final([changed(s, None, 0.4) if 26 <= s.seq < 32 else s for s in signals], truths)
    assert worst(done, "acetone") < 0.01


def test_a_lasting_change_counts_from_its_first_calibration(steady):
    signals, truths = steady
    done = final([changed(s, None, 2.2) if s.seq >= 6 * HOUR else s for s in signals], truths)
    assert worst(done, "acetone", slice(400, None)) < 0.02
    assert done.column("acetone", "ion_flags")[330] & Flag.NO_CALIBRATION


def test_another_reagent_ion_shares_nothing(steady):
    signals, truths = steady
    basis = dataclasses.replace(signals[0].basis, chemistry="NO+")
    mixed = [
        dataclasses.replace(changed(s, None, 5), basis=basis) if 255 <= s.seq < 275 else s for s in signals
    ]
    done = final(mixed, truths)
    assert max(worst(done, "acetone", slice(250)), worst(done, "acetone", slice(280, None))) < 0.01
    assert done.results[260].method.ions[0].name == "methanol@NO+"
    assert np.isnan(done.results[260].ppb).all()


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 19)), max_size=5), st.lists(st.integers(0, 59)))
def test_exclusions_hold_from_their_start_up_to_their_end(periods, seconds):
    entries = [ExclusionConfig(start=iso_time(a * 10**9), end=iso_time((a + n) * 10**9)) for a, n in periods]
    exclusions = Exclusions(entries)
    for second in seconds:
        assert exclusions.holds(second * 10**9) == any(a <= second < a + n for a, n in periods)


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"exclude": {"start": "2024-06-02", "end": "2024-06-02"}}, "later than start"),
        ({"exclude": {"start": "1.6.2024"}}, "is not a time"),
        ({"exclude": {"reason": "leak"}}, "everything"),
        ({"standards": [{"ppb": {"a": 1}}, {"start": "2024-06-02", "ppb": {"a": 2}}]}, "overlap"),
    ],
)
def test_bad_periods_are_refused(section, cause):
    with pytest.raises(ValidationError, match=cause):
        Config.model_validate({"finalize": section})
