"""Receive spectra from a ZMQ publisher."""

import contextlib
import threading
import time
from collections.abc import AsyncGenerator

import zmq

from ptrstream.config.sections import source as settings
from ptrstream.formats.wire.spectrum import MAX_FRAME_BYTES, TOPIC, Decoder
from ptrstream.model import Event, InputError, Spectrum
from ptrstream.sources.sequence import SequenceCheck, position_after
from ptrstream.sources.throttle import Throttle
from ptrstream.sources.worker import Batch, batches
from ptrstream.sources.zmq.guard import client_keys
from ptrstream.sources.zmq.link import ZmqLink

_OPTIONS: dict[int, int | bytes] = {
    zmq.RCVHWM: 32,
    zmq.MAXMSGSIZE: MAX_FRAME_BYTES,
    # Without the version, so that a newer format is refused with a message, not ignored.
    zmq.SUBSCRIBE: TOPIC.rpartition(b".")[0],
}


class ZmqSource:
    """The `Source` for a ZMQ publisher."""

    replayable = False

    def __init__(self, source: settings.ZmqSourceConfig) -> None:
        self._source = source
        self._keys = client_keys(source)
        self._position = ""

    def position(self) -> str:
        return self._position

    def acknowledge(self, position: str) -> None:
        """Do nothing, because a publisher takes no replies."""

    async def stream(self, position: str | None = None) -> AsyncGenerator[Spectrum | Event]:
        self._position = position or ""
        stop = threading.Event()
        link = ZmqLink(self._source, self._keys, zmq.SUB, _OPTIONS, stop)
        subscriber = _Subscriber(link, self._source.address, SequenceCheck(position), stop)
        async with contextlib.aclosing(batches(subscriber.receive, stop, link.close)) as items:
            async for item in items:
                if isinstance(item, Spectrum):
                    self._position = position_after(item)
                yield item


class _Subscriber:
    def __init__(self, link: ZmqLink, address: str, sequence: SequenceCheck, stop: threading.Event) -> None:
        self._link, self._address, self._sequence, self._stop = link, address, sequence, stop
        self._decoder = Decoder()
        self._refusals = Throttle("bad_message")
        self._repeats = Throttle("duplicate")

    def receive(self) -> Batch:
        link = self._link
        while not self._stop.is_set():
            protocol_errors = link.protocol_errors
            frames = link.receive()
            if link.is_up:
                link.recovered()
            if link.protocol_errors > protocol_errors:
                self._refusals.add(
                    f"{self._address}: the sender broke ZMQ's protocol, "
                    f"or sent a frame over the limit of {MAX_FRAME_BYTES:,} bytes"
                )
            items = [] if frames is None else self._take(frames)
            now = time.monotonic()
            if items := [*link.take_events(), *self._refusals.due(now), *self._repeats.due(now), *items]:
                return items
        return []

    def _take(self, frames: list[memoryview]) -> Batch:
        try:
            spectrum = self._decoder.decode(frames)
        except InputError as error:
            self._refusals.add(f"{self._address}: {error}")
            return []
        if self._sequence.is_repeat(spectrum):
            self._repeats.add(
                f"{self._address}: dropped a repeat of run {spectrum.run!r}, seq {spectrum.seq}"
            )
            return []
        event = self._sequence.follow(spectrum)
        return [spectrum] if event is None else [event, spectrum]
