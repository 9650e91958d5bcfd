"""Normalise count rates to the reagent ions and the pressure (Taipale 2008, Eq. 6), or to another ion."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import summing_kernel
from ptrstream._support.notices import Notices
from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream.model import NO_FLAGS, Basis, Flag, Peak, Signals, Singles
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.own_reagent import OwnReagent
from ptrstream.quantify.reactor import Conditions
from ptrstream.quantify.reagent import ReagentAverage
from ptrstream.quantify.transmission import transmission

NORMAL_CPS = 1e6
NORMAL_PRESSURE_MBAR = 2.0

_DEPLETED = 0.05
# Source ions that a list without formulas may hold above m/z 40: the larger water clusters.
_CLUSTER_MZ = np.array([parse_ion(ion).mz for ion in ("H7O3+", "H9O4+")])


class NormalisationFactors(NamedTuple):
    """An ion of cluster weight w has ``ncps = cps * scale / (1 + w * clusters)``."""

    scale: float
    clusters: float
    """The further reagent ions over the first, with the transmission known before any calibration."""
    error: float
    first_error: float
    """The relative counting errors of all reagent ions, and of the first alone."""
    kinetics: float
    """ncps per ppb for k = 1e-9 cm3/s at a transmission of 1 (Eq. 10); NaN where kinetics cannot tell."""
    flags: Flag
    state: dict[str, float]
    latest: float = 1.0
    latest_error: float = 0.0
    """This spectrum's own reagent signal over the average, and its relative error."""


def normalisation_method(config: Config) -> str:
    return config.normalisation.method or ("none" if config.instrument.preset == "vocus" else "reagent")


