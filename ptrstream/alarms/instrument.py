"""The rules on the health of the instrument, as its spectra show it. Each reagent ion has its own alarms."""

import math
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

from ptrstream.alarms.memory import RuleMemory, memory_key
from ptrstream.alarms.states import CheckTime, RuleCheck
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.formats.output.plain_text import duration_text
from ptrstream.model import Flag, Result, signal_unit

FLAG_TEXTS = {
    Flag.NO_AXIS: "there is no mass axis, so all values are empty",
    Flag.AXIS_HELD: "the calibrants are lost, and the last good mass axis is used",
    Flag.NO_REAGENT: "there is no reagent signal, so ppb is empty; is the ion source on?",
    Flag.NO_REACTOR: "a reactor value is missing, so ppb from kinetics is empty",
}
"""What these flags mean. The alarms and the status report use the same words."""

_DAY_S = 86_400.0
_LONG_TERM_S = 30 * _DAY_S
"""The usual value of a quantity is its mean over about this time, so that a slow decline still shows."""
_PRESSURE_CHANGE = 0.2
"""Without limits in the config, the pressure may differ from its usual value by this share (empirical)."""
_MAX_DEPLETION = 0.99
"""This keeps the correction for depletion finite."""
_SMOOTHING_STEPS = 6
"""Impurity ratios are smoothed with a time constant of `health_for_s` divided by this (empirical)."""
_DEFAULT_OVERDUE_S = {ZERO: _DAY_S, CALIBRATION: 7 * _DAY_S}
_MISSED_TURNS = 3
"""A scheduled zero or calibration is overdue after this many periods of its schedule."""
_REACTOR_VALUES = {
    "e_n_td": ("E/N", "Td"),
    "pressure_mbar": ("pressure", "mbar"),
    "temperature_c": ("temperature", "C"),
}


