"""Half a day of a drifting instrument, as signals with their truth."""

import dataclasses

import numpy as np

from ptrstream.campaign.finalize import reprocess
from ptrstream.config import Config
from ptrstream.model import Flag
from ptrstream_sim.instrument import Instrument
from tests.support.calibrated_day import IN_STANDARD, LEFT_OUT, MODES
from tests.support.simulated import Run, scenario

STEP_S, HOUR = 60, 60
"""A spectrum a minute."""
CONFIG = {
    "modes": MODES,
    "sensitivity": {"method": "taipale"},
    "standard": {"ppb": {row[0]: 20 for row in IN_STANDARD}},
}
"""The Toolkit takes far longer to fit, and has a test of its own."""


def played(hours=12, change_per_day=-0.4, **settings):
    """Zeros from 20 past each hour, and calibrations after every second one."""
    ions = [
        {"name": name, "ion": ion, "k": k, "ppb": ppb, "background_ppb": background, "calibration_ppb": level}
        for rows, level in ((IN_STANDARD, 20), (LEFT_OUT, 0))
        for name, ion, k, ppb, background in rows
    ]
    # A strong source, so that counting noise lies well below the errors that are looked for.
    whole = {
        "spectra": hours * HOUR,
        "duration_s": STEP_S,
        "reactor": {"efficiency": 0.7, "efficiency_change_per_min": change_per_day / 1440},
        "source": {"cps": 1e8},
        "valves": [
            {"mode": "zero", "start_s": 1200, "duration_s": 360, "every_s": 3600},
            {"mode": "calibration", "start_s": 1560, "duration_s": 360, "every_s": 7200},
        ],
    }
    instrument = Instrument(scenario(ions, **whole | settings))
    return tuple(map(list, zip(*map(instrument.signals, range(hours * HOUR)), strict=True)))


def final(signals, truths, **config):
    return Run(list(reprocess(Config.model_validate(CONFIG | config), signals)), truths)


def changed(signals, name, factor=1.0, added_cps=0.0):
    """`name` None is every ion."""
    which = np.array([name in (None, peak.name) for peak in signals.basis.peaks])
    cps = np.where(which, signals.cps * factor + added_cps, signals.cps)
    return dataclasses.replace(signals, cps=cps.astype(np.float32))


def worst(run, name, rows=slice(None)):
    """The largest relative error of a mean over ten minutes of ambient air."""
    air = np.array([r.mode == "ambient" and Flag.SETTLING not in r.flags for r in run.results])
    ratio = np.where(air, run.column(name, "ppb") / np.maximum(run.truth(name, "inlet_ppb"), 1e-9), 0)[rows]
    sums, counts = (values.reshape(-1, 10).sum(axis=1) for values in (ratio, air[rows]))
    return np.abs(sums[counts > 5] / counts[counts > 5] - 1).max()
