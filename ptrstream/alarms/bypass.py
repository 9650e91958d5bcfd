"""Send alarms directly to the notification sinks when the store cannot take them, as on a full disk.

They are sent again, with the same ids, once the store works.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Sequence

from ptrstream.config import Config
from ptrstream.config.sections.sink import NotificationSection
from ptrstream.model import Event
from ptrstream.mqtt.loop import private_loop
from ptrstream.sinks.delivery.protocol import Refused, Unavailable
from ptrstream.sinks.notify.notifier import Channel
from ptrstream.sinks.registry import notification_channels
from ptrstream.store.delivery.notifications import Notification

_RETRY_S = 10.0


def send(config: Config, events: Sequence[Event], is_needed: Callable[[], bool]) -> None:
    """Send `events` on a thread of their own, and return at once.

    Each target is tried until it has answered, or until `is_needed` returns False.
    """
    if any(isinstance(sink, NotificationSection) for sink in config.sinks):
        threading.Thread(
            target=_run, args=(config, events, is_needed), name="ptrstream-bypass", daemon=True
        ).start()


def _run(config: Config, events: Sequence[Event], is_needed: Callable[[], bool]) -> None:
    async def send_to_all() -> None:
        channels = notification_channels(config)
        await asyncio.gather(*(_send_to(channel, events, is_needed) for channel in channels))

    with private_loop() as runner:
        runner.run(send_to_all())


async def _send_to(channel: Channel, events: Sequence[Event], is_needed: Callable[[], bool]) -> None:
    messages = list(channel.bundle([Notification(0, event, active=True) for event in events]))
    while messages and is_needed():
        try:
            await channel.connect()
            while messages:
                with contextlib.suppress(Refused):
                    await channel.send(messages[0])
                del messages[0]
            await channel.close(orderly=True)
        except Unavailable as failure:
            await channel.close(orderly=False)
            await asyncio.sleep(max(_RETRY_S, failure.retry_after_s))
