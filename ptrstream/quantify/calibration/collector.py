"""Collect the settled spectra of each zero and calibration, until it ends."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ptrstream._support.channel_names import require_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, Floats, Ints, Signals
from ptrstream.quantify.calibration.settled_spectra import PeriodConditions, SettledSpectra
from ptrstream.quantify.calibration.standard import CalibrationStep, evaluate_step
from ptrstream.quantify.columns import ResultColumns
from ptrstream.quantify.modes import ModeTracker, is_gap
from ptrstream.quantify.normalise import NormalisationFactors
from ptrstream.quantify.zeros.zero import LEAST_SPECTRA

_UNUSABLE_FLAGS = (Flag.SETTLING | Flag.MODE_UNKNOWN | Flag.NO_AXIS | Flag.NO_REAGENT).value
_UNUSABLE_ION_FLAGS = (Flag.SATURATED | Flag.NONLINEAR | Flag.INTERFERENCE).value
# A change of the dilution by this share starts the next step of a calibration.
_NEW_STEP_CHANGE = 0.05
# The noise of a shut flow controller, relative to the largest dilution, starts no step.
_FLOW_NOISE = 0.005
_MOST_STEPS = 64
# Without reagent ions, the source counts as on if the sum of all ions is this far above its noise.
_SOURCE_ON_SIGMAS = 10.0


class CollectedPeriod(NamedTuple):
    """The spectra of a finished zero, in `period`, or of a finished calibration, in `steps`.

    Both are empty if there were no good spectra.
    """

    mode: str
    start_ns: int
    end_ns: int
    period: SettledSpectra | None
    steps: tuple[CalibrationStep, ...]

    @property
    def has_standard(self) -> bool:
        return any(step.conditions.dilution > 0.0 for step in self.steps)

    @property
    def conditions(self) -> PeriodConditions:
        """The mean conditions over the steps of a calibration."""
        return PeriodConditions(*np.mean([step.conditions for step in self.steps], axis=0).tolist())


class PeriodCollector:
    """Collects zeros and calibrations, for one set of columns. `standard` lists the standard's columns."""

    def __init__(self, config: Config, columns: ResultColumns, standard: Ints) -> None:
        self._config, self._columns, self._standard = config, columns, standard
        self._flows = [config.standard.flow, config.standard.dilution_flow]
        self._mode = ""
        self._last_ns = 0
        self._period: SettledSpectra | None = None
        self._dilution, self._largest_dilution = math.nan, 0.0
        self._steps: list[CalibrationStep] = []
        self._steps_ns = (0, 0)

    def find_channels(self, channel_names: Iterable[str], notices: Notices) -> None:
        """Look up the channels of the two flows. Call this whenever the channels change."""
        standard, names = self._config.standard, list(channel_names)
        self._flows = [
            require_channel(value, f"standard.{key}", names, notices) if isinstance(value, str) else value
            for key, value in (("flow", standard.flow), ("dilution_flow", standard.dilution_flow))
        ]

    def add(
        self,
        signals: Signals,
        modes: ModeTracker,
        flags: Flag,
        normalisation: NormalisationFactors,
        humidity: float,
    ) -> tuple[CollectedPeriod | None, Flag]:
        """Take the next spectrum, of any mode.

        Returns:
            The zero or calibration that this spectrum has ended, if any. Then `flags`, with SETTLING added if
            a new step of a calibration has begun.
        """
        mode = modes.current if modes.current in (ZERO, CALIBRATION) else ""
        has_ended = self._mode and (mode != self._mode or is_gap(self._last_ns, signals))
        ended = self.finish() if has_ended else None
        if not mode:
            return ended, flags
        self._mode, self._last_ns = mode, signals.time_ns
        dilution = self._read_dilution(signals) if mode == CALIBRATION else 1.0
        if mode == CALIBRATION and self._starts_step(dilution):
            self._end_step()
            modes.settle_again(signals.time_ns)
            if modes.settling(signals.time_ns):
                flags |= Flag.SETTLING
        if math.isfinite(normalisation.scale * dilution) and self._is_good(signals, flags, normalisation):
            conditions = PeriodConditions(
                0.0,
                signals.duration_s,
                normalisation.scale,
                normalisation.clusters,
                normalisation.kinetics,
                humidity,
                dilution,
            )
            self._add_to_period(signals, normalisation, conditions)
        return ended, flags

    def finish(self) -> CollectedPeriod | None:
        """End and return the zero or calibration that is under way, if there is one."""
        if not self._mode:
            return None
        if self._mode == CALIBRATION:
            self._end_step()
        start_ns, end_ns = self._steps_ns if self._steps else (self._last_ns, self._last_ns)
        collected = CollectedPeriod(self._mode, start_ns, end_ns, self._period, tuple(self._steps))
        self._mode, self._period, self._steps, self._dilution = "", None, [], math.nan
        return collected

    def _is_good(self, signals: Signals, flags: Flag, normalisation: NormalisationFactors) -> bool:
        if flags.value & _UNUSABLE_FLAGS:
            return False
        if Flag.INTERFERENCE in flags and self._mode == CALIBRATION:
            # The error of a spoilt reagent ion would pass into every later ppb, without the flag. In a zero
            # it is only some percent of the background.
            return False
        if Flag.AXIS_HELD not in flags:
            return True
        # Zero air may take the calibrants away. So does a source that has gone out, which is no zero.
        noise = math.sqrt(np.nansum(signals.cps_err**2))
        return self._mode == ZERO and (
            "reagent_cps" in normalisation.state or float(np.nansum(signals.cps)) > _SOURCE_ON_SIGMAS * noise
        )

    def _add_to_period(
        self, signals: Signals, normalisation: NormalisationFactors, conditions: PeriodConditions
    ) -> None:
        signal = np.where(signals.ion_flags & _UNUSABLE_ION_FLAGS, np.nan, signals.cps).astype(np.float64)
        error: Floats = signals.cps_err.astype(np.float64)
        if self._mode == CALIBRATION:
            factors = self._columns.term_factor
            signal = self._columns.combine(signal, factors)[self._standard]
            error = self._columns.combine_errors(error, factors)[self._standard]
        error = np.hypot(error, signal * normalisation.first_error)
        self._period = self._period or SettledSpectra(signals.time_ns, signal.size)
        self._period.add(
            signals.time_ns, signal * normalisation.scale, error * normalisation.scale, conditions
        )

    def _read_dilution(self, signals: Signals) -> float:
        """Return the standard's share of the total flow. It is 1 if no flows are configured."""
        if self._flows[0] is None:
            return 1.0
        flow, diluent = (
            signals.channels.get(v, math.nan) if isinstance(v, str) else v or 0.0 for v in self._flows
        )
        # A shut flow controller reads a little below zero.
        return max(flow, 0.0) / (max(flow, 0.0) + diluent) if diluent > 0.0 else math.nan

    def _starts_step(self, dilution: float) -> bool:
        last = self._dilution
        if math.isnan(dilution) or abs(dilution - last) <= max(
            _NEW_STEP_CHANGE * dilution, _FLOW_NOISE * self._largest_dilution
        ):
            return False
        self._dilution, self._largest_dilution = dilution, max(dilution, self._largest_dilution)
        return math.isfinite(last)

    def _end_step(self) -> None:
        period, self._period = self._period, None
        if period and period.spectra >= LEAST_SPECTRA and len(self._steps) < _MOST_STEPS:
            self._steps_ns = (self._steps_ns[0] if self._steps else period.start_ns, period.end_ns)
            self._steps.append(evaluate_step(period))
