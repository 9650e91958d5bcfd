"""Read a few ions of every spectrum in a range of time, one page of results at a time."""

import sqlite3
from typing import NamedTuple

from ptrstream.model import Flag
from ptrstream.store.history.columns import IonPicker, PositionReader
from ptrstream.store.history.points import TimeRange

_PAGE_ROWS = 256


class SpectrumValues(NamedTuple):
    """The chosen ions of one spectrum. The lists have one entry for each ion."""

    time_ns: int
    mode: str
    flags: Flag
    position: tuple[float, float] | None
    """Latitude and longitude in degrees."""
    values: list[float]
    errors: list[float]
    ion_flags: list[int]


class PageReader:
    """Reads pages in order of time, and holds no lock between them. Use it from one thread at a time."""

    def __init__(
        self, connection: sqlite3.Connection, columns: IonPicker, value: str, time_range: TimeRange
    ) -> None:
        """`value` is ``ppb`` or ``cps``."""
        self._connection = connection
        self._columns = columns
        self._ion_columns = (value, f"{value}_err", "ion_flags")
        self._time_range = time_range
        self._positions = PositionReader(connection)
        self._last_key = (time_range.start_ns, "", -(2**63))
        self.has_positions = self._positions.has_positions()

    def next_page(self) -> list[SpectrumValues] | None:
        """Return the next page, or None after the last. A page is empty if it has only other modes."""
        found = self._connection.execute(
            f"""SELECT time_ns, run, seq, mode, flags, method_id, channel_names_id, channels,
                    {", ".join(self._ion_columns)}
                FROM results WHERE (time_ns, run, seq) > (?, ?, ?) AND time_ns < ?
                ORDER BY time_ns, run, seq LIMIT {_PAGE_ROWS}""",
            (*self._last_key, self._time_range.end_ns),
        ).fetchall()
        if not found:
            return None
        self._last_key = found[-1][:3]
        found = [row for row in found if self._time_range.includes_mode(row["mode"])]
        picked = (self._columns.pick(found, column).tolist() for column in self._ion_columns)
        return [
            SpectrumValues(row["time_ns"], row["mode"], Flag(row["flags"]), self._positions.read(row), *ions)
            for row, *ions in zip(found, *picked, strict=True)
        ]