class Normaliser:
    """Holds for one basis."""

    def __init__(
        self, config: Config, basis: Basis, columns: Columns, like_vendor: bool, notices: Notices
    ) -> None:
        self.method = "reagent" if like_vendor else normalisation_method(config)
        self._exact = self.method == "reagent" and not like_vendor
        ion = config.normalisation.ion
        self._internal = columns.find_ion(ion, "normalisation.ion", notices) if ion else None
        passed = transmission(columns.points, np.array([r.mz for r in basis.reagents]), nominal=True).tolist()
        self.first_transmission = passed[0] if passed else math.nan
        self.cluster_transmission = passed[1] / passed[0] if len(passed) > 1 else 1.0
        self._weights = [
            r.factor * passed[0] / share for r, share in zip(basis.reagents, passed, strict=True)
        ]
        self._average = None if like_vendor else ReagentAverage()
        self._own = None if basis.counted else OwnReagent()
        self._products = np.array(
            [
                self.first_transmission / (ion.transmission * ion.isotope_fraction) * _is_product(peak)
                for peak, ion in zip(basis.peaks, columns.ions, strict=False)
            ],
            np.float32,
        )

    def keep_averages(self, old: Normaliser) -> None:
        if (old.method, old._weights) == (self.method, self._weights) and self.method != "internal":
            self._average = old._average
            self._own = self._own and (old._own or self._own)

    def normalise(
        self,
        signals: Signals,
        conditions: Conditions | None,
        reactor: Mapping[str, float],
        has_pressure: bool,
    ) -> NormalisationFactors:
        if self._own:
            return self._to_intensity(signals, self._own)
        if self.method == "internal":
            return self._to_internal_standard(signals)
        (total, error, first, first_error), latest, latest_error = self._reagents(signals)
        state = {"reagent_cps": total} if total > 0.0 else {}
        if self.method == "none":
            return NormalisationFactors(1.0, 0.0, 0.0, 0.0, math.nan, NO_FLAGS, state)
        flags = NO_FLAGS if total > 0.0 else Flag.NO_REAGENT
        pressure = NORMAL_PRESSURE_MBAR / reactor.get("pressure_mbar", math.nan) if has_pressure else 1.0
        scale = NORMAL_CPS / first * pressure
        if self._exact and total > 0.0 and (used := _known_sum(signals.cps, self._products) / total) > 0.0:
            # Eq. 1 in its exact form: the reagent left over is exp(-sum of k [R] t) of what came in.
            scale *= math.log1p(used) / used
            state["depletion"] = used / (1.0 + used)
            if state["depletion"] > _DEPLETED:
                flags |= Flag.REAGENT_DEPLETED
        kinetics = math.nan
        if conditions:
            # 1e-9 for ppb, and 1e-9 for the unit of k.
            yield_per_ppb = 1e-18 * conditions.reaction_time_s * conditions.density
            kinetics = NORMAL_CPS * pressure * yield_per_ppb / self.first_transmission
        clusters = total / first - 1.0
        return NormalisationFactors(
            scale, clusters, error, first_error, kinetics, flags, state, latest / total, latest_error / total
        )

    def _to_intensity(self, signals: Signals, own: OwnReagent) -> NormalisationFactors:
        """A plain ratio. Intensities of different ions share no scale that would tell the depletion."""
        if self.method != "internal":
            factors = np.array([reagent.factor for reagent in signals.basis.reagents])
            read = float(signals.reagent_cps @ factors), math.hypot(*(signals.reagent_cps_err * factors))
        elif self._internal is not None:
            read = signals.cps.item(self._internal), signals.cps_err.item(self._internal)
        else:
            read = math.nan, math.nan
        total, error = own.add(*read)
        state = {"reagent_cps": total} if total > 0.0 else {}
        if self.method == "none":
            return NormalisationFactors(1.0, 0.0, 0.0, 0.0, math.nan, NO_FLAGS, state)
        # Where no reagent ion is named, none is missing.
        is_lost = not state and (self.method == "internal" or bool(signals.basis.reagents))
        flags = Flag.NO_REAGENT if is_lost else NO_FLAGS
        return NormalisationFactors(NORMAL_CPS / total, 0.0, error, error, math.nan, flags, state, 1.0, error)

    def _reagents(self, signals: Signals) -> tuple[tuple[float, float, float, float], float, float]:
        """Averaged: all reagent ions and their relative error, then the same of the first alone.

        After those, this spectrum's own sum and its error.
        """
        rates = [
            cps * weight for cps, weight in zip(signals.reagent_cps.tolist(), self._weights, strict=True)
        ]
        variances = [
            (e * weight) ** 2
            for e, weight in zip(signals.reagent_cps_err.tolist(), self._weights, strict=True)
        ]
        total, variance = sum(rates), sum(variances)
        if self._average is None:
            error = math.sqrt(variance) / total if total > 0.0 else math.nan
            return (
                (total, error, total, error) if total > 0.0 else (math.nan,) * 4,
                total,
                math.sqrt(variance),
            )
        first = (rates[0], variances[0]) if rates else None
        average = self._average.add(signals.time_ns, signals.duration_s, total, variance, first)
        return average, total, math.sqrt(variance)

    def _to_internal_standard(self, signals: Signals) -> NormalisationFactors:
        rate = error = math.nan
        if self._internal is not None and self._average:
            cps, cps_err = signals.cps.item(self._internal), signals.cps_err.item(self._internal)
            rate, error, _, _ = self._average.add(signals.time_ns, signals.duration_s, cps, cps_err**2)
        if not rate > 0.0:
            return NormalisationFactors(math.nan, 0.0, error, error, math.nan, Flag.NO_REAGENT, {})
        return NormalisationFactors(
            NORMAL_CPS / rate, 0.0, error, error, math.nan, NO_FLAGS, {"reagent_cps": rate}
        )


@summing_kernel
def _known_sum(values: Singles, factors: Singles) -> float:
    total = 0.0
    for i in range(min(values.size, factors.size)):
        total += 0.0 if math.isnan(values[i]) else values[i] * factors[i]
    return total


def _is_product(peak: Peak) -> bool:
    """Whether an ion is made at the reagent's cost, and not already counted with its main isotopologue."""
    if peak.ion:
        return "[" not in peak.ion and any(atom[0] == "C" for atom in parse_ion(peak.ion).atoms)
    return peak.mz > 40.0 and not peak.summed and np.abs(_CLUSTER_MZ - peak.mz).min() > 0.01
