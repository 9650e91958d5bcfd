"""How often a value is silently wrong or needlessly flagged: python -m tests.benchmarks.honesty --seeds 0-19

Each seed draws a whole instrument. Its spectra, about 40 MB, are kept in `ptrstream-honesty` in the system's
temporary folder, which you can delete. Seeds from 1000 on are for final figures: do not tune on them.
"""

import argparse
import sys

import numpy as np

from tests.benchmarks.honesty.details import Judged, print_details
from tests.benchmarks.honesty.instruments import FAULT_CHANCES, draw_instrument
from tests.benchmarks.honesty.judging import Figures, judge
from tests.benchmarks.honesty.recording import record


def seed_list(text):
    """Read ``0-19`` or ``3,7,10-12``."""
    ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
    return [seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_list, default="0-19", help="such as 0-19 or 3,7")
    parser.add_argument("--details", action="store_true", help="say where the figures come from")
    parser.add_argument("--worst", type=int, default=30, help="how many ions the details name")
    parser.add_argument("--without", nargs="+", choices=FAULT_CHANCES, default=[], help="leave out faults")
    parser.add_argument("--only", nargs="*", choices=FAULT_CHANCES, help="leave out all other faults")
    parser.add_argument(
        "--inseparable", action="store_true", help="also draw compounds under 0.3 widths apart"
    )
    parser.add_argument("--no-cache", action="store_true", help="keep no spectra on disk")
    options = parser.parse_args()
    if not options.seeds:
        parser.error("--seeds names no seed")
    kept = FAULT_CHANCES if options.only is None else options.only
    without = [name for name in FAULT_CHANCES if name in options.without or name not in kept]
    parts, runs = [], []
    for seed in options.seeds:
        drawn = draw_instrument(seed, without=without, inseparable=options.inseparable)
        recording = record(drawn.scenario, own_table=drawn.own_table, cache=not options.no_cache)
        parts.append(judge(recording))
        if options.details:
            runs.append(Judged.of(drawn, recording, parts[-1]))
    if options.details:
        print_details(runs, options.worst)
        print()
    figures = Figures.of(np.concatenate(parts))
    print(f"{figures.values:,} values of {len(parts)} instruments")
    print(f"empty               {figures.empty:7.3%}")
    print(f"flagged             {figures.flagged:7.3%}")
    print(f"silently wrong      {figures.silently_wrong:7.3%}  (at most 0.1%)")
    print(f"needlessly flagged  {figures.needlessly_flagged:7.3%}  (at most 1%)")
    return 0 if figures.within_limits else 1


if __name__ == "__main__":
    sys.exit(main())
