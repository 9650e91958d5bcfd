"""Accuracy over a simulated day, and the honesty of the stated precision. Exits with 1 if either falls short.

python -m tests.benchmarks.calibrated_day [--duration-s 2] [--spectra 5000]
"""

import argparse
import sys

from tests.support.calibrated_day import IN_STANDARD, LEFT_OUT, coverage, day, worst_hour


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--duration-s", type=float, default=2.0, help="of each row of signals in the day")
    parser.add_argument("--spectra", type=int, default=5000, help="for the precision")
    options = parser.parse_args()
    good = True
    for title, duration_s, settings in (
        ("30% below theory", options.duration_s, {}),
        (
            "30% above theory, stored transmission wrong",
            options.duration_s,
            {"efficiency": 1.3, "stored_is_wrong": True},
        ),
        ("30% below theory, whole spectra of 60 s", 60.0, {"spectra": True}),
    ):
        done = day(duration_s, **settings)
        for what, compounds, limit in (("in the standard", IN_STANDARD, 0.03), ("left out", LEFT_OUT, 0.08)):
            error, name = worst_hour(done, compounds)
            print(f"{title}: worst hourly mean {what} {error:.1%} ({name}), limit {limit:.0%}", flush=True)
            good &= error < limit
    for detector in ("adc", "tdc"):
        for kind, shares in coverage(options.spectra, detector=detector).items():
            each = ", ".join(f"{share:.1%}" for share in shares)
            print(
                f"{detector}, {kind} ions within 1 sigma: {shares.mean():.1%} ({each}), limit 68 +- 3%",
                flush=True,
            )
            good &= abs(shares.mean() - 0.68) <= 0.03
    return 0 if good else 1


if __name__ == "__main__":
    sys.exit(main())
