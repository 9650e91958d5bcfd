"""Write results and events as InfluxDB line protocol, with times in nanoseconds."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from ptrstream.formats.output.event_json import data_json
from ptrstream.formats.output.number_text import FLAG_BYTES, FLAG_NAMES, NUMBER_BYTES, Texts, put_lines
from ptrstream.formats.output.plain_text import one_line
from ptrstream.model import CHEMISTRY_MARK, Event, Flag, Method, Origin, Result

FINAL_MEASUREMENT = "voc_final"

_ION_FIELDS = ("ppb", "ppb_err", "cps")
"""These arrays of a `Result` become fields of the same name."""
_QUALITY_FIELDS = ("lod_ppb", "lod_counting_ppb", "accuracy", "sensitivity", "background_ppb")
_ZERO_FIELDS = {"signal": "ncps", "error": "ncps_err", "scatter": "ncps_scatter"}
_PLUME_ION_FIELDS = ("background", "peak", "enhancement", "area", "ratio", "ratio_err")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PER_ION_KEYS = {"zero": {"names", "counting", *_ZERO_FIELDS}, "calibration": {"compounds"}}
"""By type, the keys of an event's data that go out as points of their own."""
_FIELD_KEYS = (*(f"{name}=".encode() for name in _ION_FIELDS), b'flags="')
# On a spectrum, these flags mean that some ion has them. They say nothing about the other ions.
_PER_ION_FLAGS = Flag.SATURATED | Flag.NONLINEAR | Flag.UNRESOLVED
_LINE_BYTES = sum(map(len, _FIELD_KEYS)) + len(_ION_FIELDS) * (NUMBER_BYTES + 1) + FLAG_BYTES + 32
_MAX_STRING_CHARACTERS = 16_000  # InfluxDB's limit is 64 kB, and a character takes up to four bytes.

# Line protocol cannot end a name with a backslash, and servers differ on what one means before
# another backslash or a delimiter. The full-width backslash reads the same and stays distinct.
_AMBIGUOUS_BACKSLASH = re.compile(r'\\(?=[\\, ="]|\Z)')
_DELIMITER = re.compile("[, =]")


