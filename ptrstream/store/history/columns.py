"""A few ions and channels out of stored rows, without making whole results of them."""

import functools
import json
import math
import sqlite3
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.channel_names import match_channel
from ptrstream.model import Ints, Method
from ptrstream.store import rows

POSITION = ("latitude", "longitude")
_SAME_ION_MZ = 0.005
_METHODS_SEARCHED = 500
_RECENT_METHODS = 12


class UnknownIon(LookupError):
    """Holds the name that no stored list has."""


def method(connection: sqlite3.Connection, method_id: int) -> Method:
    return _parsed(connection.execute("SELECT json FROM methods WHERE id = ?", (method_id,)).fetchall()[0][0])


_parsed = functools.lru_cache(maxsize=16)(rows.method_from)


class Columns:
    """Finds ions by name in any method. A name means its latest m/z: at another it was another ion."""

    def __init__(self, connection: sqlite3.Connection, names: Sequence[str], *, recent: bool = False) -> None:
        """With `recent`, only the last few methods are searched, and a name that they lack is empty."""
        self.names = names
        self._connection = connection
        self._places: dict[int, Ints] = {}
        self._mz: dict[str, float] = {}
        latest = connection.execute("SELECT method_id FROM results ORDER BY id DESC LIMIT 1").fetchall()
        searched = _RECENT_METHODS if recent else _METHODS_SEARCHED
        others = connection.execute("SELECT id FROM methods ORDER BY id DESC LIMIT ?", (searched,))
        for (method_id,) in (*latest, *others.fetchall()):
            if len(self._mz) < len(names):
                self._mz = {
                    i.name: i.mz for i in method(connection, method_id).ions if i.name in names
                } | self._mz
        # An empty store knows no names yet, and a page that is opened early must not be turned away.
        if latest and not recent and (unknown := [name for name in names if name not in self._mz]):
            raise UnknownIon(unknown[0])

    def places(self, method_id: int) -> Ints:
        """-1 for an ion that the method lacks."""
        if method_id not in self._places:
            found = {
                ion.name: place
                for place, ion in enumerate(method(self._connection, method_id).ions)
                if abs(ion.mz - self._mz.get(ion.name, math.inf)) <= _SAME_ION_MZ
            }
            self._places[method_id] = np.array([found.get(name, -1) for name in self.names], np.int64)
        return self._places[method_id]

    def pick(self, found: Sequence[sqlite3.Row], column: str) -> NDArray[Any]:
        """A row for each of `found`, and a column for each name: NaN, or no flags, where it is missing."""
        dtype, missing = ("<u4", 0) if column == "ion_flags" else ("<f4", math.nan)
        picked = np.full((len(found), len(self.names)), missing, dtype)
        methods = np.array([row["method_id"] for row in found], np.int64)
        for method_id in set(methods.tolist()) if self.names else ():
            places, which = self.places(method_id), np.flatnonzero(methods == method_id)
            listed = np.flatnonzero(places >= 0)
            values = np.frombuffer(b"".join([found[row][column] for row in which.tolist()]), dtype)
            values = values.reshape(which.size, values.size // which.size)
            picked[which[:, None], listed] = values[:, places[listed]]
        return picked


class Positions:
    """Reads the position out of rows that have `channel_names_id` and `channels`."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._places: dict[int, list[int]] = {}

    def exist(self) -> bool:
        query = "SELECT json FROM name_sets WHERE instr(lower(json), ?) AND instr(lower(json), ?)"
        return any(_position_places(text) for (text,) in self._connection.execute(query, POSITION).fetchall())

    def of(self, row: sqlite3.Row) -> tuple[float, float] | None:
        if (names_id := row["channel_names_id"]) not in self._places:
            query = "SELECT json FROM name_sets WHERE id = ?"
            self._places[names_id] = _position_places(
                self._connection.execute(query, (names_id,)).fetchall()[0][0]
            )
        if not (places := self._places[names_id]):
            return None
        latitude, longitude = (struct.unpack_from("<d", row["channels"], 8 * place)[0] for place in places)
        # A receiver without a fix may report 0, 0.
        on_earth = abs(latitude) <= 90.0 and abs(longitude) <= 360.0 and (latitude or longitude)
        return (latitude, longitude) if on_earth else None


def _position_places(names_json: str) -> list[int]:
    """Empty unless both are there. They are matched as for a plume's position."""
    names = json.loads(names_json)
    found = [match_channel(name, names) for name in POSITION]
    return [] if None in found else [names.index(name) for name in found]
