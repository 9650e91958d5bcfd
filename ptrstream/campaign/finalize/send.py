"""Send final values to InfluxDB, as the measurement ``voc_final``."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

import aiohttp

from ptrstream._support.retry import Backoff
from ptrstream.config import Config
from ptrstream.config.sections.influxdb import InfluxDBConfig
from ptrstream.formats.output.line_protocol import FINAL_MEASUREMENT, LineEncoder, tag_value
from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Flag, InputError
from ptrstream.products.averages.mean import window_mean
from ptrstream.products.subset import choose_ions
from ptrstream.products.windows import cut_windows
from ptrstream.sinks.delivery.protocol import Batch, Sink, Unavailable
from ptrstream.sinks.influxdb.access import Access
from ptrstream.sinks.influxdb.reply import Reply, network_cause
from ptrstream.sinks.influxdb.sink import TIMEOUT_S
from ptrstream.sinks.registry import open_sink
from ptrstream.store.delivery.record import Span
from ptrstream.store.final.input import FinalizeReader

_FIRST_RETRY_S, _LONGEST_RETRY_S, _MOST_RETRIES = 0.25, 4.0, 5


async def send_final(config: Config, name: str, period: tuple[int, int], say: Callable[[str], None]) -> None:
    """Send the final values of `period` to the named InfluxDB sink, with its ions and its averaging."""
    target, sink = next(t for t in config.influxdb if t.sink_name == name), open_sink(config, name)
    choose = (
        partial(choose_ions, target.ions, notice=lambda text: say(f"{name} {text}")) if target.ions else None
    )
    encoder, count, refusal = LineEncoder(config.instrument.name, choose, final=True), 0, None
    try:
        with FinalizeReader(config.store.path) as store:
            if (extent := store.final_range(*period)) is None:
                raise InputError(f"{config.store.path}: holds no final values in this range")
            step_ns = round(target.average_s * 1000) * 10**6 if target.average_s else 1
            start_ns, end_ns = extent[0] // step_ns * step_ns, -(-extent[1] // step_ns) * step_ns
            if store.count_finalizations(start_ns, end_ns) > 1 and (
                cause := await _delete(target, config.instrument.name, start_ns, end_ns)
            ):
                say(f"{name} did not delete earlier final values ({cause}): those now empty may remain")
            results = (r for r in store.results(start_ns, end_ns, final=True) if Flag.FINAL in r.flags)
            points = (
                filter(None, map(window_mean, cut_windows(results, step_ns))) if target.average_s else results
            )
            for first in points:
                pieces = [encoder.result(first)]
                size = len(pieces[0])
                while size < sink.batch_bytes and (result := next(points, None)):
                    pieces.append(encoder.result(result))
                    size += len(pieces[-1])
                batch = Batch(Span(0, 0), [b"".join(pieces)] if size else [])
                await _deliver(sink, batch, first.time_ns)
                count, refusal = count + len(pieces), batch.refusal or refusal
    finally:
        await sink.close()
    if refusal:
        raise InputError(f"{name} refused some or all of the final values ({refusal})")
    say(f"{name}: sent {count} final {'mean' if target.average_s else 'result'}{'' if count == 1 else 's'}")


async def _deliver(sink: Sink, batch: Batch, time_ns: int) -> None:
    """Send a batch. Give up after a few failures in a row in which none of it was taken."""
    backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
    while True:
        size = batch.size
        try:
            return await sink.send(batch)
        except Unavailable as failure:
            if batch.size != size:
                backoff.reset()
            wait_s = backoff.failed()
            if backoff.failures > _MOST_RETRIES:
                raise InputError(
                    f"{sink.name} takes no data ({failure}); "
                    f"go on with `ptrstream resend CONFIG --final --start {iso_time(time_ns)}`"
                ) from None
            await asyncio.sleep(max(wait_s, failure.retry_after_s))


async def _delete(target: InfluxDBConfig, instrument: str, start_ns: int, end_ns: int) -> str | None:
    """Delete the earlier final values of a range. Return why that failed, or None.

    A write alone cannot take back a value that is now excluded, or that now has another mode.
    """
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
