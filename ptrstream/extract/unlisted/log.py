"""Report unlisted ions in events: each ion once, and only a few at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ptrstream.chem.candidates.search import candidates
from ptrstream.extract.unlisted.residual_fit import ResidualPeak
from ptrstream.extract.unlisted.residual_peaks import SAME_PEAK_FWHM, distance_to_nearest
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event, Floats, Mask

EVENT_TYPE = "unlisted_ions"
MAX_IONS_PER_EVENT = 10

_MAX_FORMULAS = 4
_IONS_IN_MESSAGE = 3
_SAME_ION_FWHM = 0.7
_REMEMBERED_IONS = 1000
# No steady ions are sought once so many ions have been reported.
_MAX_REPORTED_FOR_STEADY = 100
# After an event that had to leave ions out, those must not simply fill the next events. So the search for
# steady ions pauses, and for a short time a risen ion must be stronger than all in that event.
_PAUSE_AFTER_FULL_STEADY_S, _PAUSE_AFTER_FULL_RISEN_S = 3600.0, 600.0
_RAISED_THRESHOLD_S = 30.0
# Risen ions get so many events in a burst, and then one in each interval.
_BURST_EVENTS, _EVENT_INTERVAL_S = 10.0, 120.0


class UnlistedIon(NamedTuple):
    """An ion that is ready to be reported."""

    peak: ResidualPeak
    cps: float
    spoils: str
    """The name of the listed ion whose value it raises, or empty."""
    span_ns: tuple[int, int] | None
    """The time of the spectra that it rose in; None for a steady ion."""


class UnlistedLog:
    """Knows which ions have been reported, and which are waiting.

    It outlives a change of the list, the settings and the detector. Its clock is the sum of the durations
    of the spectra.
    """

    def __init__(self, unit: str = "cps") -> None:
        """`unit` is the name of the signal's unit in messages."""
        self._unit = unit
        self._reported_mz: list[float] = []
        self._risen: list[UnlistedIon] = []
        self._steady: list[UnlistedIon] = []
        self._risen_left_out = self._steady_left_out = 0
        self._risen_have_waited = False
        self._clock_s = self._steady_paused_until_s = 0.0
        self._threshold_cps = self._threshold_until_s = 0.0
        self._events_allowed = _BURST_EVENTS

    @property
    def wants_steady(self) -> bool:
        """Whether steady ions would be reported now."""
        is_paused = self._clock_s < self._steady_paused_until_s
        return not is_paused and len(self._reported_mz) < _MAX_REPORTED_FOR_STEADY

    def was_reported(self, mz: Floats, fwhm_mz: Floats) -> Mask:
        """Return which of these peaks have been reported already."""
        return distance_to_nearest(mz, np.array(self._reported_mz)) < _SAME_ION_FWHM * fwhm_mz

    def add_risen(self, ions: Sequence[UnlistedIon], left_out: int) -> None:
        """Add the ions of one short sum. They wait for the next, as this may be only the foot of a plume."""
        threshold_cps = self._threshold_cps if self._clock_s < self._threshold_until_s else 0.0
        self._risen_have_waited = bool(self._risen)
        ions = self._new_and_distinct([*self._risen, *(ion for ion in ions if ion.cps > threshold_cps)])
        self._risen = ions[:MAX_IONS_PER_EVENT]
        left_out += len(ions) - len(self._risen)
        self._risen_left_out = max(self._risen_left_out, left_out) if ions else 0

    def add_steady(self, ions: Sequence[UnlistedIon], left_out: int) -> None:
        """Add what the steady sum gave. `left_out` counts the further peaks that were not fitted."""
        ions = [ion for ion in self._new_and_distinct(ions) if not _is_among(ion, self._risen)]
        self._steady = ions[:MAX_IONS_PER_EVENT]
        self._steady_left_out = left_out + len(ions) - len(self._steady)

    def events(self, time_ns: int, duration_s: float, polarity: int, *, last: bool = False) -> list[Event]:
        """Count the time of one more spectrum, and return the events that are due. At the `last`, all are."""
        self._clock_s += duration_s
        self._events_allowed = min(self._events_allowed + duration_s / _EVENT_INTERVAL_S, _BURST_EVENTS)
        events = []
        if self._risen and (last or (self._risen_have_waited and self._events_allowed >= 1.0)):
            if self._risen_left_out:
                self._threshold_cps = self._risen[0].cps
                self._threshold_until_s = self._clock_s + _RAISED_THRESHOLD_S
                pause_until_s = self._clock_s + _PAUSE_AFTER_FULL_RISEN_S
                self._steady_paused_until_s = max(self._steady_paused_until_s, pause_until_s)
            events.append(self._report(self._risen, self._risen_left_out, time_ns, polarity))
            self._risen, self._risen_left_out, self._risen_have_waited = [], 0, False
            self._events_allowed -= 1.0
        if self._steady:
            if self._steady_left_out:
                self._steady_paused_until_s = self._clock_s + _PAUSE_AFTER_FULL_STEADY_S
            events.append(self._report(self._steady, self._steady_left_out, time_ns, polarity))
            self._steady = []
        return events

    def _new_and_distinct(self, ions: Sequence[UnlistedIon]) -> list[UnlistedIon]:
        """Return the most significant measurement of each ion that was not reported yet, strongest first."""
        kept: list[UnlistedIon] = []
        for ion in sorted(ions, key=lambda ion: -ion.peak.sigmas):
            is_old = self.was_reported(np.array([ion.peak.mz]), np.array([ion.peak.fwhm_mz]))[0]
            if not (is_old or _is_among(ion, kept)):
                kept.append(ion)
        return sorted(kept, key=lambda ion: -ion.cps)

    def _report(self, ions: Sequence[UnlistedIon], left_out: int, time_ns: int, polarity: int) -> Event:
        self._reported_mz = [*self._reported_mz, *(ion.peak.mz for ion in ions)][-_REMEMBERED_IONS:]
        entries = [_event_entry(ion, polarity) for ion in ions]
        message = "not on the peak list: "
        message += ", ".join(_describe(entry, self._unit) for entry in entries[:_IONS_IN_MESSAGE])
        if more := len(entries[_IONS_IN_MESSAGE:]) + left_out:
            message += f" and about {more} more" if left_out else f" and {more} more"
        return Event(EVENT_TYPE, time_ns, message, {"ions": entries, "more": left_out})


