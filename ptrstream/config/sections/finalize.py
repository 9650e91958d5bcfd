"""[finalize]: what is learnt after the measurement, and how zeros and calibrations are interpolated."""

from datetime import UTC, date, datetime, time, timedelta
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import YEAR_S, Section, Text, between, fold_case, one_or_many
from ptrstream.model import MAX_PEAKS

ALL_TIME = (-(2**63), 2**63 - 1)
"""The earliest and the latest time that the store can hold, in ns."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_EXCLUSIONS = 10_000


def to_datetime(value: object) -> datetime:
    """Parse a TOML date or time, or the same in quotes. Without a zone it is UTC."""
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value.strip().upper().removesuffix(" UTC"))
        except ValueError:
            raise ValueError(f"{str(value)[:60]!r} is not a time such as 2024-06-01T12:00:00Z") from None
    if not isinstance(value, date):
        raise ValueError("must be a date and time, such as 2024-06-01T12:00:00Z")
    moment = value if isinstance(value, datetime) else datetime.combine(value, time())
    return moment.replace(tzinfo=moment.tzinfo or UTC)


def to_ns(moment: datetime) -> int:
    """Return Unix time in ns, limited to `ALL_TIME`."""
    return min(max((moment - _EPOCH) // timedelta(microseconds=1) * 1000, ALL_TIME[0]), ALL_TIME[1])


class _PeriodConfig(Section):
    start: Annotated[datetime, BeforeValidator(to_datetime)] | None = None
    """The start of the period, which is included. Default: open."""
    end: Annotated[datetime, BeforeValidator(to_datetime)] | None = None
    """The end of the period, which is not included. Default: open."""

    @property
    def span_ns(self) -> tuple[int, int]:
        """The start and the end in ns. The end is not included."""
        return to_ns(self.start) if self.start else ALL_TIME[0], to_ns(self.end) if self.end else ALL_TIME[1]

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.span_ns[0] >= self.span_ns[1]:
            raise ValueError("end must be later than start; a date alone is the midnight that begins it")
        return self


class ExclusionConfig(_PeriodConfig):
    """Each entry is a period whose values must not be used."""

    ions: Annotated[tuple[Text, ...], BeforeValidator(one_or_many), Field(max_length=MAX_PEAKS)] = ()
    """The ions to exclude, by name or formula. Compounds that are made from such an ion are excluded too.
    A name that the data lack is an error. Default: all."""
    reason: Text | None = None
    """The reason, for the record."""

    @model_validator(mode="after")
    def _leaves_something(self) -> Self:
        if not (self.start or self.end or self.ions):
            raise ValueError("would exclude everything: give start, end or ions")
        return self


class StandardPeriodConfig(_PeriodConfig):
    """Each entry gives the gas standard of one period. The periods must not overlap."""

    ppb: Annotated[dict[Text, Annotated[float, between(1e-9, 1e12)]], Field(max_length=MAX_PEAKS)]
    """Replaces the whole of `standard.ppb`, for calibrations that begin in the period. Unit: ppb."""
    chemistry: Text | None = None
    """The name of the entry of `[[chemistries]]` that this standard is for. Default: the main reagent ion."""

    @model_validator(mode="after")
    def _names_a_compound(self) -> Self:
        if not self.ppb:
            raise ValueError("ppb names no compound; to drop calibrations, use [[finalize.exclude]]")
        return self


class FinalizeConfig(Section):
    """Controls the final values. It has no effect on live values. Times are TOML times, in UTC unless they
    have a zone. A date alone is the midnight that begins it. See docs/guide/finalize.md."""

    background: Annotated[
        Literal["best", "linear", "exponential", "humidity"], BeforeValidator(fold_case)
    ] = "best"
    """The form of the background between two zeros. `"best"` chooses one for each ion and interval."""
    longest_gap_s: Annotated[float, between(1, YEAR_S, "seconds")] = 3_600.0
    """Nothing is interpolated across a longer gap."""
    exclude: Annotated[tuple[ExclusionConfig, ...], BeforeValidator(one_or_many)] = Field(
        default=(), max_length=_MAX_EXCLUSIONS
    )
    """Periods that must not be used."""
    standards: Annotated[tuple[StandardPeriodConfig, ...], BeforeValidator(one_or_many)] = Field(
        default=(), max_length=256
    )
    """Other cylinders, by period."""

    @field_validator("standards")
    @classmethod
    def _one_at_a_time(cls, standards: tuple[StandardPeriodConfig, ...]) -> tuple[StandardPeriodConfig, ...]:
        for (first, one), (second, other) in combinations(enumerate(standards, 1), 2):
            starts, ends = zip(one.span_ns, other.span_ns, strict=True)
            if (one.chemistry or "").upper() == (other.chemistry or "").upper() and max(starts) < min(ends):
                raise ValueError(f"the periods of number {first} and number {second} overlap")
        return standards
