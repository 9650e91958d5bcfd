"""Which calibrations to believe with hindsight, and each compound's sensitivity at the time of each."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.campaign.finalize.stretches import Stretch, usable
from ptrstream.quantify.calibration.calibrator import Calibrator
from ptrstream.quantify.calibration.plausibility import CONFIRMING
from ptrstream.quantify.calibration.records import Records
from ptrstream.quantify.calibration.standard import Calibration, Measured

_FIRST_FEW = 5


class CalibrationKnot(NamedTuple):
    time_ns: int
    stretch: Stretch
    calibration: Calibration


class _CompoundKnot(NamedTuple):
    time_ns: int
    stretch: Stretch
    values: tuple[float, ...]


def judged(measured: Sequence[tuple[Calibration, Calibrator]]) -> list[Calibration]:
    """The live rules, on calibrations in order of time, with two things that only hindsight can add.

    The first is compared with a typical one of the first few, so that a bad start sets no norm. And a
    lasting change counts from its first calibration, not from the one that confirmed it.
    """
    records = Records()
    alone = [calibrator.judged(calibration, ()) for calibration, calibrator in measured[:_FIRST_FEW]]
    if believed := sorted((calibration for calibration in alone if calibration.applied), key=_level):
        # Of two, the higher: faults of flow lose standard more often than they add it.
        records.add_calibration(dataclasses.replace(believed[len(believed) // 2], start_ns=-(2**63)))
    verdicts = []
    for calibration, calibrator in measured:
        verdicts.append(calibrator.judged(calibration, records.calibrations))
        records.add_calibration(verdicts[-1])
    later: dict[str, Measured] = {}
    for place in reversed(range(len(verdicts))):
        compounds = tuple(
            plain if verdict.problem and _agrees(plain, later.get(plain.name)) else verdict
            for plain, verdict in zip(measured[place][0].compounds, verdicts[place].compounds, strict=True)
        )
        verdicts[place] = dataclasses.replace(verdicts[place], compounds=compounds)
        later = {compound.name: compound for compound in compounds if not compound.problem}
    return verdicts


def _level(calibration: Calibration) -> float:
    return statistics.fmean(math.log(c.sensitivity) for c in calibration.compounds if not c.problem)


def _agrees(compound: Measured, other: Measured | None) -> bool:
    return other is not None and abs(compound.sensitivity / other.sensitivity - 1.0) < CONFIRMING


class Applied:
    """The calibrations of one setting that give any sensitivity, by time."""

    def __init__(self, knots: Sequence[CalibrationKnot]) -> None:
        self.knots = [knot for knot in knots if knot.calibration.applied]
        self._compounds: dict[str, list[_CompoundKnot]] = {}
        for time_ns, stretch, calibration in self.knots:
            around = (calibration.clusters, calibration.kinetics, calibration.humidity)
            for compound in calibration.compounds:
                if not compound.problem:
                    knot = _CompoundKnot(time_ns, stretch, (compound.sensitivity, compound.error, *around))
                    self._compounds.setdefault(compound.name, []).append(knot)

    def completed(self, knot: CalibrationKnot) -> list[Calibration]:
        """That calibration, after one for each compound that it lacks, from the compound's own neighbours."""
        own = knot.calibration
        given = {compound.name for compound in own.compounds if not compound.problem}
        stand_ins = []
        for name in (name for name in self._compounds if name not in given):
            others = usable(self._compounds[name], knot.stretch)
            time_s = [(other.time_ns - knot.time_ns) * 1e-9 for other in others]
            table = np.array([other.values for other in others]).T
            value, error, *around = (float(np.interp(0.0, time_s, values)) for values in table)
            compound = Measured(name, value, error, "")
            stand_ins.append(Calibration(own.start_ns, own.end_ns, own.steps, (compound,), *around))
        return [*stand_ins, own]