class LineEncoder:
    """This turns the results and events of one instrument into lines."""

    def __init__(
        self,
        instrument: str,
        choose: Callable[[Method], Sequence[int]] | None = None,
        *,
        channels: Callable[[Mapping[str, float]], Mapping[str, float]] | None = None,
        final: bool = False,
    ) -> None:
        """Set what is written.

        Args:
            choose: Returns the positions of the ions to write. With None, all are written.
            channels: Returns the channels to write. With None, all are written.
            final: Write only the ions of a result, into the measurement for final values.
        """
        self._choose, self._channels, self._final = choose, channels, final
        self._chosen = np.empty(0, dtype=np.intp)
        self._instrument_tag = _tag("instrument", instrument)
        self._method: Method | None = None
        self._mode = ""
        self._prefixes = Texts.of(())
        self._buffer = np.empty(0, dtype=np.uint8)

    def result(self, result: Result) -> bytes:
        """Return a ``voc`` point for each ion with a value or a flag, and an ``instrument`` point."""
        if result.method is not self._method or result.mode != self._mode:
            self._prepare(result.method, result.mode)
        values = np.array([getattr(result, name) for name in _ION_FIELDS], dtype=np.float32)
        flags = np.array(result.ion_flags, dtype=np.uint32)
        if not values.shape[1] == len(flags) == len(result.method.ions):
            raise ValueError("the result's arrays do not match its ions")
        # A query for one ion sees no other point, so each ion also carries the flags of its spectrum.
        flags |= np.uint32(int(result.flags) & ~int(_PER_ION_FLAGS))
        if self._choose is not None:
            values, flags = values.take(self._chosen, axis=1), flags[self._chosen]
        words = Texts.of([*_FIELD_KEYS, b" %d\n" % result.time_ns])
        length = put_lines(self._buffer, values, flags, *self._prefixes, *words, *FLAG_NAMES)
        return self._buffer[:length].tobytes() + (b"" if self._final else self._instrument_point(result))

    def quality(self, result: Result) -> bytes:
        """Return a ``quality`` point for each ion of which anything is known."""
        quality, ions, lines = result.quality, result.method.ions, []
        if quality is None:
            return b""
        numbers = np.array([getattr(quality, name) for name in _QUALITY_FIELDS]).T.tolist()
        for position in range(len(ions)) if self._choose is None else self._choose(result.method):
            fields = _numbers(zip(_QUALITY_FIELDS, numbers[position], strict=True))
            if origin := Origin(int(quality.origin[position])):
                fields.append(f'origin="{origin.name.lower()}"')
            lines.append(self._line("quality", _tag("ion", ions[position].name), fields, result.time_ns))
        return "".join(lines).encode()

    def event(self, event: Event, rank: int = 0, method: Method | None = None) -> bytes:
        """Return an ``event`` point, and the further points of an alarm, a plume, a zero or a calibration.

        Args:
            rank: The number of earlier events of the same type and time, which this one must not overwrite.
            method: The method in use at that time, by which the ions are chosen.
        """
        data, time_ns, lines = event.data, event.time_ns + rank, []
        if (per_ion := _PER_ION_KEYS.get(event.type)) and per_ion <= data.keys():
            chosen = None
            if self._choose is not None:
                chosen = (
                    {method.ions[position].name for position in self._choose(method)} if method else set()
                )
            normalisation = _tag("normalisation", data.get("normalisation", ""))
            # The event has the plain names of its peak list. Results add the name of the chemistry.
            suffix = CHEMISTRY_MARK + data["chemistry"] if data.get("chemistry") else ""
            lines = [
                self._line(event.type, tags + _tag("ion", name + suffix) + normalisation, fields, time_ns)
                for name, tags, fields in (_zero_ions if event.type == "zero" else _calibration_ions)(data)
                if chosen is None or name + suffix in chosen
            ]
            data = {key: value for key, value in data.items() if key not in per_ion}
        if event.type == "alarm":
            tags = "".join(_tag(key, str(data.get(key) or "")) for key in ("rule", "severity", "state"))
            lines = [self._line("alarm", tags, _alarm_fields(event), time_ns)]
        elif event.type == "plume":
            lines = list(self._plume(event))
        fields = [
            f"message={_string(event.message)}",
            *([f"data={_string(_json_that_fits(data))}"] if data else []),
        ]
        return "".join([self._line("event", _tag("type", event.type), fields, time_ns), *lines]).encode()

    def _plume(self, event: Event) -> Iterator[str]:
        """Yield a plume's points, at its start. All its ions are written, since a part would mislead."""
        data = event.data
        start_ns, end_ns, peak_ns = (
            _ns(data.get(key), event.time_ns) for key in ("start", "end", "peak_time")
        )
        ions, source, position, wind = (data.get(key) or {} for key in ("ions", "source", "position", "wind"))
        mode = _tag("mode", data.get("mode") or "")
        shared = _texts({"id": data.get("id"), "tracer": data.get("tracer")})
        texts = {
            "message": event.message,
            "ended": data.get("ended"),
            "ions": ", ".join(ions),
            "strongest": next(iter(ions), None),
            "evidence": "; ".join(source.get("evidence") or ()),
        }
        numbers = {
            "duration_s": (end_ns - start_ns) / 1e9,
            "wind_speed": wind.get("speed"),
            "wind_direction": wind.get("direction"),
        }
        fields = [
            *shared,
            *_texts(texts),
            _flags(data),
            *_numbers(numbers.items()),
            *_numbers(((key, position.get(key)) for key in ("latitude", "longitude")), digits=11),
            f"end_ms={end_ns // 10**6}i,peak_ms={peak_ns // 10**6}i",
            _late(data),
        ]
        yield self._line("plume", mode + _tag("source", source.get("name") or "unknown"), fields, start_ns)
        for name, ion in ions.items():
            tags = _tag("ion", name) + mode + _tag("unit", ion.get("unit") or "")
            values = _numbers((key, ion.get(key)) for key in _PLUME_ION_FIELDS)
            doubts = _flags(ion), f"lower_limit={'true' if ion.get('lower_limit') else 'false'}"
            yield self._line("plume_ion", tags, [*shared, *values, *doubts], start_ns)

    def _line(self, measurement: str, tags: str, fields: Sequence[str], time_ns: int) -> str:
        return f"{measurement}{self._instrument_tag}{tags} {','.join(fields)} {time_ns}\n" if fields else ""

    def _prepare(self, method: Method, mode: str) -> None:
        self._method, self._mode = method, mode
        ions = method.ions
        if self._choose is not None:
            self._chosen = np.array(self._choose(method), dtype=np.intp)
            ions = tuple(ions[position] for position in self._chosen)
        measurement = FINAL_MEASUREMENT if self._final else "voc"
        self._prefixes = Texts.of(
            f"{measurement}{self._instrument_tag}{_tag('ion', ion.name)}{_tag('mode', mode)} ".encode()
            for ion in ions
        )
        self._buffer = np.empty(len(self._prefixes.data) + len(ions) * _LINE_BYTES, dtype=np.uint8)

    def _instrument_point(self, result: Result) -> bytes:
        channels = result.channels if self._channels is None else self._channels(result.channels)
        numbers = {f"channel_{name}": value for name, value in channels.items()}
        numbers.update(result.instrument, duration_s=result.duration_s, cal_residual_ppm=result.residual_ppm)
        if result.axis is not None:
            numbers.update(cal_a=result.axis.a, cal_b=result.axis.b, cal_exponent=result.axis.exponent)
        fields = [f"{_key(name)}={float(value)!r}" for name, value in numbers.items() if math.isfinite(value)]
        if result.flags:
            fields.append(f'flags="{result.flags.text}"')
        if not fields:
            return b""
        tags = self._instrument_tag + _tag("mode", result.mode)
        return f"instrument{tags} {','.join(fields)} {result.time_ns}\n".encode()


