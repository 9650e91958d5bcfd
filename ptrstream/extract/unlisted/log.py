"""Which unlisted ions have been told, and which wait: each once, a few at a time, in bounded memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ptrstream.chem.candidates import candidates
from ptrstream.extract.unlisted.residual_fit import ResidualPeak
from ptrstream.extract.unlisted.residual_peaks import SAME_PEAK, distance
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event, Floats, Mask

TYPE = "unlisted_ions"
MOST_IN_EVENT = 10
_MOST_CANDIDATES = 4
_NAMED_IONS = 3
_MOST_TOLD, _MOST_TOLD_STEADY = 1000, 100
_SAME_ION = 0.7
# After an event that had to leave ions out, those are not told in the next ones instead.
_CROWDED_STEADY_S, _CROWDED_RISEN_S = 3600.0, 600.0
_BURST_EVENTS, _REFILL_S = 10.0, 120.0


class UnlistedIon(NamedTuple):
    seen: ResidualPeak
    cps: float
    spoils: str
    span_ns: tuple[int, int] | None
    """Of the spectra that it rose in; None for a steady ion."""


class UnlistedLog:
    """It outlives a change of the list, the settings and the detector."""

    def __init__(self, unit: str = "cps") -> None:
        self._unit = unit
        self._told_mz: list[float] = []
        self._risen: list[UnlistedIon] = []
        self._steady: list[UnlistedIon] = []
        self._more_risen = self._more_steady = 0
        self._ripe = False
        self._clock_s = self._steady_from_s = self._floor_until_s = self._floor_cps = 0.0
        self._allowance = _BURST_EVENTS

    @property
    def wants_steady(self) -> bool:
        return self._clock_s >= self._steady_from_s and len(self._told_mz) < _MOST_TOLD_STEADY

    def was_told(self, mz: Floats, fwhm_mz: Floats) -> Mask:
        return distance(mz, np.array(self._told_mz)) < _SAME_ION * fwhm_mz

    def add_risen(self, finds: Sequence[UnlistedIon], more: int) -> None:
        """They wait for one more look, as the first may have seen only the foot of a plume."""
        floor_cps = self._floor_cps if self._clock_s < self._floor_until_s else 0.0
        self._ripe = bool(self._risen)
        finds = self._distinct([*self._risen, *(find for find in finds if find.cps > floor_cps)])
        self._risen = finds[:MOST_IN_EVENT]
        self._more_risen = max(self._more_risen, more + len(finds) - len(self._risen)) if finds else 0

    def add_steady(self, finds: Sequence[UnlistedIon], more: int) -> None:
        finds = [find for find in self._distinct(finds) if not _among(find, self._risen)]
        self._steady = finds[:MOST_IN_EVENT]
        self._more_steady = more + len(finds) - len(self._steady)

    def events(self, time_ns: int, duration_s: float, polarity: int, *, last: bool = False) -> list[Event]:
        self._clock_s += duration_s
        self._allowance = min(self._allowance + duration_s / _REFILL_S, _BURST_EVENTS)
        events = []
        if self._risen and (last or (self._ripe and self._allowance >= 1.0)):
            if self._more_risen:
                self._floor_cps, self._floor_until_s = self._risen[0].cps, self._clock_s + 30.0
                self._steady_from_s = max(self._steady_from_s, self._clock_s + _CROWDED_RISEN_S)
            events.append(self._tell(self._risen, self._more_risen, time_ns, polarity))
            self._risen, self._more_risen, self._ripe = [], 0, False
            self._allowance -= 1.0
        if self._steady:
            if self._more_steady:
                self._steady_from_s = self._clock_s + _CROWDED_STEADY_S
            events.append(self._tell(self._steady, self._more_steady, time_ns, polarity))
            self._steady = []
        return events

    def _distinct(self, finds: Sequence[UnlistedIon]) -> list[UnlistedIon]:
        """The clearest sight of each ion that is news; strongest first."""
        kept: list[UnlistedIon] = []
        for find in sorted(finds, key=lambda find: -find.seen.sigmas):
            told = self.was_told(np.array([find.seen.mz]), np.array([find.seen.fwhm_mz]))[0]
            if not (told or _among(find, kept)):
                kept.append(find)
        return sorted(kept, key=lambda find: -find.cps)

    def _tell(self, finds: Sequence[UnlistedIon], more: int, time_ns: int, polarity: int) -> Event:
        self._told_mz = [*self._told_mz, *(find.seen.mz for find in finds)][-_MOST_TOLD:]
        ions = [_entry(find, polarity) for find in finds]
        named = ", ".join(_in_words(ion, self._unit) for ion in ions[:_NAMED_IONS])
        rest = len(ions[_NAMED_IONS:]) + more
        message = f"not on the peak list: {named}" + (f" and {'about ' * bool(more)}{rest} more" * bool(rest))
        return Event(TYPE, time_ns, message, {"ions": ions, "more": more})


def _among(find: UnlistedIon, others: Sequence[UnlistedIon]) -> bool:
    return any(abs(find.seen.mz - other.seen.mz) < _SAME_ION * find.seen.fwhm_mz for other in others)


def _entry(find: UnlistedIon, polarity: int) -> dict[str, Any]:
    seen = find.seen
    formulas = candidates(seen.mz, seen.tolerance_ppm, polarity)[:_MOST_CANDIDATES]
    return {
        "mz": round(seen.mz, 5),
        "tolerance_ppm": round(seen.tolerance_ppm),
        "reach_mz": round(SAME_PEAK * seen.fwhm_mz, 5),
        "cps": float(f"{find.cps:.3g}"),
        "sigmas": round(seen.sigmas, 1),
        "candidates": [
            {"ion": one.ion, "mz": round(one.mz, 5), "error_ppm": round(one.error_ppm, 1)} for one in formulas
        ],
        "spoils": {"name": find.spoils, "share": round(seen.spoilt_share, 2)} if find.spoils else None,
        "start": find.span_ns and iso_time(find.span_ns[0]),
        "end": find.span_ns and iso_time(find.span_ns[1]),
    }


def _in_words(ion: dict[str, Any], unit: str) -> str:
    remarks = [f"{ion['cps']:g} {unit}", *(f"perhaps {one['ion']}" for one in ion["candidates"][:1])]
    if ion["spoils"]:
        remarks.append(f"may spoil {ion['spoils']['name']}")
    return f"m/z {ion['mz']:.4f} ({', '.join(remarks)})"
