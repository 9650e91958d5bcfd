"""The sensitivities that calibrations have measured, by column, and which of them may shape a curve."""

from collections.abc import Sequence

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config.sections.calibration import SensitivityConfig
from ptrstream.model import Floats, Mask
from ptrstream.quantify.calibration.regression import FittedLine
from ptrstream.quantify.calibration.standard import GasCalibration
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.sensitivity.toolkit import field_against_laboratory


class Standards:
    """The latest measured sensitivity of each column, and those from the laboratory.

    The arrays have the shape (columns,). `for_curve` marks the columns that a curve may be fitted to.
    """

    def __init__(
        self,
        settings: SensitivityConfig,
        columns: ResultColumns,
        calibrations: Sequence[GasCalibration],
        notices: Notices,
    ) -> None:
        size = columns.mz.size
        table, calibration_number = np.full((5, size), np.nan), np.full(size, -1)
        self.time_ns: int | None = None
        for number, calibration in enumerate(calibrations):
            for compound in calibration.compounds:
                if not compound.problem and (column := columns.index_of(compound.name)) is not None:
                    conditions = (calibration.clusters, calibration.kinetics, calibration.humidity)
                    table[:, column] = (compound.sensitivity, compound.error, *conditions)
                    calibration_number[column] = number
                    self.time_ns = calibration.end_ns
        self._value, self._error, self._clusters, kinetics, self.humidity = table
        self._weights = np.array([ion.cluster_weight for ion in columns.ions], np.float64)
        self.measured: Mask = calibration_number >= 0

        allowed = np.ones(size, np.bool_)
        excluded = (columns.find(name, "sensitivity.exclude", notices) for name in settings.exclude)
        allowed[[column for column in excluded if column is not None]] = False
        allowed[list(columns.humidity_curves)] = False
        # A sensitivity left over from an earlier calibration would bend the curve by the drift since.
        latest = calibration_number == max(calibration_number[allowed].max(initial=0), 0)
        self.kinetics = float(kinetics[latest][0]) if latest.any() else np.nan
        """`NormalisationFactors.kinetics` during the calibration that the curve is fitted to."""
        self._laboratory = np.full(size, np.nan)
        for name, sensitivity in settings.laboratory.items():
            if (column := columns.find(name, "sensitivity.laboratory", notices)) is not None:
                self._laboratory[column] = sensitivity
        # The standards that were measured both in the field and in the laboratory.
        self._in_both = allowed & latest & np.isfinite(self._laboratory)
        self.for_curve: Mask = allowed & (latest | ~self.measured) & ~columns.summed

    def at(self, cluster_scale: float) -> tuple[Floats, Floats, FittedLine | None]:
        """Return the sensitivities in ncps per ppb, their errors, and the line of field against laboratory.

        The values are those for cluster weights `cluster_scale` times the recorded ones. Compounds
        that are known only from the laboratory are scaled to the field by the line (the Toolkit's step B).
        """
        clusters = self._weights * self._clusters
        change = (1.0 + clusters) / (1.0 + clusters * cluster_scale)
        value, error = self._value * change, self._error * change
        if not self._in_both.any():
            return value, error, None
        line = field_against_laboratory(
            self._laboratory[self._in_both],
            value[self._in_both],
            error[self._in_both],
        )
        estimate = line.slope * self._laboratory + line.offset
        laboratory_only = ~self.measured & (estimate > 0.0)
        value[laboratory_only] = estimate[laboratory_only]
        error[laboratory_only] = line.slope_err * self._laboratory[laboratory_only]
        return value, error, line
