"""A listed ion with one unlisted neighbour: python -m tests.benchmarks.honesty.neighbour

The ion must be right or flagged in every spectrum. If the neighbour is 0.75 widths away or more, the ion must
be right and have no flag from 30 spectra after the neighbour appears.
"""

import argparse
import itertools
import math
import sys
from dataclasses import dataclass

import numpy as np

from ptrstream.chem.formula import parse_ion
from ptrstream_sim.scenario import Scenario
from tests.benchmarks.honesty.judging import is_wrong
from tests.benchmarks.honesty.recording import record

SEPARABLE_WIDTHS = 0.75
SPECTRA_TO_CORRECT = 30
SHAPES = {
    "gaussian": {"kind": "gaussian"},
    "tailed": {"kind": "tailed", "skew": 0.9, "hump": 0.006},
    "two_sided": {"kind": "two_sided", "skew": 0.4},
}
_SPECTRA, _APPEARS, _RESOLUTION = 70, 20, 4500
# One spectrum holds several cases, far apart, among a larger number of ions without a neighbour.
_HOSTS = ("C4H9+", "C4H9O+", "C6H7+", "C7H9+", "C8H11+", "C9H13+", "C10H9+", "C9H15O+")
_CLEAN_CPS = {
    "CH5O+": 9000, "C2H4N+": 1500, "C2H5O+": 6000, "C2H7O+": 2000, "C2H5O2+": 5000, "C5H9+": 4000,
    "C4H7O2+": 1500, "C6H13O+": 1000, "C6H11O2+": 800, "C10H15+": 1000, "C11H17+": 1200, "C10H17O+": 900,
}  # fmt: skip


@dataclass(frozen=True)
class Case:
    widths: float
    """From the ion to the neighbour. It is negative for a lighter neighbour."""
    ratio: float
    ions: float
    """Of the listed ion, in one spectrum."""
    onset: str
    """``steady``, ``step``, or ``plume``: a bell that has passed after 30 spectra."""
    shape: str


def cases(
    widths=(0.3, 0.5, 0.75, 1, 1.5, 2.5),
    ratios=(0.1, 0.3, 1, 3, 10),
    ions=(50, 500, 5000, 50_000),
    onsets=("steady", "step", "plume"),
    shapes=tuple(SHAPES),
):
    """Return every combination, with the neighbour on either side."""
    sides = [side * distance for distance in widths for side in (-1, 1)]
    return list(itertools.starmap(Case, itertools.product(sides, ratios, ions, onsets, shapes)))


def failures(chosen, seed=0):
    """Return for each case the list of what is wrong with its cps. It is empty if the case passes."""
    rng, found = np.random.default_rng(seed), {}
    for shape in SHAPES:
        alike = [case for case in chosen if case.shape == shape]
        alike = [alike[place] for place in rng.permutation(len(alike))]
        for batch in itertools.batched(alike, len(_HOSTS), strict=False):
            recording = record(_scenario(batch, shape, int(rng.integers(2**31))))
            for host, case in zip(_HOSTS, batch, strict=False):
                found[case] = _check(case, recording, recording.names.index(host))
    return {case: found[case] for case in chosen}


def _scenario(batch, shape, seed):
    ions = [{"ion": ion, "cps": cps} for ion, cps in _CLEAN_CPS.items()]
    plumes = []
    for host, case in zip(_HOSTS, batch, strict=False):
        mz, name, cps = parse_ion(host).mz, f"beside {host}", case.ratio * case.ions
        mz += case.widths * mz * math.sqrt(1 + 20 / mz) / _RESOLUTION
        steady_cps = cps if case.onset == "steady" else 0
        ions.append({"ion": host, "cps": case.ions})
        ions.append({"name": name, "mz": mz, "cps": steady_cps, "isotopes_like": host, "listed": False})
        if case.onset == "step":
            plumes.append(
                {"start_s": _APPEARS, "duration_s": _SPECTRA, "shape": "square", "add": {name: cps}}
            )
        elif case.onset == "plume":
            plumes.append({"start_s": _APPEARS, "duration_s": SPECTRA_TO_CORRECT, "add": {name: cps}})
    return Scenario(
        seed=seed,
        spectra=_SPECTRA,
        ions=ions,
        plumes=plumes,
        detector={"samples": 63_000, "sample_interval_ns": 0.35, "pulse_spread": 0.4},
        axis={"a": 5000, "b": -1000, "stored_error_ppm": 30},
        shape={**SHAPES[shape], "resolution": _RESOLUTION, "knee_mz": 20},
        source={"cps": 2e7},
    )


def _check(case, recording, column):
    found, error, true = (
        part["cps"][:, column] for part in (recording.found, recording.error, recording.true)
    )
    flagged, wrong = recording.doubts[:, column] != 0, is_wrong(found, error, true)
    appears = 0 if case.onset == "steady" else _APPEARS
    silent, late = wrong & ~flagged, slice(appears + SPECTRA_TO_CORRECT, None)
    # Among so many values, one may be off by chance, but not the neighbour's first.
    checks = {"silent": silent[appears] or silent.sum() > 1}
    if abs(case.widths) >= SEPARABLE_WIDTHS:
        mean_error = np.sqrt(np.sum(error[late] ** 2)) / len(error[late])
        mean_is_wrong = is_wrong(found[late].mean(), mean_error, true[late].mean())
        checks["not corrected"] = wrong[late].sum() > 1 or mean_is_wrong or np.isnan(found[late]).any()
        checks["still flagged"] = flagged[late].sum() > 1
    return [name for name, failed in checks.items() if failed]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=480, help="how many of the 2,160 to draw")
    parser.add_argument("--details", action="store_true", help="name each case that fails")
    options = parser.parse_args()
    every = cases()
    order = np.random.default_rng(options.seed).permutation(len(every))[: options.cases]
    found = failures([every[place] for place in sorted(order)], options.seed)
    kinds = ("silent", "not corrected", "still flagged")
    for field in ("widths", "ratio", "ions", "onset", "shape"):
        print(f"\n{field:10}{'cases':>6}" + "".join(f"{kind:>15}" for kind in kinds))
        for value in sorted({getattr(case, field) for case in found}):
            alike = [faults for case, faults in found.items() if getattr(case, field) == value]
            counts = (sum(kind in faults for faults in alike) for kind in kinds)
            print(f"{value:<10}{len(alike):6}" + "".join(f"{count:15}" for count in counts))
    failed = {case: faults for case, faults in found.items() if faults}
    print()
    if options.details:
        for case, faults in failed.items():
            print(case, ", ".join(faults))
    print(f"{len(failed)} of {len(found)} cases fail")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
