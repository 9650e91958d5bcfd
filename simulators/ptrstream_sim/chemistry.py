"""Calculate the rate of each isotopologue at the detector from the mixing ratios in the drift tube."""

import math

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues, monoisotopic_fraction
from ptrstream.model import Floats, Reagent
from ptrstream_sim.scenario import REAGENT_NAMES, Ion, Reactor, Scenario, with_one_13c

BOLTZMANN_J_PER_K = 1.380649e-23
# Benzene and toluene do not react with the water cluster (Taipale 2008, Sect. 2.4.1).
_ONLY_WITH_HYDRONIUM = ("C6H7+", "C7H9+")


def number_density_per_cm3(pressure_mbar: float, temperature_c: float) -> float:
    """Return the number density of an ideal gas."""
    return pressure_mbar * 100 / (BOLTZMANN_J_PER_K * (temperature_c + 273.15)) * 1e-6


def e_n_td(reactor: Reactor) -> float:
    """Return the reduced electric field E/N, in Townsend."""
    density = number_density_per_cm3(reactor.pressure_mbar, reactor.temperature_c)
    return reactor.voltage_v / reactor.length_cm / density * 1e17


def reaction_time_s(reactor: Reactor) -> float:
    """Return the time that a reagent ion takes to cross the drift tube (Taipale 2008, Eq. 2)."""
    standard = number_density_per_cm3(1013.25, 0.0)
    return reactor.length_cm / (reactor.reduced_mobility * standard * e_n_td(reactor) * 1e-17)


def transmission(points: tuple[tuple[float, float], ...], mz: Floats) -> Floats:
    """Return the transmission at `mz`: a PCHIP through `points`, or without them the TOF's duty cycle."""
    if not points:
        return np.sqrt(mz)
    from scipy.interpolate import PchipInterpolator

    x, y = np.array(points).T
    return np.asarray(PchipInterpolator(x, y)(np.clip(mz, x[0], x[-1])), dtype=np.float64)


def _isotopologues(ion: Ion) -> tuple[tuple[float, float], ...]:
    """Return the m/z and the relative abundance of an ion's further lines."""
    if ion.isotopes_like:
        shift = ion.exact_mz - parse_ion(ion.isotopes_like).mz
        return tuple((mz + shift, abundance) for mz, abundance in isotopologues(ion.isotopes_like))
    return isotopologues(ion.ion) if ion.ion else ()


class Chemistry:
    """The reactions in the drift tube.

    Arrays of ions hold the scenario's ions, and then those of the ion source. A line is one isotopologue.
    """

    def __init__(self, scenario: Scenario) -> None:
        ions, source, reactor = scenario.ions, scenario.source, scenario.reactor
        from_source = (*REAGENT_NAMES[:4], *source.other_ions) if source.cps else ()
        self.names = (*(ion.name for ion in ions), *from_source)
        formulas = (*(ion.ion or ion.isotopes_like for ion in ions), *from_source)
        patterns = (*map(_isotopologues, ions), *map(isotopologues, from_source))
        mz = np.array([ion.exact_mz for ion in ions] + [parse_ion(ion).mz for ion in from_source])
        lines = [
            (owner, line_mz, abundance)
            for owner, pattern in enumerate(patterns)
            for line_mz, abundance in ((mz[owner], 1.0), *pattern)
        ]
        owners, self.line_mz, abundances = np.array(lines, dtype=np.float64).reshape(-1, 3).T.copy()
        self.line_owner = owners.astype(np.int64)
        """For each line, the position of its ion in `names`."""
        listed = transmission(scenario.transmission, mz)
        # Each isotopologue is transmitted as its own m/z is, not as its parent's.
        self._line_share = (
            abundances * transmission(scenario.transmission, self.line_mz) / listed[self.line_owner]
        )
        self._detected = listed * [monoisotopic_fraction(ion) if ion else 1.0 for ion in formulas]
        ratios = np.array(
            [1.0, source.cluster_ratio, source.o2_ratio, source.no_ratio, *source.other_ions.values()]
        )
        self._source_cps = source.cps * ratios[: len(from_source)]
        density = number_density_per_cm3(reactor.pressure_mbar, reactor.temperature_c)
        k_cm3_per_s = np.array([ion.k for ion in ions]) * 1e-9
        self._reacted_per_ppb = k_cm3_per_s * density * 1e-9 * reaction_time_s(reactor)
        self._cluster_weight = np.array(
            [
                float(ion.ion not in _ONLY_WITH_HYDRONIUM)
                if ion.cluster_weight is None
                else ion.cluster_weight
                for ion in ions
            ]
        )
        self._humidity_loss = np.array([ion.humidity_loss for ion in ions])
        self._fragments = [
            (parent, self.names.index(name), share)
            for parent, ion in enumerate(ions)
            for name, share in ion.fragments.items()
        ]
        self.reagent_lines: dict[str, int] = {}
        """The line of each reagent ion's 18O isotopologue, by its name."""
        reagents = []
        for name, parent, present in zip(REAGENT_NAMES[4:], from_source, ratios > 0, strict=False):
            if present:
                heavy_mz = parse_ion(name).mz
                line = self.reagent_lines[name] = self._line_of(parent, heavy_mz)
                reagents.append(
                    Reagent(heavy_mz, float(1 / (abundances[line] * monoisotopic_fraction(parent))))
                )
        self.reagents = tuple(reagents)
        self.carbon_13_lines = {
            heavy: self._line_of(ion.name, parse_ion(heavy).mz)
            for ion in ions
            if ion.listed_13c and ion.ion and (heavy := with_one_13c(ion.ion))
        }
        """The line of each listed 13C isotopologue, by its formula."""

    def _line_of(self, name: str, mz: float) -> int:
        """Return the line of the ion `name` that is nearest to `mz`."""
        others = self.line_owner != self.names.index(name)
        return int(np.argmin(np.abs(self.line_mz - mz) + others))

    def rates(
        self,
        ppb: Floats,
        given_cps: Floats,
        source_level: float,
        humidity: float = 1.0,
        efficiency: float = 1.0,
    ) -> Floats:
        """Return the cps of each ion's listed isotopologue (Taipale 2008, Eq. 1 in its exact form, Eq. 4).

        H3O+ and its cluster each react and are used up; the source's other ions take no part.
        """
        count = len(ppb)
        cps = np.concatenate([given_cps, self._source_cps]) * source_level
        if not self._source_cps.size:
            return cps
        cps[count + 1] *= humidity
        reacted = self._reacted_per_ppb * ppb * efficiency / (1.0 + self._humidity_loss * humidity)
        products = np.zeros(count)
        for reagent, shares in ((count, reacted), (count + 1, reacted * self._cluster_weight)):
            if (total := float(shares.sum())) > 0:
                products += cps[reagent] / self._detected[reagent] * -math.expm1(-total) * shares / total
                cps[reagent] *= math.exp(-total)
        whole = products.copy()
        for parent, fragment, share in self._fragments:
            products[parent] -= share * whole[parent]
            products[fragment] += share * whole[parent]
        cps[:count] += products * self._detected[:count]
        return cps

    def line_rates(self, cps: Floats) -> Floats:
        """Return the cps of every line in `line_mz`, from the `cps` of the ions."""
        rates: Floats = cps[self.line_owner] * self._line_share
        return rates
