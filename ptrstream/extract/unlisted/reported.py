"""Collect the ions that were reported as unlisted, and that the peak list still lacks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ptrstream.model import Event, Peak


class ReportedIon(NamedTuple):
    """One ion of an ``unlisted_ions`` event."""

    time_ns: int
    chemistry: str
    data: Mapping[str, Any]
    """Its entry in the event, with ``mz``, ``candidates`` and more."""

    def peak_list_row(self) -> str:
        """Return the row that adds this ion to a peak list with the columns name, ion and mz."""
        if not self.data["candidates"]:
            return f"m{self.data['mz']:.3f},,{self.data['mz']:.4f}"
        best = self.data["candidates"][0]
        return f"{best['ion']},{best['ion']},{best['mz']:.4f}"


def still_unlisted(
    events: Iterable[Event], peak_lists: Mapping[str, Sequence[Peak]]
) -> Iterator[ReportedIon]:
    """Yield the ions of these events that are not on the present peak list, each once.

    Args:
        events: Events of the type ``unlisted_ions``. The first one that has an ion counts.
        peak_lists: The present peak list of each chemistry.
    """
    seen: list[ReportedIon] = []
    for event in events:
        chemistry = event.data.get("chemistry", "")
        for ion in event.data["ions"]:
            # An engine that has lost its state reports the same ions again.
            is_repeat = any(
                other.chemistry == chemistry and abs(other.data["mz"] - ion["mz"]) < ion["reach_mz"]
                for other in seen
            )
            if not (is_repeat or _is_listed(ion, peak_lists.get(chemistry, ()))):
                seen.append(ReportedIon(event.time_ns, chemistry, ion))
                yield seen[-1]


def _is_listed(ion: Mapping[str, Any], peaks: Sequence[Peak]) -> bool:
    """Return whether an ion lies in a summed range, or too close to a listed peak to be another ion."""
    tolerance_mz = max(ion["reach_mz"], 1e-6 * ion["tolerance_ppm"] * ion["mz"])
    return any(
        (peak.low or 0.0) <= ion["mz"] <= (peak.high or 0.0)
        if peak.summed
        else abs(peak.mz - ion["mz"]) <= tolerance_mz
        for peak in peaks
    )
