import dataclasses

import numpy as np
import pytest

from ptrstream.model import Flag
from tests.support.calibrated_day import MODES
from tests.support.simulated import run_signals, scenario

ACETONE = {"name": "acetone", "ion": "C3H7O+", "k": 3.0, "ppb": 10, "background_ppb": 5}
CONFIG = {"modes": MODES}


def zeros(duration_s=60, start_s=10, **more):
    return [{"mode": "zero", "start_s": start_s, "duration_s": duration_s, **more}]


def scene(ion=ACETONE, **settings):
    return scenario([ion], **{"spectra": 150, "source": {"cps": 1e7}, "valves": zeros(), **settings})


def test_the_latest_zero_is_subtracted_and_its_age_reported():
    done = run_signals(scene(), CONFIG)
    assert done.column("acetone", "ppb")[:10].mean() == pytest.approx(15, rel=0.02)
    assert abs(done.error("acetone", slice(75, None))) < 0.01
    assert [row for row, r in enumerate(done.results) if r.ion_flags[0] & Flag.NO_ZERO] == list(range(70))
    assert done.results[100].instrument["zero_age_s"] == pytest.approx(30)
    assert done.quality("acetone", "background_ppb") == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize("background_ppb", [5, 0.01])
def test_neither_the_first_half_nor_a_spike_counts(background_ppb):
    def spoil(signals):
        return dataclasses.replace(signals, cps=signals.cps + 5000 * (signals.seq in (*range(10, 40), 55)))

    done = run_signals(scene(ACETONE | {"background_ppb": background_ppb}), CONFIG, change=spoil)
    assert done.quality("acetone", "background_ppb") == pytest.approx(background_ppb, rel=0.02, abs=0.002)


def test_a_background_of_under_one_count_a_spectrum_is_not_lost():
    ion = ACETONE | {"background_ppb": 0.0005}
    done = run_signals(scene(ion, spectra=3011, valves=zeros(3000)), CONFIG)
    assert done.truth("acetone")[100] < 0.5
    assert done.quality("acetone", "background_ppb") == pytest.approx(0.0005, rel=0.12)


def test_a_zero_without_counts_has_a_detection_limit():
    done = run_signals(scene(ACETONE | {"background_ppb": 0}), CONFIG)
    assert done.quality("acetone", "lod_ppb") == pytest.approx(10 / done.truth("acetone")[-1], rel=0.03)


def test_a_sticky_compound_needs_the_asymptote():
    sticky = scene(ACETONE | {"sticky_s": 25, "ppb": 40})
    assert run_signals(sticky, CONFIG).quality("acetone", "background_ppb") > 10
    fitted = run_signals(sticky, CONFIG | {"background": {"exponential": ["acetone"]}})
    assert fitted.quality("acetone", "background_ppb") == pytest.approx(5, abs=0.6)


def test_a_flat_zero_is_not_extrapolated():
    done = run_signals(scene(), CONFIG | {"background": {"exponential": ["acetone"]}})
    assert done.quality("acetone", "background_ppb") == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize("humidity", [{}, {"channel": "Humidity"}])
def test_a_background_that_follows_humidity(humidity):
    humid = scene(
        ACETONE | {"humid_background_ppb": 10},
        spectra=600,
        duration_s=10,
        humidity={"swing": 0.6, "period_s": 4000},
        valves=zeros(60, every_s=600),
    )
    config = CONFIG | {"humidity": humidity}
    rows = slice(405, 420)
    assert abs(run_signals(humid, config).error("acetone", rows)) > 0.2
    assert (
        abs(run_signals(humid, config | {"background": {"humidity": ["acetone"]}}).error("acetone", rows))
        < 0.02
    )


def test_a_zero_that_never_settles_is_reported_and_the_last_one_kept():
    done = run_signals(scene(valves=zeros() + zeros(6, 100)), CONFIG)
    assert (len(done.events("zero")), len(done.events("zero_rejected"))) == (1, 1)
    assert abs(done.error("acetone", slice(115, None))) < 0.01


@pytest.mark.parametrize("preset", ["ionicon", "vocus"])
@pytest.mark.parametrize("source_is_on", [True, False])
def test_a_zero_with_a_held_axis_counts_unless_the_source_is_out(preset, source_is_on):
    source = {"cps": 1e7, "off": [] if source_is_on else [{"start_s": 10, "duration_s": 60}]}
    done = run_signals(
        scene(source=source),
        CONFIG | {"instrument": {"preset": preset}},
        change=lambda signals: dataclasses.replace(signals, flags=Flag.AXIS_HELD),
    )
    assert len(done.events("zero")) == source_is_on


def test_detection_limits_follow_taipale_and_yuan():
    done = run_signals(scene(spectra=2011, valves=zeros(2000)), CONFIG)
    background = done.truth("acetone")[100]
    per_ppb = background / 5
    # The reagent's own counting error, that of 1e7 / 487 ions, adds to the scatter.
    variance = background + background**2 * 487 / 1e7
    assert done.quality("acetone", "lod_ppb") == pytest.approx(2 * variance**0.5 / per_ppb, rel=0.05)
    ions = done.quality("acetone", "lod_counting_ppb") * per_ppb
    assert ions / np.sqrt(ions + 2 * variance) == pytest.approx(3, rel=0.05)


def test_the_limit_of_an_hourly_mean_is_that_of_one_value_over_the_root_of_their_number():
    """Taipale 2008, Sect. 3.3: 25 values of 2 s make an hourly mean."""
    ion = ACETONE | {"ppb": 0, "background_ppb": 0.5}
    done = run_signals(scene(ion, duration_s=2, spectra=1010 + 25 * 250, valves=zeros(2000, 0)), CONFIG)
    hourly = done.column("acetone", "ppb")[1010:].reshape(-1, 25).mean(axis=1)
    assert 2 * hourly.std() == pytest.approx(done.quality("acetone", "lod_ppb") / 5, rel=0.12)
