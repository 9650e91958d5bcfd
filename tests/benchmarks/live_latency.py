"""The real daemon with everything on, at 600,000 samples and 1,000 ions, into a real influxd.

This process is the instrument. Exits with 1 if a target is missed or a spectrum is lost.
"""

import argparse
import contextlib
import gzip
import itertools
import math
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zmq

from ptrstream.formats.wire.spectrum import encode
from tests.benchmarks.process_speed import high_water_bytes
from tests.benchmarks.timed_daemon import REQUEST
from tests.benchmarks.workload import CYCLE, Workload, check_events
from tests.support.servers import Influxd, free_port

RATE_HZ = 10
IONS = 1_000
MAX_STORED_MS = 20
MAX_REPLY_MS = 250
MAX_SHARE_OF_CORE = 0.15
MAX_MEMORY_MB = 400
SUSTAINED_MS = 1000
RATES_HZ = (20, 40, 60, 80, 100, 125, 200, 250)
CONFIG = """
[source]
{source}
[web]
port = {port}
[[influxdb]]
url = "{url}"
database = "ptr"
"""


class Instrument:
    """A spectrum's time in ms is its stamp, which names it from here on."""

    def __init__(self, workload, send):
        self._workload, self._send, self._seq = workload, send, itertools.count()
        self._start_ns = round(time.time()) * 10**9
        self.sent = {}

    def send(self):
        spectrum = self._workload.spectrum(next(self._seq), self._start_ns)
        stamp = in_ms(spectrum.time_ns)
        self.sent[stamp] = time.time_ns()
        self._send(spectrum)
        return stamp

    def play(self, seconds):
        start_s, step_s = time.monotonic(), self._workload.duration_s
        for step in range(round(seconds / step_s)):
            time.sleep(max(start_s + step * step_s - time.monotonic(), 0))
            yield self.send()


def in_ms(time_ns):
    return (int(time_ns) + 500_000) // 10**6


@contextlib.contextmanager
def by_zmq(folder, workload):
    """The source's settings, whether the daemon listens, and how to send."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        yield (
            f'address = "{address}"',
            lambda: socket.poll(0),
            lambda spectrum: socket.send_multipart(encode(spectrum), copy=False),
        )


@contextlib.contextmanager
def by_files(folder, workload):
    (folder / "raw").mkdir()
    with contextlib.ExitStack() as stack:
        writers = []

        def send(spectrum):
            if not writers:
                writers.append(stack.enter_context(workload.writer(folder / "raw/a.h5", spectrum, True)))
            writers[0].append(spectrum)

        yield 'path = "raw"', (folder / "replied").exists, send


SOURCES = {"zmq": by_zmq, "files": by_files}


def family(daemon):
    return [daemon, *daemon.children(recursive=True)]


def cpu_s(daemon):
    """Of the daemon and its children, living or ended."""
    return sum(sum(process.cpu_times()[:4]) for process in family(daemon))


def wait_until(condition, daemon, folder, limit_s):
    deadline_s = time.monotonic() + limit_s
    while not condition() and time.monotonic() < deadline_s:
        if daemon.poll() is not None:
            sys.exit(f"the daemon ended:\n{(folder / 'log').read_text(encoding='utf-8', errors='replace')}")
        time.sleep(0.2)


def measure(folder, influxd, workload, options):
    """When the spectra that count were sent, the daemon's share of a core, and its peak MB."""
    with (
        SOURCES[options.source](folder, workload) as (source, listens, send),
        (folder / "log").open("wb") as log,
    ):
        config = folder / "ptrstream.toml"
        text = CONFIG.format(source=source, port=free_port(), url=influxd.url) + workload.config
        config.write_text(text, encoding="utf-8")
        # The command sets this itself, but the stopwatches import numpy before it can.
        environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
        command = [sys.executable, "-m", "tests.benchmarks.timed_daemon", str(config)]
        workload.spectrum(0)
        daemon = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT, env=environment)
        try:
            wait_until(listens, daemon, folder, 60)
            instrument = Instrument(workload, send)
            # The first spectra load or compile the kernels, find the mass axis and make the database.
            first = instrument.send()
            instrument.send()
            wait_until(lambda: first in read_replies(folder), daemon, folder, 300)
            list(instrument.play(options.warm_up))
            start_s, start_cpu_s = time.monotonic(), cpu_s(daemon)
            sent = {stamp: instrument.sent[stamp] for stamp in instrument.play(options.seconds)}
            share = (cpu_s(daemon) - start_cpu_s) / (time.monotonic() - start_s)
            time.sleep(1)
            wait_until(lambda: sent.keys() <= read_replies(folder).keys(), daemon, folder, 10)
            return sent, share, sum(map(high_water_bytes, family(daemon))) / 1e6
        finally:
            with contextlib.suppress(psutil.Error):
                daemon.terminate()
                daemon.wait(10)
            with contextlib.suppress(psutil.Error):
                daemon.kill()


