"""The routes that tell how things are now, and what has happened."""

import json
import re
import sqlite3
import time
import zlib
from collections.abc import Collection
from itertools import pairwise
from typing import Any

import numpy as np

from ptrstream.config import Config
from ptrstream.model import Flag, Origin, Peak
from ptrstream.status.pulse import Pulse
from ptrstream.store import alarms, rows
from ptrstream.store.history import columns as history_columns
from ptrstream.store.history import points as history_points
from ptrstream.store.history.columns import Columns, Positions
from ptrstream.store.history.points import Range
from ptrstream.web.api.json_text import Answer, milliseconds, single
from ptrstream.web.api.query import Query, refuse
from ptrstream.web.api.traces import drawn

LIVE_PARAMETERS = ("cursor", "ion", "value")
EVENT_PARAMETERS = ("type", "start", "end", "limit", "ion")
_MOST_NEW_RESULTS = 1_000
_MOST_NEW_EVENTS = 200
_MOST_EVENT_BYTES = 16 << 20
_STALE_SPECTRA = 3
_LEAST_STALE_S = 3.0
_RECENT_RESULTS = 2_000
_LAST = "SELECT * FROM results ORDER BY id DESC LIMIT 1"


def ions(connection: sqlite3.Connection, config: Config) -> Answer:
    extent = history_points.extent(connection)
    watched = {name.casefold() for name in config.plumes.ions or ()}
    listed: dict[str, Answer] = {}
    counted = True
    for row in _last_of_each_chemistry(connection):
        counted &= not row["flags"] & Flag.INTENSITY.value
        for entry in _ions_of(connection, row):
            listed.setdefault(entry["name"], entry | {"watched": entry["name"].casefold() in watched})
    return {
        "instrument": config.instrument.name,
        "first_ms": extent and milliseconds(extent[0]),
        "last_ms": extent and milliseconds(extent[1]),
        "counted": counted,
        "position": Positions(connection).exist(),
        "flag_names": [Flag(1 << bit).text for bit in range(max(Flag).bit_length())],
        "ions": list(listed.values()),
    }


def current_lists(connection: sqlite3.Connection) -> dict[str, tuple[Peak, ...]]:
    """The peak list of each reagent ion that was in use of late."""
    methods = (
        history_columns.method(connection, row["method_id"]) for row in _last_of_each_chemistry(connection)
    )
    return {method.basis.chemistry: method.basis.peaks for method in methods if method.basis}


def _last_of_each_chemistry(connection: sqlite3.Connection) -> list[sqlite3.Row]:
    recent = connection.execute(
        """SELECT max(id), method_id FROM (SELECT id, method_id FROM results ORDER BY id DESC LIMIT ?)
           GROUP BY method_id ORDER BY 1 DESC LIMIT 8""",
        (_RECENT_RESULTS,),
    ).fetchall()
    last: dict[str, int] = {}
    for result_id, method_id in recent:
        basis = history_columns.method(connection, method_id).basis
        last.setdefault(basis.chemistry if basis else "", result_id)
    query = "SELECT * FROM results WHERE id = ?"
    return [connection.execute(query, (result_id,)).fetchall()[0] for result_id in last.values()]


def _ions_of(connection: sqlite3.Connection, row: sqlite3.Row) -> list[Answer]:
    found = connection.execute("SELECT * FROM qualities WHERE id = ?", (row["quality_id"],)).fetchall()
    quality = rows.quality_from(found[0]) if found else None
    values = {key: np.frombuffer(row[key], "<f4") for key in ("ppb", "ppb_err", "cps")}
    flags = np.frombuffer(row["ion_flags"], "<u4").tolist()
    return [
        {"name": ion.name, "mz": round(ion.mz, 5), "ion": ion.ion, "flags": Flag(flags[k]).text}
        | {key: single(column[k]) for key, column in values.items()}
        | {
            "lod_ppb": quality and single(quality.lod_ppb[k]),
            "sensitivity": quality and single(quality.sensitivity[k]),
            "origin": Origin(quality.origin[k]).name.lower() if quality and quality.origin[k] else None,
        }
        for k, ion in enumerate(history_columns.method(connection, row["method_id"]).ions)
    ]


