"""The rules on the instrument's health that its spectra tell. Each reagent ion is judged by itself."""

import math
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

from ptrstream.alarms.board import Moment, Verdict
from ptrstream.alarms.memory import Memory, key_of
from ptrstream.alarms.words import span
from ptrstream.config import Config
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, Result, signal_unit

FLAG_TEXTS = {
    Flag.NO_AXIS: "there is no mass axis, so all values are empty",
    Flag.AXIS_HELD: "the calibrants are lost, and the last good mass axis is used",
    Flag.NO_REAGENT: "there is no reagent signal, so ppb is empty; is the ion source on?",
    Flag.NO_REACTOR: "a reactor value is missing, so ppb from kinetics is empty",
}
"""For the alarms and the status report alike."""

_DAY_S = 86_400.0
_USUAL_S = 30 * _DAY_S
_PRESSURE_CHANGE = 0.2
_OVERDUE_S = {ZERO: _DAY_S, CALIBRATION: 7 * _DAY_S}
_MISSED_TURNS = 3
_REACTOR = {
    "e_n_td": ("E/N", "Td"),
    "pressure_mbar": ("pressure", "mbar"),
    "temperature_c": ("temperature", "C"),
}


class Instrument:
    def __init__(self, config: Config, memory: Memory) -> None:
        self._settings = config.alarms
        self._configs = config.by_chemistry()
        self._memory = memory
        # Turning a rule off and on again is how a retuned instrument is accepted as it is.
        for rule in self._settings.off:
            for key in memory.keys(f"usual {rule!a}"):
                memory.put(key, None)

    def verdicts(self, result: Result, at: Moment) -> Iterator[Verdict]:
        chemistry = result.method.basis.chemistry if result.method.basis else ""
        lost = next(
            (FLAG_TEXTS[flag] for flag in (Flag.NO_AXIS, Flag.AXIS_HELD) if flag in result.flags), None
        )
        yield Verdict("mass_axis_lost", lost, for_s=self._settings.health_for_s)
        for rule, judge in (
            ("reagent_low", self._reagent),
            ("impurity_high", self._impurities),
            ("reactor_out_of_range", self._reactor),
        ):
            if rule not in self._settings.off:
                for fault in judge(result, at, f"usual {key_of(rule, chemistry)}"):
                    yield Verdict(rule, _named(fault, chemistry), chemistry, self._settings.health_for_s)
        for mode in (ZERO, CALIBRATION):
            fault = self._overdue(mode, chemistry, result, at)
            yield Verdict(f"{mode}_overdue", _named(fault, chemistry), chemistry, hold_off_s=0.0)
        if "sensitivity_drift" not in self._settings.off:
            for event in result.events:
                if event.type == CALIBRATION:
                    yield from self._drift(event.data, at)

    def _reagent(self, result: Result, at: Moment, key: str) -> Iterator[str | None]:
        # Without an axis nothing is known of it, and a plume that uses it up is no fault of the source.
        if not result.method.reagents or Flag.NO_AXIS in result.flags:
            return
        if Flag.NO_REAGENT in result.flags:
            yield FLAG_TEXTS[Flag.NO_REAGENT]
            return
        cps, least = result.instrument.get("reagent_cps", math.nan), self._settings.reagent_cps
        if not cps > 0.0:
            return
        before_cps = cps / (1.0 - min(result.instrument.get("depletion", 0.0), 0.99))
        key += f" {key_of(*(f'{ion.mz:.0f}x{ion.factor:g}' for ion in result.method.reagents))}"
        usual = self._memory.get(key, (before_cps,))[0]
        unit = signal_unit(Flag.INTENSITY not in result.flags)
        if least is not None:
            yield f"the reagent signal is {cps:.3g} {unit}, below {least:.3g}" if before_cps < least else None
        elif before_cps < self._settings.reagent_share * usual:
            yield f"the reagent signal is {cps:.3g} {unit}, {cps / usual:.0%} of its usual {usual:.3g}"
        else:
            if Flag.REAGENT_DEPLETED not in result.flags:
                self._learn(key, cps, at)
            yield None

    def _impurities(self, result: Result, at: Moment, key: str) -> Iterator[str | None]:
        if result.flags & (Flag.NO_REAGENT | Flag.NO_AXIS | Flag.REAGENT_DEPLETED):
            return
        faults, known = [], False
        for name, ion in (("o2_ratio", "O2+"), ("no_ratio", "NO+")):
            ratio, most = result.instrument.get(name, math.nan), getattr(self._settings, name)
            if not math.isfinite(ratio):
                continue
            # These ions are few, and one noisy spectrum must not start the count again.
            before, seen_s = self._memory.get(f"{key} {name}", (ratio, at.clock_s))
            weight = min((at.clock_s - seen_s) / max(self._settings.health_for_s / 6, 1e-3), 1.0)
            ratio = before + weight * (min(ratio, 1.0) - before)
            self._memory.put(f"{key} {name}", [ratio, at.clock_s])
            known = True
            if ratio > most:
                faults.append(f"{ion} is {ratio:.1%} of H3O+, above {most:.1%}")
        if known:
            yield "; ".join(faults) or None

    def _reactor(self, result: Result, at: Moment, key: str) -> Iterator[str | None]:
        # A value that never was there is a matter of the config, which the start has told.
        known = {name for name in _REACTOR if math.isfinite(result.instrument.get(name, math.nan))}
        seen = sorted(known.union(self._memory.get(f"{key} seen", ())))
        self._memory.put(f"{key} seen", seen or None)
        faults = []
        for name in seen:
            (title, unit), bounds = _REACTOR[name], getattr(self._settings, name)
            if name not in known:
                faults.append(f"{title} is missing or implausible")
                continue
            value = result.instrument[name]
            if learnt := bounds is None:
                usual = self._memory.get(f"{key} {name}", (value,))[0]
                bounds = usual * (1 - _PRESSURE_CHANGE), usual * (1 + _PRESSURE_CHANGE)
            if not bounds[0] <= value <= bounds[1]:
                faults.append(f"{title} is {value:.4g} {unit}, outside {bounds[0]:.3g} to {bounds[1]:.3g}")
            elif learnt:
                self._learn(f"{key} {name}", value, at)
        yield f"the reactor's {'; '.join(faults)}" if faults else None

    def _learn(self, key: str, value: float, at: Moment) -> None:
        """The mean of the healthy values, over so long that a slow decline does not become the norm."""
        mean, seconds = self._memory.get(key, (value, 0.0))
        seconds = min(seconds + at.covered_s, _USUAL_S)
        if seconds > 0.0:
            self._memory.put(key, [mean + (value - mean) * min(at.covered_s / seconds, 1.0), seconds])

    def _overdue(self, mode: str, chemistry: str, result: Result, at: Moment) -> str | None:
        config = self._configs.get(chemistry, self._configs[""])
        rules = [rule for rule in config.modes if rule.name == mode]
        limit_s: float | None = getattr(self._settings, f"{mode}_overdue_s")
        age_s = result.instrument.get(f"{mode}_age_s")
        key = f"without {key_of(mode, chemistry)}"
        is_planned = bool(rules) and (mode == ZERO or bool(config.standard.ppb))
        if age_s is not None or not (is_planned or (limit_s is not None and not chemistry)):
            self._memory.put(key, None)
            if age_s is None:
                return None
            text = f"the last usable {mode} was {span(age_s)} ago"
        else:
            self._memory.put(key, since_s := self._memory.get(key, at.clock_s))
            age_s = at.clock_s - since_s
            text = f"there has been no usable {mode} in {span(age_s)}"
        if limit_s is None:
            periods_s = [max(part.every_s or 0.0 for part in (rule, *rule.all)) for rule in rules]
            scheduled = bool(periods_s) and all(periods_s)
            limit_s = _MISSED_TURNS * min(periods_s) if scheduled else _OVERDUE_S[mode]
        return text if age_s > limit_s else None

    def _drift(self, calibration: Mapping[str, Any], at: Moment) -> Iterator[Verdict]:
        """Against the oldest of the last 30 days. A refused one counts too: it is the largest change."""
        chemistry = calibration.get("chemistry") or ""
        key = f"usual {key_of('sensitivity_drift', chemistry, calibration.get('normalisation'))}"
        found = [part for part in calibration.get("compounds", ()) if part.get("sensitivity") is not None]
        days = self._memory.get(key, [])
        days = [day for day in days if at.clock_s - day[0] <= _USUAL_S] or days[-1:]
        first = {name: value for _, values in reversed(days) for name, value in values.items()}
        applied = {part["name"]: part["sensitivity"] for part in found if not part.get("problem")}
        if applied and (not days or at.clock_s - days[-1][0] >= _DAY_S):
            self._memory.put(key, [*days, [at.clock_s, applied]])
        if ratios := [part["sensitivity"] / first[part["name"]] for part in found if first.get(part["name"])]:
            change, fault = statistics.median(ratios) - 1.0, None
            if abs(change) > self._settings.sensitivity_change:
                fault = f"sensitivities have changed by {change:+.0%} in {span(at.clock_s - days[0][0])}"
            yield Verdict("sensitivity_drift", _named(fault, chemistry), chemistry, hold_off_s=0.0)


def _named(fault: str | None, chemistry: str) -> str | None:
    return f"with {chemistry}, {fault}" if fault and chemistry else fault
