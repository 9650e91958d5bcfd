"""Put each finished zero and calibration on record, and keep the response up to date with them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import ZERO
from ptrstream.model import Event, Floats
from ptrstream.quantify.calibration.collector import Gathered
from ptrstream.quantify.calibration.plausibility import judge
from ptrstream.quantify.calibration.records import (
    REJECTED_EVENT,
    Records,
    calibration_events,
    read_zero,
    zero_event,
)
from ptrstream.quantify.calibration.standard import Calibration, measure
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.normalise import Normaliser
from ptrstream.quantify.response import Response
from ptrstream.quantify.sensitivity.sensitivities import Sensitivities
from ptrstream.quantify.zeros.background import Background, zeros_needed
from ptrstream.quantify.zeros.zero import LEAST_SPECTRA, Zero, evaluate_zero

_TOO_FEW = f"is not used: it has fewer than {LEAST_SPECTRA} good spectra after settling"


class Calibrator:
    """Holds for one set of columns."""

    def __init__(
        self,
        config: Config,
        columns: Columns,
        normaliser: Normaliser,
        records: Records,
        key: str,
        notices: Notices,
        *,
        active: bool,
    ) -> None:
        self._config, self._columns, self._normaliser = config, columns, normaliser
        self._records, self._key, self._notices, self._active = records, key, notices, active
        self.standard = np.array(list(self._amounts(config.standard.ppb)), np.int64)
        self.weights = np.array([ion.cluster_weight for ion in columns.ions])
        """On record are the plain sums and the prior cluster transmission, which no later fit changes."""
        found = (
            columns.find_ion(name, "background.exponential", notices)
            for name in config.background.exponential
        )
        self._exponential = [ion for ion in found if ion is not None]
        self._before_any_zero: Gathered | None = None
        self.response = self._respond(self._sensitivities())

    def take(self, gathered: Gathered | None) -> tuple[Event, ...]:
        if gathered is None:
            return ()
        return tuple(self._zero(gathered) if gathered.mode == ZERO else self._calibration(gathered))

    def zero_of(self, gathered: Gathered) -> Zero | None:
        names = [ion.name for ion in self._columns.ions[: self._columns.listed]]
        return evaluate_zero(gathered.period, names, self._exponential) if gathered.period else None

    def measured(
        self, gathered: Gathered, standard_ppb: Mapping[str, float], level: Floats, error: Floats
    ) -> Calibration:
        """Not yet judged. `level` and `error` are the columns' background, for `weights`."""
        standard, steps, amounts = self.standard, gathered.steps, self._amounts(standard_ppb)
        around = gathered.around
        names = [self._columns.ions[column].name for column in standard.tolist()]
        ppb = np.array([amounts.get(column, 0.0) for column in standard.tolist()])
        with np.errstate(all="ignore"):
            measured = measure(names, ppb, steps, self.weights[standard], (level[standard], error[standard]))
        return Calibration(
            *(gathered.start_ns, gathered.end_ns, len(steps)),
            tuple(compound for compound, amount in zip(measured, ppb, strict=True) if amount),
            *(around.clusters, around.kinetics, around.humidity),
        )

    def judged(self, calibration: Calibration, earlier: Sequence[Calibration]) -> Calibration:
        compounds = judge(
            calibration.compounds,
            self.expected(calibration.kinetics),
            bool(self._columns.points),
            earlier,
            self._config.standard.largest_change,
        )
        return dataclasses.replace(calibration, compounds=compounds)

    def _amounts(self, standard_ppb: Mapping[str, float]) -> dict[int, float]:
        amounts: dict[int, float] = {}
        for name, ppb in standard_ppb.items():
            if (column := self._columns.find(name, "standard.ppb", self._notices)) is not None:
                # Isomers in one standard add up on their ion.
                amounts[column] = amounts.get(column, 0.0) + ppb
        return amounts

    def _zero(self, gathered: Gathered) -> list[Event]:
        zero = self.zero_of(gathered)
        if zero is None:
            return [Event("zero_rejected", gathered.end_ns, f"a zero {_TOO_FEW}")]
        event = zero_event(zero, self._key)
        # From its record, so that a zero gives the very same numbers when it is read back after a restart.
        self._records.add_zero(read_zero(event.data), zeros_needed(self._config))
        self.response = self._respond(self.response.sensitivities)
        early, self._before_any_zero = self._before_any_zero, None
        again = self._calibrate(early) if early else []
        return [event, *(dataclasses.replace(later, time_ns=event.time_ns) for later in again)]

    def _calibration(self, gathered: Gathered) -> list[Event]:
        if not self.standard.size:
            self._notices.add(["calibrations are not used: [standard.ppb] names no listed compound"])
            return []
        if not gathered.has_standard:
            return [
                Event(REJECTED_EVENT, gathered.end_ns, f"a calibration {_TOO_FEW}, with the standard flowing")
            ]
        if not self._records.zeros and any(mode.name == ZERO for mode in self._config.modes):
            self._before_any_zero = gathered
            # With nothing to compare it with, a background alone would pass for the standard.
            if not self.expected(gathered.steps[0].around.kinetics):
                self._notices.add(
                    ["a calibration waits for the first zero, without which its background is unknown"]
                )
                return []
        return self._calibrate(gathered)

    def _calibrate(self, gathered: Gathered) -> list[Event]:
        columns = self._columns
        background = Background(self._records.zeros[-1:], columns, columns.term_factor, self.weights, ())
        calibration = self.judged(
            self.measured(gathered, self._config.standard.ppb, background.level, background.error),
            [old for old in self._records.calibrations if old.start_ns != gathered.start_ns],
        )
        self._records.add_calibration(calibration)
        self.response = self._respond(self._sensitivities())
        curve = self.response.sensitivities.curve if calibration.applied else {}
        return calibration_events(calibration, self._key, curve)

    def expected(self, kinetics: float) -> dict[str, float]:
        """The sensitivities to expect of the standard: as the user has given them, else from kinetics."""
        columns = self._columns
        laboratory = {
            columns.place(name): value for name, value in self._config.sensitivity.laboratory.items()
        }
        theory = self.response.sensitivities.theory(kinetics)
        expected = {}
        for column in self.standard.tolist():
            ion = columns.ions[column]
            value = laboratory.get(column) or (ion.sensitivity or 0.0) / ion.multiplier or theory.item(column)
            if math.isfinite(value) and value > 0.0:
                expected[ion.name] = value
        return expected

    def _sensitivities(self) -> Sensitivities:
        return Sensitivities(
            self._config, self._columns, self._normaliser, self._records.calibrations, self._notices
        )

    def _respond(self, sensitivities: Sensitivities) -> Response:
        return Response(
            self._config, self._columns, sensitivities, self._records, self._active, self._notices
        )
