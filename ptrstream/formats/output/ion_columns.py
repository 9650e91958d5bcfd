"""Assign columns to ions in a file whose ion list may change from row to row."""

import numpy as np

from ptrstream.model import Ints, Ion, Method

_SAME_ION_MZ = 0.005
"""Tables that were edited between files move a centre by less than this; isobars differ by more."""


class OutputIonColumns:
    """The ions that have a column so far. A known name with another m/z gets a new column."""

    def __init__(self) -> None:
        self.ions: dict[str, Ion] = {}
        self._recent: list[tuple[Method, Ints]] = []

    def places(self, method: Method) -> Ints:
        """Return the column of each ion in `method`, and add columns for new ions."""
        for known, places in self._recent:
            if known is method:
                return places
        taken: dict[str, None] = {}
        for ion in method.ions:
            name = ion.name
            while name in taken or abs(self.ions.setdefault(name, ion).mz - ion.mz) > _SAME_ION_MZ:
                name = f"{name}_{ion.mz:.3f}"
            taken[name] = None
        place_of = {name: place for place, name in enumerate(self.ions)}
        places = np.array([place_of[name] for name in taken], dtype=np.int64)
        self._recent = [(method, places), *self._recent[:7]]
        return places
