"""When there were spectra, and in which mode. What no period covers is a gap."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

# The rule by which the daemon reports a time_gap.
_GAP_STEPS = 1.75
_JITTER_NS = 500_000_000
_REMEMBERED_STEPS = 5
CONTEXT_RESULTS = _REMEMBERED_STEPS + 1
"""How many results a tracker must have seen in order to judge the next."""

Stretch = tuple[int, int]


class Period(NamedTuple):
    start_ns: int
    end_ns: int
    mode: str
    result_id: int = 0
    """Its last result."""


@dataclass(slots=True)
class PeriodTracker:
    mode: str | None = None
    start_ns: int = 0
    time_ns: int = 0
    duration_ns: int = 0
    result_id: int = 0
    steps_ns: list[int] = field(default_factory=list)

    def follow(self, result_id: int, time_ns: int, duration_s: float | None, mode: str) -> Period | None:
        """Take the next result, and return the period that it ends, if any."""
        duration_ns = round(min(duration_s, 86_400) * 1e9) if duration_s and duration_s > 0 else 0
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

    def current(self) -> Period | None:
        end_ns = min(self.time_ns + max(self.duration_ns, 1), 2**63 - 1)
        return None if self.mode is None else Period(self.start_ns, end_ns, self.mode, self.result_id)

    def finish(self, results: Iterable[Sequence[object]]) -> list[Period]:
        """The periods of `results`, each of which starts with the arguments of `follow`."""
        ended = [self.follow(*row[:4]) for row in results]  # type: ignore[arg-type]
        return [period for period in (*ended, self.current()) if period]


def gaps_between(periods: Iterable[Period], start_ns: int, end_ns: int) -> list[Stretch]:
    gaps, covered_ns = [], start_ns
    for period in sorted(periods):
        if covered_ns < min(period.start_ns, end_ns):
            gaps.append((covered_ns, min(period.start_ns, end_ns)))
        covered_ns = max(covered_ns, period.end_ns)
    return [*gaps, (covered_ns, end_ns)] if covered_ns < end_ns else gaps


def fewer(stretches: Sequence[Stretch], most: int) -> list[Stretch]:
    """Join the closest of the sorted `stretches` until at most `most` are left."""
    spaces = sorted(after[0] - before[1] for before, after in pairwise(stretches))
    widest_joined = spaces[-most] if len(stretches) > most else -math.inf
    kept: list[Stretch] = []
    for start_ns, end_ns in stretches:
        if kept and start_ns - kept[-1][1] <= widest_joined:
            kept[-1] = (kept[-1][0], max(end_ns, kept[-1][1]))
        else:
            kept.append((start_ns, end_ns))
    return kept
