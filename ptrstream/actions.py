"""What a user may do to a station. The command line and the live page both call these functions.

Each takes values, returns values, and raises `InputError` if it cannot be done. None of them prints.
They work through the store, so they can be called from any thread or process, with or without a daemon.
They wait for the disk, so do not call them on the event loop.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from ptrstream.config import Config
from ptrstream.config.sections.alarms import TEST_RULE
from ptrstream.config.sections.modes import AMBIENT, CALIBRATION, ZERO, mode_name
from ptrstream.formats.output.plain_text import duration_text, iso_time
from ptrstream.model import ConfigError, Event, InputError
from ptrstream.sinks.delivery.task import Answer
from ptrstream.store import alarms, marks
from ptrstream.store.database import StoreError, reading, require_store
from ptrstream.store.delivery import progress as delivery
from ptrstream.store.queries.events import last_sink_events
from ptrstream.store.writer import Store

_DAEMON_WAIT_S = 10.0
"""How long to wait for a running daemon to deliver a test alarm."""
_POLL_S = 0.3
_MAX_MARK_S = 366 * 86_400
_MAX_MODE_LENGTH = 64
_CLOCKS_APART_S = 10.0
"""If spectra arrive further than this from their time stamps, a mark may fall on the wrong ones."""


class InvalidArgument(ConfigError):
    """An argument of an action cannot be used. The caller can show `cause` under its own name for it."""

    def __init__(self, argument: str, cause: str) -> None:
        super().__init__(f"{argument}: {cause}")
        self.argument = argument
        self.cause = cause


class UnknownAlarm(InputError):
    """The store has no alarm with the given id."""


class NoSinks(ConfigError):
    """The config has no target that an alarm could be sent to."""


class AlarmTest(NamedTuple):
    """The outcome of `send_test_alarm`."""

    alarm_id: str
    sent_by_daemon: bool
    answers: list[Answer]


class MarkStarted(NamedTuple):
    """The outcome of `start_mark`."""

    event: Event
    """The stored event. Its message gives the mode and the times."""
    warnings: list[str]
    """Reasons why the mark may not do what the user expects."""


class MarkEnded(NamedTuple):
    """The outcome of `end_mark`."""

    mode: str
    time_ns: int


def list_alarms(config: Config) -> list[dict[str, Any]]:
    """Return the active alarms, then those that cleared without being acknowledged."""
    with reading(config.store.path) as connection:
        return alarms.current(connection)


def acknowledge_alarm(config: Config, alarm_id: str, by: str) -> None:
    """Acknowledge an alarm in the name of `by`. Doing it a second time changes nothing.

    Raises `UnknownAlarm` if there is no such alarm.
    """
    if not alarms.acknowledge(config.store.path, alarm_id, by):
        raise UnknownAlarm("there is no such alarm")


def unacknowledged_alarm_ids(config: Config) -> list[str]:
    """Return the ids of all alarms that wait to be acknowledged."""
    return [alarm["id"] for alarm in list_alarms(config) if alarm["acknowledged"] is None]


def send_test_alarm(config: Config) -> AlarmTest:
    """Raise and clear a test alarm, and find out what each target does with it.

    A running daemon sends it. If there is none, this function does. Raises `NoSinks` if there is no target.
    """
    # The sinks are slow to import, and the other actions do not need them.
    from ptrstream.sinks.registry import create_tasks, deliver_pending, sink_names
    from ptrstream.status.heartbeat import current_heartbeat

    if not (names := sink_names(config)):
        raise NoSinks("has no [[mqtt]], [[webhook]] or [[influxdb]] to send an alarm to")
    daemon_runs = current_heartbeat(config.store.path) is not None
    if not daemon_runs:
        # This checks settings and secrets before anything is stored. A daemon has secrets of its own.
        create_tasks(config, None)
    alarm_id = secrets.token_hex(6)
    event_id = _store_test_alarm(config, alarm_id)
    if daemon_runs:
        return AlarmTest(alarm_id, True, _wait_for_daemon(config, names, event_id))
    return AlarmTest(alarm_id, False, asyncio.run(deliver_pending(config)))


def _store_test_alarm(config: Config, alarm_id: str) -> int:
    """Store the events that raise and clear a test alarm, and return the id of the last."""
    data = {"id": alarm_id, "rule": TEST_RULE, "severity": "warning", "late": False}
    raised, cleared = data | {"state": alarms.RAISED}, data | {"state": alarms.CLEARED, "settled": True}
    with Store(config.store.path) as store:
        store.add_event(Event(alarms.TYPE, time.time_ns(), "this is a test alarm", raised))
        store.add_event(Event(alarms.TYPE, time.time_ns(), "the test is over", cleared))
        return store.last_event_id()


def _wait_for_daemon(config: Config, names: list[str], event_id: int) -> list[Answer]:
    """Follow in the store how the daemon delivers an event to each of the sinks `names`."""
    deadline_s = time.monotonic() + _DAEMON_WAIT_S
    with reading(config.store.path) as connection:
        while True:
            took_it = delivery.sinks_that_took(connection, event_id)
            # Wait after the last answer too, because the event that reports a refusal comes a moment later.
            time.sleep(_POLL_S)
            if took_it >= set(names) or time.monotonic() > deadline_s:
                break
        last_events = last_sink_events(connection)
    answers = []
    for name in names:
        last = last_events.get(name)
        if last and (
            (last.type == "sink_refused" and last.id > event_id)
            or (last.type == "sink_down" and name not in took_it)
        ):
            answers.append(Answer(name, False, last.message.removeprefix(f"{name} ")))
        elif name in took_it:
            answers.append(Answer(name, True, "took it"))
        else:
            text = f"no answer within {_DAEMON_WAIT_S:g} s; the daemon keeps trying"
            answers.append(Answer(name, False, text))
    return answers


def start_mark(config: Config, mode: str, duration_s: float | None = None) -> MarkStarted:
    """Give the spectra from now on this `mode`, for `duration_s` or until the mark is ended.

    The mark overrides the rules under ``[[modes]]``, and replaces the previous mark.
    """
    if duration_s is not None and not 0 < duration_s <= _MAX_MARK_S:
        cause = f"must be above 0 and at most {_MAX_MARK_S:,} seconds, not {duration_s:g}"
        raise InvalidArgument("duration_s", cause)
    mode = _checked_mode(config, mode)
    require_store(config.store.path)
    with Store(config.store.path) as store:
        start_ns = time.time_ns()
        end_ns = None if duration_s is None else start_ns + round(duration_s * 1e9)
        until = None if end_ns is None else iso_time(end_ns)
        message = f"marked as {mode} from {iso_time(start_ns)} until {until or 'the mark is ended'}"
        event = Event("mark", start_ns, message, {"mode": mode, "end": until})
        store.set_mark(marks.ModeMark(start_ns, end_ns, mode), event)
    return MarkStarted(event, list(_mark_warnings(config, mode)))


def end_mark(config: Config, mode: str | None = None) -> MarkEnded | None:
    """End the mark that holds now, or return None if none does. With `mode`, refuse to end any other."""
    mode = None if mode is None else _checked_mode(config, mode)
    require_store(config.store.path)
    with Store(config.store.path) as store:
        now_ns = time.time_ns()
        if mode is not None and (held := marks.at(store.connection, now_ns)) and held.mode != mode:
            raise ConfigError(f"the mark that holds is {held.mode!r}, not {mode!r}; it stays")
        ended = store.end_mark(Event("mark_ended", now_ns, "the manual mark is ended"))
    return None if ended is None else MarkEnded(ended.mode, now_ns)


def _checked_mode(config: Config, typed: str) -> str:
    """Return the name of a mode as the config spells it."""
    if not (typed.strip() and typed.isprintable() and len(typed) <= _MAX_MODE_LENGTH):
        raise InvalidArgument("mode", f"must be a name of 1 to {_MAX_MODE_LENGTH} printable characters")
    declared = {rule.name.casefold(): rule.name for rule in config.modes}
    return declared.get(typed.strip().casefold()) or mode_name(typed.strip())


def _mark_warnings(config: Config, mode: str) -> Iterator[str]:
    from ptrstream.status.heartbeat import current_heartbeat

    if mode not in (AMBIENT, ZERO, CALIBRATION, *(rule.name for rule in config.modes)):
        yield f"{mode!r} only labels the spectra: it is not zero, calibration or a mode of the config"
    if mode == CALIBRATION and not config.standard.ppb:
        yield "the config has no [standard.ppb], so this gives no sensitivities"
    with contextlib.suppress(StoreError):
        heartbeat = current_heartbeat(config.store.path)
        if heartbeat is None:
            yield "no daemon is running; the mark applies when one reads the spectra of that time"
        elif (lag_s := heartbeat.lag_s) is not None and abs(lag_s) > _CLOCKS_APART_S:
            yield (
                f"spectra arrive {duration_text(abs(lag_s))} {'after' if lag_s > 0 else 'before'} their "
                "time stamps; if a clock or time zone is wrong, the mark falls on the wrong spectra"
            )