def _zero_ions(data: Mapping[str, Any]) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the name, the further tags and the fields of each ion."""
    for name, *values in zip(data["names"], *(data[key] for key in _ZERO_FIELDS), strict=True):
        yield name, "", _numbers(zip(_ZERO_FIELDS.values(), values, strict=True))


def _calibration_ions(data: Mapping[str, Any]) -> Iterator[tuple[str, str, list[str]]]:
    for compound in data["compounds"]:
        fields = _numbers((("sensitivity", compound["sensitivity"]), ("sensitivity_err", compound["error"])))
        if problem := compound["problem"]:
            fields.append(f"problem={_string(problem)}")
        yield compound["name"], _tag("applied", "false" if problem else "true"), fields


def _alarm_fields(event: Event) -> list[str]:
    active = f"active={int(event.data.get('state') != 'cleared')}i"
    # An acknowledgement may come after the end, so it does not show whether the alarm is active.
    active_field = [] if event.data.get("state") == "acknowledged" else [active]
    return [*_texts({"id": event.data.get("id"), "message": event.message}), *active_field, _late(event.data)]


def _flags(data: Mapping[str, Any]) -> str:
    """Return the field even without flags, so that a query finds the column."""
    return f"flags={_string(data.get('flags') or '')}"


def _late(data: Mapping[str, Any]) -> str:
    return f"late={'true' if data.get('late') else 'false'}"


def _ns(iso_time: object, default_ns: int) -> int:
    try:
        return (datetime.fromisoformat(str(iso_time)) - _EPOCH) // timedelta(microseconds=1) * 1000
    except ValueError, TypeError:
        return default_ns


def _texts(values: Mapping[str, object]) -> list[str]:
    return [f"{key}={_string(str(value))}" for key, value in values.items() if value not in (None, "")]


def _numbers(values: Iterable[tuple[str, float | None]], digits: int = 7) -> list[str]:
    return [
        f"{key}={value:.{digits}g}" for key, value in values if value is not None and math.isfinite(value)
    ]


def _json_that_fits(data: Mapping[str, Any]) -> str:
    """Return JSON that fits in a string field. If it is too long, the largest keys are left out."""
    kept = dict(data)
    omitted: list[str] = []
    while len(text := data_json(kept | ({"omitted": omitted} if omitted else {}))) > _MAX_STRING_CHARACTERS:
        if not kept:
            return "{}"
        omitted.append(max(kept, key=lambda key: len(data_json({key: kept[key]}))))
        del kept[omitted[-1]]
    return text


def tag_value(text: str) -> str:
    """Return `text` as the server stores it in a tag."""
    return _AMBIGUOUS_BACKSLASH.sub("\uff3c", one_line(text))


def _name(text: str) -> str:
    return _DELIMITER.sub(r"\\\g<0>", tag_value(text))


@lru_cache(maxsize=8192)
def _tag(key: str, value: str) -> str:
    return f",{key}={_name(value)}" if value else ""


@lru_cache(maxsize=8192)
def _key(name: str) -> str:
    # Some parsers take a double quote anywhere among the fields as the start of a string.
    return _name(name.replace('"', "\uff02"))


def _string(text: str) -> str:
    escaped = one_line(text)[:_MAX_STRING_CHARACTERS].replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'
