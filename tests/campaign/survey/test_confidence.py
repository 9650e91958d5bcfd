import numpy as np
import pytest

from ptrstream.campaign.survey.attribution import assign_formulas
from ptrstream.campaign.survey.naming import proven_names
from ptrstream.campaign.survey.tof.axis_error import correct_axis
from ptrstream.campaign.survey.unified import unify
from ptrstream.chem.formula import parse_ion
from ptrstream.model import MassAxis
from tests.benchmarks.honesty.air import draw_air
from tests.benchmarks.survey_confidence import report
from tests.support.surveyed import made_up
from tests.support.surveyed_random import draw_scenario, judge, surveyed_sums


def test_of_the_formulas_with_confidence_p_a_share_p_is_right():
    # Both have a wiggle in the axis, and a fifth or more of their rarer ions lie at no formula.
    scenes = [draw_scenario(seed, without=("wild", "clipping")) for seed in (41, 43)]
    assert all(scene.axis.wiggle_ppm for scene in scenes)
    rows = [row for scene in scenes for row in judge(scene, surveyed_sums(scene))]
    ions = [row for row in rows if row.ion and not row.is_isotopologue]
    assert len(ions) > 200
    assert report("Ions", ions)
    assert np.mean([row.confidence - row.right for row in ions]) == pytest.approx(0, abs=0.04)
    assert np.mean([row.false for row in rows]) < 0.01


def test_the_axis_error_is_small_among_known_ions_and_grows_beyond_them():
    draw = np.random.default_rng(3)
    known = np.sort([parse_ion(ion).mz for ion in draw_air(draw, 120, 140)])
    true = np.append(known, 330.1)
    wiggle_ppm = 30 * np.sin(0.8 * np.sqrt(true))
    measured = made_up(true * (1 + 1e-6 * (wiggle_ppm + draw.normal(0, 2, true.size))), 1e4 + 0 * true, 2e-4)
    corrected = correct_axis(measured, MassAxis(7000, 0), true < 200)
    error_ppm = 1e6 * (corrected.mz / true - 1)
    assert np.median(np.abs(error_ppm)) < 3
    assert np.median(corrected.axis_ppm) < 5
    assert corrected.axis_ppm[-1] > abs(error_ppm[-1]) / 3 > 0
    assert corrected.axis_ppm[-1] > 15


def assigned(*peaks):
    sums = [made_up(*zip(*peaks, strict=True))]
    return assign_formulas(unify(sums), sums)


def test_a_common_ion_far_from_its_place_gets_no_confidence():
    (found,) = assigned((parse_ion("C2H4NO+").mz * (1 + 64e-6), 300))
    assert found.confidence < 0.5


def test_a_name_needs_the_isotopologue_at_its_size():
    benzene, heavy = parse_ion("C6H7+").mz, parse_ion("C5[13C]H7+").mz
    alone = assigned((benzene, 300))
    assert (alone[0].ion, alone[0].confidence > 0.95) == ("C6H7+", True)
    assert "C6H7+" not in proven_names(alone)
    assert proven_names(assigned((benzene, 1e4), (heavy, 650)))["C6H7+"] == "benzene"
    assert "C6H7+" not in proven_names(assigned((benzene, 1e4), (heavy, 200)))
