import numpy as np
import pytest

from ptrstream import Config
from ptrstream.model import Basis, Flag, Origin, Peak, Reagent, Signals
from ptrstream.quantify.intensity_reagent import IntensityReagent
from ptrstream.quantify.quantifier import Quantifier

PEAKS = (Peak("given", 201.0153, "C6H5N2O6-", sensitivity=2e5), Peak("other", 308.0623, "C10H14NO10-", k=2.0))
NITRATE = (Reagent(61.9884, 1.0), Reagent(124.984, 1.0))
REACTOR = {"length_cm": 9.5, "voltage_v": 600, "pressure_mbar": 2.3, "temperature_c": 60}


def result(reagents, intensities, **config):
    cps, reagent = np.array([4e5, 3e6], np.float32), np.array(intensities, np.float32)
    signals = Signals(
        *("run", 0, 0, 1.0, Flag.INTENSITY, None, 0.1, Basis(PEAKS, reagents, counted=False)),
        *(cps, cps / 100, np.zeros(2, np.uint32), reagent, reagent / 100, {}, {}),
    )
    return Quantifier(Config.model_validate(config), like_vendor=False).process(signals).result


@pytest.mark.parametrize("config", [{}, {"reactor": REACTOR}])
def test_only_a_given_sensitivity_gives_ppb(config):
    found = result(NITRATE, [3e6, 1e6], **config)
    assert found.ppb[0] == pytest.approx(4e5 * 1e6 / 4e6 / 2e5)
    assert np.isnan(found.ppb[1])
    assert found.quality.origin.tolist() == [Origin.LIST, Origin.NONE]
    assert (found.flags, found.ion_flags.tolist()) == (Flag.INTENSITY, [0, 0])


@pytest.mark.parametrize(("reagents", "read", "lost"), [((), [], False), (NITRATE, [0, 0], True)])
def test_a_reagent_ion_is_lost_only_if_one_is_named(reagents, read, lost):
    found = result(reagents, read)
    assert np.isnan(found.ppb).all()
    assert (Flag.NO_REAGENT in found.flags) == lost


def test_the_reagents_error_is_its_scatter_whatever_the_steps():
    reagent, values = IntensityReagent(), np.random.default_rng(0).normal(1e6, 2e4, 400)
    values[300:] /= 3
    assert [reagent.add(value, 10.0) for value in values][-1][1] == pytest.approx(0.02, rel=0.3)
