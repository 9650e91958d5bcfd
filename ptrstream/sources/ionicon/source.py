"""Receive spectra from the MQTT broker of an IoniTOF server.

That broker also takes commands for the instrument, so this module only ever subscribes.
"""

import asyncio
import collections
import contextlib
import threading
import time
from collections.abc import AsyncGenerator

from ptrstream.config.sections.source import IoniconSourceConfig
from ptrstream.formats.ionicon.cycle import CYCLE_TOPIC, MAX_PAYLOAD_BYTES, Cycle, read_cycle
from ptrstream.formats.ionicon.settings import SETTINGS_TOPIC, read_settings
from ptrstream.formats.ionicon.spectra import SpectrumMaker
from ptrstream.model import Event, InputError, Spectrum
from ptrstream.mqtt.connection import client_factory
from ptrstream.mqtt.subscriber import MqttMessage, MqttSubscriber
from ptrstream.sources.ionicon.cycles import CyclePosition, DurationEstimate, follow
from ptrstream.sources.throttle import Throttle

MAX_QUEUED_BYTES = 2 * MAX_PAYLOAD_BYTES
MAX_QUEUED_MESSAGES = 2_000

_POLL_S = 0.1
_WAIT_FOR_SECOND_S = 3.0
_PositionedItems = list[tuple[Spectrum | Event, CyclePosition | None]]


class IoniconSource:
    """The `Source` for an IoniTOF server."""

    replayable = False

    def __init__(self, config: IoniconSourceConfig) -> None:
        self._config = config
        self._position: CyclePosition | None = None
        # This is called only so that a missing password or certificate is refused now.
        client_factory(config)

    def position(self) -> str:
        return self._position.text if self._position else ""

    def acknowledge(self, position: str) -> None:
        """Do nothing, because the broker keeps no spectra."""

    async def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event]:
        self._position = CyclePosition.parse(position)
        inbox, decoder = MessageQueue(), CycleDecoder(self._config, self._position)
        # The settings go first, so that the retained ones arrive before the first cycle.
        subscriber = MqttSubscriber(self._config, [SETTINGS_TOPIC, CYCLE_TOPIC], inbox.put, inbox.put)
        subscriber.start()
        try:
            while True:
                received = await inbox.get(_POLL_S)
                items = await asyncio.to_thread(decoder.take, received) if received else []
                now = time.monotonic()
                for item, place in [*items, *decoder.due(now), *((e, None) for e in inbox.due(now))]:
                    self._position = place or self._position
                    yield item
        finally:
            await subscriber.stop()


