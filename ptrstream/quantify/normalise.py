"""Normalise count rates to the reagent ions and the pressure (Taipale 2008, Eq. 6), or to another ion.

There are three methods: ``reagent``, ``internal`` (an internal standard) and ``none``.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import summing_kernel
from ptrstream._support.notices import Notices
from ptrstream.chem.formula import parse_ion
from ptrstream.config import Config
from ptrstream.model import NO_FLAGS, Basis, Flag, Peak, Result, Signals, Singles
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.intensity_reagent import IntensityReagent
from ptrstream.quantify.reactor import DriftConditions
from ptrstream.quantify.reagent import NO_REAGENT, ReagentAverage, ReagentMean, ReagentSum, sum_reagents
from ptrstream.quantify.transmission import transmission

NORMAL_CPS = 1e6
NORMAL_PRESSURE_MBAR = 2.0

# Results are flagged when more than this share of the reagent ions has reacted.
_LARGEST_DEPLETION = 0.05
# In a list without formulas, all peaks above this m/z but the larger water clusters count as product ions.
_LIGHTEST_PRODUCT_MZ = 40.0
_CLUSTER_MZ = np.array([parse_ion(ion).mz for ion in ("H7O3+", "H9O4+")])
_SAME_MZ = 0.01


class NormalisationFactors(NamedTuple):
    """The normalisation of one spectrum.

    An ion of cluster weight w has ``ncps = cps * scale / (1 + w * clusters)``.
    """

    scale: float
    """From cps to ncps, for an ion that is made by the first reagent ion alone."""
    clusters: float
    """The further reagent ions over the first, with the transmission known before any calibration."""
    error: float
    first_error: float
    """The relative counting errors of all reagent ions, and of the first alone."""
    kinetics: float
    """The sensitivity in ncps per ppb for k = 1e-9 cm3/s at a transmission of 1 (Eq. 10). NaN if unknown."""
    flags: Flag
    state: dict[str, float]
    """Entries for `Result.instrument`: ``reagent_cps`` and ``depletion``, where they are known."""
    latest: float = 1.0
    latest_error: float = 0.0
    """This spectrum's own reagent signal and its error, both over the average."""


def normalisation_method(method: str | None, preset: str | None) -> str:
    """Return the method in use, from the settings ``normalisation.method`` and ``instrument.preset``."""
    return method or ("none" if preset == "vocus" else "reagent")


def reference_signal(
    method: str, signals: Signals | Result, reagent_weights: Sequence[float], internal: int | None
) -> ReagentSum:
    """Return the signal that one spectrum is normalised to, before any averaging.

    Args:
        reagent_weights: The factor for each reagent ion.
        internal: The column of the internal standard, or None if it is not in the peak list.
    """
    if method != "internal":
        return sum_reagents(signals.reagent_cps, signals.reagent_cps_err, reagent_weights)
    if internal is None:
        return ReagentSum(math.nan, math.nan, math.nan, math.nan)
    cps, variance = signals.cps.item(internal), signals.cps_err.item(internal) ** 2
    return ReagentSum(cps, variance, cps, variance)


