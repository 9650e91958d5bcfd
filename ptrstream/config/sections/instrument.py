"""[instrument]: what the files or messages may not say themselves."""

import datetime
import re
import zoneinfo
from typing import Annotated, Literal

from pydantic import BeforeValidator, field_validator

from ptrstream.config.affects import NotRecorded
from ptrstream.config.fields import Section, Text, between, fold_case, in_range, to_number


def _dead_time(value: object) -> float:
    return 0.0 if to_number(value) == 0 else in_range(value, 0.01, 500, "ns")


_DeadTime = Annotated[float, BeforeValidator(_dead_time)]


class InstrumentConfig(Section):
    name: Annotated[Text, NotRecorded] = "ptr"
    preset: Annotated[Literal["ionicon", "vocus"], BeforeValidator(fold_case)] = "ionicon"
    detector: Annotated[Literal["tdc", "adc"] | None, BeforeValidator(fold_case)] = None
    dead_time_ns: _DeadTime | None = None
    extending_dead_time_ns: _DeadTime = 1.3
    sample_interval_ns: Annotated[float, between(0.005, 20, "ns")] | None = None
    extractions: Annotated[int, between(1, 1e10)] | None = None
    timezone: Text | None = None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            _zone(name)
        return name

    @property
    def tzinfo(self) -> datetime.tzinfo | None:
        return None if self.timezone is None else _zone(self.timezone)


def _zone(name: str) -> datetime.tzinfo:
    if name.upper() in ("UTC", "Z"):
        return datetime.UTC
    if offset := re.fullmatch(r"(?:UTC)?([+-])(0?[0-9]|1[0-4])(?::?([0-5][0-9]))?", name):
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(shift if offset[1] == "+" else -shift)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone such as 'Europe/Helsinki' or '+02:00'") from None
