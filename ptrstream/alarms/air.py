"""The rules on what is in the air: plumes, levels and averages. Each inlet is judged by itself."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from ptrstream.alarms import average
from ptrstream.alarms.board import Moment, Verdict
from ptrstream.alarms.memory import Memory, key_of
from ptrstream.alarms.words import span
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.chem.formula import parse_ion
from ptrstream.config.sections.alarms import AlarmsConfig, AverageAlarmConfig, LevelAlarmConfig
from ptrstream.config.sections.modes import AMBIENT, CALIBRATION, ZERO
from ptrstream.model import CHEMISTRY_MARK, Flag, InputError, Method, Result

_UNSETTLED = Flag.SETTLING | Flag.MODE_UNKNOWN
_COVERAGE = 0.75
_BLIND_S = 1_800.0
_LONGEST_PLUME_S = 7_200.0
_SAME_MZ = 0.002
_REMEMBERED_METHODS = 8


class Air:
    def __init__(self, settings: AlarmsConfig, memory: Memory) -> None:
        self._settings = settings
        self._memory = memory
        self._limits: tuple[LevelAlarmConfig | AverageAlarmConfig, ...] = (*settings.level, *settings.average)
        self._columns: list[tuple[Method, list[int | None]]] = []
        self._told: set[str] = set()
        self._sums: dict[str, tuple[float, float]] = {}
        wanted = tuple(_sums_key(limit) + " " for limit in settings.average)
        for key in memory.keys("sums "):
            if not key.startswith(wanted):
                memory.put(key, None)

    def has_rule_for(self, alarm: Mapping[str, Any]) -> bool:
        if alarm["rule"] == "rule_blind":
            return any(_title(limit) == alarm.get("subject") for limit in self._limits)
        return any(
            (limit.rule, limit.ion, limit.above_ppb, limit.severity)
            == tuple(alarm.get(key) for key in ("rule", "ion", "above_ppb", "severity"))
            and _samples(limit, alarm.get("subject", ""))
            for limit in self._limits
        )

    def forget_plumes(self) -> None:
        """The engine has lost its state, and will not end them."""
        self._memory.put("plumes", {mode: [None, 0.0] for mode in self._memory.get("plumes", {})} or None)

    def notices(self, result: Result) -> Iterator[str]:
        if result.method.basis is None or not result.method.basis.chemistry:
            for limit, column in zip(self._limits, self._columns_of(result.method), strict=True):
                if column is None and CHEMISTRY_MARK not in limit.ion and limit.ion not in self._told:
                    self._told.add(limit.ion)
                    yield f"an alarm rule names {limit.ion!r}, which is not in the peak list"

    def verdicts(self, result: Result, at: Moment) -> Iterator[Verdict]:
        yield from self._plumes(result, at)
        self._sums.clear()
        for limit, column in zip(self._limits, self._columns_of(result.method), strict=True):
            ppb = math.nan
            is_air = result.mode not in (ZERO, CALIBRATION) and not result.flags & _UNSETTLED
            if column is not None and is_air:
                ppb = result.ppb.item(column)
                if math.isnan(ppb) and result.ion_flags.item(column) & Flag.SATURATED:
                    # More than the detector can count: too much for any level, but nothing to average.
                    ppb = math.inf if isinstance(limit, LevelAlarmConfig) else ppb
            judged = not math.isnan(ppb) and _samples(limit, result.mode)
            blind = None if judged else f"the rule '{_title(limit)}' has had no value for {span(_BLIND_S)}"
            yield Verdict("rule_blind", blind, _title(limit), _BLIND_S, 0.0)
            if isinstance(limit, AverageAlarmConfig):
                if math.isfinite(ppb):
                    yield from self._average(limit, result.mode, ppb, at)
            elif judged:
                yield _level(limit, result.mode, ppb)

    def _plumes(self, result: Result, at: Moment) -> Iterator[Verdict]:
        """By inlet, the onset of the plume that is under way, or None once it has ended."""
        plumes, begun = dict(self._memory.get("plumes", {})), {}
        for event in result.events:
            if event.type == "plume_onset":
                mode = event.data.get("mode", result.mode)
                begun[mode] = [event.message, event.data.get("id")]
                plumes[mode] = [begun[mode], at.clock_s]
            elif event.type == "plume":
                onset, _ = plumes.get(mode := event.data.get("mode", result.mode), (None, 0.0))
                if onset and onset[1] == event.data.get("id"):
                    plumes[mode] = [None, 0.0]
        self._memory.put("plumes", plumes or None)
        for mode, (onset, since_s) in plumes.items():
            message, plume_id = begun.get(mode) or onset or (None, None)
            fault = message if mode in begun or at.clock_s - since_s < _LONGEST_PLUME_S else None
            yield Verdict(
                "plume", fault, mode, 0.0, self._settings.plume_hold_off_s, data={"plume": plume_id}
            )

    def _average(self, limit: AverageAlarmConfig, mode: str, ppb: float, at: Moment) -> Iterator[Verdict]:
        key, window_s = _sums_key(limit), limit.window_s
        # Time on another inlet is no gap: taking turns is how each of them is sampled.
        _, watched_s = self._add(f"{key} all", window_s, at, 0.0)
        if not _samples(limit, mode):
            return
        dose, measured_s = self._add(f"{key} {mode!a}", window_s, at, ppb)
        if measured_s <= 0.0:
            return
        mean, fault = dose / measured_s, None
        if mean > limit.above_ppb:
            if watched_s >= _COVERAGE * window_s:
                amount = f"{mean:.4g}"
            elif dose / window_s > limit.above_ppb:
                # Too much even if the air had been clean whenever it was not measured.
                mean = dose / window_s
                amount = f"at least {mean:.4g}"
            else:
                return
            fault = (
                f"{limit.ion}{_at(mode)} averages {amount} ppb over {span(window_s)}, above "
                f"{limit.above_ppb:g} ppb; {measured_s / window_s:.0%} of that time was measured"
            )
        data = _data(limit, mean) | {"coverage": round(measured_s / window_s, 3)}
        yield Verdict(limit.rule, fault, mode, severity=limit.severity, data=data)

    def _add(self, key: str, window_s: float, at: Moment, ppb: float) -> tuple[float, float]:
        """Once for each spectrum, however many thresholds share the sum."""
        if key not in self._sums:
            self._sums[key] = average.add(self._memory, key, window_s, at.clock_s, at.covered_s, ppb)
        return self._sums[key]

    def _columns_of(self, method: Method) -> list[int | None]:
        for known, columns in self._columns:
            if known is method:
                return columns
        columns = [_column(limit.ion, method) for limit in self._limits]
        self._columns = [(method, columns), *self._columns][:_REMEMBERED_METHODS]
        return columns


def _level(limit: LevelAlarmConfig, mode: str, ppb: float) -> Verdict:
    fault = None
    if ppb > limit.above_ppb:
        amount = "saturates the detector, which counts as" if math.isinf(ppb) else f"is {ppb:.4g} ppb,"
        held = f" for {span(limit.for_s)}" if limit.for_s else ""
        fault = f"{limit.ion}{_at(mode)} {amount} above {limit.above_ppb:g} ppb{held}"
    return Verdict(limit.rule, fault, mode, limit.for_s, severity=limit.severity, data=_data(limit, ppb))


def _data(limit: LevelAlarmConfig | AverageAlarmConfig, ppb: float) -> dict[str, Any]:
    value = float(f"{ppb:.6g}") if math.isfinite(ppb) else None
    return {"ion": limit.ion, "above_ppb": limit.above_ppb, "ppb": value}


def _at(mode: str) -> str:
    return "" if mode == AMBIENT else f" at {mode}"


def _title(limit: LevelAlarmConfig | AverageAlarmConfig) -> str:
    return limit.rule if limit.mode is None else f"{limit.rule} at {limit.mode}"


def _samples(limit: LevelAlarmConfig | AverageAlarmConfig, mode: str) -> bool:
    return limit.mode is None or limit.mode.casefold() == mode.casefold()


def _sums_key(limit: AverageAlarmConfig) -> str:
    """Without the threshold or the name, so that changing them keeps what has been summed."""
    return f"sums {key_of(limit.ion, limit.window_s, limit.mode)}"


def _column(name: str, method: Method) -> int | None:
    """By name; else, for the main reagent ion, by formula or as the built-in ion of that name."""
    names = [ion.name for ion in method.ions]
    if name in names:
        return names.index(name)
    if name.casefold() in (folded := [other.casefold() for other in names]):
        return folded.index(name.casefold())
    if (wanted := _formula(name)) is None or (method.basis is not None and method.basis.chemistry):
        return None
    named = (at for at, ion in enumerate(method.ions) if ion.ion == wanted[0])
    unnamed = (at for at, ion in enumerate(method.ions) if not ion.ion and abs(ion.mz - wanted[1]) < _SAME_MZ)
    return next(named, next(unnamed, None))


@lru_cache(maxsize=256)
def _formula(name: str) -> tuple[str, float] | None:
    try:
        ion = parse_ion(
            next((peak.ion for peak in built_in_peaks() if peak.name == name.casefold()), None) or name
        )
    except InputError:
        return None
    return ion.text, ion.mz
