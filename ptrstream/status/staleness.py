"""Decide when the values on the live page are too old to be shown as live."""

from itertools import pairwise

from ptrstream.store.database import Connection
from ptrstream.store.queries.results import newest_results

_STALE_SPECTRA = 3
_MIN_STALE_S = 3.0
"""Values are stale when this many spectra have failed to come, but never sooner than after this time."""
_RESULTS_COMPARED = 6


def stale_after_s(connection: Connection) -> float:
    """Return after how many seconds without a spectrum the last values are stale."""
    return max(_MIN_STALE_S, _STALE_SPECTRA * _usual_step_s(connection))


def _usual_step_s(connection: Connection) -> float:
    """Return the usual time from one spectrum to the next. It exceeds their duration if there are pauses."""
    newest = newest_results(connection, _RESULTS_COMPARED)
    duration_s = (newest[0].duration_s or 0.0) if newest else 0.0
    steps_s = sorted((later.time_ns - earlier.time_ns) / 1e9 for later, earlier in pairwise(newest))
    # A step from just below the middle, so that one or two gaps do not count.
    typical_s = steps_s[len(steps_s) // 2 - 1] if len(steps_s) > 1 else 0.0
    return float(max(duration_s, typical_s))
