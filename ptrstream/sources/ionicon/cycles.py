"""Work out runs, gaps and the duration of a spectrum from the order of IoniTOF's cycles."""

import collections
import json
import statistics
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from ptrstream.formats.ionicon.cycle import Cycle
from ptrstream.formats.ionicon.spectra import duration_from_count_steps
from ptrstream.model import Event, Singles

_REMEMBERED_STEPS = 31
_MIN_CHANGE = 0.05
"""The estimate is replaced when the usual step differs from it by more than this share."""


class CyclePosition(NamedTuple):
    """The last cycle that was passed on."""

    run: str
    number: int
    time_ns: int
    elapsed_s: float

    @classmethod
    def parse(cls, position: str | None) -> CyclePosition | None:
        """Parse a position. Return None if it is missing, or belongs to another kind of source."""
        try:
            run, number, time_ns, elapsed_s = json.loads(position or "")["ionicon"]
            return cls(str(run), int(number), int(time_ns), float(elapsed_s))
        except ValueError, TypeError, KeyError:
            return None

    @property
    def text(self) -> str:
        return json.dumps({"ionicon": self})

    def is_continued_by(self, cycle: Cycle) -> bool:
        """Whether `cycle` is of the same measurement. The clock may have stepped in between."""
        if cycle.number <= self.number or cycle.elapsed_s < self.elapsed_s:
            return False
        began_later = cycle.elapsed_s > 0 and _start_ns(cycle) > self.time_ns + 10**9
        return cycle.number == self.number + 1 or not began_later


def follow(last: CyclePosition | None, cycle: Cycle, interrupted: bool) -> tuple[CyclePosition, Event | None]:
    """Return the position of `cycle`, and an event if spectra were lost or a measurement began.

    Joining a measurement in the middle is no loss.
    """
    continues = last is not None and last.is_continued_by(cycle)
    run = last.run if last and continues else f"ionicon-{_iso(_start_ns(cycle))}"
    current = CyclePosition(run, cycle.number, cycle.time_ns, cycle.elapsed_s)
    if last is None:
        return current, None
    first = last.number + 1 if continues else 1
    missed = cycle.number - first
    lost = [f"{missed} spectra missed, cycles {first} to {cycle.number - 1}"] if missed else []
    if interrupted and not continues:
        lost.append(f"whatever followed cycle {last.number} of {last.run!r} was missed")
    if lost:
        start, end = _iso(last.time_ns), _iso(cycle.time_ns)
        data = {"run": run, "missed": missed, "first_seq": first, "start": start, "end": end}
        message = f"a gap in run {run!r} from {start} to {end}: {'; '.join(lost)}"
        return current, Event("gap", cycle.time_ns, message, data)
    if continues:
        return current, None
    return current, Event("source", cycle.time_ns, f"a new measurement began: {run!r}", {"run": run})


class DurationEstimate:
    """The usual time between cycles, without their jitter. It holds until the steps change."""

    def __init__(self) -> None:
        self.seconds: float | None = None
        self._steps: collections.deque[float] = collections.deque(maxlen=_REMEMBERED_STEPS)

    def add(self, last: CyclePosition, current: CyclePosition, samples: Singles) -> None:
        """Add the step from `last` to `current`, whose spectrum is `samples`."""
        step_s = current.elapsed_s - last.elapsed_s or (current.time_ns - last.time_ns) / 1e9
        step_s /= current.number - last.number
        if not 1e-4 < step_s < 1e5:
            return
        self._steps.append(step_s)
        # The lower median is used, because a pause only ever lengthens a step.
        usual_s = statistics.median_low(self._steps)
        # Jitter is removed by rounding to two digits, unless the steps are steady without that.
        rounded_s = float(f"{usual_s:.2g}")
        steady = len(self._steps) > 2 and max(self._steps) - min(self._steps) < 1e-5
        usual_s = rounded_s if abs(rounded_s / usual_s - 1) < 0.005 and not steady else round(usual_s, 5)
        # An early estimate rests on few steps, so it is replaced as those double.
        early = len(self._steps) in (3, 7, 15)
        if self.seconds is None or early or abs(usual_s / self.seconds - 1) > _MIN_CHANGE:
            self.seconds = duration_from_count_steps(samples, usual_s) or usual_s


def _start_ns(cycle: Cycle) -> int:
    return cycle.time_ns - round(cycle.elapsed_s * 1e3) * 10**6


def _iso(time_ns: int) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time_ns // 1_000)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
