"""Sort spectra into categories by conditions, and by step within a mode (Holzinger 2015, Sect. 2.2.1)."""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import NamedTuple

from ptrstream.campaign.export.names import Channels, find_ions, lacking
from ptrstream.campaign.export.row import ExportRow, end_of, lane_of
from ptrstream.config.sections.export import CategoryConfig, ExportConfig
from ptrstream.config.sections.modes import JITTER_NS, ConditionConfig
from ptrstream.model import Flag, Method, Result

# As for modes: valves may move unseen in such a gap.
_LONGEST_GAP_S = 60.0
_NEIGHBOUR_NS = 60 * 10**9


class _Sorted(NamedTuple):
    result: Result
    rule: int | None
    mode_start_ns: int | None
    """None where the switch to the mode was not seen."""
    is_break: bool


class Categories:
    def __init__(self, settings: ExportConfig) -> None:
        self._rules, self._least = settings.categories, settings.least_spectra
        self._conditions = [rule.conditions for rule in self._rules]
        self._step_ends = [[round(s * 1e9) for s in accumulate(rule.steps_s)] for rule in self._rules]
        conditions = [condition for group in self._conditions for condition in group]
        self._channels = Channels(c.channel for c in conditions if c.channel)
        self._places: dict[str, int | None] = {c.ion: None for c in conditions if c.ion}
        self._missing = dict.fromkeys(self._places)
        self._method: Method | None = None

    @property
    def margin_ns(self) -> int:
        """How much is to be read around a range, so that its rows are sorted as in a longer one."""
        steps_ns = max((ends[-1] for ends in self._step_ends if ends), default=0)
        return steps_ns + self._least * _NEIGHBOUR_NS if self._rules else 0

    def rows(self, results: Iterable[Result]) -> Iterator[ExportRow]:
        lanes: dict[str, tuple[int, object, bool]] = {}
        for result, rule, start_ns, _ in self._without_blips(self._sort(results)):
            name, step = "", 0
            if rule is not None:
                name, ends = self._rules[rule].name, self._step_ends[rule]
                if start_ns is not None:
                    done = bisect_right(ends, result.time_ns + JITTER_NS - start_ns)
                    step = done + 1 if done < len(ends) else 0
            # Settling within a mode follows a switch too, such as to the next level of a calibration.
            settling = Flag.SETTLING in result.flags
            key = (result.mode, name, step, Flag.FINAL in result.flags, result.method)
            stretch, last_key, was_settling = lanes.get(lane := lane_of(result), (0, None, False))
            stretch += key != last_key or (settling and not was_settling)
            lanes[lane] = stretch, key, settling
            yield ExportRow(result, end_of(result), name, step, stretch=stretch)

    def lacking(self, modes_seen: Collection[str]) -> list[str]:
        modes = dict.fromkeys(rule.mode for rule in self._rules if rule.mode and rule.mode not in modes_seen)
        return [
            *self._channels.lacking("a channel in [[export.categories]]"),
            *lacking("an ion in [[export.categories]]", self._missing),
            *lacking("a mode in [[export.categories]]", modes, modes_seen),
        ]

    def _sort(self, results: Iterable[Result]) -> Iterator[_Sorted]:
        last, start_ns = None, None
        for result in results:
            longest_ns = max(_LONGEST_GAP_S, 3.0 * result.duration_s) * 1e9
            is_gap = last is None or result.time_ns - last.time_ns > longest_ns
            is_break = is_gap or (last is not None and result.mode != last.mode)
            if is_break:
                start_ns = None if is_gap else result.time_ns
            last = result
            yield _Sorted(result, self._rule(result), start_ns, is_break)

    def _without_blips(self, spectra: Iterable[_Sorted]) -> Iterator[_Sorted]:
        """Fewer than `least_spectra` between two of one category are noise, and belong to it."""
        current = None
        strays: list[_Sorted] = []
        for spectrum in spectra:
            if not spectrum.is_break and spectrum.rule == current:
                yield from (stray._replace(rule=current) for stray in strays)
            elif spectrum.is_break or len(strays) + 1 >= self._least:
                yield from strays
            else:
                strays.append(spectrum)
                continue
            yield spectrum
            current, strays = spectrum.rule, []
        yield from strays

    def _rule(self, result: Result) -> int | None:
        if self._places and result.method is not self._method:
            self._method = result.method
            for text in self._places:
                self._places[text] = next(iter(find_ions(text, result.method)), None)
                if self._places[text] is not None:
                    self._missing.pop(text, None)
        channels = self._channels.read(result)
        for number, (rule, conditions) in enumerate(zip(self._rules, self._conditions, strict=True)):
            if rule.mode in (None, result.mode):
                outcomes = [
                    test.holds(result.time_ns, self._reading(test, rule, result, channels))
                    for test in conditions
                ]
                if False not in outcomes:
                    # An unknown reading must not pass for a later category.
                    return None if None in outcomes else number
        return None

    def _reading(
        self, test: ConditionConfig, rule: CategoryConfig, result: Result, channels: Mapping[str, float]
    ) -> float:
        if test.channel:
            return channels.get(test.channel, math.nan)
        place = self._places[test.ion] if test.ion else None
        return math.nan if place is None else float(getattr(result, rule.ion_unit).item(place))
