import dataclasses

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.engine import Engine
from ptrstream.model import MassAxis, Peak, Setup, Spectrum
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import run, scenario


def test_the_type_and_unit_of_the_samples_do_not_matter():
    def recode(spectrum):
        return dataclasses.replace(
            spectrum, samples=(spectrum.samples * 4).astype(np.uint32), ions_per_unit=0.25
        )

    scene = scenario(spectra=5)
    for plain, recoded in zip(run(scene).results, run(scene, change=recode).results, strict=True):
        np.testing.assert_array_equal(plain.cps, recoded.cps)


def test_an_unknown_count_scale_is_measured_for_the_errors():
    def rescale(spectrum):
        setup = dataclasses.replace(spectrum.setup, scale_known=False)
        return dataclasses.replace(
            spectrum, samples=(spectrum.samples * 0.013).astype(np.float32), setup=setup
        )

    scene = scenario(spectra=20, baseline={"cps": 20_000})
    plain, scaled = run(scene), run(scene, change=rescale)
    np.testing.assert_allclose(scaled.column("toluene", "ppb"), plain.column("toluene", "ppb"), rtol=0.02)
    np.testing.assert_allclose(
        scaled.column("toluene", "ppb_err"), plain.column("toluene", "ppb_err"), rtol=0.1
    )


def test_the_length_of_the_spectra_may_change():
    engine = Engine()
    for samples, a in ((120_000, 7000.0), (90_000, 5000.0)):
        spectrum, truth = Instrument(scenario(detector={"samples": samples}, axis={"a": a})).measure(0)
        result = engine.process(spectrum)
        place = [ion.name for ion in result.method.ions].index("acetone")
        assert abs(result.cps[place] / truth.cps["acetone"] - 1) < 0.04


@given(
    seed=st.integers(0, 2**32),
    size=st.sampled_from([1, 17, 300, 5000, 20_000]),
    kind=st.sampled_from(["zeros", "flat", "noise", "signed", "spikes", "huge"]),
    axis=st.none() | st.builds(MassAxis, st.floats(1, 1e5), st.floats(-1e5, 1e5), st.floats(0.45, 0.55)),
    detector=st.sampled_from(["tdc", "adc"]),
    like_vendor=st.booleans(),
    masses=st.lists(st.floats(1, 2000), min_size=1, max_size=6),
)
def test_nonsense_gives_flagged_results_and_no_exception(
    seed, size, kind, axis, detector, like_vendor, masses
):
    rng = np.random.default_rng(seed)
    engine = Engine(peaks=[Peak(str(k), mz) for k, mz in enumerate(masses)], like_vendor=like_vendor)
    setup = Setup(detector=detector, sample_interval_s=2e-10)
    for seq in range(3):
        samples = {
            "zeros": np.zeros(size),
            "flat": np.full(size, 7.0),
            "noise": rng.poisson(3, size),
            "signed": rng.normal(0, 100, size),
            "spikes": rng.pareto(0.5, size) * (rng.random(size) < 0.02),
            "huge": rng.random(size) * 3e38,
        }[kind].astype(np.float32)
        result = engine.process(Spectrum("r", seq, seq * 10**9, 1.0, samples, 1.0, 1000, axis, setup=setup))
        assert result.flags
        assert result.cps.size == len(masses)
        assert not np.isinf(result.cps).any()


def test_detection_adds_events_and_changes_no_value():
    spectra = [spectrum for spectrum, _ in Instrument(scenario(spectra=12)).run()]
    full, plain = (list(map(Engine(detect=detect).process, spectra)) for detect in (True, False))
    for one, other in zip(full, plain, strict=True):
        np.testing.assert_array_equal(one.ppb, other.ppb)
    types = [{event.type for result in results for event in result.events} for results in (full, plain)]
    assert types[0] - types[1] == {"peak_shape"}
