"""Estimate the sensitivity of every column from a curve through the standards."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config.sections.calibration import SensitivityConfig
from ptrstream.model import Floats, Mask
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.sensitivity.standards import Standards
from ptrstream.quantify.sensitivity.taipale_curve import QUADRUPOLE_SHARES, fit_taipale
from ptrstream.quantify.sensitivity.toolkit import fit_toolkit
from ptrstream.quantify.transmission import transmission

# Known to fragment (Taipale 2008, Table 2 and Sect. 3.1; Jensen 2023, Sect. 3): ethanol, isoprene, hexanal
# and hexenol, mono- and sesquiterpenes, D5.
_FRAGMENTING = ("C2H7O+", "C5H9+", "C6H13O+", "C10H17+", "C15H25+", "C10H31O5Si5+")
# Such a compound is still used if it lies less than this share below the curve through the others.
_LOSS_TO_FRAGMENTS = 0.05
_LEAST_TAIPALE_STANDARDS = 3
_STANDARDS_PER_OUTLIER, _MOST_OUTLIERS = 5, 8
# An outlier is off the curve by this share, and off the curve without it by this many errors.
_OUTLIER_MISFIT, _OUTLIER_SIGMAS = 0.15, 4.0
_FRACTION_ROUNDS, _FRACTION_TOLERANCE = 8, 2e-3
_HYDRONIUM_MZ = 19.0


class CurveModel(NamedTuple):
    """A fitted curve, by either method. All of it is relative to the transmission known beforehand."""

    sensitivity: Callable[[Floats, Floats], Floats]
    """From m/z and k to ncps per ppb, for all product ions together."""
    transmission: Callable[[Floats], Floats]
    error: Callable[[Floats], Floats]
    """From m/z to the transmission, and to its relative error."""
    record: dict[str, Any]
    """The parameters, for the calibration's event."""


class SensitivityCurve(NamedTuple):
    """A fitted curve with its values. The arrays have the shape (columns,)."""

    model: CurveModel
    used: Mask
    """The standards that it is fitted to."""
    sensitivity: Floats
    fraction: Floats


