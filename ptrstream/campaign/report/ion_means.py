"""Average each ion over the whole range, whichever peak lists it was part of."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ptrstream.campaign.report.coverage import duration_s
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, Floats, Ion, Mask, Method, Origin, Quality, Result

_IN_AIR = ("ppb", "cps")
_QUALITY = ("sensitivity", "background_ppb", "lod_ppb", "lod_counting_ppb")
_ROWS = (*_IN_AIR, *_QUALITY)
_FLAGS = tuple(Flag)
_BATCH_VALUES = 100_000
_MAX_OPEN_METHODS = 8
_DETECTED_SIGMAS = 3.0
"""An ion counts as detected above this signal-to-noise ratio, as for `Quality.lod_counting_ppb`."""
_SAME_MZ = 0.005
"""A listed ion that is this close to a reagent ion is taken to be that ion."""
_SOURCE_IONS = re.compile(r"((H\d*){0,2}(O\d*){1,3}|NO)\+")
"""H3O+, its water clusters, O2+, NO+ and their like."""


def is_air(result: Result) -> bool:
    """Return whether a result is of sampled air: no zero or calibration, and not settling or excluded."""
    return result.mode not in (ZERO, CALIBRATION) and not result.flags & (Flag.SETTLING | Flag.EXCLUDED)


@dataclass(slots=True)
class IonMean:
    """The means of one ion, weighted by duration. Those of ppb and cps are of sampled air alone."""

    ion: Ion
    reagents_mz: tuple[float, ...] = ()
    listed: bool = True
    """False for a compound that is made up of listed ions."""
    origin: Origin = Origin.NONE
    sums: Floats = field(default_factory=lambda: np.zeros((3, len(_ROWS))))
    """Shape (3, quantities): the sums of the weights, of the weighted values and of their variances."""

    def mean(self, name: str) -> float:
        """Return the mean of ``ppb``, ``cps`` or a field of `Quality`. It is NaN if there was no value."""
        weight, total, _ = self.sums[:, _ROWS.index(name)].tolist()
        return float(total / weight) if weight else math.nan

    @property
    def from_source(self) -> bool:
        """Whether the ion source makes this ion, as it does a reagent ion. Its ppb then means nothing."""
        is_reagent = any(abs(self.ion.mz - mz) < _SAME_MZ for mz in self.reagents_mz)
        return is_reagent or bool(_SOURCE_IONS.fullmatch(re.sub(r"\[\d+(\w+)\]", r"\1", self.ion.ion or "")))

    def detected(self, name: str) -> bool:
        """Return whether the mean is clearly above its counting error."""
        _, total, variance = self.sums[:, _ROWS.index(name)].tolist()
        return bool(total > _DETECTED_SIGMAS * math.sqrt(variance))


class _MethodSums:
    """The sums over the results of one method. Adding them in batches is several times faster."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.waiting: list[Result] = []
        self.sums = np.zeros((3, len(_ROWS), len(method.ions)))
        self.flagged = np.zeros((len(_FLAGS), len(method.ions)), np.int64)
        self.origin = np.zeros(len(method.ions), np.uint8)

    def add_waiting(self) -> None:
        batch, self.waiting = self.waiting, []
        if not batch:
            return
        flags = np.array([result.ion_flags for result in batch])
        present = int(np.bitwise_or.reduce(flags, axis=None))
        for row, flag in enumerate(_FLAGS):
            if present & flag.value:
                self.flagged[row] += np.count_nonzero(flags & flag.value, axis=0)
        if air := [result for result in batch if is_air(result)]:
            weights = np.array([duration_s(result) for result in air])
            kept = (np.array([result.ion_flags for result in air]) & Flag.EXCLUDED.value) == 0
            for name in _IN_AIR:
                values, errors = (
                    np.array([getattr(r, n) for r in air], float) for n in (name, f"{name}_err")
                )
                known = self._add(name, weights, np.where(kept, values, np.nan))
                variance = np.where(known & np.isfinite(errors), errors, 0.0) ** 2
                self.sums[2, _ROWS.index(name)] += weights**2 @ variance
        durations_s: dict[Quality, float] = {}
        for result in batch:
            if result.quality:
                durations_s[result.quality] = durations_s.get(result.quality, 0.0) + duration_s(result)
        for name in _QUALITY if durations_s else ():
            self._add(
                name,
                np.array([*durations_s.values()]),
                np.array([getattr(q, name) for q in durations_s], float),
            )
        for quality in durations_s:
            self.origin = np.where(quality.origin, quality.origin, self.origin)

    def _add(self, name: str, weights: Floats, values: Floats) -> Mask:
        known = np.isfinite(values)
        self.sums[0, _ROWS.index(name)] += weights @ known
        self.sums[1, _ROWS.index(name)] += weights @ np.where(known, values, 0.0)
        return known


class IonMeans:
    """Collects the means and the flags of all ions. Call `finish` after the last result."""

    def __init__(self) -> None:
        self.ions: dict[tuple[str, float], IonMean] = {}
        """By name and m/z: a later list may give a name to another ion."""
        self.values = 0
        self.flagged: Counter[Flag] = Counter()
        self.flagged_ions: dict[Flag, Counter[str]] = {}
        self._open: dict[int, _MethodSums] = {}

    def add(self, result: Result) -> None:
        key, size = id(result.method), len(result.method.ions)
        # The method moves to the end of the dictionary, so the first one is that unused for longest.
        sums = self._open[key] = self._open.pop(key) if key in self._open else _MethodSums(result.method)
        if len(self._open) > _MAX_OPEN_METHODS:
            self._close(next(iter(self._open)))
        self.values += size
        sums.waiting.append(result)
        if len(sums.waiting) * max(size, 400) >= _BATCH_VALUES:
            sums.add_waiting()

    def analytes(self) -> list[IonMean]:
        """Return the means of the ions that do not come from the ion source."""
        return [mean for mean in self.ions.values() if not mean.from_source]

    def finish(self) -> None:
        for key in list(self._open):
            self._close(key)

    def _close(self, key: int) -> None:
        sums = self._open.pop(key)
        sums.add_waiting()
        method = sums.method
        for index, ion in enumerate(method.ions):
            mean = self.ions.setdefault((ion.name, round(ion.mz, 2)), IonMean(ion))
            mean.ion, mean.reagents_mz = ion, tuple(reagent.mz for reagent in method.reagents)
            mean.listed = method.basis is None or index < len(method.basis.peaks)
            mean.origin = Origin(sums.origin.item(index)) or mean.origin
            mean.sums += sums.sums[:, :, index]
        for row, index in np.argwhere(sums.flagged).tolist():
            flag, count = _FLAGS[row], sums.flagged.item(row, index)
            self.flagged[flag] += count
            self.flagged_ions.setdefault(flag, Counter())[method.ions[index].name] += count