def _is_among(ion: UnlistedIon, others: Sequence[UnlistedIon]) -> bool:
    return any(abs(ion.peak.mz - other.peak.mz) < _SAME_ION_FWHM * ion.peak.fwhm_mz for other in others)


def _event_entry(ion: UnlistedIon, polarity: int) -> dict[str, Any]:
    peak = ion.peak
    formulas = candidates(peak.mz, peak.tolerance_ppm, polarity)[:_MAX_FORMULAS]
    return {
        "mz": round(peak.mz, 5),
        "tolerance_ppm": round(peak.tolerance_ppm),
        "reach_mz": round(SAME_PEAK_FWHM * peak.fwhm_mz, 5),
        "cps": float(f"{ion.cps:.3g}"),
        "sigmas": round(peak.sigmas, 1),
        "candidates": [
            {"ion": one.ion, "mz": round(one.mz, 5), "error_ppm": round(one.error_ppm, 1)} for one in formulas
        ],
        "spoils": {"name": ion.spoils, "share": round(peak.spoilt_share, 2)} if ion.spoils else None,
        "start": ion.span_ns and iso_time(ion.span_ns[0]),
        "end": ion.span_ns and iso_time(ion.span_ns[1]),
    }


def _describe(entry: dict[str, Any], unit: str) -> str:
    remarks = [f"{entry['cps']:g} {unit}", *(f"perhaps {one['ion']}" for one in entry["candidates"][:1])]
    if entry["spoils"]:
        remarks.append(f"overlaps {entry['spoils']['name']}")
    return f"m/z {entry['mz']:.4f} ({', '.join(remarks)})"
