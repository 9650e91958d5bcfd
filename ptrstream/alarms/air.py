"""The rules on what is in the air: plumes, levels and averages. Each inlet has its own alarms."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from ptrstream.alarms import sliding_window
from ptrstream.alarms.memory import RuleMemory, memory_key
from ptrstream.alarms.states import CheckTime, RuleCheck
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.config.sections.alarms import AlarmsConfig, AverageAlarmConfig, LevelAlarmConfig
from ptrstream.config.sections.modes import AMBIENT, CALIBRATION, ZERO
from ptrstream.formats.output.plain_text import duration_text
from ptrstream.model import CHEMISTRY_MARK, NO_FLAGS, Flag, InputError, Method, Result

_UNSETTLED = Flag.SETTLING | Flag.MODE_UNKNOWN
_MIN_COVERAGE = 0.75
"""The share of a window that must be measured for the mean of the measured part to decide."""
_NO_VALUE_S = 1_800.0
"""A rule that has had no value for this long raises the alarm ``rule_blind``."""
_UNDECIDED_S = 60.0
"""So does a rule that a flag keeps from deciding for this long. By then most neighbours are taken off."""
_FAR_OFF = Flag.SATURATED | Flag.NONLINEAR | Flag.INTERFERENCE
_DOUBTS = _FAR_OFF | Flag.UNRESOLVED | Flag.OVERLAPPED
"""The flags of an ion that an alarm names."""
_LONGEST_PLUME_S = 7_200.0
"""The alarm of a plume clears after this time even if the end of the plume is never reported."""
_SAME_MZ = 0.002
"""A listed peak without a formula stands for the ion of a rule if it is this close in m/z."""
_CACHED_METHODS = 8


class AirRules:
    """Checks the plumes of each result, and the user's limits on levels and averages."""

    def __init__(self, settings: AlarmsConfig, memory: RuleMemory) -> None:
        self._settings = settings
        self._memory = memory
        self._limits: tuple[LevelAlarmConfig | AverageAlarmConfig, ...] = (*settings.level, *settings.average)
        self._columns: list[tuple[Method, list[int | None]]] = []
        self._reported_missing: set[str] = set()
        self._sums: dict[str, tuple[float, float]] = {}
        wanted = tuple(_sums_key(limit) + " " for limit in settings.average)
        for key in memory.keys("sums "):
            if not key.startswith(wanted):
                memory.put(key, None)

    def has_rule_for(self, alarm: Mapping[str, Any]) -> bool:
        """Return whether the config still has the limit that raised this alarm."""
        if alarm["rule"] == "rule_blind":
            subject = alarm.get("subject")
            return any(subject in (_title(limit), _flagged_title(limit)) for limit in self._limits)
        return any(
            (limit.rule, limit.ion, limit.above_ppb, limit.severity)
            == tuple(alarm.get(key) for key in ("rule", "ion", "above_ppb", "severity"))
            and _applies_to(limit, alarm.get("subject", ""))
            for limit in self._limits
        )

    def forget_plumes(self) -> None:
        """End the open plumes. Call this when the engine has lost its state and will not end them."""
        self._memory.put("plumes", {mode: [None, 0.0] for mode in self._memory.get("plumes", {})} or None)

    def notices(self, result: Result) -> Iterator[str]:
        """Yield a message, once, for each ion that a rule names and the peak list lacks."""
        if result.method.basis is not None and result.method.basis.chemistry:
            return
        for limit, column in zip(self._limits, self._columns_of(result.method), strict=True):
            if column is None and CHEMISTRY_MARK not in limit.ion and limit.ion not in self._reported_missing:
                self._reported_missing.add(limit.ion)
                yield f"an alarm rule names {limit.ion!r}, which is not in the peak list"

    def checks(self, result: Result, at: CheckTime) -> Iterator[RuleCheck]:
        """Check all rules on one result."""
        yield from self._check_plumes(result, at)
        self._sums.clear()
        for limit, column in zip(self._limits, self._columns_of(result.method), strict=True):
            ppb, flags = math.nan, NO_FLAGS
            is_air = result.mode not in (ZERO, CALIBRATION) and not result.flags & _UNSETTLED
            if column is not None and is_air:
                ppb, flags = result.ppb.item(column), Flag(result.ion_flags.item(column)) & _DOUBTS
                if math.isnan(ppb) and flags & Flag.SATURATED:
                    # A saturated ion is above any level, but has no value that could be averaged.
                    ppb = math.inf if isinstance(limit, LevelAlarmConfig) else ppb
            yield from self._check_limit(limit, result.mode, ppb, flags, at)

    def _check_limit(
        self, limit: LevelAlarmConfig | AverageAlarmConfig, mode: str, ppb: float, flags: Flag, at: CheckTime
    ) -> Iterator[RuleCheck]:
        """Check one limit, and whether it is blind. `flags` are the `_DOUBTS` of the value `ppb`."""
        has_value = not math.isnan(ppb) and _applies_to(limit, mode)
        # A peak beyond the detector's range has a wrong shape too, but it is certainly large.
        may_be_too_high = flags & _FAR_OFF == Flag.INTERFERENCE
        is_undecided = may_be_too_high if ppb > limit.above_ppb else Flag.SATURATED in flags
        if has_value:
            fault = None
            if is_undecided:
                fault = (
                    f"the rule '{_title(limit)}' cannot decide: {limit.ion}{_inlet_text(mode)} reads "
                    f"{ppb:.4g} ppb{_flags_text(flags)}, which is probably too "
                    + ("high" if may_be_too_high else "low")
                )
            yield RuleCheck("rule_blind", fault, _flagged_title(limit), for_s=_UNDECIDED_S)
        if isinstance(limit, AverageAlarmConfig) and may_be_too_high:
            ppb, has_value = math.nan, False
        blind = None
        if not has_value:
            blind = f"the rule '{_title(limit)}' has had no value for {duration_text(_NO_VALUE_S)}"
        yield RuleCheck("rule_blind", blind, _title(limit), for_s=_NO_VALUE_S, hold_off_s=0.0)
        if isinstance(limit, AverageAlarmConfig):
            if math.isfinite(ppb):
                yield from self._check_average(limit, mode, ppb, flags, at)
        elif has_value and not is_undecided:
            yield _check_level(limit, mode, ppb, flags)

    def _check_plumes(self, result: Result, at: CheckTime) -> Iterator[RuleCheck]:
        """Report a fault for each inlet that is in a plume."""
        # For each inlet: [[message, id] of the onset, clock_s of the onset], or [None, 0] after the end.
        plumes, new_onsets = dict(self._memory.get("plumes", {})), {}
        for event in result.events:
            if event.type == "plume_onset":
                mode = event.data.get("mode", result.mode)
                new_onsets[mode] = [event.message, event.data.get("id")]
                plumes[mode] = [new_onsets[mode], at.clock_s]
            elif event.type == "plume":
                onset, _ = plumes.get(mode := event.data.get("mode", result.mode), (None, 0.0))
                if onset and onset[1] == event.data.get("id"):
                    plumes[mode] = [None, 0.0]
        self._memory.put("plumes", plumes or None)
        for mode, (onset, since_s) in plumes.items():
            message, plume_id = new_onsets.get(mode) or onset or (None, None)
            fault = message if mode in new_onsets or at.clock_s - since_s < _LONGEST_PLUME_S else None
            hold_off_s = self._settings.plume_hold_off_s
            yield RuleCheck("plume", fault, mode, hold_off_s=hold_off_s, data={"plume": plume_id})

    def _check_average(
        self, limit: AverageAlarmConfig, mode: str, ppb: float, flags: Flag, at: CheckTime
    ) -> Iterator[RuleCheck]:
        key, window_s = _sums_key(limit), limit.window_s
        # Time on another inlet is not a gap, because inlets are sampled in turn.
        _, all_inlets_s = self._add_to_window(f"{key} all", window_s, at, 0.0)
        if not _applies_to(limit, mode):
            return
        dose, measured_s = self._add_to_window(f"{key} {mode!a}", window_s, at, ppb)
        if measured_s <= 0.0:
            return
        mean, fault = dose / measured_s, None
        flags = self._flags_in_window(f"{key} {mode!a} flags", window_s, at, flags)
        if mean > limit.above_ppb:
            if all_inlets_s >= _MIN_COVERAGE * window_s:
                amount = f"at least {mean:.4g}" if Flag.SATURATED in flags else f"{mean:.4g}"
            elif dose / window_s > limit.above_ppb:
                # The limit is passed even if the air was clean whenever it was not measured.
                mean = dose / window_s
                amount = f"at least {mean:.4g}"
            else:
                return
            fault = (
                f"{limit.ion}{_inlet_text(mode)} averages {amount} ppb over {duration_text(window_s)}, above "
                f"{limit.above_ppb:g} ppb; {measured_s / window_s:.0%} of that time was measured"
                + (f", with flagged values{_flags_text(flags)}" if flags else "")
            )
        data = _event_data(limit, mean, flags) | {"coverage": round(measured_s / window_s, 3)}
        yield RuleCheck(limit.rule, fault, mode, severity=limit.severity, data=data)

    def _flags_in_window(self, key: str, window_s: float, at: CheckTime, flags: Flag) -> Flag:
        """Take note of the flags of a new value, and return those of all values in the window."""
        # For each flag: [its number, the clock_s at which it was last seen].
        seen = {
            number: last_s for number, last_s in self._memory.get(key, []) if at.clock_s - last_s < window_s
        }
        seen |= {flag.value: at.clock_s for flag in flags}
        self._memory.put(key, [list(pair) for pair in seen.items()] or None)
        return Flag(sum(seen))

    def _add_to_window(self, key: str, window_s: float, at: CheckTime, ppb: float) -> tuple[float, float]:
        """Add a spectrum to a sliding window only once, however many limits share that window."""
        if key not in self._sums:
            self._sums[key] = sliding_window.add(self._memory, key, window_s, at.clock_s, at.covered_s, ppb)
        return self._sums[key]

    def _columns_of(self, method: Method) -> list[int | None]:
        """Return the index of the ion of each limit, or None if the method lacks that ion."""
        for known, columns in self._columns:
            if known is method:
                return columns
        columns = [_find_column(limit.ion, method) for limit in self._limits]
        self._columns = [(method, columns), *self._columns][:_CACHED_METHODS]
        return columns


