"""Measure sensitivities with a gas standard (Taipale 2008, Eq. 9; Jensen 2023, Sect. 2.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats
from ptrstream.quantify.calibration.settled_spectra import PeriodConditions, SettledSpectra, mean_of

# A sensitivity is refused if its relative error is larger than this,
_LARGEST_ERROR = 0.2
# or if a step drifts, or lies off the line, by more than these shares of the highest signal.
_LARGEST_DRIFT = 0.1
_LARGEST_BEND = 0.1
# The relative error that flow controllers add to each step of a multipoint calibration.
_STEP_ERROR = 0.01
# Steps whose levels differ by less than this share count as one level.
_SAME_LEVEL = 0.1
# The background's error is at least this share of the smallest other one, so that its weight is finite.
_LEAST_BACKGROUND_ERROR = 1e-3
_SIGNIFICANT_SIGMAS = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class CalibrationStep:
    """One level of the standard. The arrays follow its compounds, and are normalised as in a `Zero`."""

    signal: Floats
    error: Floats
    drift: Floats
    """The significant change within the part of the step that is used."""
    conditions: PeriodConditions


@dataclass(frozen=True, slots=True)
class MeasuredSensitivity:
    """One compound's sensitivity in one calibration, in ncps per ppb. The field names are stored."""

    name: str
    sensitivity: float
    error: float
    problem: str
    """Why it is not applied; empty if it is."""

    @property
    def has_values(self) -> bool:
        return math.isfinite(self.sensitivity)


@dataclass(frozen=True, slots=True)
class GasCalibration:
    """A finished calibration, with the means of its `PeriodConditions`. The field names are stored."""

    start_ns: int
    end_ns: int
    steps: int
    compounds: tuple[MeasuredSensitivity, ...]
    clusters: float
    kinetics: float
    humidity: float

    @property
    def applied(self) -> bool:
        return any(not compound.problem for compound in self.compounds)


def evaluate_step(period: SettledSpectra) -> CalibrationStep:
    """Return the mean of a step. For a compound that was still changing, it is that of the second half."""
    time_s, *rows = period.rows()
    size = time_s.size

    def mean(start: int, stop: int) -> tuple[Floats, Floats]:
        return mean_of(*(table[start:stop] for table in rows))

    def change(start: int) -> Floats:
        (early, early_err) = mean(start, (start + size) // 2)
        (late, late_err) = mean((start + size) // 2, size)
        significant: Floats = np.where(
            np.abs(late - early) > _SIGNIFICANT_SIGMAS * np.hypot(early_err, late_err), late - early, 0.0
        )
        return significant

    was_changing = change(0) != 0.0
    signal, error = np.where(was_changing, mean(size // 2, size), mean(0, size))
    return CalibrationStep(signal, error, np.where(was_changing, change(size // 2), 0.0), period.conditions())


def fit_sensitivities(
    names: Sequence[str],
    ppb: Floats,
    steps: Sequence[CalibrationStep],
    weights: Floats,
    background: tuple[Floats, Floats],
) -> list[MeasuredSensitivity]:
    """Return each compound's sensitivity: the slope of a line through the steps and the zero.

    Args:
        ppb: The mixing ratios in the undiluted standard, shape (compounds,).
        weights: The cluster weights, shape (compounds,).
        background: The zero in ncps, and its error, each of the shape (compounds,). NaN if it is unknown.
    """
    measured = []
    dilution = np.array([step.conditions.dilution for step in steps])
    for k, name in enumerate(names):
        divisor = np.array([1.0 + weights[k] * step.conditions.clusters for step in steps])
        y, error, drift = (
            np.array([getattr(step, part)[k] for step in steps]) / divisor
            for part in ("signal", "error", "drift")
        )
        x, zero, zero_err = ppb[k] * dilution, background[0][k], background[1][k]
        # A step at which the ion saturates has no values. The other steps can still be used.
        known = np.isfinite(y + error)
        x, y, error, drift = x[known], y[known], error[known], drift[known]
        if not (x > 0.0).any():
            measured.append(MeasuredSensitivity(name, math.nan, math.nan, "no values"))
            continue
        if len(steps) > 1:
            error = np.hypot(error, _STEP_ERROR * y)
        if not math.isfinite(zero) and not np.ptp(x) > _SAME_LEVEL * x.max():
            # One level without a zero gives a slope only if the background is taken as 0.
            zero = zero_err = 0.0
        if math.isfinite(zero):
            x, y = np.append(x, 0.0), np.append(y, zero)
            error = np.append(error, max(zero_err, _LEAST_BACKGROUND_ERROR * error.min()))
        measured.append(_fit_line(name, x, y, error, drift))
    return measured


def _fit_line(name: str, ppb: Floats, ncps: Floats, error: Floats, drift: Floats) -> MeasuredSensitivity:
    """Fit a line by weighted least squares, and say what is wrong with it, if anything."""
    weight = 1.0 / error**2
    dx = ppb - weight @ ppb / weight.sum()
    slope, slope_err = float((weight * dx) @ ncps / (weight @ dx**2)), float((weight @ dx**2) ** -0.5)
    residual = np.abs(ncps - weight @ ncps / weight.sum() - slope * dx)
    problem = ""
    if not math.isfinite(slope):
        problem = "no values"
    elif not slope_err < _LARGEST_ERROR * slope:
        problem = "too little signal above the background"
    elif (np.abs(drift) > _LARGEST_DRIFT * slope * ppb.max()).any():
        problem = "the signal did not settle"
    elif (residual > _LARGEST_BEND * slope * ppb.max() + _SIGNIFICANT_SIGMAS * error).any():
        problem = "the steps are not on a line"
    return MeasuredSensitivity(name, slope, slope_err, problem)
