"""How much a real ion depends on which others are listed: python -m tests.benchmarks.honesty.halves FILE...

Each file is surveyed, and then processed with the whole list and with random halves of it.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ptrstream.cli import main as command_line
from ptrstream.engine import Engine
from ptrstream.formats.files import open_file
from ptrstream.formats.peak_lists.read import read_peak_list
from ptrstream.model import Flag
from tests.benchmarks.honesty.recording import doubts

TOLERANCE = 0.1
MAX_SHARE = 0.01
CLEAR_ERRORS = 8.0
"""An ion is clear if its mean is at least this many times the error of a single spectrum."""
# cps is compared, so a flag that concerns only ppb excuses nothing.
_ONLY_OF_PPB = int(Flag.NO_REAGENT | Flag.NO_REACTOR | Flag.REAGENT_DEPLETED)


@dataclass(frozen=True)
class Comparison:
    """One ion of one half against the whole list, over the spectra in which neither run flags it."""

    name: str
    clearness: float
    """With the whole list, the mean over the RMS error of a single spectrum."""
    change: float
    """The relative change of the mean. It is NaN if no spectrum is left."""
    flagged: float
    """The share of the spectra that the whole list leaves unflagged, but the half flags or leaves empty."""


def surveyed_list(path, folder):
    out = Path(folder) / f"{path.stem}.csv"
    with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
        status = command_line(["survey", str(path), "--out", str(out)])
    if status:
        raise RuntimeError(said.getvalue())
    return read_peak_list(out)


def compare_halves(path, peaks, *, halves=6, seed=0):
    """Return a `Comparison` for each ion of each random half of `peaks`."""
    with open_file(path) as file:
        spectra = list(file.spectra())
    whole_cps, whole_error, whole_trusted = _process(spectra, peaks)
    rng, found = np.random.default_rng(seed), []
    for _ in range(halves):
        kept = np.sort(rng.permutation(len(peaks))[: len(peaks) // 2])
        half_cps, _, half_trusted = _process(spectra, [peaks[place] for place in kept])
        for column, place in enumerate(kept):
            if not (trusted := whole_trusted[:, place]).any():
                continue
            cps, error = whole_cps[:, place], whole_error[:, place]
            clearness = cps[trusted].mean() / np.sqrt(np.mean(error[trusted] ** 2))
            both = trusted & half_trusted[:, column]
            total = cps[both].sum()
            # What is left of a plume's ion may be its empty spectra, where 10% of nothing means nothing.
            is_signal = (
                total > 3 / TOLERANCE * np.sqrt(np.sum(error[both] ** 2)) or both.sum() == trusted.sum()
            )
            change = half_cps[both, column].sum() / total - 1 if is_signal and total else np.nan
            found.append(Comparison(peaks[place].name, clearness, change, 1 - both.sum() / trusted.sum()))
    return found


def _process(spectra, peaks):
    """Return cps, its error, and whether it is known and unflagged, each with shape (spectra, peaks)."""
    engine = Engine(peaks=peaks, detect=False)
    results = [engine.process(spectrum) for spectrum in spectra]
    names = [ion.name for ion in results[0].method.ions]
    order = [names.index(peak.name) for peak in peaks]
    cps = np.array([result.cps[order] for result in results], np.float64)
    error = np.array([result.cps_err[order] for result in results], np.float64)
    flags = np.array([doubts(result)[order] for result in results]) & ~_ONLY_OF_PPB
    return cps, error, np.isfinite(cps) & (flags == 0)


def clear(comparisons, errors=CLEAR_ERRORS):
    return [one for one in comparisons if one.clearness >= errors]


def differing(comparisons):
    return [one for one in comparisons if abs(one.change) > TOLERANCE]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--list", type=Path, help="a peak list to use in place of the survey's")
    parser.add_argument("--halves", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--details", action="store_true", help="name the ions that differ")
    options = parser.parse_args()
    passed = True
    for path in options.files:
        with tempfile.TemporaryDirectory() as folder:
            peaks = read_peak_list(options.list) if options.list else surveyed_list(path, folder)
        found = compare_halves(path, peaks, halves=options.halves, seed=options.seed)
        print(f"{path.name}, {len(peaks)} listed")
        for errors in (CLEAR_ERRORS, 5, 3):
            if not (chosen := clear(found, errors)):
                print(f"  no unflagged ion is {errors:g} errors high")
                continue
            share, flagged = len(differing(chosen)) / len(chosen), np.mean([one.flagged for one in chosen])
            print(
                f"  at least {errors:2g} errors high: {len(differing(chosen))} of {len(chosen)} differ "
                f"unflagged ({share:.1%}); the halves flag {flagged:.1%} of their values"
            )
            passed &= errors != CLEAR_ERRORS or share < MAX_SHARE
        if options.details:
            for one in sorted(differing(clear(found, 3)), key=lambda one: -one.clearness):
                print(f"    {one.name:24} {one.clearness:6.1f} errors high, {one.change:+.0%}")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
