"""Readings of outside channels. They are stored so that a spectrum finds them even if it comes late."""

import json
import math
import sqlite3
from collections.abc import Iterable
from typing import NamedTuple

from ptrstream.model import Spectrum
from ptrstream.store.rows import named_values, storable

_MAX_DELAY_NS = 3_600 * 10**9
"""The longest delay that a config can give to a channel."""


class OutsideReading(NamedTuple):
    """One value of an outside channel. NaN means that the sender reported "unknown"."""

    channel: str
    time_ns: int
    value: float
    heard_ns: int
    """When it arrived. For a state, such as a valve's: the last time at which it was known to hold."""


def add(connection: sqlite3.Connection, readings: Iterable[OutsideReading]) -> None:
    """Store readings. A reading replaces one with the same channel and time."""
    connection.executemany("INSERT OR REPLACE INTO outside_readings VALUES (?, ?, ?, ?)", readings)


def confirm_unchanged(connection: sqlite3.Connection, channel: str, since_ns: int, now_ns: int) -> None:
    """Note that the present state of a channel still holds at `now_ns`.

    Nothing happens if it was last confirmed before `since_ns`, because a change may have been missed.
    """
    connection.execute(
        """UPDATE outside_readings SET heard_ns = :now
        WHERE channel = :channel AND heard_ns BETWEEN :since AND :now AND time_ns >= coalesce(
            (SELECT max(time_ns) FROM outside_readings WHERE channel = :channel AND time_ns <= :now), 0)""",
        {"channel": channel, "since": since_ns, "now": now_ns},
    )


def latest(connection: sqlite3.Connection, channel: str, time_ns: int) -> OutsideReading | None:
    """Return the last reading at or before `time_ns`."""
    rows = connection.execute(
        """SELECT time_ns, value, heard_ns FROM outside_readings
        WHERE channel = ? AND time_ns <= ? ORDER BY time_ns DESC LIMIT 1""",
        (channel, time_ns),
    ).fetchall()
    return next(
        (OutsideReading(channel, at, math.nan if v is None else v, heard) for at, v, heard in rows), None
    )


def channels_if_stored(connection: sqlite3.Connection, spectrum: Spectrum) -> dict[str, float] | None:
    """Return the channels of the stored result of this spectrum, or None if it is not stored."""
    rows = connection.execute(
        """SELECT json, channels FROM results JOIN name_sets ON name_sets.id = channel_names_id
        WHERE time_ns = ? AND run = ? AND seq = ?""",
        (int(spectrum.time_ns), storable(spectrum.run), int(spectrum.seq)),
    ).fetchall()
    if not rows:
        return None
    return named_values(json.loads(rows[0][0]), rows[0][1])


def prune(connection: sqlite3.Connection, before_ns: int) -> int:
    """Delete what no spectrum from `before_ns` on can need, and return the number of readings.

    The last earlier reading of each channel stays, as it may still hold.
    """
    before_ns -= _MAX_DELAY_NS
    deleted, channel = 0, ""
    following = "SELECT min(channel) FROM outside_readings WHERE channel > ?"
    while (channel := connection.execute(following, (channel,)).fetchall()[0][0]) is not None:
        if kept := latest(connection, channel, before_ns):
            deleted += connection.execute(
                "DELETE FROM outside_readings WHERE channel = ? AND time_ns < ?", (channel, kept.time_ns)
            ).rowcount
    return deleted
