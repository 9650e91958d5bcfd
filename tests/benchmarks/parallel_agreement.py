"""How far `process --jobs` or `--scheduler` is from the serial run, in counting errors.

python -m tests.benchmarks.parallel_agreement FOLDER [--jobs N | --scheduler ADDRESS]
"""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def read(path):
    """Times, cps and their errors."""
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    columns = [
        [place for place, name in enumerate(header) if name.endswith(end)] for end in ("_cps", "_cps_err")
    ]
    cps, err = (np.array([[float(row[i] or "nan") for i in places] for row in rows]) for places in columns)
    return [row[0] for row in rows], cps, err


def differences(serial, other):
    """Of each value, over its counting error."""
    (times, cps, err), (other_times, other_cps, _) = read(serial), read(other)
    assert times == other_times
    assert (np.isnan(cps) == np.isnan(other_cps)).all()
    return np.nan_to_num((other_cps - cps) / err)


def main(folder, *flags):
    with tempfile.TemporaryDirectory() as scratch:
        tables = [Path(scratch, name) for name in ("serial.csv", "spread.csv")]
        for table, extra in zip(tables, ((), flags or ("--jobs", "2")), strict=True):
            started = time.monotonic()
            command = ["process", folder, "--out", table, "--values", "cps,cps_err", *extra]
            subprocess.run([sys.executable, "-m", "ptrstream", *command], check=True)
            print(f"{table.stem}: {time.monotonic() - started:.1f} s")
        apart = differences(*tables)
    apart = np.abs(apart[np.flatnonzero(apart.any(axis=1)).min(initial=len(apart) - 1) :])
    print(
        f"from the first row that differs, {apart.size} values: rms {np.sqrt(np.mean(apart**2)):.4f}, "
        f"largest {apart.max():.3f}, over a tenth {np.mean(apart > 0.1):.3%}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