class Normaliser:
    """Gives the normalisation factors of each spectrum. It is valid for one basis.

    With `like_vendor`, the reagent signal is neither averaged nor corrected for depletion.
    """

    def __init__(
        self, config: Config, basis: Basis, columns: ResultColumns, like_vendor: bool, notices: Notices
    ) -> None:
        configured = normalisation_method(config.normalisation.method, config.instrument.preset)
        self.method = "reagent" if like_vendor else configured
        self._like_vendor = like_vendor
        ion = config.normalisation.ion
        self._internal = columns.find_ion(ion, "normalisation.ion", notices) if ion else None
        reagent_mz = np.array([reagent.mz for reagent in basis.reagents])
        transmissions = transmission(columns.points, reagent_mz, nominal=True).tolist()
        self.first_transmission = transmissions[0] if transmissions else math.nan
        self.cluster_transmission = transmissions[1] / transmissions[0] if len(transmissions) > 1 else 1.0
        """The transmission of the second reagent ion over that of the first."""
        self._reagent_weights = [
            reagent.factor * transmissions[0] / own
            for reagent, own in zip(basis.reagents, transmissions, strict=True)
        ]
        self._average = ReagentAverage()
        self._intensity = None if basis.counted else IntensityReagent()
        self._product_weights = np.array(
            [
                self.first_transmission / (ion.transmission * ion.isotope_fraction) * _is_product(peak)
                for peak, ion in zip(basis.peaks, columns.ions, strict=False)
            ],
            np.float32,
        )
        """From each listed ion's cps to the reagent cps that it has used up."""

    def keep_averages(self, old: Normaliser) -> None:
        """Carry on with the running means of `old`, if they are of the same signal."""
        same = (old.method, old._reagent_weights) == (self.method, self._reagent_weights)
        if same and self.method != "internal":
            self._average = old._average
            if self._intensity and old._intensity:
                self._intensity = old._intensity

    def normalise(
        self,
        signals: Signals,
        conditions: DriftConditions | None,
        reactor: Mapping[str, float],
        has_pressure: bool,
    ) -> NormalisationFactors:
        """Return the factors for the next spectrum.

        Args:
            conditions: Those of the drift tube, or None if they are incomplete.
            reactor: The reactor quantities that are known; see `Reactor.read`.
            has_pressure: Whether the instrument has a pressure. If not, rates are not normalised to it.
        """
        if self._intensity:
            return self._to_intensity(signals, self._intensity)
        latest = reference_signal(self.method, signals, self._reagent_weights, self._internal)
        mean = self._mean(signals, latest)
        if self.method != "reagent":
            return self._plain_ratio(mean.cps, mean.error, Flag.NO_REAGENT)

        state = {"reagent_cps": mean.cps} if mean.cps > 0.0 else {}
        flags = NO_FLAGS if state else Flag.NO_REAGENT
        pressure = NORMAL_PRESSURE_MBAR / reactor.get("pressure_mbar", math.nan) if has_pressure else 1.0
        scale = NORMAL_CPS / mean.first_cps * pressure
        if state and not self._like_vendor:
            products_per_reagent = _weighted_nansum(signals.cps, self._product_weights) / mean.cps
            if products_per_reagent > 0.0:
                # Eq. 1 in its exact form: the reagent left over is exp(-sum of k [R] t) of what came in.
                scale *= math.log1p(products_per_reagent) / products_per_reagent
                state["depletion"] = products_per_reagent / (1.0 + products_per_reagent)
                if state["depletion"] > _LARGEST_DEPLETION:
                    flags |= Flag.REAGENT_DEPLETED
        kinetics = math.nan
        if conditions:
            # 1e-9 for ppb, and 1e-9 for the unit of k.
            yield_per_ppb = 1e-18 * conditions.reaction_time_s * conditions.density
            kinetics = NORMAL_CPS * pressure * yield_per_ppb / self.first_transmission
        return NormalisationFactors(
            scale=scale,
            clusters=mean.cps / mean.first_cps - 1.0,
            error=mean.error,
            first_error=mean.first_error,
            kinetics=kinetics,
            flags=flags,
            state=state,
            latest=latest.cps / mean.cps,
            latest_error=math.sqrt(latest.variance) / mean.cps,
        )

    def _mean(self, signals: Signals, latest: ReagentSum) -> ReagentMean:
        if not self._like_vendor:
            return self._average.add(signals.time_ns, signals.duration_s, latest)
        error = latest.relative_error
        return ReagentMean(latest.cps, error, latest.cps, error) if latest.cps > 0.0 else NO_REAGENT

    def _to_intensity(self, signals: Signals, reagent: IntensityReagent) -> NormalisationFactors:
        """Intensities of different ions share no scale, so neither transmission nor depletion applies."""
        factors = [ion.factor for ion in signals.basis.reagents]
        latest = reference_signal(self.method, signals, factors, self._internal)
        intensity, error = reagent.add(latest.cps, math.sqrt(latest.variance))
        # Where no reagent ion is named, none is missing.
        if_missing = Flag.NO_REAGENT if factors or self.method == "internal" else NO_FLAGS
        ratio = self._plain_ratio(intensity, error, if_missing)
        return ratio._replace(latest_error=ratio.error)

    def _plain_ratio(self, cps: float, error: float, if_missing: Flag) -> NormalisationFactors:
        """Return factors that only divide by `cps`, or that change nothing if the method is ``none``."""
        state = {"reagent_cps": cps} if cps > 0.0 else {}
        if self.method == "none":
            return NormalisationFactors(1.0, 0.0, 0.0, 0.0, math.nan, NO_FLAGS, state)
        flags = NO_FLAGS if state else if_missing
        return NormalisationFactors(NORMAL_CPS / cps, 0.0, error, error, math.nan, flags, state)


@summing_kernel
def _weighted_nansum(values: Singles, weights: Singles) -> float:
    """Return ``np.nansum(values * weights)``, summed in double precision."""
    total = np.float64(0.0)
    for i in range(min(values.size, weights.size)):
        total += 0.0 if math.isnan(values[i]) else values[i] * weights[i]
    return float(total)


def _is_product(peak: Peak) -> bool:
    """Return whether an ion uses up reagent ions, and is not already counted with its main isotopologue."""
    if peak.ion:
        return "[" not in peak.ion and any(atom[0] == "C" for atom in parse_ion(peak.ion).atoms)
    return (
        peak.mz > _LIGHTEST_PRODUCT_MZ and not peak.summed and np.abs(_CLUSTER_MZ - peak.mz).min() > _SAME_MZ
    )
