"""[[modes]]: how to tell zeros, calibrations and inlets from ambient air."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ptrstream.config.fields import Section, Text, between

AMBIENT, ZERO, CALIBRATION = "ambient", "zero", "calibration"
MARK_PREFIX = "mark:"
"""A channel of this name and a mode's, while it is 1, overrides every rule."""
JITTER_NS = 5_000_000
"""Time stamps jitter: a spectrum this close to a boundary is on it."""

_Level = Annotated[float, between(-1e30, 1e30)]
_Seconds = Annotated[float, between(0, 366 * 86_400, "seconds")]


def mode_name(name: str) -> str:
    """The special modes are known in any letter case."""
    return name.lower() if name.lower() in (AMBIENT, ZERO, CALIBRATION) else name


class ConditionConfig(Section):
    """A test of one channel or ion, a clock schedule, or both."""

    channel: Text | None = None
    ion: Text | None = None
    equals: _Level | None = None
    above: _Level | None = None
    below: _Level | None = None
    every_s: Annotated[float, between(0.1, 366 * 86_400, "seconds")] | None = None
    start_s: _Seconds = 0.0
    duration_s: _Seconds | None = None

    @property
    def is_empty(self) -> bool:
        return self.channel is None and self.ion is None and self.every_s is None

    def holds(self, time_ns: int, value: float) -> bool | None:
        """`value` is the reading of the channel or ion, if there is one. None where it decides and is NaN."""
        if self.every_s and self.duration_s:
            since_ns = time_ns + JITTER_NS - round(self.start_s * 1e9)
            if since_ns % round(self.every_s * 1e9) >= self.duration_s * 1e9:
                return False
        if not (self.channel or self.ion):
            return True
        if math.isnan(value):
            return None
        if self.equals is not None:
            return math.isclose(value, self.equals, rel_tol=1e-6, abs_tol=1e-9)
        return (self.above is None or value > self.above) and (self.below is None or value < self.below)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        tested = (self.equals, self.above, self.below) != (None, None, None)
        if self.channel and self.ion:
            raise ValueError("give channel or ion; combine the two with `all`")
        if tested != bool(self.channel or self.ion):
            raise ValueError("a channel or an ion goes with one of equals, above and below")
        if self.equals is not None and (self.ion or (self.above, self.below) != (None, None)):
            raise ValueError("equals goes with a channel, and without above or below")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError(
                "nothing is above `above` and below `below`; for either of them, repeat the section"
            )
        if (self.every_s is None) != (self.duration_s is None) or (self.start_s and self.every_s is None):
            raise ValueError("a schedule needs both every_s and duration_s")
        if self.every_s is not None and not 0 < (self.duration_s or 0) < self.every_s:
            raise ValueError("duration_s must be above 0 and shorter than every_s")
        return self


class ModeConfig(ConditionConfig):
    name: Annotated[Text, AfterValidator(mode_name)]
    all: tuple[ConditionConfig, ...] = Field(default=(), max_length=32)
    settle_s: _Seconds | None = None

    @property
    def conditions(self) -> tuple[ConditionConfig, ...]:
        return tuple(condition for condition in (self, *self.all) if not condition.is_empty)
