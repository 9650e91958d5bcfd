"""Bin series over a time range of unknown length, into a limited number of bins."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import isfinite

MAX_BINS = 400


@dataclass(slots=True)
class TimeBin:
    """The values of one series in one bin."""

    count: int
    total: float
    low: float
    high: float
    total_ns: int

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def time_ns(self) -> int:
        """The mean time of the values, so that a single value is drawn at its own time."""
        return self.total_ns // self.count

    def merge(self, other: TimeBin) -> None:
        """Add the values of another bin to this one."""
        self.count += other.count
        self.total += other.total
        self.total_ns += other.total_ns
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)


class TimeBins:
    """Holds any number of series, each under a key, in bins of equal length.

    The bins double in length whenever a time lies beyond the last of `MAX_BINS`.
    """

    def __init__(self, start_ns: int, bin_ns: int) -> None:
        self.start_ns, self.bin_ns = start_ns, max(bin_ns, 1)
        self.series: dict[Hashable, dict[int, TimeBin]] = {}

    def index(self, time_ns: int) -> int:
        """Return the number of the bin for a time, after making the bins longer if need be."""
        while (index := (time_ns - self.start_ns) // self.bin_ns) >= MAX_BINS:
            self._double()
        return index

    def add(self, key: Hashable, time_ns: int, value: float) -> None:
        """Add one value to a series. A value that is not finite is left out."""
        if isfinite(value):
            index = self.index(time_ns)
            _put(self.series.setdefault(key, {}), index, TimeBin(1, value, value, value, time_ns))

    def add_span(self, key: Hashable, start_ns: int, end_ns: int) -> None:
        """Add to each bin the seconds of a span of time that lie in it."""
        self.index(end_ns - 1)
        while start_ns < end_ns:
            stop_ns = min(end_ns, self.start_ns + (self.index(start_ns) + 1) * self.bin_ns)
            self.add(key, start_ns, (stop_ns - start_ns) * 1e-9)
            start_ns = stop_ns

    def bins_of(self, key: Hashable) -> dict[int, TimeBin]:
        """Return the bins of a series that have values, by their number and in order."""
        return dict(sorted(self.series.get(key, {}).items()))

    def whole(self, key: Hashable) -> TimeBin | None:
        """Return all values of a series as one bin, or None if it has none."""
        merged: dict[int, TimeBin] = {}
        for one in self.series.get(key, {}).values():
            _put(merged, 0, TimeBin(one.count, one.total, one.low, one.high, one.total_ns))
        return merged.get(0)

    def _double(self) -> None:
        self.bin_ns *= 2
        for key, filled in self.series.items():
            merged: dict[int, TimeBin] = {}
            for index, one in filled.items():
                _put(merged, index // 2, one)
            self.series[key] = merged


def _put(filled: dict[int, TimeBin], index: int, one: TimeBin) -> None:
    if index in filled:
        filled[index].merge(one)
    else:
        filled[index] = one