def _check_level(limit: LevelAlarmConfig, mode: str, ppb: float, flags: Flag) -> RuleCheck:
    fault = None
    if ppb > limit.above_ppb:
        amount = f"is {ppb:.4g} ppb{' or more' if Flag.SATURATED in flags else ''}{_flags_text(flags)},"
        if math.isinf(ppb):
            amount = "saturates the detector, which counts as"
        held = f" for {duration_text(limit.for_s)}" if limit.for_s else ""
        fault = f"{limit.ion}{_inlet_text(mode)} {amount} above {limit.above_ppb:g} ppb{held}"
    data = _event_data(limit, ppb, flags)
    return RuleCheck(limit.rule, fault, mode, limit.for_s, severity=limit.severity, data=data)


def _event_data(limit: LevelAlarmConfig | AverageAlarmConfig, ppb: float, flags: Flag) -> dict[str, Any]:
    value = float(f"{ppb:.6g}") if math.isfinite(ppb) else None
    data = {"ion": limit.ion, "above_ppb": limit.above_ppb, "ppb": value}
    return data | {"flags": flags.text} if flags else data


def _flags_text(flags: Flag) -> str:
    return f" ({flags.text.replace(';', ', ')})" if flags else ""


def _inlet_text(mode: str) -> str:
    return "" if mode == AMBIENT else f" at {mode}"


