"""What the daemon runs for a sink."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

from ptrstream.model import Event

RecordEvent = Callable[[Event], Awaitable[None]]
"""Shows an event to the user and stores it."""


class Answer(NamedTuple):
    """What a sink answered to one try."""

    target: str
    """The sink's name."""
    ok: bool
    text: str
    """One line for the user, without secrets."""


class SinkTask(Protocol):
    """Feeds one sink from the store. Call either `run` or `send_pending_events`, and only once."""

    name: str

    async def run(self) -> None:
        """Send whatever reaches the store, until `finish` is called or this is cancelled."""

    def wake(self) -> None:
        """Say that the store has something new."""

    def finish(self) -> None:
        """Make `run` return once it has caught up, or has failed once more."""

    async def send_pending_events(self) -> Answer:
        """Try once to send the events that wait in the store. ``ptrstream alarm test`` uses this."""


async def wait_for_event(event: asyncio.Event, timeout_s: float) -> None:
    """Wait until `event` is set, but no longer than `timeout_s`."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
