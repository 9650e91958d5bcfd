"""Gather the settled spectra of each zero and calibration, until it ends."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ptrstream._support.channel_names import require_channel
from ptrstream._support.notices import Notices
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, Floats, Ints, Signals
from ptrstream.quantify.calibration.period import Period, Surroundings
from ptrstream.quantify.calibration.standard import Step, evaluate_step
from ptrstream.quantify.columns import Columns
from ptrstream.quantify.modes import Modes, is_gap
from ptrstream.quantify.normalise import NormalisationFactors
from ptrstream.quantify.zeros.zero import LEAST_SPECTRA

_LEFT_OUT = (Flag.SETTLING | Flag.MODE_UNKNOWN | Flag.NO_AXIS | Flag.NO_REAGENT).value
_UNUSABLE_ION = (Flag.SATURATED | Flag.NONLINEAR).value
_NEW_STEP = 0.05
# The noise of a shut flow controller, relative to the largest dilution, starts no step.
_FLOW_NOISE = 0.005
_MOST_STEPS = 64
_ALIVE_SIGMAS = 10.0


class Gathered(NamedTuple):
    """A zero has a period, and a calibration has steps; either may have had no good spectra."""

    mode: str
    start_ns: int
    end_ns: int
    period: Period | None
    steps: tuple[Step, ...]

    @property
    def has_standard(self) -> bool:
        return any(step.around.dilution > 0.0 for step in self.steps)

    @property
    def around(self) -> Surroundings:
        """The mean over the steps."""
        return Surroundings(*np.mean([step.around for step in self.steps], axis=0).tolist())


class Gatherer:
    """Holds for one set of columns. `standard` are those of the standard's compounds."""

    def __init__(self, config: Config, columns: Columns, standard: Ints) -> None:
        self._config, self._columns, self._standard = config, columns, standard
        self._flows = [config.standard.flow, config.standard.dilution_flow]
        self._mode = ""
        self._last_ns = 0
        self._period: Period | None = None
        self._dilution, self._largest_dilution = math.nan, 0.0
        self._steps: list[Step] = []
        self._steps_ns = (0, 0)

    def bind(self, channel_names: Iterable[str], notices: Notices) -> None:
        standard, names = self._config.standard, list(channel_names)
        self._flows = [
            require_channel(value, f"standard.{key}", names, notices) if isinstance(value, str) else value
            for key, value in (("flow", standard.flow), ("dilution_flow", standard.dilution_flow))
        ]

    def observe(
        self, signals: Signals, modes: Modes, flags: Flag, normal: NormalisationFactors, humidity: float
    ) -> tuple[Gathered | None, Flag]:
        """Returns what this spectrum has ended, and `flags` with any new settling."""
        mode = modes.current if modes.current in (ZERO, CALIBRATION) else ""
        over = self._mode and (mode != self._mode or is_gap(self._last_ns, signals))
        ended = self.finish() if over else None
        if not mode:
            return ended, flags
        self._mode, self._last_ns = mode, signals.time_ns
        dilution = self._read_dilution(signals) if mode == CALIBRATION else 1.0
        if mode == CALIBRATION and self._starts_step(dilution):
            self._end_step()
            modes.settle_again(signals.time_ns)
            if modes.settling(signals.time_ns):
                flags |= Flag.SETTLING
        if math.isfinite(normal.scale * dilution) and self._is_good(signals, flags, normal):
            around = Surroundings(
                0.0, signals.duration_s, normal.scale, normal.clusters, normal.kinetics, humidity, dilution
            )
            self._add(signals, normal, around)
        return ended, flags

    def finish(self) -> Gathered | None:
        """End the zero or calibration under way, if there is one."""
        if not self._mode:
            return None
        if self._mode == CALIBRATION:
            self._end_step()
        start_ns, end_ns = self._steps_ns if self._steps else (self._last_ns, self._last_ns)
        gathered = Gathered(self._mode, start_ns, end_ns, self._period, tuple(self._steps))
        self._mode, self._period, self._steps, self._dilution = "", None, [], math.nan
        return gathered

    def _is_good(self, signals: Signals, flags: Flag, normal: NormalisationFactors) -> bool:
        if flags.value & _LEFT_OUT:
            return False
        if Flag.AXIS_HELD not in flags:
            return True
        # Zero air may take the calibrants away. So does a source that has gone out, which is no zero.
        noise = math.sqrt(np.nansum(signals.cps_err**2))
        return self._mode == ZERO and (
            "reagent_cps" in normal.state or float(np.nansum(signals.cps)) > _ALIVE_SIGMAS * noise
        )

    def _add(self, signals: Signals, normal: NormalisationFactors, around: Surroundings) -> None:
        signal = np.where(signals.ion_flags & _UNUSABLE_ION, np.nan, signals.cps).astype(np.float64)
        error: Floats = signals.cps_err.astype(np.float64)
        if self._mode == CALIBRATION:
            factors = self._columns.term_factor
            signal = self._columns.combine(signal, factors)[self._standard]
            error = self._columns.combine_errors(error, factors)[self._standard]
        error = np.hypot(error, signal * normal.first_error)
        self._period = self._period or Period(signals.time_ns, signal.size)
        self._period.add(signals.time_ns, signal * normal.scale, error * normal.scale, around)

    def _read_dilution(self, signals: Signals) -> float:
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
            _NEW_STEP * dilution, _FLOW_NOISE * self._largest_dilution
        ):
            return False
        self._dilution, self._largest_dilution = dilution, max(dilution, self._largest_dilution)
        return math.isfinite(last)

    def _end_step(self) -> None:
        period, self._period = self._period, None
        if period and period.spectra >= LEAST_SPECTRA and len(self._steps) < _MOST_STEPS:
            self._steps_ns = (self._steps_ns[0] if self._steps else period.start_ns, period.end_ns)
            self._steps.append(evaluate_step(period))
