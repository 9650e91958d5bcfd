"""[[outside]]: an MQTT topic whose values become channels of the spectra."""

import collections
import math
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BeforeValidator, field_validator, model_validator

from ptrstream.config.fields import Text, between, fold_case, in_range
from ptrstream.config.sections.mqtt import BrokerConfig

MAX_OUTSIDE_CHANNELS = 256


def _age(value: object) -> float:
    return math.inf if fold_case(value) in (math.inf, "inf") else in_range(value, 0.001, 1e8, "seconds")


def _by_channel(value: object) -> object:
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return {name: name for name in value}
    if not isinstance(value, dict):
        raise ValueError('must be a list of fields, or a table of channel = "field"')
    return value


class OutsideConfig(BrokerConfig):
    topic: Text
    channel: Text | None = None
    fields: Annotated[dict[Text, Text], BeforeValidator(_by_channel)] = {}  # noqa: RUF012 (pydantic copies it)
    """The JSON field of each channel."""
    time_field: Text | None = None
    max_age_s: Annotated[float, BeforeValidator(_age)] = 10.0
    delay_s: Annotated[float, between(-3_600, 3_600, "seconds")] = 0.0

    @field_validator("topic")
    @classmethod
    def _one_topic(cls, topic: str) -> str:
        if "+" in topic or "#" in topic or not topic.isprintable():
            raise ValueError("must be one topic, without the wildcards + and #")
        return topic

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.channel is None) == (not self.fields):
            raise ValueError("needs either channel (for a plain value) or fields (for a JSON object)")
        if self.time_field and not self.fields:
            raise ValueError("time_field needs fields, as only a JSON object can hold a time")
        if not all(len(name) <= 200 and name.isprintable() for name in self.channels):
            raise ValueError("a channel's name must be one line of up to 200 characters")
        return self

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self.fields) if self.channel is None else (self.channel,)

    @property
    def holds(self) -> bool:
        """Whether the values are states, which last until the next message."""
        return self.max_age_s == math.inf


def check_together(topics: Iterable[OutsideConfig]) -> None:
    """ValueError for what is wrong with the sections as a whole."""
    names = collections.Counter(name for topic in topics for name in topic.channels)
    if len(names) > MAX_OUTSIDE_CHANNELS:
        raise ValueError(f"more than the limit of {MAX_OUTSIDE_CHANNELS} channels")
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ValueError(f"the channel {repeated[0]!r} is given twice")
