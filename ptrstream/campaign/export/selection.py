"""Cut results down to the modes, ions and channels that were asked for."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from ptrstream.campaign.export.names import Channels, find_ions, lacking, split_list
from ptrstream.campaign.export.row import ExportRequest, ExportRow
from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, Ints, Method, Quality, Result

_Columned = TypeVar("_Columned", Result, Quality)
_NOT_AIR = Flag.SETTLING | Flag.EXCLUDED


class Selection:
    def __init__(self, request: ExportRequest, *, only_air: bool) -> None:
        """With `only_air`, zeros and calibrations must be asked for, and no settling spectrum is kept."""
        self._request, self._only_air = request, only_air
        self._left_out = _NOT_AIR if only_air or request.period_ns else Flag(0)
        self._modes = {part.casefold() for text in request.modes for part in (text, *split_list(text))}
        self.channels = Channels(request.channels)
        self.modes_seen: dict[str, None] = {}
        self._ions_found: set[str] = set()
        self._cuts: list[tuple[Method, Method, Ints]] = []
        self._quality = lru_cache(maxsize=4)(self._cut_quality)

    def rows(self, rows: Iterable[ExportRow]) -> Iterator[ExportRow]:
        """Those of the modes asked for that hold any of the ions."""
        for row in rows:
            result = row.result
            self.modes_seen[result.mode] = None
            if len(self.channels.found) < len(self.channels.wanted):
                self.channels.read(result)
            if self._modes:
                wanted = result.mode.casefold() in self._modes
            else:
                wanted = not (self._only_air and result.mode in (ZERO, CALIBRATION))
            has_ions = not self._request.ions or self._cut(result.method)[1].size
            if wanted and has_ions and not result.flags & self._left_out:
                yield row

    def narrow(self, result: Result) -> Result:
        """`result` with only the ions and channels asked for."""
        result = replace(result, channels=self.channels.read(result), instrument={}, events=())
        if not self._request.ions:
            return result
        method, places = self._cut(result.method)
        quality = result.quality and self._quality(result.quality, places.tobytes())
        return replace(_columns(result, places), method=method, quality=quality)

    def lacking(self) -> list[str]:
        """A list may gain an ion at any time, so only the end can tell that a name is wrong."""
        seen = {mode.casefold() for mode in self.modes_seen}
        modes = _missing(
            self._request.modes, {text for text in _parts(self._request.modes) if text.casefold() in seen}
        )
        return (
            lacking("--modes", modes, self.modes_seen)
            or lacking("--ions", _missing(self._request.ions, self._ions_found))
            or self.channels.lacking("--channels")
        )

    def _cut(self, method: Method) -> tuple[Method, Ints]:
        for whole, cut, places in self._cuts:
            if whole is method:
                return cut, places
        chosen: set[int] = set()
        for text in self._request.ions:
            for part in [text] if find_ions(text, method) else split_list(text):
                if found := find_ions(part, method):
                    chosen.update(found)
                    self._ions_found.add(part)
        places = np.array(sorted(chosen), dtype=np.int64)
        cut = replace(method, ions=tuple(method.ions[place] for place in places.tolist()))
        self._cuts = [(method, cut, places), *self._cuts[:7]]
        return cut, places

    @staticmethod
    def _cut_quality(quality: Quality, places: bytes) -> Quality:
        return _columns(quality, np.frombuffer(places, np.int64))


def _parts(texts: Iterable[str]) -> list[str]:
    return [part for text in texts for part in (text, *split_list(text))]


def _missing(texts: Iterable[str], found: set[str]) -> list[str]:
    return [
        part
        for text in texts
        if text not in found
        for part in split_list(text) or [text]
        if part not in found
    ]


def _columns(whole: _Columned, places: Ints) -> _Columned:
    arrays = ((field.name, getattr(whole, field.name)) for field in fields(whole))
    cut = {
        name: array[places]
        for name, array in arrays
        if isinstance(array, np.ndarray) and not name.startswith("reagent_")
    }
    return replace(whole, **cut)  # type: ignore[arg-type]
