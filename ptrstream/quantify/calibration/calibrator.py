"""Evaluate each finished zero and calibration, and keep the response up to date with them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import ZERO
from ptrstream.model import Event, Floats
from ptrstream.quantify.calibration.collector import CollectedPeriod
from ptrstream.quantify.calibration.plausibility import check_plausibility
from ptrstream.quantify.calibration.records import (
    REJECTED_EVENT,
    CalibrationHistory,
    calibration_events,
    read_zero,
    zero_event,
)
from ptrstream.quantify.calibration.standard import GasCalibration, fit_sensitivities
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.normalise import Normaliser
from ptrstream.quantify.response import Response
from ptrstream.quantify.sensitivity.sensitivities import Sensitivities
from ptrstream.quantify.zeros.background import Background, zeros_needed
from ptrstream.quantify.zeros.zero import LEAST_SPECTRA, Zero, evaluate_zero

_TOO_FEW = f"is not used: it has fewer than {LEAST_SPECTRA} good spectra after settling"


class GasCalibrator:
    """Evaluates zeros and calibrations, and holds the `response` in use. It serves one set of columns."""

    def __init__(
        self,
        config: Config,
        columns: ResultColumns,
        normaliser: Normaliser,
        history: CalibrationHistory,
        normalisation_key: str,
        notices: Notices,
        *,
        flag_missing: bool,
    ) -> None:
        self._config, self._columns, self._normaliser = config, columns, normaliser
        self._history, self._normalisation_key = history, normalisation_key
        self._notices, self._flag_missing = notices, flag_missing
        self.standard = np.array(list(self._ppb_by_column(config.standard.ppb)), np.int64)
        """The columns of the standard's compounds."""
        self.weights = np.array([ion.cluster_weight for ion in columns.ions])
        """The cluster weights before any calibration. Records use these, so no later fit changes them."""
        found = (
            columns.find_ion(name, "background.exponential", notices)
            for name in config.background.exponential
        )
        self._exponential = [ion for ion in found if ion is not None]
        self._calibration_before_first_zero: CollectedPeriod | None = None
        self.response = self._new_response(self._new_sensitivities())

    def apply(self, collected: CollectedPeriod) -> tuple[Event, ...]:
        """Evaluate a zero or a calibration, renew `response`, and return the events that record it."""
        return tuple(
            self._apply_zero(collected) if collected.mode == ZERO else self._apply_calibration(collected)
        )

    def evaluate_zero_period(self, collected: CollectedPeriod) -> Zero | None:
        """Evaluate a zero without applying it. Return None if it has too few good spectra."""
        names = [ion.name for ion in self._columns.ions[: self._columns.listed]]
        return evaluate_zero(collected.period, names, self._exponential) if collected.period else None

    def measure(
        self,
        collected: CollectedPeriod,
        standard_ppb: Mapping[str, float],
        background: Floats,
        background_err: Floats,
    ) -> GasCalibration:
        """Evaluate a calibration without checking or applying it.

        Args:
            standard_ppb: The mixing ratios in the undiluted standard, by compound.
            background: In ncps, normalised with `weights`, shape (columns,). NaN if it is unknown.
            background_err: Its error.
        """
        standard, steps, ppb_by_column = self.standard, collected.steps, self._ppb_by_column(standard_ppb)
        conditions = collected.conditions
        names = [self._columns.ions[column].name for column in standard.tolist()]
        ppb = np.array([ppb_by_column.get(column, 0.0) for column in standard.tolist()])
        with np.errstate(all="ignore"):
            measured = fit_sensitivities(
                names, ppb, steps, self.weights[standard], (background[standard], background_err[standard])
            )
        return GasCalibration(
            start_ns=collected.start_ns,
            end_ns=collected.end_ns,
            steps=len(steps),
            compounds=tuple(compound for compound, amount in zip(measured, ppb, strict=True) if amount),
            clusters=conditions.clusters,
            kinetics=conditions.kinetics,
            humidity=conditions.humidity,
        )

    def check(self, calibration: GasCalibration, earlier: Sequence[GasCalibration]) -> GasCalibration:
        """Return the calibration with a `problem` set for each compound that is implausible."""
        compounds = check_plausibility(
            calibration.compounds,
            self.expected_sensitivities(calibration.kinetics),
            bool(self._columns.points),
            earlier,
            self._config.standard.largest_change,
        )
        return dataclasses.replace(calibration, compounds=compounds)

    def _ppb_by_column(self, standard_ppb: Mapping[str, float]) -> dict[int, float]:
        ppb_by_column: dict[int, float] = {}
        for name, ppb in standard_ppb.items():
            if (column := self._columns.find(name, "standard.ppb", self._notices)) is not None:
                # Isomers in one standard add up on their ion.
                ppb_by_column[column] = ppb_by_column.get(column, 0.0) + ppb
        return ppb_by_column

    def _apply_zero(self, collected: CollectedPeriod) -> list[Event]:
        zero = self.evaluate_zero_period(collected)
        if zero is None:
            return [Event("zero_rejected", collected.end_ns, f"a zero {_TOO_FEW}")]
        event = zero_event(zero, self._normalisation_key)
        # It is read from its own record, so that a zero gives the very same numbers after a restart.
        self._history.add_zero(read_zero(event.data), zeros_needed(self._config))
        self.response = self._new_response(self.response.sensitivities)
        early, self._calibration_before_first_zero = self._calibration_before_first_zero, None
        again = self._calibrate(early) if early else []
        return [event, *(dataclasses.replace(later, time_ns=event.time_ns) for later in again)]

    def _apply_calibration(self, collected: CollectedPeriod) -> list[Event]:
        if not self.standard.size:
            self._notices.add(["calibrations are not used: [standard.ppb] names no listed compound"])
            return []
        if not collected.has_standard:
            return [
                Event(
                    REJECTED_EVENT, collected.end_ns, f"a calibration {_TOO_FEW}, with the standard flowing"
                )
            ]
        if not self._history.zeros and any(mode.name == ZERO for mode in self._config.modes):
            self._calibration_before_first_zero = collected
            # With nothing to compare it with, a background alone would pass for the standard.
            if not self.expected_sensitivities(collected.steps[0].conditions.kinetics):
                self._notices.add(
                    ["a calibration waits for the first zero, without which its background is unknown"]
                )
                return []
        return self._calibrate(collected)

    def _calibrate(self, collected: CollectedPeriod) -> list[Event]:
        columns = self._columns
        background = Background(self._history.zeros[-1:], columns, columns.term_factor, self.weights, ())
        calibration = self.check(
            self.measure(collected, self._config.standard.ppb, background.level, background.error),
            [old for old in self._history.calibrations if old.start_ns != collected.start_ns],
        )
        self._history.add_calibration(calibration)
        self.response = self._new_response(self._new_sensitivities())
        curve = self.response.sensitivities.curve if calibration.applied else {}
        return calibration_events(calibration, self._normalisation_key, curve)

    def expected_sensitivities(self, kinetics: float) -> dict[str, float]:
        """Return the standard's expected sensitivities in ncps per ppb: the user's, else from kinetics."""
        columns = self._columns
        laboratory = {
            columns.index_of(name): value for name, value in self._config.sensitivity.laboratory.items()
        }
        theory = self.response.sensitivities.theory(kinetics)
        expected = {}
        for column in self.standard.tolist():
            ion = columns.ions[column]
            value = laboratory.get(column) or (ion.sensitivity or 0.0) / ion.multiplier or theory.item(column)
            if math.isfinite(value) and value > 0.0:
                expected[ion.name] = value
        return expected

    def _new_sensitivities(self) -> Sensitivities:
        return Sensitivities(
            self._config, self._columns, self._normaliser, self._history.calibrations, self._notices
        )

    def _new_response(self, sensitivities: Sensitivities) -> Response:
        return Response(
            self._config, self._columns, sensitivities, self._history, self._flag_missing, self._notices
        )
