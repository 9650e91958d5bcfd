"""The InfluxDB sink. It sends line protocol, and decides what to do after each reply."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import aiohttp
import deflate

from ptrstream.config import Config
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.formats.output.line_protocol import LineEncoder
from ptrstream.model import ConfigError
from ptrstream.products.averages.mean import window_mean
from ptrstream.products.subset import choose_channels, choose_ions
from ptrstream.products.windows import Window
from ptrstream.sinks.delivery.feeds import EventFeed, FeedWithQuality, ResultFeed, WindowFeed
from ptrstream.sinks.delivery.follower import Follower
from ptrstream.sinks.delivery.protocol import Batch, Feed, Sink, Unavailable
from ptrstream.sinks.delivery.task import RecordEvent, SinkTask
from ptrstream.sinks.influxdb.access import Access
from ptrstream.sinks.influxdb.reply import Reply, network_cause
from ptrstream.sinks.influxdb.request_size import RequestSize
from ptrstream.sinks.influxdb.v1 import V1Api
from ptrstream.store.delivery.record import DeliveryRecord

TIMEOUT_S = 30.0
_QUALITY_EVERY_S, _AVERAGED_QUALITY_EVERY_S = 600, 3600
_GZIP_LEVEL = 1
"""libdeflate's fastest level. The next one takes 50% longer, and saves only 10% of the size."""


class WriteApi(Protocol):
    """One of InfluxDB's HTTP interfaces."""

    async def write(self, gzipped: bytes) -> Reply:
        """Send compressed line protocol in one request."""

    async def close(self) -> None: ...


def create_tasks(
    sections: Sequence[InfluxDBConfig], config: Config, record_event: RecordEvent | None
) -> list[SinkTask]:
    """Create one follower for each database or bucket. Of sections that name the same, the first is used."""
    by_name: dict[str, InfluxDBConfig] = {}
    for section in sections:
        first = by_name.setdefault(section.sink_name, section)
        if (first.ions, first.channels, first.average_s) != (
            section.ions,
            section.channels,
            section.average_s,
        ):
            raise ConfigError(
                f"[[influxdb]]: {section.sink_name} is listed twice with different ions, channels or "
                "average_s, whose points would mix; give each a database or bucket of its own"
            )
    sinks = (InfluxSink(section, config.instrument.name, _write_api) for section in by_name.values())
    return [Follower(sink, config.store.path, record_event) for sink in sinks]


def _write_api(section: InfluxDBConfig, access: Access) -> WriteApi:
    if section.database is not None:
        return V1Api(section, access)
    # influxdb-client is slow to import, and only this API needs it.
    from ptrstream.sinks.influxdb.v2 import V2Api

    return V2Api(section, access)


class InfluxSink(Sink):
    """Writes results and events to one database or bucket."""

    def __init__(
        self, section: InfluxDBConfig, instrument: str, api: Callable[[InfluxDBConfig, Access], WriteApi]
    ) -> None:
        self.name = section.sink_name
        self._section = section
        self._instrument = instrument
        self._access = Access(section)
        self._api = api(section, self._access)
        self._request_size = RequestSize()

    @property
    def batch_bytes(self) -> int:
        return self._request_size.size

    def feeds(self, delivery: DeliveryRecord, notice: Callable[[str], None]) -> list[Feed]:
        ions, channels, average_s = self._section.ions, self._section.channels, self._section.average_s
        encoder = LineEncoder(
            self._instrument,
            partial(choose_ions, ions, notice=notice) if ions else None,
            channels=None if channels is None else partial(choose_channels, channels, notice=notice),
        )
        events = EventFeed(delivery, encoder.event)
        if average_s is None:
            results = ResultFeed(delivery, encoder.result)
            return [FeedWithQuality(results, delivery, encoder.quality, _QUALITY_EVERY_S), events]

        def encode_mean(window: Window) -> bytes:
            mean = window_mean(window)
            return b"" if mean is None else encoder.result(mean)

        means = WindowFeed(delivery, encode_mean, round(average_s * 1000) * 10**6)
        return [FeedWithQuality(means, delivery, encoder.quality, _AVERAGED_QUALITY_EVERY_S), events]

    async def send(self, batch: Batch) -> None:
        while batch.pieces:
            lines, rest = self._request_size.cut(batch.pieces[-1])
            reply = await self._write(lines)
            parts: list[bytes] = []
            if not reply.accepted:
                if not reply.kept_the_good_lines:
                    parts = await asyncio.to_thread(self._request_size.split, lines)
                if not parts:
                    batch.refusal = self._access.clean(reply.cause)
            batch.pieces[-1:] = [piece for piece in (rest, *reversed(parts)) if piece]

    async def close(self) -> None:
        await self._api.close()

    async def _write(self, lines: bytes) -> Reply:
        """Send one request. Return the reply if it accepts or rejects these lines, or raise `Unavailable`."""
        gzipped = bytes(await asyncio.to_thread(deflate.gzip_compress, lines, _GZIP_LEVEL))
        started = time.monotonic()
        try:
            async with asyncio.timeout(TIMEOUT_S):
                reply = await self._api.write(gzipped)
        except TimeoutError:
            self._request_size.too_slow(lines)
            raise Unavailable(f"no answer within {TIMEOUT_S:g} s") from None
        except Exception as error:  # Whatever an HTTP library raises, the recording must go on.
            if not isinstance(error, aiohttp.ClientConnectorError):
                # The link broke during the request. It may never last long enough for one of this size.
                self._request_size.too_slow(lines)
            raise Unavailable(self._access.clean(network_cause(error))) from None
        if reply.accepted:
            self._request_size.accepted(lines, (time.monotonic() - started) / TIMEOUT_S)
        elif reply.status == 413:
            self._request_size.too_large(lines)
        elif reply.status in (401, 403):
            await asyncio.to_thread(self._access.reread)
        elif reply.status in (408, 502, 504) or b"timeout" in reply.body:
            self._request_size.too_slow(lines)
        if reply.accepted or reply.rejects_the_lines:
            return reply
        raise Unavailable(self._access.clean(reply.cause), reply.retry_after_s)
