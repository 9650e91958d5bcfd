"""Rate constants from a molecule's polarizability and dipole moment, as Jensen 2023 (Sect. 3.1) does."""

import math

_BOLTZMANN_EV = 8.617333e-5
_EV_PER_DALTON_CM2_S2 = 1.0364269e-12
_AIR_MASS = 28.96
_LOSCHMIDT = 2.6867801e19
_TOWNSEND_V_CM2 = 1e-17
# Langevin's rate in 1e-9 cm3/s, for a polarizability of 1 cubic angstrom and a reduced mass of 1 Da.
_LANGEVIN = 2.342
# The coefficients of Su 1994. They are checked through published rate constants, not against his paper.
_SU_C1, _SU_C2, _SU_C3, _SU_C4 = 0.727143, 3.71823, 0.586920, 4.97894


def collision_rate(
    polarizability_a3: float,
    dipole_d: float,
    masses: tuple[float, float],
    e_n_td: float,
    temperature_c: float,
    reduced_mobility: float,
) -> float:
    """Return k in 1e-9 cm3/s: Langevin's rate times the factor of Su 1994 for a polar molecule.

    Args:
        polarizability_a3: The molecule's, in cubic angstroms.
        dipole_d: The molecule's dipole moment, in debye.
        masses: Those of the reagent ion and of the molecule, in Da.
        reduced_mobility: The reagent ion's, in cm2/(V s).
    """
    ion, molecule = masses
    langevin = _LANGEVIN * math.sqrt(polarizability_a3 * (ion + molecule) / (ion * molecule))
    if not dipole_d:
        return langevin
    kelvin = temperature_c + 273.15
    speed_cm_s = reduced_mobility * _LOSCHMIDT * e_n_td * _TOWNSEND_V_CM2
    # Wannier's energy of a drifting ion, taken to the centre of mass of the collision.
    drift_ev = 0.5 * (ion + _AIR_MASS) * speed_cm_s**2 * _EV_PER_DALTON_CM2_S2
    energy_ev = drift_ev * molecule / (ion + molecule) + 1.5 * _BOLTZMANN_EV * kelvin
    tau = dipole_d / math.sqrt(polarizability_a3 * kelvin)
    epsilon = dipole_d / math.sqrt(polarizability_a3 * energy_ev)
    damping = math.exp(-2.0 * (epsilon - 1.5)) if epsilon > 1.5 else 1.0
    factor: float = 1.0 + _SU_C1 * tau**0.4 * epsilon**2 * damping
    if epsilon > 1.5:
        sine = math.sin(_SU_C3 * (_SU_C4 + math.log(tau)))
        factor += _SU_C2 * (1.0 - damping) * sine * tau**0.6 * math.sqrt(epsilon - 0.5)
    return langevin * factor
