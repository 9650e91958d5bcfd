"""Rate constants from a molecule's polarizability and dipole moment, as Jensen 2023 (Sect. 3.1) does."""

from __future__ import annotations

import math

_BOLTZMANN_EV = 8.617333e-5
_EV_PER_DALTON_CM2_S2 = 1.0364269e-12
_AIR_MASS = 28.96
_LOSCHMIDT = 2.6867801e19


def collision_rate(
    polarizability_a3: float,
    dipole_d: float,
    masses: tuple[float, float],
    e_n_td: float,
    temperature_c: float,
    reduced_mobility: float,
) -> float:
    """k in 1e-9 cm3/s for (reagent ion, molecule) `masses`: Langevin's rate times the factor of Su 1994.

    The coefficients are checked through published rate constants, not against his paper.
    """
    ion, molecule = masses
    langevin = 2.342 * math.sqrt(polarizability_a3 * (ion + molecule) / (ion * molecule))
    if not dipole_d:
        return langevin
    kelvin = temperature_c + 273.15
    speed = reduced_mobility * _LOSCHMIDT * e_n_td * 1e-17
    # Wannier's energy of a drifting ion, taken to the centre of mass of the collision.
    drift_ev = 0.5 * (ion + _AIR_MASS) * speed**2 * _EV_PER_DALTON_CM2_S2
    energy_ev = drift_ev * molecule / (ion + molecule) + 1.5 * _BOLTZMANN_EV * kelvin
    tau = dipole_d / math.sqrt(polarizability_a3 * kelvin)
    epsilon = dipole_d / math.sqrt(polarizability_a3 * energy_ev)
    share = math.exp(-2.0 * (epsilon - 1.5)) if epsilon > 1.5 else 1.0
    factor: float = 1.0 + 0.727143 * tau**0.4 * epsilon**2 * share
    if epsilon > 1.5:
        swing = math.sin(0.586920 * (4.97894 + math.log(tau)))
        factor += 3.71823 * (1.0 - share) * swing * tau**0.6 * math.sqrt(epsilon - 0.5)
    return langevin * factor
