"""What the first pass has put by, as the zeros and calibrations on either side of any moment."""

import bisect
from collections import Counter
from functools import lru_cache

import numpy as np

from ptrstream.campaign.finalize.backgrounds import ZEROS_EACH_SIDE, Between, completed
from ptrstream.campaign.finalize.calibrations import Applied, CalibrationKnot, judged
from ptrstream.campaign.finalize.first_pass import FirstPass, Layout, Unmeasured, ZeroKnot
from ptrstream.campaign.finalize.stretches import Setting, Stretch, usable
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Floats
from ptrstream.quantify.calibration.standard import Calibration
from ptrstream.quantify.sensitivity.sensitivities import Sensitivities
from ptrstream.quantify.zeros.background import Background
from ptrstream.quantify.zeros.zero import Zero

_REMEMBERED = 32


def neighbours(after: int, count: int) -> tuple[int, int]:
    """Of `count` knots, those around a moment that `after` of them precede. Beyond the ends they are one."""
    return max(after - 1, 0), min(after, count - 1)


class Timeline:
    def __init__(self, first: FirstPass) -> None:
        self._first = first
        self.notices = first.notices
        self.zeros = lru_cache(_REMEMBERED)(self._zeros)
        self.calibrations = lru_cache(_REMEMBERED)(self._calibrations)
        self.sensitivities = lru_cache(_REMEMBERED)(self._sensitivities)
        self._zero = lru_cache(4 * ZEROS_EACH_SIDE)(first.spool.get)
        self.used = Counter({ZERO: sum(map(len, first.zeros.values()))})
        self.left_out = first.left_out.copy()
        self.refusals: list[Calibration] = []
        """The calibrations of which any compound is not believed."""
        self.applied = {setting: self._apply(waiting) for setting, waiting in first.calibrations.items()}

    def background(
        self, layout: Layout, stretch: Stretch, after: int, factors: Floats, weights: Floats
    ) -> tuple[Between, list[Zero]] | None:
        """For the moments that `after` of the stretch's zeros precede; also the two zeros around them.

        Its times are seconds from the first of the stretch's zeros.
        """
        if not (knots := self.zeros(stretch)):
            return None
        start, columns = max(after - ZEROS_EACH_SIDE, 0), layout.columns
        nearby = knots[start : after + ZEROS_EACH_SIDE]
        time_s = np.array([(knot.time_ns - knots[0].time_ns) * 1e-9 for knot in nearby])
        zeros, whole = completed([self._zero(knot.place) for knot in nearby], time_s, columns)
        ends = neighbours(after - start, len(zeros))
        named = (columns.place(name) for name in layout.config.background.humidity)
        between = Between(
            [Background([zero], columns, factors, weights, ()) for zero in zeros],
            *(time_s, ends, whole, self._first.config.finalize.background),
            [column for column in named if column is not None],
        )
        return between, [zeros[end] for end in ends]

    def _zeros(self, stretch: Stretch) -> list[ZeroKnot]:
        return usable(self._first.zeros.get(stretch.setting, []), stretch)

    def _calibrations(self, stretch: Stretch) -> list[CalibrationKnot]:
        """As in the live run, one from another reactor setting stands in for none, and is flagged."""
        own = self.applied.get(stretch.setting)
        if own and own.knots:
            return usable(own.knots, stretch)
        alike = [applied for key, applied in self.applied.items() if _same_ions(key, stretch.setting)]
        return usable([knot for applied in alike for knot in applied.knots], stretch)

    def _sensitivities(
        self, layout: Layout, stretch: Stretch, place: int
    ) -> tuple[Sensitivities, list[Calibration]]:
        knots = self.calibrations(stretch)
        known = self.applied[knots[place].stretch.setting].completed(knots[place]) if knots else []
        return Sensitivities(layout.config, layout.columns, layout.normaliser, known, self.notices), known

    def _apply(self, waiting: list[Unmeasured]) -> Applied:
        waiting = sorted(waiting, key=lambda item: item.time_ns)
        verdicts = judged([(self._measure(item), item.layout.calibrator) for item in waiting])
        for verdict in verdicts:
            (self.used if verdict.applied else self.left_out)[CALIBRATION] += 1
        self.refusals += [verdict for verdict in verdicts if any(c.problem for c in verdict.compounds)]
        return Applied([CalibrationKnot(*item[:2], v) for item, v in zip(waiting, verdicts, strict=True)])

    def _measure(self, item: Unmeasured) -> Calibration:
        """Against the background at its own time (Jensen 2023, Sect. 2.4)."""
        layout, knots, around = item.layout, self.zeros(item.stretch), item.gathered.around
        columns, calibrator, ppb = layout.columns, layout.calibrator, item.standard_ppb
        after = bisect.bisect(knots, item.time_ns, key=lambda knot: knot.time_ns)
        level = error = np.full(columns.mz.size, np.nan)
        if found := self.background(layout, item.stretch, after, columns.term_factor, calibrator.weights):
            time_s = np.array([(item.time_ns - knots[0].time_ns) * 1e-9])
            level, error = found[0].at(time_s, np.array([around.humidity]))[0], found[0].error
        elif any(m.name == ZERO for m in layout.config.modes) and not calibrator.expected(around.kinetics):
            # With nothing to compare it with, a background alone would pass for the standard.
            self.notices.add(["a calibration is not used without a zero, as its background is unknown"])
            ppb = {}
        return calibrator.measured(item.gathered, ppb, level, error)


def _same_ions(one: Setting, other: Setting) -> bool:
    return (one.chemistry, one.normalisation) == (other.chemistry, other.normalisation)
