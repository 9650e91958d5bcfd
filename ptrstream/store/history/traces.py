"""Prepare the values of a few ions for a plot against time, or along a GPS track."""

import sqlite3
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.config.sections.modes import CALIBRATION, ZERO
from ptrstream.model import Flag, FlagBits, Floats, Ints, Singles
from ptrstream.store.history.columns import IonPicker, PositionReader
from ptrstream.store.history.periods import Interval, ModePeriod, gaps_between, merge_closest
from ptrstream.store.history.points import PointSeries, TimePoints, TimeRange, points_after, points_in_range
from ptrstream.store.queries.results import result_time_ns, time_extent

_MAX_INTERVALS = 2_000
"""A plot gets at most this many gaps, and about as many periods. Beyond that, the closest are joined."""
_NOT_AIR = (ZERO, CALIBRATION)
_SINGLE_ION_FLAGS = np.uint32(Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED)
"""A spectrum has these flags if any of its ions has them, so they say nothing about its other ions."""


class PlotTraces(NamedTuple):
    """Lines to draw against time. Where a line must break, a point with NaN values is inserted.

    `time_ns` and `spectrum_flags` have the shape (points), and the other arrays (points, ions).
    """

    step_s: float | None
    """The time that one point stands for. It is None if each point is one spectrum."""
    time_ns: Ints
    spectrum_flags: FlagBits
    low: Singles
    high: Singles
    mean: Singles
    flags: FlagBits
    """The flags of each ion, together with those of the spectrum that concern all ions."""
    gaps: list[Interval]
    periods: list[ModePeriod]


class Track(NamedTuple):
    """The highest value of one ion in each step of time, and where it was measured. Arrays are (points)."""

    step_s: float | None
    time_ns: Ints
    latitude: Floats
    longitude: Floats
    high: Singles
    flags: FlagBits


def read_traces(
    connection: sqlite3.Connection, columns: IonPicker, value: str, time_range: TimeRange, max_points: int
) -> PlotTraces:
    """Return the traces of a range of time. `value` is ``ppb`` or ``cps``."""
    series = points_in_range(connection, columns, value, time_range, max_points)
    first_ns, last_ns = time_extent(connection) or (0, 0)
    # The time before the first spectrum and after the last is not a gap.
    last_ns = max([last_ns, *(period.end_ns for period in series.periods)])
    start_ns, end_ns = max(time_range.start_ns, first_ns), min(time_range.end_ns, last_ns)
    return _traces(series, time_range._replace(start_ns=start_ns, end_ns=end_ns))


def read_new_traces(
    connection: sqlite3.Connection, columns: IonPicker, value: str, after_id: int
) -> PlotTraces:
    """Return the piece that continues traces which end with the result `after_id`."""
    series = points_after(connection, columns, value, after_id)
    times_ns = series.points.first_ns.tolist()
    if not times_ns:
        return _traces(series, TimeRange(0, 0))
    # The piece starts at the previous result, so that a gap before the first new one shows.
    previous_ns = result_time_ns(connection, after_id)
    start_ns = times_ns[0] if previous_ns is None else min(times_ns[0], previous_ns)
    end_ns = max(period.end_ns for period in series.periods if period.start_ns <= times_ns[-1])
    return _traces(series, TimeRange(start_ns, end_ns))


def read_track(
    connection: sqlite3.Connection, columns: IonPicker, value: str, time_range: TimeRange, max_points: int
) -> Track:
    """Return the track of the first ion of `columns`. Points without a position are left out.

    Zeros and calibrations are left out too, unless `time_range` asks for that mode.
    """
    if time_range.mode is None:
        time_range = time_range._replace(without_modes=_NOT_AIR)
    points, step_s, _ = points_in_range(connection, columns, value, time_range, max_points)
    time_ns = np.where(points.value_count[:, 0], points.peak_ns[:, 0], points.first_ns)
    degrees = _positions_at(connection, time_ns)
    known = np.isfinite(degrees[:, 0])
    latitude, longitude = degrees[known].T
    return Track(step_s, time_ns[known], latitude, longitude, points.high[known, 0], _flags(points)[known, 0])


def _positions_at(connection: sqlite3.Connection, time_ns: Ints) -> Floats:
    """Return latitude and longitude at each time, with the shape (times, 2). NaN is unknown."""
    degrees, reader = np.full((time_ns.size, 2), np.nan), PositionReader(connection)
    # Times from summaries are rounded down to a millisecond.
    query = """SELECT channel_names_id, channels FROM results
               WHERE time_ns BETWEEN :at AND :at + 999999 LIMIT 1"""
    for index, at_ns in enumerate(time_ns.tolist() if reader.has_positions() else ()):
        for row in connection.execute(query, {"at": at_ns}).fetchall():
            degrees[index] = reader.read(row) or np.nan
    return degrees


def _traces(series: PointSeries, time_range: TimeRange) -> PlotTraces:
    points = series.points
    break_indices, break_times_ns = _line_breaks(series, time_range)

    def with_breaks(values: NDArray[Any], filler: Any) -> NDArray[Any]:
        return np.insert(values, break_indices, filler, axis=0)

    gaps = gaps_between(series.periods, time_range.start_ns, time_range.end_ns)
    return PlotTraces(
        step_s=series.step_s,
        time_ns=with_breaks(points.first_ns, break_times_ns),
        spectrum_flags=with_breaks(points.spectrum_flags, 0),
        low=with_breaks(points.low, np.nan),
        high=with_breaks(points.high, np.nan),
        mean=with_breaks(points.mean, np.nan),
        flags=with_breaks(_flags(points), 0),
        gaps=merge_closest(gaps, _MAX_INTERVALS),
        periods=_periods_within(series.periods, time_range.start_ns, time_range.end_ns),
    )


def _line_breaks(series: PointSeries, time_range: TimeRange) -> tuple[Ints, Ints]:
    """Return the indices of the points before which a line must break, and the time of each break."""
    points = series.points
    # Spectra of a mode that was not asked for count as a gap here.
    wanted = (period for period in series.periods if time_range.includes_mode(period.mode))
    gaps = gaps_between(wanted, time_range.start_ns, time_range.end_ns)
    gap_ns = np.array([start_ns for start_ns, _ in gaps], np.int64)
    following = np.searchsorted(points.first_ns, gap_ns, "left")
    # No break is needed at either end of the range, and none is possible within the step of one point.
    breaks = (following < points.first_ns.size) & ((following > 0) | (gap_ns > time_range.start_ns))
    if points.first_ns.size:
        breaks &= (following == 0) | (points.last_ns[following - 1] < gap_ns)
    indices, first_gap = np.unique(following[breaks], return_index=True)
    return indices, gap_ns[breaks][first_gap]


def _periods_within(periods: list[ModePeriod], start_ns: int, end_ns: int) -> list[ModePeriod]:
    """Cut periods to a range of time. If there are too many, join the closest of each mode."""
    by_mode: dict[str, list[Interval]] = defaultdict(list)
    for period in sorted(periods):
        inside = max(period.start_ns, start_ns), min(period.end_ns, end_ns)
        if inside[0] < inside[1]:
            by_mode[period.mode].append(inside)
    max_per_mode = max(_MAX_INTERVALS // max(len(by_mode), 1), 1)
    return sorted(
        ModePeriod(*interval, mode)
        for mode, intervals in by_mode.items()
        for interval in merge_closest(intervals, max_per_mode)
    )


def _flags(points: TimePoints) -> FlagBits:
    return points.flags | (points.spectrum_flags & ~_SINGLE_ION_FLAGS)[:, None]
