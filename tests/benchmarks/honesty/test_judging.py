"""The measure itself, on made-up values whose verdict is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from ptrstream.model import Flag
from tests.benchmarks.honesty.instruments import draw_instrument
from tests.benchmarks.honesty.judging import Figures, judge
from tests.benchmarks.honesty.recording import doubts


def judged(true, found, error, flags=0):
    """Judge the cps of one ion in spectra of 1 s."""
    true, found, error, flags = (column[:, None] for column in np.broadcast_arrays(true, found, error, flags))
    instrument = SimpleNamespace(scenario=SimpleNamespace(duration_s=1.0))
    parts = {"true": {"cps": true}, "found": {"cps": found}, "error": {"cps": error}}
    return judge(SimpleNamespace(instrument=instrument, doubts=flags, **parts))


def test_the_limit_is_five_percent_plus_four_errors():
    values = judged(1000.0, [1089, 1091, 909, 1091, 1000, np.nan], 10.0, [0, 0, 0, 1, 1, 1])
    assert values["wrong"].tolist() == [False, True, True, True, False, False]
    assert Figures.of(values) == Figures(6, 2 / 5, 1 / 2, 2 / 5, 1 / 6)


def test_weak_ions_are_judged_by_means_that_hold_25():
    values = judged([10.0, 10, 10, 10, 10, 10, 30, 10], [18.0] * 6 + [30, 10], 3.0, [0, 1, 0, 0, 0, 0, 0, 0])
    assert values[["first", "spectra", "doubts", "wrong"]].tolist() == [
        (0, 3, 1, True),
        (3, 3, 0, True),
        (6, 1, 0, False),
    ]
    assert values["error"][0] == pytest.approx(3 / np.sqrt(3))


def test_a_compound_made_from_nothing_is_wrong():
    assert judged(0.0, [9.0] * 4, 3.0)["wrong"].tolist() == [True]
    assert not len(judged(0.0, [1.0] * 4, 1.0))


def test_a_value_has_its_spectrums_doubts_but_not_those_of_other_ions():
    ion_flags = np.array([Flag.K_ASSUMED, Flag.NONLINEAR], np.uint32)
    result = SimpleNamespace(ion_flags=ion_flags, flags=Flag.NONLINEAR | Flag.AXIS_HELD | Flag.SCALE_UNKNOWN)
    assert doubts(result).tolist() == [Flag.AXIS_HELD, Flag.AXIS_HELD | Flag.NONLINEAR]


def test_leaving_out_a_fault_changes_nothing_else():
    whole, less = (draw_instrument(2, without=without).scenario for without in ((), ("clipping",)))
    assert whole.detector.clip_cps
    assert less == whole.model_copy(update={"detector": whole.detector.model_copy(update={"clip_cps": None})})
