"""The periods whose values are not to be used, of all ions or of some."""

from collections.abc import Iterable, Sequence

import numpy as np

from ptrstream.config.sections.finalize import ExclusionConfig
from ptrstream.model import CHEMISTRY_MARK, ConfigError, Ints, Mask
from ptrstream.quantify.columns import ResultColumns


class Exclusions:
    """Looks up the entries of ``finalize.exclude`` by time."""

    def __init__(self, entries: Sequence[ExclusionConfig]) -> None:
        self._entries = entries
        self._start_ns, self._end_ns = np.array([e.span_ns for e in entries], np.int64).reshape(-1, 2).T
        self._of_all_ions = np.array([not entry.ions for entry in entries], np.bool_)
        self._last_answer = (0, 0, False)
        """The last answer of `holds`, after the range of time in which it is valid."""

    def holds(self, time_ns: int) -> bool:
        """Return whether a spectrum at this time is excluded as a whole."""
        if not self._last_answer[0] <= time_ns < self._last_answer[1]:
            starts, ends = self._start_ns[self._of_all_ions], self._end_ns[self._of_all_ions]
            edges = np.concatenate([starts, ends])
            self._last_answer = (
                int(edges[edges <= time_ns].max(initial=-(2**63))),
                int(edges[edges > time_ns].min(initial=2**63 - 1)),
                bool(((starts <= time_ns) & (time_ns < ends)).any()),
            )
        return self._last_answer[2]

    def columns_during(self, start_ns: int, end_ns: int, columns: ResultColumns, chemistry: str) -> Mask:
        """Return which columns are excluded at any time from `start_ns` up to `end_ns`."""
        excluded = np.zeros(columns.mz.size, np.bool_)
        for entry in self._during(start_ns, end_ns):
            excluded |= _excluded_columns(entry, columns, chemistry)
        return excluded

    def cells(self, time_ns: Ints, columns: ResultColumns, chemistry: str) -> Mask | None:
        """Return which values are excluded, shape (spectra, columns), or None if no entry applies."""
        if not (entries := self._during(int(time_ns.min()), int(time_ns.max()) + 1)):
            return None
        excluded = np.zeros((time_ns.size, columns.mz.size), np.bool_)
        for entry in entries:
            start_ns, end_ns = entry.span_ns
            excluded[(start_ns <= time_ns) & (time_ns < end_ns)] |= _excluded_columns(
                entry, columns, chemistry
            )
        return excluded

    def check(self, start_ns: int, end_ns: int, column_sets: Iterable[tuple[ResultColumns, str]]) -> None:
        """Raise a ConfigError for an ion that the data lack. A misspelt name would leave bad values in."""
        column_sets = list(column_sets)
        for entry in self._during(start_ns, end_ns):
            for name in entry.ions:
                own = [pair for pair in column_sets if _is_for(name, pair[1])]
                if own and all(_find_column(name, *pair) is None for pair in own):
                    raise ConfigError(f"finalize.exclude names {name!r}, which these data do not have")

    def _during(self, start_ns: int, end_ns: int) -> list[ExclusionConfig]:
        found = np.flatnonzero((self._start_ns < end_ns) & (start_ns < self._end_ns))
        return [self._entries[k] for k in found.tolist()]


def _is_for(name: str, chemistry: str) -> bool:
    """Return whether a name applies to this reagent ion. A name without one applies to all."""
    return CHEMISTRY_MARK not in name or name.rpartition(CHEMISTRY_MARK)[2].upper() == chemistry.upper()


def _find_column(name: str, columns: ResultColumns, chemistry: str) -> int | None:
    if CHEMISTRY_MARK in name and _is_for(name, chemistry):
        name = name.rpartition(CHEMISTRY_MARK)[0]
    return columns.index_of(name)


def _excluded_columns(entry: ExclusionConfig, columns: ResultColumns, chemistry: str) -> Mask:
    """Return the columns that an entry excludes: its ions, and the compounds that are made with them."""
    excluded = np.full(columns.mz.size, not entry.ions)
    indices = (_find_column(name, columns, chemistry) for name in entry.ions)
    excluded[[k for k in indices if k is not None]] = True
    excluded[columns.term_column[excluded[columns.term_ion]]] = True
    return excluded
