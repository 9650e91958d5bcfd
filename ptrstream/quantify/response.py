"""From normalised signals to mixing ratios, with the zeros and calibrations on record."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, FlagBits, Floats, Origin, Quality, Signals, Singles
from ptrstream.quantify.calibration.records import Records
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.normalise import NormalisationFactors
from ptrstream.quantify.sensitivity.sensitivities import Sensitivities
from ptrstream.quantify.zeros import detection_limit
from ptrstream.quantify.zeros.background import Background

# The record of quality is renewed when the reactor has moved the sensitivities by this much.
_RENEWING_CHANGE = 0.05
# A standard's sensitivity no longer holds once they have moved by this much since its calibration.
_OUTDATING_CHANGE = 0.1


@kernel
def _to_ppb(
    cps: Floats,
    error: Floats,
    normal: tuple[float, float, float, float],
    weights: Floats,
    background: Floats,
    sensitivity: Floats,
    ppb: Singles,
    ppb_err: Singles,
) -> None:
    """Fill in ppb and its counting error. `normal` is the first four fields of a `NormalisationFactors`."""
    first_scale, clusters, all_error, first_error = normal
    for k in range(cps.size):
        scale, per_ncps = first_scale / (1.0 + weights[k] * clusters), 1.0 / sensitivity[k]
        ppb[k] = (cps[k] * scale - background[k]) * per_ncps
        reagent_error = cps[k] * (first_error + (all_error - first_error) * min(weights[k], 1.0))
        ppb_err[k] = math.sqrt(error[k] * error[k] + reagent_error * reagent_error) * scale * per_ncps


def rows_to_ppb(
    cps: Floats, error: Floats, normals: Floats, weights: Floats, background: Floats, sensitivity: Floats
) -> tuple[Singles, Singles]:
    """As `Response.convert`, for rows of spectra. Each of the last three may be one row for all."""
    columns = (np.ascontiguousarray(np.atleast_2d(part)) for part in (weights, background, sensitivity))
    return _rows_to_ppb(cps, error, np.ascontiguousarray(normals), *columns)


@kernel
def _rows_to_ppb(
    cps: Floats, error: Floats, normals: Floats, weights: Floats, background: Floats, sensitivity: Floats
) -> tuple[Singles, Singles]:
    ppb, ppb_err = np.empty(cps.shape, np.float32), np.empty(cps.shape, np.float32)
    for row in range(len(cps)):
        normal = normals[row, 0], normals[row, 1], normals[row, 2], normals[row, 3]
        own = (
            weights[row % len(weights)],
            background[row % len(background)],
            sensitivity[row % len(sensitivity)],
        )
        _to_ppb(cps[row], error[row], normal, own[0], own[1], own[2], ppb[row], ppb_err[row])
    return ppb, ppb_err


class Response:
    """Holds until the next zero or calibration."""

    def __init__(
        self,
        config: Config,
        columns: Columns,
        sensitivities: Sensitivities,
        records: Records,
        expected: bool,
        notices: Notices,
    ) -> None:
        """With `expected`, values that lack a configured zero or calibration are flagged."""
        self._columns, self.sensitivities, zeros = columns, sensitivities, records.zeros
        found = (columns.find(name, "background.humidity", notices) for name in config.background.humidity)
        by_humidity = [column for column in found if column is not None]
        self.background = Background(
            zeros, columns, sensitivities.factors, sensitivities.weights, by_humidity
        )
        modes = {mode.name for mode in config.modes} if expected else set()
        uncalibrated = np.zeros(columns.mz.size, np.bool_)
        for name in config.standard.ppb if CALIBRATION in modes else ():
            if (column := columns.place(name)) is not None:
                uncalibrated[column] = sensitivities.origin[column] != Origin.STANDARD
        doubts = (
            (sensitivities.origin == Origin.ASSUMED_K) * Flag.K_ASSUMED.value
            + sensitivities.beyond * Flag.BEYOND_CURVE.value
            + (np.isnan(self.background.level) & (ZERO in modes or bool(zeros))) * Flag.NO_ZERO.value
            + uncalibrated * Flag.NO_CALIBRATION.value
        )
        self._ion_flags: FlagBits = doubts.astype(np.uint32)
        measured = np.isin(sensitivities.origin, (Origin.STANDARD, Origin.LABORATORY))
        self._outdated_flags: FlagBits = self._ion_flags | (measured * Flag.NO_CALIBRATION.value).astype(
            np.uint32
        )
        self._calibrated_kinetics = next(
            (c.kinetics for c in reversed(records.calibrations) if c.applied), math.nan
        )
        self._quality: Quality | None = None
        self._quality_kinetics = math.nan
        self._quality_has_humidity = False

    def ion_flags(self, kinetics: float) -> FlagBits:
        moved = abs(kinetics / self._calibrated_kinetics - 1.0) > _OUTDATING_CHANGE
        return self._outdated_flags if moved else self._ion_flags

    def rates(self, signals: Signals) -> tuple[Floats, Floats]:
        """Each column's rate and its error."""
        columns, factors = self._columns, self.sensitivities.factors
        return columns.combine(signals.cps, factors), columns.combine_errors(signals.cps_err, factors)

    def convert(
        self, cps: Floats, error: Floats, normal: NormalisationFactors, humidity: float
    ) -> tuple[Singles, Singles]:
        """ppb and its counting error, from the columns' `rates`."""
        sensitivities = self.sensitivities
        sensitivity = sensitivities.at(normal.kinetics, humidity)
        ppb, ppb_err = np.empty(cps.size, np.float32), np.empty(cps.size, np.float32)
        background = self.background.at(humidity)
        _to_ppb(cps, error, normal[:4], sensitivities.weights, background, sensitivity, ppb, ppb_err)
        return ppb, ppb_err

    def quality(self, kinetics: float, humidity: float) -> Quality:
        moved = (
            math.isfinite(kinetics) and not abs(kinetics / self._quality_kinetics - 1.0) < _RENEWING_CHANGE
        )
        learnt = not self._quality_has_humidity and math.isfinite(humidity) and self._columns.humidity_curves
        if self._quality is None or moved or learnt:
            self._quality_has_humidity = math.isfinite(humidity)
            self._quality, self._quality_kinetics = self.assess(kinetics, humidity), kinetics
        return self._quality

    def assess(self, kinetics: float, humidity: float) -> Quality:
        sensitivities, background, zero = self.sensitivities, self.background, self.background.zero
        sensitivity = sensitivities.at(kinetics, humidity)
        known = np.isfinite(sensitivity)
        one_ion = (
            zero.scale / zero.duration_s / (1.0 + sensitivities.weights * zero.clusters)
            if zero
            else background.level
        )
        if not self._columns.counted:
            one_ion = np.full(sensitivity.size, np.nan)
        excess = detection_limit.excess_noise(background.scatter, background.counting)
        return Quality(
            sensitivity=sensitivity.astype(np.float32),
            origin=np.where(known, sensitivities.origin, Origin.NONE).astype(np.uint8),
            accuracy=np.where(known, sensitivities.accuracy, np.nan).astype(np.float32),
            background_ppb=(background.level / sensitivity).astype(np.float32),
            lod_ppb=(detection_limit.from_scatter(background.scatter, one_ion) / sensitivity).astype(
                np.float32
            ),
            lod_counting_ppb=(
                detection_limit.from_counting(background.counting, one_ion, excess) / sensitivity
            ).astype(np.float32),
            zero_ns=zero.end_ns if zero else None,
            calibration_ns=sensitivities.time_ns,
        )
