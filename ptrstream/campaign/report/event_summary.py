"""Summarise the events in one pass: zeros, calibrations, plumes and peak shapes."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ptrstream.campaign.report.result_summary import PLOTTED_STANDARDS, ResultSummary
from ptrstream.campaign.report.time_bins import TimeBins
from ptrstream.model import CHEMISTRY_MARK, Event

PLOTTED_ZEROS, KEPT_PLUMES, LISTED_REJECTIONS = 6, 300, 15


class ReportedPlume(NamedTuple):
    """A plume, described by its strongest ion. The order of the fields ranks plumes, those in ppb first."""

    in_ppb: bool
    enhancement: float
    start: str
    end: str
    ion: str
    others: tuple[str, ...]
    source: str
    flags: str
    """Those of the strongest ion."""
    is_lower_limit: bool


class EventSummary:
    """All that the report needs to know of the events."""

    def __init__(self, summary: ResultSummary, events: Iterable[Event]) -> None:
        self.bins = TimeBins(summary.bins.start_ns, summary.bins.bin_ns)
        self.counts: Counter[str] = Counter()
        self.calibrations: Counter[str] = Counter()
        self.zero_ions: list[str] = []
        self.standards = list(summary.standards)
        self.rejections: list[tuple[int, str]] = []
        self.plumes: list[ReportedPlume] = []
        """The strongest plumes, as a heap."""
        self.sources: Counter[str] = Counter()
        self.shapes: list[Event] = []
        """The first and the last event with a peak shape."""
        self._organic = {m.ion.name for m in summary.means.ions.values() if (m.ion.ion or "").startswith("C")}
        self._last_calibration: dict[str, Mapping[str, Any]] = {}
        for event in events:
            self._add(event)
        for data in self._last_calibration.values():
            self._calibration(data)

    def _add(self, event: Event) -> None:
        self.counts[event.type] += 1
        data = event.data
        if event.type == "zero" and "names" in data:
            self._zero(event)
        elif event.type == "calibration" and "compounds" in data:
            # A calibration before the first zero is evaluated again after it. Only the last event counts.
            earlier = self._last_calibration.get(_suffix(data))
            if earlier and earlier["start_ns"] != data["start_ns"]:
                self._calibration(earlier)
            self._last_calibration[_suffix(data)] = data
        elif event.type == "calibration_rejected" and len(self.rejections) < LISTED_REJECTIONS:
            self.rejections.append((event.time_ns, event.message))
        elif event.type == "plume" and data.get("ions"):
            self._plume(data)
        elif event.type == "peak_shape" and data.get("density"):
            self.shapes[1:] = [event]

    def _zero(self, event: Event) -> None:
        suffix = _suffix(event.data)
        pairs = zip(event.data["names"], event.data["signal"], strict=True)
        signals = {name + suffix: signal for name, signal in pairs if signal is not None}
        if not self.zero_ions:
            # The ion source's own ions are the largest in every zero, and are no background.
            ranked = sorted(signals, key=lambda name: (name not in self._organic, -signals[name]))
            self.zero_ions = ranked[:PLOTTED_ZEROS]
        for name in self.zero_ions:
            self.bins.add(("zero", name), event.time_ns, signals.get(name, math.nan))

    def _calibration(self, data: Mapping[str, Any]) -> None:
        refused = [bool(compound["problem"]) for compound in data["compounds"]]
        overall = "rejected" if all(refused) else "partly rejected" if any(refused) else "accepted"
        self.calibrations[overall] += 1
        for compound in data["compounds"]:
            name = compound["name"] + _suffix(data)
            if name not in self.standards and len(self.standards) < PLOTTED_STANDARDS:
                self.standards.append(name)
            if name in self.standards and compound["sensitivity"] is not None:
                outcome = "rejected" if compound["problem"] else "accepted"
                self.bins.add((outcome, name), data["end_ns"], compound["sensitivity"])

    def _plume(self, data: Mapping[str, Any]) -> None:
        sizes = {name: (v["unit"] == "ppb", v["enhancement"] or 0.0) for name, v in data["ions"].items()}
        strongest, *others = sorted(sizes, key=sizes.__getitem__, reverse=True)
        source = data.get("source", {}).get("name", "unknown")
        self.sources[source] += 1
        keep = heapq.heappush if len(self.plumes) < KEPT_PLUMES else heapq.heappushpop
        entry = data["ions"][strongest]
        plume = ReportedPlume(
            *sizes[strongest],
            start=data["start"],
            end=data["end"],
            ion=strongest,
            others=tuple(others[:3]),
            source=source,
            flags=entry.get("flags", ""),
            is_lower_limit=entry.get("lower_limit", False),
        )
        keep(self.plumes, plume)


def _suffix(data: Mapping[str, Any]) -> str:
    """Return what is added to the names of ions for the reagent ion of this event."""
    return f"{CHEMISTRY_MARK}{data['chemistry']}" if data.get("chemistry") else ""
