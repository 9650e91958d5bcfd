"""Interpolate the response from one zero or calibration to the next (Jensen 2023, Sect. 2.4)."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ptrstream.campaign.finalize.first_pass import ColumnSet
from ptrstream.campaign.finalize.stretches import StableStretch
from ptrstream.campaign.finalize.timeline import CalibrationTimeline, neighbours
from ptrstream.model import Flag, FlagBits, Floats, Ints, Origin, Quality, Singles
from ptrstream.quantify.calibration.records import CalibrationHistory
from ptrstream.quantify.response import Response, rows_to_ppb

_QUALITY_EVERY_NS = 600 * 10**9

_KINETICS, _HUMIDITY = 4, 5
"""The last two of a spectrum's six conditions. The first five are those of `NormalisationFactors`."""


def quality_slot(time_ns: Ints) -> Ints:
    """Return the number of the time slot for each time. Each slot has its own `Quality` record."""
    return time_ns // _QUALITY_EVERY_NS


class InterpolatedResponse:
    """The response in an interval without a zero or a calibration inside. Sensitivities are linear in time.

    `zeros` and `calibrations` are the numbers of those of the stretch that lie before the interval.
    """

    def __init__(
        self,
        timeline: CalibrationTimeline,
        column_set: ColumnSet,
        stretch: StableStretch,
        zeros: int,
        calibrations: int,
    ) -> None:
        self._column_set = column_set
        points, zero_points = timeline.calibrations(stretch), timeline.zeros(stretch)
        ends = neighbours(calibrations, len(points)) if points else (0, 0)
        at_ends = [timeline.sensitivities(column_set, stretch, end) for end in dict.fromkeys(ends)]
        self._end_sensitivities = [sensitivities for sensitivities, _ in at_ends]
        self._calibration_ns = [points[end].time_ns for end in ends] if points else []
        self._term_factors = np.mean([end.term_factors for end in self._end_sensitivities], axis=0)
        weights = np.mean([end.weights for end in self._end_sensitivities], axis=0)
        found = timeline.background(column_set, stretch, zeros, self._term_factors, weights)
        self.interpolated_background = found[0] if found else None
        end_zeros = found[1] if found else []
        self._origin_ns = zero_points[0].time_ns if found else 0
        self._zero_ns = [zero_points[end].time_ns for end in neighbours(zeros, len(zero_points)) if found]

        # The flags and the detection limits are those of a live response with the records of either end.
        def response(end: int, zero: int) -> Response:
            history = CalibrationHistory()
            history.zeros, history.calibrations = end_zeros[zero : zero + 1], at_ends[end][1]
            return Response(
                column_set.config, column_set.columns, at_ends[end][0], history, True, timeline.notices
            )

        self._responses = [[response(end, zero) for zero in (0, 1)] for end in range(len(at_ends))]
        other_setting = bool(points) and points[ends[0]].stretch.setting != stretch.setting
        first, last = self._end_sensitivities[0], self._end_sensitivities[-1]
        measured = np.isin(first.origin, (Origin.STANDARD, Origin.LABORATORY))
        self._doubtful = other_setting & measured
        if len(at_ends) > 1:
            # After retuning, it is unknown when between the two calibrations the step came.
            end_conditions = [(known[-1].kinetics, known[-1].humidity) for _, known in at_ends]
            change = last.at(*end_conditions[1]) / first.at(*end_conditions[0])
            self._doubtful |= np.abs(np.log(change)) > np.log(column_set.config.standard.largest_change)
        self._quality: tuple[int, Quality] | None = None

    def convert(
        self, time_ns: Ints, conditions: Floats, cps: Singles, cps_err: Singles
    ) -> tuple[Singles, Singles, FlagBits]:
        """Return ppb, its error, and the flags of the response, each of the shape (spectra, columns).

        Args:
            time_ns: Shape (spectra,).
            conditions: Shape (spectra, 6); see `_KINETICS`.
            cps: Shape (spectra, listed ions).
            cps_err: Its error.
        """
        columns = self._column_set.columns
        first, last = self._end_sensitivities[0], self._end_sensitivities[-1]
        kinetics, humidity = conditions[:, _KINETICS], conditions[:, _HUMIDITY]
        progress = _progress(time_ns, self._calibration_ns)
        weights = first.weights
        if not np.array_equal(weights, last.weights):
            weights = weights + (last.weights - weights) * progress
        ppb, ppb_err = rows_to_ppb(
            columns.combine(cps, self._term_factors),
            columns.combine_errors(cps_err, self._term_factors),
            conditions[:, :_KINETICS],
            weights,
            self._subtracted(time_ns, humidity),
            self._sensitivity(progress, kinetics, humidity),
        )
        flags = (self._doubtful * Flag.NO_CALIBRATION.value).astype(np.uint32)
        distinct, rows = np.unique(kinetics, return_inverse=True)
        for response, _ in self._responses:
            flags = flags | np.array([response.ion_flags(value) for value in distinct.tolist()])
        return ppb, ppb_err, flags[rows]

    def ages_s(self, time_ns: Ints) -> dict[str, list[float]]:
        """Return the seconds from each time to the nearer zero and calibration, be it before or after."""
        return {
            key: (np.minimum(np.abs(time_ns - ends[0]), np.abs(time_ns - ends[1])) * 1e-9).tolist()
            for key, ends in (("zero_age_s", self._zero_ns), ("calibration_age_s", self._calibration_ns))
            if ends
        }

    def quality(self, time_ns: Ints, conditions: Floats) -> Quality:
        """Return the quality record for spectra of one slot.

        The sensitivity and the background are those at its middle. The rest is from the nearer zero and
        calibration.
        """
        slot = int(quality_slot(time_ns)[0])
        if self._quality and self._quality[0] == slot:
            return self._quality[1]
        middle_ns = np.array([slot * _QUALITY_EVERY_NS + _QUALITY_EVERY_NS // 2])
        # The conditions are those of the first spectrum that has the most of them.
        row = conditions[np.isfinite(conditions[:, _KINETICS:]).sum(axis=1).argmax(), :, None]
        kinetics, humidity = row[_KINETICS], row[_HUMIDITY]
        progress = _progress(middle_ns, self._calibration_ns)
        end = round(progress.item()) if len(self._end_sensitivities) > 1 else 0
        response = self._responses[end][round(_progress(middle_ns, self._zero_ns).item())]
        nearer = response.compute_quality(kinetics.item(), humidity.item())
        sensitivity = self._sensitivity(progress, kinetics, humidity)[0]
        level = self._background(middle_ns, humidity)[0]
        rescale = (nearer.sensitivity / sensitivity).astype(np.float32)
        quality = dataclasses.replace(
            nearer,
            sensitivity=sensitivity.astype(np.float32),
            background_ppb=(level / sensitivity).astype(np.float32),
            lod_ppb=nearer.lod_ppb * rescale,
            lod_counting_ppb=nearer.lod_counting_ppb * rescale,
        )
        self._quality = slot, quality
        return quality

    def _background(self, time_ns: Ints, humidity: Floats) -> Floats:
        if self.interpolated_background is None:
            return np.full((1, self._column_set.columns.mz.size), np.nan)
        return self.interpolated_background.at(
            (time_ns - self._origin_ns).astype(np.float64) * 1e-9, humidity
        )

    def _subtracted(self, time_ns: Ints, humidity: Floats) -> Floats:
        level = self._background(time_ns, humidity)
        level[:, np.isnan(level[0])] = 0.0
        return level

    def _sensitivity(self, progress: Floats, kinetics: Floats, humidity: Floats) -> Floats:
        if not self._column_set.columns.humidity_curves and (kinetics == kinetics[0]).all():
            kinetics, humidity = kinetics[:1], humidity[:1]
        pairs = list(zip(kinetics.tolist(), humidity.tolist(), strict=True))
        first, *others = (np.array([end.at(*row) for row in pairs]) for end in self._end_sensitivities)
        if not others:
            return first
        # Where only one side has a sensitivity, it is held.
        last = np.where(np.isnan(others[0]), first, others[0])
        first = np.where(np.isnan(first), last, first)
        sensitivity: Floats = first + (last - first) * progress
        return sensitivity


def _progress(time_ns: Ints, ends_ns: Sequence[int]) -> Floats:
    """Return how far each time is from the first end to the second, from 0 to 1, shape (times, 1)."""
    start_ns, end_ns = ends_ns or (0, 0)
    if start_ns == end_ns:
        return np.zeros((time_ns.size, 1))
    return np.clip((time_ns - start_ns) / (end_ns - start_ns), 0.0, 1.0)[:, None]
