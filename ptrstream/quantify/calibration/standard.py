"""Sensitivities from a standard, at one level or more (Taipale 2008, Eq. 9; Jensen 2023, Sect. 2.4)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats
from ptrstream.quantify.calibration.period import Period, Surroundings, mean_of

_LARGEST_ERROR = 0.2
_LARGEST_DRIFT = 0.1
# What flow controllers add to each step of a multipoint calibration.
_STEP_ERROR = 0.01
_LARGEST_BEND = 0.1


@dataclass(frozen=True, slots=True, eq=False)
class Step:
    """One level of the standard. Arrays follow the standard's compounds, normalised as a `Zero` is."""

    signal: Floats
    error: Floats
    drift: Floats
    """The significant change within the part of the step that is used."""
    around: Surroundings


@dataclass(frozen=True, slots=True)
class Measured:
    """One compound in one calibration. The sensitivity is in ncps per ppb."""

    name: str
    sensitivity: float
    error: float
    problem: str
    """Why it is not applied; empty if it is."""

    @property
    def has_values(self) -> bool:
        return math.isfinite(self.sensitivity)


@dataclass(frozen=True, slots=True)
class Calibration:
    start_ns: int
    end_ns: int
    steps: int
    compounds: tuple[Measured, ...]
    clusters: float
    kinetics: float
    humidity: float

    @property
    def applied(self) -> bool:
        return any(not compound.problem for compound in self.compounds)


def evaluate_step(period: Period) -> Step:
    """The mean of the step, or of its second half for a compound that was still on its way."""
    time_s, *rows = period.rows()
    size = time_s.size

    def mean(start: int, stop: int) -> tuple[Floats, Floats]:
        return mean_of(*(table[start:stop] for table in rows))

    def change(start: int) -> Floats:
        (early, early_err), (late, late_err) = (
            mean(start, (start + size) // 2),
            mean((start + size) // 2, size),
        )
        significant: Floats = np.where(
            np.abs(late - early) > 3.0 * np.hypot(early_err, late_err), late - early, 0.0
        )
        return significant

    moving = change(0) != 0.0
    signal, error = np.where(moving, mean(size // 2, size), mean(0, size))
    return Step(signal, error, np.where(moving, change(size // 2), 0.0), period.around())


def measure(
    names: Sequence[str],
    ppb: Floats,
    steps: Sequence[Step],
    weights: Floats,
    background: tuple[Floats, Floats],
) -> list[Measured]:
    """The slope of a line through the steps and the zero. `background` is the zero's ncps and its error."""
    measured = []
    dilution = np.array([step.around.dilution for step in steps])
    for k, name in enumerate(names):
        divisor = np.array([1.0 + weights[k] * step.around.clusters for step in steps])
        y, error, drift = (
            np.array([getattr(step, part)[k] for step in steps]) / divisor
            for part in ("signal", "error", "drift")
        )
        x, level, level_err = ppb[k] * dilution, background[0][k], background[1][k]
        # A step at which the ion saturates has no values, and leaves the others their worth.
        known = np.isfinite(y + error)
        x, y, error, drift = x[known], y[known], error[known], drift[known]
        if not (x > 0.0).any():
            measured.append(Measured(name, math.nan, math.nan, "no values"))
            continue
        if len(steps) > 1:
            error = np.hypot(error, _STEP_ERROR * y)
        if math.isfinite(level) or not np.ptp(x) > 0.1 * x.max():
            # Without a zero, one level can only be taken to rise from nothing.
            level, level_err = (level, level_err) if math.isfinite(level) else (0.0, 0.0)
            x, y, error = (
                np.append(x, 0.0),
                np.append(y, level),
                np.append(error, max(level_err, 1e-3 * error.min())),
            )
        weight = 1.0 / error**2
        dx = x - weight @ x / weight.sum()
        slope, slope_err = float((weight * dx) @ y / (weight @ dx**2)), float((weight @ dx**2) ** -0.5)
        residual = np.abs(y - weight @ y / weight.sum() - slope * dx)
        problem = ""
        if not math.isfinite(slope):
            problem = "no values"
        elif not slope_err < _LARGEST_ERROR * slope:
            problem = "too little signal above the background"
        elif (np.abs(drift) > _LARGEST_DRIFT * slope * x.max()).any():
            problem = "the signal did not settle"
        elif (residual > _LARGEST_BEND * slope * x.max() + 3.0 * error).any():
            problem = "the steps are not on a line"
        measured.append(Measured(name, slope, slope_err, problem))
    return measured
