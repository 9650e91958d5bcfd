"""Takes spectra and events from the source, and starts the source again if it fails."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

from ptrstream._support.retry import Backoff
from ptrstream.model import Event, InputError, Spectrum, cause_of
from ptrstream.sources import Source

_FIRST_RESTART_S = 1.0
_LONGEST_RESTART_S = 60.0
_ITEMS_AHEAD = 2
"""How many items the source may be ahead of the store."""


class ReceivedItem(NamedTuple):
    """A spectrum or an event, with the source's position after it."""

    item: Spectrum | Event
    position: str | None
    free_slots: asyncio.Semaphore
    """Release this once the item is stored. It is what holds back a source that is faster than the engine."""


class SourceReceiver:
    """Reads a source from `position` on, and passes each item to `put`."""

    def __init__(self, source: Source, position: str | None, put: Callable[[ReceivedItem], None]) -> None:
        self.source = source
        self.position = position
        self._put = put
        self._free_slots = asyncio.Semaphore(_ITEMS_AHEAD)

    async def run(self) -> None:
        """Read until the source ends, or until it raises an `InputError` because it cannot work."""
        backoff = Backoff(_FIRST_RESTART_S, _LONGEST_RESTART_S)
        while True:
            try:
                async with contextlib.aclosing(self.source.stream(self.position)) as stream:
                    async for item in stream:
                        self.position = self.source.position()
                        await self._hand_over(item)
                return
            except InputError:
                raise
            except Exception as error:
                # Sources turn bad input into events. This is for what they did not foresee.
                wait_s = backoff.failed()
                message = f"the source failed, and starts again in {wait_s:g} s: {cause_of(error)}"
                await self._hand_over(Event("source_failed", time.time_ns(), message))
            await asyncio.sleep(wait_s)

    async def _hand_over(self, item: Spectrum | Event) -> None:
        # The wait comes after the put, so that a stop during the wait loses no item.
        self._put(ReceivedItem(item, self.position, self._free_slots))
        await self._free_slots.acquire()
