"""Find the periods in which there were spectra, and their modes. Time outside all periods is a gap."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

# A step between two spectra is a gap if it exceeds the usual step by this factor, and also by the jitter.
# The daemon reports a time_gap by the same rule.
_GAP_STEPS = 1.75
_JITTER_NS = 500_000_000
_REMEMBERED_STEPS = 5
_MAX_DURATION_S = 86_400
CONTEXT_RESULTS = _REMEMBERED_STEPS + 1
"""How many results a tracker must have seen to decide whether a gap comes before the next."""

Interval = tuple[int, int]
"""A start and an end, in Unix nanoseconds."""


class ModePeriod(NamedTuple):
    """A period of one mode without a gap."""

    start_ns: int
    end_ns: int
    mode: str
    result_id: int = 0
    """The id of its last result."""


@dataclass(slots=True)
class PeriodTracker:
    """Divides results into periods as they come. The names of the fields are stored, as JSON keys.

    `mode` and `start_ns` describe the open period, and the next three fields its last result.
    """

    mode: str | None = None
    start_ns: int = 0
    time_ns: int = 0
    duration_ns: int = 0
    result_id: int = 0
    steps_ns: list[int] = field(default_factory=list)

    def follow(self, result_id: int, time_ns: int, duration_s: float | None, mode: str) -> ModePeriod | None:
        """Take the next result, and return the period that it ends, if any."""
        duration_ns = round(min(duration_s, _MAX_DURATION_S) * 1e9) if duration_s and duration_s > 0 else 0
        step_ns, ended = time_ns - self.time_ns, None
        # An instrument may rest between spectra, so the usual step counts as well as the duration.
        usual_ns = max(self.duration_ns, duration_ns)
        if step_ns > _GAP_STEPS * usual_ns and self.steps_ns:
            usual_ns = max(usual_ns, statistics.median_low([0, *self.steps_ns][-_REMEMBERED_STEPS:]))
        joined = self.mode is not None and 0 <= step_ns <= max(_GAP_STEPS * usual_ns, usual_ns + _JITTER_NS)
        if self.mode is not None and step_ns > 0:
            self.steps_ns = [*self.steps_ns, step_ns][-_REMEMBERED_STEPS:]
        if not joined or mode != self.mode:
            ended = self.current()
            if ended and joined:
                ended = ended._replace(end_ns=time_ns)
            self.start_ns = time_ns
        self.mode, self.time_ns, self.duration_ns, self.result_id = mode, time_ns, duration_ns, result_id
        return ended

    def current(self) -> ModePeriod | None:
        """Return the open period, up to the end of its last spectrum."""
        end_ns = min(self.time_ns + max(self.duration_ns, 1), 2**63 - 1)
        return None if self.mode is None else ModePeriod(self.start_ns, end_ns, self.mode, self.result_id)

    def finish(self, results: Iterable[Sequence[object]]) -> list[ModePeriod]:
        """Take the remaining results, and return their periods.

        Each row starts with the arguments of `follow`.
        """
        ended = [self.follow(*row[:4]) for row in results]  # type: ignore[arg-type]
        return [period for period in (*ended, self.current()) if period]


def gaps_between(periods: Iterable[ModePeriod], start_ns: int, end_ns: int) -> list[Interval]:
    """Return the intervals between `start_ns` and `end_ns` that no period covers."""
    gaps, covered_ns = [], start_ns
    for period in sorted(periods):
        if covered_ns < min(period.start_ns, end_ns):
            gaps.append((covered_ns, min(period.start_ns, end_ns)))
        covered_ns = max(covered_ns, period.end_ns)
    return [*gaps, (covered_ns, end_ns)] if covered_ns < end_ns else gaps


def merge_closest(intervals: Sequence[Interval], max_count: int) -> list[Interval]:
    """Join the closest of the sorted `intervals` until at most `max_count` are left."""
    spaces = sorted(after[0] - before[1] for before, after in pairwise(intervals))
    widest_joined = spaces[-max_count] if len(intervals) > max_count else -math.inf
    kept: list[Interval] = []
    for start_ns, end_ns in intervals:
        if kept and start_ns - kept[-1][1] <= widest_joined:
            kept[-1] = (kept[-1][0], max(end_ns, kept[-1][1]))
        else:
            kept.append((start_ns, end_ns))
    return kept