class InstrumentRules:
    """Checks the mass axis, the reagent ions, the reactor, and the zeros and calibrations.

    A method named ``_..._faults`` yields the text of a fault, None if all is well, or nothing if it cannot
    decide. Its `key` is where it keeps its usual values in the memory.
    """

    def __init__(self, config: Config, memory: RuleMemory) -> None:
        self._settings = config.alarms
        self._configs = config.by_chemistry()
        self._memory = memory
        # After retuning the instrument, the user turns a rule off and on again to reset its usual values.
        for rule in self._settings.off:
            for key in memory.keys(f"usual {rule!a}"):
                memory.put(key, None)

    def checks(self, result: Result, at: CheckTime) -> Iterator[RuleCheck]:
        """Check all rules on one result."""
        chemistry = result.method.basis.chemistry if result.method.basis else ""
        lost = next(
            (FLAG_TEXTS[flag] for flag in (Flag.NO_AXIS, Flag.AXIS_HELD) if flag in result.flags), None
        )
        yield RuleCheck("mass_axis_lost", lost, for_s=self._settings.health_for_s)
        for rule, find_faults in (
            ("reagent_low", self._reagent_faults),
            ("impurity_high", self._impurity_faults),
            ("reactor_out_of_range", self._reactor_faults),
        ):
            if rule not in self._settings.off:
                for fault in find_faults(result, at, f"usual {memory_key(rule, chemistry)}"):
                    yield RuleCheck(
                        rule, _with_chemistry(fault, chemistry), chemistry, self._settings.health_for_s
                    )
        for mode in (ZERO, CALIBRATION):
            fault = self._overdue_fault(mode, chemistry, result, at)
            yield RuleCheck(f"{mode}_overdue", _with_chemistry(fault, chemistry), chemistry, hold_off_s=0.0)
        if "sensitivity_drift" not in self._settings.off:
            for event in result.events:
                if event.type == CALIBRATION:
                    yield from self._check_drift(event.data, at)

    def _reagent_faults(self, result: Result, at: CheckTime, key: str) -> Iterator[str | None]:
        # Without a mass axis, nothing is known about the reagent ions.
        if not result.method.reagents or Flag.NO_AXIS in result.flags:
            return
        if Flag.NO_REAGENT in result.flags:
            yield FLAG_TEXTS[Flag.NO_REAGENT]
            return
        cps, min_cps = result.instrument.get("reagent_cps", math.nan), self._settings.reagent_cps
        if not cps > 0.0:
            return
        # A plume that uses up reagent ions is not a fault of the ion source.
        undepleted_cps = cps / (1.0 - min(result.instrument.get("depletion", 0.0), _MAX_DEPLETION))
        key += f" {memory_key(*(f'{ion.mz:.0f}x{ion.factor:g}' for ion in result.method.reagents))}"
        usual = self._memory.get(key, (undepleted_cps,))[0]
        unit = signal_unit(Flag.INTENSITY not in result.flags)
        if min_cps is not None:
            yield (
                f"the reagent signal is {cps:.3g} {unit}, below {min_cps:.3g}"
                if undepleted_cps < min_cps
                else None
            )
        elif undepleted_cps < self._settings.reagent_share * usual:
            yield f"the reagent signal is {cps:.3g} {unit}, {cps / usual:.0%} of its usual {usual:.3g}"
        else:
            if Flag.REAGENT_DEPLETED not in result.flags:
                self._update_usual(key, cps, at)
            yield None

    def _impurity_faults(self, result: Result, at: CheckTime, key: str) -> Iterator[str | None]:
        if result.flags & (Flag.NO_REAGENT | Flag.NO_AXIS | Flag.REAGENT_DEPLETED):
            return
        faults, known = [], False
        for name, ion in (("o2_ratio", "O2+"), ("no_ratio", "NO+")):
            ratio, max_ratio = result.instrument.get(name, math.nan), getattr(self._settings, name)
            if not math.isfinite(ratio):
                continue
            # These ions are weak. The ratio is smoothed, so that one noisy spectrum does not reset the timer.
            before, seen_s = self._memory.get(f"{key} {name}", (ratio, at.clock_s))
            time_constant_s = max(self._settings.health_for_s / _SMOOTHING_STEPS, 1e-3)
            weight = min((at.clock_s - seen_s) / time_constant_s, 1.0)
            ratio = before + weight * (min(ratio, 1.0) - before)
            self._memory.put(f"{key} {name}", [ratio, at.clock_s])
            known = True
            if ratio > max_ratio:
                faults.append(f"{ion} is {ratio:.1%} of H3O+, above {max_ratio:.1%}")
        if known:
            yield "; ".join(faults) or None

    def _reactor_faults(self, result: Result, at: CheckTime, key: str) -> Iterator[str | None]:
        # A value that was never there is missing from the config. That was reported at the start.
        known = {name for name in _REACTOR_VALUES if math.isfinite(result.instrument.get(name, math.nan))}
        seen = sorted(known.union(self._memory.get(f"{key} seen", ())))
        self._memory.put(f"{key} seen", seen or None)
        faults = []
        for name in seen:
            (title, unit), bounds = _REACTOR_VALUES[name], getattr(self._settings, name)
            if name not in known:
                faults.append(f"{title} is missing or implausible")
                continue
            value = result.instrument[name]
            if from_usual := bounds is None:
                usual = self._memory.get(f"{key} {name}", (value,))[0]
                bounds = usual * (1 - _PRESSURE_CHANGE), usual * (1 + _PRESSURE_CHANGE)
            if not bounds[0] <= value <= bounds[1]:
                faults.append(f"{title} is {value:.4g} {unit}, outside {bounds[0]:.3g} to {bounds[1]:.3g}")
            elif from_usual:
                self._update_usual(f"{key} {name}", value, at)
        yield f"the reactor's {'; '.join(faults)}" if faults else None

    def _update_usual(self, key: str, value: float, at: CheckTime) -> None:
        """Add a healthy value to the long-term mean under `key`."""
        mean, seconds = self._memory.get(key, (value, 0.0))
        seconds = min(seconds + at.covered_s, _LONG_TERM_S)
        if seconds > 0.0:
            self._memory.put(key, [mean + (value - mean) * min(at.covered_s / seconds, 1.0), seconds])

    def _overdue_fault(self, mode: str, chemistry: str, result: Result, at: CheckTime) -> str | None:
        """Return a fault if the last zero or calibration (`mode`) is too old, or there is none yet."""
        config = self._configs.get(chemistry, self._configs[""])
        rules = [rule for rule in config.modes if rule.name == mode]
        limit_s: float | None = getattr(self._settings, f"{mode}_overdue_s")
        age_s = result.instrument.get(f"{mode}_age_s")
        key = f"without {memory_key(mode, chemistry)}"
        is_planned = bool(rules) and (mode == ZERO or bool(config.standard.ppb))
        if age_s is not None or not (is_planned or (limit_s is not None and not chemistry)):
            self._memory.put(key, None)
            if age_s is None:
                return None
            text = f"the last usable {mode} was {duration_text(age_s)} ago"
        else:
            self._memory.put(key, since_s := self._memory.get(key, at.clock_s))
            age_s = at.clock_s - since_s
            text = f"there has been no usable {mode} in {duration_text(age_s)}"
        if limit_s is None:
            periods_s = [max(part.every_s or 0.0 for part in (rule, *rule.all)) for rule in rules]
            scheduled = bool(periods_s) and all(periods_s)
            limit_s = _MISSED_TURNS * min(periods_s) if scheduled else _DEFAULT_OVERDUE_S[mode]
        return text if age_s > limit_s else None

    def _check_drift(self, calibration: Mapping[str, Any], at: CheckTime) -> Iterator[RuleCheck]:
        """Compare the sensitivities of a calibration with the oldest ones of the last 30 days.

        A refused calibration is compared too, because it may have been refused for its large change.
        """
        chemistry = calibration.get("chemistry") or ""
        key = f"usual {memory_key('sensitivity_drift', chemistry, calibration.get('normalisation'))}"
        found = [part for part in calibration.get("compounds", ()) if part.get("sensitivity") is not None]
        # One entry a day at most: [clock_s, sensitivity by compound].
        days = self._memory.get(key, [])
        days = [day for day in days if at.clock_s - day[0] <= _LONG_TERM_S] or days[-1:]
        first = {name: value for _, values in reversed(days) for name, value in values.items()}
        applied = {part["name"]: part["sensitivity"] for part in found if not part.get("problem")}
        if applied and (not days or at.clock_s - days[-1][0] >= _DAY_S):
            self._memory.put(key, [*days, [at.clock_s, applied]])
        if ratios := [part["sensitivity"] / first[part["name"]] for part in found if first.get(part["name"])]:
            change, fault = statistics.median(ratios) - 1.0, None
            if abs(change) > self._settings.sensitivity_change:
                fault = (
                    f"sensitivities have changed by {change:+.0%} in {duration_text(at.clock_s - days[0][0])}"
                )
            yield RuleCheck("sensitivity_drift", _with_chemistry(fault, chemistry), chemistry, hold_off_s=0.0)


def _with_chemistry(fault: str | None, chemistry: str) -> str | None:
    return f"with {chemistry}, {fault}" if fault and chemistry else fault
