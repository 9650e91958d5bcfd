"""Notice when the inlet may have switched, because an average must not mix two modes."""

import math
from collections.abc import Sequence

from ptrstream._support.channel_names import match_channel
from ptrstream.config.sections.modes import MARK_PREFIX, ConditionConfig, ModeConfig
from ptrstream.model import Spectrum


def inlet_state(spectrum: Spectrum, modes: Sequence[ModeConfig]) -> tuple[object, ...]:
    """Return a value that differs between two scans if they may belong to different modes."""
    marks = [name for name, value in spectrum.channels.items() if name.startswith(MARK_PREFIX) and value == 1]
    return (*marks, *(_holds(condition, spectrum) for mode in modes for condition in mode.conditions))


def above_mode_ranges(spectrum: Spectrum, modes: Sequence[ModeConfig]) -> tuple[bool, ...]:
    """Return, for each condition on a channel, whether the reading is above the condition's range.

    Readings above and below the range both fail the condition, but their mean could meet it. So they must not
    be averaged together.
    """
    return tuple(
        _reading(condition, spectrum) >= upper_limit and _holds(condition, spectrum) is False
        for mode in modes
        for condition in mode.conditions
        if (upper_limit := condition.below if condition.equals is None else condition.equals) is not None
    )


def _holds(condition: ConditionConfig, spectrum: Spectrum) -> bool | None:
    """Test a condition on one scan. An ion has no value until the average is made, so it passes."""
    outcome = condition.holds(spectrum.time_ns, _reading(condition, spectrum))
    return outcome is not False if condition.ion else outcome


def _reading(condition: ConditionConfig, spectrum: Spectrum) -> float:
    name = condition.channel and match_channel(condition.channel, spectrum.channels)
    return spectrum.channels[name] if name else math.nan