class CurveFit:
    """Chooses the standards, and fits a curve to them by the configured method.

    `first_transmission` is the transmission known beforehand for the first reagent ion.
    """

    def __init__(
        self,
        settings: SensitivityConfig,
        columns: ResultColumns,
        standards: Standards,
        first_transmission: float,
        notices: Notices,
    ) -> None:
        self._settings, self._columns, self._standards = settings, columns, standards
        self._first_transmission, self._notices = first_transmission, notices

    def fit(self, value: Floats, error: Floats) -> SensitivityCurve | None:
        """Return the curve, or None if the standards allow none. A notice then says why.

        Args:
            value: The measured sensitivities in ncps per ppb, shape (columns,). NaN where there is none.
            error: Their errors.
        """
        columns = self._columns
        use = self._standards.for_curve & np.isfinite(value)
        if self._settings.method == "kinetics" or not self._standards.measured.any():
            return None
        fragmenting = use & ~columns.fraction_given & [ion.ion in _FRAGMENTING for ion in columns.ions]
        use &= ~fragmenting
        if (use & ~columns.k_assumed).any():
            use, fragmenting = use & ~columns.k_assumed, fragmenting & ~columns.k_assumed
        if why := self._why_impossible(use):
            self._notices.add([f"there is no curve for compounds without a standard: {why}"])
            return None
        if columns.k_assumed[use].any():
            self._notices.add(["no standard has a known k, so the curve serves only ions without one"])
        curve = self._fit_with_fractions(use, value, error)
        if self._settings.method == "toolkit":
            # Fragmenting only lowers a sensitivity, so one that is not low has lost nothing.
            intact = fragmenting & (value > (1.0 - _LOSS_TO_FRAGMENTS) * curve.sensitivity)
            if intact.any():
                curve = self._fit_with_fractions(use | intact, value, error)
            curve = self._without_outliers(curve, value, error)
        return curve

    def _why_impossible(self, use: Mask) -> str:
        if not use.any():
            return (
                "every standard is excluded, a sum, dependent on humidity, or fragments by an unknown share"
            )
        if self._settings.method != "taipale":
            return ""
        if math.isnan(self._standards.kinetics):
            return (
                'the method "taipale" needs normalisation to the reagent ions and the reactor\'s length, '
                'voltage, pressure and temperature during the calibration; "toolkit" needs neither'
            )
        if use.sum() < _LEAST_TAIPALE_STANDARDS:
            return f'the method "taipale" needs {_LEAST_TAIPALE_STANDARDS} standards of known k and fraction'
        return ""

    def _without_outliers(self, curve: SensitivityCurve, value: Floats, error: Floats) -> SensitivityCurve:
        """Leave out a standard that the others contradict, as the Toolkit's user does by hand."""
        for _ in range(min(int(curve.used.sum()) // _STANDARDS_PER_OUTLIER, _MOST_OUTLIERS)):
            misfit = np.where(curve.used, np.abs(np.log(curve.sensitivity / value)), 0.0)
            if not misfit[worst := int(misfit.argmax())] > _OUTLIER_MISFIT:
                break
            rest = self._fit_with_fractions(curve.used & (np.arange(value.size) != worst), value, error)
            misfit_without = np.log(rest.sensitivity / value)
            expected_error = math.hypot(
                rest.model.record["k_scatter"],
                rest.model.error(self._columns.mz[[worst]]).item(),
                error[worst] / value[worst],
            )
            if not abs(misfit_without[worst]) > _OUTLIER_SIGMAS * expected_error:
                break
            name, curve = self._columns.ions[worst].name, rest
            self._notices.add(
                [f"the standard {name!r} is too far off the curve to shape it; check its ppb and k"]
            )
        return curve

    def _fit_with_fractions(self, use: Mask, value: Floats, error: Floats) -> SensitivityCurve:
        """Fit in rounds, as fractions and transmission depend on each other (Jensen 2023, Sect. 3.1.2)."""
        columns = self._columns
        fraction = columns.fraction.copy()
        for _ in range(_FRACTION_ROUNDS):
            # The duty cycle is in `yields`: divided out here, and multiplied in again once, below.
            divisor = (columns.yields * fraction)[use]
            model = self._fit_model(
                columns.mz[use], columns.k[use], value[use] / divisor, error[use] / divisor
            )
            last = fraction.copy()
            for column, products in columns.products.items():
                transmissions = transmission(columns.points, products.mz) * model.transmission(products.mz)
                fraction[column] = products.fraction(transmissions)
            if np.allclose(fraction[use], last[use], rtol=_FRACTION_TOLERANCE, atol=0.0):
                break
        return SensitivityCurve(
            model, use, model.sensitivity(columns.mz, columns.k) * columns.yields * fraction, fraction
        )

    def _fit_model(self, mz: Floats, k: Floats, value: Floats, error: Floats) -> CurveModel:
        settings, points = self._settings, self._columns.points
        if settings.method == "toolkit":
            fit = fit_toolkit(mz, k, value, error, points, settings.plateau, settings.through_origin)
            record = {"slope": fit.line.slope, "offset": fit.line.offset, "k_scatter": fit.sigmoids.k_scatter}
            return CurveModel(
                fit.sensitivity,
                fit.sigmoids.transmission,
                fit.sigmoids.error,
                record | fit.sigmoids.describe(),
            )
        # Flat points are a quadrupole's, which falls off at high m/z as in the paper. A TOF does not.
        flat = len({share for _, share in points}) == 1
        shares = settings.high_mass_shares or (QUADRUPOLE_SHARES if flat else None)
        kinetics, columns = self._standards.kinetics, self._columns
        relative = value / (k * kinetics)
        curve = fit_taipale(mz, relative, shares, _HYDRONIUM_MZ if columns.hydronium else columns.reagent_mz)
        total_transmission = (
            curve.relative * transmission(points, curve.mz, nominal=True) / self._first_transmission
        )
        total_transmission[curve.mz == curve.primary_mz] = 1.0
        scatter = math.sqrt(np.mean((curve.transmission(mz) / relative - 1.0) ** 2))
        return CurveModel(
            lambda mz, k: curve.transmission(mz) * k * kinetics,
            curve.transmission,
            lambda mz: np.full(mz.size, scatter),
            {"anchors": np.stack([curve.mz, total_transmission], axis=1).tolist()},
        )
