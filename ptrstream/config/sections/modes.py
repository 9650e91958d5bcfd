"""[[modes]]: how zeros, calibrations and inlets are recognised."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ptrstream.config.fields import YEAR_S, Section, Text, between

AMBIENT, ZERO, CALIBRATION = "ambient", "zero", "calibration"
MARK_PREFIX = "mark:"
"""A manual mark is a channel named by this prefix and a mode. While it is 1, it overrides every rule."""
JITTER_NS = 5_000_000
"""Time stamps jitter, so a spectrum this close to a boundary counts as on it."""

_Threshold = Annotated[float, between(-1e30, 1e30)]
_Seconds = Annotated[float, between(0, YEAR_S, "seconds")]


def mode_name(name: str) -> str:
    """Return `name`, in lower case if it is one of the three special modes."""
    return name.lower() if name.lower() in (AMBIENT, ZERO, CALIBRATION) else name


class ConditionConfig(Section):
    """A test of one channel or ion, a schedule by the clock, or both."""

    channel: Text | None = None
    """The channel to test. Letter case, spacing and the unit may differ from its name in the data."""
    ion: Text | None = None
    """A listed ion whose cps is tested, in place of a channel."""
    equals: _Threshold | None = None
    """The test holds while the channel has this value. It cannot be used for an ion."""
    above: _Threshold | None = None
    """The test holds while the reading is above this value. It may be combined with `below`."""
    below: _Threshold | None = None
    """The test holds while the reading is below this value."""
    every_s: Annotated[float, between(0.1, YEAR_S, "seconds")] | None = None
    """The period of a schedule. It goes by the time stamps of the spectra, counted from midnight UTC on 1
    January 1970."""
    start_s: _Seconds = 0.0
    """When the schedule begins to hold, within each period."""
    duration_s: _Seconds | None = None
    """How long the schedule holds in each period."""

    @property
    def is_empty(self) -> bool:
        return self.channel is None and self.ion is None and self.every_s is None

    def holds(self, time_ns: int, value: float) -> bool | None:
        """Return whether the condition holds at `time_ns`, or None if that depends on a missing reading.

        `value` is the reading of the channel or ion. It is NaN if it is missing.
        """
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
    def _is_complete(self) -> Self:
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
    """Each entry says how to recognise a zero, a calibration or an inlet. The first entry that holds
    applies. See docs/guide/calibration.md."""

    name: Annotated[Text, AfterValidator(mode_name)]
    """The name of the mode. `"zero"` and `"calibration"` are evaluated. Any other name is an inlet, and
    only labels its spectra."""
    all: tuple[ConditionConfig, ...] = Field(default=(), max_length=32)
    """Further tests that must hold too. Each has the keys from `channel` to `duration_s`. Values: list of
    tests."""
    settle_s: _Seconds | None = None
    """For this long after a switch, spectra carry the flag `settling` and count for no zero or
    calibration. Default: that of the mode before, else 0."""

    @property
    def conditions(self) -> tuple[ConditionConfig, ...]:
        """All tests that must hold: the entry's own, and those in `all`."""
        return tuple(condition for condition in (self, *self.all) if not condition.is_empty)
