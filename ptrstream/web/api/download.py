"""The spectra of a range as CSV, a page at a time, so that a slow download holds no memory or lock."""

import math
import sqlite3

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.formats.output.result_csv import text_cell
from ptrstream.model import Flag
from ptrstream.store.history.columns import POSITION, Columns, Positions
from ptrstream.web.api.query import Query

PARAMETERS = ("ion", "value", "start", "end", "mode")
_PAGE_ROWS = 256


class Download:
    """All pages are read through `connection`, by one thread at a time."""

    def __init__(self, connection: sqlite3.Connection, query: Query) -> None:
        self._connection = connection
        self._value, self._asked = query.value(), query.range(connection)
        self._columns = Columns(connection, query.names("ion", 1))
        self._positions = Positions(connection)
        self._placed = self._positions.exist()
        self._after = (self._asked.start_ns, "", -(2**63))
        stamp = iso_time(self._asked.start_ns)[:19].replace("-", "").replace(":", "")
        self.file_name = f"ptrstream-{stamp}Z.csv"

    def header(self) -> bytes:
        kinds = (self._value, f"{self._value}_err", "flags")
        ions = (text_cell(f"{name}_{kind}") for name in self._columns.names for kind in kinds)
        return (
            ",".join(("time", "mode", "flags", *(POSITION if self._placed else ()), *ions)) + "\n"
        ).encode()

    def page(self) -> bytes | None:
        """None after the last."""
        blobs = (self._value, f"{self._value}_err", "ion_flags")
        found = self._connection.execute(
            f"""SELECT time_ns, run, seq, mode, flags, method_id, channel_names_id, channels,
                    {", ".join(blobs)}
                FROM results WHERE (time_ns, run, seq) > (?, ?, ?) AND time_ns < ?
                ORDER BY time_ns, run, seq LIMIT {_PAGE_ROWS}""",
            (*self._after, self._asked.end_ns),
        ).fetchall()
        if not found:
            return None
        self._after = found[-1][:3]
        found = [row for row in found if self._asked.takes(row["mode"])]
        lines = []
        for row, *ions in zip(
            found, *(self._columns.pick(found, blob).tolist() for blob in blobs), strict=True
        ):
            cells = [iso_time(row["time_ns"]), text_cell(row["mode"]), Flag(row["flags"]).text]
            if self._placed:
                position = self._positions.of(row)
                cells += (f"{degrees:.7f}" for degrees in position) if position else ("", "")
            for value, error, flags in zip(*ions, strict=True):
                cells += (_number(value), _number(error), Flag(flags).text if flags else "")
            lines.append(",".join(cells) + "\n")
        return "".join(lines).encode()


def _number(value: float) -> str:
    return f"{value:.7g}" if math.isfinite(value) else ""
