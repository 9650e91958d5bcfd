"""How many plumes are found, how many are made up, and what that costs. Exits with 1 if a figure falls short.

python -m tests.benchmarks.plume_day [--days 3] [--trials 1000]
"""

import argparse
import sys
import time

import numpy as np

from tests.support.plume_air import announced, daily_cycle, engine, false_plumes, plumes, signals

# With fewer counts no test can find 99% at this rate of false plumes: the plume's own noise is too large.
LEAST_COUNTS = 100
# The cps at night, the factor up to noon, the shape of the day, and the turbulence.
CYCLES = (
    (1, 30, "sine", 0.0),
    (100, 50, "sine", 0.0),
    (10_000, 10, "sine", 0.0),
    (10_000, 100, "bell", 0.0),
    (100, 20, "sine", 0.05),
    (1_000, 20, "wave", 0.1),
    (100, 20, "bell", 0.2),
)


def cost_ms(ions=843, spectra=2_000):
    stages, spent = engine(), 0.0
    for row in signals(np.tile(np.geomspace(0.1, 1e4, ions), (spectra, 1))):
        quantified = stages._quantification.process(row)
        start = time.thread_time()
        stages._detection.process(*quantified)
        spent += (time.thread_time() - start) * (row.seq >= 100)
    return 1e3 * spent / (spectra - 100)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--trials", type=int, default=1000, help="plumes for each level")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(f"detection on 843 ions: {cost_ms():.3f} ms a spectrum", flush=True)
    good = True
    for level, slow_noise in (
        (10, 0),
        (30, 0),
        (100, 0),
        (1_000, 0),
        (10_000, 0),
        (1_000, 0.03),
        (10_000, 0.1),
    ):
        share = announced(level, options.trials, options.seed + level, slow_noise)
        air = f"slow noise of {slow_noise:.0%}" if slow_noise else "steady"
        print(f"{level} counts, {air}: {share:.1%} of 5-sigma plumes announced within 3 spectra", flush=True)
        good &= share >= 0.99 or level < LEAST_COUNTS or bool(slow_noise)
    for slow_noise in (0.0, 0.05):
        counts = [len(false_plumes(86_400, options.seed + day, slow_noise)) for day in range(options.days)]
        air = f"slow noise of {slow_noise:.0%}" if slow_noise else "drifting"
        print(f"false plumes in each 24 h, {air}: {counts}", flush=True)
        good &= max(counts, default=0) <= 1 or bool(slow_noise)
    for duration_s in (1.0, 10.0, 60.0):
        # At 1 Hz only the morning, which is the hard part.
        hours = (5, 9) if duration_s == 1.0 else (2, 22)
        counts = [
            len(plumes(daily_cycle(hours, duration_s, *cycle, seed=seed), duration_s=duration_s, seed=seed))
            for seed, cycle in enumerate(CYCLES, options.seed)
        ]
        print(f"false plumes in each daily cycle, spectra of {duration_s:g} s: {counts}", flush=True)
        good &= not any(
            count for count, (*_, turbulence) in zip(counts, CYCLES, strict=True) if not turbulence
        )
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
