"""The response from one zero or calibration to the next, linear in sensitivity (Jensen 2023, Sect. 2.4)."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ptrstream.campaign.finalize.first_pass import Layout
from ptrstream.campaign.finalize.stretches import Stretch
from ptrstream.campaign.finalize.timeline import Timeline, neighbours
from ptrstream.model import Flag, FlagBits, Floats, Ints, Origin, Quality, Singles
from ptrstream.quantify.calibration.records import Records
from ptrstream.quantify.response import Response, rows_to_ppb

_QUALITY_EVERY_NS = 600 * 10**9


def quality_slot(time_ns: Ints) -> Ints:
    """The record of quality is renewed in each."""
    return time_ns // _QUALITY_EVERY_NS


class Interval:
    def __init__(
        self, timeline: Timeline, layout: Layout, stretch: Stretch, zeros: int, calibrations: int
    ) -> None:
        """`zeros` and `calibrations` count those of the stretch that lie before it."""
        self._layout = layout
        knots, zero_knots = timeline.calibrations(stretch), timeline.zeros(stretch)
        ends = neighbours(calibrations, len(knots)) if knots else (0, 0)
        sides = [timeline.sensitivities(layout, stretch, end) for end in dict.fromkeys(ends)]
        self._sides = [sensitivities for sensitivities, _ in sides]
        self._calibration_ns = [knots[end].time_ns for end in ends] if knots else []
        self._factors = np.mean([side.factors for side in self._sides], axis=0)
        weights = np.mean([side.weights for side in self._sides], axis=0)
        found = timeline.background(layout, stretch, zeros, self._factors, weights)
        self.between = found[0] if found else None
        around = found[1] if found else []
        self._origin_ns = zero_knots[0].time_ns if found else 0
        self._zero_ns = [zero_knots[end].time_ns for end in neighbours(zeros, len(zero_knots)) if found]

        def response(side: int, zero: int) -> Response:
            records = Records()
            records.zeros, records.calibrations = around[zero : zero + 1], sides[side][1]
            return Response(layout.config, layout.columns, sides[side][0], records, True, timeline.notices)

        self._responses = [[response(side, zero) for zero in (0, 1)] for side in range(len(sides))]
        foreign = bool(knots) and knots[ends[0]].stretch.setting != stretch.setting
        first, last = self._sides[0], self._sides[-1]
        measured = np.isin(first.origin, (Origin.STANDARD, Origin.LABORATORY))
        self._doubtful = foreign & measured
        if len(sides) > 1:
            # After retuning, nobody can tell when between the two calibrations the step came.
            around_both = [(known[-1].kinetics, known[-1].humidity) for _, known in sides]
            change = last.at(*around_both[1]) / first.at(*around_both[0])
            self._doubtful |= np.abs(np.log(change)) > np.log(layout.config.standard.largest_change)
        self._quality: tuple[int, Quality] | None = None

    def convert(
        self, time_ns: Ints, scalars: Floats, cps: Singles, cps_err: Singles
    ) -> tuple[Singles, Singles, FlagBits]:
        """ppb, its error and the flags that come of them. `scalars` are as in a `Block`."""
        columns, first, last = self._layout.columns, self._sides[0], self._sides[-1]
        kinetics, humidity = scalars[:, 4], scalars[:, 5]
        share = _share(time_ns, self._calibration_ns)
        weights = first.weights
        if not np.array_equal(weights, last.weights):
            weights = weights + (last.weights - weights) * share
        ppb, ppb_err = rows_to_ppb(
            columns.combine(cps, self._factors),
            columns.combine_errors(cps_err, self._factors),
            scalars[:, :4],
            weights,
            self._subtracted(time_ns, humidity),
            self._sensitivity(share, kinetics, humidity),
        )
        flags = (self._doubtful * Flag.NO_CALIBRATION.value).astype(np.uint32)
        distinct, rows = np.unique(kinetics, return_inverse=True)
        for response, _ in self._responses:
            flags = flags | np.array([response.ion_flags(value) for value in distinct.tolist()])
        return ppb, ppb_err, flags[rows]

    def ages_s(self, time_ns: Ints) -> dict[str, list[float]]:
        """To the nearer zero and calibration, be it before or after."""
        return {
            key: (np.minimum(np.abs(time_ns - ends[0]), np.abs(time_ns - ends[1])) * 1e-9).tolist()
            for key, ends in (("zero_age_s", self._zero_ns), ("calibration_age_s", self._calibration_ns))
            if ends
        }

    def quality(self, time_ns: Ints, scalars: Floats) -> Quality:
        """For spectra of one slot: at its middle, and else as the nearer zero and calibration have it."""
        slot = int(quality_slot(time_ns)[0])
        if self._quality and self._quality[0] == slot:
            return self._quality[1]
        middle_ns = np.array([slot * _QUALITY_EVERY_NS + _QUALITY_EVERY_NS // 2])
        row = scalars[np.isfinite(scalars[:, 4:]).sum(axis=1).argmax(), :, None]
        share, kinetics, humidity = _share(middle_ns, self._calibration_ns), row[4], row[5]
        side = round(share.item()) if len(self._sides) > 1 else 0
        response = self._responses[side][round(_share(middle_ns, self._zero_ns).item())]
        nearer = response.assess(kinetics.item(), humidity.item())
        sensitivity = self._sensitivity(share, kinetics, humidity)[0]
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
        if self.between is None:
            return np.full((1, self._layout.columns.mz.size), np.nan)
        return self.between.at((time_ns - self._origin_ns).astype(np.float64) * 1e-9, humidity)

    def _subtracted(self, time_ns: Ints, humidity: Floats) -> Floats:
        level = self._background(time_ns, humidity)
        level[:, np.isnan(level[0])] = 0.0
        return level

    def _sensitivity(self, share: Floats, kinetics: Floats, humidity: Floats) -> Floats:
        if not self._layout.columns.humidity_curves and (kinetics == kinetics[0]).all():
            kinetics, humidity = kinetics[:1], humidity[:1]
        conditions = list(zip(kinetics.tolist(), humidity.tolist(), strict=True))
        first, *others = (np.array([side.at(*row) for row in conditions]) for side in self._sides)
        if not others:
            return first
        # Where only one side has a sensitivity, it is held.
        last = np.where(np.isnan(others[0]), first, others[0])
        first = np.where(np.isnan(first), last, first)
        sensitivity: Floats = first + (last - first) * share
        return sensitivity


def _share(time_ns: Ints, ends_ns: Sequence[int]) -> Floats:
    """How far each time is from the first end to the second, as a column."""
    start_ns, end_ns = ends_ns or (0, 0)
    if start_ns == end_ns:
        return np.zeros((time_ns.size, 1))
    return np.clip((time_ns - start_ns) / (end_ns - start_ns), 0.0, 1.0)[:, None]
