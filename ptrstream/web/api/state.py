"""The routes that show the present state and the recent events: ``ions``, ``live`` and ``events``."""

import re
import time
import zlib
from collections.abc import Collection, Mapping
from typing import Any

from ptrstream.config import Config
from ptrstream.model import Event, Flag, Origin
from ptrstream.status.heartbeat import Heartbeat
from ptrstream.status.staleness import stale_after_s
from ptrstream.store import alarms
from ptrstream.store.database import Connection
from ptrstream.store.history.columns import IonPicker, PositionReader
from ptrstream.store.history.traces import read_new_traces
from ptrstream.store.queries.events import EventHeader, events_after, latest_events, newest_event_id
from ptrstream.store.queries.results import (
    IonValues,
    instrument_and_channels,
    newest_ion_values,
    newest_result,
    read_method,
    time_extent,
)
from ptrstream.web.api.json_text import JsonObject, milliseconds, seven_digits
from ptrstream.web.api.parameters import RequestParameters, refuse
from ptrstream.web.api.traces import traces_json

LIVE_PARAMETERS = ("cursor", "ion", "value")
EVENT_PARAMETERS = ("type", "start", "end", "limit", "ion")
_MAX_NEW_RESULTS = 1_000
_MAX_NEW_EVENTS = 200
"""A client that is further behind than this gets ``reset``, and must load its data again."""


def ions(connection: Connection, config: Config) -> JsonObject:
    """Answer with the ions that are measured now, and their last values."""
    extent = time_extent(connection)
    watched = {name.casefold() for name in config.plumes.ions or ()}
    newest = newest_ion_values(connection)
    listed: dict[str, JsonObject] = {}
    for values in newest:
        for entry in _ions_json(values):
            listed.setdefault(entry["name"], entry | {"watched": entry["name"].casefold() in watched})
    return {
        "instrument": config.instrument.name,
        "first_ms": extent and milliseconds(extent[0]),
        "last_ms": extent and milliseconds(extent[1]),
        "counted": not any(Flag.INTENSITY in values.flags for values in newest),
        "position": PositionReader(connection).has_positions(),
        "flag_names": [Flag(1 << bit).text for bit in range(max(Flag).bit_length())],
        "ions": list(listed.values()),
    }


def _ions_json(values: IonValues) -> list[JsonObject]:
    quality, flags = values.quality, values.ion_flags.tolist()
    return [
        {
            "name": ion.name,
            "mz": round(ion.mz, 5),
            "ion": ion.ion,
            "flags": Flag(flags[k]).text,
            "ppb": seven_digits(values.ppb[k]),
            "ppb_err": seven_digits(values.ppb_err[k]),
            "cps": seven_digits(values.cps[k]),
            "lod_ppb": quality and seven_digits(quality.lod_ppb[k]),
            "sensitivity": quality and seven_digits(quality.sensitivity[k]),
            "origin": Origin(quality.origin[k]).name.lower() if quality and quality.origin[k] else None,
        }
        for k, ion in enumerate(values.method.ions)
    ]


def live(
    connection: Connection, parameters: RequestParameters, config: Config, heartbeat: Heartbeat
) -> JsonObject:
    """Answer with all that is new since the client's cursor. The page asks for this once a second."""
    # With `recent`, an ion that has left the peak list is no error. The page must still get its alarms.
    value, columns = parameters.value(), IonPicker(connection, parameters.names("ion"), recent=True)
    last = newest_result(connection)
    newest = last.id if last else 0, newest_event_id(connection)
    cursor = _usable_cursor(parameters.text("cursor"), *newest)
    result_id, event_id = cursor or newest
    limit_s = stale_after_s(connection)
    listed = read_method(connection, last.method_id).ions if last else ()
    return {
        "cursor": f"{newest[0]}.{newest[1]}",
        "reset": cursor is None,
        "instrument": config.instrument.name,
        "now_ms": milliseconds(time.time_ns()),
        "last_ms": last and milliseconds(last.time_ns),
        "silence_s": heartbeat.silence_s,
        "stale_after_s": limit_s,
        "stale": heartbeat.silence_s is None or heartbeat.silence_s > limit_s,
        "lag_s": heartbeat.lag_s,
        "mode": last and last.mode,
        "flags": last and last.flags.text,
        "ions_version": zlib.crc32(ascii([ion.name for ion in listed]).encode()),
        "traces": traces_json(read_new_traces(connection, columns, value, result_id), columns.names),
        "events": [_event_json(event) for event in events_after(connection, event_id)],
        "alarms": alarms.current(connection),
    }


def _usable_cursor(text: str | None, last_result_id: int, last_event_id: int) -> tuple[int, int] | None:
    """Return the ids of the last result and event that the client has, or None if it must start again."""
    if text is None:
        return None
    if not re.fullmatch(r"[0-9]{1,18}\.[0-9]{1,18}", text):
        refuse("cursor", "must be the one that the last answer gave")
    result_id, event_id = map(int, text.split("."))
    new_results, new_events = last_result_id - result_id, last_event_id - event_id
    is_close = 0 <= new_results <= _MAX_NEW_RESULTS and 0 <= new_events <= _MAX_NEW_EVENTS
    return (result_id, event_id) if is_close else None


def last_values(connection: Connection) -> JsonObject:
    """Return the instrument's values and the channels of the last result, for the route ``health``."""
    last = newest_result(connection)
    values, channels = instrument_and_channels(connection, last.id) if last else ({}, {})
    return {"values": values, "channels": channels}


def events(connection: Connection, parameters: RequestParameters) -> JsonObject:
    """Answer with the latest events of some types. With ``ion``, their data have only those ions."""
    types, limit = parameters.names("type"), parameters.integer("limit", 100, 1, 1_000)
    names = parameters.names("ion") if "ion" in parameters else None
    found, more = latest_events(connection, types, limit, *parameters.times_ns())
    listed = [
        _event_json(event) | {"data": event.data if names is None else _only_ions(event.data, names)}
        for event in found
    ]
    return {"events": listed, "more": more}


def _event_json(event: Event | EventHeader) -> JsonObject:
    return {"type": event.type, "time_ms": milliseconds(event.time_ns), "message": event.message}


def _only_ions(data: Mapping[str, Any], wanted: Collection[str]) -> JsonObject:
    """Leave the other ions out of the data of an event.

    A plume has its ions by name under ``ions``. A zero has lists that follow its list ``names``.
    """
    kept = dict(data)
    if isinstance(data.get("ions"), dict):
        kept["ions"] = {name: entry for name, entry in data["ions"].items() if name in wanted}
    if isinstance(names := data.get("names"), list):
        indices = [index for index, name in enumerate(names) if name in wanted]
        for key, column in data.items():
            if isinstance(column, list) and len(column) == len(names):
                kept[key] = [column[index] for index in indices]
    return kept
