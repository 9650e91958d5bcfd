"""``make bench``: the time that `ptrstream process` needs for one spectrum of PTRwid's workload.

Start-up is measured apart, on a file of one spectrum, and is subtracted from the time for a long file.
Exits with 1 if a target is missed. The files are built once and kept in the system's temporary folder.
"""

import argparse
import collections
import compileall
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import deflate
import h5py
import psutil

import ptrstream
from ptrstream_sim.scenario import built_in
from tests.benchmarks.workload import CYCLE, Workload, check_events

MAX_SHARE_OF_READ = 0.35
MAX_MEMORY_MB = 500
MAX_START_S = 3.0
NO_UNLISTED = "[unlisted]\nenabled = false\n"
READ, EVERYTHING = "h5py reads the spectra", "+ unlisted ions: everything on"
SPECTRA = "FullSpectra/TofData"


def fill_page_cache(path):
    with path.open("rb") as file:
        while file.read(1 << 24):
            pass


def time_h5py(path, count):
    """What any Python program must do first. Also returns the share of zeros in the last spectrum."""
    start = time.perf_counter()
    with h5py.File(path, "r") as file:
        data = file[SPECTRA]
        bufs = data.shape[1]
        for seq in range(count):
            samples = data[seq // bufs, seq % bufs, 0]
    return time.perf_counter() - start, float((samples == 0).mean())


def time_inflation(path, count):
    """The floor: read each chunk and inflate it with libdeflate on two threads, keeping nothing."""
    start = time.perf_counter()
    with h5py.File(path, "r") as file, ThreadPoolExecutor(2) as pool:
        data = file[SPECTRA]
        _, bufs, _, length = data.shape
        pending = collections.deque()
        for seq in range(count):
            _, chunk = data.id.read_direct_chunk((*divmod(seq, bufs), 0, 0))
            pending.append(pool.submit(deflate.zlib_decompress, chunk, 4 * length))
            if len(pending) > 6:
                pending.popleft().result()
    return time.perf_counter() - start


def time_process(path, count, config=None):
    """Seconds of the whole command, from its launch to its exit."""
    return run_process(path, count, config, seconds_to_exit)


def seconds_to_exit(child, start):
    child.wait()
    return time.perf_counter() - start


def peak_mb(child, _):
    """In a run of its own: the watching takes 3% of a core, and the command needs both."""
    peak_bytes = 0
    while child.poll() is None:
        peak_bytes = max(peak_bytes, high_water_bytes(child))
        time.sleep(0.01)
    return peak_bytes / 1e6


def run_process(path, count, config, measure):
    """Returns what `measure` makes of the running command and the time of its launch.

    With the text of a `config`, everything is on: zeros, calibrations, plumes and unlisted ions.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as said:
        out = Path(folder) / "out.csv"
        command = [sys.executable, "-m", "ptrstream", "process", str(path), "--out", str(out)]
        events, settings = Path(folder) / "events.jsonl", Path(folder) / "ptrstream.toml"
        if config:
            settings.write_text(config, encoding="utf-8")
            command += ["--config", str(settings), "--events", str(events)]
        start = time.perf_counter()
        child = psutil.Popen(command, stdout=said, stderr=subprocess.STDOUT)
        measured = measure(child, start)
        if child.returncode:
            said.seek(0)
            sys.exit(f"ptrstream process failed:\n{said.read().decode(errors='replace')}")
        check_output(out, count)
        if config and count >= len(CYCLE):
            check_events(json.loads(line)["type"] for line in events.read_text("utf-8").splitlines())
    return measured


def high_water_bytes(child):
    """Not from getrusage, which on Linux counts the memory of the parent at the fork."""
    try:
        if sys.platform == "linux":
            status = Path(f"/proc/{child.pid}/status").read_text(encoding="utf-8")
            return 1024 * int(status.partition("VmHWM:")[2].split()[0])
        memory = child.memory_info()
        return getattr(memory, "peak_wset", memory.rss)
    except OSError, IndexError, psutil.Error:  # It has just ended.
        return 0


def check_output(out, count):
    """A fast run that left out rows or values would prove nothing."""
    rows, last = -1, ""
    with out.open(encoding="utf-8-sig") as file:
        for line in file:
            rows, last = rows + 1, line
    values = sum(map(bool, last.rstrip().split(",")[7:]))
    if rows != count or values < 700:
        sys.exit(f"ptrstream process wrote {rows} of {count} rows, the last with {values} values")


def time_one_round(single, long, count, config):
    """Seconds per spectrum by name, and the seconds of a start with everything on."""
    per_spectrum_s = {
        READ: time_h5py(long, count)[0] / count,
        "libdeflate, two threads (floor)": time_inflation(long, count) / count,
    }
    for name, settings in (
        ("ptrstream process to CSV", None),
        ("+ zeros, calibrations, plumes", config + NO_UNLISTED),
        (EVERYTHING, config),
    ):
        start_s = time_process(single, 1, settings)
        per_spectrum_s[name] = (time_process(long, count, settings) - start_s) / (count - 1)
    return per_spectrum_s, start_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=built_in("benchmark").spectra, help="in the long file")
    parser.add_argument("--rounds", type=int, default=3, help="of which the median counts")
    options = parser.parse_args()
    if options.spectra < 10 or options.rounds < 1:
        parser.error("--spectra must be 10 or more, and --rounds 1 or more")
    count, short_count, workload = options.spectra, options.spectra // 10, Workload()
    single, short, long = (next(workload.folder(n).iterdir()) for n in (1, short_count, count))
    config = workload.config
    del workload

    # As pip does for an installed package. A checkout has no bytecode under PYTHONDONTWRITEBYTECODE.
    compileall.compile_dir(Path(ptrstream.__file__).parent, quiet=1)
    time_process(long, count, config)  # Fills numba's cache.
    short_mb = run_process(short, short_count, config, peak_mb)
    long_mb = run_process(long, count, config, peak_mb)
    fill_page_cache(long)
    _, zeros = time_h5py(single, 1)
    rounds = [time_one_round(single, long, count, config) for _ in range(options.rounds)]
    reads = [per_spectrum_s[READ] for per_spectrum_s, _ in rounds]

    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"{count:,} spectra of 600,000 samples, {zeros:.0%} zeros, {long.stat().st_size / 1e6:,.0f} MB\n")
    print(f"{'':32}{'ms/spectrum':>14}{'of h5py':>10}   of h5py, by round")
    share = {}
    for name in rounds[0][0]:
        times = [per_spectrum_s[name] for per_spectrum_s, _ in rounds]
        shares = [own / read for own, read in zip(times, reads, strict=True)]
        share[name], each = statistics.median(shares), " ".join(f"{one:.2f}" for one in shares)
        print(f"{name:32}{statistics.median(times) * 1e3:14.2f}{share[name]:10.3f}   {each}")
    print()
    targets = [
        ("everything on, over h5py's read", share[EVERYTHING], MAX_SHARE_OF_READ),
        (f"peak MB, {short_count:,} spectra", short_mb, MAX_MEMORY_MB),
        (f"peak MB, {count:,} spectra", long_mb, MAX_MEMORY_MB),
        ("s from launch to a one-row CSV", statistics.median(start_s for _, start_s in rounds), MAX_START_S),
    ]
    for name, value, limit in targets:
        print(f"{name:32}{value:8.2f}   at most {limit:<6g}{'met' if value <= limit else 'MISSED'}")
    return int(any(value > limit for _, value, limit in targets))


if __name__ == "__main__":
    sys.exit(main())
