"""Decide whether a spectrum is live, or late because it comes from a backlog.

Its age alone does not show that, because the clock of the instrument may be wrong. But the daemon works
through a backlog without waiting, and the age shrinks. In a live stream the daemon waits for each spectrum,
and the age stays the same. The numbers below are empirical.
"""

LATE_S = 60.0
_LATE_SPECTRA = 3
"""A spectrum is late if it is older than a live one by `LATE_S`, and by this many spectrum durations."""
_MIN_WAIT_SHARE = 0.2
"""The daemon has waited for a spectrum if it was idle for this share of the spectrum's duration."""
_MIN_WAITS = 2
_STEADY_S = 2.0
"""A stream is live once its age has been steady this long, and the daemon has waited `_MIN_WAITS` times."""
_JITTER_S = 0.5
_SHRINK_RATE = 0.1
"""The age is not steady if it shrinks by more than the jitter, and faster than this (s per s)."""
_MIN_BATCHES = 2
"""Files that arrive whole are live once this many later ones have ended at the same age."""


class LatenessTracker:
    """Learns the age of a live spectrum, and compares each spectrum with it. It reads no clock itself."""

    def __init__(self, offset_s: float = 0.0) -> None:
        self.offset_s = offset_s
        """The age of a live spectrum, as found so far. It is the error of the instrument's clock."""
        self._steady_age_s: float | None = None
        self._steady_since_s = 0.0
        self._waits = 0
        self._grew = False
        self._youngest: tuple[float, float] | None = None
        self._aged = False
        self._batches = 0

    def is_late(self, age_s: float, duration_s: float, waited_s: float, now_s: float) -> bool:
        """Take the next spectrum, and return whether it is late.

        Args:
            age_s: The time since the spectrum ended, by its time stamp.
            duration_s: The duration of the spectrum.
            waited_s: How long the daemon was idle before the spectrum came.
            now_s: The present time, by a monotonic clock.
        """
        limit_s = max(LATE_S, _LATE_SPECTRA * duration_s)
        if age_s < self.offset_s - limit_s:
            self.offset_s = 0.0
        self._track_steady_age(age_s, limit_s, waited_s >= _MIN_WAIT_SHARE * duration_s, now_s)
        self._track_batches(age_s, limit_s, now_s)
        return age_s > self.offset_s + limit_s

    def _track_steady_age(self, age_s: float, limit_s: float, has_waited: bool, now_s: float) -> None:
        """Learn the offset from spectra that come one by one with a steady age."""
        usual_s, steady_s = self._steady_age_s, now_s - self._steady_since_s
        grew = usual_s is not None and age_s > usual_s + limit_s
        if usual_s is None or grew or age_s < usual_s - min(max(_JITTER_S, _SHRINK_RATE * steady_s), limit_s):
            if grew and self._grew:
                # An outage makes the age jump once. Twice in a row, the daemon is too slow to ever catch up.
                self.offset_s = float(round(age_s))
            self._steady_age_s, self._steady_since_s, self._waits, self._grew = age_s, now_s, 0, grew
            return
        self._waits += has_waited
        if self._waits >= _MIN_WAITS and steady_s >= _STEADY_S:
            self.offset_s, self._grew = float(round(usual_s)), False

    def _track_batches(self, age_s: float, limit_s: float, now_s: float) -> None:
        """Learn the offset from files that arrive whole: the last spectrum of each is the youngest."""
        if self._youngest is None or age_s < self._youngest[0] - limit_s:
            self._youngest, self._aged, self._batches = (age_s, now_s), False, 0
        elif age_s > self._youngest[0] + limit_s:
            self._aged = True
        elif self._aged and now_s - self._youngest[1] > limit_s:
            # A single return to that age may only be a pause in a backlog.
            self._aged, self._batches = False, self._batches + 1
            if self._batches >= _MIN_BATCHES:
                self.offset_s = float(round(self._youngest[0]))
