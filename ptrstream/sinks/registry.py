"""Find and create the sinks that a config asks for.

There is no list of sinks to keep. Each field of `Config` that holds `SinkSection`s registers one kind of
sink. The module that defines the section, or the one that its `module` names, has one function::

    def create_tasks(sections, config, record_event) -> list[SinkTask]

It is imported only if the config has such a section, so an HTTP or MQTT library loads only when needed.
See docs/developing/adding-a-sink.md.
"""

import asyncio
import contextlib
import importlib
from collections import Counter
from collections.abc import Iterable

from ptrstream.config import Config
from ptrstream.config.sections.sink import NotificationSection, SinkSection, takes_results
from ptrstream.model import ConfigError, InputError
from ptrstream.sinks.delivery.follower import Follower
from ptrstream.sinks.delivery.protocol import Sink
from ptrstream.sinks.delivery.task import Answer, RecordEvent, SinkTask
from ptrstream.sinks.notify.notifier import Channel, Notifier

_ONE_TRY_S = 30.0


def sink_names(config: Config) -> list[str]:
    """Return the names under which the store knows the sinks. This needs no secret."""
    return list(dict.fromkeys(section.sink_name for section in config.sinks))


def create_tasks(config: Config, record_event: RecordEvent | None) -> list[SinkTask]:
    """Create the tasks that feed all sinks. This reads their secrets, but connects to nothing yet.

    `record_event` gets the events that the tasks report. It is None where there is no daemon.
    Raises `ConfigError` for a missing secret, or for sections that contradict each other.
    """
    return _create_tasks(config.sinks, config, record_event)


def open_sink(config: Config, name: str) -> Sink:
    """Create the sink of that name, for a command that sends to it directly. It must take results."""
    tasks = _create_tasks((section for section in config.sinks if section.sink_name == name), config, None)
    return next(task.sink for task in tasks if isinstance(task, Follower))


def notification_channels(config: Config) -> list[Channel]:
    """Create the channels of all notification sinks, to send alarms without the store.

    A sink whose secret cannot be read is left out, so that the others still get the alarm.
    """
    tasks: list[SinkTask] = []
    for section in dict.fromkeys(config.sinks):
        if isinstance(section, NotificationSection):
            with contextlib.suppress(InputError):
                tasks += _create_tasks([section], config, None)
    return [task.channel for task in tasks if isinstance(task, Notifier)]


async def deliver_pending(config: Config) -> list[Answer]:
    """Give each sink one try at the events that wait in the store, and return what each one answered.

    Commit the events first. What fails stays in the backlog. Raises `ConfigError` for a missing secret.

    This works on any event loop and needs no daemon. Beside a daemon it does no harm, but a message may go
    twice, or the daemon may send it first ("nothing was waiting"). The station's MQTT status is left alone.
    """

    async def try_once(task: SinkTask) -> Answer:
        try:
            async with asyncio.timeout(_ONE_TRY_S):
                return await task.send_pending_events()
        except TimeoutError:
            return Answer(task.name, False, f"not done within {_ONE_TRY_S:g} s")

    notifications_first = sorted(create_tasks(config, None), key=lambda task: takes_results(task.name))
    return await asyncio.gather(*map(try_once, notifications_first))


def _create_tasks(
    sections: Iterable[SinkSection], config: Config, record_event: RecordEvent | None
) -> list[SinkTask]:
    by_module: dict[str, list[SinkSection]] = {}
    # A section that is written twice counts once.
    for section in dict.fromkeys(sections):
        by_module.setdefault(section.module or type(section).__module__, []).append(section)
    tasks: list[SinkTask] = []
    for module, its_sections in by_module.items():
        tasks += importlib.import_module(module).create_tasks(its_sections, config, record_event)
    for name, count in Counter(task.name for task in tasks).items():
        if count > 1:
            raise ConfigError(f"{name} is listed twice with different settings; each needs a name of its own")
    return tasks
