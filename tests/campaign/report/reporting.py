"""A simulated campaign with drift, zeros, calibrations, gaps and plumes, and ways to read its report."""

import dataclasses

from ptrstream.campaign.report.blocks import Plot, Table
from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.store.writer import Store
from ptrstream_sim.instrument import Instrument
from tests.support.calibrated_day import IN_STANDARD, LEFT_OUT, MODES
from tests.support.simulated import scenario

HOSTILE = '</script><img src=x><a href="x">&amp;%{y}</a>'
STEP_S, SPECTRA = 30, 480
MISSING = {*range(160, 180), *range(400, 404)}
DRIFT_PPM_PER_MIN = 0.5
TRANSMISSION = [[19, 0.2], [33, 0.4], [45, 0.58], [59, 0.73], [79, 0.88], [107, 1.0], [181, 1.1]]


def campaign(toluene="toluene"):
    """Four hours. The cylinder is nearly empty in the third of four calibrations."""
    named = {"toluene": toluene}
    ions = [
        {"name": named.get(name, name), "ion": ion, "k": k, "ppb": ppb}
        | {"background_ppb": background, "calibration_ppb": level}
        for rows, level in ((IN_STANDARD, 20), (LEFT_OUT, 0))
        for name, ion, k, ppb, background in rows
    ]
    scene = scenario(
        [*ions, {"name": "unknown", "mz": 113.92, "cps": 300}],
        spectra=SPECTRA,
        duration_s=STEP_S,
        reactor={"efficiency": 0.8, "efficiency_change_per_min": -0.1 / 240},
        source={"cps": 3e6, "change_per_min": -0.2 / 240},
        axis={"a": 4000, "drift_ppm_per_min": DRIFT_PPM_PER_MIN},
        shape={"resolution": 3000, "resolution_change_per_min": -0.1 / 240},
        detector={"samples": 48_000},
        transmission=TRANSMISSION,
        valves=[
            {"mode": "zero", "start_s": 0, "duration_s": 300, "every_s": 3600},
            {"mode": "calibration", "start_s": 7500, "duration_s": 300, "delivered": 0.2},
            {"mode": "calibration", "start_s": 300, "duration_s": 300, "every_s": 3600},
        ],
        plumes=[
            {
                "start_s": start_s,
                "duration_s": 180,
                "shape": "square",
                "add": {"benzene": ppb, toluene: 2 * ppb},
            }
            for start_s, ppb in ((2700, 3), (9900, 6))
        ],
    )
    config = {
        "modes": MODES,
        "standard": {"ppb": {named.get(row[0], row[0]): 20 for row in IN_STANDARD}},
        "plumes": {"ions": ["benzene", toluene]},
    }
    engine, instrument = Engine(Config.model_validate(config)), Instrument(scene)
    pairs = (instrument.measure(seq) for seq in range(SPECTRA) if seq not in MISSING)
    return tuple(zip(*((engine.process(spectrum), truth) for spectrum, truth in pairs), strict=True))


def fill(folder, results):
    with Store(folder) as store:
        store.connection.execute("PRAGMA synchronous = OFF")
        for result in results:
            store.add_result(result)


def copies(result, times_s, **changes):
    for seq, time_s in enumerate(times_s):
        yield dataclasses.replace(result, seq=seq, time_ns=round(time_s * 1e9), events=(), **changes)


def trace(blocks, title, name=None):
    [plot] = [block for block in blocks if isinstance(block, Plot) and block.title.startswith(title)]
    return next(trace for trace in plot.traces if name in (None, trace["name"]))


def tables(blocks):
    return [[tuple(row) for row in block.rows] for block in blocks if isinstance(block, Table)]


def words(blocks):
    return " ".join(block for block in blocks if isinstance(block, str))
