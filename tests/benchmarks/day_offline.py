"""A day of results is stored while InfluxDB is down, then delivered to a real influxd.

    python -m tests.benchmarks.day_offline [--spectra 86400] [--ions 300]

The values are random numbers; store, follower and server are real. Exits with 1 if a point is missing or
memory has grown.
"""

import argparse
import asyncio
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from ptrstream.config import Config
from ptrstream.formats.output.line_protocol import LineEncoder
from ptrstream.sinks.registry import create_tasks
from ptrstream.store.database import store_file
from ptrstream.store.delivery.progress import backlog
from ptrstream.store.writer import Store
from tests.support.results import method_of, result_of
from tests.support.servers import Influxd

ALLOWED_GROWTH_MB = 25


def memory_mb():
    return psutil.Process().memory_info().rss / 1e6


def results(count, ions):
    random = np.random.default_rng(1)
    method = method_of(*(f"ion {number}" for number in range(ions)))
    levels = 10 ** random.uniform(-2, 2, ions)
    for seq in range(count):
        ppb = levels * random.normal(1, 0.05, ions)
        channels = {f"channel {number}": value for number, value in enumerate(random.random(20).tolist())}
        yield result_of(seq, method, ppb=ppb, ppb_err=0.05 * ppb, cps=300 * ppb, channels=channels)


async def offline_then_online(folder, server, count, ions):
    """Memory while storing and while delivering, and the time that delivery took."""
    target = {"url": server.url, "database": "day"}
    config = Config.model_validate({"influxdb": [target], "store": {"path": str(folder)}})

    async def record(event):
        print(f"{event.type}: {event.message}", flush=True)

    storing, delivering = [], []
    with Store(folder) as store, closing(sqlite3.connect(store_file(folder))) as connection:
        [follower] = create_tasks(config, record)
        following = asyncio.create_task(follower.run())
        for result in results(count, ions):
            store.add_result(result)
            follower.wake()
            if result.seq % 100 == 0:
                await asyncio.sleep(0.001)
                storing.append(memory_mb())
        await asyncio.to_thread(server.start)
        started = time.monotonic()
        while backlog(connection, follower.name) and not following.done():
            await asyncio.sleep(0.5)
            delivering.append(memory_mb())
        took_s = time.monotonic() - started
        follower.finish()
        await following
    return storing, delivering, took_s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, default=86_400)
    parser.add_argument("--ions", type=int, default=300)
    options = parser.parse_args()
    count, ions = options.spectra, options.ions
    # Loading the kernels is a step in memory that has nothing to do with the backlog.
    LineEncoder("ptr").result(result_of())

    with tempfile.TemporaryDirectory() as name:
        server, folder = Influxd(Path(name)), Path(name) / "store"
        try:
            storing, delivering, took_s = asyncio.run(offline_then_online(folder, server, count, ions))
            per_ion = [row["count"] for row in server.query("day", "SELECT count(ppb) FROM voc GROUP BY ion")]
            [states] = server.query("day", "SELECT count(duration_s) FROM instrument")
        finally:
            server.stop()
        store_gb = store_file(folder).stat().st_size / 1e9

    settled = storing[len(storing) // 10]
    growth = max(storing + delivering) - settled
    print(f"{count} spectra of {ions} ions: store {store_gb:.2f} GB, delivered in {took_s:.0f} s")
    print(f"on the server: {sum(per_ion)} of {count * ions} voc points, {states['count']} instrument points")
    for phase, samples in (("storing", storing), ("delivering", delivering)):
        quarters = ", ".join(f"{part.max():.0f}" for part in np.array_split(samples, min(4, len(samples))))
        print(f"most memory in each quarter of {phase}: {quarters} MB")
    print(f"growth after the first tenth of the day: {growth:.1f} MB (allowed: {ALLOWED_GROWTH_MB})")
    return int(per_ion != [count] * ions or states["count"] != count or growth > ALLOWED_GROWTH_MB)


if __name__ == "__main__":
    sys.exit(main())
