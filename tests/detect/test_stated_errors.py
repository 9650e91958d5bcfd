"""The test for plumes depends little on how the errors of single values are stated."""

import numpy as np
import pytest

from ptrstream.model import Flag
from tests.support.plume_air import NAMES, announced, at, blended_errors, plumes, steady

ACETONE, BENZENE = map(NAMES.index, ("acetone", "benzene"))


@pytest.mark.parametrize("flags", [0, Flag.SCALE_UNKNOWN.value])
def test_single_ions_in_empty_windows_are_no_plume(flags):
    cps = np.tile(np.append(np.geomspace(0.002, 0.5, 95), [1_000] * 5), (1_500, 1))
    cps[1_400:1_410, BENZENE] += 30
    found = plumes(cps, errors_of=blended_errors, flags=flags)
    assert [(plume["start"], *plume["ions"]) for plume in found] == [(at(1_400), "benzene")]


def test_a_steady_part_of_the_error_hides_no_plume():
    assert announced(100, 40, 1, offset_err_cps=50.0) >= 0.9


def test_an_offset_that_comes_with_a_large_neighbour_is_no_rise():
    cps, offset = steady(600, 100), np.zeros((600, 10))
    cps[:, ACETONE] = 10_000
    cps[400:440, ACETONE] *= 50
    offset[:, BENZENE] = 0.003 * cps[:, ACETONE]
    cps += 1.5 * offset
    (plume,) = plumes(cps, offset_err_cps=offset)
    assert list(plume["ions"]) == ["acetone"]