def _title(limit: LevelAlarmConfig | AverageAlarmConfig) -> str:
    return limit.rule if limit.mode is None else f"{limit.rule} at {limit.mode}"


def _flagged_title(limit: LevelAlarmConfig | AverageAlarmConfig) -> str:
    """Return the subject of the alarm that says that flags keep this rule from deciding."""
    return f"{_title(limit)}, flagged values"


def _applies_to(limit: LevelAlarmConfig | AverageAlarmConfig, mode: str) -> bool:
    return limit.mode is None or limit.mode.casefold() == mode.casefold()


def _sums_key(limit: AverageAlarmConfig) -> str:
    """Return the key of a window. It lacks the threshold and the name, so changing them keeps the sums."""
    return f"sums {memory_key(limit.ion, limit.window_s, limit.mode)}"


def _find_column(name: str, method: Method) -> int | None:
    """Find an ion by name. For the main reagent ion, a formula or a built-in name works too."""
    names = [ion.name for ion in method.ions]
    if name in names:
        return names.index(name)
    if name.casefold() in (folded := [other.casefold() for other in names]):
        return folded.index(name.casefold())
    if (wanted := _formula(name)) is None or (method.basis is not None and method.basis.chemistry):
        return None
    formula, mz = wanted
    named = (index for index, ion in enumerate(method.ions) if ion.ion == formula)
    unnamed = (index for index, ion in enumerate(method.ions) if not ion.ion and abs(ion.mz - mz) < _SAME_MZ)
    return next(named, next(unnamed, None))


@lru_cache(maxsize=256)
def _formula(name: str) -> tuple[str, float] | None:
    """Return the formula and the m/z of a built-in name or of a formula, or None if it is neither."""
    try:
        ion = parse_ion(
            next((peak.ion for peak in built_in_peaks() if peak.name == name.casefold()), None) or name
        )
    except InputError:
        return None
    return ion.text, ion.mz
