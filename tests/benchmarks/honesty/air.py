"""Draw the ions of a crowded spectrum: common compounds, and many weak ones with plausible formulas."""

import math

from ptrstream.chem.formula import parse_ion

# Typical ppb in polluted or indoor air. They are made up, and each draw scatters about them.
COMMON_PPB = {
    "H4N+": 5, "CH2N+": 0.05, "CH3O+": 1, "CH5O+": 8, "H3S+": 0.05, "C3H5+": 2, "C2H4N+": 0.3, "C2H3O+": 3,
    "C3H7+": 1.5, "CH2NO+": 0.1, "C2H5O+": 3, "CH4NO+": 0.2, "CH3O2+": 2, "C2H7O+": 3, "C3H4N+": 0.03,
    "C4H7+": 0.5, "C3H5O+": 0.5, "C4H9+": 1.5, "C3H7O+": 6, "C2H6NO+": 0.1, "C3H10N+": 0.05, "C2H5O2+": 3,
    "C2H7S+": 0.1, "C5H7+": 0.2, "C4H6N+": 0.03, "C4H5O+": 0.15, "C5H9+": 1.5, "C4H7O+": 0.6, "C5H11+": 0.3,
    "C3H5O2+": 0.3, "C4H9O+": 0.6, "C3H7O2+": 0.7, "C3H9O2+": 0.1, "C6H7+": 0.4, "C2H7O3+": 0.1, "C6H9+": 0.6,
    "C5H7O+": 0.1, "C6H11+": 0.4, "C4H5O2+": 0.1, "C5H9O+": 0.15, "C6H13+": 0.1, "C4H7O2+": 0.3,
    "C5H11O+": 0.15, "C4H9O2+": 0.3, "C7H7+": 0.1, "C7H9+": 0.7, "C6H7O+": 0.1, "C7H11+": 0.15,
    "C5H5O2+": 0.1, "C7H13+": 0.15, "C4H3O3+": 0.05, "C6H11O+": 0.1, "C5H9O2+": 0.15, "C6H13O+": 0.08,
    "C8H9+": 0.08, "C7H7O+": 0.1, "C8H11+": 0.5, "C8H13+": 0.1, "C8H15+": 0.08, "C6H6Cl+": 0.02,
    "C8H9O+": 0.05, "C9H13+": 0.2, "C10H9+": 0.04, "C10H15+": 0.1, "C10H17+": 0.6, "C9H15O+": 0.04,
    "C6H5Cl2+": 0.02, "C10H17O+": 0.04, "C15H25+": 0.02, "C6H19O3Si3+": 0.05,
}  # fmt: skip
ALWAYS_LISTED = ("CH2N+", "CH5O+", "C2H5O+", "C3H7O+", "C5H9+", "C4H9O+", "C6H7+", "C7H9+", "C10H17+")

# The range of each further ion of the source, relative to H3O+.
SOURCE_RATIOS = {
    "H7O3+": (1e-5, 3e-3),
    "H9O4+": (1e-6, 1e-4),
    "N2+": (3e-6, 3e-4),
    "HN2+": (1e-5, 1e-3),
    "HO2+": (3e-6, 1e-4),
    "CHO2+": (1e-6, 1e-4),
    "NO2+": (1e-5, 1e-3),
    "H2NO2+": (1e-6, 3e-5),
    "H2O3+": (1e-6, 3e-5),
}

# Each fragment's largest share of its parent. The fragments follow the parent into its plumes.
FRAGMENTS = {
    "C5H9+": {"C3H3+": 0.25, "C3H5+": 0.5},
    "C3H7O+": {"C3H5+": 0.02, "C2H3O+": 0.03, "C3H9O2+": 0.01},
    "C2H5O2+": {"C2H3O+": 0.8},
    "C10H17+": {"C6H9+": 1.0, "C7H11+": 0.1},
    "C8H11+": {"C6H7+": 0.1},
}


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_air(rng, count, highest_mz):
    """Return the ppb of `count` ions, by formula. They span about five orders of magnitude."""
    level = log_uniform(rng, 0.5, 3)
    ppb = {
        ion: level * typical * rng.lognormal(0, 0.7)
        for ion, typical in COMMON_PPB.items()
        if parse_ion(ion).mz < highest_mz
    }
    while len(ppb) < count:
        ion, commonness = _draw_formula(rng, highest_mz)
        if ion.mz < highest_mz and ion.text not in ppb:
            ppb[ion.text] = level * 0.06 * commonness * math.exp(-ion.mz / 120) * rng.lognormal(0, 1.3)
    return ppb


def _draw_formula(rng, highest_mz):
    """Return a protonated molecule or a radical cation, and how strong its kind is beside a CHO ion."""
    carbon = 2 + int(rng.triangular(0, 0.3, 1) * highest_mz / 15)
    oxygen = min(int(rng.choice(7, p=[0.2, 0.25, 0.22, 0.15, 0.1, 0.05, 0.03])), carbon)
    nitrogen = int(rng.choice(3, p=[0.78, 0.19, 0.03]))
    sulfur, radical = int(rng.random() < 0.03), int(rng.random() < 0.06)
    double_bonds = int(rng.integers(0, min(carbon, 2 + carbon // 2) + 1))
    hydrogen = 2 * (carbon - double_bonds) + nitrogen + 3 - radical
    ion = parse_ion(f"C{carbon}H{hydrogen}" + "N" * nitrogen + "O" * oxygen + "S" * sulfur + "+")
    return ion, 0.3 ** (nitrogen + sulfur + radical) * 0.7 ** max(oxygen - 2, 0)
