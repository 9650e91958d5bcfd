"""Final values to InfluxDB, as the measurement ``voc_final``."""

import asyncio
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial

import aiohttp

from ptrstream.config import Config
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.formats.output.line_protocol import FINAL_MEASUREMENT, LineEncoder, tag_value
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Flag, InputError, Result
from ptrstream.products.averages.mean import average
from ptrstream.products.subset import choose_ions
from ptrstream.sinks.configured import open_sink
from ptrstream.sinks.delivery.protocol import Batch, Sink, Unavailable
from ptrstream.sinks.influxdb.access import Access
from ptrstream.sinks.influxdb.reply import Reply, network_cause
from ptrstream.sinks.influxdb.sink import TIMEOUT_S
from ptrstream.store.delivery_record import Span
from ptrstream.store.final import DONE_DURING
from ptrstream.store.reader import StoreReader

RETRY_S = (0.25, 0.5, 1.0, 2.0, 4.0)


class _Finals(StoreReader):
    def runs(self, period: tuple[int, int]) -> int:
        return int(self._select(DONE_DURING, period)[0][0])

    def extent(self, period: tuple[int, int]) -> tuple[int, int] | None:
        query = """SELECT min(time_ns), max(time_ns) FROM results WHERE time_ns >= ? AND time_ns < ?
                   AND EXISTS (SELECT 1 FROM finals JOIN finalizations AS f ON f.id = finalization_id
                               WHERE result_id = results.id AND state = 'done')"""
        first_ns, last_ns = self._select(query, period)[0]
        return None if first_ns is None else (first_ns, last_ns + 1)


async def send_final(config: Config, name: str, period: tuple[int, int], say: Callable[[str], None]) -> None:
    """To the target of that sink name, with its `ions` and `average_s`."""
    target, sink = next(t for t in config.influxdb if t.sink_name == name), open_sink(config, name)
    choose = (
        partial(choose_ions, target.ions, notice=lambda text: say(f"{name} {text}")) if target.ions else None
    )
    encoder, count, refusal = LineEncoder(config.instrument.name, choose, final=True), 0, None
    try:
        with _Finals(config.store.path) as store:
            if (extent := store.extent(period)) is None:
                raise InputError(f"{config.store.path}: holds no final values in this range")
            step_ns = round(target.average_s * 1000) * 10**6 if target.average_s else 1
            start_ns, end_ns = extent[0] // step_ns * step_ns, -(-extent[1] // step_ns) * step_ns
            if store.runs((start_ns, end_ns)) > 1 and (
                cause := await _delete(target, config.instrument.name, start_ns, end_ns)
            ):
                say(f"{name} did not delete earlier final values ({cause}): those now empty may remain")
            results = (r for r in store.results(start_ns, end_ns, final=True) if Flag.FINAL in r.flags)
            points = _means(results, step_ns) if target.average_s else results
            for first in points:
                pieces = [encoder.result(first)]
                size = len(pieces[0])
                while size < sink.batch_bytes and (result := next(points, None)):
                    pieces.append(encoder.result(result))
                    size += len(pieces[-1])
                parcel = Batch(Span(0, 0), [b"".join(pieces)] if size else [])
                await _deliver(sink, parcel, first.time_ns)
                count, refusal = count + len(pieces), parcel.refusal or refusal
    finally:
        await sink.close()
    if refusal:
        raise InputError(f"{name} refused some or all of the final values ({refusal})")
    say(f"{name}: sent {count} final {'mean' if target.average_s else 'result'}{'' if count == 1 else 's'}")


def _means(results: Iterator[Result], step_ns: int) -> Iterator[Result]:
    """As the live ones: only the first of a period bears its start, so that none overwrites another."""
    last = None
    for (slot, *_), group in itertools.groupby(results, lambda r: (r.time_ns // step_ns, r.mode, r.method)):
        if mean := average(r for r in group if not r.flags & (Flag.SETTLING | Flag.EXCLUDED)):
            yield mean if slot == last else dataclasses.replace(mean, time_ns=slot * step_ns)
        last = slot


async def _deliver(sink: Sink, parcel: Batch, time_ns: int) -> None:
    tries = 0
    while True:
        size = parcel.size
        try:
            return await sink.send(parcel)
        except Unavailable as failure:
            tries = tries + 1 if parcel.size == size else 1
            if tries > len(RETRY_S):
                raise InputError(
                    f"{sink.name} takes no data ({failure}); "
                    f"go on with `ptrstream resend CONFIG --final --start {iso_time(time_ns)}`"
                ) from None
            await asyncio.sleep(max(RETRY_S[tries - 1], failure.retry_after_s))


async def _delete(target: InfluxDBConfig, instrument: str, start_ns: int, end_ns: int) -> str | None:
    """A write cannot take back a value that is now excluded, or has another mode. Returns why it failed."""
    access, tag, body = Access(target), tag_value(instrument).replace("\\", "\\\\"), None
    if target.database is not None:
        tag = tag.replace("'", "\\'")
        where = f"instrument = '{tag}' AND time >= {start_ns} AND time < {end_ns}"
        path, query = "query", {"db": target.database, "q": f"DELETE FROM {FINAL_MEASUREMENT} WHERE {where}"}
    else:
        tag = tag.replace('"', '\\"')
        path, query = "api/v2/delete", {"org": str(target.org), "bucket": str(target.bucket)}
        predicate = f'_measurement="{FINAL_MEASUREMENT}" AND instrument="{tag}"'
        body = {"start": _rfc3339(start_ns), "stop": _rfc3339(end_ns - 1), "predicate": predicate}
    try:
        async with asyncio.timeout(TIMEOUT_S), aiohttp.ClientSession(headers=access.headers) as session:
            url, tls = f"{target.url}/{path}", access.tls or True
            reply = await Reply.read(
                await session.post(url, params=query, json=body, ssl=tls, allow_redirects=False)
            )
    except (aiohttp.ClientError, OSError) as error:
        return access.clean(network_cause(error))
    done = reply.accepted or (
        reply.status == 200 and b'"results"' in reply.body and b'"error"' not in reply.body
    )
    return None if done or b"database not found" in reply.body else access.clean(reply.cause)


def _rfc3339(time_ns: int) -> str:
    seconds, rest_ns = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{rest_ns:09}Z"
