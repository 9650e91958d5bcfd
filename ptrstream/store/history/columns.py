"""Read a few ions or the position from stored rows, without building whole results."""

import json
import math
import sqlite3
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.channel_names import match_channel
from ptrstream.model import Ints
from ptrstream.store.queries.results import read_method

POSITION_CHANNELS = ("latitude", "longitude")
_SAME_ION_MZ = 0.005
"""A name whose m/z differs by more than this between two peak lists stood for another ion."""
_METHODS_SEARCHED = 500
_RECENT_METHODS = 12


class UnknownIon(LookupError):
    """No stored peak list has this name, which is the argument of the exception."""


class IonPicker:
    """Finds ions by name in results of any method.

    A name means the ion at the m/z that the name had last.
    """

    def __init__(self, connection: sqlite3.Connection, names: Sequence[str], *, recent: bool = False) -> None:
        """Look the names up. With `recent`, search only the last few methods, and allow unknown names."""
        self.names = names
        self._connection = connection
        self._indices: dict[int, Ints] = {}
        self._mz: dict[str, float] = {}
        latest = connection.execute("SELECT method_id FROM results ORDER BY id DESC LIMIT 1").fetchall()
        searched = _RECENT_METHODS if recent else _METHODS_SEARCHED
        others = connection.execute("SELECT id FROM methods ORDER BY id DESC LIMIT ?", (searched,))
        for (method_id,) in (*latest, *others.fetchall()):
            if len(self._mz) < len(names):
                self._mz = {
                    i.name: i.mz for i in read_method(connection, method_id).ions if i.name in names
                } | self._mz
        # An empty store knows no names yet, and a page that is opened early must not be turned away.
        if latest and not recent and (unknown := [name for name in names if name not in self._mz]):
            raise UnknownIon(unknown[0])

    def indices(self, method_id: int) -> Ints:
        """Return the index of each name among the ions of a method, or -1 if the method lacks it."""
        if method_id not in self._indices:
            found = {
                ion.name: index
                for index, ion in enumerate(read_method(self._connection, method_id).ions)
                if abs(ion.mz - self._mz.get(ion.name, math.inf)) <= _SAME_ION_MZ
            }
            self._indices[method_id] = np.array([found.get(name, -1) for name in self.names], np.int64)
        return self._indices[method_id]

    def pick(self, found: Sequence[sqlite3.Row], column: str) -> NDArray[Any]:
        """Take the values of these ions out of rows of the table ``results``.

        Args:
            found: Rows that have ``method_id`` and `column`.
            column: The name of a column with one value per ion, such as ``ppb`` or ``ion_flags``.

        Returns:
            Shape (rows, names). A missing ion has NaN, or 0 for flags.
        """
        dtype, missing = ("<u4", 0) if column == "ion_flags" else ("<f4", math.nan)
        picked = np.full((len(found), len(self.names)), missing, dtype)
        methods = np.array([row["method_id"] for row in found], np.int64)
        for method_id in set(methods.tolist()) if self.names else ():
            indices, which = self.indices(method_id), np.flatnonzero(methods == method_id)
            listed = np.flatnonzero(indices >= 0)
            joined = np.frombuffer(b"".join([found[row][column] for row in which.tolist()]), dtype)
            values = joined.reshape(which.size, joined.size // which.size)
            picked[which[:, None], listed] = values[:, indices[listed]]
        return picked


class PositionReader:
    """Reads latitude and longitude from rows that have ``channel_names_id`` and ``channels``."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._indices: dict[int, list[int]] = {}

    def has_positions(self) -> bool:
        """Return whether any stored result has had the channels of a position."""
        query = "SELECT json FROM name_sets WHERE instr(lower(json), ?) AND instr(lower(json), ?)"
        return any(
            _position_indices(text)
            for (text,) in self._connection.execute(query, POSITION_CHANNELS).fetchall()
        )

    def read(self, row: sqlite3.Row) -> tuple[float, float] | None:
        """Return latitude and longitude in degrees, or None if the row has no valid position."""
        if (names_id := row["channel_names_id"]) not in self._indices:
            query = "SELECT json FROM name_sets WHERE id = ?"
            self._indices[names_id] = _position_indices(
                self._connection.execute(query, (names_id,)).fetchall()[0][0]
            )
        if not (indices := self._indices[names_id]):
            return None
        latitude, longitude = (struct.unpack_from("<d", row["channels"], 8 * index)[0] for index in indices)
        # A receiver without a fix may report 0, 0.
        on_earth = abs(latitude) <= 90.0 and abs(longitude) <= 360.0 and (latitude or longitude)
        return (latitude, longitude) if on_earth else None


def _position_indices(names_json: str) -> list[int]:
    """Return the indices of latitude and longitude, or none unless both are there.

    The names are matched in the same way as for the position of a plume.
    """
    names = json.loads(names_json)
    found = [match_channel(name, names) for name in POSITION_CHANNELS]
    return [] if None in found else [names.index(name) for name in found]
