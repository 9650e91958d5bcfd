"""Look up the zeros and calibrations on either side of any moment."""

import bisect
from collections import Counter
from functools import lru_cache

import numpy as np

from ptrstream.campaign.finalize.backgrounds import ZEROS_EACH_SIDE, InterpolatedBackground, fill_missing_ions
from ptrstream.campaign.finalize.calibrations import AppliedCalibrations, CalibrationPoint, check_calibrations
from ptrstream.campaign.finalize.first_pass import ColumnSet, FirstPass, PendingCalibration, ZeroPoint
from ptrstream.campaign.finalize.stretches import InstrumentSetting, StableStretch, points_for
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Floats
from ptrstream.quantify.calibration.standard import GasCalibration
from ptrstream.quantify.sensitivity.sensitivities import Sensitivities
from ptrstream.quantify.zeros.background import Background
from ptrstream.quantify.zeros.zero import Zero

_CACHE_SIZE = 32


def neighbours(after: int, count: int) -> tuple[int, int]:
    """Return the indices of the two of `count` points around a moment that `after` of them precede.

    Before the first point and after the last, both indices are the same.
    """
    return max(after - 1, 0), min(after, count - 1)


class CalibrationTimeline:
    """The zeros and calibrations of the first pass. Creating it evaluates and checks the calibrations.

    `zeros`, `calibrations` and `sensitivities` are cached forms of the private methods of those names.
    """

    def __init__(self, first_pass: FirstPass) -> None:
        self._first_pass = first_pass
        self.notices = first_pass.notices
        self.zeros = lru_cache(_CACHE_SIZE)(self._zeros)
        self.calibrations = lru_cache(_CACHE_SIZE)(self._calibrations)
        self.sensitivities = lru_cache(_CACHE_SIZE)(self._sensitivities)
        self._zero = lru_cache(4 * ZEROS_EACH_SIDE)(first_pass.spool.get)
        self.used = Counter({ZERO: sum(map(len, first_pass.zeros.values()))})
        self.left_out = first_pass.left_out.copy()
        self.refusals: list[GasCalibration] = []
        """The calibrations in which any compound was refused."""
        self.applied = {setting: self._apply(pending) for setting, pending in first_pass.calibrations.items()}

    def background(
        self, column_set: ColumnSet, stretch: StableStretch, after: int, term_factors: Floats, weights: Floats
    ) -> tuple[InterpolatedBackground, list[Zero]] | None:
        """Return the background for the moments that `after` of the stretch's zeros precede.

        The background's times are seconds since the stretch's first zero. The two zeros around those moments
        are returned with it. Without any zero, the result is None.
        """
        if not (points := self.zeros(stretch)):
            return None
        start, columns = max(after - ZEROS_EACH_SIDE, 0), column_set.columns
        nearby = points[start : after + ZEROS_EACH_SIDE]
        time_s = np.array([(point.time_ns - points[0].time_ns) * 1e-9 for point in nearby])
        zeros, measured_by_all = fill_missing_ions(
            [self._zero(point.spool_position) for point in nearby], time_s, columns
        )
        ends = neighbours(after - start, len(zeros))
        named = (columns.index_of(name) for name in column_set.config.background.humidity)
        interpolated_background = InterpolatedBackground(
            [Background([zero], columns, term_factors, weights, ()) for zero in zeros],
            time_s,
            ends,
            measured_by_all,
            self._first_pass.config.finalize.background,
            [column for column in named if column is not None],
        )
        return interpolated_background, [zeros[end] for end in ends]

    def _zeros(self, stretch: StableStretch) -> list[ZeroPoint]:
        """Return the zeros that apply to a stretch."""
        return points_for(self._first_pass.zeros.get(stretch.setting, []), stretch)

    def _calibrations(self, stretch: StableStretch) -> list[CalibrationPoint]:
        """Return a stretch's calibrations. Without any, use those of another reactor setting."""
        own = self.applied.get(stretch.setting)
        if own and own.points:
            return points_for(own.points, stretch)
        alike = [
            applied for key, applied in self.applied.items() if _same_normalisation(key, stretch.setting)
        ]
        return points_for([point for applied in alike for point in applied.points], stretch)

    def _sensitivities(
        self, column_set: ColumnSet, stretch: StableStretch, index: int
    ) -> tuple[Sensitivities, list[GasCalibration]]:
        """Return the sensitivities at one of the stretch's calibrations, and the calibrations behind them."""
        points = self.calibrations(stretch)
        known = (
            self.applied[points[index].stretch.setting].with_missing_compounds(points[index])
            if points
            else []
        )
        return Sensitivities(
            column_set.config, column_set.columns, column_set.normaliser, known, self.notices
        ), known

    def _apply(self, pending: list[PendingCalibration]) -> AppliedCalibrations:
        pending = sorted(pending, key=lambda item: item.time_ns)
        outcomes = check_calibrations([(self._measure(item), item.column_set.calibrator) for item in pending])
        for outcome in outcomes:
            (self.used if outcome.applied else self.left_out)[CALIBRATION] += 1
        self.refusals += [outcome for outcome in outcomes if any(c.problem for c in outcome.compounds)]
        return AppliedCalibrations(
            [CalibrationPoint(*item[:2], v) for item, v in zip(pending, outcomes, strict=True)]
        )

    def _measure(self, item: PendingCalibration) -> GasCalibration:
        """Evaluate a calibration against the background at its own time (Jensen 2023, Sect. 2.4)."""
        column_set, points, conditions = item.column_set, self.zeros(item.stretch), item.collected.conditions
        columns, calibrator, ppb = column_set.columns, column_set.calibrator, item.standard_ppb
        after = bisect.bisect(points, item.time_ns, key=lambda point: point.time_ns)
        level = error = np.full(columns.mz.size, np.nan)
        if found := self.background(column_set, item.stretch, after, columns.term_factor, calibrator.weights):
            time_s = np.array([(item.time_ns - points[0].time_ns) * 1e-9])
            level, error = found[0].at(time_s, np.array([conditions.humidity]))[0], found[0].error
        elif any(m.name == ZERO for m in column_set.config.modes) and not calibrator.expected_sensitivities(
            conditions.kinetics
        ):
            # With nothing to compare it with, a background alone would pass for the standard.
            self.notices.add(["a calibration is not used without a zero, as its background is unknown"])
            ppb = {}
        return calibrator.measure(item.collected, ppb, level, error)


def _same_normalisation(one: InstrumentSetting, other: InstrumentSetting) -> bool:
    return (one.chemistry, one.normalisation_key) == (other.chemistry, other.normalisation_key)
