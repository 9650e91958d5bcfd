"""Peak memory and speed of ``export`` for a short range and a long one, with 800 ions at 1 Hz.

python -m tests.benchmarks.export_memory [SPECTRA]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from ptrstream.formats.output.plain_text import iso_time
from tests.support.exported import ICT, NOON_NS, Site, method, result

MOST_GROWTH_MB = 15


def measure(site, name, options, spectra):
    """The peak resident size in MB, and the seconds of processor time."""
    out = site.folder / name
    command = [sys.executable, "-m", "ptrstream", "export", site.config, "--out", out, *options]
    child = psutil.Popen([*command, "--end", iso_time(NOON_NS + spectra * 10**9)], stderr=subprocess.DEVNULL)
    peak, seconds = 0, 0.0
    while child.poll() is None:
        peak, seconds = max(peak, child.memory_info().rss), sum(child.cpu_times()[:2])
        time.sleep(0.01)
    assert child.returncode == 0
    out.unlink()
    return peak / 1e6, seconds


def main(spectra):
    random, ions = np.random.default_rng(0), method(*(f"ion{n}" for n in range(800)))
    results = (result(s, random.lognormal(size=800), of=ions) for s in range(spectra))
    within = True
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder), results)
        for name, *options in (["out.csv"], ["out.nc"], [ICT], ["out.csv", "--average", "1min"]):
            (short_mb, short_s), (long_mb, long_s) = (
                measure(site, name, options, n) for n in (spectra // 10, spectra)
            )
            within &= long_mb - short_mb < MOST_GROWTH_MB
            label, each_ms = " ".join([Path(name).suffix, *options]), (long_s - short_s) / (0.9e-3 * spectra)
            print(
                f"{label:20} {short_mb:.0f} MB for {spectra // 10} spectra, "
                f"{long_mb:.0f} MB for {spectra}; {each_ms:.2f} ms a spectrum"
            )
    return 0 if within else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 20_000))
