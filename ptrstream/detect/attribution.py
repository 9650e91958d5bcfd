"""Name a plume's likely source, from which tracers rose and which did not (Yuan 2017, Sect. 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptrstream.detect.tracers import UNKNOWN, Tracer, Tracers, name_key, read_tracers
from ptrstream.model import CHEMISTRY_MARK, Floats, Ion

__all__ = ["Tracers", "likely_source", "read_tracers"]

_SIGMAS = 3.0
_MZ_TOLERANCE = 0.008
"""This accepts an m/z typed with two decimals, but no isobar: furan and isoprene are 0.036 apart."""
# One marker, or two tracers, are enough to name a source.
_POINTS = {"marker": 2, "tracer": 1}
_ENOUGH_POINTS = 2


@dataclass(frozen=True, slots=True)
class _Enhancement:
    """The mean rise of one ion over a plume."""

    ppb: float
    error_ppb: float

    def reaches(self, least_ppb: float) -> bool:
        return self.ppb > _SIGMAS * self.error_ppb and self.ppb >= least_ppb

    def stays_below(self, least_ppb: float) -> bool:
        """Return whether the rise is surely smaller. Noise that could hide it is no sign of its absence."""
        return max(self.ppb, 0.0) + _SIGMAS * self.error_ppb < least_ppb


@dataclass(frozen=True, slots=True)
class _SourceEvidence:
    """What speaks for and against one source."""

    source: str
    points: int
    support: list[str]
    objections: list[str]
    caveats: list[str]

    @property
    def fits(self) -> bool:
        return self.points >= _ENOUGH_POINTS and not self.objections


def likely_source(
    tracers: Tracers, ions: Sequence[Ion], enhancement_ppb: Floats, error_ppb: Floats
) -> dict[str, Any]:
    """Return ``{"name": ..., "evidence": [...]}``. The name is ``unknown`` unless exactly one source fits.

    Args:
        ions: All watched ions, whether they rose or not.
        enhancement_ppb: Their mean rise over the plume, shape (ions,). NaN counts as not watched.
        error_ppb: Its standard deviation.
    """
    known = np.flatnonzero(np.isfinite(enhancement_ppb) & np.isfinite(error_ppb)).tolist()
    watched = [(ions[k], _Enhancement(float(enhancement_ppb[k]), abs(float(error_ppb[k])))) for k in known]
    strongest_ppb = max(
        (enhancement.ppb for _, enhancement in watched if enhancement.reaches(0.0)), default=0.0
    )
    if not strongest_ppb:
        return {"name": UNKNOWN, "evidence": ["no ion with a mixing ratio rose clearly"]}
    enhancements = _match_tracers(tracers, watched)
    sources = [
        _weigh_source([row for row in tracers if row.source == source], enhancements, strongest_ppb)
        for source in dict.fromkeys(row.source for row in tracers)
    ]
    fitting = [weighed for weighed in sources if weighed.fits]
    if len(fitting) == 1:
        return {"name": fitting[0].source, "evidence": fitting[0].support + fitting[0].caveats}
    if fitting:
        evidence = [f"fits {weighed.source}: {', '.join(weighed.support)}" for weighed in fitting]
        return {"name": UNKNOWN, "evidence": ["more than one source fits", *evidence]}
    evidence = [
        f"{weighed.source}: {', '.join(weighed.support)}, but "
        + (" and ".join(weighed.objections) or "that alone is not enough")
        for weighed in sorted(sources, key=lambda weighed: -weighed.points)
        if weighed.points
    ]
    return {"name": UNKNOWN, "evidence": evidence or ["no tracer is a notable part of the plume"]}


def _match_tracers(tracers: Tracers, watched: Sequence[tuple[Ion, _Enhancement]]) -> dict[str, _Enhancement]:
    """Return the enhancements by the tracers' formulas. An ion matches by formula, else name, else m/z."""
    # With another reagent ion the same formula is another compound, so only the name identifies it.
    main = [(ion, enhancement) for ion, enhancement in watched if CHEMISTRY_MARK not in ion.name]
    by_formula = {ion.ion: enhancement for ion, enhancement in reversed(main)}
    by_name = {name_key(ion.name.partition(CHEMISTRY_MARK)[0]): enhancement for ion, enhancement in watched}
    without_formula = [(ion.mz, enhancement) for ion, enhancement in main if ion.ion is None]
    found: dict[str, _Enhancement] = {}
    for row in tracers:
        if row.ion in found:
            continue
        enhancement = by_formula.get(row.ion) or by_name.get(name_key(row.compound))
        if enhancement is None and without_formula:
            mz, nearest = min(without_formula, key=lambda pair: abs(pair[0] - row.mz))
            enhancement = nearest if abs(mz - row.mz) <= _MZ_TOLERANCE else None
        # One column must not pass for two tracers.
        if enhancement is not None and not any(enhancement is other for other in found.values()):
            found[row.ion] = enhancement
    return found


def _weigh_source(
    rows: Sequence[Tracer], enhancements: dict[str, _Enhancement], strongest_ppb: float
) -> _SourceEvidence:
    """Compare the table's rows for one source with the plume."""
    seen = [(row, enhancements[row.ion]) for row in rows if row.ion in enhancements]
    points: dict[str, int] = {}
    for row, enhancement in seen:
        if row.role in _POINTS and enhancement.reaches(row.min_ratio * strongest_ppb):
            points[row.ion] = max(points.get(row.ion, 0), _POINTS[row.role])
    own_ppb = max((enhancements[ion].ppb for ion in points), default=0.0)
    support, objections, quiet = {}, {}, {}
    for row, enhancement in seen:
        rise = f"{row.compound} rose by {enhancement.ppb:.3g} ppb on average"
        if row.role == "against":
            if enhancement.reaches(row.min_ratio * own_ppb):
                objections[row.ion] = rise
            elif not enhancement.reaches(0.0):
                quiet[row.ion] = row.compound
        elif row.ion in points or enhancement.reaches(row.min_ratio * strongest_ppb):
            support[row.ion] = rise
        elif row.role == "expected" and enhancement.stays_below(row.min_ratio * strongest_ppb):
            objections[row.ion] = (
                f"{row.compound} {'hardly rose' if enhancement.reaches(0.0) else 'did not rise'}"
            )
        elif not enhancement.reaches(0.0):
            quiet[row.ion] = row.compound
    unwatched = {row.ion: row.compound for row in rows if row.ion not in enhancements}
    caveats = [
        f"{label}: {', '.join(compounds.values())}"
        for label, compounds in (("no clear rise", quiet), ("not watched", unwatched))
        if compounds
    ]
    return _SourceEvidence(
        rows[0].source, sum(points.values()), [*support.values()], [*objections.values()], caveats
    )
