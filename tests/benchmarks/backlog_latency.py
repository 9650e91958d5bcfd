"""How long a current result takes from the store to InfluxDB's reply while a backlog drains behind it.

    python -m tests.benchmarks.backlog_latency

1,000 ions at 10 Hz, against a real influxd. Exits with 1 unless 99% take under 250 ms.
"""

import asyncio
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

from ptrstream.config import Config
from ptrstream.sinks.delivery.follower import Follower
from ptrstream.sinks.registry import open_sink, sink_names
from ptrstream.store.delivery.progress import backlog
from ptrstream.store.writer import Store
from tests.benchmarks.day_offline import results
from tests.sinks.following import ask
from tests.support.servers import Influxd

IONS, BACKLOG, LIVE, INTERVAL_S, LIMIT_MS = 1_000, 10_000, 300, 0.1, 250


async def measure(folder, server):
    config = Config.model_validate({"influxdb": {"url": server.url, "database": "ptr"}})
    sink = open_sink(config, sink_names(config)[0])
    stored_at, answered_at, send = {}, {}, sink.send

    async def timed_send(batch):
        await send(batch)
        answered_at.update(dict.fromkeys(range(batch.span.first, batch.span.last + 1), time.monotonic()))

    async def record(event):
        print(event.message)

    sink.send = timed_send
    made = results(BACKLOG + LIVE, IONS)
    with Store(folder) as store:
        for result in islice(made, BACKLOG):
            store.add_result(result)
        follower = Follower(sink, folder, record)
        following = asyncio.create_task(follower.run())
        # The first batch loads the kernels and makes the database and its series.
        while not answered_at and not following.done():  # noqa: ASYNC110
            await asyncio.sleep(INTERVAL_S)
        started = time.monotonic()
        for number, result in enumerate(made):
            await asyncio.sleep(started + number * INTERVAL_S - time.monotonic())
            stored_at[result.seq + 1] = time.monotonic()
            store.add_result(result)
            follower.wake()
        await asyncio.sleep(1)
        following.cancel()
        await asyncio.wait([following])
    latencies_ms = [1e3 * (answered_at.get(row, at + 1e3) - at) for row, at in stored_at.items()]
    return latencies_ms, ask(folder, backlog, sink.name)


def main():
    with tempfile.TemporaryDirectory() as name:
        server = Influxd(Path(name))
        try:
            server.start()
            latencies_ms, left = asyncio.run(measure(Path(name) / "store", server))
        finally:
            server.stop()
    median, slow, slowest = np.percentile(latencies_ms, [50, 99, 100])
    print(f"{LIVE} current results: median {median:.0f} ms, 99% {slow:.0f} ms, slowest {slowest:.0f} ms")
    print(f"meanwhile the backlog fell from {BACKLOG} to {left}")
    return int(slow > LIMIT_MS)


if __name__ == "__main__":
    sys.exit(main())
