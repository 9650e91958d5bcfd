"""Convert normalised signals to mixing ratios, with the present background and sensitivity."""

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, FlagBits, Floats, Origin, Quality, Signals, Singles
from ptrstream.quantify.calibration.records import CalibrationHistory
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.normalise import NormalisationFactors
from ptrstream.quantify.sensitivity.sensitivities import Sensitivities
from ptrstream.quantify.zeros import detection_limit
from ptrstream.quantify.zeros.background import Background

# The `Quality` record is computed again when the reactor has moved the sensitivities by this much.
_NEW_QUALITY_CHANGE = 0.05
# A standard's sensitivity no longer holds once they have moved by this much since its calibration.
_OUTDATED_CALIBRATION_CHANGE = 0.1


@kernel
def _to_ppb(
    cps: Floats,
    error: Floats,
    normalisation: tuple[float, float, float, float],
    weights: Floats,
    background: Floats,
    sensitivity: Floats,
    ppb: Singles,
    ppb_err: Singles,
) -> None:
    """Fill in `ppb` and its counting error `ppb_err`, for one spectrum. All arrays have the shape (columns,).

    Args:
        cps: The count rates.
        error: Their errors.
        normalisation: The first four fields of `NormalisationFactors`.
        weights: The cluster weights.
        background: In ncps.
        sensitivity: In ncps per ppb.
    """
    first_scale, clusters, total_error, first_error = normalisation
    for k in range(cps.size):
        scale, ppb_per_ncps = first_scale / (1.0 + weights[k] * clusters), 1.0 / sensitivity[k]
        ppb[k] = (cps[k] * scale - background[k]) * ppb_per_ncps
        reagent_error = cps[k] * (first_error + (total_error - first_error) * min(weights[k], 1.0))
        ppb_err[k] = math.sqrt(error[k] * error[k] + reagent_error * reagent_error) * scale * ppb_per_ncps


def rows_to_ppb(
    cps: Floats,
    error: Floats,
    normalisations: Floats,
    weights: Floats,
    background: Floats,
    sensitivity: Floats,
) -> tuple[Singles, Singles]:
    """Return ppb and its counting error for many spectra, each of the shape (spectra, columns).

    The arguments are those of `_to_ppb`, with a row for each spectrum. Each of the last three may also be
    one row for all.
    """
    columns = (np.ascontiguousarray(np.atleast_2d(part)) for part in (weights, background, sensitivity))
    return _rows_to_ppb(cps, error, np.ascontiguousarray(normalisations), *columns)


@kernel
def _rows_to_ppb(
    cps: Floats,
    error: Floats,
    normalisations: Floats,
    weights: Floats,
    background: Floats,
    sensitivity: Floats,
) -> tuple[Singles, Singles]:
    ppb, ppb_err = np.empty(cps.shape, np.float32), np.empty(cps.shape, np.float32)
    for row in range(len(cps)):
        normalisation = (
            normalisations[row, 0],
            normalisations[row, 1],
            normalisations[row, 2],
            normalisations[row, 3],
        )
        _to_ppb(
            cps[row],
            error[row],
            normalisation,
            weights[row % len(weights)],
            background[row % len(background)],
            sensitivity[row % len(sensitivity)],
            ppb[row],
            ppb_err[row],
        )
    return ppb, ppb_err


class Response:
    """The background and the sensitivity of every column. It is valid until the next zero or calibration.

    With `flag_missing`, values that lack a configured zero or calibration are flagged.
    """

    def __init__(
        self,
        config: Config,
        columns: ResultColumns,
        sensitivities: Sensitivities,
        history: CalibrationHistory,
        flag_missing: bool,
        notices: Notices,
    ) -> None:
        self._columns, self.sensitivities, zeros = columns, sensitivities, history.zeros
        found = (columns.find(name, "background.humidity", notices) for name in config.background.humidity)
        by_humidity = [column for column in found if column is not None]
        self.background = Background(
            zeros, columns, sensitivities.term_factors, sensitivities.weights, by_humidity
        )
        modes = {mode.name for mode in config.modes} if flag_missing else set()
        uncalibrated = np.zeros(columns.mz.size, np.bool_)
        for name in config.standard.ppb if CALIBRATION in modes else ():
            if (column := columns.index_of(name)) is not None:
                uncalibrated[column] = sensitivities.origin[column] != Origin.STANDARD
        flags = (
            (sensitivities.origin == Origin.ASSUMED_K) * Flag.K_ASSUMED.value
            + sensitivities.beyond * Flag.BEYOND_CURVE.value
            + (np.isnan(self.background.level) & (ZERO in modes or bool(zeros))) * Flag.NO_ZERO.value
            + uncalibrated * Flag.NO_CALIBRATION.value
        )
        self._ion_flags: FlagBits = flags.astype(np.uint32)
        measured = np.isin(sensitivities.origin, (Origin.STANDARD, Origin.LABORATORY))
        self._outdated_flags: FlagBits = self._ion_flags | (measured * Flag.NO_CALIBRATION.value).astype(
            np.uint32
        )
        self._calibrated_kinetics = next(
            (c.kinetics for c in reversed(history.calibrations) if c.applied), math.nan
        )
        self._quality: Quality | None = None
        self._quality_kinetics = math.nan
        self._quality_has_humidity = False

    def ion_flags(self, kinetics: float) -> FlagBits:
        """Return each column's flags at this `NormalisationFactors.kinetics`."""
        moved = abs(kinetics / self._calibrated_kinetics - 1.0) > _OUTDATED_CALIBRATION_CHANGE
        return self._outdated_flags if moved else self._ion_flags

    def rates(self, signals: Signals) -> tuple[Floats, Floats]:
        """Return each column's count rate and its error, in cps."""
        columns, term_factors = self._columns, self.sensitivities.term_factors
        return columns.combine(signals.cps, term_factors), columns.combine_errors(
            signals.cps_err, term_factors
        )

    def convert(
        self, cps: Floats, error: Floats, normalisation: NormalisationFactors, humidity: float
    ) -> tuple[Singles, Singles]:
        """Return ppb and its counting error, from what `rates` has returned."""
        sensitivities = self.sensitivities
        sensitivity = sensitivities.at(normalisation.kinetics, humidity)
        ppb, ppb_err = np.empty(cps.size, np.float32), np.empty(cps.size, np.float32)
        background = self.background.at(humidity)
        _to_ppb(cps, error, normalisation[:4], sensitivities.weights, background, sensitivity, ppb, ppb_err)
        return ppb, ppb_err

    def quality(self, kinetics: float, humidity: float) -> Quality:
        """Return the quality record. It stays the same object until the reactor has changed notably."""
        moved = (
            math.isfinite(kinetics) and not abs(kinetics / self._quality_kinetics - 1.0) < _NEW_QUALITY_CHANGE
        )
        got_humidity = (
            not self._quality_has_humidity and math.isfinite(humidity) and self._columns.humidity_curves
        )
        if self._quality is None or moved or got_humidity:
            self._quality_has_humidity = math.isfinite(humidity)
            self._quality, self._quality_kinetics = self.compute_quality(kinetics, humidity), kinetics
        return self._quality

    def compute_quality(self, kinetics: float, humidity: float) -> Quality:
        """Return the sensitivities, accuracies, backgrounds and detection limits under these conditions."""
        sensitivities, background, zero = self.sensitivities, self.background, self.background.zero
        sensitivity = sensitivities.at(kinetics, humidity)
        known = np.isfinite(sensitivity)
        # The signal that a single counted ion gives in one spectrum, in ncps. NaN without a zero.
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
