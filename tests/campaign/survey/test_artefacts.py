from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from ptrstream.campaign.survey.attribution import assign_formulas
from ptrstream.campaign.survey.tof.file import survey_spectra
from ptrstream.campaign.survey.unified import unify
from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream_sim.instrument import Instrument
from tests.support.simulated import AIR, scenario

ACETONE_MZ = parse_ion("C3H7O+").mz
LIGHT_AIR = [ion for ion in AIR if ion["name"] != "monoterpenes"]
# Acetone comes and goes, and is a hundred times larger in between.
PLUME = {"start_s": 4, "duration_s": 9, "add": {"acetone": 1.2e6}}


def scene_with(ions=(), detector=None, **settings):
    detector = {"samples": 70_000} | (detector or {})
    return scenario([*LIGHT_AIR, *ions], spectra=16, plumes=[PLUME], detector=detector, **settings)


def found_ions(scene, change=lambda spectrum: spectrum):
    spectra = [change(spectrum) for spectrum, _ in Instrument(scene).run()]
    sums = survey_spectra(lambda: spectra, Config())
    return [one for one in assign_formulas(unify(sums), sums) if not one.parent]


def near_acetone(found):
    return [one.ion or one.mz for one in found if abs(one.mz - ACETONE_MZ) < 0.6]


def test_a_hump_that_only_one_peak_has_gets_no_row():
    scene = scene_with()
    first = round(scene.axis.a * np.sqrt(ACETONE_MZ) + scene.axis.b) - 150
    draw = np.random.default_rng(0)

    def add_hump(spectrum):
        samples = spectrum.samples.copy()
        # A tenth of acetone's area, six widths wide, and seven widths before it.
        hump = 0.1 * np.roll(gaussian_filter1d(samples[first : first + 300], 16.0), -45)
        samples[first : first + 300] += draw.poisson(hump)
        return replace(spectrum, samples=samples)

    assert near_acetone(found_ions(scene, add_hump)) == ["C3H7O+"]


@pytest.mark.parametrize(
    "fault",
    [
        {"shape": {"widening": 0.4, "widening_cps": 5e5}},
        {"detector": {"nonlinear_gain": 1.8, "nonlinear_cps": 8e4}},
        {"detector": {"clip_cps": 6e4}, "source": {"cps": 1e5}},
    ],
    ids=["widened", "narrowed", "clipped"],
)
def test_a_peak_that_changes_its_shape_in_a_plume_stays_one_row(fault):
    assert near_acetone(found_ions(scene_with(**fault))) == ["C3H7O+"]


def test_an_echo_gets_no_row_even_where_a_formula_lies():
    scene = scene_with()
    # The echo of acetone falls on butane's ion, and the others at no formula.
    delay = scene.axis.a * (np.sqrt(parse_ion("C4H11+").mz) - np.sqrt(ACETONE_MZ))
    echo = {"echo": 0.02, "echo_delay_ns": delay * scene.detector.sample_interval_ns}
    found = {one.ion for one in found_ions(scene_with(detector=echo))}
    assert found == {"H3O+", "H5O2+", "NO+", "O2+", *(ion["ion"] for ion in LIGHT_AIR)}


def test_a_steady_ion_on_the_hump_of_a_passing_one_is_found_without_a_formula():
    unknown_mz = ACETONE_MZ - 0.05
    found = found_ions(scene_with([{"mz": unknown_mz, "cps": 3000}], shape={"hump": 0.006}))
    assert near_acetone(found) == [pytest.approx(unknown_mz, abs=0.001), "C3H7O+"]
