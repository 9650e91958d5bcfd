"""PyTRMS merely reading an IoniTOF file of PTRwid's workload, beside `ptrstream process` on the same file."""

import importlib.metadata
import statistics
import subprocess
import sys

from tests.benchmarks.process_speed import fill_page_cache, time_process
from tests.benchmarks.workload import Workload

SPECTRA, ROUNDS = 3_000, 3
# In a process of its own, because importing pytrms patches the logging module. The import is not timed.
READER = """
import sys, time
from pytrms.readers import IoniTOFReader
start = time.perf_counter()
count = sum(cycle.intensity.size == 600_000 for cycle in IoniTOFReader(sys.argv[1]).iter_specdata())
print(count, time.perf_counter() - start)
"""


def time_pytrms(path):
    said = subprocess.run([sys.executable, "-c", READER, path], capture_output=True, text=True, check=True)
    count, seconds = said.stdout.split()[-2:]
    assert int(count) == SPECTRA
    return float(seconds)


def main():
    path = next(Workload().folder(SPECTRA, ionitof=True).iterdir())
    fill_page_cache(path)
    time_process(path, SPECTRA)  # Fills numba's cache.
    rounds = [(time_pytrms(path), time_process(path, SPECTRA)) for _ in range(ROUNDS)]
    peer_s, own_s = map(statistics.median, zip(*rounds, strict=True))
    print(f"{'':36}{'s':>8}{'ms/spectrum':>14}{'of PyTRMS':>12}")
    peer = f"PyTRMS {importlib.metadata.version('pytrms')} reads the spectra"
    for name, s in ((peer, peer_s), ("ptrstream process to CSV", own_s)):
        print(f"{name:36}{s:8.2f}{s / SPECTRA * 1e3:14.2f}{s / peer_s:12.2f}")


if __name__ == "__main__":
    main()
