"""Cut results down to the modes, ions and channels that were asked for."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import lru_cache

import numpy as np

from ptrstream.campaign.export.names import NamedChannels, find_ions, missing_messages, split_list
from ptrstream.campaign.export.row import ExportRequest, ExportRow
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, Ints, Method, Quality, Result
from ptrstream.products.averages.mean import NOT_AVERAGED

_RECENT_METHODS = 8


class ExportSelection:
    """Applies ``--modes``, ``--ions`` and ``--channels``, and remembers which names it has found."""

    def __init__(self, request: ExportRequest, *, only_air: bool) -> None:
        """With `only_air`, zeros and calibrations must be asked for, and no settling spectrum is kept."""
        self._request, self._only_air = request, only_air
        self._left_out = NOT_AVERAGED if only_air or request.period_ns else Flag(0)
        self._modes = {part.casefold() for part in _parts(request.modes)}
        self.channels = NamedChannels(request.channels)
        self.modes_seen: dict[str, None] = {}
        self._ions_found: set[str] = set()
        self._recent_subsets: list[tuple[Method, Method, Ints]] = []
        self._quality = lru_cache(maxsize=4)(self._quality_subset)

    def rows(self, rows: Iterable[ExportRow]) -> Iterator[ExportRow]:
        """Yield the rows that are of a wanted mode and hold at least one wanted ion."""
        for row in rows:
            result = row.result
            self.modes_seen[result.mode] = None
            if len(self.channels.found) < len(self.channels.wanted):
                self.channels.read(result)
            if self._modes:
                wanted = result.mode.casefold() in self._modes
            else:
                wanted = not (self._only_air and result.mode in (ZERO, CALIBRATION))
            has_ions = not self._request.ions or self._subset(result.method)[1].size
            if wanted and has_ions and not result.flags & self._left_out:
                yield row

    def select(self, result: Result) -> Result:
        """Return `result` with only the ions and channels that were asked for."""
        result = replace(result, channels=self.channels.read(result), instrument={}, events=())
        if not self._request.ions:
            return result
        method, positions = self._subset(result.method)
        quality = result.quality and self._quality(result.quality, positions.tobytes())
        return replace(_only_ions(result, positions), method=method, quality=quality)

    def missing_messages(self) -> list[str]:
        """Return a message if a name was never found.

        Call this after the last row, since a peak list may gain an ion at any time.
        """
        seen = {mode.casefold() for mode in self.modes_seen}
        modes = _missing(
            self._request.modes, {text for text in _parts(self._request.modes) if text.casefold() in seen}
        )
        return (
            missing_messages("--modes", modes, self.modes_seen)
            or missing_messages("--ions", _missing(self._request.ions, self._ions_found))
            or self.channels.missing_messages("--channels")
        )

    def _subset(self, method: Method) -> tuple[Method, Ints]:
        """Return the method with only the wanted ions, and their positions in the whole method."""
        for whole, subset, positions in self._recent_subsets:
            if whole is method:
                return subset, positions
        chosen: set[int] = set()
        for text in self._request.ions:
            for part in [text] if find_ions(text, method) else split_list(text):
                if found := find_ions(part, method):
                    chosen.update(found)
                    self._ions_found.add(part)
        positions = np.array(sorted(chosen), dtype=np.int64)
        subset = replace(method, ions=tuple(method.ions[position] for position in positions.tolist()))
        self._recent_subsets = [(method, subset, positions), *self._recent_subsets[: _RECENT_METHODS - 1]]
        return subset, positions

    @staticmethod
    def _quality_subset(quality: Quality, positions: bytes) -> Quality:
        return _only_ions(quality, np.frombuffer(positions, np.int64))


def _parts(texts: Iterable[str]) -> list[str]:
    """Return each text whole and also split at commas, since a name may itself hold a comma."""
    return [part for text in texts for part in (text, *split_list(text))]


def _missing(texts: Iterable[str], found: set[str]) -> list[str]:
    return [
        part
        for text in texts
        if text not in found
        for part in split_list(text) or [text]
        if part not in found
    ]


def _only_ions[PerIon: (Result, Quality)](whole: PerIon, positions: Ints) -> PerIon:
    """Cut every array that has a value for each ion down to `positions`."""
    arrays = ((field.name, getattr(whole, field.name)) for field in fields(whole))
    subset = {
        name: array[positions]
        for name, array in arrays
        if isinstance(array, np.ndarray) and not name.startswith("reagent_")
    }
    return replace(whole, **subset)  # type: ignore[arg-type]
