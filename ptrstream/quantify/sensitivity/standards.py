"""The sensitivities that calibrations have measured, by column, and which of them may shape a curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config.sections.calibration import SensitivityConfig
from ptrstream.model import Floats, Mask
from ptrstream.quantify.calibration.regression import Line
from ptrstream.quantify.calibration.standard import Calibration
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.sensitivity.toolkit import field_against_laboratory


class Standards:
    def __init__(
        self,
        settings: SensitivityConfig,
        columns: Columns,
        calibrations: Sequence[Calibration],
        notices: Notices,
    ) -> None:
        size = columns.mz.size
        table, age = np.full((5, size), np.nan), np.full(size, -1)
        self.time_ns: int | None = None
        for number, calibration in enumerate(calibrations):
            for compound in calibration.compounds:
                if not compound.problem and (column := columns.place(compound.name)) is not None:
                    around = (calibration.clusters, calibration.kinetics, calibration.humidity)
                    table[:, column], age[column] = (compound.sensitivity, compound.error, *around), number
                    self.time_ns = calibration.end_ns
        self._value, self._error, self._clusters, kinetics, self.humidity = table
        self._weights = np.array([ion.cluster_weight for ion in columns.ions], np.float64)
        self.measured: Mask = age >= 0

        allowed = np.ones(size, np.bool_)
        excluded = (columns.find(name, "sensitivity.exclude", notices) for name in settings.exclude)
        allowed[[column for column in excluded if column is not None]] = False
        allowed[list(columns.humidity_curves)] = False
        # A sensitivity left over from an earlier calibration would bend the curve by the drift since.
        latest = age == max(age[allowed].max(initial=0), 0)
        self.kinetics = float(kinetics[latest][0]) if latest.any() else np.nan
        """`Normal.kinetics` during the calibration that the curve is fitted to."""
        self._laboratory = np.full(size, np.nan)
        for name, sensitivity in settings.laboratory.items():
            if (column := columns.find(name, "sensitivity.laboratory", notices)) is not None:
                self._laboratory[column] = sensitivity
        self._both = allowed & latest & np.isfinite(self._laboratory)
        self.for_curve: Mask = allowed & (latest | ~self.measured) & ~columns.summed

    def at(self, cluster_scale: float) -> tuple[Floats, Floats, Line | None]:
        """Sensitivities and errors, as if normalised with cluster weights `cluster_scale` times the first.

        Compounds known only from the laboratory are scaled to the field by the line, the Toolkit's step B.
        """
        clusters = self._weights * self._clusters
        change = (1.0 + clusters) / (1.0 + clusters * cluster_scale)
        value, error = self._value * change, self._error * change
        if not self._both.any():
            return value, error, None
        line = field_against_laboratory(self._laboratory[self._both], value[self._both], error[self._both])
        estimate = line.slope * self._laboratory + line.offset
        only = ~self.measured & (estimate > 0.0)
        value[only], error[only] = estimate[only], line.slope_err * self._laboratory[only]
        return value, error, line
