"""Sort spectra into categories by conditions, and by step within a mode (Holzinger 2015, Sect. 2.2.1)."""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import NamedTuple

from ptrstream.campaign.export.names import NamedChannels, find_ions, missing_messages
from ptrstream.campaign.export.row import ExportRow, end_ns_of, second_polarity
from ptrstream.config.sections.export import CategoryConfig, ExportConfig
from ptrstream.config.sections.modes import JITTER_NS, ConditionConfig
from ptrstream.model import Flag, Method, Result

# As for modes, valves may have moved during a gap that is longer than both of these.
_LONGEST_GAP_S = 60.0
_LONGEST_GAP_SPECTRA = 3.0
_NEIGHBOUR_NS = 60 * 10**9
"""The time that is allowed for each neighbouring spectrum in the margin around a range."""


class _Categorised(NamedTuple):
    result: Result
    rule: int | None
    """The position of its rule in the config, or None if it has no category."""
    mode_start_ns: int | None
    """None where the switch to the mode was not seen."""
    is_break: bool
    """Whether a gap or a change of mode lies just before it."""


class Categories:
    """Gives each result its category and its step, by the rules in ``[[export.categories]]``."""

    def __init__(self, settings: ExportConfig) -> None:
        self._rules, self._least_spectra = settings.categories, settings.least_spectra
        self._conditions = [rule.conditions for rule in self._rules]
        self._step_ends = [[round(s * 1e9) for s in accumulate(rule.steps_s)] for rule in self._rules]
        conditions = [condition for group in self._conditions for condition in group]
        self._channels = NamedChannels(c.channel for c in conditions if c.channel)
        self._ion_positions: dict[str, int | None] = {c.ion: None for c in conditions if c.ion}
        self._missing = dict.fromkeys(self._ion_positions)
        self._method: Method | None = None

    @property
    def margin_ns(self) -> int:
        """How much must be read around a range, so that its categories are as in a longer one."""
        steps_ns = max((ends[-1] for ends in self._step_ends if ends), default=0)
        return steps_ns + self._least_spectra * _NEIGHBOUR_NS if self._rules else 0

    def rows(self, results: Iterable[Result]) -> Iterator[ExportRow]:
        """Make a row of each result, with its category, its step and its segment."""
        # For each polarity: the segment, the key and the settling flag of its last row.
        by_polarity: dict[str, tuple[int, object, bool]] = {}
        for result, rule, start_ns, _ in self._without_outliers(self._categorise(results)):
            name, step = "", 0
            if rule is not None:
                name, ends = self._rules[rule].name, self._step_ends[rule]
                if start_ns is not None:
                    done = bisect_right(ends, result.time_ns + JITTER_NS - start_ns)
                    step = done + 1 if done < len(ends) else 0
            # Settling within a mode follows a switch too, such as to the next level of a calibration.
            settling = Flag.SETTLING in result.flags
            key = (result.mode, name, step, Flag.FINAL in result.flags, result.method)
            segment, last_key, was_settling = by_polarity.get(
                polarity := second_polarity(result), (0, None, False)
            )
            segment += key != last_key or (settling and not was_settling)
            by_polarity[polarity] = segment, key, settling
            yield ExportRow(result, end_ns_of(result), name, step, segment=segment)

    def missing_messages(self, modes_seen: Collection[str]) -> list[str]:
        """Return a warning for the channels, ions and modes of the rules that the data did not have."""
        modes = dict.fromkeys(rule.mode for rule in self._rules if rule.mode and rule.mode not in modes_seen)
        return [
            *self._channels.missing_messages("a channel in [[export.categories]]"),
            *missing_messages("an ion in [[export.categories]]", self._missing),
            *missing_messages("a mode in [[export.categories]]", modes, modes_seen),
        ]

    def _categorise(self, results: Iterable[Result]) -> Iterator[_Categorised]:
        last, start_ns = None, None
        for result in results:
            longest_ns = max(_LONGEST_GAP_S, _LONGEST_GAP_SPECTRA * result.duration_s) * 1e9
            is_gap = last is None or result.time_ns - last.time_ns > longest_ns
            is_break = is_gap or (last is not None and result.mode != last.mode)
            if is_break:
                start_ns = None if is_gap else result.time_ns
            last = result
            yield _Categorised(result, self._rule(result), start_ns, is_break)

    def _without_outliers(self, spectra: Iterable[_Categorised]) -> Iterator[_Categorised]:
        """Give a category also to fewer than `least_spectra` between two of its spectra. They are noise."""
        current = None
        outliers: list[_Categorised] = []
        for spectrum in spectra:
            if not spectrum.is_break and spectrum.rule == current:
                yield from (outlier._replace(rule=current) for outlier in outliers)
            elif spectrum.is_break or len(outliers) + 1 >= self._least_spectra:
                yield from outliers
            else:
                outliers.append(spectrum)
                continue
            yield spectrum
            current, outliers = spectrum.rule, []
        yield from outliers

    def _rule(self, result: Result) -> int | None:
        """Return the position of the first rule that holds for `result`, or None."""
        if self._ion_positions and result.method is not self._method:
            self._method = result.method
            for text in self._ion_positions:
                self._ion_positions[text] = next(iter(find_ions(text, result.method)), None)
                if self._ion_positions[text] is not None:
                    self._missing.pop(text, None)
        channels = self._channels.read(result)
        for number, (rule, conditions) in enumerate(zip(self._rules, self._conditions, strict=True)):
            if rule.mode in (None, result.mode):
                outcomes = [
                    test.holds(result.time_ns, self._reading(test, rule, result, channels))
                    for test in conditions
                ]
                if False not in outcomes:
                    # An unknown reading must not put the spectrum in a later category.
                    return None if None in outcomes else number
        return None

    def _reading(
        self, test: ConditionConfig, rule: CategoryConfig, result: Result, channels: Mapping[str, float]
    ) -> float:
        if test.channel:
            return channels.get(test.channel, math.nan)
        position = self._ion_positions[test.ion] if test.ion else None
        return math.nan if position is None else float(getattr(result, rule.ion_unit).item(position))
