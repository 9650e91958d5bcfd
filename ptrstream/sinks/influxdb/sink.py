"""The InfluxDB sink: line protocol out, and what to do about each answer."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import aiohttp
import deflate

from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.formats.output.line_protocol import LineEncoder
from ptrstream.products.subset import choose_channels, choose_ions
from ptrstream.sinks.delivery.feeds import Averages, Events, Results, WithQuality
from ptrstream.sinks.delivery.protocol import Batch, Feed, Unavailable
from ptrstream.sinks.influxdb.access import Access
from ptrstream.sinks.influxdb.reply import Reply, network_cause
from ptrstream.sinks.influxdb.request_size import Pieces
from ptrstream.store.delivery_record import DeliveryRecord

TIMEOUT_S = 30.0
_QUALITY_EVERY_S, _AVERAGED_QUALITY_EVERY_S = 600, 3600
_GZIP_LEVEL = 1
"""Of libdeflate. The next takes half as long again, to save a tenth."""


class WriteApi(Protocol):
    """One of InfluxDB's HTTP interfaces."""

    async def write(self, gzipped: bytes) -> Reply: ...

    async def close(self) -> None: ...


class InfluxSink:
    def __init__(
        self, target: InfluxDBConfig, instrument: str, api: Callable[[InfluxDBConfig, Access], WriteApi]
    ) -> None:
        self.name = target.sink_name
        self._target = target
        self._instrument = instrument
        self._access = Access(target)
        self._api = api(target, self._access)
        self._pieces = Pieces()

    @property
    def batch_bytes(self) -> int:
        return self._pieces.size

    def feeds(self, ledger: DeliveryRecord, notice: Callable[[str], None]) -> list[Feed]:
        ions, channels, average_s = self._target.ions, self._target.channels, self._target.average_s
        encoder = LineEncoder(
            self._instrument,
            partial(choose_ions, ions, notice=notice) if ions else None,
            channels=None if channels is None else partial(choose_channels, channels, notice=notice),
        )
        events = Events(ledger, encoder.event)
        if average_s is None:
            results = Results(ledger, encoder.result)
            return [WithQuality(results, ledger, encoder.quality, _QUALITY_EVERY_S), events]
        means = Averages(ledger, encoder.result, round(average_s * 1000) * 10**6)
        return [WithQuality(means, ledger, encoder.quality, _AVERAGED_QUALITY_EVERY_S), events]

    async def send(self, parcel: Batch) -> None:
        while parcel.pieces:
            lines, rest = self._pieces.cut(parcel.pieces[-1])
            reply = await self._write(lines)
            parts: list[bytes] = []
            if not reply.accepted:
                if not reply.kept_the_good_lines:
                    parts = await asyncio.to_thread(self._pieces.split, lines)
                if not parts:
                    parcel.refusal = self._access.clean(reply.cause)
            parcel.pieces[-1:] = [piece for piece in (rest, *reversed(parts)) if piece]

    async def close(self) -> None:
        await self._api.close()

    async def _write(self, lines: bytes) -> Reply:
        """An answer about these lines. Anything else raises `Unavailable`."""
        gzipped = bytes(await asyncio.to_thread(deflate.gzip_compress, lines, _GZIP_LEVEL))
        started = time.monotonic()
        try:
            async with asyncio.timeout(TIMEOUT_S):
                reply = await self._api.write(gzipped)
        except TimeoutError:
            self._pieces.too_slow(lines)
            raise Unavailable(f"no answer within {TIMEOUT_S:g} s") from None
        except Exception as error:  # Whatever an HTTP library raises, the recording must go on.
            if not isinstance(error, aiohttp.ClientConnectorError):
                # The link broke on the way, and may never hold for that long.
                self._pieces.too_slow(lines)
            raise Unavailable(self._access.clean(network_cause(error))) from None
        if reply.accepted:
            self._pieces.accepted(lines, (time.monotonic() - started) / TIMEOUT_S)
        elif reply.status == 413:
            self._pieces.too_large(lines)
        elif reply.status in (401, 403):
            await asyncio.to_thread(self._access.reread)
        elif reply.status in (408, 502, 504) or b"timeout" in reply.body:
            self._pieces.too_slow(lines)
        if reply.accepted or reply.about_the_data:
            return reply
        raise Unavailable(self._access.clean(reply.cause), reply.retry_after_s)
