"""Each fault of a detector leaves a value right or flagged, and leaves the other ions alone."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import lfilter

from ptrstream.chem.formula import parse_ion
from ptrstream.engine import Engine, capture_state, load_state
from ptrstream.model import Flag, Peak
from ptrstream_sim.instrument import Instrument
from tests.support import simulated
from tests.support.simulated import AIR, scenario

DOUBTS = Flag.SATURATED | Flag.NONLINEAR | Flag.INTERFERENCE | Flag.NOT_RECORDED
PLUME = slice(9, 15)
LISTED = [Peak(ion["name"], parse_ion(ion["ion"]).mz, ion["ion"]) for ion in AIR]
HEAVY_ACETONE = parse_ion("C2[13C]H7O+")


def run(scene, **options):
    """Normalise to the weak cluster alone, as a reagent ion out of range passes its flag to every ion."""
    return simulated.run(scene, {"reagent": {"ions": [[39.0327, 243]]}}, **options)


def scene(*extra, rise=None, **settings):
    """Return air in which acetone rises from 10 to 500 ppb, or to about 500,000 cps."""
    ions = [{"name": ion["name"], "ion": ion["ion"], "ppb": 10, "k": 3.0} for ion in AIR]
    plume = {"start_s": 9, "duration_s": 6, "shape": "square", "add": {"acetone": 490} | (rise or {})}
    settings = {"spectra": 17, "plumes": [plume], "source": {"cps": 4e7}} | settings
    return scenario([*ions, *extra], **settings)


def changed(function):
    """Return a `change` that applies `function` to a copy of the samples and to their spectrum."""

    def change(spectrum):
        samples = function(spectrum.samples.astype(np.float64), spectrum)
        return dataclasses.replace(spectrum, samples=samples.astype(np.float32))

    return change


def doubts(done, name):
    return done.column(name, "ion_flags") & DOUBTS


def is_wrong(done, name):
    found, true = done.column(name), done.truth(name)
    return np.abs(found - true) > 0.05 * true + 4 * done.column(name, "cps_err")


def assert_flagged_in_the_plume_only(done, flag, name="acetone"):
    assert (doubts(done, name)[PLUME] & flag).all()
    assert np.count_nonzero(doubts(done, name)) == 6
    assert not doubts(done, "toluene").any()


def acetone_height():
    spectrum, truth = Instrument(scene()).measure(12)
    return spectrum.samples[round(truth.axis.index(59.049)) + np.arange(-5, 6)].max()


def test_a_sound_detector_gives_no_flag():
    done = run(scene(detector={"pulse_spread": 0.5}))
    assert not any(doubts(done, ion["name"]).any() for ion in AIR)


@pytest.mark.parametrize("gain", [0.7, 1.6])
@pytest.mark.parametrize(
    "isotopologue", [[], [Peak("13C", HEAVY_ACETONE.mz, HEAVY_ACETONE.text)], [Peak("13C", 60.0525)]]
)
def test_a_wrong_ratio_is_flagged_either_way_and_however_the_isotopologue_is_listed(gain, isotopologue):
    done = run(scene(detector={"nonlinear_gain": gain, "nonlinear_cps": 3e4}), peaks=LISTED + isotopologue)
    assert is_wrong(done, "acetone")[PLUME].all()
    assert_flagged_in_the_plume_only(done, Flag.NONLINEAR)


def test_a_clipped_reagent_ion_flags_every_ion():
    air = scenario(spectra=6, source={"cps": 2e8})
    spectrum, truth = Instrument(air).measure(0)
    ceiling = 0.4 * spectrum.samples[round(truth.axis.index(21.022)) + np.arange(-5, 6)].max()
    done = simulated.run(air, change=changed(lambda samples, _: np.minimum(samples, ceiling)))
    assert (doubts(done, "toluene") & Flag.SATURATED).all()


def test_a_peak_without_a_formula_is_flagged_at_the_height_where_another_went_wrong():
    unknown = {"name": "unknown", "mz": 83.05, "ppb": 5}
    detector = {"nonlinear_gain": 0.6, "nonlinear_cps": 3e4}
    done = run(scene(unknown, rise={"unknown": 700}, detector=detector))
    assert is_wrong(done, "unknown")[PLUME].all()
    assert_flagged_in_the_plume_only(done, Flag.NONLINEAR, "unknown")


@pytest.mark.parametrize(("steady_ppb", "plume_ppb"), [(6, 0), (0.3, 14.7)])
def test_an_ion_under_the_isotopologue_does_not_flag_a_plume(steady_ppb, plume_ppb):
    hidden = {"name": "hidden", "mz": 60.0535, "ppb": steady_ppb, "k": 3.0, "listed": False}
    done = run(scene(hidden, rise={"hidden": plume_ppb}))
    assert not doubts(done, "acetone")[9:].any()


def test_a_low_ratio_under_a_taller_sound_peak_is_not_blamed_on_the_detector():
    hidden = {"name": "hidden", "mz": 93.0699, "ppb": 0, "k": 3.0, "listed": False}
    done = run(scene(hidden, rise={"toluene": 100, "hidden": 100}))
    assert (doubts(done, "toluene")[PLUME] == Flag.INTERFERENCE).all()
    assert not doubts(done, "acetone").any()


@pytest.mark.parametrize("source_is_cut_off", [False, True])
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_clipping_in_floats_is_found(share, source_is_cut_off):
    ceiling = share * acetone_height()

    def clip(samples, spectrum):
        # Without the source's tall peaks, acetone must show the ceiling by itself.
        for mz in (19.018, 29.997, 31.989, 37.028, 55.039) if source_is_cut_off else ():
            samples[round(spectrum.axis.index(mz)) + np.arange(-60, 60)] = 0
        return np.minimum(samples, ceiling)

    done = run(scene(detector={"pulse_spread": 0.4}), change=changed(clip))
    assert is_wrong(done, "acetone")[PLUME].all()
    assert_flagged_in_the_plume_only(done, Flag.SATURATED)


def test_a_top_that_many_extractions_have_rounded_is_found():
    ceiling, rng = 0.5 * acetone_height(), np.random.default_rng(0)

    def clip(samples, _):
        return ceiling * np.tanh(samples / ceiling) * rng.normal(1, 1e-3, samples.size)

    assert_flagged_in_the_plume_only(run(scene(), change=changed(clip)), Flag.SATURATED)


@pytest.mark.parametrize("size", [-1e30, -1e6, -300, 1e6])
def test_wild_samples_are_replaced(size):
    def spoil(samples, spectrum):
        # One lies in a peak, on its flank or beside it, and three in the baseline.
        places = [round(spectrum.axis.index(mz)) for mz in (79.054, 78.5, 93.4, 93.6)]
        samples[np.array(places) + spectrum.seq - 3] = size
        return samples

    sound, done = (run(scenario(spectra=10), change=change) for change in (None, changed(spoil)))
    assert [result.flags for result in done.results] == [result.flags for result in sound.results]
    for name in ("benzene", "toluene"):
        assert not doubts(done, name).any()
        assert done.column(name) == pytest.approx(sound.column(name), rel=0.035)


def test_a_burst_of_wild_samples_empties_only_the_ion_on_it():
    def spoil(samples, spectrum):
        samples[round(spectrum.axis.index(79.054)) + np.arange(-2, 3)] *= -50 if spectrum.seq == 4 else 1
        return samples

    done = run(scenario(spectra=6), change=changed(spoil))
    assert np.flatnonzero(doubts(done, "benzene") | np.isnan(done.column("benzene"))).tolist() == [4]
    assert not doubts(done, "toluene").any() and not done.flagged(Flag.BAD_SAMPLES)


def behind_acetone(delay_samples, ppb):
    axis = Instrument(scene()).measure(0)[1].axis
    return {"name": "behind", "mz": float(axis.mz(axis.index(59.04914) + delay_samples)), "ppb": ppb}


def ringing(samples, _):
    return samples + 0.01 * np.roll(samples, 60) - 0.005 * np.roll(samples, 90)


def undershoot(samples, _):
    return samples - 0.05 * lfilter([0, 1 - np.exp(-1 / 80)], [1, -np.exp(-1 / 80)], samples)


@pytest.mark.parametrize(("fault", "delay"), [(ringing, 60), (ringing, 90), (undershoot, 50)])
def test_an_ion_under_an_echo_or_in_an_undershoot_is_corrected(fault, delay):
    done = run(scene(behind_acetone(delay, 6)), change=changed(fault))
    assert abs(done.bias("behind", rows=PLUME)) < 0.03
    assert not doubts(done, "behind").any()


@pytest.mark.parametrize("kind", ["clipped", "afterpulse"])
def test_an_ion_under_an_echo_that_cannot_be_taken_off_is_flagged(kind):
    height = acetone_height()

    def fault(samples, _):
        if kind == "clipped":
            return np.minimum(samples + 0.01 * np.roll(samples, 60), 0.3 * height)
        return samples + 0.01 * np.roll(np.maximum(samples - 0.3 * height, 0), 60)

    done = run(scene(behind_acetone(60, 1)), change=changed(fault))
    assert is_wrong(done, "behind")[PLUME].all()
    assert_flagged_in_the_plume_only(done, Flag.INTERFERENCE, "behind")


def test_an_engine_restored_before_each_spectrum_repairs_alike():
    faults = {"echo": 0.005, "undershoot": 0.02, "clip_cps": 5e4, "wild_samples": 3, "pulse_spread": 1.0}
    steady, restored = Engine(), Engine()
    for spectrum, _ in Instrument(scene(spectra=6, plumes=[], detector=faults)).run():
        expected, found = steady.process(spectrum), restored.process(spectrum)
        for field in ("cps", "cps_err", "ion_flags"):
            np.testing.assert_array_equal(getattr(found, field), getattr(expected, field))
        state, restored = capture_state(restored)(), Engine()
        assert load_state(restored, state)
