"""What it costs to watch a folder of finished files, to resume in it, and to pass spectra from the reader.

Run as ``python -m tests.benchmarks.watch_cost``. Shares of a core include the reading process.
"""

import argparse
import asyncio
import contextlib
import os
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from ptrstream.model import Spectrum
from ptrstream.sources.files.journal import FileProgress, Journal
from ptrstream.sources.files.source import FileSource
from tests.support.instrument_files import START_S, OtherProcess, TofDaq

POLL_S = 0.1
SETTLE_S = 8
READ_FILES = 100


def make_campaign(folder, count):
    """Hourly files in a folder for each day: copies of one, with the start time replaced.

    All but the last few are entered in the ledger as read, since reading them would take minutes.
    """
    ledger = Journal(folder.parent / "ledger", None)
    folder.mkdir()
    with TofDaq(folder / "first") as writer:
        writer.append()
    template = (folder / "first").read_bytes()

    def ticks(hour):
        return ((START_S + 3600 * hour + 11_644_473_600) * 10**7).to_bytes(8, "little")

    for hour in range(count):
        path = folder / f"day{hour // 24}" / f"{hour}.h5"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(template.replace(ticks(0), ticks(hour)))
        os.utime(path, (START_S, START_S))
        if hour < count - READ_FILES:
            name, start_ns = path.relative_to(folder).as_posix(), (START_S + 3600 * hour) * 10**9
            ledger.note(FileProgress(name, start_ns, path.stem, 1))
            ledger.note(FileProgress(name, start_ns, path.stem, 1, len(template), START_S * 10**9))
    ledger.save()
    return ledger.position()


def readers():
    return [child for child in psutil.Process().children() if "reader_child" in " ".join(child.cmdline())]


def cpu_s():
    return time.process_time() + sum(sum(reader.cpu_times()[:2]) for reader in readers())


async def take(stream, count):
    while count:
        count -= isinstance(await anext(stream), Spectrum)


async def watch(home, position, count, seconds):
    def source():
        return FileSource(home / "raw", False, POLL_S, None, home / "ledger")

    first = source()
    async with contextlib.aclosing(first.stream(position)) as stream:
        await take(stream, 1)
        began, before = time.monotonic(), cpu_s()
        await take(stream, READ_FILES - 1)
        each_s, used_s = (time.monotonic() - began) / READ_FILES, (cpu_s() - before) / READ_FILES
        print(f"backlog: {1e3 * each_s:.0f} ms a file, of which {1e3 * used_s:.0f} ms CPU", flush=True)
    position = first.position()
    print(f"position: {len(position)} characters; ledger: {(home / 'ledger').stat().st_size:,} bytes")

    with TofDaq(home / "raw/new.h5", start_s=START_S + 3600 * (count - 1) + 1) as writer:
        writer.append()
    os.utime(home / "raw/new.h5", (START_S, START_S))
    began = time.monotonic()
    async with contextlib.aclosing(source().stream(position)) as stream:
        await take(stream, 1)
        print(f"restart: first new spectrum after {time.monotonic() - began:.1f} s", flush=True)
        waiting = asyncio.ensure_future(take(stream, 1))
        await asyncio.sleep(SETTLE_S)
        before = cpu_s()
        await asyncio.sleep(seconds)
        share, resident = (cpu_s() - before) / seconds, readers()[0].memory_info().rss
        print(f"watching {count:,} files: {share:.2%} of a core; reader {resident / 1e6:.0f} MB", flush=True)
        began = time.monotonic()
        waiting.cancel()
        await asyncio.wait([waiting])
    print(f"stopping: {time.monotonic() - began:.2f} s")


async def follow(home, count=150):
    other, delays = OtherProcess(), []
    write = other.open(TofDaq, home / "live/a.h5", length=600_000, compression_opts=1)
    write("append")
    async with contextlib.aclosing(FileSource(home / "live", False, POLL_S, None).stream()) as stream:
        await take(stream, 1)
        began, before = time.monotonic(), cpu_s()
        for i in range(count):
            await asyncio.sleep(began + 0.1 * i - time.monotonic())
            await asyncio.to_thread(write, "append")
            written = time.monotonic()
            await take(stream, 1)
            delays.append(time.monotonic() - written)
        elapsed_s, used_s, resident = (
            time.monotonic() - began,
            cpu_s() - before,
            readers()[0].memory_info().rss,
        )
    other.close()
    print(
        f"600,000 bins at {count / elapsed_s:.1f} Hz: {1e3 * used_s / count:.1f} ms of CPU a spectrum; "
        f"reader {resident / 1e6:.0f} MB; median {1e3 * statistics.median(delays):.0f} ms after the flush"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=20)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        position = make_campaign(Path(folder, "raw"), options.files)
        asyncio.run(watch(Path(folder), position, options.files, options.seconds))
        asyncio.run(follow(Path(folder)))


if __name__ == "__main__":
    main()
