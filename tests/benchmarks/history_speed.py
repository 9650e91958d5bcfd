"""How soon the API gives 7 days of an ion at 1 Hz, and whether a one-second spike survives.

    python -m tests.benchmarks.history_speed [--ions 300] [--days 7]

The store is made in the temporary folder and deleted. It takes 1.5 GB for each 100 ions.
"""

import argparse
import asyncio
import contextlib
import os
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

from ptrstream.config import Config
from ptrstream.status import StatusMonitor
from ptrstream.store.database import transaction
from ptrstream.store.history import summaries as history
from ptrstream.store.writer import Store
from ptrstream.web.server import serve
from tests.support.results import START_NS, method_of, result_of
from tests.support.servers import free_port

SPIKE_PPB = 500.0
LIMIT_S = 1.0


def build(folder, ions, spectra):
    """An hour is stored in the usual way, with a zero and a gap. SQLite copies it, which is far quicker."""
    method, random = method_of(*(f"ion{n}" for n in range(ions))), np.random.default_rng(0)
    with Store(folder) as store:
        connection = store.connection
        connection.execute("PRAGMA synchronous = OFF")
        for seq in (*range(1800), *range(1810, 3600)):
            channels = {"latitude": 60 + seq / 1e4, "longitude": 24.0}
            mode = "zero" if seq < 120 else "ambient"
            store.add_result(
                result_of(seq, method, ppb=random.normal(5, 1, ions), mode=mode, channels=channels)
            )
        connection.execute("PRAGMA journal_mode = OFF")
        same = [row["name"] for row in connection.execute("PRAGMA table_info(results)")][2:]
        for hour in range(1, spectra // 3600):
            with transaction(connection):
                connection.execute(
                    f"INSERT INTO results SELECT NULL, time_ns + ?, {', '.join(same)} "
                    "FROM results WHERE id <= 3590",
                    (hour * 3600 * 10**9,),
                )
        connection.execute("PRAGMA journal_mode = WAL")
        spike = np.full(ions, SPIKE_PPB, "<f4").tobytes()
        connection.execute(
            "UPDATE results SET ppb = ? WHERE time_ns = ?", (spike, START_NS + (spectra - 1234) * 10**9)
        )
        before, began_s = connection.execute("PRAGMA page_count").fetchone()[0], time.process_time()
        while history.step(connection):
            pass
        each_us = (time.process_time() - began_s) / spectra * 1e6
        share = connection.execute("PRAGMA page_count").fetchone()[0] / before - 1
    print(
        f"{ions} ions, {store.file.stat().st_size / 1e9:.1f} GB; "
        f"summaries add {share:.1%}, and {each_us:.0f} us a spectrum"
    )


def forget_cache(folder):
    if hasattr(os, "posix_fadvise"):
        with (folder / "ptrstream.sqlite").open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


async def measure(folder, ions, spectra):
    config = Config.model_validate({"store": {"path": folder}, "web": {"port": free_port()}})
    server = asyncio.create_task(serve(config, StatusMonitor(config)))
    end_ms, passed = START_NS // 10**6 + spectra * 1000, True
    async with aiohttp.ClientSession(f"http://127.0.0.1:{config.web.port}") as session:

        async def get(route, count, hours):
            names = [f"ion{ions - 1 - n * (ions // count)}" for n in range(count)]
            began_s = time.perf_counter()
            asked = {"ion": names, "start": end_ms - round(hours * 3.6e6), "end": end_ms}
            async with session.get(f"/api/v1/{route}", params=asked, raise_for_status=True) as response:
                found = await response.json()
            highest = found["max"] if route == "track" else found["ions"][names[0]]["max"]
            return time.perf_counter() - began_s, len(highest), SPIKE_PPB in highest

        while not server.done():
            with contextlib.suppress(aiohttp.ClientConnectorError):
                await get("traces", 1, 0.1)
                break
            await asyncio.sleep(0.05)
        whole = spectra / 3600
        cases = [("traces", 1, whole), ("traces", 16, whole), ("track", 1, whole)]
        for case in (*cases, ("traces", 1, 48), ("traces", 1, 24), ("traces", 1, 2.7), ("traces", 1, 0.4)):
            await asyncio.to_thread(forget_cache, folder)
            (cold_s, points, kept), (warm_s, *_) = await get(*case), await get(*case)
            print(
                "{}, {} ions, {:g} h:".format(*case),
                f"{cold_s:.3f} s from disk, {warm_s:.3f} s cached,",
                f"{points} points, spike {'kept' if kept else 'LOST'}",
            )
            passed &= kept and (case != cases[0] or cold_s < LIMIT_S)
    server.cancel()
    await asyncio.wait([server])
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ions", type=int, default=300)
    parser.add_argument("--days", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        build(Path(folder), options.ions, options.days * 86_400)
        return 0 if asyncio.run(measure(Path(folder), options.ions, options.days * 86_400)) else 1


if __name__ == "__main__":
    sys.exit(main())
