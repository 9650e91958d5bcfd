"""Summarise the results in one pass, with memory that does not grow with their number."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from statistics import median_low

import numpy as np

from ptrstream.campaign.report.coverage import Coverage, duration_s
from ptrstream.campaign.report.ion_means import IonMeans, is_air
from ptrstream.campaign.report.time_bins import TimeBins
from ptrstream.model import Flag, Method, Origin, Quality, Result, signal_unit

PLOTTED_STANDARDS = 24
_LISTED_SETTINGS = 8
_STATE = ("resolution", "reagent_cps", "e_n_td")
_DRIFT_MZ = 100.0
"""The drift of the mass axis is plotted at this m/z."""
_AXIS_NOT_FITTED = Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.NO_AXIS


@dataclass(slots=True)
class TimeInUse:
    """The first and the last time that something applied, and to how many spectra."""

    first_ns: int
    last_ns: int
    spectra: int = 0


class ResultSummary:
    """All that the report needs to know of the results, which must be in the order of their times.

    `head` holds the first few results, which show the usual time between spectra. `rest` gives the others.
    """

    def __init__(self, head: Sequence[Result], rest: Iterable[Result]) -> None:
        first, steps_ns = head[0], [later.time_ns - result.time_ns for result, later in pairwise(head)]
        usual_step_ns = median_low(steps_ns) if len(steps_ns) > 1 else 0
        self.bins = TimeBins(first.time_ns, round(duration_s(first) * 1e9))
        self.coverage, self.means = Coverage(self.bins, usual_step_ns), IonMeans()
        self.spectra = self.air_spectra = self.unlisted_settings = 0
        self.flags: Counter[Flag] = Counter()
        self.final: TimeInUse | None = None
        self.settings: dict[str, TimeInUse] = {}
        self.standards: list[str] = []
        self.method: Method = first.method
        """The last method of the main reagent ion."""
        self._first_index: float | None = None
        self._last_quality: dict[int, tuple[Quality, int]] = {}
        for result in chain(head, rest):
            self._add(result)
        self.coverage.finish()
        self.means.finish()

    @property
    def counted(self) -> bool:
        """Whether all signals are ion counts, and none is an intensity."""
        return not self.flags[Flag.INTENSITY]

    def unit(self, name: str) -> str:
        """Return the label for ``cps``, ``ncps`` or ``ppb``. The first two may stand for intensities."""
        return name if self.counted else {"cps": signal_unit(False), "ncps": "norm. a.u."}.get(name, name)

    def _add(self, result: Result) -> None:
        time_ns, add = result.time_ns, self.bins.add
        self.spectra += 1
        self.air_spectra += is_air(result)
        self.coverage.add(result)
        self.means.add(result)
        add("spectra", time_ns, duration_s(result))
        for flag in result.flags:
            self.flags[flag] += 1
        if Flag.FINAL in result.flags:
            self.final = _extended(self.final, time_ns)
        settings = result.method.settings
        if settings in self.settings or len(self.settings) < _LISTED_SETTINGS:
            self.settings[settings] = _extended(self.settings.get(settings), time_ns)
        else:
            self.unlisted_settings += 1
        if fitted := not result.flags & _AXIS_NOT_FITTED:
            add("residual_ppm", time_ns, result.residual_ppm)
        if fitted and result.axis is None:
            add("drift_ppm", time_ns, result.instrument.get("drift_ppm", math.nan))
        elif fitted and result.axis:
            if self._first_index is None:
                self._first_index = result.axis.index(_DRIFT_MZ)
            # This is the m/z that now lies where `_DRIFT_MZ` lay at first.
            mz = float(result.axis.mz(self._first_index)) or math.nan
            add("drift_ppm", time_ns, 1e6 * (_DRIFT_MZ / mz - 1))
        # Another reagent ion has other count rates and limits, which must not be averaged in.
        is_main = not (result.method.basis and result.method.basis.chemistry)
        if is_main:
            self.method = result.method
        for name in _STATE if is_main else _STATE[:1]:
            add(name, time_ns, result.instrument.get(name, math.nan))
        if result.quality:
            self._add_quality(result, result.quality, is_main)

    def _add_quality(self, result: Result, quality: Quality, is_main: bool) -> None:
        """Add the sensitivities and limits, but only once for each time bin and each change of quality."""
        key, time_ns = id(result.method), result.time_ns
        now = (quality, self.bins.index(time_ns))
        if self._last_quality.get(key) == now:
            return
        if len(self._last_quality) > 16:
            self._last_quality.clear()
        self._last_quality[key] = now
        for index in np.flatnonzero(quality.origin == Origin.STANDARD).tolist():
            name = result.method.ions[index].name
            if name not in self.standards and len(self.standards) < PLOTTED_STANDARDS:
                self.standards.append(name)
            if name in self.standards:
                self.bins.add(("in use", name), time_ns, quality.sensitivity.item(index))
        if is_main and (limits := quality.lod_ppb[np.isfinite(quality.lod_ppb)]).size:
            self.bins.add("lod_ppb", time_ns, float(np.median(limits)))


def _extended(use: TimeInUse | None, time_ns: int) -> TimeInUse:
    use = use or TimeInUse(time_ns, time_ns)
    use.last_ns = time_ns
    use.spectra += 1
    return use