def read_times(path):
    return {in_ms(stamp): int(now_ns) for stamp, now_ns in map(bytes.split, path.read_bytes().splitlines())}


def read_replies(folder):
    """When InfluxDB first accepted each spectrum."""
    replies = {}
    with (folder / "replied").open("rb") as file:
        while len(head := file.read(REQUEST.size)) == REQUEST.size:
            reply_ns, length = REQUEST.unpack(head)
            if len(body := file.read(length)) == length:
                lines = gzip.decompress(body) if body.startswith(b"\x1f\x8b") else body
                for stamp in re.findall(rb"(?m)^instrument,.* (\d+)$", lines):
                    replies.setdefault(in_ms(stamp), reply_ns)
    return replies


def report(name, starts, ends, stamps, limit_ms=math.inf):
    """A lost spectrum takes for ever. Returns whether the limit is met."""
    ms = [(ends[stamp] - starts[stamp]) / 1e6 if stamp in ends else math.inf for stamp in stamps]
    values = np.percentile(ms, [50, 90, 99, 100], method="higher")
    met = values[2] <= limit_ms and math.isfinite(values[3])
    verdict = f"   99% in {limit_ms} ms: {'met' if met else 'MISSED'}" if math.isfinite(limit_ms) else ""
    print(f"{name:30}{''.join(f'{value:8.1f}' for value in values)}{verdict}")
    return met


def run(rate_hz, options):
    """Whether the daemon kept up, and whether it met the targets for 10 Hz too."""
    workload = Workload(IONS, duration_s=1 / rate_hz)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        influxd = Influxd(folder)
        try:
            influxd.start()
            sent, share, peak_mb = measure(folder, influxd, workload, options)
            counted = influxd.query("ptr", f"SELECT count(cps) FROM voc WHERE time >= {min(sent)}ms")
            events = influxd.query("ptr", "SELECT type, message FROM event")
        finally:
            influxd.stop()
        received, stored = read_times(folder / "received"), read_times(folder / "stored")
        replied = read_replies(folder)

    values = counted[0]["count"] / len(sent) if counted else 0
    print(f"\n{len(sent):,} spectra at {rate_hz} Hz by {options.source}: 600,000 samples, {IONS:,} ions")
    print(f"InfluxDB has {values:.0f} rates of each; ions that cannot be told apart are empty")
    print(f"{'ms':30}{'50%':>8}{'90%':>8}{'99%':>8}{'max':>8}")
    report("sending to stored", sent, stored, sent)
    # A fast run that left out values would prove nothing.
    kept_up = (
        report("sending to InfluxDB's reply", sent, replied, sent, SUSTAINED_MS) and values > 0.75 * IONS
    )
    if kept_up and len(sent) >= len(CYCLE):
        check_events(event["type"] for event in events)
    met = [kept_up, share < MAX_SHARE_OF_CORE, peak_mb < MAX_MEMORY_MB]
    if options.source == "zmq" and rate_hz == RATE_HZ:
        met.append(report("receipt to stored", received, stored, sent, MAX_STORED_MS))
        met.append(report("receipt to InfluxDB's reply", received, replied, sent, MAX_REPLY_MS))
    print(f"The daemon and its children: {share:.1%} of a core, {peak_mb:.0f} MB at most", flush=True)
    return kept_up, all(met)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="that are measured")
    parser.add_argument("--warm-up", type=float, default=5, help="seconds before those")
    parser.add_argument("--source", choices=SOURCES, default="zmq")
    parser.add_argument(
        "--top-rate", action="store_true", help="raise the rate until the daemon falls behind"
    )
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be 1 or more")
    if shutil.which("influxd") is None:
        sys.exit("influxd is not installed (Debian package: influxdb)")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    if not options.top_rate:
        return int(not run(RATE_HZ, options)[1])
    sustained = list(itertools.takewhile(lambda rate_hz: run(rate_hz, options)[0], RATES_HZ))
    print(f"\nThe highest rate sustained: {f'{sustained[-1]} Hz' if sustained else 'none of these'}")
    return int(not sustained)


if __name__ == "__main__":
    sys.exit(main())
