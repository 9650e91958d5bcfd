"""Each column's sensitivity: measured, given, from a curve through the standards, or from kinetics."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.model import Floats, Mask, Origin
from ptrstream.quantify.calibration.standard import GasCalibration
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.normalise import Normaliser
from ptrstream.quantify.sensitivity.curve import CurveFit, SensitivityCurve
from ptrstream.quantify.sensitivity.standards import Standards
from ptrstream.quantify.transmission import beyond

# Relative accuracies that the data cannot give. They are conventions of ours, not published figures.
_K_ACCURACY, _ASSUMED_K_ACCURACY, _TRANSMISSION_ACCURACY = 0.2, 0.5, 0.25
_PRIMARY_AND_CLUSTER_MZ = np.array([19.0, 37.0])
_CLUSTER_ROUNDS, _CLUSTER_TOLERANCE = 50, 1e-6


class Sensitivities:
    """The sensitivity of every column. It is valid until the next calibration.

    Each is ``fixed + kinetic * NormalisationFactors.kinetics``, in ncps per ppb. All start from kinetics.
    Better sources then replace that, in this order: the curve, the peak list, the laboratory, the standard.
    The arrays have the shape (columns,), but for `term_factors`.
    """

    def __init__(
        self,
        config: Config,
        columns: ResultColumns,
        normaliser: Normaliser,
        calibrations: Sequence[GasCalibration],
        notices: Notices,
    ) -> None:
        ions, size = columns.ions, columns.mz.size
        standards = Standards(config.sensitivity, columns, calibrations, notices)
        fit = CurveFit(config.sensitivity, columns, standards, normaliser.first_transmission, notices)
        cluster_scale = 1.0
        if given := config.normalisation.cluster_transmission:
            cluster_scale = normaliser.cluster_transmission / given
        elif config.sensitivity.method == "taipale" and columns.hydronium:
            cluster_scale = _iterate_cluster_scale(standards, fit)
        self.weights = np.array([ion.cluster_weight for ion in ions], np.float64) * cluster_scale
        """The cluster weights, corrected for the cluster's transmission as it is now known."""
        self.cluster_transmission = normaliser.cluster_transmission / cluster_scale
        self.time_ns, self._notices = standards.time_ns, notices
        self.curve: dict[str, Any] = {}
        """The fitted curve, as JSON values."""

        self._theory = columns.k * columns.yields * columns.fraction
        self.fixed, self.kinetic = np.zeros(size), self._theory.copy()
        self.origin = np.where(columns.k_assumed, Origin.ASSUMED_K, Origin.KINETICS).astype(np.uint8)
        k_accuracy = np.where(columns.k_assumed, _ASSUMED_K_ACCURACY, _K_ACCURACY)
        self.accuracy = np.hypot(k_accuracy, _TRANSMISSION_ACCURACY)
        self.beyond: Mask = beyond(columns.points, columns.mz)
        transmissions = np.array([ion.transmission * ion.isotope_fraction for ion in ions], np.float64)

        value, error, line = standards.at(cluster_scale)
        if line:
            self.curve["laboratory"] = {"slope": line.slope, "offset": line.offset}
        if not columns.counted:
            # Both kinetics and the curves are those of a drift tube.
            self.origin[:], self.beyond[:] = Origin.NONE, False
        elif curve := fit.fit(value, error):
            self._apply_curve(
                curve, columns, standards.kinetics, np.hypot(k_accuracy, config.standard.accuracy)
            )
            self.curve |= {"method": config.sensitivity.method} | _curve_record(curve, columns, value)
            self.curve["cluster_transmission"] = self.cluster_transmission
            transmissions *= curve.model.transmission(columns.mz)
        listed = np.array([(ion.sensitivity or math.nan) / ion.multiplier for ion in ions], np.float64)
        accuracy = np.hypot(error / value, config.standard.accuracy)
        self._set(np.isfinite(listed), listed, np.full(size, np.nan), Origin.LIST)
        self._set(np.isfinite(value), value, accuracy, Origin.LABORATORY)
        self._set(standards.measured, value, accuracy, Origin.STANDARD)
        self._is_direct: Mask = np.isfinite(listed) | np.isfinite(value)
        self._by_kinetics = self.kinetic != 0.0

        self._humidity: dict[int, tuple[Floats, Floats]] = {}
        for column, points in columns.humidity_curves.items():
            x, y = np.array(points).T
            # A measured sensitivity holds at the humidity of its calibration, any other where y is 1.
            reference = np.interp(standards.humidity[column], x, y) if standards.measured[column] else 1.0
            self._humidity[column] = (x, y / reference)

        # Taipale's Eq. 12: without a standard, each product ion counts by its own transmission.
        added = (columns.term_factor > 0.0) & ~self._is_direct[columns.term_column]
        self.term_factors = columns.term_factor * np.where(
            added, transmissions[columns.term_column] / transmissions[columns.term_ion], 1.0
        )

    def at(self, kinetics: float, humidity: float) -> Floats:
        """Return the sensitivities under these conditions, in ncps per ppb. NaN where there is none."""
        if math.isnan(kinetics):
            sensitivity = np.where(self._by_kinetics, np.nan, self.fixed)
        else:
            sensitivity = self.kinetic * kinetics
            sensitivity += self.fixed
        for column, (x, y) in self._humidity.items():
            sensitivity[column] *= (share := np.interp(humidity, x, y))
            if math.isnan(share):
                self._notices.add(
                    ["some compounds have no ppb while the humidity is unknown; see humidity.channel"]
                )
        return sensitivity

    def theory(self, kinetics: float) -> Floats:
        """Return the sensitivities from kinetics alone (Taipale 2008, Eq. 10)."""
        return self._theory * kinetics

    def _set(self, which: Mask, value: Floats, accuracy: Floats, origin: Origin) -> None:
        self.fixed[which], self.kinetic[which], self.beyond[which] = value[which], 0.0, False
        self.accuracy[which], self.origin[which] = accuracy[which], origin

    def _apply_curve(
        self, curve: SensitivityCurve, columns: ResultColumns, kinetics: float, accuracy: Floats
    ) -> None:
        mz, assumed = columns.mz, columns.k_assumed
        # Standards of unknown k say nothing about a compound whose k is known.
        which = assumed if assumed[curve.used].any() else np.ones(mz.size, np.bool_)
        self._set(which, curve.sensitivity, np.hypot(accuracy, curve.model.error(mz)), Origin.CURVE)
        self.origin[assumed] = Origin.ASSUMED_K
        self.beyond |= which & ((mz < mz[curve.used].min() - 0.5) | (mz > mz[curve.used].max() + 0.5))
        # Where the reactor is known, the estimates follow it as kinetics would.
        if math.isfinite(kinetics):
            self.fixed[which], self.kinetic[which] = 0.0, curve.sensitivity[which] / kinetics


