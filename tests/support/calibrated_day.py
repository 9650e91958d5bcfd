"""The two long simulations that calibration is judged by, in any length."""

import numpy as np

from ptrstream.model import Flag
from tests.support.simulated import run, run_signals, scenario

VALVE = "Valve monitor []"
MODES = [
    {"name": "zero", "channel": VALVE, "equals": 1, "settle_s": 5},
    {"name": "calibration", "channel": VALVE, "equals": 2, "settle_s": 5},
]
# Name, ion, k, ambient ppb and background ppb.
IN_STANDARD = [
    ("methanol", "CH5O+", 2.2, 5.0, 1.0),
    ("acetonitrile", "C2H4N+", 4.0, 0.5, 0.05),
    ("acetaldehyde", "C2H5O+", 3.1, 1.5, 0.5),
    ("acetone", "C3H7O+", 3.2, 3.0, 0.4),
    ("isoprene", "C5H9+", 2.0, 2.0, 0.1),
    ("butanone", "C4H9O+", 3.2, 0.8, 0.1),
    ("benzene", "C6H7+", 1.9, 0.5, 0.05),
    ("toluene", "C7H9+", 2.1, 0.8, 0.05),
    ("xylenes", "C8H11+", 2.3, 0.6, 0.05),
    ("trimethylbenzenes", "C9H13+", 2.4, 0.5, 0.05),
]
LEFT_OUT = [
    ("formic acid", "CH3O2+", 2.0, 2.0, 0.5),
    ("acetic acid", "C2H5O2+", 2.3, 1.5, 0.4),
    ("methacrolein", "C4H7O+", 3.4, 0.8, 0.05),
    ("phenol", "C6H7O+", 2.2, 0.5, 0.1),
    ("benzaldehyde", "C7H7O+", 3.8, 0.5, 0.05),
    ("naphthalene", "C10H9+", 2.6, 0.5, 0.02),
]
_TRUE = [[19, 0.2], [33, 0.4], [45, 0.58], [59, 0.73], [79, 0.88], [107, 1.0], [181, 1.1]]
_STORED = [[19, 0.2], [33, 0.48], [45, 0.65], [59, 0.77], [79, 0.9], [107, 1.0], [181, 1.1]]


def day(duration_s, seed=0, *, efficiency=0.7, stored_is_wrong=False, method=None, spectra=False):
    """24 h of hourly zeros and two-hourly calibrations. Sensitivity drifts by 10%; the reagent halves."""
    ions = [
        {"name": name, "ion": ion, "k": k, "ppb": ppb, "background_ppb": background, "calibration_ppb": level}
        for rows, level in ((IN_STANDARD, 20), (LEFT_OUT, 0))
        for name, ion, k, ppb, background in rows
    ]
    scene = scenario(
        ions,
        seed=seed,
        spectra=round(86_400 / duration_s),
        duration_s=duration_s,
        reactor={"efficiency": efficiency, "efficiency_change_per_min": -0.1 / 1440},
        source={"cps": 5e6, "change_per_min": -0.5 / 1440},
        humidity={"swing": 0.5},
        valves=[
            {"mode": "zero", "start_s": 0, "duration_s": 360, "every_s": 3600},
            {"mode": "calibration", "start_s": 360, "duration_s": 360, "every_s": 7200},
        ],
        **({"transmission": _TRUE, "stored": {"transmission_points": _STORED}} if stored_is_wrong else {}),
    )
    config = {"modes": MODES, "standard": {"ppb": {row[0]: 20 for row in IN_STANDARD}}}
    return (run if spectra else run_signals)(
        scene, config | ({"sensitivity": {"method": method}} if method else {})
    )


def worst_hour(done, compounds):
    """Return the largest relative error of any compound's hourly mean in ambient air, and that compound."""
    hour = np.array(
        [(result.time_ns - done.results[0].time_ns) // 3_600_000_000_000 for result in done.results]
    )
    ambient = np.array(
        [result.mode == "ambient" and Flag.SETTLING not in result.flags for result in done.results]
    )
    errors = []
    for name, *_ in compounds:
        found, true = (
            np.bincount(hour[ambient], values[ambient])
            for values in (done.column(name, "ppb"), done.truth(name, "inlet_ppb"))
        )
        errors.append((float(np.abs(found / true - 1).max()), name))
    return max(errors)


def coverage(spectra, seed=0, detector="adc"):
    """Return, by kind of ion, the share of ppb values within their own 1 sigma of the mean.

    The values come from whole spectra.
    """
    alkenes = [f"C{n}H{2 * n + 1}+" for n in (3, 4, 5, 6)]
    kinds = {
        "weak": [
            {"ion": ion, "cps": cps}
            for ion, cps in [("C2H4N+", 6), ("C2H7S+", 12), ("C6H7+", 20), ("C2H5O+", 40)]
        ],
        "strong": [
            {"ion": ion, "cps": cps}
            for ion, cps in [("CH5O+", 2e4), ("C3H7O+", 3e4), ("C7H9+", 5e3), ("C4H9O+", 1e4)]
        ],
        # Each lies 36 mDa below an alkene ion, which is one to two widths at this resolution.
        "overlapped": [{"ion": ion, "cps": 300} for ion in ("C2H3O+", "C3H5O+", "C4H7O+", "C5H9O+")],
    }
    ions = [
        *(ion for group in kinds.values() for ion in group),
        *({"ion": ion, "cps": 3000} for ion in alkenes),
    ]
    scene = scenario(
        ions,
        seed=seed,
        spectra=spectra + 20,
        shape={"resolution": 2500},
        axis={"a": 2500},
        detector={"kind": detector, "samples": 25_000},
        source={"cps": 3e6},
    )
    done, shares = run(scene), {}
    for kind, group in kinds.items():
        ppb, error = (
            np.array([done.column(ion["ion"], values)[20:] for ion in group]) for values in ("ppb", "ppb_err")
        )
        shares[kind] = (np.abs(ppb - ppb.mean(axis=1, keepdims=True)) <= error).mean(axis=1)
    return shares
