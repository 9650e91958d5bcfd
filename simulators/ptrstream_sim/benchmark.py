"""The workload of PTRwid's paper (Holzinger 2015): 600,000 samples of 0.1 ns and 843 ions up to m/z 820."""

import math
import random
from typing import Any

from ptrstream.chem.formula import parse_ion

LISTED_IONS = 843
_REAGENT_ROWS = 2
_STRONG_PPB = {
    "H4N+": 8.0,
    "CH5O+": 25.0,
    "C2H5O+": 8.0,
    "C3H7O+": 20.0,
    "C5H9+": 15.0,
    "C4H7O+": 6.0,
    "C6H7+": 4.0,
    "C7H9+": 4.0,
    "C10H17+": 4.0,
    "C6H5I+": 4.0,
    "C6H5I2+": 3.0,
}


def _made_up_ions(count: int) -> dict[str, float]:
    """Return protonated CHON molecules with their ppb. Light ones are many and strong, heavy ones weak."""
    draw = random.Random(843).random  # the one method whose sequence Python keeps across versions
    ppb = dict(_STRONG_PPB)
    while len(ppb) < count:
        carbon = 1 + int(15 * draw()) if draw() < 0.85 else 16 + int(30 * draw())
        nitrogen = int(draw() < 0.2)
        oxygen = int(draw() * min(carbon + 1, 3 + carbon // 3))
        double_bonds = int(draw() * min(carbon + 1, 6))
        hydrogen = 2 * (carbon - double_bonds) + nitrogen + 3
        ion = parse_ion(f"C{carbon}H{hydrogen}" + "N" * nitrogen + (f"O{oxygen}" if oxygen else "") + "+")
        if ion.mz <= 820:
            ppb.setdefault(ion.text, 10 ** (2 * draw() - 1.7) * max(math.exp(-ion.mz / 120), 0.02))
    return ppb


def benchmark_settings(listed_ions: int = LISTED_IONS) -> dict[str, Any]:
    """Return the settings of the benchmark's scenario."""
    ions = _made_up_ions(listed_ions - _REAGENT_ROWS)
    return {
        "name": "benchmark",
        "spectra": 3000,
        "detector": {"kind": "tdc", "samples": 600_000, "sample_interval_ns": 0.1, "period_us": 60},
        "axis": {"a": 20_900, "b": -2000, "stored_error_ppm": 30},
        "baseline": {"cps": 106_000},
        "transmission": [(19, 0.25), (33, 0.42), (59, 0.62), (93, 0.8), (137, 0.93), (205, 1.0), (820, 1.0)],
        "source": {"cps": 1e6, "cluster_ratio": 0.03},
        "ions": [{"ion": ion, "ppb": ppb} for ion, ppb in ions.items()],
    }
