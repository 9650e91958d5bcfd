"""Receive outside channels by MQTT, and join them to the spectra by time."""

import asyncio
import collections
import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING

from ptrstream.config import Config
from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.config.sections.outside import OutsideConfig, check_outside_channels
from ptrstream.model import ConfigError, Event, InputError, Spectrum
from ptrstream.sources.outside.log import ReadingLog
from ptrstream.sources.outside.payload import MessageValues, read_object, read_plain
from ptrstream.sources.throttle import Throttle
from ptrstream.store.database import StoreError
from ptrstream.store.outside import OutsideReading

if TYPE_CHECKING:
    from ptrstream.mqtt.subscriber import MqttMessage, MqttSubscriber

BRIDGED_NS = 30 * 10**9
"""A state stays valid over a break in listening of this length, such as a restart."""
_WRITE_S = 0.2
_NOTE_HEARD_S = 5.0
_REMIND_S = 3_600.0


class OutsideChannels:
    """This receives and stores the readings of the config's ``[[outside]]`` sections."""

    def __init__(self, config: Config) -> None:
        self._topics: tuple[OutsideConfig, ...] = config.outside
        try:
            check_outside_channels(self._topics)
        except ValueError as error:
            raise ConfigError(f"outside: {error}") from None
        self._by_channel = {name: topic for topic in self._topics for name in topic.channels}
        self._log = ReadingLog(config.store.path)
        self._lock = threading.Lock()
        self._events: collections.deque[Event] = collections.deque(maxlen=1_000)
        self._refusals = {topic.topic: Throttle("bad_message") for topic in self._topics}
        self._reported_at: dict[tuple[str, str], float] = {}
        self._brokers: dict[BrokerConfig, list[OutsideConfig]] = {}
        for topic in self._topics:
            broker = BrokerConfig.model_construct(
                **{key: getattr(topic, key) for key in BrokerConfig.model_fields}
            )
            self._brokers.setdefault(broker, []).append(topic)
        # This is called only so that a missing password or certificate is refused now.
        self._subscribers()

    def join(self, spectrum: Spectrum) -> Spectrum:
        """Return `spectrum` with every outside channel added. An unknown value is NaN."""
        if not self._topics:
            return spectrum
        values = dict.fromkeys(self._by_channel, math.nan)
        if 0 <= spectrum.time_ns < 2**63 - 10**13 and abs(spectrum.seq) < 2**63:
            # After a crash the engine must see what it saw before, whatever has arrived since.
            stored = self._log.stored_channels(spectrum)
            values |= {name: stored[name] for name in values if name in stored}
            values |= self._look_up([name for name in values if name not in stored], spectrum.time_ns)
        for name in values.keys() & spectrum.channels.keys():
            self._report("outside", name, f"the outside channel {name!r} replaces the instrument's own")
        return dataclasses.replace(spectrum, channels={**spectrum.channels, **values})

    async def run(self, on_event: Callable[[Event], Awaitable[object]]) -> None:
        """Receive and store readings until cancelled."""
        if not self._topics:
            await asyncio.Event().wait()
        subscribers = self._subscribers()
        noted_ns: dict[MqttSubscriber, int] = {}
        noted_at = -math.inf
        try:
            for subscriber in subscribers:
                subscriber.start()
            while True:
                await asyncio.sleep(_WRITE_S)
                now, now_ns = time.monotonic(), time.time_ns()
                heard: dict[str, int] = {}
                listening = {s: since_ns for s in subscribers if (since_ns := s.connected_ns) is not None}
                if now - noted_at > _NOTE_HEARD_S or not listening.keys() <= noted_ns.keys():
                    for subscriber, since_ns in listening.items():
                        since_ns = min(max(since_ns, noted_ns.get(subscriber, 0)), now_ns) - BRIDGED_NS
                        states = [name for t in subscribers[subscriber] if t.is_state for name in t.channels]
                        heard |= dict.fromkeys(states, since_ns)
                if (heard or self._log.has_waiting) and await self._write(heard, now_ns) and heard:
                    noted_at, noted_ns = now, dict.fromkeys(listening, now_ns)
                for event in self._due(now):
                    await on_event(event)
        finally:
            await asyncio.gather(*(subscriber.stop() for subscriber in subscribers))
            await asyncio.to_thread(self.close)

    def close(self) -> None:
        """Store the waiting readings, and close the store until the next `join`."""
        if self._log.has_waiting:
            with contextlib.suppress(StoreError):
                self._log.write({}, 0)
        self._log.close()

    def _subscribers(self) -> dict[MqttSubscriber, list[OutsideConfig]]:
        if not self._topics:
            return {}
        from ptrstream.mqtt.subscriber import MqttSubscriber

        subscribers = {}
        for broker, topics in self._brokers.items():
            names, receive = [topic.topic for topic in topics], functools.partial(self._receive, topics)
            subscribers[MqttSubscriber(broker, names, receive, self._events.append)] = topics
        return subscribers

    def _receive(self, topics: Sequence[OutsideConfig], message: MqttMessage) -> None:
        for topic in topics:
            if topic.topic != message.topic:
                continue
            values = _read(topic, message.payload)
            if values.fault:
                with self._lock:
                    self._refusals[topic.topic].add(f"{topic.url}: a message on {topic.topic} {values.fault}")
            # A retained message may be days old. Only a state, or one with its own time, is still good.
            if message.retained and values.time_ns is None and not topic.is_state:
                continue
            time_ns = values.time_ns or message.arrival_ns
            readings = [
                OutsideReading(name, time_ns, v, message.arrival_ns) for name, v in values.by_channel.items()
            ]
            if not self._log.add(readings, is_state=topic.is_state):
                cause = "the store does not take them as fast as they come"
                self._report("outside_lost", topic.topic, f"readings on {topic.topic} are dropped: {cause}")

    async def _write(self, heard_since_ns: dict[str, int], now_ns: int) -> bool:
        try:
            await asyncio.to_thread(self._log.write, heard_since_ns, now_ns)
        except StoreError as error:
            self._report("outside", "", f"outside readings wait in memory: {error}")
            return False
        return True

    def _look_up(self, names: Sequence[str], time_ns: int) -> dict[str, float]:
        wanted_ns = {name: time_ns - round(self._by_channel[name].delay_s * 1e9) for name in names}
        readings, values = self._log.latest(wanted_ns), {}
        for name, at_ns in wanted_ns.items():
            topic, reading = self._by_channel[name], readings.get(name)
            if reading is None:
                cause = "no reading is from before it"
            elif at_ns - reading.time_ns > topic.max_age_s * 1e9:
                cause = f"the last reading is {(at_ns - reading.time_ns) / 1e9:.1f} s older"
            # The instrument's clock may be ahead of this computer's, which gave `heard_ns`.
            elif topic.is_state and min(at_ns, time.time_ns()) - reading.heard_ns > BRIDGED_NS:
                cause = "it may have changed while nothing was listening"
            else:
                values[name] = reading.value
                continue
            message = f"the channel {name!r} from {topic.topic} is unknown for a spectrum: {cause}"
            self._report("outside_unknown", topic.topic, message)
        return values

    def _report(self, event_type: str, subject: str, message: str) -> None:
        """Queue an event, at most once per `_REMIND_S` for the same type and subject."""
        now = time.monotonic()
        if now - self._reported_at.get((event_type, subject), -math.inf) > _REMIND_S:
            self._reported_at[event_type, subject] = now
            self._events.append(Event(event_type, time.time_ns(), message))

    def _due(self, now: float) -> list[Event]:
        events = [self._events.popleft() for _ in range(len(self._events))]
        with self._lock:
            return events + [event for throttle in self._refusals.values() for event in throttle.due(now)]


def _read(topic: OutsideConfig, payload: bytes) -> MessageValues:
    try:
        if topic.channel is not None:
            return read_plain(payload, topic.channel)
        return read_object(payload, topic.fields, topic.time_field)
    except InputError as error:
        # What could not be read may have been a change of state.
        return MessageValues(
            dict.fromkeys(topic.channels if topic.is_state else (), math.nan), None, str(error)
        )
