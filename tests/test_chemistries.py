import dataclasses

import numpy as np
import pytest

from ptrstream.config import Config
from ptrstream.engine import Engine, capture_state, carry_over, load_state, restore_records
from ptrstream.formats.output.line_protocol import LineEncoder
from ptrstream.model import Flag, Peak, Reagent
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, scenario

PEAKS = (Peak("isoprene", 69.0699, "C5H9+", 2.0),)
NO_IONS = [{"name": "no15", "ion": "[15N]O+", "cps": 8000}, {"name": "x", "ion": "C5H8+", "cps": 4000}]
WITH_NO, IN_ZERO = (range(20, 40), range(50, 60)), range(22, 32)


@pytest.fixture(scope="module")
def spectra():
    """With the file's own setting and a channel both switching, and a zero under NO+ only."""
    plain = [spectrum for spectrum, _ in Instrument(scenario(AIR + NO_IONS, spectra=60)).run()]
    no_setup = dataclasses.replace(plain[0].setup, reagents=(Reagent(31.0, 274.0),))
    switched = []
    for row, spectrum in enumerate(plain):
        on = any(row in rows for rows in WITH_NO)
        channels = {**spectrum.channels, "no": float(on), "valve": float(row in IN_ZERO)}
        switched.append(
            dataclasses.replace(spectrum, channels=channels, setup=no_setup if on else plain[0].setup)
        )
    return switched


@pytest.fixture
def engine(tmp_path):
    def engine(**keys):
        (tmp_path / "no.csv").write_text("name,ion,k\nisoprene,C5H8+,1.7\n", encoding="utf-8")
        chemistry = {"name": "NO+", "peaks": {"list": str(tmp_path / "no.csv")}, "settle_s": 2, **keys}
        modes = [{"name": "zero", "channel": "valve", "equals": 1}]
        return Engine(Config.model_validate({"modes": modes, "chemistries": [chemistry]}), peaks=PEAKS)

    return engine


@pytest.mark.parametrize("keys", [{}, {"channel": "no", "equals": 1}])
def test_each_reagent_ion_has_its_own_list_names_and_zero(spectra, engine, keys):
    if keys:
        spectra = [dataclasses.replace(spectrum, setup=spectra[0].setup) for spectrum in spectra]
    results = list(map(engine(**keys).process, spectra))
    assert [results[row].method.ions[0].name for row in (19, 20, 40)] == [
        "isoprene",
        "isoprene@NO+",
        "isoprene",
    ]
    assert [row for row, r in enumerate(results) if r.flags & Flag.SETTLING] == [20, 21, 40, 41, 50, 51]
    assert np.mean([r.cps[0] for r in results[52:]]) == pytest.approx(4000, rel=0.03)
    assert np.mean([r.reagent_cps[0] for r in results[52:]]) == pytest.approx(8000, rel=0.03)
    # The air is the same in the zero, so its background takes away all of the signal.
    assert abs(results[-1].ppb[0]) < 0.1 * results[21].ppb[0]
    assert results[45].ppb[0] == pytest.approx(results[19].ppb[0], rel=0.15)
    assert b"ion=isoprene@NO+," in LineEncoder("ptr").result(results[-1])


def test_what_was_learnt_outlives_a_restart(spectra, engine):
    old, loaded, restored, changed = engine(), engine(), engine(), engine(settle_s=3)
    events = [event for spectrum in spectra[:45] for event in old.process(spectrum).events]
    assert load_state(loaded, capture_state(old)())
    assert not load_state(changed, capture_state(old)())
    restore_records(restored, events)
    for spectrum in spectra[45:]:
        expected, result, fresh = old.process(spectrum), loaded.process(spectrum), restored.process(spectrum)
        np.testing.assert_array_equal(result.ppb, expected.ppb)
        assert result.flags == expected.flags
        assert fresh.quality.zero_ns == expected.quality.zero_ns
    carry_over(old, changed)
    assert changed.process(spectra[-1]).quality.zero_ns == expected.quality.zero_ns > 0


def test_without_a_section_another_reagent_ion_gives_no_ppb(spectra):
    results = list(map(Engine(peaks=PEAKS).process, spectra[15:45]))
    assert [bool(np.isnan(r.ppb[0])) for r in results] == [False] * 5 + [True] * 20 + [False] * 5
    assert Flag.NO_REAGENT in results[20].flags
    assert results[20].cps[0] == pytest.approx(3000, rel=0.1)
    assert sum("[[chemistries]]" in event.message for r in results for event in r.events) == 1
