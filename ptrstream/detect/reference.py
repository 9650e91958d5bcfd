"""The reagent signal that detection divides by: steady, but never well below the true one."""

from __future__ import annotations

import math

from ptrstream.quantify.normalise import NormalisationFactors

_MEMORY_S = 60.0
_LOW_FOR_S = 10.0
_LEAD_SIGMAS = 1.25
_STEP_SIGMAS = 4.0
_CLEAR_SIGMAS = 3.0
_SURGE_SIGMAS = 2.0


class Reference:
    """A slow mean keeps the reagent's noise out. It is left at once when the source gets stronger.

    A source that gets weaker shows as a dip until the mean gives way, so a fault in either direction makes
    no rise, while a plume that uses up the reagent still makes one.
    """

    def __init__(self) -> None:
        self.known = False
        self.first = self.total = 1.0
        """The divisors for an ion of cluster weight 0 and 1."""
        self.error = self.excused = 0.0
        self.low = False
        self._means = [0.0, 0.0]
        self._seconds = self._low_s = 0.0

    def follow(
        self, normal: NormalisationFactors, duration_s: float, missed_s: float, in_plume: bool
    ) -> float:
        """Returns the old divisor over the new, less 1, when a weaker source is accepted; else 0.

        Where there is no reagent signal, the divisors stay as they were.
        """
        self.excused = 0.0
        if not 0.0 < normal.scale < math.inf:
            return 0.0
        first, total = 1.0 / normal.scale, (1.0 + normal.clusters) / normal.scale
        self.error = error = max(normal.error, normal.first_error)
        means, fall = self._means, 0.0
        self.known, self.low = True, total < means[1] * (1.0 - _CLEAR_SIGMAS * error) and error > 0.0
        self._low_s = self._low_s + duration_s + missed_s if self.low else 0.0
        self._seconds = min(self._seconds, _MEMORY_S * math.exp(-missed_s / _MEMORY_S))
        if self._low_s > max(_LOW_FOR_S, 2.0 * duration_s) and not in_plume:
            self.low, self._seconds, fall = False, 0.0, means[1] / total - 1.0
        step = 1.0 + _STEP_SIGMAS * error
        if first > means[0] * step or total > means[1] * step:
            self._seconds = 0.0
        if not self.low:
            self._seconds += duration_s
            share = duration_s / self._seconds
            means[0] += share * (first - means[0])
            means[1] += share * (total - means[1])
        lead = 1.0 + _LEAD_SIGMAS * error
        self.first, self.total = max(means[0], first / lead), max(means[1], total / lead)
        # The average lags behind a step that one spectrum of the reagent can only hint at.
        surge = normal.latest * total / self.total - 1.0
        if surge > _SURGE_SIGMAS * normal.latest_error:
            self.excused = surge + _CLEAR_SIGMAS * normal.latest_error
        return fall
