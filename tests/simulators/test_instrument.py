"""What a scenario makes the instrument do over time, and what it refuses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.model import ConfigError, MassAxis
from ptrstream_sim.instrument import VALVE_CHANNEL, Instrument
from ptrstream_sim.scenario import Scenario, built_in, load_scenario

ACETONE = {"name": "acetone", "ion": "C3H6OH+", "ppb": 2}


def run(**settings):
    return zip(*Instrument(Scenario(**settings)).run(), strict=True)


def test_a_five_line_scenario_works(tmp_path):
    path = tmp_path / "short.toml"
    path.write_text('spectra = 3\n[[ions]]\nname = "acetone"\nion = "C3H6OH+"\nppb = 5\n', encoding="utf-8")
    spectra, truths = zip(*Instrument(load_scenario(path)).run(), strict=True)
    assert [spectrum.time_ns for spectrum in spectra] == [(1_717_243_200 + s) * 10**9 for s in range(3)]
    assert truths[0].ppb == {"acetone": 5}
    assert spectra[0].axis == truths[0].axis
    assert [peak.ion for peak in spectra[0].setup.peaks] == ["H3[18O]+", "H5O[18O]+", "C3H7O+"]


def test_noise_depends_only_on_the_seed_and_the_number_of_the_spectrum():
    (first, second), _ = run(spectra=2, seed=7)
    assert np.array_equal(Instrument(Scenario(seed=7)).measure(1)[0].samples, second.samples)
    assert not np.array_equal(first.samples, second.samples)
    assert not np.array_equal(Instrument(Scenario(seed=8)).measure(1)[0].samples, second.samples)


def test_the_true_axis_drifts_and_jumps_while_the_stored_one_stays():
    axis = {"drift_ppm_per_min": 600, "stored_error_ppm": -50, "jumps": [{"at_s": 2, "ppm": 300}]}
    ions = [{"mz": 100, "cps": 1000}]
    quiet = {"source": {"cps": 0}, "baseline": {"cps": 0, "behind_peaks": 0}, "detector": {"noise": False}}
    spectra, truths = run(spectra=4, axis=axis, ions=ions, shape={"kind": "gaussian"}, **quiet)
    for spectrum, truth, ppm in zip(spectra, truths, [50, 60, 370, 380], strict=True):
        centre = np.average(np.arange(len(spectrum.samples)), weights=spectrum.samples.astype(float))
        assert (spectrum.axis.mz(centre) / 100 - 1) * 1e6 == pytest.approx(ppm, abs=0.1)
        assert truth.axis.mz(centre) == pytest.approx(100, rel=1e-8)


def test_the_axis_wanders_and_may_be_unknown():
    axis = {"wander_ppm": 40, "wander_period_s": 4, "stored": False, "jumps": [{"at_s": 2, "samples": 9}]}
    spectra, truths = run(spectra=3, axis=axis)
    assert spectra[0].axis is None
    assert truths[0].axis.mz(truths[1].axis.index(100.0)) == pytest.approx(100.004)
    assert truths[2].axis == MassAxis(7000, -1491)


def test_valves_switch_the_inlet_and_leave_the_background():
    spectra, truths = run(
        spectra=7,
        duration_s=0.1,
        ions=[{**ACETONE, "background_ppb": 0.5, "calibration_ppb": 20}, {"mz": 200, "cps": 70}],
        valves=[
            {"mode": "zero", "start_s": 0.1, "duration_s": 0.2, "every_s": 0.5},
            {"mode": "calibration", "start_s": 0.3, "duration_s": 0.1},
        ],
    )
    assert [spectrum.channels[VALVE_CHANNEL] for spectrum in spectra] == [0, 1, 1, 2, 0, 0, 1]
    assert [truth.mode for truth in truths[2:5]] == ["zero", "calibration", "ambient"]
    assert [truth.ppb["acetone"] for truth in truths] == [2.5, 0.5, 0.5, 20.5, 2.5, 2.5, 0.5]
    assert {truth.cps["200"] for truth in truths} == {70}


def test_plumes_add_to_ions_in_their_own_unit():
    bell = {"start_s": 1, "duration_s": 4, "add": {"acetone": 10}}
    square = {"start_s": 2, "duration_s": 2, "add": {"200": 30}, "shape": "square"}
    _, truths = run(spectra=6, ions=[ACETONE, {"mz": 200, "cps": 70}], plumes=[bell, square])
    assert [truth.ppb["acetone"] for truth in truths] == pytest.approx([2, 2, 7, 12, 7, 2])
    assert [truth.cps["200"] for truth in truths] == [70, 70, 100, 100, 70, 70]


def test_the_source_fades_and_goes_off():
    source = {"change_per_min": -0.6, "off": [{"start_s": 2, "duration_s": 1}]}
    spectra, truths = run(spectra=4, ions=[ACETONE], source=source, baseline={"cps": 0})
    for name in ("acetone", "H3O+", "H3[18O]+"):
        assert [truth.cps[name] / truths[0].cps[name] for truth in truths] == pytest.approx(
            [1, 0.99, 0, 0.97]
        )
    assert not spectra[2].samples.any()
    assert truths[2].ppb == {"acetone": 2}


def test_a_scenario_can_leave_settings_out_of_the_spectra():
    stored = dict.fromkeys(["peaks", "reactor", "reagents", "transmission", "detector"], False)
    (spectrum,), _ = run(
        spectra=1, stored=stored, transmission=[(21, 0.1), (99, 1)], detector={"kind": "tdc"}
    )
    setup = spectrum.setup
    assert not any([spectrum.channels, setup.peaks, setup.reagents, setup.transmission, setup.detector])
    assert setup.dead_time_s is None


@given(
    st.fixed_dictionaries(
        {
            "axis": st.fixed_dictionaries(
                {
                    "a": st.floats(1.5, 1e7),
                    "b": st.floats(-1e8, 1e8),
                    "drift_ppm_per_min": st.floats(-1e5, 1e5),
                }
            ),
            "shape": st.fixed_dictionaries({"resolution": st.floats(100, 1e6), "hump": st.floats(0, 0.1)}),
            "ions": st.tuples(st.fixed_dictionaries({"mz": st.floats(1, 1e5), "ppb": st.floats(0, 1e9)})),
            "detector": st.fixed_dictionaries(
                {"kind": st.sampled_from(["adc", "tdc"]), "samples": st.just(5000)}
            ),
        }
    ),
    st.integers(0, 10**6),
)
def test_any_valid_scenario_gives_finite_counts(settings, seq):
    spectrum, truth = Instrument(Scenario(**settings, source={"cps": 1e4})).measure(seq)
    assert np.isfinite(spectrum.samples).all() and (spectrum.samples >= 0).all()
    assert all(0 <= cps < 1e9 for cps in truth.cps.values())


def test_the_demo_has_a_plume_in_its_first_ten_seconds():
    instrument = Instrument(built_in("demo"))
    toluene = [instrument.measure(seq)[1].ppb["toluene"] for seq in range(10)]
    assert max(toluene) > 10 * toluene[0]


def test_the_benchmark_is_ptrwids_workload():
    spectrum, _ = Instrument(built_in("benchmark")).measure(0)
    setup = spectrum.setup
    assert (len(spectrum.samples), len(setup.peaks), setup.detector) == (600_000, 843, "tdc")
    assert (spectrum.samples == 0).mean() == pytest.approx(0.83, abs=0.01)
    mz = np.array([peak.mz for peak in setup.peaks])
    assert all(peak.ion for peak in setup.peaks) and spectrum.axis.index(mz[-1]) < 600_000
    assert (np.diff(mz) / mz[1:] < 2 / 5000).sum() > 200


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("spectra = 0", "spectra"),
        ("spectrum = 5", "spectrum"),
        ("duration_s = nan", "duration_s"),
        ("start = 2024-01-01T00:00:00", "start"),
        ("transmission = [[59, 1], [21, 0.5]]", "rising"),
        ('[[ions]]\nion = "C3Xx+"\nppb = 1', "C3Xx"),
        ('[[ions]]\nion = "C3H7O+"', "either ppb or cps"),
        ("[[ions]]\nppb = 1", "either ion or mz"),
        ('[[ions]]\nion = "H3O+"\ncps = 1', "source.cps = 0"),
        ("[[ions]]\nmz = 59\nppb = 1\n[[ions]]\nmz = 59\nppb = 2", "two ions"),
        ("[[plumes]]\nstart_s = 0\nduration_s = 1\nadd = { benzen = 1 }", "benzen"),
        ("[detector]\nsamples = 600_000", "period_us"),
        ('[detector]\nkind = "tdc"\nnoise = false', "adc"),
        ('duration_s = 600\n[detector]\nkind = "tdc"\n[source]\ncps = 1e9', "ions in a spectrum"),
    ],
)
def test_a_bad_scenario_is_refused_in_one_line(tmp_path, text, said):
    path = tmp_path / "bad.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(ConfigError, match=said) as caught:
        load_scenario(path)
    assert str(caught.value).startswith(str(path)) and "\n" not in str(caught.value)
