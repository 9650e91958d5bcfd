"""The routes ``traces`` and ``track``, which give values against time or place."""

from collections.abc import Sequence

from ptrstream.store.database import Connection
from ptrstream.store.history.columns import IonPicker
from ptrstream.store.history.traces import PlotTraces, read_traces, read_track
from ptrstream.web.api.json_text import JsonObject, milliseconds
from ptrstream.web.api.parameters import RequestParameters

PARAMETERS = ("ion", "value", "start", "end", "points", "mode")


def traces(connection: Connection, parameters: RequestParameters) -> JsonObject:
    """Answer with the values of some ions over a range of time."""
    value, time_range = parameters.value(), parameters.time_range(connection)
    columns = IonPicker(connection, parameters.names("ion"))
    found = read_traces(connection, columns, value, time_range, parameters.max_points())
    return {
        **_interval_json(time_range.start_ns, time_range.end_ns),
        "value": value,
        **traces_json(found, columns.names),
    }


def traces_json(found: PlotTraces, names: Sequence[str]) -> JsonObject:
    """Format the traces of the ions `names`, for the routes ``traces`` and ``live``."""
    arrays = {"mean": found.mean, "min": found.low, "max": found.high, "flags": found.flags}
    return {
        "step_s": found.step_s,
        "time_ms": found.time_ns // 10**6,
        "flags": found.spectrum_flags,
        "ions": {
            name: {key: array[:, index] for key, array in arrays.items()} for index, name in enumerate(names)
        },
        "gaps": [_interval_json(*gap) for gap in found.gaps],
        "periods": [{"mode": one.mode, **_interval_json(one.start_ns, one.end_ns)} for one in found.periods],
    }


def track(connection: Connection, parameters: RequestParameters) -> JsonObject:
    """Answer with the values of one ion along the GPS track."""
    value, time_range = parameters.value(), parameters.time_range(connection)
    columns = IonPicker(connection, parameters.names("ion", minimum=1, maximum=1))
    found = read_track(connection, columns, value, time_range, parameters.max_points())
    return {
        "ion": columns.names[0],
        "value": value,
        "step_s": found.step_s,
        "time_ms": found.time_ns // 10**6,
        "latitude": found.latitude.round(7),
        "longitude": found.longitude.round(7),
        "max": found.high,
        "flags": found.flags,
    }


def _interval_json(start_ns: int, end_ns: int) -> JsonObject:
    return {"start_ms": milliseconds(start_ns), "end_ms": milliseconds(end_ns)}
