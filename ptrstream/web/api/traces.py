"""The routes that give values against time or place."""

import sqlite3
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, FlagBits
from ptrstream.store.history import points as history_points
from ptrstream.store.history.columns import Columns, Positions
from ptrstream.store.history.periods import Stretch, fewer, gaps_between
from ptrstream.store.history.points import Points, Range, Series
from ptrstream.web.api.json_text import Answer, milliseconds
from ptrstream.web.api.query import Query

PARAMETERS = ("ion", "value", "start", "end", "points", "mode")
_MOST_STRETCHES = 2_000
_NOT_AIR = (ZERO, CALIBRATION)
# A spectrum has these if any of its ions has, so they say nothing of the others.
_OF_SOME_ION = np.uint32(Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED)


def traces(connection: sqlite3.Connection, query: Query) -> Answer:
    value, asked = query.value(), query.range(connection)
    columns = Columns(connection, query.names("ion"))
    series = history_points.over(connection, columns, value, asked, query.points())
    first_ns, last_ns = history_points.extent(connection) or (0, 0)
    # Before the first spectrum and after the last, nothing is missing.
    last_ns = max([last_ns, *(period.end_ns for period in series.periods if period.end_ns >= last_ns)])
    stored = asked._replace(start_ns=max(asked.start_ns, first_ns), end_ns=min(asked.end_ns, last_ns))
    return {
        "start_ms": milliseconds(asked.start_ns),
        "end_ms": milliseconds(asked.end_ns),
        "value": value,
        **drawn(series, columns, stored),
    }


def drawn(series: Series, columns: Columns, within: Range) -> Answer:
    points, start_ns, end_ns = series.points, within.start_ns, within.end_ns
    # A line must also break where the spectra are of a mode that was not asked for.
    holes = gaps_between((period for period in series.periods if within.takes(period.mode)), start_ns, end_ns)
    hole_ns = np.array([start for start, _ in holes], np.int64)
    before = np.searchsorted(points.first_ns, hole_ns, "left")
    between = (before < points.first_ns.size) & ((before > 0) | (hole_ns > start_ns))
    if points.first_ns.size:
        between &= (before == 0) | (points.last_ns[before - 1] < hole_ns)
    before, first = np.unique(before[between], return_index=True)

    def broken(values: NDArray[Any], filler: Any) -> NDArray[Any]:
        return np.insert(values, before, filler, axis=0)

    low, high, mean = (broken(values, np.nan) for values in (points.low, points.high, points.mean))
    flags = broken(_flags(points), 0)
    by_mode: dict[str, list[Stretch]] = defaultdict(list)
    for period in sorted(series.periods):
        if max(period.start_ns, start_ns) < min(period.end_ns, end_ns):
            by_mode[period.mode].append((max(period.start_ns, start_ns), min(period.end_ns, end_ns)))
    each = max(_MOST_STRETCHES // max(len(by_mode), 1), 1)
    periods = sorted((stretch, mode) for mode, found in by_mode.items() for stretch in fewer(found, each))
    gaps = fewer(gaps_between(series.periods, start_ns, end_ns), _MOST_STRETCHES)
    return {
        "step_s": series.step_s,
        "time_ms": broken(points.first_ns, hole_ns[between][first]) // 10**6,
        "flags": broken(points.spectrum_flags, 0),
        "ions": {
            name: {"mean": mean[:, k], "min": low[:, k], "max": high[:, k], "flags": flags[:, k]}
            for k, name in enumerate(columns.names)
        },
        "gaps": [_stretch(gap) for gap in gaps],
        "periods": [{"mode": mode, **_stretch(stretch)} for stretch, mode in periods],
    }


def track(connection: sqlite3.Connection, query: Query) -> Answer:
    value, asked = query.value(), query.range(connection)
    if asked.mode is None:
        asked = asked._replace(without_modes=_NOT_AIR)
    columns, positions = Columns(connection, query.names("ion", 1, 1)), Positions(connection)
    points, step_s, _ = history_points.over(connection, columns, value, asked, query.points())
    time_ns = np.where(points.known[:, 0], points.peak_ns[:, 0], points.first_ns)
    places = np.full((time_ns.size, 2), np.nan)
    look = "SELECT channel_names_id, channels FROM results WHERE time_ns BETWEEN :at AND :at + 999999 LIMIT 1"
    for row, at_ns in enumerate(time_ns.tolist() if positions.exist() else ()):
        for found in connection.execute(look, {"at": at_ns}).fetchall():
            places[row] = positions.of(found) or np.nan
    placed = np.isfinite(places[:, 0])
    return {
        "ion": columns.names[0],
        "value": value,
        "step_s": step_s,
        "time_ms": time_ns[placed] // 10**6,
        "latitude": places[placed, 0].round(7),
        "longitude": places[placed, 1].round(7),
        "max": points.high[placed, 0],
        "flags": _flags(points)[placed, 0],
    }


def _flags(points: Points) -> FlagBits:
    return points.flags | (points.spectrum_flags & ~_OF_SOME_ION)[:, None]


def _stretch(stretch: Stretch) -> Answer:
    return {"start_ms": milliseconds(stretch[0]), "end_ms": milliseconds(stretch[1])}
