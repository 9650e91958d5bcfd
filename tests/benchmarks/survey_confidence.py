"""How often is a formula of each confidence right? ``python -m tests.benchmarks.survey_confidence``."""

import argparse
import sys

import numpy as np

from tests.support.surveyed_random import CONFIDENCE_EDGES, draw_scenario, judge, reliability, surveyed_sums

# The share that is right may differ from the confidence by this much, plus two standard errors.
ALLOWED = 0.05


def report(title, rows):
    """Print the reliability table of `rows`, and return whether it holds."""
    print(f"{title}\n  confidence    formulas   mean   right")
    holds = True
    for low, high, (count, mean, right) in zip(
        CONFIDENCE_EDGES, CONFIDENCE_EDGES[1:], reliability(rows), strict=False
    ):
        print(f"  {low:.2f} to {high:.2f}  {count:8}  {mean:.3f}  {right:.3f}")
        holds &= abs(right - mean) <= ALLOWED + 2 * np.sqrt(mean * (1 - mean) / max(count, 1))
    return holds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--instruments", type=int, default=24)
    options, rows = parser.parse_args(), []
    for seed in range(options.first_seed, options.first_seed + options.instruments):
        scene = draw_scenario(seed)
        found = judge(scene, surveyed_sums(scene))
        print(f"seed {seed}: {len(found)} peaks; false: {[round(row.mz, 3) for row in found if row.false]}")
        rows += found
    holds = report("Ions", [row for row in rows if not row.is_isotopologue])
    holds &= report("Isotopologues", [row for row in rows if row.is_isotopologue])
    false = np.mean([row.false for row in rows])
    named = [row.right for row in rows if row.is_named]
    sigmas = np.abs([row.error_sigmas for row in rows if row.right and not row.is_isotopologue])
    print(f"false: {false:.2%} of {len(rows)} peaks")
    print(f"named after a compound: {len(named)}, of which {np.mean(named):.1%} have the right formula")
    print(f"within 1 and 3 times precision_ppm: {np.mean(sigmas < 1):.0%}, {np.mean(sigmas < 3):.0%}")
    return int(not (holds and false < 0.01))


if __name__ == "__main__":
    sys.exit(main())
