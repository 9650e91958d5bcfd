"""The compiled kernels of the detect stage against plain numpy, and against themselves as plain Python."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from ptrstream.detect.cusum import _FEW_COUNTS_ALLOWANCE, ALLOWANCE, update_ions
from ptrstream.detect.ion_state import FIRST_SPECTRA, RISE, CusumSettings, as_records, new_table
from ptrstream.detect.watched_ions import _divide
from tests.support.plume_air import plumes, steady

IONS = 50
SETTINGS = CusumSettings(
    smoothing=0.025,
    threshold=3.8,
    reagent_error=0.0,
    source_surge=0.0,
    disturbed=False,
    frozen=False,
    step_spectra=300.0,
    end_spectra=3.0,
    save_background=False,
)


def update(states, signal, settings=SETTINGS):
    """Test one spectrum whose errors are all 1, and return the number of new rises."""
    return update_ions(
        states, signal, np.ones(IONS), settings, *np.empty((3, IONS), np.float32), np.empty(IONS)
    )


def settled_states(background):
    """Ions that have long had this background, with a noise of 1."""
    states = as_records(new_table(IONS))
    for field in ("background", "recent_signal", "last_signal"):
        states[field] = background
    states["spectra"], states["counting_variance"] = 1e9, 1.0
    return states


def test_the_signals_are_divided_by_the_reagent_ions_that_make_them():
    rng = np.random.default_rng(0)
    (cps, error), weights, columns = rng.random((2, 80)), rng.random(IONS), rng.permutation(80)[:IONS]
    found = np.empty((3, IONS))
    _divide(cps, error, columns, weights, 2.0, 3.5, *found)
    divisor = 2.0 + 1.5 * weights
    np.testing.assert_allclose(found, [divisor, cps[columns] / divisor, error[columns] / divisor])


def test_the_background_starts_as_the_median():
    signals = np.random.default_rng(1).normal(100, 1, (FIRST_SPECTRA, IONS))
    states = as_records(new_table(IONS))
    for signal in signals:
        update(states, signal)
    np.testing.assert_array_equal(states["background"], np.median(signals, axis=0))


def test_the_background_of_quiet_ions_is_holts_linear_smoothing():
    rng, states = np.random.default_rng(2), settled_states(1000.0)
    level, trend = np.full(IONS, 1000.0), np.zeros(IONS)
    for k in range(200):
        signal = 1000.0 + 0.01 * k + rng.uniform(-1, 1, IONS)
        update(states, signal)
        residual = signal - level
        level += trend + SETTINGS.smoothing * residual
        trend += SETTINGS.smoothing**2 / 4 * residual
    np.testing.assert_allclose(states["background"], level, rtol=1e-12)


def test_a_rise_begins_when_pages_cumulative_sum_passes_the_threshold():
    rng, states = np.random.default_rng(3), settled_states(1000.0)
    held = SETTINGS._replace(frozen=True, disturbed=True)
    cusum, risen = np.zeros(IONS), np.zeros(IONS, bool)
    # The allowance is a little smaller, by the relative counting error.
    allowance = ALLOWANCE - _FEW_COUNTS_ALLOWANCE / 1000.0
    for _ in range(12):
        z = rng.uniform(0, 3.8, IONS)
        rises = update(states, np.where(risen, np.nan, 1000.0 + z), held)
        cusum = np.maximum(cusum + z - allowance, 0)
        new = ~risen & (cusum > held.threshold)
        risen |= new
        assert rises == new.sum()
        np.testing.assert_array_equal(states["phase"] == RISE, risen)
        np.testing.assert_allclose(states["cusum_up"][~risen], cusum[~risen], atol=1e-6)
    assert 5 < risen.sum() < IONS - 5


def mixed_plumes():
    """A plume, a dip and a step, beside an ion without any counts."""
    cps = steady(260)
    cps[:, 0] = 0.0
    cps[60:75, 1] *= 3
    cps[100:115, 2] *= 0.5
    cps[150:, 3] *= 2
    return [[p["start"], p["end"], p["ended"], *p["ions"]] for p in plumes(cps)]


def test_the_kernels_find_the_same_plumes_as_plain_python():
    code = "import json, tests.detect.test_kernels as t; print(json.dumps(t.mixed_plumes()))"
    output = subprocess.check_output(
        [sys.executable, "-c", code],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[2],
    )
    compiled = mixed_plumes()
    assert len(compiled) == 2
    assert json.loads(output) == compiled