def live(connection: sqlite3.Connection, query: Query, config: Config, pulse: Pulse) -> Answer:
    # A name that has gone must not cost a page its alarms.
    value, columns = query.value(), Columns(connection, query.names("ion"), recent=True)
    last = next(iter(connection.execute(_LAST).fetchall()), None)
    newest = last["id"] if last else 0, connection.execute("SELECT max(id) FROM events").fetchall()[0][0] or 0
    cursor = query.text("cursor")
    if cursor and not re.fullmatch(r"[0-9]{1,18}\.[0-9]{1,18}", cursor):
        refuse("cursor", "must be the one that the last answer gave")
    result_id, event_id = map(int, cursor.split(".")) if cursor else newest
    follows = (
        0 <= newest[0] - result_id <= _MOST_NEW_RESULTS and 0 <= newest[1] - event_id <= _MOST_NEW_EVENTS
    )
    if not follows:
        result_id, event_id = newest
    series = history_points.after(connection, columns, value, result_id)
    # From the spectrum that the client has, so that a gap before the first new one shows.
    seen = connection.execute("SELECT time_ns FROM results WHERE id = ?", (result_id,)).fetchall()
    times_ns = series.points.first_ns.tolist()
    within = Range(0, 0)
    if times_ns:
        end_ns = max(period.end_ns for period in series.periods if period.start_ns <= times_ns[-1])
        within = Range(min(times_ns[0], seen[0][0]) if seen else times_ns[0], end_ns)
    new_events = "SELECT type, time_ns, message FROM events WHERE id > ? ORDER BY id"
    stale_after_s = max(_LEAST_STALE_S, _STALE_SPECTRA * _usual_step_s(connection))
    listed = history_columns.method(connection, last["method_id"]).ions if last else ()
    return {
        "cursor": f"{newest[0]}.{newest[1]}",
        "reset": not (cursor and follows),
        "instrument": config.instrument.name,
        "now_ms": milliseconds(time.time_ns()),
        "last_ms": last and milliseconds(last["time_ns"]),
        "silence_s": pulse.silence_s,
        "stale_after_s": stale_after_s,
        "stale": pulse.silence_s is None or pulse.silence_s > stale_after_s,
        "lag_s": pulse.lag_s,
        "mode": last and last["mode"],
        "flags": last and Flag(last["flags"]).text,
        "ions_version": zlib.crc32(ascii([ion.name for ion in listed]).encode()),
        "traces": drawn(series, columns, within),
        "events": [_brief(row) for row in connection.execute(new_events, (event_id,))],
        "alarms": alarms.current(connection),
    }


def _usual_step_s(connection: sqlite3.Connection) -> float:
    """An instrument may rest between spectra."""
    found = connection.execute("SELECT time_ns, duration_s FROM results ORDER BY id DESC LIMIT 6").fetchall()
    steps_s = sorted((later[0] - earlier[0]) / 1e9 for later, earlier in pairwise(found))
    return float(
        max(found[0][1] or 0.0 if found else 0.0, steps_s[len(steps_s) // 2 - 1] if steps_s[1:] else 0.0)
    )


def last_values(connection: sqlite3.Connection) -> Answer:
    answer: Answer = {"values": {}, "channels": {}}
    for row in connection.execute(_LAST).fetchall():
        for key, blob, names_id in (
            ("values", row["instrument"], row["instrument_names_id"]),
            ("channels", row["channels"], row["channel_names_id"]),
        ):
            names = connection.execute("SELECT json FROM name_sets WHERE id = ?", (names_id,)).fetchall()
            answer[key] = rows.named_values(json.loads(names[0][0]), blob)
    return answer


def events(connection: sqlite3.Connection, query: Query) -> Answer:
    types, limit = query.names("type"), query.whole("limit", 100, 1, 1_000)
    kept = query.names("ion") if "ion" in query else None
    start_ns, end_ns = query.times_ns()
    of_type = f"AND type IN ({', '.join('?' * len(types))})" if types else ""
    found = connection.execute(
        f"""SELECT type, time_ns, message, data FROM events WHERE time_ns >= ? AND time_ns < ? {of_type}
            ORDER BY time_ns DESC, id DESC LIMIT ?""",
        (
            -(2**63) if start_ns is None else start_ns,
            2**63 - 1 if end_ns is None else end_ns,
            *types,
            limit + 1,
        ),
    )
    given: list[Answer] = []
    size = 0
    for row in found:
        if len(given) == limit or size > _MOST_EVENT_BYTES:
            return {"events": given, "more": True}
        size += len(row["data"])
        data = json.loads(row["data"])
        given.append(_brief(row) | {"data": data if kept is None else _only(data, kept)})
    return {"events": given, "more": False}


def _brief(row: sqlite3.Row) -> Answer:
    return {"type": row["type"], "time_ms": milliseconds(row["time_ns"]), "message": row["message"]}


def _only(data: dict[str, Any], kept: Collection[str]) -> dict[str, Any]:
    """A plume has its ions by name, and a zero has lists that follow `names`."""
    if isinstance(data.get("ions"), dict):
        data["ions"] = {name: entry for name, entry in data["ions"].items() if name in kept}
    if isinstance(names := data.get("names"), list):
        places = [place for place, name in enumerate(names) if name in kept]
        for key, column in data.items():
            if isinstance(column, list) and len(column) == len(names):
                data[key] = [column[place] for place in places]
    return data
