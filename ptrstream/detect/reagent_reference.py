"""The reagent signal that the plume test divides by. It is steady, but never far below the true one."""

import math

from ptrstream.quantify.normalise import NormalisationFactors

_MEMORY_S = 60.0
# A weaker source is accepted after this time.
_WEAK_FOR_S = 10.0

# These are multiples of the reagent signal's error, and are empirical.
_WEAK_SIGMAS = 3.0
_STEP_UP_SIGMAS = 4.0
_LARGEST_LAG_SIGMAS = 1.25
_SURGE_SIGMAS, _SURGE_MARGIN_SIGMAS = 2.0, 3.0
_CLIMB_SIGMAS = 3.0
# The weight of a new spectrum in the recent reagent signal, and the error of that over one spectrum's.
_RECENT_SMOOTHING = 0.3
_RECENT_ERROR = math.sqrt(_RECENT_SMOOTHING / (2.0 - _RECENT_SMOOTHING))


class ReagentReference:
    """A slow mean of the reagent signal, which keeps the reagent's noise out of the test.

    The mean starts again at once when the source gets stronger. When the source gets weaker, the ions show a
    dip until the mean gives way. So a fault in either direction makes no rise, while a plume that uses up
    the reagent ions still makes one.
    """

    def __init__(self) -> None:
        self.known = False
        """Whether there has been a reagent signal."""
        self.first = self.total = 1.0
        """The divisors for an ion of cluster weight 0 (the first reagent ion) and 1 (all reagent ions)."""
        self.error = 0.0
        """The relative error of the reagent signal."""
        self.surge = 0.0
        """By this share the source may be stronger in the latest spectrum than the divisors say."""
        self.source_is_weak = False
        self._mean_first = self._mean_total = self._recent = 0.0
        self._averaged_s = self._weak_s = 0.0

    def update(
        self, normalisation: NormalisationFactors, duration_s: float, pause_s: float, in_plume: bool
    ) -> float:
        """Take up one spectrum. Without a reagent signal, the divisors stay as they were.

        Returns:
            The old divisor over the new one, less 1, when a weaker source is accepted. Else 0.
        """
        self.surge = 0.0
        if not 0.0 < normalisation.scale < math.inf:
            return 0.0
        first, total = 1.0 / normalisation.scale, (1.0 + normalisation.clusters) / normalisation.scale
        self.error = error = max(normalisation.error, normalisation.first_error)
        self.known = True
        self.source_is_weak = total < self._mean_total * (1.0 - _WEAK_SIGMAS * error) and error > 0.0
        self._weak_s = self._weak_s + duration_s + pause_s if self.source_is_weak else 0.0
        self._averaged_s = min(self._averaged_s, _MEMORY_S * math.exp(-pause_s / _MEMORY_S))
        fall = 0.0
        if self._weak_s > max(_WEAK_FOR_S, 2.0 * duration_s) and not in_plume:
            self.source_is_weak, self._averaged_s, fall = False, 0.0, self._mean_total / total - 1.0
        step = 1.0 + _STEP_UP_SIGMAS * error
        if first > self._mean_first * step or total > self._mean_total * step:
            self._averaged_s = 0.0
        if not self.source_is_weak:
            self._averaged_s += duration_s
            weight = duration_s / self._averaged_s
            self._mean_first += weight * (first - self._mean_first)
            self._mean_total += weight * (total - self._mean_total)
        lag = 1.0 + _LARGEST_LAG_SIGMAS * error
        self.first, self.total = max(self._mean_first, first / lag), max(self._mean_total, total / lag)
        # The quantify stage's average lags behind a step, of which one spectrum gives only a noisy sign.
        surge = normalisation.latest * total / self.total - 1.0
        if surge > _SURGE_SIGMAS * normalisation.latest_error:
            self.surge = surge + _SURGE_MARGIN_SIGMAS * normalisation.latest_error
        # A steady climb shows better in the last few spectra together.
        latest = normalisation.latest * total
        self._recent += _RECENT_SMOOTHING * (latest - self._recent) if self._recent else latest
        if not self._averaged_s > duration_s:
            # After a fall, the old level must not pass for a climb.
            self._recent = min(self._recent, latest)
        climb, climb_error = self._recent / self.total - 1.0, _RECENT_ERROR * normalisation.latest_error
        if climb > _CLIMB_SIGMAS * climb_error > 0.0:
            self.surge = max(self.surge, climb + _SURGE_MARGIN_SIGMAS * normalisation.latest_error)
        return fall
