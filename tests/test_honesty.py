"""Short, seeded forms of the measures in tests/benchmarks/honesty, with the same limits."""

import numpy as np
import pytest

from tests.benchmarks.honesty import halves, neighbour, scatter
from tests.benchmarks.honesty.instruments import FAULT_CHANCES, draw_instrument
from tests.benchmarks.honesty.judging import Figures, judge
from tests.benchmarks.honesty.recording import record


def test_few_values_are_silently_wrong_or_needlessly_flagged():
    drawn = [draw_instrument(seed) for seed in (1, 5, 15, 29)]
    assert {fault for one in drawn for fault in one.faults} == set(FAULT_CHANCES)
    values = [judge(record(one.scenario, own_table=one.own_table)) for one in drawn]
    figures = Figures.of(np.concatenate(values))
    assert figures.silently_wrong <= 0.001
    assert figures.needlessly_flagged <= 0.01
    # Leaving doubtful values empty would be another way to pass.
    assert figures.empty <= 0.02


def test_an_unlisted_neighbour_is_flagged_until_it_is_corrected():
    cases = neighbour.cases(
        widths=(0.5, 0.75, 1.5),
        ratios=(1, 10),
        ions=(500, 20_000),
        onsets=("steady", "step"),
        shapes=("tailed",),
    )
    failures = neighbour.failures(cases)
    assert [case for case, faults in failures.items() if {"silent", "not corrected"} & set(faults)] == []
    # One neighbour falls on H9O4+, which has no 13C. Its own makes the listed ion's isotope ratio doubtful.
    assert sum("still flagged" in faults for faults in failures.values()) <= 1


def test_a_real_ion_does_not_depend_on_which_others_are_listed(real_data, tmp_path):
    path = real_data / "ionicon-breath.h5"
    clear = halves.clear(halves.compare_halves(path, halves.surveyed_list(path, tmp_path), halves=6))
    assert len(clear) > 60
    assert len(halves.differing(clear)) < 0.01 * len(clear), halves.differing(clear)


@pytest.mark.parametrize("detector", ["adc", "adc, spread 1.5", "tdc"])
def test_the_stated_errors_are_the_scatter(detector):
    found = scatter.scatter_ratios(detector, spectra=500, averaged=(5,))
    assert {key: ratios.round(2) for key, ratios in found.items() if not scatter.within_limits(ratios)} == {}
