"""[finalize]: what is known only with hindsight, and how zeros and calibrations are joined."""

from datetime import UTC, date, datetime, time, timedelta
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import Section, Text, between, fold_case
from ptrstream.model import MAX_PEAKS

ALL_TIME = (-(2**63), 2**63 - 1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_PERIODS = 10_000


def to_moment(value: object) -> datetime:
    """A TOML date or time, or the same in quotes. Without a zone it is UTC."""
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
    return min(max((moment - _EPOCH) // timedelta(microseconds=1) * 1000, ALL_TIME[0]), ALL_TIME[1])


def _one_or_many(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class _PeriodConfig(Section):
    start: Annotated[datetime, BeforeValidator(to_moment)] | None = None
    end: Annotated[datetime, BeforeValidator(to_moment)] | None = None

    @property
    def span_ns(self) -> tuple[int, int]:
        """The end is left out."""
        return to_ns(self.start) if self.start else ALL_TIME[0], to_ns(self.end) if self.end else ALL_TIME[1]

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.span_ns[0] >= self.span_ns[1]:
            raise ValueError("end must be later than start; a date alone is the midnight that begins it")
        return self


class ExclusionConfig(_PeriodConfig):
    ions: Annotated[tuple[Text, ...], BeforeValidator(_one_or_many), Field(max_length=MAX_PEAKS)] = ()
    reason: Text | None = None

    @model_validator(mode="after")
    def _leaves_something(self) -> Self:
        if not (self.start or self.end or self.ions):
            raise ValueError("would exclude everything: give start, end or ions")
        return self


class StandardPeriodConfig(_PeriodConfig):
    ppb: Annotated[dict[Text, Annotated[float, between(1e-9, 1e12)]], Field(max_length=MAX_PEAKS)]
    chemistry: Text | None = None

    @model_validator(mode="after")
    def _names_a_compound(self) -> Self:
        if not self.ppb:
            raise ValueError("ppb names no compound; to drop calibrations, use [[finalize.exclude]]")
        return self


class FinalizeConfig(Section):
    background: Annotated[
        Literal["best", "linear", "exponential", "humidity"], BeforeValidator(fold_case)
    ] = "best"
    longest_gap_s: Annotated[float, between(1, 366 * 86_400, "seconds")] = 3_600.0
    exclude: Annotated[tuple[ExclusionConfig, ...], BeforeValidator(_one_or_many)] = Field(
        default=(), max_length=_MOST_PERIODS
    )
    standards: Annotated[tuple[StandardPeriodConfig, ...], BeforeValidator(_one_or_many)] = Field(
        default=(), max_length=256
    )

    @field_validator("standards")
    @classmethod
    def _one_at_a_time(cls, standards: tuple[StandardPeriodConfig, ...]) -> tuple[StandardPeriodConfig, ...]:
        for (first, one), (second, other) in combinations(enumerate(standards, 1), 2):
            starts, ends = zip(one.span_ns, other.span_ns, strict=True)
            if (one.chemistry or "").upper() == (other.chemistry or "").upper() and max(starts) < min(ends):
                raise ValueError(f"the periods of number {first} and number {second} overlap")
        return standards
