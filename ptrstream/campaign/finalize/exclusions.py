"""The periods, of all ions or of some, whose values are not to be used."""

from collections.abc import Iterable, Sequence

import numpy as np

from ptrstream.config.sections.finalize import ExclusionConfig
from ptrstream.model import CHEMISTRY_MARK, ConfigError, Ints, Mask
from ptrstream.quantify.columns import Columns


class Exclusions:
    def __init__(self, entries: Sequence[ExclusionConfig]) -> None:
        self._entries = entries
        self._start_ns, self._end_ns = np.array([e.span_ns for e in entries], np.int64).reshape(-1, 2).T
        self._whole = np.array([not entry.ions for entry in entries], np.bool_)
        self._known = (0, 0, False)

    def holds(self, time_ns: int) -> bool:
        """Whether a spectrum of this time is excluded as a whole."""
        if not self._known[0] <= time_ns < self._known[1]:
            starts, ends = self._start_ns[self._whole], self._end_ns[self._whole]
            edges = np.concatenate([starts, ends])
            self._known = (
                int(edges[edges <= time_ns].max(initial=-(2**63))),
                int(edges[edges > time_ns].min(initial=2**63 - 1)),
                bool(((starts <= time_ns) & (time_ns < ends)).any()),
            )
        return self._known[2]

    def touching(self, start_ns: int, end_ns: int, columns: Columns, chemistry: str) -> Mask:
        """The columns that are excluded at any time from `start_ns` up to `end_ns`."""
        excluded = np.zeros(columns.mz.size, np.bool_)
        for entry in self._during(start_ns, end_ns):
            excluded |= _columns(entry, columns, chemistry)
        return excluded

    def cells(self, time_ns: Ints, columns: Columns, chemistry: str) -> Mask | None:
        """By spectrum and column; None where nothing is excluded."""
        if not (entries := self._during(int(time_ns.min()), int(time_ns.max()) + 1)):
            return None
        excluded = np.zeros((time_ns.size, columns.mz.size), np.bool_)
        for entry in entries:
            start_ns, end_ns = entry.span_ns
            excluded[(start_ns <= time_ns) & (time_ns < end_ns)] |= _columns(entry, columns, chemistry)
        return excluded

    def check(self, start_ns: int, end_ns: int, lists: Iterable[tuple[Columns, str]]) -> None:
        """A misspelt name would leave bad values in place, and looking final."""
        lists = list(lists)
        for entry in self._during(start_ns, end_ns):
            for name in entry.ions:
                own = [pair for pair in lists if _is_for(name, pair[1])]
                if own and all(_place(name, *pair) is None for pair in own):
                    raise ConfigError(f"finalize.exclude names {name!r}, which these data do not have")

    def _during(self, start_ns: int, end_ns: int) -> list[ExclusionConfig]:
        found = np.flatnonzero((self._start_ns < end_ns) & (start_ns < self._end_ns))
        return [self._entries[place] for place in found.tolist()]


def _is_for(name: str, chemistry: str) -> bool:
    """A name without a reagent ion is for every one."""
    return CHEMISTRY_MARK not in name or name.rpartition(CHEMISTRY_MARK)[2].upper() == chemistry.upper()


def _place(name: str, columns: Columns, chemistry: str) -> int | None:
    if CHEMISTRY_MARK in name and _is_for(name, chemistry):
        name = name.rpartition(CHEMISTRY_MARK)[0]
    return columns.place(name)


def _columns(entry: ExclusionConfig, columns: Columns, chemistry: str) -> Mask:
    """An ion takes with it the compounds that are made with it."""
    excluded = np.full(columns.mz.size, not entry.ions)
    places = (_place(name, columns, chemistry) for name in entry.ions)
    excluded[[place for place in places if place is not None]] = True
    excluded[columns.term_column[excluded[columns.term_ion]]] = True
    return excluded
