"""[instrument] and [tables]: what the data may not say about themselves."""

import datetime
import re
import zoneinfo
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from ptrstream.config.affects import NotRecorded
from ptrstream.config.fields import Mz, Pairs, Section, Text, between, fold_case, in_range, to_number


def _dead_time(value: object) -> float:
    return 0.0 if to_number(value) == 0 else in_range(value, 0.01, 500, "ns")


def _parse_time_zone(name: str) -> datetime.tzinfo:
    if name.upper() in ("UTC", "Z"):
        return datetime.UTC
    if offset := re.fullmatch(r"(?:UTC)?([+-])(0?[0-9]|1[0-4])(?::?([0-5][0-9]))?", name):
        shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(shift if offset[1] == "+" else -shift)
    try:
        return zoneinfo.ZoneInfo(name)
    except zoneinfo.ZoneInfoNotFoundError, ValueError, OSError:
        raise ValueError(f"{name!r} is not a time zone such as 'Europe/Helsinki' or '+02:00'") from None


_DeadTime = Annotated[float, BeforeValidator(_dead_time)]


class InstrumentConfig(Section):
    """Describes the instrument. Most of it is needed only if the files or messages do not say it. See
    docs/reference/formats.md."""

    name: Annotated[Text, NotRecorded] = "ptr"
    """The name of the instrument. It is the `instrument` tag in InfluxDB. A change restarts only the
    sinks."""
    preset: Annotated[Literal["ionicon", "vocus"], BeforeValidator(fold_case)] = "ionicon"
    """Chooses the default of `normalisation.method`. `"ionicon"` divides by the reagent signal and the
    pressure. `"vocus"` does not normalise, so ppb needs a calibration or a given sensitivity."""
    detector: Annotated[Literal["tdc", "adc"] | None, BeforeValidator(fold_case)] = None
    """The kind of detector. Only data from a TDC are corrected for dead time. Default: from the data, else
    `"adc"` with a warning."""
    dead_time_ns: _DeadTime | None = None
    """The non-extending dead time of a TDC. Values: 0, or 0.01 to 500. Default: from the data."""
    extending_dead_time_ns: _DeadTime = 1.3
    """The extending dead time of a TDC. Values: 0, or 0.01 to 500."""
    sample_interval_ns: Annotated[float, between(0.005, 20, "ns")] | None = None
    """The width of one sample of the spectrum. Default: from the data."""
    extractions: Annotated[int, between(1, 1e10)] | None = None
    """The number of TOF extractions that are summed in one spectrum. Default: from the data."""
    timezone: Text | None = None
    """The time zone of tables and old files whose times carry none: `"Europe/Helsinki"`, or an offset from
    UTC such as `"+02:00"`. A change also opens the source again."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            _parse_time_zone(name)
        return name

    @property
    def tzinfo(self) -> datetime.tzinfo | None:
        return None if self.timezone is None else _parse_time_zone(self.timezone)


class TablesConfig(Section):
    """Describes a table of count rates, from a quadrupole or from Tofware. See docs/guide/tables.md."""

    analyser: Annotated[Literal["quadrupole", "tof"] | None, BeforeValidator(fold_case)] = None
    """The kind of mass analyser. Without `transmission.points`, the transmission of a quadrupole is flat,
    and that of a TOF is its duty cycle. Default: `"quadrupole"` if all masses are whole numbers, else
    `"tof"`."""
    duty_cycle_mz: Mz | None = None
    """Set this if the rates have been multiplied by sqrt(`duty_cycle_mz` / m/z). That is undone on
    reading, so `cps` is the rate at the detector, and the correction is made only once. Default: the rates
    are not corrected."""
    dwell_s: Annotated[float, between(1e-4, 86_400, "seconds")] | None = None
    """How long each ion is counted in one row. It gives the Poisson errors. Default: the time step; for a
    quadrupole, an equal share of it."""
    dwell_by_mz: Pairs = ()
    """The masses that have a dwell time of their own, as in `[[21, 0.2], [37, 0.1]]`. Values: list of
    `[nominal m/z, dwell time]`. Unit: s."""
    time_format: Annotated[Literal["unix", "igor", "excel", "matlab"] | None, BeforeValidator(fold_case)] = (
        None
    )
    """How to read times that are numbers. Default: from the size of the number."""
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, BeforeValidator(fold_case)] = None
    """The order of day, month and year in dates. Default: from the dates."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Default: from the numbers."""

    @model_validator(mode="after")
    def _only_a_tof_has_a_duty_cycle(self) -> Self:
        if self.duty_cycle_mz and self.analyser == "quadrupole":
            raise ValueError("a quadrupole has no duty cycle to correct; leave duty_cycle_mz out")
        return self
