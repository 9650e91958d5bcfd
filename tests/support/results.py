"""Made-up results, for the tests of what comes after the engine."""

import math

import numpy as np

from ptrstream.model import NO_FLAGS, Ion, MassAxis, Method, Origin, Quality, Reagent, Result

START_NS = 1_717_243_200 * 10**9  # 2024-06-01T12:00:00Z


def method_of(*names, mz=None):
    """Return a method with ions of these names, at m/z 50, 51 and so on unless `mz` is given."""
    masses = mz or [50.0 + position for position in range(len(names))]
    ions = tuple(
        Ion(name, mass, None, 2.0, "assumed", 1.0, 1.0, 1.0, None)
        for name, mass in zip(names, masses, strict=True)
    )
    return Method(ions, (Reagent(21.022, 487.0),), '{"version": "0"}')


METHOD = method_of("acetone", "benzene")


def quality_of(lod_ppb=0.125, method=METHOD, **fields):
    """Return a quality in which every ion has the same values."""
    count = len(method.ions)
    numbers = {"sensitivity": 20, "accuracy": 0.0625, "background_ppb": 0.5, "lod_counting_ppb": 0.25}
    all_fields = {
        name: np.full(count, value, np.float32) for name, value in (numbers | {"lod_ppb": lod_ppb}).items()
    }
    all_fields |= {
        "origin": np.full(count, Origin.STANDARD, np.uint8),
        "zero_ns": START_NS,
        "calibration_ns": None,
    }
    return Quality(**all_fields | fields)


def result_of(seq=0, method=METHOD, **fields):
    """Return a result in which ion `i` has ``seq + i + 0.5`` ppb (error 0.25), and 100 times that in cps."""
    count = len(method.ions)
    ppb = seq + np.arange(count) + 0.5
    all_fields = {
        "run": "run",
        "seq": seq,
        "time_ns": START_NS + seq * 10**9,
        "duration_s": 1.0,
        "mode": "ambient",
        "flags": NO_FLAGS,
        "axis": MassAxis(7000.0, -1500.0),
        "residual_ppm": math.nan,
        "method": method,
        "ppb": ppb,
        "ppb_err": [0.25] * count,
        "cps": 100 * ppb,
        "cps_err": [25] * count,
        "ion_flags": [0] * count,
        "reagent_cps": [12_000],
        "reagent_cps_err": [110],
        "instrument": {"resolution": 5000.0},
        "channels": {},
    } | fields
    for name in ("ppb", "ppb_err", "cps", "cps_err", "reagent_cps", "reagent_cps_err"):
        all_fields[name] = np.array(all_fields[name], dtype=np.float32)
    all_fields["ion_flags"] = np.array(all_fields["ion_flags"], dtype=np.uint32)
    return Result(**all_fields)
