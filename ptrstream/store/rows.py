"""Convert results, methods and events to rows of the store, and back.

Each column is written out by name, so that a change to the model cannot change the format unnoticed.
A method is stored as JSON by field name. A field that has its default value is left out.
"""

import dataclasses
import hashlib
import json
import math
import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ptrstream.formats.output.event_json import data_json
from ptrstream.model import Basis, Event, Flag, Ion, MassAxis, Method, Peak, Quality, Reagent, Result

_ARRAYS = {
    "reagent_cps": "<f4",
    "reagent_cps_err": "<f4",
    "ppb": "<f4",
    "ppb_err": "<f4",
    "cps": "<f4",
    "cps_err": "<f4",
    "ion_flags": "<u4",
}
_QUALITY_ARRAYS = {
    "sensitivity": "<f4",
    "origin": "<u1",
    "accuracy": "<f4",
    "background_ppb": "<f4",
    "lod_ppb": "<f4",
    "lod_counting_ppb": "<f4",
}


def method_json(method: Method) -> str:
    """Return a method as the text of the column ``methods.json``."""
    return json.dumps(method, separators=(",", ":"), default=_json_value)


def _json_value(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return value.item()
    pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    return {field.name: item for field, item in pairs if item != field.default}


def method_from(text: str) -> Method:
    """Rebuild a method from the text that `method_json` made."""
    return Method(**json.loads(text, object_hook=_with_model_types))


def _with_model_types(fields: dict[str, Any]) -> dict[str, Any]:
    for key, kind in (("ions", Ion), ("peaks", Peak), ("reagents", Reagent)):
        if key in fields:
            fields[key] = [kind(**item) for item in fields[key]]
    if "basis" in fields:
        fields["basis"] = Basis(**fields["basis"])
    return {key: _tuples(value) for key, value in fields.items()}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def quality_row(quality: Quality) -> dict[str, Any]:
    """Return the columns of the table ``qualities``, with a hash by which equal rows are found."""
    times = {
        "zero_ns": None if quality.zero_ns is None else int(quality.zero_ns),
        "calibration_ns": None if quality.calibration_ns is None else int(quality.calibration_ns),
    }
    blobs = {name: np.asarray(getattr(quality, name), t).tobytes() for name, t in _QUALITY_ARRAYS.items()}
    digest = hashlib.sha256(b"".join((repr(times).encode(), *blobs.values()))).digest()
    return {"sha256": digest, **times, **blobs}


def quality_from(row: sqlite3.Row) -> Quality:
    """Rebuild a quality from a row of the table ``qualities``."""
    arrays = {name: np.frombuffer(row[name], t).astype(t[1:]) for name, t in _QUALITY_ARRAYS.items()}
    return Quality(zero_ns=row["zero_ns"], calibration_ns=row["calibration_ns"], **arrays)


def result_row(result: Result) -> dict[str, Any]:
    """Return the columns of the table ``results``, without the ids."""
    axis = result.axis
    return {
        "time_ns": int(result.time_ns),
        "run": storable(result.run),
        "seq": int(result.seq),
        "duration_s": float(result.duration_s),
        "mode": storable(result.mode),
        "flags": int(result.flags),
        "cal_a": None if axis is None else float(axis.a),
        "cal_b": None if axis is None else float(axis.b),
        "cal_exponent": None if axis is None else float(axis.exponent),
        "cal_residual_ppm": float(result.residual_ppm),
        "instrument": _pack(result.instrument),
        "channels": _pack(result.channels),
        **{name: np.asarray(getattr(result, name), dtype).tobytes() for name, dtype in _ARRAYS.items()},
    }


def result_from(
    row: sqlite3.Row,
    method: Method,
    quality: Quality | None,
    instrument_names: Sequence[str],
    channel_names: Sequence[str],
    events: tuple[Event, ...],
) -> Result:
    """Rebuild a result from its row, and from the contents of the rows that it refers to."""
    arrays = {name: np.frombuffer(row[name], dtype).astype(dtype[1:]) for name, dtype in _ARRAYS.items()}
    calibration = row["cal_a"], row["cal_b"], row["cal_exponent"]
    return Result(
        run=row["run"],
        seq=row["seq"],
        time_ns=row["time_ns"],
        duration_s=_nan_for_null(row["duration_s"]),
        mode=row["mode"],
        flags=Flag(row["flags"]),
        axis=None if None in calibration else MassAxis(*calibration),
        residual_ppm=_nan_for_null(row["cal_residual_ppm"]),
        method=method,
        instrument=named_values(instrument_names, row["instrument"]),
        channels=named_values(channel_names, row["channels"]),
        events=events,
        quality=quality,
        **arrays,
    )


def event_row(event: Event) -> dict[str, Any]:
    """Return the columns of the table ``events``, without the ids."""
    return {
        "time_ns": int(event.time_ns),
        "type": storable(event.type),
        "message": storable(event.message),
        "data": data_json(event.data),
    }


def event_from(row: sqlite3.Row) -> Event:
    """Rebuild an event from a row of the table ``events``."""
    return Event(row["type"], row["time_ns"], row["message"], json.loads(row["data"]))


def _pack(values: Mapping[str, float]) -> bytes:
    return np.fromiter(values.values(), "<f8", len(values)).tobytes()


def named_values(names: Sequence[str], blob: bytes) -> dict[str, float]:
    """Unpack the column ``instrument`` or ``channels``, which has a 64-bit float for each name."""
    return dict(zip(names, np.frombuffer(blob, "<f8").tolist(), strict=True))


def _nan_for_null(value: float | None) -> float:
    """Undo what SQLite does to NaN, which it stores as NULL."""
    return math.nan if value is None else value


def storable(text: str) -> str:
    """Return text that SQLite accepts.

    A file name that is not UTF-8 reaches Python with lone surrogates. They become backslash escapes.
    """
    return text.encode("utf-8", "backslashreplace").decode("utf-8")
