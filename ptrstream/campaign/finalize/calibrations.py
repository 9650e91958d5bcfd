"""Decide which calibrations are plausible, now that the later ones are known too."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.campaign.finalize.stretches import StableStretch, points_for
from ptrstream.quantify.calibration.calibrator import GasCalibrator
from ptrstream.quantify.calibration.plausibility import CONFIRMING_TOLERANCE
from ptrstream.quantify.calibration.records import CalibrationHistory
from ptrstream.quantify.calibration.standard import GasCalibration, MeasuredSensitivity

_FIRST_FEW = 5


class CalibrationPoint(NamedTuple):
    """A checked calibration on the time axis."""

    time_ns: int
    stretch: StableStretch
    calibration: GasCalibration


class _CompoundPoint(NamedTuple):
    time_ns: int
    stretch: StableStretch
    values: tuple[float, ...]
    """The sensitivity, its error, and the calibration's clusters, kinetics and humidity."""


def check_calibrations(measured: Sequence[tuple[GasCalibration, GasCalibrator]]) -> list[GasCalibration]:
    """Check calibrations, given in order of time, by the live rules and by two more.

    The first one is compared with a typical one of the first few, so that a bad start sets no standard. And a
    lasting change counts from its first calibration, not only from the one that confirmed it.
    """
    history = CalibrationHistory()
    alone = [calibrator.check(calibration, ()) for calibration, calibrator in measured[:_FIRST_FEW]]
    if plausible := sorted(
        (calibration for calibration in alone if calibration.applied), key=_mean_log_sensitivity
    ):
        # Of two, the higher: faults of flow lose standard more often than they add it.
        history.add_calibration(dataclasses.replace(plausible[len(plausible) // 2], start_ns=-(2**63)))
    outcomes = []
    for calibration, calibrator in measured:
        outcomes.append(calibrator.check(calibration, history.calibrations))
        history.add_calibration(outcomes[-1])
    later: dict[str, MeasuredSensitivity] = {}
    for k in reversed(range(len(outcomes))):
        compounds = tuple(
            unchecked if outcome.problem and _agrees(unchecked, later.get(unchecked.name)) else outcome
            for unchecked, outcome in zip(measured[k][0].compounds, outcomes[k].compounds, strict=True)
        )
        outcomes[k] = dataclasses.replace(outcomes[k], compounds=compounds)
        later = {compound.name: compound for compound in compounds if not compound.problem}
    return outcomes


def _mean_log_sensitivity(calibration: GasCalibration) -> float:
    return statistics.fmean(math.log(c.sensitivity) for c in calibration.compounds if not c.problem)


def _agrees(compound: MeasuredSensitivity, other: MeasuredSensitivity | None) -> bool:
    return other is not None and abs(compound.sensitivity / other.sensitivity - 1.0) < CONFIRMING_TOLERANCE


class AppliedCalibrations:
    """The calibrations of one instrument setting that give any sensitivity, in order of time."""

    def __init__(self, points: Sequence[CalibrationPoint]) -> None:
        self.points = [point for point in points if point.calibration.applied]
        self._compounds: dict[str, list[_CompoundPoint]] = {}
        for time_ns, stretch, calibration in self.points:
            conditions = (calibration.clusters, calibration.kinetics, calibration.humidity)
            for compound in calibration.compounds:
                if not compound.problem:
                    point = _CompoundPoint(
                        time_ns, stretch, (compound.sensitivity, compound.error, *conditions)
                    )
                    self._compounds.setdefault(compound.name, []).append(point)

    def with_missing_compounds(self, point: CalibrationPoint) -> list[GasCalibration]:
        """Return one interpolated calibration for each compound that this one lacks, and then this one."""
        own = point.calibration
        given = {compound.name for compound in own.compounds if not compound.problem}
        interpolated = []
        for name in (name for name in self._compounds if name not in given):
            others = points_for(self._compounds[name], point.stretch)
            time_s = [(other.time_ns - point.time_ns) * 1e-9 for other in others]
            table = np.array([other.values for other in others]).T
            value, error, *conditions = (float(np.interp(0.0, time_s, values)) for values in table)
            compound = MeasuredSensitivity(name, value, error, "")
            interpolated.append(GasCalibration(own.start_ns, own.end_ns, own.steps, (compound,), *conditions))
        return [*interpolated, own]
