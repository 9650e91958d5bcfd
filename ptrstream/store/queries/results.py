"""Queries for the newest results.

"Newest" goes by id and not by time: after a clock has stepped back, the latest time is not the last spectrum.
"""

import functools
import json
import sqlite3
from typing import NamedTuple

import numpy as np

from ptrstream.model import Flag, FlagBits, Method, Peak, Quality, Singles
from ptrstream.store import rows

_RECENT_RESULTS = 2_000
_RECENT_METHODS = 8
"""A reagent ion counts as in use if it is among this many of the last results, and of their methods."""

_parse_method = functools.lru_cache(maxsize=16)(rows.method_from)


class ResultHeader(NamedTuple):
    """What a stored result says about the whole spectrum, without the values of its ions."""

    id: int
    time_ns: int
    duration_s: float | None
    mode: str
    flags: Flag
    residual_ppm: float | None
    method_id: int


class IonValues(NamedTuple):
    """The values of a stored result. The arrays follow ``method.ions``."""

    flags: Flag
    method: Method
    quality: Quality | None
    ppb: Singles
    ppb_err: Singles
    cps: Singles
    ion_flags: FlagBits


def read_method(connection: sqlite3.Connection, method_id: int) -> Method:
    """Return the stored method with this id."""
    query = "SELECT json FROM methods WHERE id = ?"
    return _parse_method(connection.execute(query, (method_id,)).fetchall()[0][0])


def time_extent(connection: sqlite3.Connection) -> tuple[int, int] | None:
    """Return the earliest and the latest time of a result, or None if there is no result."""
    query = "SELECT (SELECT min(time_ns) FROM results), (SELECT max(time_ns) FROM results)"
    first_ns, last_ns = connection.execute(query).fetchall()[0]
    return None if first_ns is None else (first_ns, last_ns)


def result_time_ns(connection: sqlite3.Connection, result_id: int) -> int | None:
    """Return the time of a result, or None if it is not stored."""
    found = connection.execute("SELECT time_ns FROM results WHERE id = ?", (result_id,)).fetchall()
    return int(found[0][0]) if found else None


def newest_results(connection: sqlite3.Connection, count: int) -> list[ResultHeader]:
    """Return the last `count` results, newest first."""
    query = """SELECT id, time_ns, duration_s, mode, flags, cal_residual_ppm, method_id
               FROM results ORDER BY id DESC LIMIT ?"""
    return [
        ResultHeader(row_id, time_ns, duration_s, mode, Flag(flags), residual_ppm, method_id)
        for row_id, time_ns, duration_s, mode, flags, residual_ppm, method_id in connection.execute(
            query, (count,)
        ).fetchall()
    ]


def newest_result(connection: sqlite3.Connection) -> ResultHeader | None:
    """Return the last result, or None if there is none."""
    return next(iter(newest_results(connection, 1)), None)


def instrument_and_channels(
    connection: sqlite3.Connection, result_id: int
) -> tuple[dict[str, float], dict[str, float]]:
    """Return `Result.instrument` and `Result.channels` of a result. Both are empty if it is not stored."""
    found = connection.execute(
        """SELECT (SELECT json FROM name_sets WHERE id = instrument_names_id), instrument,
                  (SELECT json FROM name_sets WHERE id = channel_names_id), channels
           FROM results WHERE id = ?""",
        (result_id,),
    ).fetchall()
    if not found:
        return {}, {}
    instrument_names, instrument, channel_names, channels = found[0]
    return (
        rows.named_values(json.loads(instrument_names), instrument),
        rows.named_values(json.loads(channel_names), channels),
    )


def newest_ion_values(connection: sqlite3.Connection) -> list[IonValues]:
    """Return the values of the last result of each reagent ion that is in use, newest first."""
    return [_ion_values(connection, *newest) for newest in _newest_by_chemistry(connection).values()]


def current_peak_lists(connection: sqlite3.Connection) -> dict[str, tuple[Peak, ...]]:
    """Return the peak list of each reagent ion that is in use, by the name of its chemistry."""
    newest = _newest_by_chemistry(connection)
    return {chemistry: method.basis.peaks for chemistry, (_, method) in newest.items() if method.basis}


def _newest_by_chemistry(connection: sqlite3.Connection) -> dict[str, tuple[int, Method]]:
    """Return the id and the method of the last result of each chemistry."""
    recent = connection.execute(
        """SELECT max(id), method_id FROM (SELECT id, method_id FROM results ORDER BY id DESC LIMIT ?)
           GROUP BY method_id ORDER BY 1 DESC LIMIT ?""",
        (_RECENT_RESULTS, _RECENT_METHODS),
    ).fetchall()
    newest: dict[str, tuple[int, Method]] = {}
    for result_id, method_id in recent:
        method = read_method(connection, method_id)
        newest.setdefault(method.basis.chemistry if method.basis else "", (result_id, method))
    return newest


def _ion_values(connection: sqlite3.Connection, result_id: int, method: Method) -> IonValues:
    row = connection.execute("SELECT * FROM results WHERE id = ?", (result_id,)).fetchall()[0]
    found = connection.execute("SELECT * FROM qualities WHERE id = ?", (row["quality_id"],)).fetchall()
    quality = rows.quality_from(found[0]) if found else None
    ppb, ppb_err, cps = (np.frombuffer(row[column], "<f4") for column in ("ppb", "ppb_err", "cps"))
    ion_flags = np.frombuffer(row["ion_flags"], "<u4")
    return IonValues(Flag(row["flags"]), method, quality, ppb, ppb_err, cps, ion_flags)
