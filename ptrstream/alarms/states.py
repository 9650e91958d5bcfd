"""Raise an alarm when a fault has lasted long enough, and clear it when the fault has stayed away."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ptrstream.alarms.memory import RuleMemory
from ptrstream.model import Event
from ptrstream.store.alarms import CLEARED, RAISED, TYPE

_ROUNDING_S = 1e-6
_MIN_PAUSE_S = 600.0
"""A timer survives a pause in the checks that is this long, or as long as the time that it must count."""
_STATE_KEYS = ("message", "time", "acknowledged", "by", "cleared", "active")
"""What the store adds to the data of an alarm."""


class RuleCheck(NamedTuple):
    """What one rule found at one time. A rule that cannot decide gives none, and its alarm stays as it is."""

    rule: str
    fault: str | None
    """What is wrong, as the message of the alarm. It is None if all is well."""
    subject: str = ""
    """The inlet, reagent ion or sink. Each subject has an alarm of its own."""
    for_s: float = 0.0
    """How long the fault must last before the alarm is raised."""
    hold_off_s: float | None = None
    """How long the fault must be gone before the alarm is cleared. None takes the value of the config."""
    severity: str | None = None
    """None takes the value of the config."""
    data: Mapping[str, Any] = {}
    """More data for the event that raises the alarm."""


class CheckTime(NamedTuple):
    """When the rules are checked."""

    time_ns: int
    clock_s: float
    """A clock for measuring durations. Unlike `time_ns`, it never goes back."""
    covered_s: float
    """The length of time that this check stands for, such as the duration of a spectrum."""
    late: bool = False
    """Whether the spectrum is from a backlog. An alarm that is raised late is not sent to anybody."""


class AlarmStates:
    """Knows which alarms are raised, and makes the events that raise and clear them."""

    def __init__(self, active: Iterable[Mapping[str, Any]], memory: RuleMemory) -> None:
        """`active` are the alarms in the store that are not cleared."""
        self._memory = memory
        self._raised: dict[tuple[str, str], tuple[str, dict[str, Any]]] = {}
        for alarm in active:
            data = {key: value for key, value in alarm.items() if key not in _STATE_KEYS}
            self._raised[alarm["rule"], alarm.get("subject", "")] = alarm["message"], data

    def update(self, check: RuleCheck, at: CheckTime, severity: str, hold_off_s: float) -> list[Event]:
        """Take the result of one rule, and return the events that it causes. Mostly there are none."""
        key, has_fault = (check.rule, check.subject), check.fault is not None
        timer = f"timer {key!a}"
        raised = self._raised.get(key)
        if has_fault == (raised is not None):
            # The alarm agrees with the check, so no change is under way.
            self._memory.put(timer, None)
            if raised and raised[1]["late"] and not at.late:
                # The late alarm was sent to nobody. A new id gets past receivers that filter out repeats.
                ended = self._clear(key, at.time_ns, True, "still so, and raised anew", settled=True)
                return [ended, self._raise(check, at, severity)]
            return []
        needed_s = check.for_s if has_fault else hold_off_s
        elapsed_s, last_check_s = self._memory.get(timer, (0.0, at.clock_s))
        # Zeros, other inlets and short gaps pause the timer, and add nothing to it.
        if not 0 <= at.clock_s - last_check_s <= at.covered_s + max(needed_s, _MIN_PAUSE_S):
            elapsed_s = 0.0
        elapsed_s += at.covered_s
        if elapsed_s < needed_s - _ROUNDING_S:
            self._memory.put(timer, [elapsed_s, at.clock_s])
            return []
        self._memory.put(timer, None)
        if has_fault:
            return [self._raise(check, at, severity)]
        return [self._clear(key, at.time_ns, at.late, "over")]

    def withdraw(
        self, is_obsolete: Callable[[Mapping[str, Any]], bool], time_ns: int, why: str
    ) -> Iterator[Event]:
        """Clear the alarms whose rule is gone. `is_obsolete` decides that from the data of an alarm."""
        for key in [key for key, (_, data) in self._raised.items() if is_obsolete(data)]:
            self._memory.put(f"timer {key!a}", None)
            yield self._clear(key, time_ns, False, why)

    def _raise(self, check: RuleCheck, at: CheckTime, severity: str) -> Event:
        assert check.fault is not None
        # `clock_s` distinguishes two spectra with the same time stamp.
        cause = ascii((check.rule, check.subject, at.time_ns, round(at.clock_s, 3)))
        data = {
            "id": hashlib.sha256(cause.encode("ascii")).hexdigest()[:12],
            "rule": check.rule,
            "state": RAISED,
            "severity": severity,
            "late": at.late,
            **({"subject": check.subject} if check.subject else {}),
            **check.data,
        }
        self._raised[check.rule, check.subject] = check.fault, data
        return Event(TYPE, at.time_ns, check.fault, data)

    def _clear(self, key: tuple[str, str], time_ns: int, late: bool, why: str, **more: object) -> Event:
        message, data = self._raised.pop(key)
        data = data | {"state": CLEARED, "late": late or data["late"], **more}
        return Event(TYPE, time_ns, f"{why}: {message}", data)