class MessageQueue:
    """This carries messages from the subscriber's thread to the event loop. When full, it drops cycles."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._filled = asyncio.Event()
        self._lock = threading.Lock()
        self._items: collections.deque[MqttMessage | Event] = collections.deque()
        self._bytes = 0
        self._drops = Throttle("overrun")

    def put(self, item: MqttMessage | Event) -> None:
        """Add a message or an event, from any thread."""
        is_cycle = isinstance(item, MqttMessage) and item.topic == CYCLE_TOPIC
        # A lost setting would make later values wrong, so the rest has more room than cycles.
        share = 1.0 if is_cycle else 1.1
        with self._lock:
            if _size(item) > MAX_PAYLOAD_BYTES:
                self._drops.add(f"a message over the limit of {MAX_PAYLOAD_BYTES:,} bytes was dropped")
            elif (
                len(self._items) >= MAX_QUEUED_MESSAGES * share
                or self._bytes + _size(item) > MAX_QUEUED_BYTES * share
            ):
                self._drops.add("cycles come faster than they are processed: one was dropped")
            else:
                self._items.append(item)
                self._bytes += _size(item)
        with contextlib.suppress(RuntimeError):  # The loop has been closed.
            self._loop.call_soon_threadsafe(self._filled.set)

    async def get(self, timeout_s: float) -> MqttMessage | Event | None:
        """Return the oldest item, or None after `timeout_s`."""
        self._filled.clear()
        if not self._items:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._filled.wait()
        with self._lock:
            if not self._items:
                return None
            self._bytes -= _size(self._items[0])
            return self._items.popleft()

    def due(self, now: float) -> list[Event]:
        """Return an event about dropped messages, if one is due."""
        with self._lock:
            return self._drops.due(now)


def _size(item: MqttMessage | Event) -> int:
    return len(item.payload) if isinstance(item, MqttMessage) else 0


class CycleDecoder:
    """This turns messages into spectra and events. Each spectrum comes with its position."""

    def __init__(self, config: IoniconSourceConfig, last: CyclePosition | None) -> None:
        self._config = config
        self._maker = SpectrumMaker(config.unit)
        self._duration = DurationEstimate()
        self._refusals = Throttle("bad_message")
        self._last = last
        self._interrupted = last is not None
        self._idle = False
        self._reported: set[str] = set()
        self._held: tuple[Cycle, CyclePosition] | None = None
        """The first cycle of a run waits for the second, which gives its duration."""
        self._held_until = 0.0

    def take(self, received: MqttMessage | Event) -> _PositionedItems:
        """Return the items that are ready after this message."""
        if isinstance(received, Event):
            self._interrupted = True
            return [(received, None)]
        if not received.payload:  # This clears a retained message.
            return []
        try:
            if received.topic == SETTINGS_TOPIC:
                settings = read_settings(received.payload)
                items = (
                    self._release() if settings != self._maker.settings and any(self._maker.settings) else []
                )
                self._maker.settings = settings
                return items
            cycle = read_cycle(received.payload)
        except InputError as error:
            self._refusals.add(f"{self._config.url}: {received.topic}: {error}")
            return []
        return self._go_idle() if cycle is None else self._follow(cycle, received.retained)

    def due(self, now: float) -> _PositionedItems:
        """Return a cycle that has waited long enough for the next, and any event about bad messages."""
        items = self._release() if now > self._held_until else []
        return [*items, *((event, None) for event in self._refusals.due(now))]

    def _go_idle(self) -> _PositionedItems:
        was_idle, self._idle = self._idle, True
        message = f"{self._config.url}: the instrument is idle, and records no spectra"
        return [] if was_idle else [*self._release(), (Event("idle", time.time_ns(), message), None)]

    def _follow(self, cycle: Cycle, retained: bool) -> _PositionedItems:
        last = self._last
        if last and (
            (cycle.number, cycle.time_ns) == (last.number, last.time_ns)
            or (retained and cycle.time_ns <= last.time_ns)
        ):
            return []
        place, event = follow(last, cycle, self._interrupted)
        continues = last is not None and place.run == last.run and place.number > last.number
        # Across a break, the step may hold a pause of any length.
        if last and continues and (place.number == last.number + 1 or not self._interrupted):
            self._duration.add(last, place, cycle.samples)
        items = self._release()
        if not continues:
            self._duration = DurationEstimate()
        self._last, self._interrupted, self._idle = place, False, False
        if event:
            items.append((event, None))
        self._held, self._held_until = (cycle, place), time.monotonic() + _WAIT_FOR_SECOND_S
        return items + self._release() if self._config.duration_s or self._duration.seconds else items

    def _release(self) -> _PositionedItems:
        if self._held is None:
            return []
        (cycle, place), self._held = self._held, None
        stated_s, measured_s = self._config.duration_s, self._duration.seconds
        spectrum = self._maker.make(cycle, place.run, stated_s or measured_s)
        notes = self._maker.notes
        if stated_s and measured_s and not 0.8 < measured_s / stated_s < 1.25:
            notes = [*notes, f"source.duration_s is {stated_s:g}, which is not the step between the cycles"]
        new = [note for note in notes if note not in self._reported]
        self._reported.update(new)
        return [*((Event("source", cycle.time_ns, note), None) for note in new), (spectrum, place)]
