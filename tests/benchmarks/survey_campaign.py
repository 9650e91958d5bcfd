"""Survey a simulated campaign of 841 ions with drift: ``python -m tests.benchmarks.survey_campaign``."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ptrstream.cli import main as ptrstream
from ptrstream_sim.benchmark import benchmark_settings
from ptrstream_sim.scenario import Scenario
from tests.support.surveyed import record, rows_of, score


def campaign(spectra, seed=0):
    settings = benchmark_settings() | {"spectra": spectra, "duration_s": 10, "seed": seed}
    settings["detector"] |= {"kind": "adc"}
    settings["source"] |= {"cps": 5e7}
    settings["axis"] |= {"drift_ppm_per_min": 20, "wander_ppm": 20, "stored_error_ppm": 20_000}
    return Scenario.model_validate(settings | {"shape": {"hump": 0.006}, "stored": {"peaks": False}})


def report(scene, counts, rows):
    result = score(scene, counts, rows)
    found, named = 1 - len(result.missed) / len(result.wanted), 1 - len(result.misnamed) / len(result.light)
    false = len(result.false) / len(rows)
    print(f"found {found:.1%} of {len(result.wanted)} resolved, above 10 sigma; not: {result.missed[:8]}")
    print(f"false {false:.2%} of {len(rows)} rows: {result.false[:8]}")
    print(f"named {named:.1%} of {len(result.light)} under m/z 200; not: {result.misnamed[:8]}")
    mz, error = result.error_ppm.T
    for low, high in ((0, 100), (100, 200), (200, 400), (400, 900)):
        part = error[(mz > low) & (mz < high)]
        print(
            f"m/z {low} to {high}: median error {np.median(part):+.1f}, size {np.median(abs(part)):.1f} ppm"
        )
    return found >= 0.98 and false < 0.01 and named >= 0.95


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    scene = campaign(20 * options.files, options.seed)
    with tempfile.TemporaryDirectory() as folder:
        counts, out = record(scene, Path(folder), options.files), Path(folder) / "list.csv"
        start = time.perf_counter()
        status = ptrstream(["survey", folder, "--out", str(out)])
        print(f"survey took {time.perf_counter() - start:.1f} s")
        return status or int(not report(scene, counts, rows_of(out)))


if __name__ == "__main__":
    sys.exit(main())
