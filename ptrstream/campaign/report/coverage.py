"""Find when the instrument measured, in which mode, and when it did not."""

import heapq
from collections import deque
from statistics import median_low

from ptrstream.campaign.report.time_bins import TimeBins
from ptrstream.model import Flag, Result
from ptrstream.products.averages.mean import duration_weight

LISTED_GAPS = 10
_MAX_MODES = 10
_OTHER_MODES = "(other modes)"
# A step between spectra is a gap if it exceeds the usual one both by this factor and by this time.
_GAP_STEPS, _JITTER_NS = 1.5, 500_000_000
_LONGEST_SPECTRUM_S = 86_400.0


def duration_s(result: Result) -> float:
    """Return the duration of a spectrum. It is also its weight in a mean, so it is never 0."""
    return min(duration_weight(result), _LONGEST_SPECTRUM_S)


class Coverage:
    """Adds up the time in each mode, and finds the gaps.

    A spectrum covers the time up to the next one, unless a gap follows it.
    """

    def __init__(self, bins: TimeBins, usual_step_ns: int) -> None:
        self._bins = bins
        self.seconds: dict[str, float] = {}
        self.gaps, self.gap_s, self.measured_s = 0, 0.0, 0.0
        self.longest: list[tuple[int, int]] = []
        """The longest gaps, as a heap of (length, start) in nanoseconds."""
        self.end_ns = bins.start_ns
        # The start, the length, the mode and the flags of the last spectrum.
        self._last: tuple[int, int, str, Flag] | None = None
        self._steps_ns: deque[int] = deque([usual_step_ns], maxlen=5)

    def add(self, result: Result) -> None:
        """Add the next result. They must come in the order of their times."""
        length_ns = round(duration_s(result) * 1e9)
        self.measured_s += length_ns * 1e-9
        if self._last:
            last_ns, last_length_ns, _, _ = self._last
            step_ns = result.time_ns - last_ns
            # An instrument may rest between spectra, so the usual step counts as well as the duration.
            own_ns = max(last_length_ns, median_low(self._steps_ns))
            usual_ns = max(own_ns, length_ns)
            self._steps_ns.append(step_ns)
            if step_ns > max(_GAP_STEPS * usual_ns, usual_ns + _JITTER_NS):
                self.gaps += 1
                self.gap_s += (step_ns - own_ns) * 1e-9
                keep = heapq.heappush if len(self.longest) < LISTED_GAPS else heapq.heappushpop
                keep(self.longest, (step_ns - own_ns, last_ns + own_ns))
                step_ns = own_ns
            self._cover(step_ns)
        known = result.mode in self.seconds or len(self.seconds) < _MAX_MODES
        self._last = (result.time_ns, length_ns, result.mode if known else _OTHER_MODES, result.flags)

    def finish(self) -> None:
        """Count the last spectrum too."""
        if self._last:
            self._cover(self._last[1])
            self._last = None

    def _cover(self, length_ns: int) -> None:
        assert self._last
        start_ns, _, mode, flags = self._last
        self.end_ns = start_ns + length_ns
        self.seconds[mode] = self.seconds.get(mode, 0.0) + length_ns * 1e-9
        for key in ("covered", ("mode", mode), *(("flag", flag) for flag in flags)):
            self._bins.add_span(key, start_ns, self.end_ns)