def _iterate_cluster_scale(standards: Standards, fit: CurveFit) -> float:
    """Return the factor on the cluster weights (Taipale 2008, Sect. 2.4.1).

    The fit is repeated until the curve gives back the cluster's transmission that was used to normalise.
    """
    scale = 1.0
    for _ in range(_CLUSTER_ROUNDS):
        if (curve := fit.fit(*standards.at(scale)[:2])) is None:
            break
        primary, cluster = curve.model.transmission(_PRIMARY_AND_CLUSTER_MZ).tolist()
        last, scale = scale, primary / cluster
        if abs(scale / last - 1.0) < _CLUSTER_TOLERANCE:
            break
    return scale


def _curve_record(curve: SensitivityCurve, columns: ResultColumns, value: Floats) -> dict[str, Any]:
    """Return the curve as JSON. A residual is estimated over measured, less 1 (Jensen 2023, Fig. 3)."""
    names = [ion.name for ion in columns.ions]
    misfit = curve.sensitivity / value - 1.0
    known = np.flatnonzero(np.isfinite(value)).tolist()
    return curve.model.record | {
        "residuals": {names[c]: round(misfit.item(c), 4) for c in known if not columns.summed[c]},
        "excluded": [names[c] for c in known if not curve.used[c]],
        "fractions": {names[c]: round(curve.fraction.item(c), 4) for c in columns.products},
    }
