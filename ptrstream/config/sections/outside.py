"""[[outside]]: an MQTT topic whose values become channels of the spectra."""

import collections
import math
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ptrstream.config.fields import Text, between, fold_case, in_range
from ptrstream.config.sections.broker import BrokerConfig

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
    """Each entry turns an MQTT topic into channels, such as GPS or wind. Entries with the same broker
    share a connection. See docs/guide/mqtt.md."""

    topic: Text
    """One topic, without wildcards."""
    channel: Text | None = None
    """The name of the channel, if the payload is a plain value."""
    fields: Annotated[dict[Text, Text], BeforeValidator(_by_channel)] = Field(default_factory=dict)
    """The fields to read, if the payload is a JSON object. In a list, the fields keep their names as
    channels. `wind.speed` and `position.0` reach inside the object. Values: list of fields, or table of
    `channel = "field"`."""
    time_field: Text | None = None
    """The field with the time: Unix time in s, ms, µs or ns, or ISO 8601 with a zone. Default: the time of
    arrival."""
    max_age_s: Annotated[float, BeforeValidator(_age)] = 10.0
    """How long a reading stays valid. With `inf` the channel is a state, which lasts until the next
    message. Values: 0.001 to 1e8, or `inf`."""
    delay_s: Annotated[float, between(-3_600, 3_600, "seconds")] = 0.0
    """How long the air takes from the inlet to the instrument. It is negative for an analyser that lags
    behind the instrument."""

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
    def is_state(self) -> bool:
        """Whether the values are states, which last until the next message."""
        return self.max_age_s == math.inf


def check_outside_channels(topics: Iterable[OutsideConfig]) -> None:
    """Raise ValueError if the entries have too many channels, or give one channel twice."""
    names = collections.Counter(name for topic in topics for name in topic.channels)
    if len(names) > MAX_OUTSIDE_CHANNELS:
        raise ValueError(f"more than the limit of {MAX_OUTSIDE_CHANNELS} channels")
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ValueError(f"the channel {repeated[0]!r} is given twice")
