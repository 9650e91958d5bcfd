"""The scatter of steady ions over the RMS of their stated errors: python -m tests.benchmarks.honesty.scatter

It must be 0.85 to 1.15 for single spectra, and for the averages that the sinks and the export write.
"""

import argparse
import sys

import numpy as np

from ptrstream.engine import Engine
from ptrstream.products.averages.mean import window_mean
from ptrstream.products.averages.ratio import RatioOfMeans
from ptrstream.products.windows import cut_windows
from ptrstream_sim.instrument import Instrument
from ptrstream_sim.scenario import Scenario

LIMITS = (0.85, 1.15)
LEVELS = (0.05, 0.3, 1, 5, 30, 1000, 100_000)
"""Ions in a spectrum."""
DETECTORS = {
    "adc": {"pulse_spread": 0.0},
    "adc, spread 0.5": {"pulse_spread": 0.5},
    "adc, spread 1.5": {"pulse_spread": 1.5},
    "tdc": {"kind": "tdc"},
}
_IONS_PER_LEVEL = 6
_DURATION_S = 5


def _ions_by_level():
    """One ion at each odd m/z from 65 on. The weak ones come first, so that they lie on no isotopologue."""
    formulas = []
    for nominal in range(65, 65 + 2 * _IONS_PER_LEVEL * len(LEVELS), 2):
        carbon = (nominal - 17) // 12
        formulas.append(f"C{carbon}H{nominal - 16 - 12 * carbon}O+")
    return {
        level: formulas[place * _IONS_PER_LEVEL :][:_IONS_PER_LEVEL] for place, level in enumerate(LEVELS)
    }


def scatter_ratios(detector, *, spectra=3000, averaged=(10, 30), baseline_ions=0.02, seed=0):
    """Return scatter over stated error, by (what is averaged, unit). Each array has one ratio for each level.

    Args:
        detector: A key of `DETECTORS`.
        averaged: The numbers of spectra in an average.
        baseline_ions: About the baseline's ions under one peak, in a spectrum.
    """
    by_level = _ions_by_level()
    counts = {"CH5O+": 3000, "C2H5O+": 3000, "C3H7O+": 3000}
    counts |= {ion: level for level, ions in by_level.items() for ion in ions}
    scenario = Scenario(
        seed=seed,
        spectra=spectra,
        duration_s=_DURATION_S,
        ions=[{"ion": ion, "cps": count / _DURATION_S} for ion, count in counts.items()],
        detector={"samples": 26_000, "sample_interval_ns": 0.4, "period_us": 20, **DETECTORS[detector]},
        # The spectrum starts after H3O+, which a TDC would take long to simulate.
        axis={"a": 3200, "b": -14_300},
        shape={"resolution": 3500},
        baseline={"cps": baseline_ions * 2600 / _DURATION_S, "behind_peaks": 0},
        source={"cps": 1e7 / _DURATION_S, "cluster_ratio": 0.01, "o2_ratio": 0.002, "no_ratio": 0.001},
    )
    engine = Engine(detect=False)
    series = {"single": [engine.process(spectrum) for spectrum, _ in Instrument(scenario).run()]}
    for count in averaged:
        for name, product in (("sinks", window_mean), ("export", RatioOfMeans(lambda result: result))):
            windows = cut_windows(series["single"], count * _DURATION_S * 10**9)
            series[f"{name}, {count}"] = [product(window) for window in windows]
    names = [ion.name for ion in series["single"][0].method.ions]
    columns = [[names.index(ion) for ion in ions] for ions in by_level.values()]
    ratios = {}
    for name, results in series.items():
        for unit in ("cps", "ppb"):
            values, errors = (
                np.array([getattr(result, field) for result in results], np.float64)[:, columns]
                for field in (unit, f"{unit}_err")
            )
            variance = values.var(axis=0, ddof=1).mean(axis=1)
            ratios[name, unit] = np.sqrt(variance / np.mean(errors**2, axis=(0, 2)))
    return ratios


def within_limits(ratios):
    return bool(np.all((ratios >= LIMITS[0]) & (ratios <= LIMITS[1])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--spectra", type=int, default=3000)
    parser.add_argument("--baseline", type=float, default=0.02, help="the baseline's ions under one peak")
    options = parser.parse_args()
    passed = True
    for detector in DETECTORS:
        print(f"\n{detector:18}" + "".join(f"{level:8g}" for level in LEVELS) + "  ions in a spectrum")
        found = scatter_ratios(
            detector, spectra=options.spectra, baseline_ions=options.baseline, seed=options.seed
        )
        for (name, unit), ratios in found.items():
            print(
                f"{name:14}{unit:4}" + "".join(f"{ratio:8.2f}" for ratio in ratios),
                "" if within_limits(ratios) else " !",
            )
            passed &= within_limits(ratios)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
